"""The kinds of value that pass between functions. Importing this imports neither JAX nor SciPy."""

from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import jax
    from scipy.sparse import sparray, spmatrix


class LinearMap(Protocol):
    """A SciPy `LinearOperator`, a PyLops operator, or anything that acts as they do."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def matvec(self, x: NDArray) -> NDArray: ...
    def rmatvec(self, y: NDArray) -> NDArray: ...


Sparse: TypeAlias = "sparray | spmatrix"
MatrixLike: TypeAlias = "ArrayLike | Sparse | LinearMap"

# The model's equations are written once, for NumPy (EM) and JAX (the samplers) alike.
AnyArray: TypeAlias = "NDArray | jax.Array"
Values = TypeVar("Values", bound=AnyArray)

# One number; or, for L separate signals, an array (L,).
PerSignal: TypeAlias = float | NDArray
