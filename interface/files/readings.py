"""One reading of all the tables of a command: the one that goes against the least evidence.

The rows are settled first, since their number must match, and then the columns of labels. A tie is
refused with the flag that settles it, and a narrow lead gets a note.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sppsbl.files import clues
from sppsbl.files.archives import naming
from sppsbl.files.cells import has_number
from sppsbl.files.clues import BAD_CELL, CERTAIN, LIKELY, PLAIN, UNEQUAL
from sppsbl.files.margins import MOST_LABELS, Cut, Dialect, Sheet
from sppsbl.files.text import Table
from sppsbl.model.base.checks import listed

OR_DATA, OR_LABELS = "; --no-index reads it as data", "--index reads it as row labels"
OR_DELETE = "if it is not, delete it or name it to --ignore"
CUTS = 12  # of each table, the cheapest, which are set against those of the others


class Source(NamedTuple):
    """A table, with the name that messages give it and a way to say them."""

    sheet: Sheet
    name: str
    note: Callable[[str], None]


def read_together(
    sources: Sequence[Source], dialect: Dialect, length: int | None, known: list[str] | None
) -> list[Table]:
    """Their tables. Other files may have given the `length`, and row labels that are `known`."""
    tables = []
    for (sheet, name, _), cut in zip(sources, _rows(sources, dialect.header, length), strict=True):
        with naming(name):
            tables.append(Table.of(sheet.header_in(sheet.rows[: cut.start]), cut.body))
    odds = []
    for source, table in zip(sources, tables, strict=True):
        others = (one for one in tables if one is not table)
        rivals = [one.column(j) for one in others for j in range(min(one.width - 1, MOST_LABELS))]
        odds.append(_label_odds(source.sheet, table, [known or [], *rivals]))
    # --index is for the tables whose first column shows some sign of it; or if none does, for all.
    has_sign = [bool(own) and own[0] > -PLAIN for own in odds]
    for i, source in enumerate(sources):
        is_meant = not dialect.index or has_sign[i] or not (known or any(has_sign))
        skip = _labels(source, tables[i], odds[i], dialect.index if is_meant else None)
        tables[i] = _paired(source, tables[i].after(skip), known or tables[0].labels)
    return tables


def _rows(sources: Sequence[Source], flag: bool | None, length: int | None) -> tuple[Cut, ...]:
    """The cut of each table under which all together cost least."""
    sheets = [source.sheet for source in sources]
    # --header is for the tables whose first row shows some sign of it; or if none does, for all.
    is_for_all = all(sheet.names_above or sheet.header_odds <= -PLAIN for sheet in sheets)
    is_for_all &= length is None or sheets[0].role in ("Phi", "y")
    odds = [_header_odds(sheet, flag, is_for_all) for sheet in sheets]

    def total(cuts: tuple[Cut, ...]) -> float:
        lengths = {length} - {None}
        for cut, sheet in zip(cuts, sheets, strict=True):  # a vector may be written as one row
            is_row = len(cut.body) == 1 < sheet.width and sheet.role != "Phi"
            lengths |= set() if is_row else {len(cut.body)}
        return sum(cut.cost for cut in cuts) + UNEQUAL * (len(lengths) > 1)

    options = (
        [cut for cut in sheet.cuts(own) if not flag or cut.start >= min(sheet.first, 1)][:CUTS]
        for sheet, own in zip(sheets, odds, strict=True)
    )
    best, *others = sorted(product(*options), key=total)
    for i, (source, cut) in enumerate(zip(sources, best, strict=True)):
        start = source.sheet.first + (cut.start <= source.sheet.first)
        rivals = (one for one in others if one[i].start == start and one[i].body != cut.body)
        lead = min(map(total, rivals), default=np.inf) - total(best)
        _account_for_top(source, cut, odds[i], lead, flag)
        _account_for_bottom(source, cut)
    return best


def _header_odds(sheet: Sheet, flag: bool | None, is_for_all: bool) -> float:
    """That its first row of numbers is a header, with the `flag` counted in."""
    odds, is_narrow = sheet.header_odds, sheet.width <= 2
    if flag and (odds > 0 and not is_narrow if sheet.names_above else is_for_all or odds > -PLAIN):
        return CERTAIN
    if sheet.is_headed or (flag and sheet.names_above):
        odds -= BAD_CELL if is_narrow else PLAIN
    if flag and (is_narrow or not sheet.is_headed):  # it may follow the others, to match them
        return max(odds, -BAD_CELL)
    return (
        odds if flag is not False or odds > UNEQUAL + LIKELY else -np.inf
    )  # a blank is never data


def _account_for_top(source: Source, cut: Cut, odds: float, lead: float, flag: bool | None) -> None:
    """Refuse or note, by the `lead` of this `cut` over one that takes the first row otherwise."""
    sheet, name, note = source
    top, is_header = sheet.rows[sheet.first], cut.start > sheet.first
    where, rows = f"line {top.line} ({_first(top.cells)})", cut.stop - sheet.first
    if cut.start > sheet.first + 1:
        note(f"the data are taken to begin at line {cut.body[0].line}.")
    elif flag is not None:
        if flag and is_header:
            note(f"--header cuts {where} from the data.")
    elif not lead or (is_header and odds <= -PLAIN):
        raise ValueError(
            f"{name}: {where} may be a header or data, which gives {rows - 1} rows or {rows}. "
            "Say which, with --header or --no-header."
        )
    elif is_header and min(lead, odds) <= LIKELY:
        note(f"{where} is read as a header; --no-header reads it as data.")
    elif not is_header and (lead <= LIKELY or (odds >= 0 and sheet.width > 2)):
        note(f"{where} is read as data; --header reads it as a header.")


def _account_for_bottom(source: Source, cut: Cut) -> None:
    if lines := [row.line for row in source.sheet.rows[cut.stop :] if has_number(row.cells)]:
        source.note(
            f"the data are taken to end above {listed('line', np.array(lines))}. If it holds "
            "totals or other summaries there, that is right."
        )
    if clues.is_summary(last := cut.body[-1]):
        where = f"line {last.line} ({_first(last.cells)})"
        source.note(f"{where} is read as data. If it is a summary, delete it.")


def _label_odds(sheet: Sheet, table: Table, rivals: list[list[str]]) -> list[float]:
    """For each of the first columns, that it labels the rows. `rivals` are the other tables'."""
    odds: list[float] = []
    for j, is_text in enumerate(sheet.is_text[: min([table.width - 1, *sheet.named])]):
        shared = [rival for rival in rivals if _are_equal(table.column(j), rival)]
        rivals = [rival for rival in rivals if rival not in shared]  # each vouches for one column
        if (is_text and not j) or shared:
            odds.append(PLAIN)
        else:
            own = clues.of_labels(j, table.rows, table.header, table.width, sheet.role)
            odds.append(max(own, LIKELY) if is_text else own)
        if odds[-1] <= -PLAIN and j:
            break
    return odds


