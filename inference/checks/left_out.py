"""Saying which rows were left out, and warning if that is much of the data."""

import numpy as np

from sppsbl.inference.checks.advice import Findings
from sppsbl.inference.checks.residuals import listed
from sppsbl.model.row_map import variances_in
from sppsbl.model.transform import Transform

MUCH = 1 / 3  # of the measurements


def left_out(transform: Transform) -> Findings:
    """A sentence for each cause. What the user asked to leave out is never a warning."""
    data, rows, found = transform.data, transform.rows, {}
    missing = np.isnan(data.y.reshape(len(data.y), -1)[:, 0])
    excused = missing if data.noise_cov is None else missing | (variances_in(data.noise_cov) == 0)
    if excused.any():
        named = listed("row", np.flatnonzero(excused))
        found["excused"] = f"Left out, as y is missing or its variance is 0: {named}."

    measured, kept = np.sum(~excused) * (1 + data.real), len(rows.numbers)
    # Under real=True, data that are real have imaginary parts of zero, which were never measured.
    measured = kept if len(np.unique(transform.row_numbers)) == np.sum(~excused) else measured
    remaining = kept if transform.span is None else len(transform.span)
    idle = np.setdiff1d(np.flatnonzero(~excused), transform.row_numbers)
    causes = [
        (
            measured - kept,
            f"Left out, as all zeros or exact copies of other rows: {listed('row', idle)}. They "
            "have no noise of their own, and would drive a learned noise to zero.",
        ),
        (
            kept - remaining,
            f"Phi and y are both zero in {kept - remaining} of {kept} directions, as after a "
            "projection, so those are left out.",
        ),
        (
            remaining - rows.white_rows,
            f"noise_cov has rank {rows.white_rows} of {remaining}, so what y holds in the other "
            "directions is left out. If it was estimated from too few samples, shrink it toward "
            "its diagonal: pass 0.9 * C + 0.1 * np.diag(np.diag(C)).",
        ),
    ]
    said = [sentence for count, sentence in causes if count]
    if (lost := measured - rows.white_rows) >= MUCH * measured:
        opening = f"{lost / measured:.0%} of the measurements are left out."
        found["much left out"] = " ".join([opening, *said])
    elif said:
        found["left out"] = " ".join(said)
    return found
