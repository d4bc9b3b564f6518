"""Writing files so that nothing is lost: whole or not at all, and checked before the work."""

import csv
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise `ValueError` now if a file could not be written at `path` later."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise ValueError(f"{path}: the folder {Path(path).parent} does not exist. Create it first.")
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise ValueError(
                f"{path}: this is a folder, a device or read-only. Choose another name."
            )
        trial = _beside(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise ValueError(
            f"{path}: cannot be written ({error.strerror}). Choose another place."
        ) from None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only if all went well."""
    check_writable(path)
    target = Path(path).resolve()
    draft = _beside(target)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_figure(path: PathLike, figure: Any) -> None:
    """Write a matplotlib figure in the format that `path` ends in."""
    with atomic(path) as draft:
        figure.savefig(draft, dpi=120)


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """`print_csv` to a file."""
    with atomic(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        print_csv(file, header, rows)


def print_csv(
    file: Any, header: Sequence[str], rows: Iterable[Iterable[Any]], **dialect: Any
) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def safe(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky else cell

    csv.writer(file, **dialect).writerows(map(safe, row) for row in chain([header], rows))


def _beside(target: Path) -> Path:
    return target.with_name(f".sppsbl-{secrets.token_hex(6)}{target.suffix.lower()}")
