"""From the bytes of a text file to rows of cells: its encoding, comments and delimiter."""

import codecs
import csv
import re
from typing import NamedTuple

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
JULIAS_UNIT = re.compile(r"([-+] ?[\d.]+(?:[eE][+-]?\d+)?)im\b")
# A note after a number. A spreadsheet's #N/A is a cell, and a % with no word after it is a unit.
TRAILING_NOTE = re.compile(
    r"""(?:^|[\s,;|])"?[-+(]?[\d.][-+\d.eEdDij)]{0,60}"?"""
    r"([\s,;|]{0,60}(?:#(?![A-Z/0]+[!?]|N/A|##)|%\s*[^\W\d]).*)$"
)


class Row(NamedTuple):
    """The cells of a line."""

    line: int
    cells: list[str]


def split_rows(data: bytes, decimal: str | None) -> list[Row]:
    """The rows that hold something. `decimal` is the decimal mark, if the user stated it."""
    lines, delimiter = _lines(_decode(data))
    delimiter = delimiter or _delimiter(lines, decimal)
    rows = [Row(number, _split(line, delimiter, number)) for number, line in lines]
    # A line of bare delimiters is a spreadsheet's empty row; a lone "" is pandas' missing value.
    return [row for row in rows if any(row.cells) or len(row.cells) == 1]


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
        raise ValueError("this is not text, nor another kind that is read. Save it as CSV or .npy.")
    return text if text.isascii() and "\x1a" not in text else text.translate(PLAIN)


def _lines(text: str) -> tuple[list[tuple[int, str]], str | None]:
    """Numbered lines without blanks and comments, and the delimiter if Excel's `sep=` states it."""
    if "i" in text or "j" in text:
        text = SPACED_COMPLEX.sub(r"\1", JULIAS_UNIT.sub(r"\1i", text))
    lines, stated = [], None
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if declared := re.fullmatch(r'"?sep=(.)"?', line):
            stated = declared[1]
        elif line.strip() and not re.match(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A|##))", line):
            lines.append((number, _without_note(line)))
    return lines, stated


def _without_note(line: str) -> str:
    found = ("#" in line or "%" in line) and TRAILING_NOTE.search(line)
    if not found or line[: found.start(1)].count('"') % 2:  # inside quotes it is a label's
        return line
    return line[: found.start(1)]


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
    if any(re.search(r"[\dij)]\s+[-+(]?\d", line) for line in bare):
        return " "
    one_number = r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?([-+][\d,]+[ij])?"
    if decimal == "." or not all(re.fullmatch(one_number, line) for line in bare):
        return ","

    # One column with decimal commas, or two columns of whole numbers?
    no_integer = any(re.search(r",0\d|^-0,|,\d+[eE]", line) for line in bare)
    long_fractions = all(re.fullmatch(r"[-+]?\d{1,3}(,\d{10,})?", line) for line in bare)
    if decimal == "," or no_integer or long_fractions:
        return ";"
    if any(
        re.fullmatch(r"[^\d\s,][^\s,]*, ?[^\s,]+", line) and line not in data for _, line in lines
    ):
        return ","  # a header names two columns
    number, line = next(pair for pair in lines if pair[1].strip() in data and "," in pair[1])
    raise ValueError(
        f"line {number}: {line.strip()!r} is one number with a decimal comma, or two whole "
        "numbers. Say which, with --decimal , or --decimal ."
    )


def _split(line: str, delimiter: str, number: int) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number} cannot be split into cells ({error}).") from None
    return [cell.strip() for cell in cells]
