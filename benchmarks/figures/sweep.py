"""Silent failures: no warning, yet over 3 times the error of the best of three yardsticks.

python -m benchmarks.figures.sweep [--count 1500] [--stream 53] [--revision REV]

The yardsticks are ridge regression, plain SBL, and `fit` given the noise. Errors are over all
coefficients but the one very large one, which would hide the loss of the rest.
"""

import argparse
import subprocess
import sys
import warnings
from collections import Counter

import numpy as np

import sppsbl
from benchmarks.common.checkout import package
from benchmarks.common.sweep_problems import problem
from benchmarks.common.tables import markdown
from sppsbl.validation.metrics import nmse
from sppsbl.validation.runner import executor_for, run_trials

WORSE = 3


def ridge(Phi, y):
    """With the penalty that leave-one-out chooses."""
    U, s, Vh = np.linalg.svd(Phi, full_matrices=False)
    Y = y.reshape(len(y), -1)

    def held_out(penalty):
        hat = (U * (s**2 / (s**2 + penalty))) @ U.conj().T
        return np.sum(abs((Y - hat @ Y) / (1 - hat.diagonal().real)[:, None]) ** 2)

    penalty = min(s[0] ** 2 * np.logspace(-11, 2, 27), key=held_out)
    return (Vh.conj().T * (s / (s**2 + penalty))) @ (U.conj().T @ y)


def trial(task):
    about, (Phi, y, x, noise_std), ordinary = problem((task["stream"], task["trial"]))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = sppsbl.fit(Phi, y, joint=True, progress=False)
    with warnings.catch_warnings(action="ignore"):
        others = [
            ridge(Phi, y),
            sppsbl.fit(Phi, y, joint=True, coupling="sbl", progress=False).mean,
            sppsbl.fit(Phi, y, noise_std, joint=True, progress=False).mean,
        ]
    ours, *theirs = (nmse(mean[ordinary], x[ordinary]) for mean in (fit.mean, *others))
    return [about | {"failed": bool(ours > WORSE * min(theirs)), "warned": bool(said)}]


def table(rows):
    body = []
    for name in ("all", "shape", "Phi", "x", "range", "L"):
        for level in sorted({row.get(name, "") for row in rows}):
            own = [row for row in rows if row.get(name, "") == level]
            kinds = Counter((row["failed"], row["warned"]) for row in own)
            shares = (kinds[key] / len(own) for key in [(1, 0), (1, 1), (0, 1)])
            body.append([f"{name} {level}", len(own), *(f"{share:.1%}" for share in shares)])
    return markdown(["", "problems", "failed silently", "failed, warned", "only warned"], body)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1500)
    parser.add_argument("--stream", type=int, default=53, help="nothing was tuned on 53")
    parser.add_argument("--revision", help="run an earlier revision of sppsbl")
    options = parser.parse_args()
    if options.revision:
        with package(options.revision) as (_, environment):
            arguments = [f"--count={options.count}", f"--stream={options.stream}"]
            sys.exit(
                subprocess.call([sys.executable, "-m", __spec__.name, *arguments], env=environment)
            )
    tasks = [{"stream": options.stream, "trial": index} for index in range(options.count)]
    with executor_for() as pool:
        rows = run_trials(trial, tasks, settings={}, executor=pool)
    assert not [row for row in rows if "error" in row]
    print(table(rows))