def _labels(source: Source, table: Table, odds: list[float], flag: bool | None) -> int:
    """How many columns are labels."""
    (sheet, name, note), skip = source, 0
    for j, own in enumerate(odds):
        where, is_text = f"column {j + 1} ({_first(table.column(j))})", sheet.is_text[j]
        if flag is False and not is_text:
            break
        if flag and not (j or is_text):
            note(f"--index cuts {where} from the data.")
        elif own > 0 or (own > -PLAIN and any(sheet.is_text[j : len(odds)])):
            if own <= LIKELY:
                note(f"{where} is read as row labels" + OR_DATA * (not is_text) + ".")
        elif own == 0:
            raise ValueError(
                f"{name}: {where} may be row labels or data, which gives {table.width - 1} columns "
                f"or {table.width}. Say which, with --index or --no-index."
            )
        else:
            if own > -PLAIN:
                note(f"{where} is read as data; {OR_DELETE if j else OR_LABELS}.")
            break
        skip += 1
    later = range(skip + (skip < len(odds)), table.width if sheet.role != "graph" else 0)
    for j in (j for j in later if j not in sheet.named and table.rows[0].cells[j] in ("0", "1")):
        if len(table.rows) > clues.ENOUGH and clues.counts(table.column(j)):
            note(f"column {j + 1} counts the rows, and is read as data; {OR_DELETE}.")
    return skip


def _paired(source: Source, table: Table, first: list[str] | None) -> Table:
    """With its labels spelled as the `first` table's are, where 001 there is 1 here."""
    own = table.labels
    if not (first and own) or len(first) != len(own) or set(first) == set(own):
        return table
    spelling = {_key(label): label for label in first}
    if spelling.keys() == set(map(_key, own)):
        return table._replace(labels=[spelling[_key(label)] for label in own])
    source.note("its row labels are not those of Phi, so the rows are paired by position.")
    return table


def _are_equal(column: list[str], other: list[str]) -> bool:
    """Whether two columns hold the same labels, in some order."""
    if len(column) != len(other) or (kinds := len(set(column))) < 2:
        return False
    return column == other or (
        kinds > 2 and Counter(map(_key, column)) == Counter(map(_key, other))
    )


def _key(label: str) -> object:
    try:
        return int(label) if label.isdigit() else float(label.replace(",", "."))
    except ValueError:
        return label


def _first(cells: list[str]) -> str:
    return ", ".join(cells[:3] + ["..."] * (len(cells) > 3))
