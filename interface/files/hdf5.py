"""HDF5 files: plain ones, MATLAB's version 7.3 and Octave's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.files.entry import Entry, check_size, checked_sparse, not_numbers

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
DEEPEST = 8  # groups within groups; links can make a circle


def entries(path: Path) -> dict[str, Entry]:
    """The arrays, named as `data.Phi` where they stand in a group or a struct."""
    import h5py

    with h5py.File(path, "r") as file:
        found = {
            name: Entry(_shape(node), partial(_read, path, node.name, name))
            for name, node in _arrays(file, "", DEEPEST)
        }
    if not found:
        raise ValueError("this HDF5 file holds no arrays of its own. Save it as .npz or .mat.")
    return found


def _arrays(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if "OCTAVE_NEW_FORMAT" in node.attrs and isinstance(node.get("value"), h5py.Dataset):
            yield prefix + name, node["value"]
        elif isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs:
            yield prefix + name, node
        elif depth and isinstance(node, h5py.Group):
            yield from _arrays(node, f"{prefix}{name}.", depth - 1)


def _is_by_columns(node: Any) -> bool:
    """MATLAB and Octave store columns first, so HDF5 shows their arrays transposed."""
    return "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.parent.attrs


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if node.attrs.get("MATLAB_empty"):
        return 0, 0
    return (node.shape or ())[:: -1 if _is_by_columns(node) else 1]


def _read(path: Path, place: str, name: str) -> Any:
    import h5py
    from scipy.sparse import csc_array

    with h5py.File(path, "r") as file:
        node = file[place]
        kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
        if kind not in MATLAB_NUMBERS:
            not_numbers(name, f"MATLAB {kind}")
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        if "MATLAB_sparse" not in node.attrs:
            values = _values(file, node, name)
            return values.T if _is_by_columns(node) else values
        data, rows, starts = (
            _values(file, node[part], name).ravel() if part in node else np.empty(0)
            for part in ("data", "ir", "jc")
        )
        return checked_sparse(csc_array((data, rows.astype(int), starts.astype(int)), _shape(node)))


def _values(file: Any, node: Any, name: str) -> NDArray:
    if node.file != file or node.external or node.is_virtual:
        raise ValueError(f"{name} is stored in another file. Save it into this one.")
    check_size(name, _shape(node), node.dtype.itemsize)
    array = np.asarray(node[()])
    if array.dtype.names:
        if array.dtype.names != ("real", "imag"):
            not_numbers(name, "table of records")
        return array["real"] + 1j * array["imag"]
    # By netCDF's conventions, these attributes change what the stored numbers mean.
    for gap in {"_FillValue", "missing_value"} & node.attrs.keys():
        array = np.where(np.isin(array, node.attrs[gap]), np.nan, array)
    if {"scale_factor", "add_offset"} & node.attrs.keys():
        array = array * node.attrs.get("scale_factor", 1.0) + node.attrs.get("add_offset", 0.0)
    return array
