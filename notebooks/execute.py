"""Run the notebooks, and store their outputs; with --check, only run them, side by side.

python notebooks/execute.py [--check] [NOTEBOOK ...]
"""

import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config


def run(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # Two kernels that start together can pick the same port, but not the same file.
        sockets = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {}
        options = {"timeout": 1800, "record_timing": False, "config": Config(KernelManager=sockets)}
        NotebookClient(notebook, **options).execute(cwd=scratch)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress bars, and warnings that name local paths.
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
    print(f"{path.name} ran")
    return notebook


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--check"]
    paths = named or sorted(Path(__file__).parent.glob("*.ipynb"))
    if "--check" in sys.argv:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(2) as pool:
            list(pool.map(run, paths))
    else:  # in turn, since some of them print timings
        for path in paths:
            nbformat.write(run(path), path)
