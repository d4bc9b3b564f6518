"""Unpack .mat files into folders, and say what each holds. See `matlab.py`.

Each line of input is the JSON of a file, a folder and a limit in bytes. Each line of output is the
JSON of a list of its variables, or of the text of an error.
"""

import io
import json
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, matlab

HEADER, TAG, COMPRESSED = 128, 8, 15  # two lengths in bytes, and a type, of the format
COPIES = 3  # of a variable's bytes, while it is read


def unpack(path: Path, folder: Path, limit: float) -> Iterator[dict[str, Any]]:
    """The name, shape and kind of each variable. Arrays are saved under their numbers."""
    for number, (name, value) in enumerate(_variables(path, limit)):
        about = {"name": name, "shape": getattr(value, "shape", ())}
        if isinstance(value, dict):
            yield about | value
        elif sparse.issparse(value):
            value = value.tocsc()
            value.check_format(full_check=True)
            sparse.save_npz(folder / f"{number}.npz", value, compressed=False)
            yield about | {"kind": "sparse"}
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            np.save(folder / f"{number}.npy", value)
            yield about | {"kind": "dense"}
        else:
            is_plain = type(value) is np.ndarray
            kind = "object" if not is_plain else "struct array" if value.dtype.names else "cell"
            yield about | {"kind": kind}


def _variables(path: Path, limit: float) -> Iterator[tuple[str, Any]]:
    """Each on its own, so that one which SciPy cannot read does not hide the rest."""
    with path.open("rb") as file:
        is_old = matlab.matfile_version(file)[0] == 0
        parts = [("", io.BytesIO(file.read()))] if is_old else matlab.varmats_from_mat(file)
    for name, part in parts:
        if not is_old and (size := COPIES * _unpacked_size(part.getvalue(), limit)) > limit:
            yield name, {"kind": "large", "bytes": size}
            continue
        try:
            found = loadmat(part, spmatrix=False)
        except Exception as error:  # its parser raises almost anything
            if is_old:
                raise
            yield name, {"kind": "damaged", "error": str(error)}
            continue
        for key, value in found.items():
            if isinstance(value, matlab.MatlabOpaque) and "s0" in (value.dtype.names or ()):
                key = value["s0"][0].decode("latin-1")  # SciPy before 1.18 calls each "None"
            if not key.startswith("__"):
                yield from _fields(key, value)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _unpacked_size(data: bytes, limit: float) -> int:
    """That of a file of one variable; counting stops once it is too large."""
    if COMPRESSED not in (data[HEADER], data[HEADER + 3]):  # in either order of bytes
        return len(data)
    stream, size = zlib.decompressobj(), 0
    for start in range(HEADER + TAG, len(data), 2**14):
        size += len(stream.decompress(data[start : start + 2**14]))
        if COPIES * size > limit:
            break
    return size


if __name__ == "__main__":
    for line in sys.stdin:
        file, folder, limit = json.loads(line)
        try:
            answer = json.dumps(list(unpack(Path(file), Path(folder), limit)))
        except Exception as error:  # its parser raises almost anything
            answer = json.dumps(f"{type(error).__name__}: {error}")
        print(answer, flush=True)
