"""The margins of a table: its notes, titles and header, and its column of row labels.

A flag always wins, and a note says what it cut. Without one, numbers that may be names are refused
or noted, with the flag to give.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from statistics import multimode

import numpy as np

from sppsbl.files.cells import MISSING, is_number, looks_like_data, to_number
from sppsbl.files.lines import Row

INDEX_NAME = re.compile(r"|unnamed: 0(\.\d+)?|index", re.IGNORECASE)
# A note, perhaps after a number. A % with no word after it is a unit.
NOTE = re.compile(r"([-+(]?[\d.][-+\d.,eEdDij)]*)?\s*(#|//|%(?=\s*[^\W\d])|^%)")
ENOUGH = 4  # values, from which a pattern in them is no accident

Note = Callable[[str], None]


@dataclass(frozen=True)
class Dialect:
    """Answers to what a text file can leave open. None means: tell from the file, or refuse."""

    decimal: str | None = None
    header: bool | None = None  # is the first row a header, even if it holds numbers?
    index: bool | None = None  # is the first column row labels, even if it holds numbers?
    encoding: str | None = None
    gaps: bool = False  # may values be missing? They are then read as NaN.
    edges: bool = False  # may it be a list of edges, which can well begin 0,1 and count upward?
    features: bool = False  # is a column that has a name data, even if it counts upward?


def filled(cells: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def without_notes(rows: list[Row]) -> list[Row]:
    """Cut each note after # or %. In a row that has the table's shape, those are in a label."""
    joined = ((row.line, "".join(row.cells)) for row in rows)
    marked = {line for line, text in joined if "#" in text or "%" in text or "//" in text}
    if not marked:
        return rows
    plain = [cells for line, cells in rows if line not in marked and any(map(is_number, cells))]
    plain = plain if len(plain) > 1 or len(marked) < 3 else []  # one among many may be a header
    width = min(multimode(map(len, plain or [row.cells for row in rows[len(rows) // 2 :]])))
    has_labels = not plain or not all(looks_like_data(c[0]) for c in plain if len(c) == width)
    kept: list[Row] = []
    for line, cells in rows:
        own = _before_a_note(cells) if line in marked else cells
        # A # that stands apart, at the start or after a number, always begins a note.
        apart = re.search(r"(^|\d[\s,]+)#([\s,]|$)", " , ".join(cells)) and cells[0] != "#"
        if own != cells and width > 1 and not apart:
            is_data = len(cells) == width and looks_like_data(cells[-1])
            is_data &= bool(own) or (has_labels and len(cells[0]) > 1)
            is_header = not (kept or any(map(is_number, cells))) and len(cells) > 1
            own = cells if is_data or (is_header and 0 <= width - len(cells) <= has_labels) else own
        if any(own) or own == cells:
            kept.append(Row(line, own))
    return kept


def first_of_data(rows: list[Row], length: int | None = None) -> int:
    """How many rows at the top are words. `length` is the number of the others, if it is known."""
    sample = rows[:: len(rows) // 50 + 1] + rows[-1:]
    if not (sample := [row for row in sample if any(map(is_number, row.cells))]):
        raise ValueError("no numbers were found. Give a table of numbers, or a .npy or .mat file.")
    width = filled(sample[(len(sample) - 1) // 2].cells)

    def is_data(row: Row) -> bool:
        # A row of the table's shape that is mostly numbers is data even if a cell is bad.
        cells = row.cells[: filled(row.cells)] or row.cells
        good = sum(map(looks_like_data, cells))
        mostly = 2 * good >= width and any(map(is_number, cells))
        return good == len(cells) or (len(cells) == width and (mostly or is_number(row.cells[0])))

    start = next((index for index, row in enumerate(rows) if is_data(row)), rows.index(sample[0]))
    while start and len(rows) - start < (length or 0) and _is_label_alone(rows[start - 1]):
        start -= 1
    return start


def split_header(
    rows: list[Row], dialect: Dialect, length: int | None, note: Note
) -> tuple[list[Row], list[Row]]:
    """The titles and header, and the rows of data."""
    start = first_of_data(rows, length)
    top, rest = rows[start], rows[start + 1 :]
    has_words_above = start > 0 and filled(rows[start - 1].cells) >= filled(rows[-1].cells) - 1
    if not rest:
        is_header = False
    elif _is_over_an_index(top, rest) and not (has_words_above and top.cells[0]):
        is_header = True
    elif dialect.header is not None:
        is_header = dialect.header and (not has_words_above or _may_be_names(top, rest))
        if is_header:
            note(f"--header cuts line {top.line} ({_first(top.cells)}) from the data.")
    else:
        is_header = not has_words_above and _guess_header(top, rest, dialect, length, note)
    return rows[: start + is_header], rows[start + is_header :]


def label_columns(above: list[Row], rows: list[Row], dialect: Dialect, note: Note) -> int:
    """How many columns come before the data. The last of those holds the row labels."""
    column, header = [row.cells[0] for row in rows], above[-1].cells if above else []
    width, where = max(filled(row.cells) for row in rows[:50]), f"column 1 ({_first(column)})"
    if width < 2:
        return 0
    # pandas leaves a blank over its index, and R leaves no cell at all.
    named = header[: width - 1] if filled(header) == width else []
    marked = next((i for i, name in enumerate(named) if not INDEX_NAME.fullmatch(name)), len(named))
    if _are_words(column) and (len(rows) > 1 or header):
        return max(marked, 1)
    if dialect.index:
        note(f"--index cuts {where} from the data.")
    if dialect.index is not None:
        return int(dialect.index)

    adjoins = bool(above) and above[-1].line == rows[0].line - 1
    is_short = adjoins and filled(header) == width - 1 and len(set(column)) == len(column)
    counting = len(rows) > 2 and _counts(column)
    serial = counting or (len(rows) > 2 and _are_serial_numbers(column, rows))
    is_short &= width > 2 or (serial and adjoins and " " not in header[0])  # or else it is a title
    if marked or (is_short and all(map(str.isdigit, column))):
        return max(marked, 1)
    if dialect.edges and width == 2:
        return 0
    if is_short or (counting and not (named and dialect.features)):
        raise ValueError(
            f"{where} may be row labels or data. Say which, with --index or --no-index."
        )
    if serial or (named and len(rows) >= ENOUGH and _is_even(_values(column))):
        note(f"{where} is read as data; --index reads it as row labels.")
    return 0


def are_names(top: Row, rest: list[Row]) -> bool:
    """Whether the numbers in `top`, after its label, may be the names of the columns."""
    return _counts(top.cells[1:]) or _may_be_names(top, rest)


def _before_a_note(cells: list[str]) -> list[str]:
    for at, cell in enumerate(cells):
        found = NOTE.match(" ".join(cells[at : at + 2]))
        if found and found.start(2) < len(cell) and not MISSING.fullmatch(cell):
            return cells[:at] + [found[1]] * bool(found[1])
    return cells


def _is_label_alone(row: Row) -> bool:
    return len(row.cells) > 1 and all(map(MISSING.fullmatch, row.cells[1:]))


def _is_over_an_index(top: Row, rest: list[Row]) -> bool:
    """Whether `top` is as pandas writes numbered columns: after a blank, or its index's name."""
    cells, column = top.cells[: filled(top.cells)], [row.cells[0] for row in rest]
    if len(cells) < 2 or not column[0] or (cells[0] and looks_like_data(cells[0])):
        return False
    from_zero = cells[1] == "0" and _counts(cells[1:])
    if cells[0]:  # a first row of data may count from 0 too, but then others have such values
        return from_zero and all(_has_fraction(row) and "0" not in row.cells[1:2] for row in rest)
    serial = len(rest) > 2 and (_counts(column) or _are_serial_numbers(column, rest))
    return from_zero or serial or _are_words(column)


def _guess_header(
    top: Row, rest: list[Row], dialect: Dialect, length: int | None, note: Note
) -> bool:
    cells = top.cells[: filled(top.cells)]
    from_zero = cells[:1] == ["0"] and _counts(cells)
    if dialect.edges and len(cells) == 2:
        # No edge is listed twice, so a second 0,1 shows the first to be pandas' header.
        is_header = from_zero and any(sorted(row.cells[:2]) == cells for row in rest)
        if from_zero and not (is_header or set(cells) & set(rest[0].cells)):  # as a list in order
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
    if (
        len(cells) > 2
        and all(map(str.isdigit, cells))
        and sample
        and all(map(_has_fraction, sample))
    ):
        return True
    own = _values(cells)
    in_order = len(own) < ENOUGH or np.all(np.diff(own) > 0) or np.all(np.diff(own) < 0)
    if len(sample) < ENOUGH - 1 or not in_order:
        return False
    below = np.array([_values(row.cells[first : first + len(own)]) for row in sample])
    low, high = below.min(axis=0), below.max(axis=0)
    far = np.all(np.maximum(low - own, own - high) > high - low)
    return bool(far or (len(own) >= ENOUGH and _is_even(own) and not _is_even(below[-1])))


def _first(cells: list[str]) -> str:
    return ", ".join(cells[:3] + ["..."] * (len(cells) > 3))


def _counts(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def _are_words(column: list[str]) -> bool:
    """Whether most are. A label may look like a number, but numbers seldom have many typos."""
    return 2 * sum(map(looks_like_data, sample := column[:200])) < len(sample)


def _are_serial_numbers(column: list[str], rows: list[Row]) -> bool:
    """Whether `column` holds whole numbers, all different, beside data of another sort."""
    if len(set(column)) < len(column) or not all(map(str.isdigit, column)):
        return False
    others = {cell for row in rows for cell in row.cells[1:]}
    return all(map(_has_fraction, rows)) or (len(rows) > len(others) + ENOUGH)


def _has_fraction(row: Row) -> bool:
    return any(("." in cell or "," in cell) and is_number(cell) for cell in row.cells)


def _is_even(values: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(values)) < 0.01 * abs(values[1] - values[0]))


def _values(cells: list[str]) -> np.ndarray:
    found = ((to_number(cell, mark) for mark in ".,") for cell in cells)
    return np.array([next((v.real for v in both if v is not None), np.nan) for both in found])
