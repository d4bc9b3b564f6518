"""Finding Phi, y and the other inputs in the files that a command names."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sppsbl.files.archives import entries, kind_of, naming
from sppsbl.files.text import Dialect, read_text
from sppsbl.model.checks import as_array, is_sparse
from sppsbl.model.operators import as_operator

USUAL_NAMES = {"Phi": ("Phi", "A", "phi", "PHI"), "y": ("y", "Y")}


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

    def problem(self, first: str, second: str | None = None, gaps: bool = False) -> tuple[Any, Any]:
        """Phi and y, from one file that holds both or from one source each. y may have `gaps`."""
        if second is None:
            path, name = split_source(first)
            with naming(path):
                kind = kind_of(path)
                if name or kind == "text" or len(entries(path, kind)) == 1:
                    raise ValueError(
                        "this gives one array, but both Phi and y are needed. Name two: PHI Y."
                    )
        Phi = self.array(first, "Phi")
        of_y = replace(self, dialect=replace(self.dialect, gaps=gaps))
        return Phi, of_y.array(second or first, "y", Phi.shape[0] if Phi.ndim else None)

    def array(self, source: str, role: str, length: int | None = None) -> Any:
        """The checked array that plays `role`; `length` is its number of rows, if that is known."""
        path, name = split_source(source)
        with naming(path):
            kind = kind_of(path)
            if kind != "text":
                found = entries(path, kind)
                name = name or _choose(found, role, path)
                if name not in found:
                    raise ValueError(f"there is no array {name!r}. It holds {_listing(found)}.")
                value = found[name].read()
            elif name:
                raise ValueError(f"a text file holds one table, with no name. Leave out ':{name}'.")
            else:
                value = read_text(
                    path, self.dialect, lambda text: self.note(f"{path}: {text}"), length
                )
            label = name if name and kind != "npy" else role
            return (
                as_operator(value, label).source
                if is_sparse(value)
                else as_array(value, label, self.dialect.gaps)
            )


def _choose(found: dict[str, Any], role: str, path: Path) -> str:
    usual = USUAL_NAMES.get(role, (role,))
    names = list(found) if len(found) == 1 else [name for name in usual if name in found]
    if len(names) == 1:
        return names[0]
    trouble = (
        f"{' and '.join(names)} could each be"
        if names
        else f"no array named {' or '.join(usual[:2])} gives"
    )
    raise ValueError(f"{trouble} {role}. It holds {_listing(found)}. Pick with {path.name}:NAME.")


def _listing(found: dict[str, Any]) -> str:
    shown = [
        f"{name} ({' x '.join(map(str, entry.shape)) or 'scalar'})" for name, entry in found.items()
    ]
    return ", ".join(shown[:20]) + (", ..." if len(shown) > 20 else "") or "nothing"
