"""Saving a fit, draws or a report, and opening them again. docs/interface.md has the format."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.files import record
from sppsbl.files.archives import entries, kind_of, naming
from sppsbl.files.record import Arrays, Header
from sppsbl.inference.result import Fit
from sppsbl.model.checks import require_memory
from sppsbl.validation.output import PathLike, atomic, check_writable, write_csv
from sppsbl.validation.report import Report

FORMAT_VERSION = 2
REPORT_FIELDS = ("verdict", "reasons", "figures", "warnings")
SUFFIXES = {
    "fit": (".npz", ".mat", ".nc", ".csv"),
    "report": (".nc", ".npz", ".mat", ".csv", ".html"),
    "draws": (".nc", ".npz", ".mat"),
}


def check_destination(path: PathLike, kind: str) -> str:
    """The suffix of `path`, if a result of this `kind` can be written there."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES[kind]:
        raise ValueError(f"{path}: end the name in one of {', '.join(SUFFIXES[kind])}.")
    check_writable(path)
    return suffix


def save(result: Any, path: PathLike) -> None:
    """Write a `Fit`, a `Report` or the draws of `sample`, in the format that `path` ends in.

    `load` opens .npz, .mat and .nc again, whole. A .csv is a table of the estimate, and .html a
    report's page. The write is atomic: a failure leaves an earlier file as it was.
    """
    kind = "fit" if isinstance(result, Fit) else "report" if isinstance(result, Report) else "draws"
    if kind == "draws" and not hasattr(result, "posterior"):
        raise ValueError(
            f"save takes a Fit, a Report or draws, then a path; not a {type(result).__name__}."
        )
    suffix = check_destination(path, kind)
    if suffix == ".html":
        return result.save(path)
    if suffix == ".csv":
        return _write_table(result, path)

    header: Header = {"format_version": FORMAT_VERSION, "kind": kind}
    arrays: Arrays = {}
    groups = {}
    if kind != "draws":
        header["fit"], arrays = record.fit_to_record(result.fit if kind == "report" else result)
    if kind != "fit":
        from sppsbl.inference.mcmc.arviz_compat import groups_of

        groups = groups_of(result.posterior if kind == "report" else result)
    if kind == "report":
        header["report"] = {name: getattr(result, name) for name in REPORT_FIELDS}
    if groups and suffix != ".nc":
        header["draws"], more = record.draws_to_record(groups)
        arrays |= more
    # MATLAB has no vectors, scalars or booleans, and netCDF no complex numbers.
    header["arrays"] = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    text = json.dumps(header, default=lambda value: np.asarray(value).tolist())

    with atomic(path) as draft:
        if suffix == ".nc":
            _write_netcdf(draft, text, arrays, groups)
        elif suffix == ".npz":
            np.savez(draft, sppsbl=text, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
        else:
            from scipy.io import savemat

            if max(array.nbytes for array in arrays.values()) >= 2**31:
                raise ValueError(f"{path}: an array is over MATLAB's limit of 2 GiB. Use .npz.")
            savemat(
                draft,
                {"sppsbl": text, "format_version": FORMAT_VERSION, **arrays},
                oned_as="column",
            )
    return None


def load(path: PathLike) -> Any:
    """The `Fit`, `Report` or draws that `save` or a command's `--out` wrote. No pickle is read.

    Raises:
        ValueError: If the file is not a saved result, is damaged, or is of a later format.
    """
    with naming(path):
        header, stored, groups = _read(Path(path))
        if header["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"it is of format version {header['format_version']}, and this release reads up "
                f"to {FORMAT_VERSION}. Upgrade sppsbl."
            )
        header = _upgraded(header)
        arrays = {name: _as_saved(stored[name](), *form) for name, form in header["arrays"].items()}
        if header["kind"] == "fit":
            return record.fit_from_record(header["fit"], arrays)
        from sppsbl.inference.mcmc.arviz_compat import container

        draws = container(groups or record.draws_from_record(header["draws"], arrays))
        if header["kind"] == "draws":
            return draws
        verdict, reasons, figures, warnings = (header["report"][name] for name in REPORT_FIELDS)
        fit = record.fit_from_record(header["fit"], arrays)
        warnings = None if warnings is None else tuple(warnings)
        return Report(verdict, tuple(reasons), figures, fit, draws, warnings)


def _upgraded(header: Header) -> Header:
    """`header` in today's format."""
    if header["format_version"] == 1:  # before fits and reports checked the model
        header.get("fit", {}).update(flags=[], warnings=[], selection=None)
        header.get("report", {}).update(warnings=None)
    return header


def _read(path: Path) -> tuple[Header, dict[str, Any], dict[str, Any]]:
    """The header, a reader for each array, and ArviZ's groups if the file is netCDF."""
    kind = kind_of(path)
    if kind == "hdf5":
        import xarray as xr

        with xr.open_datatree(
            path, engine="h5netcdf", phony_dims="sort", create_default_indexes=False
        ) as tree:
            require_memory(2 * tree.nbytes, "Its content")
            groups = {
                name: xr.Dataset(node.to_dataset().load().variables, attrs=node.attrs)
                for name, node in tree.children.items()
            }
            text = tree.attrs.get("sppsbl")
        stored = {str(name): array.to_numpy for name, array in groups.pop("fit", {}).items()}
        if text:
            return json.loads(text), stored, groups
        if "posterior" in groups and "sppsbl" in groups["posterior"].attrs:  # ArviZ's own to_netcdf
            return {"format_version": 1, "kind": "draws", "arrays": {}}, {}, groups
    elif kind != "text" and "sppsbl" in (found := entries(path, kind)):
        return (
            json.loads(found["sppsbl"].read().item()),
            {name: entry.read for name, entry in found.items()},
            {},
        )
    raise ValueError(
        "this is not a saved result. Only .npz, .mat and .nc files from sppsbl open again."
    )


def _as_saved(array: NDArray, dtype: str, shape: list[int]) -> NDArray:
    array = np.ascontiguousarray(array)
    if np.dtype(dtype).kind == "c" and array.dtype.kind != "c":
        array = array.view(complex)
    return array.astype(dtype).reshape(shape)


def _write_netcdf(path: Path, header: str, arrays: Arrays, groups: dict[str, Any]) -> None:
    import xarray as xr

    from sppsbl.inference.mcmc.container import as_parts

    if arrays:
        parts = {name: as_parts(array) for name, array in arrays.items()}
        variables = {name: ([f"{name}_{i}" for i in range(a.ndim)], a) for name, a in parts.items()}
        groups = groups | {"fit": xr.Dataset(variables)}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["sppsbl"] = header
    tree.to_netcdf(path, engine="h5netcdf")


def _write_table(result: Fit | Report, path: PathLike) -> None:
    fit = result.fit if isinstance(result, Report) else result
    columns = {"mean": fit.mean, "std": fit.std, "support": fit.support.astype(int)}
    if isinstance(result, Report):
        from sppsbl.inference.mcmc.container import values_of

        x = values_of(result.posterior, "x")
        columns |= {"posterior_mean": x.mean(axis=0), "posterior_std": x.std(axis=0)}
    if fit.problem.basis:
        columns["signal"] = fit.signal
        columns |= {"signal_std": fit.signal_std} if record.has_cheap_signal_std(fit) else {}
    index = np.indices(max(array.shape for array in columns.values()))
    table = {
        name: axis.ravel().tolist() for name, axis in zip(("index", "column"), index, strict=False)
    }
    for name, array in columns.items():
        parts = (
            {f"{name}_real": array.real, f"{name}_imag": array.imag}
            if np.iscomplexobj(array)
            else {name: array}
        )
        # A basis need not be square, so the signal and x may differ in length.
        table |= {
            key: part.ravel().tolist() + [""] * (index[0].size - part.size)
            for key, part in parts.items()
        }
    write_csv(path, list(table), zip(*table.values(), strict=True))
