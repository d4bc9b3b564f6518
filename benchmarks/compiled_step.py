"""What numba could buy at 80 x 162: a fit whose M-step is compiled, beside the usual one.

pip install numba && python benchmarks/compiled_step.py

numba cannot compile `step` as it stands, which serves every graph, coupling and layout. So this is
a second copy of its equations, for one real signal on the chain. The E-step is BLAS either way.
"""

import time
from unittest.mock import patch

import numba
import numpy as np

import sppsbl
from sppsbl.inference.em import loop, step
from sppsbl.validation import signals


@numba.njit(fastmath=True)
def couple(values, beta):
    total = values.copy()
    for i in range(len(beta)):
        total[i] += beta[i] * values[i + 1]
        total[i + 1] += beta[i] * values[i]
    return total


@numba.njit(fastmath=True)
def m_step(a, b, c, d, alpha, beta, precision, power, variance, depth, updates_beta):
    m, s, q2 = power + variance, np.abs(1 / variance - precision), power / variance**2
    alpha = (a + 0.5) / (b + 0.5 * couple(m, beta))
    for _ in range(depth - 1):
        variance = 1 / (couple(alpha, beta) + s)
        m = variance * (1 + variance * q2)
        alpha = (a + 0.5) / (b + 0.5 * couple(m, beta))
    total, beta = couple(alpha, beta), beta.copy()
    for i in range(len(beta) * updates_beta):
        u, w = abs(total[i] / alpha[i + 1] - beta[i]), abs(total[i + 1] / alpha[i] - beta[i])
        D = d + 0.5 * (alpha[i + 1] * m[i] + alpha[i] * m[i + 1])
        for _ in range(5):  # the cubic's root, as a fixed point
            beta[i] = (c - 1 + 0.5 * beta[i] * (1 / (beta[i] + u) + 1 / (beta[i] + w))) / D
    return alpha, beta, couple(alpha, beta)


def compiled_step(em, state, pace):
    """`step`, with the noise given."""
    alpha, beta, noise, precision, moments, _ = state
    numbers = map(float, em.prior_at(noise, pace.pressure)[:4])
    at = alpha, beta, precision, moments.power, moments.variance
    alpha, beta, precision = m_step(*numbers, *at, pace.alpha_updates, pace.updates_beta)
    return step.State(alpha, beta, noise, precision, em.e_step(precision, noise))


if __name__ == "__main__":
    seconds, apart = [], 0.0
    for trial in range(201):
        Phi, y, _, noise_std = signals.heteroscedastic((57, trial))
        times, means = [], []
        for function in (step.step, compiled_step):
            with patch.object(loop, "step", function):
                start = time.perf_counter()
                means.append(sppsbl.fit(Phi, y, noise_std, progress=False).mean)
                times.append(time.perf_counter() - start)
        seconds.append(times)
        apart = max(apart, np.linalg.norm(means[0] - means[1]) / np.linalg.norm(means[0]))
    usual, compiled = np.sum(seconds[1:], axis=0)
    print(f"{usual / compiled:.2f} times as fast, after {seconds[0][1]:.1f} s of compiling")
    print(f"The estimates differ by at most {apart:.1g}.")
