"""A table of numbers among titles, headers and labels. What is ambiguous is refused."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sppsbl.files.cells import decimal_mark, is_number, looks_like_data, parse_row
from sppsbl.files.lines import Row, split_rows
from sppsbl.model.checks import require_memory

INDEX_NAMES = ("", "unnamed: 0", "index")


@dataclass(frozen=True)
class Dialect:
    """Answers to what a text file can leave open. None means: tell from the file, or refuse."""

    decimal: str | None = None
    header: bool | None = None  # is a first row of 0, 1, 2, ... a header?
    index: bool | None = None  # is a first column that counts an index?
    gaps: bool = False  # may values be missing? They are then read as NaN.


def read_text(
    path: Path, dialect: Dialect, note: Callable[[str], None], length: int | None = None
) -> NDArray:
    """The table of numbers in `path`. `length` is the number of rows expected, if it is known."""
    require_memory(20 * path.stat().st_size, "Reading it as text", "Save it as .npy")
    rows = split_rows(path.read_bytes(), dialect.decimal)
    if sum(any(map(is_number, row.cells)) for row in rows) == length:
        rows = [row for row in rows if any(row.cells)]  # no value is missing, so "" is a blank line
    above, rows = _split_header(rows, dialect, length, note)
    for row in above:
        if any(map(is_number, row.cells)) and not _counts([cell for cell in row.cells if cell]):
            note(f"line {row.line} holds a number, but is read as a title or a header.")
    first, rows = _drop_labels(above, rows, dialect, note)
    width = _width(rows)
    if above and len(rows[0].cells) >= (named := _filled(above[-1].cells[first - 1 :])) > width:
        width = named  # a named column with no values, which `parse_row` refuses
    mark = dialect.decimal or decimal_mark(
        [(row.line, cell) for row in rows for cell in row.cells if "," in cell],
        (cell for row in rows for cell in row.cells),
    )
    return np.array(
        [parse_row(row.cells[:width], mark, row.line, first, dialect.gaps) for row in rows]
    )


def _filled(cells: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def _counts(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _split_header(
    rows: list[Row], dialect: Dialect, length: int | None, note: Callable[[str], None]
) -> tuple[list[Row], list[Row]]:
    """The titles and header, and the rows of data."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            "no numbers were found. Give a table of numbers, or a .npy, .npz or .mat file."
        )
    width = _filled(numeric[len(numeric) // 2].cells)

    def is_data(row: Row) -> bool:
        # A row of the table's shape that is mostly numbers is data even if a cell is bad.
        cells = row.cells[: _filled(row.cells)] or row.cells
        good = sum(map(looks_like_data, cells))
        mostly = 2 * good >= width and any(map(is_number, cells))
        return good == len(cells) or (len(cells) == width and (mostly or is_number(row.cells[0])))

    start = next((index for index, row in enumerate(rows) if is_data(row)), rows.index(numeric[0]))
    top, rest = rows[start], rows[start + 1 :]
    cells = top.cells[: _filled(top.cells)]
    if not rest:
        return rows[:start], [top]
    if len(cells) > 1 and not cells[0] and rest[0].cells[0]:  # pandas: a blank over the index
        is_header = (cells[1] == "0" and _counts(cells[1:])) or (
            len(rest) > 2 and _counts([row.cells[0] for row in rest])
        )
    elif start or not cells or cells[0] != "0" or not _counts(cells):
        is_header = False
    elif dialect.header is not None:
        is_header = dialect.header
    elif length is not None and (len(cells) == 1 or length in (len(rest), len(rest) + 1)):
        is_header = len(rest) == length
    elif len(cells) > 1 and any("." in cell or "," in cell for row in rest for cell in row.cells):
        is_header = True
        note(f"line {top.line} (0, 1, ...) is read as a header; --no-header reads it as data.")
    elif len(cells) > 2:
        raise ValueError(
            f"line {top.line} (0, 1, 2, ...) may be a header or data. "
            "Say which, with --header or --no-header."
        )
    else:
        is_header = False
    return rows[: start + is_header], rows[start + is_header :]


def _drop_labels(
    above: list[Row], rows: list[Row], dialect: Dialect, note: Callable[[str], None]
) -> tuple[int, list[Row]]:
    """The number of the first column of data, and the rows from there on."""
    blank = 0
    while all(len(row.cells) > blank + 1 and not row.cells[blank] for row in rows):
        blank += 1
    column = [row.cells[min(blank, len(row.cells) - 1)] for row in rows]
    header = above[-1].cells[blank:] if above else []
    width = _filled(rows[0].cells) - blank
    counts = len(rows) > 2 and _counts(column)
    # pandas leaves a blank over its index, and R leaves no cell at all.
    named = _filled(header) == width > 0 and header[0].lower() in INDEX_NAMES
    marked = named or (counts and _filled(header) == width - 1 > 1)
    if width < 2:
        is_index = False
    elif not any(map(looks_like_data, column)) and (len(rows) > 1 or bool(header)):
        is_index = True
        note(f"column {blank + 1} holds no numbers, and is read as row labels.")
    elif dialect.index is not None:
        is_index = dialect.index and (counts or marked)
    elif marked:
        is_index = True
    elif counts:
        raise ValueError(
            f"column {blank + 1} counts {', '.join(column[:3])}, ...; it may be an index or data. "
            "Say which, with --index or --no-index."
        )
    else:
        is_index = False
    skip = blank + is_index
    return skip + 1, [Row(row.line, row.cells[skip:]) for row in rows]


def _width(rows: list[Row]) -> int:
    """The number of columns; a row that has another is refused."""
    widths = [_filled(row.cells) for row in rows]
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
