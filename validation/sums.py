"""Groups of columns so alike that the data say more of their sum than of each one's share.

EM gives a peak to one column of such a group, where the posterior spreads it over several. Both
are then judged by what the data determine: Φx, and each group's sum.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.results.fit import Fit
from sppsbl.inference.results.result import column_norms, standard_power
from sppsbl.model.base.scalars import abs2
from sppsbl.model.data.labels import as_text
from sppsbl.model.data.like_columns import LikeGroup, strongest

# A coefficient is left open if its posterior std is this many times what it would be if all other
# coefficients were known. That is a variance inflation factor of 9; 10 is the usual limit.
INFLATED = 3.0


def strong_groups(fit: Fit, x: NDArray) -> list[LikeGroup]:
    """The groups that carry more than the noise in `fit` or in the draws `x`, strongest first.

    No column is in two groups. If no strong column is like another, there are none.
    """
    if fit.variances == "shortcut":  # which holds only where no columns are alike
        return []
    (data, transform, _), n = fit.problem, len(fit.mean)
    power, units = standard_power(fit), transform.to_user(np.ones(n))
    square = np.maximum(abs2(fit.mean), abs2(x).mean(axis=0)) / fit.noise_std**2
    square = square.reshape(n, -1).max(axis=1) if data.separate else square.reshape(n, -1).mean(1)
    centres = strongest(square * power / units**2, 1.0)
    return [
        LikeGroup(centre, members, weights * units[centre] / units[members])
        for centre, members, weights in transform.design.like_columns.groups(centres, power)
    ]


def pooled(groups: list[LikeGroup], x: NDArray) -> tuple[NDArray, NDArray]:
    """Draws (S, N, ...) with each group's sum in place of its members; and what each row was."""
    alone = np.setdiff1d(np.arange(x.shape[1]), np.concatenate([g.members for g in groups]))
    sums = np.stack([group.sum_of(x) for group in groups], axis=1)
    return np.concatenate([sums, x[:, alone]], axis=1), np.r_[[g.centre for g in groups], alone]


def fitted_values(fit: Fit, x: NDArray) -> NDArray:
    """Φx for each of the draws (S, N, ...), in rows with white noise: (S, M, ...)."""
    transform = fit.problem.transform
    columns = transform.to_standard(np.moveaxis(x, 1, 0)).reshape(x.shape[1], -1)
    rows = transform.design.operator.forward(columns)
    return np.moveaxis(rows.reshape(len(rows), len(x), *x.shape[2:]), 0, 1)


def left_open(fit: Fit, groups: list[LikeGroup], x: NDArray) -> int:
    """How many members of the `groups` the data cannot tell from the others."""
    members = np.concatenate([group.members for group in groups])
    spread = (x.std(axis=0) / fit.noise_std).reshape(x.shape[1], -1)
    inflation = spread.max(axis=1) * column_norms(fit)
    return int(np.sum(inflation[members] > INFLATED))


def name_of(fit: Fit, group: LikeGroup) -> str:
    """For example "x[12] and 6 like it"."""
    labels = fit.coords.get("coefficient", np.arange(len(fit.mean)))
    return f"x[{as_text(labels[[group.centre]])[0]}] and {len(group.members) - 1} like it"
