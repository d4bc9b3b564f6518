"""A small problem for every option of the model, and changes of it that must not matter."""

from typing import NamedTuple

import numpy as np
from dense import normal
from problems import circular
from scipy.fft import idct

M, N = 30, 20
VARIANCES = np.geomspace(0.3, 5, M)
LAGS = np.arange(M) - np.c_[:M]
CORRELATED = np.sqrt(np.outer(VARIANCES, VARIANCES)) * 0.6 ** abs(LAGS) * np.exp(0.4j * LAGS)
ROWS = {"noise_cov": VARIANCES, "intercept": True, "covariates": 2, "standardize": True}

# "complex", "columns" and the number of "covariates" say how the data are made.
OPTIONS = {
    "plain": {},
    "wide": {"rows": 16, "noise_std": 0.05},
    "complex": {"complex": True, "update": "exact", "tol": 1e-3},
    "joint": {"columns": (3,), "joint": True, "coupling": "a-ebsbl"},
    "separate": ROWS | {"columns": (2,), "complex": True},
    "on rows": ROWS | {"complex": True, "missing": "drop"},
    "correlated": ROWS | {"complex": True, "noise_cov": CORRELATED},
    "robust": ROWS | {"robust": True},
    "robust complex": ROWS | {"robust": True, "complex": True, "columns": (2,), "joint": True},
    "real x": ROWS | {"complex": True, "real": True},
    "basis": ROWS | {"basis": idct(np.eye(N), axis=0, norm="ortho")},
    "positive": ROWS | {"positive": True, "complex": True, "real": True},
    "positive joint": {"positive": True, "columns": (3,), "joint": True, "robust": True},
    "auto": {"prior": "auto", "complex": True, "standardize": True, "noise_cov": VARIANCES},
}


def problem(name):
    """The arguments of `fit`, and four new rows to predict at."""
    given, rng = dict(OPTIONS[name]), np.random.default_rng(31)
    is_complex, columns, m = (
        given.pop("complex", False),
        given.pop("columns", ()),
        given.pop("rows", M),
    )
    scales = np.geomspace(1, 30, N) if given.get("standardize") else np.ones(N)
    Phi, x = circular(rng, (m + 4, N), is_complex) / m**0.5, np.zeros((N, *columns))
    block = 1.5 + normal(rng, (4, *columns), is_complex and not given.get("real")) / 2
    x = x.astype(block.dtype)
    x[4:8] = abs(block) if given.get("positive") else block
    if "basis" in given:
        y, given["basis"] = Phi[:m] @ given["basis"] @ x, given["basis"] * scales
    else:
        y, Phi = Phi[:m] @ x, Phi * scales
    root = np.linalg.cholesky(covariance_of(given, m))
    y = y + 0.05 * root @ circular(rng, (m, *columns), is_complex) + 2 * given.get("intercept", 0)
    new = {"Phi_new": Phi[m:]}
    if count := given.get("covariates"):
        given["covariates"], new["covariates"] = np.vsplit(
            normal(rng, (m + 4, count), is_complex), [m]
        )
        y = y + given["covariates"] @ np.ones((count, *columns))
    y[3] += 3 * given.get("robust", 0)
    y[5] += np.nan if "missing" in given else 0
    return given | {"Phi": Phi[:m], "y": y}, new


def covariance_of(given, m=M):
    cov = given.get("noise_cov", np.ones(m))
    return cov if cov.ndim == 2 else np.diag(cov)


def nuisance_of(given):
    ones = np.ones((len(given["y"]), int(given.get("intercept", 0))))
    return np.hstack([ones, given.get("covariates", ones[:, :0])])


class Change(NamedTuple):
    """y becomes `gain` × `rows` @ y, and x becomes `gain` × x[`order`] / `units`."""

    rows: np.ndarray | None = None
    gain: complex = 1.0
    units: np.ndarray = np.ones(N)
    order: slice = slice(None)
    typed: bool = False  # whether real data are typed as complex, with real=True

    def applied(self, given, new):
        given, new = dict(given), dict(new)
        if "basis" in given:
            given["basis"] = given["basis"][:, self.order] * self.units
        else:
            given["Phi"] = given["Phi"][:, self.order] * self.units
            new["Phi_new"] = new["Phi_new"][:, self.order] * self.units
        given["y"] = self.gain * given["y"]
        if "noise_std" in given:
            given["noise_std"] *= self.noise_factor
        if self.typed:
            given |= {"Phi": given["Phi"] + 0j, "y": given["y"] + 0j, "real": True}
        if (R := self.rows) is None:
            return given, new

        if "covariates" in given:  # the intercept's column is turned like any other
            given |= {"covariates": R @ nuisance_of(given), "intercept": False}
            new["covariates"] = np.c_[np.ones(4), new["covariates"]]
        gaps = abs(R) @ np.isnan(given["y"]) > 0
        cov = R @ covariance_of(given, len(R)) @ R.conj().T
        given |= {
            "Phi": R @ given["Phi"],
            "y": np.where(gaps, np.nan, R @ np.nan_to_num(given["y"])),
        }
        return given | ({} if np.allclose(cov, np.eye(len(R))) else {"noise_cov": cov}), new

    @property
    def noise_factor(self):
        """A complex noise_std counts both parts, even if the imaginary one is not measured."""
        return abs(self.gain) * (2**0.5 if self.typed else 1)

    def back(self, values, power=1):
        """`values` (N, ...), whose units are those of |x| to this `power`, as they were before."""
        return (values.T * (self.units / abs(self.gain)) ** power).T[self.order]


def changes(name):
    """Those that leave the model of this problem as it is, by name."""
    options, rng = OPTIONS[name], np.random.default_rng(32)
    is_complex, m = options.get("complex", False), options.get("rows", M)
    phases = np.exp(2j * np.pi * rng.random(m)) if is_complex else rng.choice([-1.0, 1.0], m)
    units = np.exp(2 * rng.standard_normal(N)) if options.get("standardize") else np.full(N, 40.0)
    found = {
        "units of columns": Change(units=units),
        "units of y": Change(gain=1e-3),
        "units of rows": Change(rows=np.diag(np.exp(rng.standard_normal(m)))),
        "reversed chain": Change(order=slice(None, None, -1)),
    }
    if is_complex:
        found["phase of Φ and y"] = Change(rows=np.exp(0.7j) * np.eye(m))
    if is_complex and not options.get("real"):
        found["phase of y"] = Change(gain=np.exp(2.1j))
    if not is_complex:
        found["typed as complex"] = Change(typed=True)
    # Weights, gaps and folds belong to single rows, so those may be reordered but not mixed.
    if options.keys() & {"robust", "missing"}:
        found["order of rows"] = Change(rows=np.diag(phases)[rng.permutation(m)])
    elif "prior" not in options:
        found["unitary rows"] = Change(rows=np.linalg.qr(normal(rng, (m, m), is_complex)).Q)
    return found
