"""Octave's text format, which its plain `save` writes. No library reads it."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sppsbl.files.entry import Entry, check_size, not_numbers
from sppsbl.files.packing import unpacked

NUMBERS = re.compile(
    r"(global )?(float |u?int\d+ |sparse )?(complex |bool )?(scalar|matrix|diagonal matrix|bool)"
)


def entries(path: Path) -> dict[str, Entry]:
    """The variables. A field of a struct is named as `data.Phi`."""
    text = unpacked(path).decode(errors="replace").replace("\r", "")
    found: dict[str, Entry] = {}
    inside: list[list] = []  # each open container: its name, and the members still to come
    for block in re.split(r"^# name: ", text, flags=re.MULTILINE)[1:]:
        name, _, rest = block.partition("\n")
        tags = dict(re.findall(r"^# (\w+): (.*)$", rest, re.MULTILINE))
        body, kind = re.sub(r"^#.*\n", "", rest, flags=re.MULTILINE), tags["type"].strip()
        shape = tuple(int(tags[side]) for side in ("rows", "columns") if side in tags)
        if "ndims" in tags and "string" not in kind:
            sizes, _, body = body.partition("\n")
            shape = tuple(map(int, sizes.split()))

        while inside and not inside[-1][1]:
            inside.pop()
        if inside:
            inside[-1][1] -= 1
            name = f"{inside[-1][0]}.{name}"
        if kind.endswith(("struct", "cell")):
            inside.append([name, int(tags.get("length", math.prod(shape)))])
        if not kind.endswith("scalar struct") and "<cell-element>" not in name:
            found[name] = Entry(shape, partial(_read, name, kind, shape, "ndims" in tags, body))
    return found


def _read(name: str, kind: str, shape: tuple[int, ...], by_columns: bool, body: str) -> Any:
    if not NUMBERS.fullmatch(kind):
        not_numbers(name, f"{kind} of Octave's")
    cells = re.sub(r"\bNA\b", "NaN", re.sub(r"[(),]", " ", body)).split()
    values = np.array(cells, float)
    if "sparse" in kind:  # lines of row, column and value
        from scipy.sparse import coo_array

        rows, columns, *parts = values.reshape(-1, 3 + ("complex" in kind)).T
        data = parts[0] + 1j * parts[1] if "complex" in kind else parts[0]
        return coo_array((data, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    values = values.view(complex) if "complex" in kind else values
    if "diagonal" in kind:
        check_size(name, shape)
        matrix = np.zeros(shape, values.dtype)
        matrix[np.diag_indices(min(shape))] = values
        return matrix
    if len(values) != math.prod(shape):
        raise OSError(f"{name} has {len(values)} of its {math.prod(shape)} values")
    return values.reshape(shape, order="F" if by_columns else "C")
