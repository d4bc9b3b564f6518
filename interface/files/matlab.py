"""MATLAB's files up to version 7.

SciPy's compiled reader can crash on damaged bytes, so `matlab_process.py` runs it apart, and
leaves each array in a scratch folder.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import weakref
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sppsbl.files.entry import Entry, not_numbers
from sppsbl.model.base.machine import memory_limit, require_memory


class _Scratch:
    """A folder that lasts as long as some entry can still be read from it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="sppsbl-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def entries(path: Path) -> dict[str, Entry]:
    """The variables. A field of a struct is named as `data.Phi`."""
    require_memory(2 * path.stat().st_size, "Reading it", "Save what is needed alone")
    scratch, script = _Scratch(), Path(__file__).with_name("matlab_process.py")
    command = [sys.executable, "-P", script, path.resolve(), scratch.path, memory_limit()]
    done = subprocess.run([str(part) for part in command], capture_output=True, check=False)
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(last if done.returncode == 1 else "it crashes SciPy's reader")
    return {
        about["name"]: Entry(tuple(about["shape"]), partial(_read, scratch, number, about))
        for number, about in enumerate(json.loads(done.stdout))
    }


def _read(scratch: _Scratch, number: int, about: dict[str, Any]) -> Any:
    if about["kind"] == "dense":
        return np.load(scratch.path / f"{number}.npy")
    if about["kind"] == "sparse":
        from scipy.sparse import load_npz

        return load_npz(scratch.path / f"{number}.npz")
    if about["kind"] == "large":
        require_memory(about["bytes"], f"{about['name']}, unpacked,")
    if about["kind"] == "damaged":
        raise OSError(about["error"])
    return not_numbers(about["name"], f"MATLAB {about['kind']}")
