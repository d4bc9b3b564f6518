"""The methods of the tables, and how each is scored on equal terms.

A method is either a coupling of our own `fit`, or a peer: another algorithm, from
`sppsbl.validation.baselines`. The peers are the slow methods, and run on fewer trials.
"""

import time
from collections.abc import Callable, Collection
from importlib.util import find_spec
from typing import Any

from numpy.typing import NDArray

from sppsbl.inference.em.settings import as_settings
from sppsbl.inference.fitting import fit_unchecked
from sppsbl.inference.results.fit import Fit
from sppsbl.model.data.arguments import as_problem
from sppsbl.model.prior import Prior
from sppsbl.validation import baselines
from sppsbl.validation.baselines.blocks import block_starts
from sppsbl.validation.baselines.greedy import least_squares
from sppsbl.validation.experiments.base import CONDITIONS
from sppsbl.validation.experiments.peer_settings import SETTINGS
from sppsbl.validation.metrics import above_noise, correlation, nmse, srr
from sppsbl.validation.runner import Task, TrialRow, describe
from sppsbl.validation.signals import Example

REFERENCE_METHOD = "SPP-SBL"  # paired differences are taken from this one
ORACLE = "true support"  # least squares on the true support, which no real method knows

# The arguments of `fit` for each coupling.
PAPER_OPTIONS = {"prior": Prior.paper(), "max_iter": 100}
COUPLING_METHODS: dict[str, dict[str, Any]] = {
    "SPP-SBL": PAPER_OPTIONS,
    "PC-SBL": PAPER_OPTIONS | {"coupling": "pc-sbl"},
    "A-EBSBL": PAPER_OPTIONS | {"coupling": "a-ebsbl"},
    "RCS-SBL": PAPER_OPTIONS | {"coupling": "rcs-sbl"},
    "Burst": PAPER_OPTIONS | {"coupling": "burst"},
    "SBL": PAPER_OPTIONS | {"coupling": "sbl"},
    "SPP-SBL, default prior": {},
    "PC-SBL, default prior": {"coupling": "pc-sbl"},
}
PEERS: dict[str, Callable[..., NDArray]] = {
    "BSBL": baselines.bsbl,
    "DivSBL": baselines.divsbl,
    "TV-SBL": baselines.tv_sbl,
    "Group Lasso": baselines.group_lasso,
    "Group BPDN": baselines.group_bpdn,
    "StructOMP": baselines.struct_omp,
    "Mb-CS": baselines.block_cosamp,
    "Block-IBA": baselines.block_iba,
}
PEER_LIBRARIES = {"Group Lasso": "skglm", "Group BPDN": "spgl1"}  # of the [baselines] extra
RECONSTRUCTED = {"A-EBSBL", "RCS-SBL", "Burst", "StructOMP", "Block-IBA"}
TABLE_NOTES = (
    "± is one standard error. SBL and its coupled variants use the paper's hyperparameters, except "
    'in the rows marked "default prior". † Implemented from the published prior or objective, '
    "because the update equations were not available to us. If StructOMP and Mb-CS are run, they "
    "are given the true sparsity.\n"
)

# Guards: audio and images are not exactly sparse, and their true counts would let the greedy
# methods take as many coefficients as there are measurements.
MAX_NONZEROS_PER_ROW = 0.6
MAX_CLUSTERS = 8


def label(method: str) -> str:
    """Return the method's name as a table shows it, with a dagger if it is a reconstruction."""
    if method in RECONSTRUCTED:
        return f"{method} †"
    return method


def installed_peers() -> list[str]:
    """Return the names of the peers that need no library, or whose library is installed."""
    return [name for name in PEERS if name not in PEER_LIBRARIES or find_spec(PEER_LIBRARIES[name])]


def names(task: Task) -> list[str]:
    """Return the methods that `task` runs: the peers if it is a slow one, or else the couplings."""
    if task["slow"]:
        return installed_peers()
    return list(COUPLING_METHODS)


def given_noise(noise_std: Any, told: bool) -> Any:
    """Return what a method is given of the noise: `noise_std` if it is `told`, or else None."""
    return noise_std if told else None


def fit_with(options: dict[str, Any], Phi: NDArray, y: NDArray, noise_std: Any) -> Fit:
    """Return `fit(Phi, y, noise_std, **options)`, without its checks of the model or warnings."""
    em_options = dict(options)
    prior = em_options.pop("prior", None)
    model_options = {}
    for name in ("coupling", "beta"):
        if name in em_options:
            model_options[name] = em_options.pop(name)
    problem = as_problem(Phi, y, noise_std, **model_options)
    return fit_unchecked(problem, prior, as_settings(problem.models[0], **em_options))


def run_peer(
    method: str, settings: dict[str, Any], example: Example, noise_std: float | None
) -> NDArray:
    """Return a peer's estimate (N,). Greedy ones get the sparsity, as in the authors' demos."""
    support = example.x != 0
    if support.all():  # a compressible signal, such as audio
        support = above_noise(example.x, example.Phi, example.noise_std)
    settings = dict(settings)
    if method in ("StructOMP", "Mb-CS"):
        settings["nonzeros"] = int(min(support.sum(), MAX_NONZEROS_PER_ROW * len(example.y)))
    if method == "StructOMP":
        settings["clusters"] = min(int(block_starts(support).sum()), MAX_CLUSTERS)
    return PEERS[method](example.Phi, example.y, noise_std, **settings)


def oracle_estimate(example: Example) -> NDArray:
    """Return the least-squares estimate (N,) on the true support."""
    return least_squares(example.Phi, example.y, example.x != 0)


def recover(method: str, family: str, example: Example, told: bool) -> NDArray:
    """Return one method's estimate (N,) of x. A peer takes the settings tuned for `family`."""
    noise_std = given_noise(example.noise_std, told)
    if method == ORACLE:
        return oracle_estimate(example)
    if method in COUPLING_METHODS:
        return fit_with(COUPLING_METHODS[method], example.Phi, example.y, noise_std).mean
    if_told, if_not_told = SETTINGS[family][method]
    return run_peer(method, if_told if told else if_not_told, example, noise_std)


def both_conditions(
    methods: Collection[str], measure: Callable[[str, bool], TrialRow]
) -> list[TrialRow]:
    """Return a row from `measure(method, told)` for each method, told the noise and not.

    A method that raises gives a row with an "error", and the others still run.
    """
    rows = []
    for condition in CONDITIONS:
        for method in methods:
            try:
                measures = measure(method, condition == "told")
            except Exception as error:
                measures = {"error": describe(error)}
            rows.append({"noise": condition, "method": method} | measures)
    return rows


def scores(methods: Collection[str], family: str, example: Example) -> list[TrialRow]:
    """Return each method's NMSE and correlation on one problem, and its SRR if x is sparse."""

    def measure(method: str, told: bool) -> TrialRow:
        x = recover(method, family, example, told)
        measures = {"nmse": nmse(x, example.x), "correlation": correlation(x, example.x)}
        if not example.x.all():
            support = above_noise(x, example.Phi, example.noise_std)
            measures["srr"] = srr(support, example.x)
        return measures

    return both_conditions(methods, measure)


def run_times(methods: Collection[str], family: str, example: Example) -> list[TrialRow]:
    """Return the seconds that each method takes on one problem."""

    def measure(method: str, told: bool) -> TrialRow:
        if method in PEER_LIBRARIES:
            recover(method, family, example, told=True)  # skglm compiles on its first call
        start = time.perf_counter()
        recover(method, family, example, told)
        return {"seconds": time.perf_counter() - start}

    return both_conditions(methods, measure)
