"""Compile the sampler's loops once, in a process of its own, while the first tests run."""

import numpy as np

import sppsbl

if __name__ == "__main__":
    Phi = np.ones((4, 3)) + np.eye(4, 3)  # like columns, so that windows are moved too
    for factor, positive in ((1, False), (1j, False), (1, True)):
        fit = sppsbl.fit(factor * Phi, factor * Phi[:, 0], 0.1, positive=positive)
        sppsbl.approximate(fit, progress=False)
