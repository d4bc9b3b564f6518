"""A table of numbers among titles, headers and labels. What is ambiguous is refused."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import dropwhile
from statistics import multimode
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.files.cells import decimal_mark, is_number, to_number, value_of
from sppsbl.files.lines import Row
from sppsbl.files.margins import (
    Dialect,
    Note,
    are_names,
    filled,
    first_of_data,
    label_columns,
    split_header,
)
from sppsbl.model.base.checks import listed


class Table(NamedTuple):
    """Rows of cells, with their margins found."""

    header: Row | None
    rows: list[Row]
    skip: int  # columns before the data; the last of them holds the row labels
    width: int  # columns in all

    @classmethod
    def of(
        cls,
        rows: list[Row],
        dialect: Dialect,
        note: Note,
        length: int | None = None,
        named: Sequence[str] = (),
    ) -> "Table":
        """The one in `rows`, which has `length` rows of data and the `named` columns, if known."""
        if length and sum(any(map(is_number, row.cells)) for row in rows) == length:
            rows = [row for row in rows if any(row.cells)]  # none is missing, so "" is a blank line
        if header := next((row for row in rows if named and set(named) & set(row.cells)), None):
            below = rows[rows.index(header) + 1 :]
            above, rows = (
                [header],
                list(dropwhile(lambda r: not any(map(is_number, r.cells)), below)),
            )
            if rows and header.cells[0] in named and len(header.cells) == len(rows[0].cells):
                return cls.under(above, rows, 0)
        else:
            above, rows = split_header(rows, dialect, length, note)
        if not rows:
            raise ValueError("no numbers were found under the header.")
        while all(len(row.cells) > 1 and not row.cells[0] for row in rows):  # a sheet's margin
            above, rows = ([Row(r.line, r.cells[1:]) for r in part] for part in (above, rows))
        return cls.under(above, rows, label_columns(above, rows, dialect, note))

    @classmethod
    def under(cls, above: list[Row], rows: list[Row], skip: int) -> "Table":
        """With its header among the lines `above`. A row that has another width is refused."""
        widths, shortest = [filled(row.cells) for row in rows], min(len(row.cells) for row in rows)
        width = max(widths) if shortest >= max(widths) else max(multimode(widths))
        for row, found in zip(rows, widths, strict=True):
            if found > width or len(row.cells) < width:
                raise ValueError(
                    f"line {row.line} has {found} values, but most lines have {width}. "
                    "Give every row the same number, and put notes after a #."
                )
        if above and shortest >= filled(above[-1].cells) > width:
            width = filled(above[-1].cells)  # a named column with no values, which is refused later
        # Of two lines in a row, one may be a title or units. The names are the more varied.
        pair = above[-2:] if above[1:] and above[-2].line + 1 == above[-1].line else above[-1:]
        pair = [row for row in pair if width - skip <= filled(row.cells) <= width]
        header = max(pair, key=lambda row: len(set(row.cells)), default=None)
        return cls(header, rows, skip, max(width, 1))

    @property
    def names(self) -> list[str]:
        """Those of the columns of data, if there is a header."""
        cells = self.header.cells if self.header else []
        return cells[: filled(cells)][self.skip - self.width :]

    def read(self, dialect: Dialect, columns: Sequence[int]) -> tuple[NDArray, list]:
        """The numbers in these columns of data; and the labels of rows and columns, or None."""
        at = [self.skip + column for column in columns]
        cells = [row.cells[i] for row in self.rows for i in at]
        joined = "\n".join(cells)

        def place(index: int) -> tuple[int, int]:
            return self.rows[index // len(at)].line, at[index % len(at)] + 1

        commas = [
            (place(i)[0], c) for i, c in enumerate(cells if "," in joined else []) if "," in c
        ]
        mark, values = dialect.decimal or decimal_mark(commas, cells), np.full(len(cells), np.nan)
        if "_" not in joined and not (mark == "," and "." in joined):
            with suppress(ValueError):
                values = np.array(
                    [c.replace(",", ".") for c in cells] if mark == "," else cells, float
                )
        if len(left := np.flatnonzero(~np.isfinite(values))):  # complex, grouped, missing or bad
            found = np.array(
                [value_of(cells[i], mark, dialect.gaps, *place(i)) for i in left.tolist()]
            )
            values = values.astype(found.dtype)
            values[left] = found

        rows = [row.cells[self.skip - 1] for row in self.rows] if self.skip else []
        names = np.array(self.names, object)[list(columns)].tolist() if self.names else []
        labels = [_typed(own, mark) if own else None for own in (rows, names)]
        return values.reshape(len(self.rows), -1), labels

    def in_words(self, lines: frozenset[int]) -> list[str]:
        """Its margins, and which of the file's `lines` are no part of it."""
        found = [f"header on line {self.header.line}"] if self.header else []
        found += [f"row labels in column {self.skip}"] if self.skip else []
        if marked := [row.line for row in self.rows if row.cells[0].startswith(("#", "%"))]:
            found.append(f"read {listed('line', np.array(marked))} as data and not as notes")
        if passed := sorted(lines - {row.line for row in [self.header, *self.rows] if row}):
            found.append(f"passed over {listed('line', np.array(passed))}")
        return found


def under_one_index(of_Phi: list[Row], of_y: list[Row], dialect: Dialect) -> list[Table] | None:
    """Both tables, if their first columns are the same in some order: those are then row labels."""
    try:
        count = len(of_Phi) - first_of_data(of_Phi)
        above, rows = split_header(of_y, dialect, count, lambda _: None)
        # Phi may have one row of numbers more, whose label is that of y's last row of words.
        extra = [row.cells[0] for row in of_Phi[-count : -len(rows)]]
        if dialect.index is False or extra not in ([], [row.cells[0] for row in above[-1:]]):
            return None
        if extra and not (dialect.header or are_names(of_Phi[-count], of_Phi[-len(rows) :])):
            above, rows = above[:-1], above[-1:] + rows  # it is data, and its y is a bad cell
        parts = (of_Phi[: -len(rows)], of_Phi[-len(rows) :]), (above, rows)
        tables = [Table.under(*part, 1) for part in parts if len(part[1][-1].cells) > 1]
    except ValueError:  # it comes again, with the file's name, when each is read alone
        return None
    if len(tables) < 2 or min(table.width for table in tables) < 2:
        return None
    first, second = (Counter(_key(row.cells[0]) for row in table.rows) for table in tables)
    return tables if first == second and len(first) > 1 else None


def _key(label: str) -> object:
    return label if (number := to_number(label, ".")) is None else number


def _typed(labels: list[str], mark: str) -> NDArray:
    """As numbers or dates, if all of them are; a code such as 007 stays text."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", label) for label in labels):
        return np.array(labels).astype(np.int64)
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]\d+)?([eE][-+]?\d+)?", name) for name in labels):
        numbers = [to_number(label, mark) for label in labels]
        return np.array(labels if None in numbers else numbers)
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", label) for label in labels):
        with suppress(ValueError):
            return np.array(labels, "datetime64[us]")
    return np.array(labels)
