"""A table of numbers among titles, headers and labels. What is ambiguous is refused."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.files.cells import decimal_mark, is_number, parse_row, to_number
from sppsbl.files.lines import Row
from sppsbl.files.margins import Dialect, Note, counts, filled, split_header, split_labels


class Table(NamedTuple):
    """Numbers, and the labels of their rows and of their columns where the file has any."""

    values: NDArray
    rows: NDArray | None
    columns: NDArray | None


def read_table(rows: list[Row], dialect: Dialect, note: Note, length: int | None = None) -> Table:
    """The table in these `rows` of cells. `length` is the number expected, if it is known."""
    if sum(any(map(is_number, row.cells)) for row in rows) == length:
        rows = [row for row in rows if any(row.cells)]  # no value is missing, so "" is a blank line
    above, rows = split_header(rows, dialect, length, note)
    for row in above[: -1 if dialect.header else None]:
        if any(map(is_number, row.cells)) and not counts([cell for cell in row.cells if cell]):
            note(f"line {row.line} holds a number, but is read as a title or a header.")
    skip, labels = split_labels(above, rows, dialect, note)
    rows = [Row(row.line, row.cells[skip:]) for row in rows] if skip else rows

    width, header = _width(rows), above[-1].cells[: filled(above[-1].cells)] if above else []
    if len(rows[0].cells) >= len(header) - skip > width:
        width = len(header) - skip  # a named column with no values, which `parse_row` refuses
    mark = dialect.decimal or decimal_mark(
        [(row.line, cell) for row in rows for cell in row.cells if "," in cell],
        (cell for row in rows for cell in row.cells),
    )
    values = [parse_row(row.cells[:width], mark, row.line, skip + 1, dialect.gaps) for row in rows]
    names = header[-width:] if width <= len(header) <= width + skip else None
    return Table(np.array(values), _typed(labels, mark), _typed(names, mark))


def _typed(labels: list[str] | None, mark: str) -> NDArray | None:
    """As numbers or dates, if all of them are; a code such as 007 stays text."""
    if labels is None:
        return None
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", label) for label in labels):
        return np.array(labels).astype(np.int64)
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]\d+)?([eE][-+]?\d+)?", name) for name in labels):
        numbers = [to_number(label, mark) for label in labels]
        return np.array(labels if None in numbers else numbers)
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", label) for label in labels):
        with suppress(ValueError):
            return np.array(labels, "datetime64[us]")
    return np.array(labels)


def _width(rows: list[Row]) -> int:
    """The number of columns; a row that has another is refused."""
    widths = [filled(row.cells) for row in rows]
    width = max(int(np.bincount(widths).argmax()), 1)
    if min(len(row.cells) for row in rows) >= max(widths):
        return max(*widths, 1)  # the short rows have empty cells, which `parse_row` names
    for row, found in zip(rows, widths, strict=True):
        if found > width or len(row.cells) < width:
            raise ValueError(
                f"line {row.line} has {found} values, but most lines have {width}. "
                "Give every row the same number, and put notes after a #."
            )
    return width
