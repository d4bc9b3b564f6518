"""A result as named arrays and a JSON header: the content of every saved format."""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.choice.selection import Candidate, Selection
from sppsbl.inference.linear.spread import has_exact_signal_variance
from sppsbl.inference.result import Fit, History
from sppsbl.model.basis import as_basis
from sppsbl.model.checks import is_sparse
from sppsbl.model.coupling import as_coupling
from sppsbl.model.graph import Graph
from sppsbl.model.operators import Operator, from_matrix, to_dense
from sppsbl.model.prior import Hyper, Prior
from sppsbl.model.problem import Problem

Header = dict[str, Any]
Arrays = dict[str, NDArray]

FLAGS = ("intercept", "real", "standardize", "robust")
# Each array's name in a file, and its field of `Problem`. Those that are None are left out.
PROBLEM_ARRAYS = {
    "noise_cov": "noise_cov",
    "covariates": "covariates",
    "kept_rows": "kept",
    "row_span": "span",
    "kept_weights": "weights",
    "units": "units",
}


def has_cheap_signal_std(fit: Fit) -> bool:
    """Whether `signal_std` is known already, or costs about as much as an iteration."""
    return has_exact_signal_variance(fit.problem, fit.method) or "signal_std" in vars(fit)


def fit_to_record(fit: Fit) -> tuple[Header, Arrays]:
    """All of a fit, with its problem, so that `covariance` and `compare` work after loading."""
    problem = fit.problem
    names = [
        "mean",
        "std",
        "support",
        "signal",
        "alpha",
        "beta",
        "noise_std",
        "n_iter",
        "converged",
    ]
    values = {
        name: getattr(fit, name) for name in names + ["signal_std"] * has_cheap_signal_std(fit)
    }
    values |= {f"prior_{name}": value for name, value in asdict(fit.prior).items()}
    values |= {f"history_{name}": value for name, value in fit.history._asdict().items()}
    values |= {"y": problem.y, "edges": fit.graph.edges, "given_noise_std": problem.noise_std}
    values |= {name: getattr(problem, field) for name, field in PROBLEM_ARRAYS.items()}
    if problem.nuisance is not None:
        values |= dict(zip(("effects", "effects_std"), fit.effects, strict=True))
    if problem.robust:
        values["weights"] = fit.weights
    header = {
        "flags": [name for name in FLAGS if getattr(problem, name)],
        "warnings": fit.warnings,
        "selection": fit.selection and [candidate._asdict() for candidate in fit.selection],
        "seed": fit.seed,
        "update": fit.update,
        "variances": fit.variances,
        "layout": problem.layout,
        "coupling": [fit.coupling, problem.coupling.beta],
        "graph_shape": [int(size) for size in fit.graph.shape],
        "Phi": _store(problem.Phi, "Phi", values, fit.method),
        "basis": problem.basis and _store(problem.basis, "basis", values, fit.method),
    }
    return header, {name: np.asarray(value) for name, value in values.items() if value is not None}


def fit_from_record(header: Header, arrays: Arrays) -> Fit:
    """The inverse of `fit_to_record`."""
    given = arrays.get("given_noise_std")
    options: dict[str, Any] = {field: arrays.get(name) for name, field in PROBLEM_ARRAYS.items()}
    options |= {name: name in header["flags"] for name in FLAGS}
    problem = Problem(
        Phi=_restore(header["Phi"], "Phi", arrays),
        y=arrays["y"],
        layout=header["layout"],
        noise_std=None if given is None else given[()],
        graph=Graph(len(arrays["alpha"]), arrays["edges"], header["graph_shape"]),
        coupling=as_coupling(*header["coupling"]),
        basis=header["basis"] and _restore(header["basis"], "basis", arrays),
        **options,
    )
    fit = Fit(
        mean=arrays["mean"],
        std=arrays["std"],
        alpha=arrays["alpha"],
        beta=arrays["beta"],
        noise_std=arrays["noise_std"] if problem.batch else float(arrays["noise_std"]),
        prior=Prior(*(arrays[f"prior_{name}"].tolist() for name in Hyper._fields)),
        n_iter=int(arrays["n_iter"]),
        converged=bool(arrays["converged"]),
        history=History(
            arrays["history_change"], arrays["history_noise_std"], arrays.get("history_objective")
        ),
        update=header["update"],
        variances=header["variances"],
        seed=header["seed"],
        warnings=tuple(header["warnings"]),
        selection=header["selection"] and Selection(Candidate(**c) for c in header["selection"]),
        problem=problem,
    )
    known = ("support", "signal", "signal_std")
    vars(fit).update({name: arrays[name] for name in known if name in arrays})
    if "effects" in arrays:
        vars(fit)["effects"] = arrays["effects"], arrays["effects_std"]
    return fit


def _store(operator: Operator, name: str, values: dict[str, Any], method: str) -> Header:
    about = {"shape": list(operator.shape), "is_complex": bool(operator.is_complex)}
    if isinstance(operator.source, str):
        return about | {"form": "named", "name": operator.source}
    if is_sparse(operator.source):
        values |= {
            f"{name}_{part}": getattr(operator.source, part)
            for part in ("data", "indices", "indptr")
        }
        return about | {"form": "sparse"}
    if operator.source is None and method != "exact":
        return about | {"form": "absent"}
    values[name] = to_dense(operator)
    return about | {"form": "dense"}


def _restore(about: Header, name: str, arrays: Arrays) -> Operator:
    if about["form"] == "named":
        return as_basis(about["name"], about["shape"][0])
    if about["form"] == "dense":
        return from_matrix(arrays[name])
    if about["form"] == "sparse":
        from scipy.sparse import csr_array

        matrix = csr_array(
            tuple(arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr")),
            tuple(about["shape"]),
        )
        matrix.check_format(full_check=True)
        return from_matrix(matrix)

    def absent(_: NDArray) -> NDArray:
        raise ValueError(
            f"This needs {name}, which was a function and so is not in the file. Fit again."
        )

    return Operator(tuple(about["shape"]), about["is_complex"], absent, absent)


def draws_to_record(groups: dict[str, Any]) -> tuple[Header, Arrays]:
    """ArviZ's datasets; the arrays are named `<group>_<variable>`."""
    header: Header = {}
    arrays: Arrays = {}
    for group, dataset in groups.items():
        header[group] = described = dataset.to_dict(data=False)
        for name, coord in described["coords"].items():
            coord["data"] = dataset[name].to_numpy().tolist()
        arrays |= {f"{group}_{name}": dataset[name].to_numpy() for name in dataset.data_vars}
    return header, arrays


def draws_from_record(header: Header, arrays: Arrays) -> dict[str, Any]:
    """The inverse of `draws_to_record`."""
    import xarray as xr

    for group, described in header.items():
        for name, variable in described["data_vars"].items():
            variable["data"] = arrays[f"{group}_{name}"]
    return {group: xr.Dataset.from_dict(described) for group, described in header.items()}
