"""positive=True beside a signed fit and SciPy's NNLS, on simulated signals and on real data.

python -m benchmarks.figures.positive [--folder FOLDER] [--stream 61]
"""

import argparse
import sys
import time
import warnings

import numpy as np
from scipy.optimize import nnls

import sppsbl
from benchmarks.common.tables import markdown
from sppsbl.validation import signals
from sppsbl.validation.metrics import nmse

FAMILIES = signals.heteroscedastic, signals.multi_pattern, signals.markov_chain
PROBLEMS, SNR = 40, 20


def problem(family, ratio, rng):
    """One of the paper's signals, made positive."""
    x = np.abs(family(rng).x)
    return signals.measure(x, round(ratio * len(x)), SNR, rng)


def timed_error(Phi, y, x, positive):
    start = time.process_time()
    mean = sppsbl.fit(Phi, y, positive=positive, progress=False).mean
    return nmse(mean, x), time.process_time() - start


def by_nnls(Phi, y, intercept=False, **_):
    """Return SciPy's non-negative least squares. Centring fits an intercept of either sign."""
    if intercept:
        Phi = Phi - Phi.mean(axis=0)
        y = y - y.mean()
    return nnls(Phi, y, maxiter=100 * Phi.shape[1])[0]


def synthetic(stream):
    body = []
    for family in FAMILIES:
        for ratio in (0.3, 0.5):
            found = []
            for trial in range(PROBLEMS):
                Phi, y, x, _ = problem(family, ratio, np.random.default_rng([stream, trial]))
                both = (value for flag in (True, False) for value in timed_error(Phi, y, x, flag))
                found.append([*both, nmse(by_nnls(Phi, y), x)])
            error, seconds, signed_error, signed_seconds, nnls_error = np.mean(found, axis=0)
            ratios = error / signed_error, error / nnls_error, seconds / signed_seconds
            body.append([family.__name__, ratio, f"{error:.3f}", *(f"{r:.2f}" for r in ratios)])
    header = ["signal", "M/N", "NMSE", "over signed", "over NNLS", "time over signed"]
    return markdown(header, body)


def by_auto(Phi, y, **options):
    """Return the estimate under prior="auto". Each benchmark's `options` have positive=True."""
    return sppsbl.fit(Phi, y, prior="auto", progress=False, **options).mean


def signed(Phi, y, **options):
    return by_auto(Phi, y, **(options | {"positive": False}))


def with_a_sum_of_one(Phi, y, **options):
    rows = np.vstack([Phi, np.ones(Phi.shape[1])]), np.append(y, 1)
    variances = np.append(np.ones(len(y)), 1e-6)
    return by_auto(*rows, noise_cov=variances, **options)


def real_data(score):
    """Return the table of errors on the benchmarks whose x cannot be negative."""
    body = []
    for benchmark in (score.calcium, score.unmixing, score.tomography):
        errors = [benchmark(solve) for solve in (by_auto, signed, by_nnls)]
        body.append([benchmark.__name__, *(f"{error:.3g}" for error in errors)])
    table = markdown(["benchmark", "positive", "signed", "NNLS"], body)
    return f"{table}\nUnmixing with a sum of one: {score.unmixing(with_a_sum_of_one):.3g}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="holds the field data and their score.py")
    parser.add_argument("--stream", type=int, default=61)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(synthetic(arguments.stream))
    if arguments.folder:
        sys.path.insert(0, arguments.folder)
        import score

        print(real_data(score))
