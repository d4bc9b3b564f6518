"""Finding Phi, y and the other inputs in the files that a command names."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from sppsbl.files import workbook
from sppsbl.files.archives import entries, kind_of, naming
from sppsbl.files.entry import Entry
from sppsbl.files.lines import Row, split_rows
from sppsbl.files.margins import Dialect
from sppsbl.files.packing import unpacked
from sppsbl.files.text import Table, read_table
from sppsbl.model.checks import as_array, is_sparse
from sppsbl.model.labels import is_plain
from sppsbl.model.operators import as_operator

USUAL_NAMES = {"Phi": ("Phi", "A", "phi", "PHI"), "y": ("y", "Y")}
NAMELESS = ("npy", "text", "matrix market")  # the kinds of file that hold one array


def split_source(source: str) -> tuple[Path, str | None]:
    """The file and the array's name in `file` or `file:name`."""
    file, colon, name = source.rpartition(":")
    if colon and not Path(source).exists() and Path(file).is_file():
        return Path(file), name
    return Path(source), None


@dataclass
class Reader:
    """Reads arrays, and tells `note` of each choice that it made on the way."""

    dialect: Dialect = field(default_factory=Dialect)
    note: Callable[[str], None] = lambda message: None
    listed: dict[Path, dict[str, Entry]] = field(default_factory=dict)  # each file, listed once

    def problem(self, first: str, second: str | None = None, gaps: bool = False) -> tuple[Any, Any]:
        """Phi and y, from one file that holds both or from one source each. y may have `gaps`."""
        if second is None:
            path, name = split_source(first)
            with naming(path):
                kind = kind_of(path)
                if name or kind in NAMELESS or len(self._entries(path, kind)) == 1:
                    raise ValueError(
                        "this gives one array, but both Phi and y are needed. Name two: PHI Y."
                    )
        Phi = self.array(first, "Phi")
        of_y = replace(self, dialect=replace(self.dialect, gaps=gaps))
        return Phi, of_y.array(second or first, "y", Phi.shape[0] if Phi.ndim else None)

    def array(self, source: str, role: str, length: int | None = None) -> Any:
        """The checked array that plays `role`; `length` is its number of rows, if that is known.

        A table with labels comes back as xarray's, which carries them on.
        """
        path, name = split_source(source)
        with naming(path):
            kind = kind_of(path)
            if name and kind == "text":
                raise ValueError(f"a text file holds one table, with no name. Leave out ':{name}'.")
            found = self._entries(path, kind)
            name = name or _choose(found, role, path)
            key = name if name in found else name.strip("/").replace("/", ".")
            if key not in found:
                raise ValueError(f"there is no array {name!r}. It holds {_listing(found)}.")
            value, name = found[key].read(), role if kind in NAMELESS else name
            if is_sparse(value):
                return as_operator(value, name).source
            if not isinstance(value, list):
                return as_array(value, name, self.dialect.gaps)
            table = read_table(
                value, self.dialect, lambda text: self.note(f"{path}: {text}"), length
            )
            return _labelled(
                table._replace(values=as_array(table.values, name, self.dialect.gaps)), role
            )

    def _entries(self, path: Path, kind: str) -> dict[str, Entry]:
        """Those of a text file or a workbook read as rows of cells."""
        if kind == "text":
            return {path.stem: Entry((), partial(self._rows, path))}
        if kind == "workbook":
            read = partial(workbook.sheet_rows, path, mark=self.dialect.decimal or ".")
            return {name: Entry((), partial(read, name)) for name in workbook.sheet_names(path)}
        if path not in self.listed:
            self.listed[path] = entries(path, kind)
        return self.listed[path]

    def _rows(self, path: Path) -> list[Row]:
        return split_rows(unpacked(path), self.dialect.decimal)


def _labelled(table: Table, role: str) -> Any:
    dims = {f"rows of {role}": table.rows, f"columns of {role}": table.columns}
    coords = {dim: labels for dim, labels in dims.items() if labels is not None}
    if table.rows is None and (table.columns is None or is_plain(table.columns)):
        return table.values
    import xarray as xr

    return xr.DataArray(table.values, coords, list(dims))


def _choose(found: dict[str, Entry], role: str, path: Path) -> str:
    usual = USUAL_NAMES.get(role, (role,))
    names = list(found) if len(found) == 1 else [name for name in usual if name in found]
    names = names or [name for name in found if name.rpartition(".")[2] in usual]
    if len(names) == 1:
        return names[0]
    trouble = (
        f"{' and '.join(names)} could each be"
        if names
        else f"no array named {' or '.join(usual[:2])} gives"
    )
    raise ValueError(f"{trouble} {role}. It holds {_listing(found)}. Pick with {path.name}:NAME.")


def _listing(found: dict[str, Entry]) -> str:
    shown = [
        f"{name} ({' x '.join(map(str, entry.shape))})" if entry.shape else name
        for name, entry in found.items()
    ]
    return ", ".join(shown[:20]) + (", ..." if len(shown) > 20 else "") or "nothing"
