"""How often each remedy that a warning names lowers the error, when it is followed.

python -m benchmarks.figures.advice [--count 600] [--stream 58]

The problems are the sweep's. Half of them are given a flaw: a baseline, outliers, correlated noise,
or columns in different units. A remedy that needs a matrix is given the true one. The
advice that begins with "If" is counted separately where its condition holds and where it does not.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np

import sppsbl
from benchmarks.common.sweep_problems import problem
from benchmarks.common.tables import markdown
from sppsbl.inference.checks.findings import Remedy
from sppsbl.validation.metrics import nmse
from sppsbl.validation.runner import executor_for, run_trials

FLAWS = (None, "intercept", None, "robust", None, "noise_cov", None, "standardize")


ADVICE = {remedy.name.lower(): remedy.value for remedy in Remedy}


def trial(task):
    _, (Phi, y, x, noise_std), ordinary = problem((task["stream"], task["trial"]))
    rng, flaw = np.random.default_rng(task["trial"]), FLAWS[task["trial"] % len(FLAWS)]
    (m, n), noise, units = Phi.shape, y - Phi @ x, np.ones(Phi.shape[1])
    cov = 0.9 ** abs(np.subtract.outer(np.arange(m), np.arange(m)))
    if flaw == "intercept":
        y = y + 5 * noise_std
    elif flaw == "robust":
        y = y + 30 * (noise.T * (rng.permutation(m) < max(m // 20, 1))).T
    elif flaw == "noise_cov":
        y = y - noise + np.linalg.cholesky(cov) @ noise
    elif flaw == "standardize":
        units = 10 ** rng.uniform(-2, 2, n)
    remedies = {name: {name: True} for name in ("intercept", "robust", "standardize")}
    remedies |= {"auto": {"prior": "auto"}}
    remedies["noise_cov"] = {"noise_cov": cov}

    def fitted(**options):
        with warnings.catch_warnings(action="ignore"):
            fit = sppsbl.fit(Phi * units, y, joint=True, progress=False, **options)
        return fit.warnings, nmse((fit.mean.T * units).T[ordinary], x[ordinary])

    (said, before), rows = fitted(), []
    for name in (name for name, text in ADVICE.items() if text in " ".join(said)):
        after = fitted(**remedies[name])[1]
        for sentence in (sentence for sentence in said if ADVICE[name] in sentence):
            words = [word for word in sentence.split() if word.isalpha()][:5]
            words = words if words[:3] != ["y", "is", "up"] else words[:3]
            holds = name in ("auto", flaw)
            rows.append({"key": [" ".join(words), name, holds], "ratio": after / before})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=600)
    parser.add_argument("--stream", type=int, default=58, help="nothing was tuned on 58")
    options = parser.parse_args()
    tasks = [{"stream": options.stream, "trial": index} for index in range(options.count)]
    with executor_for() as pool:
        rows = run_trials(trial, tasks, settings={}, executor=pool)
    assert not [row for row in rows if "error" in row]
    found = defaultdict(list)
    for row in rows:
        found[tuple(row["key"])].append(row["ratio"])
    body = [
        [*key, len(ratios), f"{np.mean(np.less(ratios, 1)):.0%}", f"{np.median(ratios):.2g}"]
        for key, ratios in sorted(found.items())
    ]
    header = ["the warning begins", "remedy", "it applies", "cases", "lower error", "median ratio"]
    print(markdown(header, body))
