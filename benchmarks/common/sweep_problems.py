"""Seeded problems over shape, Φ, sparsity, SNR, dynamic range and snapshots."""

import numpy as np

from sppsbl.validation.signals import add_noise

SHAPES = {"tall": (1.1, 3.0), "square": (1.0, 1.0), "wide": (0.25, 0.7)}  # M/N
KINDS = ("Gaussian", "binary", "Fourier", "blur", "line array")
PATTERNS = ("blocks", "blocks", "spikes", "dense")
RANGES = (1, 1, 1e2, 1e4)  # one coefficient, over the others
SNAPSHOTS = (1, 1, 1, 5, 50)


def matrix(kind, m, n, rng):
    if kind == "Gaussian":
        return rng.standard_normal((m, n))
    if kind == "binary":
        return 1.0 * (rng.random((m, n)) < rng.choice([0.15, 0.5]))
    if kind == "Fourier":
        rows = rng.choice(max(m, n), m, replace=False)
        return np.exp(-2j * np.pi * np.outer(rows, np.arange(n)) / max(m, n))
    if kind == "blur":
        gaps = np.subtract.outer(np.linspace(0, n - 1, m), np.arange(n))
        return np.exp(-0.5 * (gaps / (rng.uniform(0.6, 2) * max(n / m, 1))) ** 2)
    return np.exp(1j * np.pi * np.outer(np.arange(m), np.sin(np.linspace(-1.2, 1.2, n))))


def support(pattern, m, n, rng):
    """Up to 0.4 of min(M, N) entries; or all of them, if dense."""
    on, count = np.full(n, pattern == "dense"), max(rng.uniform(0.05, 0.4) * min(m, n), 2)
    while on.sum() < count:
        size = 1 if pattern == "spikes" else rng.integers(2, 9)
        first = rng.integers(n - size + 1)
        on[first : first + size] = True
    return on


def problem(seed):
    """What was drawn, the example, and which coefficients are not the one very large one.

    The SNR is that of those others, so that the large one takes no information away.
    """
    rng = np.random.default_rng(seed)
    options = {"shape": list(SHAPES), "Phi": KINDS, "x": PATTERNS, "range": RANGES, "L": SNAPSHOTS}
    about = {name: values[rng.integers(len(values))] for name, values in options.items()}
    about["dB"] = 10 * int(rng.integers(7))
    n = int(np.exp(rng.uniform(np.log(12), np.log(160))))
    m = max(round(n * rng.uniform(*SHAPES[about["shape"]])), 8)
    Phi, on = matrix(about["Phi"], m, n, rng), support(about["x"], m, n, rng)
    x = on[:, None] * rng.standard_normal((n, about["L"]))
    if np.iscomplexobj(Phi):
        x = x + 1j * on[:, None] * rng.standard_normal(x.shape)
    x = x if about["L"] > 1 else x[:, 0]
    example, ordinary = add_noise(Phi, x, about["dB"], rng), np.ones(n, bool)
    if about["range"] > 1:
        large = np.zeros_like(x)
        large[place := rng.choice(np.flatnonzero(~on if not on.all() else on))] = about["range"]
        ordinary[place] = False
        example = example._replace(y=example.y + Phi @ large, x=x + large)
    return about | {"M": m, "N": n}, example, ordinary
