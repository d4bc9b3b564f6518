"""The bytes of a text file, which may be packed by gzip, bzip2, xz or zip."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sppsbl.model.base.machine import require_memory

OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
ZIP, CHUNK = b"PK\x03\x04", 2**16
# The peak memory of reading text, for each byte, cell and line. A test holds the reader to these.
PER_BYTE, PER_CELL, PER_LINE = 12, 80, 700


def is_packed(start: bytes) -> bool:
    """Whether a file that begins so is."""
    return start.startswith((ZIP, *OPENERS))


@contextmanager
def opened_unpacked(path: Path) -> Iterator[Any]:
    """A binary stream of what the file holds."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start.startswith(ZIP):
        opener = next((f for mark, f in OPENERS.items() if start.startswith(mark)), open)
        with opener(path, "rb") as stream:
            yield stream
        return
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise ValueError(
                f"this zip file holds {len(names)} files, and is neither .npz nor .xlsx. Unpack "
                "it, or save it as CSV."
            )
        with archive.open(names[0]) as stream:
            yield stream


def unpacked(path: Path) -> bytes:
    """All of it; refused as soon as what has been read would take too much memory to parse."""
    chunks, need = [], 0
    with opened_unpacked(path) as stream:
        while chunk := stream.read(CHUNK):
            lines = max(chunk.count(b"\n"), chunk.count(b"\r"))
            cells = len(chunk) - len(chunk.translate(None, b",;\t| "))
            need += PER_BYTE * len(chunk) + PER_CELL * cells + PER_LINE * lines
            require_memory(need, "Even the start of this text", "Save it as .npy")
            chunks.append(chunk)
    return b"".join(chunks)
