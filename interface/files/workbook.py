"""Excel's .xlsx, as rows of cells like those of a text file."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sppsbl.files.lines import Row
from sppsbl.files.packing import PER_CELL, PER_LINE
from sppsbl.model.base.machine import require_memory

PER_XML_BYTE = 8


def sheet_names(path: Path) -> list[str]:
    """The sheets that hold something."""
    with _opened(path) as book:
        return [sheet.title for sheet in book.worksheets if next(_rows(sheet, "."), None)]


def sheet_rows(path: Path, name: str, mark: str) -> list[Row]:
    """Those of one sheet that hold something; numbers are written with this decimal `mark`."""
    with _opened(path) as book:
        rows = list(_rows(book[name], mark))
    # A sheet stores no empty cells at the end of a row, and no empty rows.
    width = max(len(row.cells) for row in rows)
    require_memory(8.0 * width * len(rows), "This sheet", "Clear its stray cells")
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_memory(PER_XML_BYTE * size, "This workbook, unpacked,", "Save it as .npy")
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ImportError(
            f"{path}: reading .xlsx needs openpyxl. Install sppsbl's [excel] extra."
        ) from None
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it lacks
        yield load_workbook(file, read_only=True, data_only=True)


def _rows(sheet: Any, mark: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state them wrongly
    need = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(value is not None for value in values):
            need += PER_LINE + PER_CELL * len(values)
            require_memory(need, "Even the start of this sheet", "Save it as .npy")
            yield Row(number, [_text(value, mark) for value in values])


def _text(value: object, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    return "" if value is None else str(value).strip()
