"""Delimited text as people save it. What could be read two ways is refused, with the remedy."""

import codecs
import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.files.cells import decimal_mark, is_number, looks_like_data, parse_row
from sppsbl.model.checks import require_memory

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Minus signs and spaces of typography; a stray byte-order mark; DOS's end of file.
PLAIN = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "\xa0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\ufeff": "",
        "\u200b": "",
        "\x1a": "",
    }
)
SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([+-]) (?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
INDEX_NAMES = ("", "unnamed: 0", "index")


@dataclass(frozen=True)
class Dialect:
    """Answers to what a text file can leave open. None means: tell from the file, or refuse."""

    decimal: str | None = None
    header: bool | None = None  # is a first row of 0, 1, 2, ... a header?
    index: bool | None = None  # is a first column that counts an index?


class Row(NamedTuple):
    """The cells of a line."""

    line: int
    cells: list[str]


def read_text(
    path: Path, dialect: Dialect, note: Callable[[str], None], length: int | None = None
) -> NDArray:
    """The table of numbers in `path`. `length` is the number of rows expected, if it is known."""
    require_memory(20 * path.stat().st_size, "Reading it as text", "Save it as .npy")
    lines, delimiter = _lines(_decode(path.read_bytes()))
    delimiter = delimiter or _delimiter(lines, dialect.decimal)
    rows = [Row(number, _split(line, delimiter, number)) for number, line in lines]
    # A line of bare delimiters is a spreadsheet's empty row; a lone "" is pandas' missing value.
    rows = [row for row in rows if any(row.cells) or len(row.cells) == 1]
    above, rows = _split_header(rows, dialect, length, note)
    first, rows = _drop_labels(above, rows, dialect, note)
    width = _width(rows)
    mark = dialect.decimal or decimal_mark(
        [(row.line, cell) for row in rows for cell in row.cells if "," in cell],
        (cell for row in rows for cell in row.cells),
    )
    return np.array([parse_row(row.cells[:width], mark, row.line, first) for row in rows])


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), None)
    start = data[:2000]
    if not encoding and start.count(0) > len(start) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"byte {error.start} is not valid {encoding}. Save it again as UTF-8."
            ) from None
        # Digits are the same in every code page; which one it is matters only to the labels.
        text = data.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("this is not text, .npy, .npz or .mat. Save it as one of those.")
    return text if text.isascii() and "\x1a" not in text else text.translate(PLAIN)


def _lines(text: str) -> tuple[list[tuple[int, str]], str | None]:
    """Numbered lines without blanks and comments, and the delimiter if Excel's `sep=` states it."""
    if "i" in text or "j" in text:
        text = SPACED_COMPLEX.sub(r"\1", text)
    lines, stated = [], None
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if declared := re.fullmatch(r'"?sep=(.)"?', line):
            stated = declared[1]
        elif line.strip() and not re.match(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A|##))", line):
            lines.append((number, line))
    return lines, stated


def _delimiter(lines: list[tuple[int, str]], decimal: str | None) -> str:
    """Tab, ";", "|", "," or " " for any run of white space."""
    data = [
        line.strip()
        for _, line in lines
        if not re.search(r"[^\W\deEdDijJ]", line) and re.search(r"\d", line)
    ]
    bare = [re.sub(r'"[^"]*"', "0.0", line) for line in data or [line for _, line in lines[-3:]]]
    for mark in "\t;|":
        if any(mark in line for line in bare):
            return mark
    if not any("," in line for line in bare):
        # One column, perhaps with a delimiter after it, or several parted by spaces.
        spaced = any(len(line.split()) > 1 for line in bare)
        return " " if spaced else ";"
    if decimal == "," or any(re.search(r"[\dij)]\s+[-+(]?\d", line) for line in bare):
        return " "
    if decimal == "." or not all(
        re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?([-+][\d,]+[ij])?", line) for line in bare
    ):
        return ","
    # One column with decimal commas, or two columns of whole numbers?
    if (
        any(re.search(r",0\d|^-0,|,\d+[eE]", line) for line in bare)
        or len({line.split(",")[0] for line in bare}) < len(bare)
        and all(re.search(r",\d{6}", line) for line in bare if "," in line)
    ):
        return ";"
    if any(
        line.count(",") == 1
        and re.search(r"[^\W\d]|^,", line)
        and " " not in line.replace(", ", ",")
        for _, line in lines
    ):
        return ","  # a header names two columns
    number, line = next(pair for pair in lines if pair[1].strip() in data and "," in pair[1])
    raise ValueError(
        f"line {number}: {line.strip()!r} is one number with a decimal comma, or two whole numbers. "
        "Say which, with --decimal , or --decimal ."
    )


def _split(line: str, delimiter: str, number: int) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number} cannot be split into cells ({error}).") from None
    return [cell.strip() for cell in cells]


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
        return good == len(cells) or (len(cells) == width and (mostly or is_number(cells[0])))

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
            f"line {top.line} (0, 1, 2, ...) may be a header or data. Say which, with --header or --no-header."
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
    if width < 2:
        is_index = False
    elif not any(map(looks_like_data, column)) and (len(rows) > 1 or bool(header)):
        is_index = True
        note(f"column {blank + 1} holds no numbers, and is read as row labels.")
    elif dialect.index is not None:
        is_index = (
            dialect.index
            and counts
            or (dialect.index and len(header) == width and header[0].lower() in INDEX_NAMES)
        )
    elif _filled(header) == width and header[0].lower() in INDEX_NAMES:
        is_index = True
    elif counts and _filled(header) == width - 1 > 1:  # R names no column over its row names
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
    width = max(int(np.bincount(widths[::-1]).argmax()), 1)
    if all(len(row.cells) >= max(widths) for row in rows):
        return max(*widths, 1)  # the short rows have empty cells, which `parse_row` names
    for row, found in zip(rows, widths, strict=True):
        if found > width or len(row.cells) < width:
            raise ValueError(
                f"line {row.line} has {found} values, but most lines have {width}. "
                "Give every row the same number, and put notes after a #."
            )
    return width
