"""Files of named arrays: .npy, .npz and MATLAB's. Sizes are checked first; no pickle is loaded."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.checks import require_memory

MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class Entry(NamedTuple):
    """An array in a file, not yet read."""

    shape: tuple[int, ...]
    read: Callable[[], Any]


def kind_of(path: Path) -> str:
    """ "npy", "npz", "mat", "hdf5" or "text", by the first bytes and not by the name."""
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
    if start.startswith(b"PK\x03\x04"):
        return "npz"
    if b"\x89HDF" in (start[:4], start[512:516]):
        return "hdf5"
    if start[126:128] in (b"IM", b"MI") and 0 in start[124:126]:
        return "mat"
    if b"\x80\x02" <= start[:2] <= b"\x80\x05":
        raise ValueError(
            "this is a pickle, which could run code and is never loaded. Use numpy.savez."
        )
    if start.startswith(b"# Created by Octave"):
        raise ValueError("this is Octave's text format. Save it with `save -v7`.")
    if path.suffix.lower() == ".mat" and 0 in start[:4]:
        return "mat"  # version 4 has no signature
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".nc", ".xls"):
        raise ValueError(
            f"this is not a {path.suffix} file that can be read. Save it again, or as CSV."
        )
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
    return {"npz": _npz, "mat": _mat, "hdf5": _hdf5}[kind](path)


def _check_size(name: str, shape: tuple[int, ...], itemsize: int = 16) -> None:
    require_memory(2 * itemsize * math.prod(shape), f"{name}, of shape {shape},")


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
        _check_size(name, shape, dtype.itemsize)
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
    if not members:
        raise ValueError(
            "this zip file or workbook holds no NumPy arrays. Export the sheet as CSV."
        )
    found = {
        m.filename[:-4]: _npy(partial(opened, m.filename), m.file_size, m.filename[:-4])  # type: ignore[arg-type]
        for m in members
    }
    if {"format", "shape", "data"} <= found.keys():  # written by scipy.sparse.save_npz
        from scipy.sparse import load_npz

        def read() -> Any:
            for name, entry in found.items():
                _check_size(name, entry.shape)
            return _checked_sparse(load_npz(path))

        return {path.stem: Entry(tuple(found["shape"].read().tolist()), read)}
    return found


def _mat(path: Path) -> dict[str, Entry]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    def read(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind not in MATLAB_NUMBERS | {"char"}:
            raise _not_numbers(name, kind)
        _check_size(name, (sum(shape),) if kind == "sparse" else shape, 8)
        return _checked_sparse(loadmat(path, variable_names=[name], spmatrix=False)[name])

    try:
        listed = whosmat(path)
    except MatReadError as error:
        raise OSError(str(error)) from None
    return {name: Entry(shape, partial(read, name, shape, kind)) for name, shape, kind in listed}


def _hdf5(path: Path) -> dict[str, Entry]:
    """MATLAB 7.3 stores columns first, so HDF5 shows each array transposed."""
    import h5py
    from scipy.sparse import csc_array

    def shape_of(node: Any) -> tuple[int, ...]:
        if "MATLAB_sparse" in node.attrs:
            return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return (0, 0) if node.attrs.get("MATLAB_empty") else getattr(node, "shape", ())[::-1]

    def values(group: Any, name: str) -> NDArray:
        node = group[name]
        if node.file != group.file or node.external or node.is_virtual:
            raise ValueError(f"{name} is stored in another file. Save it into this one.")
        _check_size(name, node.shape[::-1], node.dtype.itemsize)
        array = node[()]
        return (array["real"] + 1j * array["imag"] if array.dtype.names else array).T

    def read(name: str) -> Any:
        with h5py.File(path, "r") as file:
            node = file[name]
            kind = np.asarray(node.attrs["MATLAB_class"]).astype(str).item()
            if kind not in MATLAB_NUMBERS:
                raise _not_numbers(name, kind)
            if node.attrs.get("MATLAB_empty"):
                return np.empty((0, 0))
            if "MATLAB_sparse" not in node.attrs:
                return values(file, name)
            data, rows, starts = (
                values(node, part).ravel() if part in node else np.empty(0)
                for part in ("data", "ir", "jc")
            )
            return _checked_sparse(
                csc_array((data, rows.astype(int), starts.astype(int)), shape_of(node))
            )

    with h5py.File(path, "r") as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        names = [name for name in own if "MATLAB_class" in file[name].attrs]
        if not names:
            raise ValueError("this HDF5 file holds no MATLAB arrays. Save it as .npz or .mat.")
        return {name: Entry(shape_of(file[name]), partial(read, name)) for name in names}


def _checked_sparse(value: Any) -> Any:
    """Indices out of range would be followed unchecked by compiled code."""
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    return value


def _not_numbers(name: str, kind: str) -> ValueError:
    return ValueError(
        f"{name} is a MATLAB {kind}, not an array of numbers. Save it as a plain variable."
    )
