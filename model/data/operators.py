"""One face for dense arrays, sparse matrices and matrix-free operators."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter, matmul
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from sppsbl.model.base.chance import stream
from sppsbl.model.base.checks import as_array, check_magnitude, is_sparse, not_finite
from sppsbl.model.base.machine import require_memory
from sppsbl.model.base.scalars import (
    LinearMap,
    MatrixLike,
    Sparse,
    stacked,
    standard_normal,
    unstacked,
)

Map = Callable[[NDArray], NDArray]


class Operator(NamedTuple):
    """A linear map and its adjoint, which both act on the columns of a 2-D array."""

    shape: tuple[int, int]
    is_complex: bool
    forward: Map
    adjoint: Map
    # The array, sparse matrix or name behind it; None if it cannot be stored.
    source: "NDArray | Sparse | str | None" = None


def as_operator(value: MatrixLike, name: str, real: bool = False) -> Operator:
    """Check an array, a SciPy sparse matrix or `LinearOperator`, or a PyLops operator.

    If it is to act on `real` vectors alone, an operator need only be linear over the reals.
    """
    if hasattr(value, "matvec"):
        return _from_functions(cast(LinearMap, value), name, real)
    matrix = _checked_sparse(value, name) if is_sparse(value) else as_array(value, name)
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}; give a 2-D matrix. A single column is "
            f"{name}.reshape(-1, 1)."
        )
    return from_matrix(matrix)


def from_matrix(matrix: "NDArray | Sparse") -> Operator:
    """Wrap a dense or sparse matrix that has been checked."""
    forward, adjoint = partial(matmul, matrix), partial(_adjoint_product, matrix)
    if np.iscomplexobj(matrix):
        return Operator(matrix.shape, True, forward, adjoint, matrix)
    return Operator(matrix.shape, False, by_parts(forward), by_parts(adjoint), matrix)


def compose(outer: Operator, inner: Operator | None) -> Operator:
    """`outer` after `inner`, if there is one."""
    if inner is None:
        return outer
    return Operator(
        (outer.shape[0], inner.shape[1]),
        outer.is_complex or inner.is_complex,
        partial(_in_turn, inner.forward, outer.forward),
        partial(_in_turn, outer.adjoint, inner.adjoint),
    )


def diagonal(factors: NDArray) -> Operator:
    """Multiplying row i by the real `factors[i]`."""
    scale = partial(np.multiply, factors[:, None])
    return Operator((len(factors), len(factors)), False, scale, scale)


def selection(rows: NDArray, count: int) -> Operator:
    """The map that keeps these `rows` of `count`."""
    return Operator((len(rows), count), False, itemgetter(rows), partial(_scatter, rows, count))


def some_rows(operator: Operator, rows: slice) -> Operator:
    """Those `rows` of an operator."""
    if isinstance(operator.source, np.ndarray) or is_sparse(operator.source):
        return from_matrix(operator.source[rows])
    count = operator.shape[0]
    return compose(selection(np.arange(count)[rows], count), operator)


def for_real_x(operator: Operator) -> Operator:
    """The real (2M, N) map from a real x to `stacked(operator @ x)`."""
    (m, n), back = operator.shape, partial(_in_turn, operator.adjoint, np.real)
    adjoint = partial(_in_turn, partial(_in_turn, unstacked, partial(np.multiply, 2)), back)
    return Operator((2 * m, n), False, partial(_in_turn, operator.forward, stacked), adjoint)


def to_dense(operator: Operator) -> NDArray:
    """The operator's matrix, built from its shorter side."""
    if isinstance(operator.source, np.ndarray):
        return operator.source
    m, n = operator.shape
    require_memory(32 * m * n, f"A dense {m} x {n} matrix", "Use method='matrix-free'")
    if is_sparse(operator.source):
        return operator.source.toarray()
    matrix = operator.forward(np.eye(n)) if n <= m else operator.adjoint(np.eye(m)).conj().T
    return np.ascontiguousarray(matrix)


def column_power_of(matrix: NDArray) -> NDArray:
    """‖φ_i‖² of each column, (N,)."""
    return np.einsum("ij,ij->j", matrix, matrix.conj()).real


def lower_gram(Phi: NDArray) -> NDArray:
    """The lower triangle of ΦΦᴴ, by SciPy's BLAS, which reads C's order as a transpose."""
    herk = get_blas_funcs("herk" if Phi.dtype.kind == "c" else "syrk", (Phi,))
    return herk(1, Phi.conj().T, trans=2, lower=1)


