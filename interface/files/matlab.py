"""MATLAB's files up to version 7.

SciPy's compiled reader can crash on damaged bytes, so `matlab_process.py` runs it apart, and
leaves each array in a scratch folder. That process takes half a second to start, so it is kept for
the next file, unless this one was damaged.
"""

import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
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


class _Reader:
    """The process that unpacks files. It ends when its input does, and so at the latest with us."""

    def __init__(self) -> None:
        self.lock, self.parent = threading.Lock(), 0
        self.process: subprocess.Popen[bytes] | None = None

    def unpack(self, path: Path, folder: Path) -> list[dict[str, Any]]:
        """What it says of each variable."""
        request = json.dumps([str(path.resolve()), str(folder), memory_limit()]) + "\n"
        with self.lock:
            process, is_sound = self._running(), False
            assert process.stdin is not None
            assert process.stdout is not None
            try:
                process.stdin.write(request.encode())
                process.stdin.flush()
                answer = json.loads(process.stdout.readline() or '"it crashes SciPy\'s reader"')
                if isinstance(answer, str):
                    raise OSError(answer)
                is_sound = all(about["kind"] != "damaged" for about in answer)
                return answer
            finally:
                if not is_sound:  # its memory may be spoiled, or an answer left unread
                    self.stop()

    def stop(self) -> None:
        """End it, if this process has started one."""
        if self.process and self.parent == os.getpid():
            with self.process:
                self.process.kill()
        self.process = None

    def _running(self) -> subprocess.Popen[bytes]:
        if not self.process or self.parent != os.getpid() or self.process.poll() is not None:
            self.stop()
            self.parent, script = os.getpid(), Path(__file__).with_name("matlab_process.py")
            self.process = subprocess.Popen(
                [sys.executable, "-P", script],
                cwd=script.parent,  # or Windows could not delete the user's folder
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        return self.process


_reader = _Reader()
atexit.register(_reader.stop)


def entries(path: Path) -> dict[str, Entry]:
    """The variables. A field of a struct is named as `data.Phi`."""
    require_memory(2 * path.stat().st_size, "Reading it", "Save what is needed alone")
    scratch = _Scratch()
    return {
        about["name"]: Entry(tuple(about["shape"]), partial(_read, scratch, number, about))
        for number, about in enumerate(_reader.unpack(path, scratch.path))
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
