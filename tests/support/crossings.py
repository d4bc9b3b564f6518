"""Small seeded problems that hold every pair of options, each written out as dense algebra."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from problems import circular
from scipy.fft import idct, ifft
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import sppsbl

# For each argument of `fit`, the kinds of value that it takes. The first is the plainest.
LEVELS = {
    "Phi": ["array", "sparse", "operator"],
    "columns": ["independent", "empty", "copied", "alike"],  # of Phi
    "real": ["real data", "complex", "real x"],
    "joint": ["single", "joint", "separate"],
    "noise_std": ["learned", "given"],
    "prior": ["default", "auto", "stated"],
    "graph": ["chain", "ring", "groups"],
    "basis": [None, "dct", "dft", "matrix"],
    "coupling": ["spp", "pc-sbl", "sbl", "a-ebsbl", "burst", "rcs-sbl"],
    "noise_cov": [None, "variances", "matrix"],
    "missing": ["raise", "drop"],
    "update": ["paper", "exact"],
    "method": ["auto", "matrix-free"],
}
LEVELS |= {
    name: [False, True]
    for name in "positive robust intercept covariates standardize coords start executor".split()  # noqa: SIM905
}
# Set along with others, or of no bearing on the answer.
OTHER_ARGUMENTS = {"y", "beta", "tol", "max_iter", "seed", "progress"}

REFUSED = {
    (("positive", True), ("real", "complex")): "positive=True needs a real x",
    (("positive", True), ("basis", "dft")): "positive=True needs a real x",
    (("real", "real x"), ("basis", "dft")): "cannot be combined with a complex basis",
    (("robust", True), ("noise_cov", "matrix")): "weighs each row on its own",
    (("robust", True), ("joint", "separate")): "would need its own weights",
    (("update", "exact"), ("method", "matrix-free")): "needs exact variances",
    (("update", "exact"), ("coupling", "burst")): "discrete switches",
    (("update", "exact"), ("coupling", "rcs-sbl")): "discrete switches",
}
PLAIN = {name: levels[0] for name, levels in LEVELS.items()}
STATED = sppsbl.Prior(a=0.6, b=0.3, c=3, d=2, g=4, h=1)


def pairs_of(case):
    return set(map(frozenset, itertools.combinations(case.items(), 2)))


def covering(levels):
    """Few cases among which every pair occurs that is not refused. Each adds many new pairs."""
    rng, refused = np.random.default_rng(0), set(map(frozenset, REFUSED))
    items = [(name, level) for name in levels for level in levels[name]]
    left = [frozenset(two) for two in itertools.combinations(items, 2) if two[0][0] != two[1][0]]
    left = dict.fromkeys(pair for pair in left if pair not in refused)
    while left:
        case = dict(sorted(next(iter(left)), key=str))
        for name in (name for name in rng.permutation(list(levels)).tolist() if name not in case):

            def gain(level, name=name, case=case):
                new = [frozenset([(name, level), item]) for item in case.items()]
                return -1 if refused.intersection(new) else rng.random() + len(left.keys() & new)

            case[name] = max(levels[name], key=gain)
        for pair in pairs_of(case):
            left.pop(pair, None)
        yield PLAIN | case


class Dense(NamedTuple):
    """y = Φx + Z effects + noise, in the rows that have a y. A real x has twice as many."""

    Phi: np.ndarray
    Z: np.ndarray
    y: np.ndarray  # (M, L)
    cov: np.ndarray

    def norms(self):
        """Those that `standardize` divides by."""
        A, Z = (np.linalg.solve(np.linalg.cholesky(self.cov), part) for part in self[:2])
        left = np.linalg.norm(A - Z @ np.linalg.pinv(Z) @ A, axis=0)
        return np.where(left > 1e-9, left, np.linalg.norm(A, axis=0).max())


class Crossing(NamedTuple):
    given: dict  # the arguments of `fit`
    dense: Dense
    new: dict  # those of `predict`, for three new rows
    at_new: np.ndarray  # their Φ and Z, side by side


def crossing(case, seed, m=28, n=12, noise=0.1):
    rng, is_complex = np.random.default_rng([33, seed]), case["real"] != "real data"
    columns, m = () if case["joint"] == "single" else (2,), m + 1
    A, x = circular(rng, (m + 3, n), is_complex) / m**0.5, np.zeros((n, *columns))
    x[n // 4 : n // 4 + max(n // 4, 2)] = rng.uniform(1, 2, (max(n // 4, 2), *columns))
    on, far = n // 4, n - 1
    like = {"empty": 0 * A[:, on], "copied": 2 * A[:, on], "alike": A[:, on] + 0.2 * A[:, far]}
    A[:m, far] = like.get(case["columns"], A[:, far])[:m]
    if case["standardize"]:
        A, x = A * (units := np.geomspace(1, 30, n)), (x.T / units).T

    atoms = {None: np.eye(n), "matrix": np.linalg.qr(rng.standard_normal((n, n))).Q}
    atoms |= {"dct": idct(np.eye(n), axis=0, norm="ortho"), "dft": ifft(np.eye(n), norm="ortho")}
    atoms = atoms[case["basis"]]
    Phi = A @ atoms.conj().T
    if not is_complex and case["basis"] == "dft":
        A = (Phi := Phi.real) @ atoms
    Z = np.c_[np.ones(m + 3), circular(rng, m + 3, is_complex)]
    Z = Z[:, [case["intercept"], case["covariates"]]]
    lags, variances = np.arange(m) - np.c_[:m], rng.uniform(0.4, 2.5, m)
    cov = np.diag(variances) if case["noise_cov"] else np.eye(m)
    if case["noise_cov"] == "matrix":
        turn = np.exp(0.4j * lags) if is_complex else 1
        cov = np.sqrt(np.outer(variances, variances)) * 0.5 ** abs(lags) * turn
    y = A[:m] @ x + Z[:m] @ np.ones((Z.shape[1], *columns))
    y = y + noise * np.linalg.cholesky(cov) @ circular(rng, (m, *columns), is_complex)
    y = y if is_complex else y.real
    y[3] += 2 * case["robust"]
    y[5] += np.nan if case["missing"] == "drop" else 0

    given = {name: case[name] for name in LEVELS if isinstance(case[name], bool)}
    given |= {name: case[name] for name in ("coupling", "missing", "update", "method")}
    form = {"array": np.array, "sparse": csr_array, "operator": aslinearoperator}[case["Phi"]]
    graphs = {"chain": None, "ring": sppsbl.ring(n), "groups": sppsbl.groups(np.arange(n) // 3)}
    given |= {
        "Phi": form(Phi[:m]),
        "y": y,
        "real": case["real"] == "real x",
        "joint": case["joint"] == "joint",
        "noise_std": noise if case["noise_std"] == "given" else None,
        "prior": {"default": None, "auto": "auto", "stated": STATED}[case["prior"]],
        "graph": graphs[case["graph"]],
        "basis": atoms if case["basis"] == "matrix" else case["basis"],
        "beta": 0.5 if case["coupling"] in ("pc-sbl", "a-ebsbl") else None,
        "noise_cov": {None: None, "variances": variances, "matrix": cov}[case["noise_cov"]],
        "covariates": Z[:m, -1] if case["covariates"] else None,
        "coords": {"coefficient": [f"c{i}" for i in range(n)]} if case["coords"] else None,
        "executor": ThreadPoolExecutor(2) if case["executor"] else None,
        "start": None,
    }
    if case["coords"]:
        given["y"] = (pd.DataFrame if columns else pd.Series)(y, [f"r{i}" for i in range(m)])
    if case["start"]:  # from a fit of another graph, coupling and y
        others = {"graph": None, "coupling": "spp", "beta": None, "prior": None, "update": "paper"}
        given["start"] = sppsbl.fit(**given | others | {"y": 1.1 * y})

    there = np.flatnonzero(np.isfinite(y.reshape(m, -1)[:, 0]))
    dense = Dense(A[there], Z[there], y.reshape(m, -1)[there], cov[np.ix_(there, there)])
    if given["real"]:
        Phi_, y_ = (2**0.5 * np.vstack([part.real, part.imag]) for part in dense[::2])
        Z_, cov_ = (np.block([[v.real, -v.imag], [v.imag, v.real]]) for v in dense[1::2])
        dense = Dense(Phi_, 2**0.5 * Z_, y_, cov_)
    new = {"Phi_new": Phi[m:], "covariates": Z[m:, -1] if case["covariates"] else None}
    return Crossing(
        given, dense, new, np.c_[A[m:], Z[m:], 1j * Z[m:] if given["real"] else Z[m:, :0]]
    )
