"""The margins of a table: its titles and header, and its column of row labels.

A flag always wins, and a note says what it cut. Without one, numbers that may be names are refused
or noted, with the flag to give.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sppsbl.files.cells import is_number, looks_like_data, to_number
from sppsbl.files.lines import Row

INDEX_NAMES = ("", "unnamed: 0", "index")
ENOUGH = 4  # values, from which a pattern in them is no accident

Note = Callable[[str], None]


@dataclass(frozen=True)
class Dialect:
    """Answers to what a text file can leave open. None means: tell from the file, or refuse."""

    decimal: str | None = None
    header: bool | None = None  # is the first row a header, even if it holds numbers?
    index: bool | None = None  # is the first column row labels, even if it holds numbers?
    gaps: bool = False  # may values be missing? They are then read as NaN.
    edges: bool = False  # may it be a list of edges, which can well begin 0,1 and count upward?


def filled(cells: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def counts(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def split_header(
    rows: list[Row], dialect: Dialect, length: int | None, note: Note
) -> tuple[list[Row], list[Row]]:
    """The titles and header, and the rows of data. `length` is how many of those are expected."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            "no numbers were found. Give a table of numbers, or a .npy, .npz or .mat file."
        )
    width = filled(numeric[len(numeric) // 2].cells)

    def is_data(row: Row) -> bool:
        # A row of the table's shape that is mostly numbers is data even if a cell is bad.
        cells = row.cells[: filled(row.cells)] or row.cells
        good = sum(map(looks_like_data, cells))
        mostly = 2 * good >= width and any(map(is_number, cells))
        return good == len(cells) or (len(cells) == width and (mostly or is_number(row.cells[0])))

    start = next((index for index, row in enumerate(rows) if is_data(row)), rows.index(numeric[0]))
    top, rest = rows[start], rows[start + 1 :]
    has_words_above = start > 0 and filled(rows[start - 1].cells) >= width - 1
    if not rest:
        is_header = False
    elif _is_over_an_index(top, rest):
        is_header = True
    elif dialect.header is not None:
        is_header = dialect.header and (not has_words_above or _may_be_names(top, rest))
        if is_header:
            note(f"--header cuts line {top.line} ({_first(top.cells)}) from the data.")
    else:
        is_header = not has_words_above and _guess_header(top, rest, dialect, length, note)
    return rows[: start + is_header], rows[start + is_header :]


def _is_over_an_index(top: Row, rest: list[Row]) -> bool:
    """Whether `top` has pandas' blank over its index."""
    cells = top.cells[: filled(top.cells)]
    if len(cells) < 2 or cells[0] or not rest[0].cells[0]:
        return False
    column = [row.cells[0] for row in rest]
    return (
        (cells[1] == "0" and counts(cells[1:]))
        or (len(rest) > 2 and (counts(column) or _are_serial_numbers(column, rest)))
        or not any(map(looks_like_data, column))
    )


def _guess_header(
    top: Row, rest: list[Row], dialect: Dialect, length: int | None, note: Note
) -> bool:
    cells = top.cells[: filled(top.cells)]
    from_zero = bool(cells) and cells[0] == "0" and counts(cells)
    if dialect.edges and len(cells) == 2:
        # No edge is listed twice, so a second 0,1 shows the first to be pandas' header.
        is_header = from_zero and any(sorted(row.cells[:2]) == cells for row in rest)
        goes_on = set(cells) & set(rest[0].cells)  # as a list in order does
        if from_zero and not (is_header or goes_on):
            note(f"line {top.line} (0, 1) is read as an edge; --header reads it as a header.")
        return is_header
    if from_zero:
        if length is not None and (len(cells) == 1 or length in (len(rest), len(rest) + 1)):
            return len(rest) == length
        if len(cells) > 1 and any(map(_has_fraction, rest)):
            note(f"line {top.line} (0, 1, ...) is read as a header; --no-header reads it as data.")
            return True
    if (from_zero and len(cells) > 2) or (length != len(rest) + 1 and _may_be_names(top, rest)):
        raise ValueError(
            f"line {top.line} ({_first(cells)}) may be a header or data. "
            "Say which, with --header or --no-header."
        )
    return False


def _may_be_names(top: Row, rest: list[Row]) -> bool:
    """Whether the numbers of `top` are unlike the rest, as wavelengths or years would be."""
    first = int(not is_number(top.cells[0]))  # under which row labels may stand
    cells = top.cells[first : filled(top.cells)]
    if len(cells) < 2 or len(set(cells)) < len(cells) or not all(map(is_number, cells)):
        return False
    sample = [row for row in rest[:: len(rest) // 50 + 1] if len(row.cells) >= first + len(cells)]
    if len(cells) > 2 and all(map(_is_whole, cells)) and sample and all(map(_has_fraction, sample)):
        return True
    if len(sample) < ENOUGH - 1:
        return False
    own = np.array([_value(cell) for cell in cells])
    below = np.array([[_value(cell) for cell in r.cells[first : first + len(own)]] for r in sample])
    steps, low, high = np.diff(own), below.min(axis=0), below.max(axis=0)
    far = np.all(np.maximum(low - own, own - high) > high - low)
    if len(own) < ENOUGH:
        return bool(far)

    def is_even(steps: np.ndarray) -> bool:
        return bool(np.ptp(steps) < 0.01 * abs(steps[0]))

    in_order = np.all(steps > 0) or np.all(steps < 0)
    return bool(in_order and (far or (is_even(steps) and not is_even(np.diff(below[-1])))))


def split_labels(
    above: list[Row], rows: list[Row], dialect: Dialect, note: Note
) -> tuple[int, list[str] | None]:
    """How many columns come before the data; and the row labels, if the last of those holds any."""
    blank = 0
    while all(len(row.cells) > blank + 1 and not row.cells[blank] for row in rows):
        blank += 1
    column = [row.cells[min(blank, len(row.cells) - 1)] for row in rows]
    header = above[-1].cells[blank:] if above else []
    width = filled(rows[0].cells) - blank
    if width < 2:
        return blank, None
    if not any(map(looks_like_data, column)) and (len(rows) > 1 or header):
        note(f"column {blank + 1} holds no numbers, and is read as row labels.")
        return blank + 1, column
    where = f"column {blank + 1} ({_first(column)})"
    if dialect.index:
        note(f"--index cuts {where} from the data.")
        return blank + 1, column
    if dialect.index is not None:
        return blank, None

    # pandas leaves a blank over its index, and R leaves no cell at all.
    adjoins = bool(above) and above[-1].line == rows[0].line - 1
    is_short = adjoins and filled(header) == width - 1 and len(set(column)) == len(column)
    serial = len(rows) > 2 and (counts(column) or _are_serial_numbers(column, rows))
    named = filled(header) == width and header[0].lower() in INDEX_NAMES
    is_short &= width > 2 or (serial and adjoins and " " not in header[0])  # or else it is a title
    if named or (is_short and all(map(_is_whole, column))):
        return blank + 1, column
    if dialect.edges and width == 2:
        return blank, None
    if is_short or (serial and counts(column)):
        raise ValueError(
            f"{where} may be row labels or data. Say which, with --index or --no-index."
        )
    if serial:
        note(f"{where} is read as data; --index reads it as row labels.")
    return blank, None


def _first(cells: list[str]) -> str:
    return ", ".join(cells[:3] + ["..."] * (len(cells) > 3))


def _are_serial_numbers(column: list[str], rows: list[Row]) -> bool:
    """Whether `column` holds whole numbers, all different, beside data of another sort."""
    if len(set(column)) < len(column) or not all(map(_is_whole, column)):
        return False
    others = {cell for row in rows for cell in row.cells[1:]}
    return all(map(_has_fraction, rows)) or (len(rows) > len(others) + ENOUGH)


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+", cell))


def _has_fraction(row: Row) -> bool:
    return any(("." in cell or "," in cell) and is_number(cell) for cell in row.cells)


def _value(cell: str) -> float:
    found = (to_number(cell, mark) for mark in ".,")
    return next((value.real for value in found if value is not None), np.nan)
