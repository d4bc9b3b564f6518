"""Rows that look like two measurements, but share one value of y and so one error."""

import numpy as np

from sppsbl.inference.linear.twins import twin_rows
from sppsbl.model.row_map import RowMap
from sppsbl.model.transform import Transform

MANY = 0.25  # the share of the rows from which twins pull the noise far down


def replicates(transform: Transform) -> str | None:
    """A sentence, if many rows of Phi have a near twin and all twins have the same y."""
    data, kept = transform.data, np.unique(transform.row_numbers)
    y = data.y[kept].reshape(len(kept), -1)
    if len(np.unique(y[:, 0])) > (1 - MANY / 2) * len(y) or not y.any():  # the usual, quick answer
        return None
    rows = RowMap(len(data.columns), kept)
    group = twin_rows(data.design.mapped(rows).operator)
    first = np.unique(group, return_index=True)[1][group]
    twins = np.count_nonzero(np.bincount(group)[group] > 1)
    if twins < MANY * len(y) or (y != y[first]).any():
        return None
    return (
        f"{twins} rows of Phi have a near twin with exactly the same y, as do repeated scans of a "
        "sample that has one reference value. Their errors are not independent, so the noise is "
        "underestimated and x is overfitted. Average each set of scans into one row."
    )
