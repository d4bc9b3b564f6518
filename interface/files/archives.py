"""What kind a file is, and the arrays in it. Sizes are checked first; no pickle is loaded."""

import codecs
import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.files import hdf5, matlab, netcdf, octave
from sppsbl.files.entry import Entry, check_size, checked_sparse
from sppsbl.files.packing import is_packed, opened_unpacked, unpacked

BANNER = rb"(?i)\s*%+ *matrixmarket"


def kind_of(path: Path) -> str:
    """By its first bytes and not by its name: "text", "workbook", or one that `entries` reads."""
    if not path.is_file():
        raise ValueError(
            "this is a folder; name a file." if path.is_dir() else "no such file. Check the path."
        )
    with path.open("rb") as file:
        start = file.read(520)
    if not start:
        raise ValueError("the file is empty. Save it again.")
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK\x03\x04") and (kind := _kind_of_zip(path)):
        return kind
    if b"\x89HDF" in (start[:4], start[512:516]):
        return "hdf5"
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return "netcdf"
    if start[126:128] in (b"IM", b"MI") and 0 in start[124:126]:
        return "mat"
    if b"\x80\x02" <= start[:2] <= b"\x80\x05":
        raise ValueError(
            "this is a pickle, which could run code and is never loaded. Use numpy.savez."
        )
    if is_packed(start):
        with opened_unpacked(path) as inner:
            start = inner.read(520)
    return _kind_of_text(start.removeprefix(codecs.BOM_UTF8), path.suffix.lower())


def _kind_of_zip(path: Path) -> str | None:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "workbook"
    return "npz" if any(name.endswith(".npy") for name in names) else None


def _kind_of_text(start: bytes, suffix: str) -> str:
    if start.startswith((b"# Created by Octave", b"# name: ")):
        return "octave"
    if re.match(BANNER, start):
        return "matrix market"
    if suffix == ".mat" and 0 in start[:4]:
        return "mat"  # version 4 has no signature
    if suffix == ".mat" and not start.strip(b"0123456789+-.eEInfNa \t\r\n"):
        return "text"  # from `save -ascii`
    if suffix in (".npy", ".npz", ".mat", ".nc", ".xls", ".xlsx", ".h5", ".hdf5"):
        other = "it as .xlsx or CSV" if suffix == ".xls" else "it again, or as CSV"
        raise ValueError(f"this is not a {suffix} file that can be read. Save {other}.")
    return "text"


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a `ValueError` that starts with its name."""
    try:
        yield
    except ValueError as error:
        kind = type(error) if type(error).__module__.startswith("sppsbl") else ValueError
        raise kind(f"{path}: {error}") from None
    except PermissionError:
        raise ValueError(f"{path}: permission to read it is denied.") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # the libraries' parsers raise almost anything on damaged bytes
        raise ValueError(
            f"{path}: the file is damaged or cut short ({error}). Save it again."
        ) from None


def entries(path: Path, kind: str) -> dict[str, Entry]:
    """The arrays in a file of that `kind`, by name."""
    if kind == "npy":
        return {path.stem: _npy(lambda: path.open("rb"), path.stat().st_size, "the array")}
    readers = {"npz": _npz, "mat": matlab.entries, "hdf5": hdf5.entries, "octave": octave.entries}
    return (readers | {"netcdf": netcdf.entries}).get(kind, _matrix_market)(path)


def _npy(opened: Callable[[], IO[bytes]], stored: int, name: str) -> Entry:
    formats = np.lib.format
    with opened() as file:
        old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            file
        )

    def read() -> NDArray:
        if dtype.hasobject:
            raise ValueError(
                f"{name} holds pickled objects, which are never loaded. Save plain numbers."
            )
        check_size(name, shape, dtype.itemsize)
        if math.prod(shape) * dtype.itemsize > stored:
            raise ValueError(
                f"{name} claims shape {shape}, but the file is cut short. Save it again."
            )
        with opened() as file:
            return formats.read_array(file, allow_pickle=False)

    return Entry(shape, read)


def _npz(path: Path) -> dict[str, Entry]:
    @contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    found = {
        m.filename[:-4]: _npy(partial(opened, m.filename), m.file_size, m.filename[:-4])  # type: ignore[arg-type]
        for m in members
    }
    if {"format", "shape", "data"} <= found.keys():  # written by scipy.sparse.save_npz
        from scipy.sparse import load_npz

        def read() -> Any:
            for name, entry in found.items():
                check_size(name, entry.shape)
            return checked_sparse(load_npz(path))

        return {path.stem: Entry(tuple(found["shape"].read().tolist()), read)}
    return found


def _matrix_market(path: Path) -> dict[str, Entry]:
    from scipy.io import mminfo, mmread

    text = re.sub(BANNER, b"%%MatrixMarket", unpacked(path).removeprefix(codecs.BOM_UTF8), count=1)
    rows, columns, count, form, *_ = mminfo(io.BytesIO(text))

    def read() -> Any:
        check_size("The matrix", (rows, columns) if form == "array" else (3 * count + rows,))
        return mmread(io.BytesIO(text), spmatrix=False)

    return {path.stem: Entry((rows, columns), read)}
