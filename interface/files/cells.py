"""The cells of a text file as numbers: decimal marks, complex forms and missing values."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

MISSING = re.compile(
    r"|[-+]?(nan|inf(inity)?)|na|n/a|null|none|-+|\?|#[A-Z/0#]+[!?]?", re.IGNORECASE
)
TRUTHS = {"True": 1.0, "TRUE": 1.0, "true": 1.0, "False": 0.0, "FALSE": 0.0, "false": 0.0}
# With thousands set apart, for each decimal mark. A lone 1.234 is never taken for 1234.
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(([ ']\d{3})+(,\d*)?|(\.\d{3})+,\d*)"),
}


def to_number(cell: str, mark: str) -> complex | None:
    """The finite value of `cell` when `mark` is the decimal mark; None if it has none."""
    if cell in TRUTHS:
        return TRUTHS[cell]
    other = "," if mark == "." else "."
    if GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[{other} ']", "", cell)
    if other in cell or "_" in cell or not re.search(r"\d", cell):
        return None
    cell = cell.lower().replace(",", ".").replace("d", "e").replace("i", "j").replace("+-", "-")
    try:
        value = complex(re.sub(r"\s*([-+])\s*", r"\1", cell))
    except ValueError:
        return None
    if "(" in cell and "j" not in cell:  # an accountant's negative, not Python's complex
        return None
    return (value if "j" in cell else value.real) if np.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def looks_like_data(cell: str) -> bool:
    """A number, a missing value or a mistyped number: anything but a label."""
    mistyped = re.fullmatch(r"[-+($€<>']?\d*[.,]?\d[\d.,eE+-]*[^\s\d]{0,2}\d*", cell)
    return is_number(cell) or bool(MISSING.fullmatch(cell) or mistyped)


def decimal_mark(with_commas: list[tuple[int, str]], every: Iterable[str]) -> str:
    """ "." or ",", from the (line, cell) pairs that hold a comma and from `every` cell."""
    if not with_commas:
        return "."
    if any(to_number(cell, ".") is None and is_number(cell) for _, cell in with_commas):
        return ","
    if any(to_number(cell, ",") is None and is_number(cell) for cell in every):
        return "."
    for line, cell in with_commas:
        if is_number(cell):
            raise ValueError(
                f"line {line}: the comma in {cell!r} may mark decimals or thousands. "
                "Say which, with --decimal , or --decimal ."
            )
    return "."


def parse_row(cells: list[str], mark: str, line: int, first_column: int, gaps: bool) -> NDArray:
    """The values of one row. `line` and `first_column` place a bad cell in its file."""
    if mark == "." and "_" not in "".join(cells):
        try:
            values = np.array(cells, dtype=float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass  # complex, grouped or bad: go cell by cell
    numbers = [to_number(cell, mark) for cell in cells]
    if gaps:
        absent = [MISSING.fullmatch(cell) and "inf" not in cell.lower() for cell in cells]
        numbers = [np.nan if gap else number for gap, number in zip(absent, numbers, strict=True)]
    if None not in numbers:
        return np.array(numbers)
    index = numbers.index(None)
    cell, place = cells[index], f"line {line}, column {first_column + index}"
    if MISSING.fullmatch(cell):
        what = f"holds {cell!r}" if cell else "is empty"
        raise ValueError(
            f"{place} {what}: a value is missing. Fill it in; for y, --missing drop will do."
        )
    if is_number(cell):
        raise ValueError(
            f"{place}: {cell!r} does not use the file's decimal mark, {mark!r}. Use one throughout."
        )
    raise ValueError(f"{place}: {cell[:40]!r} is not a number. Correct it, or put notes after a #.")
