"""A copy of the package in a scratch folder: an earlier revision, or today's to tamper with."""

import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASE = "02c04b0"


@contextmanager
def package(revision=None):
    """Yields the folder of `sppsbl`, and an environment in which Python imports it from there."""
    with tempfile.TemporaryDirectory() as scratch:
        source, folder = ROOT, Path(scratch, "sppsbl")
        if revision:
            source = Path(scratch, "source")
            archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(source, filter="data")
        fresh = shutil.ignore_patterns("__pycache__")
        shutil.copytree(source / "interface", folder, ignore=fresh)
        for name in ("model", "inference", "validation"):
            shutil.copytree(source / name, folder / name, ignore=fresh)
        yield folder, os.environ | {"PYTHONPATH": scratch}
