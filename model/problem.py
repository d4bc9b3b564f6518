"""`Problem`: the user's data and the standard models, held together with the way between them."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.coupling import Coupling
from sppsbl.model.data import Data
from sppsbl.model.design import MAX_WORK
from sppsbl.model.graph import Graph
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.operators import Operator, to_dense
from sppsbl.model.rows import row_marks
from sppsbl.model.transform import Transform
from sppsbl.model.types import PerSignal


class Problem(NamedTuple):
    """What a result keeps of its problem. The solvers are given its `models` alone."""

    data: Data
    transform: Transform
    models: tuple[
        LinearModel, ...
    ]  # one for each separate signal; they share Φ, graph and coupling

    @classmethod
    def of(cls, transform: Transform, graph: Graph, coupling: Coupling) -> "Problem":
        """The problem to which `transform` leads."""
        return cls(transform.data, transform, transform.models(graph, coupling))

    def weighted(self, weights: NDArray | None) -> "Problem":
        """With a robust model's weights fixed at these; or, if they are None, set free."""
        if weights is self.transform.weights:
            return self
        model = self.models[0]
        return Problem.of(replace(self.transform, weights=weights), model.graph, model.coupling)


def fingerprints(problem: Problem) -> dict[str, str]:
    """A digest of each part, to tell whether a fit and draws are of one problem."""
    data, transform, model = problem.data, problem.transform, problem.models[0]
    basis: str | NDArray = ""
    if data.basis:
        named = data.basis.source
        basis = named if isinstance(named, str) else _contents(data.basis)
    parts: dict[str, str | PerSignal] = {
        "Phi": _contents(data.Phi),
        "y": data.y,
        "noise_std": "learned" if data.noise_std is None else data.noise_std,
        "graph": model.graph.edges,
        "basis": basis,
        "joint": data.layout,
        "coupling": f"{model.coupling.name} {model.coupling.beta}",
    }
    # The rest are listed only where they are used, so that older draws still compare.
    options = "noise_cov", "intercept", "covariates", "real", "standardize", "robust", "positive"
    for name in options:
        if (value := getattr(data, name)) is not None and value is not False:
            parts[name] = value
    if transform.kept is not None or transform.span is not None:
        parts["rows that count"] = str(model.shape[0])
    return {name: _digest(part) for name, part in parts.items()}


def _contents(operator: Operator) -> NDArray:
    """Its matrix; or, if that is too large ever to be factored, its product with fixed vectors."""
    m, n = operator.shape
    if isinstance(operator.source, np.ndarray) or min(m, n) ** 2 * n <= MAX_WORK:
        return to_dense(operator)
    return row_marks(operator).astype(np.complex64)  # so that rounding seldom shows


def _digest(part: str | PerSignal) -> str:
    # Adding 0 turns -0.0 into 0.0, which is the same number in other bytes.
    data = part.encode() if isinstance(part, str) else np.ascontiguousarray(part + 0).tobytes()
    return hashlib.sha256(data).hexdigest()[:16]
