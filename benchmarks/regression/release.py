"""Today's `fit`, `approximate` and `sample` beside an earlier revision's, in turns.

python -m benchmarks.regression.release [--revision REV] [--no-sampling] [--only TEXT]
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack

import numpy as np

import sppsbl
from benchmarks.common.checkout import RELEASE, package
from benchmarks.common.tables import markdown
from sppsbl.validation import signals
from sppsbl.validation.metrics import nmse

SEED = 52  # no default was tuned on this stream
FAMILIES = {"heteroscedastic": 300, "multi_pattern": 300, "markov_chain": 150}

LARGER = {"640 × 2048": {"m": 640, "n": 2048, "nonzeros": 256, "blocks": 16, "snr": 20}}


def measure(kind, family, trial):
    """NMSE, seconds and whether it warned, under whichever `sppsbl` this process imported."""
    Phi, y, x, noise_std = getattr(signals, family)((SEED, trial))
    if kind == "640 × 2048":
        Phi, y, x, _ = signals.heteroscedastic((SEED, trial), **LARGER[kind])
    if kind == "50 separate":
        x = np.column_stack([signals.heteroscedastic((SEED, trial, i)).x for i in range(50)])
        y = signals.add_noise(Phi, x, 15, trial).y
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = sppsbl.fit(Phi, y) if kind == "approximate" else None
        start = time.perf_counter()
        if fit:
            mean = sppsbl.approximate(fit).mean
        elif kind == "auto":
            mean = sppsbl.fit(Phi, y, prior="auto").mean
        elif kind == "sample":
            draws = sppsbl.sample(Phi, y, draws=250, progress=False)
            mean = draws.posterior["x"].mean(("chain", "draw")).values
        else:
            mean = sppsbl.fit(Phi, y, noise_std if kind == "noise given" else None).mean
        seconds = time.perf_counter() - start
    return nmse(mean, x), seconds, any(w.category.__module__[:6] == "sppsbl" for w in said)


def ask(worker, *task):
    print(json.dumps(task), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def main(options):
    cases = [(kind, *f) for kind in ("noise learned", "noise given") for f in FAMILIES.items()]
    cases += [("50 separate", "heteroscedastic", 10), ("640 × 2048", "heteroscedastic", 6)]
    cases += [("auto", "heteroscedastic", 20), ("approximate", "heteroscedastic", 100)]
    cases += [("sample", "heteroscedastic", 10)] * (not options.no_sampling)
    cases = [case for case in cases if options.only in case[0]]
    pipes, body = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, []
    with ExitStack() as stack:
        environments = [stack.enter_context(package(rev))[1] for rev in (options.revision, None)]
        command = [sys.executable, "-m", __spec__.name, "--serve"]
        workers = [
            stack.enter_context(subprocess.Popen(command, env=env, **pipes)) for env in environments
        ]
        for kind, family, count in cases:
            found = [[ask(w, kind, family, t) for w in workers] for t in [0, *range(count)]]
            then, now = np.array(found[1:]).transpose(1, 2, 0)  # the first call warms up
            ratio = now[0].mean() / then[0].mean()
            error = np.std(now[0] - ratio * then[0]) / then[0].mean() / np.sqrt(count)
            cells = f"{ratio:.3f} ± {error:.3f}", f"{now[1].sum() / then[1].sum():.2f}"
            body.append([kind, family, count, *cells, f"{now[2].mean():.1%}"])
    header = ["", "signal", "problems", "NMSE, now over then", "time, now over then", "warns now"]
    print(markdown(header, body))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--revision", default=RELEASE)
    parser.add_argument("--no-sampling", action="store_true")
    parser.add_argument("--only", default="", help="the rows whose first cell holds this")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        for line in sys.stdin:
            print(json.dumps(measure(*json.loads(line))), flush=True)
    else:
        main(options)
