"""The door: the user's arguments, stated once, checked, and made into a `Problem`."""

from dataclasses import astuple
from typing import Annotated, TypedDict, Unpack, cast, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.model.basis import as_basis, wavelet_tree
from sppsbl.model.checks import as_amount, as_array, as_count, check_magnitude, require_memory
from sppsbl.model.coupling import as_coupling
from sppsbl.model.graph import Graph, GraphLike, as_graph, grid
from sppsbl.model.operators import as_operator, from_matrix, to_dense
from sppsbl.model.prior import PAPER, Prior
from sppsbl.model.problem import Layout, Problem
from sppsbl.model.types import MatrixLike, PerSignal


class ModelOptions(TypedDict, total=False):
    """The options that describe the model, each with its type, its default and its meaning.

    `fit`, `sample`, `validate` and `gibbs_kernel` take them all, and show them in their help.
    """

    graph: Annotated[
        GraphLike,
        None,
        "Which coefficients are neighbours: `chain`, `ring`, `grid`, (E, 2) pairs or a SciPy "
        "adjacency matrix. The default is the chain.",
    ]
    basis: Annotated[
        "str | MatrixLike | None",
        None,
        "'dct', 'dft', a wavelet's name, or a matrix or operator whose columns are atoms.",
    ]
    joint: Annotated[
        bool, False, "Whether the columns of y share α, β and the noise, and so one support."
    ]
    coupling: Annotated[str, "spp", "'spp', 'sbl', 'pc-sbl', 'a-ebsbl', 'burst' or 'rcs-sbl'."]
    beta: Annotated[float | None, None, "The fixed β of 'pc-sbl' and 'a-ebsbl'; 1 by default."]


OPTIONS = {name: get_args(hint) for name, hint in ModelOptions.__annotations__.items()}
DEFAULTS = {name: default for name, (_, default, _) in OPTIONS.items()}


def as_problem(
    Phi: MatrixLike, y: ArrayLike, noise_std: ArrayLike | None = None, **given: Unpack[ModelOptions]
) -> Problem:
    """Check and copy the arguments that `fit` and `sample` share."""
    for name in given.keys() - OPTIONS.keys():
        raise TypeError(
            f"got an unexpected keyword argument {name!r}. The model's options are "
            f"{', '.join(OPTIONS)}."
        )
    model = cast(ModelOptions, DEFAULTS | given)
    operator = as_operator(Phi, "Phi")
    y = _measurements(as_array(y, "y"), operator.shape)
    basis = None if model["basis"] is None else as_basis(model["basis"], operator.shape[1])
    if operator.is_complex or (basis and basis.is_complex):
        y = y.astype(complex)
    layout: Layout = "single" if y.ndim == 1 else "joint" if model["joint"] else "separate"
    noise = _noise(noise_std, y.shape[1] if layout == "separate" else 1)
    graph = as_graph(model["graph"], (basis or operator).shape[1])
    coupling = as_coupling(model["coupling"], model["beta"])
    return Problem(operator, y, layout, noise, graph, coupling, basis)


def as_paper_problem(
    Phi: ArrayLike, y: ArrayLike, noise_std: float | None, prior: Prior, max_iter: int
) -> tuple[NDArray, NDArray, float | None, tuple[float, ...]]:
    """Check the arguments of `algorithm_1`. Returns Phi, y, the noise and the six numbers."""
    problem = as_problem(Phi, y, noise_std)
    as_count(max_iter, "max_iter")
    if problem.is_complex or problem.layout != "single":
        raise ValueError("algorithm_1 takes one real signal, as the paper does. Use `fit`.")
    if problem.noise_std == 0:
        raise ValueError("noise_std is 0, but algorithm_1 needs a finite γ. Use `fit`.")
    if not isinstance(prior, Prior) or any(isinstance(value, tuple) for value in astuple(prior)):
        raise ValueError(f"prior is {prior!r}; give a sppsbl.Prior of single numbers.")
    require_memory(40 * problem.shape[1] ** 2, "algorithm_1's N x N matrices", "Use `fit`")
    pairs = zip(astuple(prior), astuple(PAPER), strict=True)
    noise = None if problem.noise_std is None else float(problem.noise_std)
    return to_dense(problem.Phi), problem.y, noise, tuple(own or paper for own, paper in pairs)


def as_image_problem(
    Phi: MatrixLike, Y: ArrayLike, *, noise_std: ArrayLike | None, basis: str
) -> Problem:
    """Check and copy the arguments of `fit_image`."""
    operator = from_matrix(to_dense(as_operator(Phi, "Phi")))
    Y = as_array(Y, "Y")
    if Y.ndim != 2 or len(Y) != operator.shape[0]:
        raise ValueError(
            f"Y has shape {Y.shape}, but Phi has {operator.shape[0]} rows. Y = Phi @ X must be "
            "2-D, with one row for each row of Phi; fit the channels of a colour image in turn."
        )
    if not isinstance(basis, str):
        raise ValueError("The basis of an image is 'dct', 'dft' or an orthogonal wavelet's name.")
    height, width = operator.shape[1], Y.shape[1]
    columns = as_basis(basis, height)
    probe = np.cos(np.arange(height)[:, None] ** 2.0)
    if not np.allclose(columns.adjoint(columns.forward(probe)), probe):
        raise ValueError(f"basis {basis!r} is not orthogonal; use one that is, such as 'sym4'.")
    if (noise := _noise(noise_std, width)) is not None:
        noise = np.sqrt(np.mean(noise**2))  # the transform mixes the columns' noise
    Y = Y.astype(complex) if operator.is_complex or columns.is_complex else Y
    graph = _image_graph(basis.lower(), height, width)
    return Problem(operator, Y, "image", noise, graph, as_coupling("spp"), columns)


def _image_graph(basis: str, height: int, width: int) -> Graph:
    """The grid, and along each axis an edge from every wavelet coefficient to its children."""
    index = np.arange(height * width).reshape(height, width)
    down = index.T[:, wavelet_tree(basis, height)].reshape(-1, 2)
    along = index[:, wavelet_tree(basis, width)].reshape(-1, 2)
    return Graph(index.size, np.vstack([grid(height, width).edges, down, along]), index.shape)


def _measurements(y: NDArray, shape: tuple[int, int]) -> NDArray:
    m, n = shape
    if y.ndim > 2:
        raise ValueError(f"y has shape {y.shape}; give (M,), or (M, L) for L signals.")
    if y.size == m and (y.ndim < 2 or 1 in y.shape):
        return y.reshape(m)
    y = np.atleast_1d(y)
    if len(y) == m:
        return y
    if len(y) == n or y.shape == (1, n):
        remedy = "Phi looks transposed: pass Phi.T."
    elif y.shape[-1] == m:
        remedy = "y looks transposed: pass y.T, with one signal in each column."
    else:
        remedy = "Phi needs one row for each measurement."
    raise ValueError(f"Phi has shape {shape}, but y has shape {y.shape}. {remedy}")


def _noise(noise_std: ArrayLike | None, signals: int) -> PerSignal | None:
    if noise_std is None:
        return None
    values = as_amount(noise_std, "noise_std").ravel()
    if len(values) not in (1, signals):
        each = f", or one for each of the {signals} columns" if signals > 1 else ""
        raise ValueError(
            f"noise_std has {len(values)} values; give one{each}. If the noise differs from row "
            "to row, divide each row of Phi and y by its own, and give 1."
        )
    check_magnitude(values.max(), "noise_std")
    return values[0] if len(values) == 1 else values
