"""What speaks for taking a row or a column of numbers as a margin of its table.

Each clue gives *odds*, which are points for the margin, or for data if they are negative. Only
their order matters: it says which clue outweighs which.
"""

import re
from itertools import groupby
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from sppsbl.files.cells import MISSING, is_number, looks_like_data, to_number
from sppsbl.files.lines import Row, carried_down, filled

# Numbers that show no sign of being anything else are data by `PLAIN`. Tables whose rows differ in
# number cost `UNEQUAL`, and a flag outweighs that.
SLIGHT, LIKELY, BAD_CELL, PLAIN, UNEQUAL, CERTAIN = 1, 2, 3, 4, 5, 12
ENOUGH = 4  # values, from which a pattern in them is no accident

NO_NAME = re.compile(r"|unnamed: 0(\.\d+)?|index", re.IGNORECASE)
ID = re.compile(
    r"(.*[\W_])?id|(sample|subject|specimen|patient|row)([\W_]?(id|no|nr|name))?\.?|nr|no\.|#", re.I
)
AXIS = re.compile(r"(wave|time|freq|.*shift|m/z|nm|ppm|cm-1|energy|channel|pixel|[xt]\b).*", re.I)
STATISTICS = r"totals?|sum|mean|average|avg|median|std?(ev|dev)?|sd|standard dev\w*|var(iance)?"
SUMMARY = re.compile(rf"(grand )?({STATISTICS}|(min|max)(imum)?|count|n)\b\D*", re.IGNORECASE)


