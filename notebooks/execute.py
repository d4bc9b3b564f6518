"""Run the notebooks, and store their outputs; with --check, only run them.

python notebooks/execute.py [--check] [NOTEBOOK ...]
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--check"]
    for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as scratch:
            NotebookClient(notebook, timeout=1800, record_timing=False).execute(cwd=scratch)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # Progress bars, and warnings that name local paths.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        if "--check" not in sys.argv:
            nbformat.write(notebook, path)
        print(f"{path.name} ran")
