"""Sampling and the fast posterior on problems from real fields, beside an earlier release.

python -m benchmarks.figures.coherent FOLDER [verdicts] [efficiency]
    [--index 1] [--only NAME ...] [--alone]

FOLDER holds the data, which are not ours to ship, and a `score.py` whose `instance(name, index)`
gives (Phi, y, options). Each measurement is made in a fresh process, after the imports, so JAX
compiles in it; numba's code is compiled beforehand, as it is from a user's second run on. Run it
on an idle machine. With --alone the verdicts leave out the earlier release, and count CPU seconds.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import sppsbl
from benchmarks.common.checkout import package
from benchmarks.common.tables import markdown
from sppsbl.validation import signals

EARLIER = "61aaec6"
SETS = [
    "fetal-ecg",
    "eeg",
    "wifi-20",
    "wifi-80",
    "seismic",
    "spectra",
    "bearings-1",
    "bearings-weak",
    "bearings-0dB",
    "correlated-blocks",
    "calcium",
    "unmixing",
    "fine-mapping",
    "echo",
    "copy-number",
    "hammer",
]
GAUSSIAN = {
    "heteroscedastic": lambda seed: signals.heteroscedastic(seed, snr=25),
    "multi-pattern": lambda seed: signals.multi_pattern(seed, snr=25),
    "chain": lambda seed: signals.markov_chain(seed, snr=25),
    "320x1024": lambda seed: signals.heteroscedastic(
        seed, m=320, n=1024, nonzeros=128, blocks=8, snr=20
    ),
}
TIMED = ["spectra", "bearings-1", "bearings-0dB", "wifi-80", "seismic", "eeg", *GAUSSIAN]
DRAWS = 600  # in each of four chains, for the ESS a second


def problem(folder, name, index):
    """Φ, y and the options. The Gaussian problems keep the default prior."""
    if name in GAUSSIAN:
        return *GAUSSIAN[name]((43, index))[:2], {"progress": False}
    sys.path.insert(0, folder)
    from score import instance

    Phi, y, options = instance(name, index)
    return Phi, y, options | {"prior": "auto", "progress": False}


def timed(function, *arguments, **options):
    clock = time.process_time if "--alone" in sys.argv else time.perf_counter
    start = clock()
    return function(*arguments, **options), clock() - start


def validated(Phi, y, options):
    report, seconds = timed(sppsbl.validate, Phi, y, **options)
    x = report.posterior.posterior["x"].stack(sample=("chain", "draw")).transpose("sample", ...)
    x = x.to_numpy() @ [1, 1j] if "part" in x.dims else x.to_numpy()
    found = {"verdict": report.verdict, "seconds": seconds, "mean": x.mean(0), "std": x.std(0)}
    return report.figures | found


def approximated(Phi, y, options):
    quick, seconds = timed(sppsbl.approximate, sppsbl.fit(Phi, y, **options), progress=False)
    kept = {name: getattr(quick, name) for name in ("mean", "std", "method", "warnings")}
    return kept | {"seconds": seconds}


def sampled(Phi, y, options):
    """The time of the fit, which `sample` makes first, is taken off."""
    import arviz as az

    _, fitting = timed(sppsbl.fit, Phi, y, **options)
    draws, seconds = timed(sppsbl.sample, Phi, y, draws=DRAWS, **options)
    return {"ess": float(az.ess(draws, var_names=["x"])["x"].min()), "seconds": seconds - fitting}


def compiled(*_):
    Phi, y, _, _ = signals.heteroscedastic(0, m=6, n=20, nonzeros=4, blocks=1)
    for kind in (float, complex):
        sppsbl.sample(Phi.astype(kind), y.astype(kind), draws=1, warmup=0, progress=False)


def apart(function, name, options, environment=None):
    """What `function` returns in a fresh process."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "result")
        command = [
            sys.executable,
            "-B",
            "-m",
            __spec__.name,
            options.folder,
            f"--index={options.index}",
        ]
        command += ["--measure", function.__name__, name, str(path)] + ["--alone"] * options.alone
        subprocess.run(command, env=environment, check=True)
        return pickle.loads(path.read_bytes())


def verdicts(options, earlier):
    """`validate`; and `approximate`, with its distances from those draws in posterior radii."""
    body, times = [], []
    for name in options.only or SETS:
        run = apart(validated, name, options)
        now = apart(approximated, name, options)
        then = (
            {"seconds": np.nan, "warnings": ()}
            if options.alone
            else apart(approximated, name, options, earlier)
        )
        radius = np.linalg.norm(run["std"])
        off = [f"{np.linalg.norm(now[part] - run[part]) / radius:.2f}" for part in ("mean", "std")]
        times.append([now["seconds"], then["seconds"]])
        row = [name, run["verdict"], f"{run['rhat']:.4f}", f"{run['ess']:.0f}", run["draws"] // 4]
        row += [f"{run['seconds']:.0f}", now["method"], *off]
        row += [f"{one['seconds']:.1f}" + ", warns" * bool(one["warnings"]) for one in (now, then)]
        body.append(row)
        print(*row, *now["warnings"], file=sys.stderr, flush=True)
    header = ["set", "verdict", "R-hat", "least ESS", "draws a chain", "seconds"]
    header += ["fast posterior", "mean", "std", "its seconds", f"at {EARLIER}"]
    now, then = np.median(times, axis=0)
    return markdown(header, body) + f"\nMedian seconds of approximate: {now:.1f} and {then:.1f}.\n"


def efficiency(options, earlier):
    """The least bulk ESS of x for each second of `sample`."""
    body = []
    for name in options.only or TIMED:
        then, now = (apart(sampled, name, options, each) for each in (earlier, None))
        cells = [f"{one['ess']:.0f} in {one['seconds']:.0f} s" for one in (now, then)]
        ratio = now["ess"] / now["seconds"] / (then["ess"] / then["seconds"])
        body.append([name, *cells, f"{ratio:.1f}"])
        print(*body[-1], file=sys.stderr, flush=True)
    return markdown(["problem", "least ESS", f"at {EARLIER}", "ratio of ESS a second"], body)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("parts", nargs="*", default=["verdicts", "efficiency"])
    parser.add_argument("--index", type=int, default=1, help="constants were tuned on 0 and 2")
    parser.add_argument("--only", nargs="+", help="the names of some sets")
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        function, name, path = arguments.measure
        warnings.simplefilter("ignore")
        found = globals()[function](*problem(arguments.folder, name, arguments.index))
        Path(path).write_bytes(pickle.dumps(found))
    else:
        apart(compiled, "chain", arguments)
        with package(EARLIER) as (_, environment):
            for part in arguments.parts:
                print(globals()[part](arguments, environment), flush=True)
