"""A result as a CSV table, with one row for each coefficient of each signal."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.files.record import has_cheap_signal_std
from sppsbl.inference.results.approximation import Approximation
from sppsbl.inference.results.fit import Fit
from sppsbl.model.data.labels import as_text
from sppsbl.validation.output import PathLike, write_csv
from sppsbl.validation.report import Report

# Each dimension's labels: the name of their column, and the axis that they run along.
LABELS = {"coefficient": ("label", 0), "position": ("position", 0), "column": ("column_label", 1)}


def write_table(result: Fit | Approximation | Report, path: PathLike) -> None:
    """Indices come first, then numbers, then any labels."""
    columns = _columns(result)
    index = np.indices(max(array.shape for array in columns.values()))
    table: dict[str, list] = {
        name: axis.ravel().tolist() for name, axis in zip(("index", "column"), index, strict=False)
    }
    for name, array in columns.items():
        is_complex = np.iscomplexobj(array)
        parts = {"_real": array.real, "_imag": array.imag} if is_complex else {"": array}
        # A basis need not be square, so the signal and x may differ in length.
        for ending, part in parts.items():
            table[name + ending] = part.ravel().tolist() + [""] * (index[0].size - part.size)
    labels = (result if isinstance(result, Fit) else result.fit).coords
    for dim, (name, axis) in LABELS.items():
        if dim in labels:
            cells = (
                labels[dim].tolist() if labels[dim].dtype.kind in "iuf" else as_text(labels[dim])
            )
            table[name] = [cells[i] if i < len(cells) else "" for i in index[axis].ravel()]
    write_csv(path, list(table), zip(*table.values(), strict=True))


def _columns(result: Fit | Approximation | Report) -> dict[str, NDArray]:
    estimate = (result.approximation or result.fit) if isinstance(result, Report) else result
    columns = estimate.summary_columns()
    columns |= {"support": columns["support"].astype(int)} if "support" in columns else {}
    if isinstance(result, Report):
        from sppsbl.inference.results.container import values_of

        x = values_of(result.posterior, "x")
        columns |= {"posterior_mean": x.mean(axis=0), "posterior_std": x.std(axis=0)}
    if estimate.problem.data.basis:
        columns["signal"] = estimate.signal
        columns |= {"signal_std": estimate.signal_std} if has_cheap_signal_std(estimate) else {}
    return columns
