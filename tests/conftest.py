import os

# Each worker has one core. This must precede NumPy's import.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests compile many tiny programs and run each briefly, so optimising them does not pay.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import numpy as np
import pytest

import sppsbl
from sppsbl.validation.signals import Example


@pytest.fixture(scope="session")
def base():
    """20 x 40 with unit columns, x[10:15] = 1 and noise 0.01. Read-only: nothing may change it."""
    rng = np.random.default_rng(0)
    Phi = rng.standard_normal((20, 40))
    Phi /= np.linalg.norm(Phi, axis=0)
    x = np.zeros(40)
    x[10:15] = 1
    y = Phi @ x + 0.01 * rng.standard_normal(20)
    for array in (Phi, x, y):
        array.flags.writeable = False
    return Example(Phi, y, x, 0.01)


@pytest.fixture(scope="session")
def report(base):
    return sppsbl.validate(base.Phi, base.y, progress=False)