def of_header(top: Row, rest: list[Row], labels: int, role: str) -> float:
    """That `top`, which has the shape of the `rest`, names the columns.

    The first `labels` columns hold words.
    """
    cells, sample = top.cells[: filled(top.cells)], rest[:: len(rest) // 50 + 1]
    column, width = [row.cells[0] for row in rest], filled(sample[len(sample) // 2].cells)
    is_indexed = labels or (
        len(rest) > 2 and of_numbers(column, [row.cells[1:] for row in sample]) > -PLAIN
    )
    if len(cells) < width and cells and all(map(is_number, cells)):  # as R writes it
        return CERTAIN if is_indexed and len(cells) == width - 1 else -PLAIN
    if role == "graph" and cells == ["0", "1"]:
        # No edge is listed twice, so a second 0,1 shows the first to be pandas' header.
        is_repeated = any(sorted(row.cells[:2]) == cells for row in rest)
        return PLAIN if is_repeated else -PLAIN if {"0", "1"} & set(rest[0].cells) else -LIKELY
    if role == "graph" and width == 2:
        return -PLAIN
    has_blank = len(cells) > 1 and not cells[0] and bool(column[0])  # as pandas writes it
    first = max(labels, has_blank)
    odds = _of_names(cells[first:], [row.cells[first:width] for row in sample], role)
    if has_blank:
        return CERTAIN if is_indexed or odds >= 0 else BAD_CELL if len(rest) > 2 else odds
    if labels and cells and ID.fullmatch(cells[0]):
        return odds + PLAIN + LIKELY
    has_digit = [bool(re.search(r"\d", row.cells[0])) for row in (top, *sample)]
    return odds + SLIGHT * (labels and not has_digit[0] and all(has_digit[1:]))


def _of_names(cells: list[str], below: list[list[str]], role: str) -> float:
    """That the `cells` are names, by how they differ from the rows `below`."""
    if not any(map(is_number, cells)):  # such as 400nm, or Na for sodium
        if len(cells) > 1 and not all(map(MISSING.fullmatch, cells)):
            return PLAIN
        return SLIGHT if cells == ["Na"] else -SLIGHT
    if not all(map(looks_like_data, cells)):  # words among numbers, or else a bad cell
        return -SLIGHT
    below = [row for row in below if len(row) >= len(cells)]
    if len(set(cells)) < len(cells) or not all(map(is_number, cells)) or not below:
        return -PLAIN
    fractions = [_has_fraction(row) for row in below]
    if cells[0] == "0" and counts(cells):  # pandas' own names
        if len(cells) == 1 and role not in ("Phi", "y"):
            return -LIKELY
        return LIKELY if any(fractions) else -LIKELY * (len(cells) == 2)
    if all(map(str.isdigit, cells)) and all(fractions) and (len(cells) > 2 or role == "y"):
        return 0
    own, under = (
        _values(cells[:64]),
        np.array([_values(row[: min(len(cells), 64)]) for row in below]),
    )
    if len(below) < ENOUGH - 1 or not (len(own) < ENOUGH or _is_sorted(own)):
        return -PLAIN
    low, high = under.min(axis=0), under.max(axis=0)
    if np.all(np.maximum(low - own, own - high) > high - low) and (len(own) > 1 or role == "y"):
        return 0
    if len(own) >= ENOUGH and _is_even(own) and not _is_even(under[-1]):
        return 0
    is_apart = not (_is_sorted(under[0]) or set(cells) & set(below[0]))
    return -SLIGHT if len(own) >= ENOUGH - 1 and _is_sorted(own) and is_apart else -PLAIN


def of_labels(j: int, body: list[Row], header: Row | None, width: int, role: str) -> float:
    """That column `j`, which holds numbers, labels the rows."""
    column, sample = [row.cells[j] for row in body], body[:: len(body) // 50 + 1]
    cells = header.cells[: filled(header.cells)] if header else []
    name = cells[j] if len(cells) >= width else None
    odds = of_numbers(column, [row.cells[j + 1 :] for row in sample]) if len(body) > 2 else -PLAIN
    is_whole = all(map(str.isdigit, column))
    if name is not None and NO_NAME.fullmatch(name):
        return PLAIN
    if header and header.line + 1 == body[0].line and len(cells) == width - 1 and j == 0:
        # R leaves no cell over its labels. Over two columns, one cell may well be a title.
        is_r = width > 2 or (odds > -PLAIN and is_whole and " " not in cells[0])
        if is_r and len(set(column)) == len(column):
            return PLAIN * is_whole
    if role == "graph" and width == 2:
        return -PLAIN
    if name and ID.fullmatch(name):
        return LIKELY if is_whole or odds > -PLAIN else -SLIGHT
    if j and is_whole:  # the replicates of each batch, as in a MultiIndex
        outer = carried_down([row.cells[j - 1] for row in body])
        batches = [
            [c for _, c in own]
            for _, own in groupby(zip(outer, column, strict=True), itemgetter(0))
        ]
        if 1 < len(batches) <= len(body) / 2 and all(map(counts, batches)):
            return SLIGHT
    if role == "y" and len(body) > ENOUGH and _is_sorted(values := _values(column[:200])):
        is_axis = _is_even(values) or AXIS.fullmatch(name or "")
        is_alone = not _is_sorted(_values([row.cells[width - 1] for row in sample]))
        return SLIGHT if is_axis and is_alone else max(odds, -SLIGHT)
    return min(odds, -SLIGHT) if j or (name and role == "Phi") else odds


def of_numbers(column: list[str], sample: list[list[str]]) -> float:
    """That a `column` labels the rows, by its numbers alone. `sample` is of the cells beside it."""
    if counts(column):
        return 0
    if all(map(str.isdigit, column)):  # beside data of another sort, or all different
        is_apart = all(_has_fraction(row) for row in sample)
        others = {cell for row in sample for cell in row}
        is_wider = min(map(len, column)) > max(map(len, others), default=np.inf)
        is_serial = len(set(column)) == len(column)
        is_serial &= len(sample) > ENOUGH + (0 if is_wider else len(others))
        return -LIKELY if is_serial or (is_apart and len(set(column)) > 2) else -PLAIN
    values = _values(column[:200])
    return -LIKELY if len(column) >= ENOUGH and _is_even(values) else -PLAIN


def is_summary(row: Row) -> bool:
    """Whether its first word is that of a statistic."""
    return bool(SUMMARY.fullmatch(next((cell for cell in row.cells if cell), "")))


def summarises(row: Row, body: list[Row], columns: list[int]) -> bool:
    """Whether `row` holds one statistic of the `body` in all these `columns`, to three digits."""
    shortest = min(len(own.cells) for own in (row, *body))
    if not (body and is_summary(row)) or shortest <= max(columns, default=np.inf):
        return False
    own, *rest = (_values([one.cells[j] for j in columns]) for one in (row, *body))
    x = np.ma.masked_invalid(rest)
    found = [x.sum(0), x.mean(0), np.ma.median(x, 0), x.min(0), x.max(0), x.count(0)]
    found += [spread(0, ddof=ddof) for spread in (x.std, x.var) for ddof in (0, 1)]
    return any(np.ma.all(abs(own - one) <= 0.005 * (abs(own) + x.std(0))) for one in found)


def are_words(column: list[str]) -> bool:
    """Whether most are. A label may look like a number, but numbers seldom have many typos."""
    cells = [cell for cell in column if cell]  # a sheet leaves a label blank where it repeats
    return 2 * sum(is_number(cell) or bool(MISSING.fullmatch(cell)) for cell in cells) < len(cells)


def counts(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def _has_fraction(cells: list[str]) -> bool:
    return any(("." in cell or "," in cell) and is_number(cell) for cell in cells)


def _is_sorted(values: NDArray) -> bool:
    return bool(np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0))


def _is_even(values: NDArray) -> bool:
    return bool(np.ptp(np.diff(values)) < 0.01 * abs(values[1] - values[0]))


def _values(cells: list[str]) -> NDArray:
    found = ((to_number(cell, mark) for mark in ",.") for cell in cells)
    return np.array([next((v.real for v in both if v is not None), np.nan) for both in found])
