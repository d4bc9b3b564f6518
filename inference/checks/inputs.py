"""Diagnostics of the inputs: what is worth saying of the rows and columns of Φ, and of y."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks import remedies
from sppsbl.inference.checks.findings import Check, Finding
from sppsbl.inference.choice.folds import near_duplicate_groups
from sppsbl.model.data.drift import SPLINE_INTERVALS
from sppsbl.model.data.problem import Transform
from sppsbl.model.matrices.collinearity import Collinearity, not_empty
from sppsbl.model.matrices.row_map import RowMap

# A guard against losing data in silence: a fit warns if this fraction of the measurements is left
# out unasked.
DROPPED_FRACTION = 1 / 3
# A guard against needless warnings: replicates pull the noise far down only from this fraction of
# the rows.
REPLICATED_FRACTION = 0.25
# Tuned by rule of thumb (benchmarks/tuning/constants.py checks varies them): the norms, over the
# median column's, past which one prior does not suit all coefficients. A short column does harm
# sooner than a long one, since its large coefficient is held down by its neighbours' prior.
SHORT_COLUMN = 0.1
LONG_COLUMN = 100
# A guard against needless notes: among fewer rows, a continuous y may look discrete by chance.
DISCRETE_FROM_ROWS = 8
# Derived: a Poisson count with this mean has a skewness of 0.3, and above it is nearly normal.
LOW_COUNT = 10


def rows_left_out(transform: Transform) -> Iterator[Finding]:
    """Say which measurements are left out, and why. Those that the user excluded never warn."""
    data = transform.data
    if data.excluded.any():
        rows = data.name_entries("measurement", np.flatnonzero(data.excluded))
        message = f"Left out, as y is missing or its variance is 0: {rows}."
        yield Finding(Check.ROWS_EXCLUDED, message, for_all_signals=True)
    yield from _rows_dropped(transform)


def _rows_dropped(transform: Transform) -> Iterator[Finding]:
    """Say what screening and whitening have left out. Warn if that is much of the data."""
    data = transform.data
    rows = transform.user_rows
    is_dropped = ~data.excluded
    is_dropped[rows.measured] = False
    dropped = np.flatnonzero(is_dropped)

    # The number of measurements at each stage. Under real=True, data that are real have imaginary
    # parts of zero, which were never measured.
    kept = len(rows.kept)
    measured = kept
    if len(dropped):
        measured = np.sum(~data.excluded) * rows.parts
    spanned = kept
    if transform.span is not None:
        spanned = len(transform.span)
    whitened = transform.rows.white_rows

    sentences = []
    is_much = bool(measured - whitened >= DROPPED_FRACTION * measured)
    if is_much:
        sentences.append(f"{1 - whitened / measured:.0%} of the measurements are left out.")
    if kept < measured:
        sentences.append(
            "Left out, as all zeros or exact copies of other rows: "
            f"{data.name_entries('measurement', dropped)}. They have no noise of their own, and "
            "would drive a learned noise to zero."
        )
    if spanned < kept:
        sentences.append(
            f"Phi and y are both zero in {kept - spanned} of {kept} directions, as after a "
            "projection, so those are left out."
        )
    if whitened < spanned:
        sentences.append(
            f"noise_cov has rank {whitened} of {spanned}, so what y holds in the other "
            "directions is left out. If it was estimated from too few samples, shrink it toward "
            "its diagonal: pass 0.9 * C + 0.1 * np.diag(np.diag(C))."
        )
    if sentences:
        yield Finding(Check.ROWS_DROPPED, " ".join(sentences), warns=is_much, for_all_signals=True)


def replicates(transform: Transform) -> Iterator[Finding]:
    """Warn if many rows of Phi have a near-duplicate, and each such group has one value of y."""
    data = transform.data
    kept = transform.user_rows.measured
    y = data.y[kept].reshape(len(kept), -1)
    # At least half of the replicated rows repeat a value, which is cheap to rule out.
    if len(np.unique(y[:, 0])) > (1 - REPLICATED_FRACTION / 2) * len(y) or not y.any():
        return

    Phi = data.design.mapped(RowMap(len(data.columns), kept))
    group = near_duplicate_groups(Phi.operator)
    _, first_of_group = np.unique(group, return_index=True)
    replicated = np.count_nonzero(np.bincount(group)[group] > 1)
    if replicated < REPLICATED_FRACTION * len(y) or (y != y[first_of_group[group]]).any():
        return
    message = (
        f"{replicated} rows of Phi have a near-duplicate with exactly the same y, as do repeated "
        "scans of a sample that has one reference value. Their errors are not independent, so the "
        "noise is underestimated and x is overfitted. Average each set of scans into one row."
    )
    yield Finding(Check.REPLICATES, message, warns=True, for_all_signals=True)


def discrete_y(transform: Transform) -> Iterator[Finding]:
    """Note the columns of y that look like two classes or like low counts, which are not Gaussian.

    Counts are noted only if `noise_cov` does not already give them unequal variances.
    """
    data = transform.data
    y = data.y[~data.excluded]
    if len(y) < DISCRETE_FROM_ROWS or data.layout == "image" or y.imag.any():
        return
    y = y.real.reshape(len(y), -1)
    lowest = y.min(axis=0)
    highest = y.max(axis=0)
    varies = lowest < highest
    is_binary = varies & ((y == lowest) | (y == highest)).all(axis=0)
    is_whole = (y == np.round(y)).all(axis=0)
    is_count = varies & ~is_binary & is_whole & (lowest >= 0) & (np.median(y, axis=0) < LOW_COUNT)

    def subject(is_such: NDArray) -> str:
        if is_such.all():
            return "y"
        return f"In {data.name_entries('column', np.flatnonzero(is_such))}, y"

    if is_binary.any():
        message = (
            f"{subject(is_binary)} takes only two values. If they are classes, this is a linear "
            "probability model: its noise is Gaussian, so its error bars are rough and its "
            "predictions can fall outside the two values. For logistic regression with this "
            "prior, see notebook 8, 'Counts and classes'."
        )
        yield Finding(Check.BINARY_Y, message, for_all_signals=True)
    if is_count.any() and data.noise_cov is None:
        message = (
            f"{subject(is_count)} holds small whole numbers. If they are counts, their variance "
            "grows with their mean, but this fit gives all rows one variance. See the recipe "
            "'Photon counts', or notebook 8, 'Counts and classes', for Poisson regression."
        )
        yield Finding(Check.COUNTS, message, for_all_signals=True)


def signal_taken_for_outliers(transform: Transform) -> Iterator[Finding]:
    """Find a robust fit of a y that mostly has one value, beside which any other is an outlier."""
    data = transform.data
    if not data.robust:
        return
    is_outlier = data.noise.outlier_probability(np.minimum(transform.weights, 1)) > 0.5
    if not is_outlier.any():
        return
    y = data.y[transform.user_rows.measured]
    _, counts = np.unique(y, return_counts=True)
    commonest = counts.max() / y.size
    if commonest <= 0.5:
        return
    message = (
        f"{commonest:.0%} of y has one value, so robust=True has taken others for outliers: "
        "{where}. If those are the signal, as with counts of rare events, x has lost it."
    )
    rows = np.flatnonzero(is_outlier)
    yield Finding(Check.SIGNAL_AS_OUTLIERS, message, (remedies.gaussian_noise,), where=rows)


def unseen_or_copied(columns: Collinearity) -> Iterator[Finding]:
    """Note the columns of Φ that are empty, and those that are multiples of each other."""
    if columns.empty.any():
        message = (
            "The data say nothing of {where}: in the rows that were fitted, the column of Phi is "
            "zero or lies in the span of the intercept and the covariates. Such a coefficient "
            "comes from the prior alone, so do not trust it, or predictions that depend on it."
        )
        yield _note_on_columns(Check.EMPTY_COLUMNS, message, np.flatnonzero(columns.empty))
    if columns.has_duplicate.any():
        message = (
            "Phi has columns that are copies of each other, up to a factor, at {where}. The data "
            "cannot tell which of them holds an effect. `approximate` and `sample` allow for this."
        )
        duplicates = np.flatnonzero(columns.has_duplicate)
        side_by_side = np.argsort(columns.duplicate_of[duplicates], kind="stable")
        yield _note_on_columns(Check.DUPLICATE_COLUMNS, message, duplicates[side_by_side])


def uneven_column_norms(column_power: NDArray) -> Iterator[Finding]:
    """Note the column whose norm is farthest out of scale, and call for a standardised refit.

    `column_power` is ‖φ_i‖², (N,). Empty columns do not count.
    """
    visible = np.flatnonzero(not_empty(column_power))
    power = column_power[visible]
    if not len(visible) or power.min() >= SHORT_COLUMN**2 * power.max():
        return
    ratios = np.sqrt(power / np.median(power))
    worst = np.argmax(np.maximum(SHORT_COLUMN / ratios, ratios / LONG_COLUMN))
    if SHORT_COLUMN <= ratios[worst] <= LONG_COLUMN:
        return
    message = (
        f"Column {{which}} of Phi has {ratios[worst]:.3g} times the median column's norm. "
        "The prior takes all coefficients to be in the same unit, whatever their columns' norms."
    )
    yield _note_on_columns(Check.UNEVEN_NORMS, message, visible[[worst]])
    # A finding of its own: the note holds for every signal, but a refit may help only some.
    yield Finding(Check.UNITS, remedies=(remedies.standardized_columns,))


def _note_on_columns(check: Check, message: str, columns: NDArray) -> Finding:
    """Return a note on these `columns` of Φ, which holds whatever y is."""
    return Finding(check, message, where=columns, along="coefficient", for_all_signals=True)


def background_at_its_limit(transform: Transform) -> Iterator[Finding]:
    """Warn if the drift uses over half of its splines, or of the rows if those are fewer."""
    if transform.drift is None:
        return
    measurements = len(transform.user_rows.measured)
    parts = len(transform.user_rows.numbers) / measurements  # 2 if imaginary parts have rows too
    if transform.drift_dof / parts <= min(SPLINE_INTERVALS, measurements) / 2:
        return
    message = (
        "The background is nearly as flexible as it can be, so it may have taken peaks from x; "
        "see sppsbl.plots.background. If so, put the peaks' shape into Phi, or pass basis='auto'. "
        "If the baseline does change this fast, fit the rows in pieces."
    )
    yield Finding(Check.FAST_BACKGROUND, message, warns=True, for_all_signals=True)
