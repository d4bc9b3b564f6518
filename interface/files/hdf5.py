"""HDF5 files: plain ones, netCDF-4, MATLAB's version 7.3 and Octave's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.files import netcdf
from sppsbl.files.entry import Entry, check_size, checked_sparse, not_numbers

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
DEEPEST = 8  # groups within groups; links can make a circle


def entries(path: Path) -> dict[str, Entry]:
    """The arrays, named as `data.Phi` where they stand in a group or a struct."""
    import h5py

    with h5py.File(path, "r") as file:
        nodes = dict(_arrays(file, "", DEEPEST))
        found = {
            name: Entry(_shape(n), partial(_read, path, n.name, name)) for name, n in nodes.items()
        }
        if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in n.attrs for n in nodes.values()):
            for name, node in nodes.items():
                _require_inside(file, node, name)
            groups = {
                node.parent.name: name[: -len(node.name.rpartition("/")[2])]
                for name, node in nodes.items()
            }
            found = {
                prefix + name: entry
                for group, prefix in groups.items()
                for name, entry in netcdf.entries(path, "h5netcdf", group).items()
                if prefix + name in nodes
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


def _require_inside(file: Any, node: Any, name: str) -> None:
    if node.file != file or node.external or node.is_virtual:
        raise ValueError(f"{name} is stored in another file. Save it into this one.")


def _values(file: Any, node: Any, name: str) -> NDArray:
    _require_inside(file, node, name)
    check_size(name, _shape(node), node.dtype.itemsize)
    array = np.asarray(node[()])
    if array.dtype.names:
        if array.dtype.names != ("real", "imag"):
            not_numbers(name, "table of records")
        return array["real"] + 1j * array["imag"]
    return netcdf.by_conventions(array, dict(node.attrs)) if _has_conventions(node) else array


def _has_conventions(node: Any) -> bool:
    return bool({"_FillValue", "missing_value", "scale_factor", "add_offset"} & node.attrs.keys())