def by_parts(function: Map) -> Map:
    """Let a real map take complex columns, as real ones twice as many."""
    return partial(_by_parts, function)


# Maps are partials of these and not closures, so that a `Fit` can be pickled.


def _by_parts(function: Map, x: NDArray) -> NDArray:
    if x.dtype.kind != "c":
        return function(x)
    return np.ascontiguousarray(function(np.ascontiguousarray(x).view(float))).view(complex)


def _in_turn(first: Map, second: Map, x: NDArray) -> NDArray:
    return second(first(x))


def _scatter(rows: NDArray, count: int, values: NDArray) -> NDArray:
    full = np.zeros((count, values.shape[1]), values.dtype)
    full[rows] = values
    return full


def _adjoint_product(matrix: "NDArray | Sparse", y: NDArray) -> NDArray:
    return (y.conj().T @ matrix).conj().T


def _by_columns(operator: LinearMap, method: str, dtype: type, x: NDArray) -> NDArray:
    # Plain vectors: a function like `dct` would take a column for many short rows.
    columns = [np.array(getattr(operator, method)(column.astype(dtype))).ravel() for column in x.T]
    return np.array(columns, dtype=np.result_type(columns[0], dtype)).T


def _checked_sparse(value: Sparse, name: str) -> Sparse:
    from scipy.sparse import csr_array

    if 0 in value.shape:
        raise ValueError(f"{name} is empty (shape {value.shape}); give at least one value.")
    require_memory(64 * sum(value.shape), f"{name}, of shape {value.shape},")
    matrix = csr_array(value.astype(complex if value.dtype.kind == "c" else float), copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        first = np.argmin(np.isfinite(entries.data))
        raise not_finite(name, [axis[first] for axis in entries.coords], entries.data[first])
    check_magnitude(np.abs(matrix.data).max(initial=0), name)
    return matrix


def _complex_adjoint(real_adjoint: Map, y: NDArray) -> NDArray:
    """Φᴴy, from a map that gives only its real part."""
    return real_adjoint(y).real + 1j * real_adjoint(-1j * y).real


def _complex_forward(real_forward: Map, x: NDArray) -> NDArray:
    return real_forward(x.real) + (1j * real_forward(x.imag) if x.imag.any() else 0j)


def _from_functions(value: LinearMap, name: str, real: bool) -> Operator:
    m, n = map(int, value.shape)
    if not m or not n:
        raise ValueError(f"{name} is empty (shape {(m, n)}); give at least one value.")
    require_memory(64 * (m + n), f"{name}, of shape {(m, n)},")
    is_complex = np.dtype(getattr(value, "dtype", float)).kind == "c"
    is_complex = is_complex or np.iscomplexobj(value.matvec(np.ones(n)))
    dtype, rng = complex if is_complex else float, stream("test of an adjoint")
    forward, adjoint = (partial(_by_columns, value, name, dtype) for name in ("matvec", "rmatvec"))
    if real and is_complex:
        forward = partial(_complex_forward, partial(_by_columns, value, "matvec", float))
        adjoint = partial(_complex_adjoint, adjoint)
    x, y = standard_normal(rng, (n, 2), is_complex), standard_normal(rng, (m, 2), is_complex)
    try:
        image, back = forward(x), adjoint(y)
    except (NotImplementedError, AttributeError):
        raise ValueError(f"The operator {name} has no adjoint; give it an `rmatvec`.") from None
    if not (np.isfinite(image).all() and np.isfinite(back).all()):
        raise ValueError(f"The operator {name} returns NaN or infinity for finite input.")
    check_magnitude(np.abs(image).max(), f"{name} @ x")
    left, right = (y.conj() * image).sum(axis=0), (back.conj() * x).sum(axis=0)
    # Loose enough for an operator that works in single precision.
    if np.linalg.norm(left - right) > 1e-4 * np.linalg.norm(image):
        if is_complex and not real and _is_real_linear(value, name):
            raise ValueError(
                f"The operator {name} and its adjoint are right for a real x only. Pass real=True."
            )
        raise ValueError(
            f"The adjoint of the operator {name} is wrong: for random u and v, <v, {name} u> is "
            f"{left[0]:.6g} but <{name}^H v, u> is {right[0]:.6g}. `rmatvec` must be the "
            "conjugate transpose of `matvec`, with the same scaling."
        )
    if is_complex:
        return Operator((m, n), True, forward, adjoint)
    return Operator((m, n), False, by_parts(forward), by_parts(adjoint))


def _is_real_linear(value: LinearMap, name: str) -> bool:
    try:
        _from_functions(value, name, real=True)
    except ValueError:
        return False
    return True
