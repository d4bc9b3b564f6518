"""Sampling and the fast posterior on problems from real fields, beside an earlier release.

python -m benchmarks.figures.coherent FOLDER [verdicts] [waits] [efficiency] [compiling]
    [--index 1] [--seeds 10] [--only NAME ...] [--wall]

FOLDER holds the data, which are not ours to ship, and a `score.py` whose `instance(name, index)`
gives (Phi, y, options). The small blurs need no data. Each measurement is made in a fresh process,
after the imports; numba's code is compiled beforehand, as it is from a user's second run on. Times
are CPU seconds, or with --wall those of the clock, for which the machine must be idle.
"""

import argparse
import os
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

EARLIER = "4b1fa7e"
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
BLURS = ["blur-1", "blur-2", "blur-3"]
LIMIT = 0.175  # posterior radii, past which `approximate` is to warn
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
    if name in BLURS:
        rng, at = np.random.default_rng((43, index, BLURS.index(name))), np.arange(75)
        x = np.repeat(rng.permutation(15) < 2, 5) * rng.normal(size=75)
        Phi = np.exp(-0.5 * (np.subtract.outer(at, at) / 2) ** 2)
        return *signals.add_noise(Phi, x, 30, rng)[:2], {"progress": False}
    sys.path.insert(0, folder)
    from score import instance

    Phi, y, options = instance(name, index)
    return Phi, y, options | {"prior": "auto", "progress": False}


def timed(function, *arguments, **options):
    clock = time.perf_counter if "--wall" in sys.argv else time.process_time
    start = clock()
    return function(*arguments, **options), clock() - start


def validated(Phi, y, options):
    report, seconds = timed(sppsbl.validate, Phi, y, **options)
    x = report.posterior.posterior["x"].stack(sample=("chain", "draw")).transpose("sample", ...)
    x = x.to_numpy() @ [1, 1j] if "part" in x.dims else x.to_numpy()
    found = {"verdict": report.verdict, "seconds": seconds, "mean": x.mean(0), "std": x.std(0)}
    return report.figures | found


def approximated(Phi, y, options):
    fit, runs = sppsbl.fit(Phi, y, **options), []
    for seed in range(arguments.seeds):
        quick, seconds = timed(sppsbl.approximate, fit, seed=seed, progress=False)
        kept = {name: getattr(quick, name) for name in ("mean", "std", "method", "warnings")}
        runs.append(kept | {"seconds": seconds})
    return runs


def sampled(Phi, y, options):
    """The time of the fit, which `sample` makes first, is taken off."""
    import arviz as az

    _, fitting = timed(sppsbl.fit, Phi, y, **options)
    draws, seconds = timed(sppsbl.sample, Phi, y, draws=DRAWS, **options)
    return {"ess": float(az.ess(draws, var_names=["x"])["x"].min()), "seconds": seconds - fitting}


def first_draw(Phi, y, options):
    sppsbl.sample(Phi, y, draws=1, warmup=0, chains=1, **options)


def compiled(*_):
    Phi = np.ones((4, 3)) + np.eye(4, 3)
    for factor, positive in ((1, False), (1j, False), (1, True)):
        first_draw(factor * Phi, factor * Phi[:, 0], {"positive": positive, "progress": False})


def compiling_once(*problem):
    import arviz  # noqa: F401, so that its import is not timed

    return timed(first_draw, *problem)[1]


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
            f"--seeds={options.seeds}",
        ]
        command += ["--measure", function.__name__, name, str(path)] + ["--wall"] * options.wall
        subprocess.run(command, env=environment, check=True)
        return pickle.loads(path.read_bytes())


def verdicts(options, earlier):
    """`validate`; and `approximate`, with its distance from both releases' draws."""
    body, speeds, silent, total = [], [], np.zeros(2, int), 0
    for name in options.only or SETS + BLURS:
        run, old_run = (apart(validated, name, options, each) for each in (None, earlier))
        both = [apart(approximated, name, options, each) for each in (None, earlier)]
        long_run = pooled([run, *[old_run] * (old_run["verdict"] != "inconclusive")])
        far = np.array([[distance(quick, long_run) for quick in runs] for runs in both])
        seconds, warned = (
            np.array([[measure(quick) for quick in runs] for runs in both])
            for measure in (lambda quick: quick["seconds"], lambda quick: bool(quick["warnings"]))
        )
        now, then = seconds.mean(axis=1)
        if is_gibbs := both[0][0]["method"] == "gibbs":
            silent, total = silent + np.sum((far > LIMIT) & ~warned, axis=1), total + options.seeds
        speeds.append([old_run["seconds"] / run["seconds"], then / now if is_gibbs else np.nan])
        speeds[-1] = speeds[-1] if name not in BLURS else [np.nan] * 2
        row = [name, run["verdict"], old_run["verdict"], f"{run['seconds']:.0f}"]
        row += [f"{old_run['seconds']:.0f}", both[0][0]["method"], f"{now:.1f}", f"{then:.1f}"]
        body.append([*row, *(f"{d:.2f}" for d in np.sqrt(np.mean(far**2, axis=1))), *warned.sum(1)])
        print(*body[-1], *silent, total, file=sys.stderr, flush=True)
    header = ["set", "verdict", "then", "seconds", "then", "fast posterior", "seconds", "then"]
    header += ["distance", "then", "warns", "then"]
    validate, approximate = np.exp(np.nanmean(np.log(speeds), axis=0))
    return markdown(header, body) + (
        f"\nTimes as fast as {EARLIER} on the field sets, as a geometric mean: validate "
        f"{validate:.2f}, short chains {approximate:.2f}.\nOf {total} runs of the short chains, "
        f"{silent[0]} are past their limit with no warning; then, {silent[1]}.\n"
    )


def pooled(runs):
    """The mean and the std of the draws of all the `runs`, each counting alike."""
    means, stds = (np.array([run[part] for run in runs]) for part in ("mean", "std"))
    return {"mean": means.mean(axis=0), "std": np.sqrt(means.var(axis=0) + (stds**2).mean(axis=0))}


def waits(options, earlier):
    """`approximate` alone, on the sets where it runs chains."""
    body = []
    for name in options.only or SETS:
        both = [apart(approximated, name, options, each) for each in (None, earlier)]
        now, then = (np.mean([quick["seconds"] for quick in runs]) for runs in both)
        if both[0][0]["method"] == "gibbs":
            body.append([name, *(f"{value:.2f}" for value in (now, then, then / now))])
    return markdown(["set", "seconds", f"at {EARLIER}", "times as fast"], body)


def distance(quick, run):
    """Of the means or of the std, whichever is larger. It includes the error of the `run`."""
    farthest = max(np.linalg.norm(quick[part] - run[part]) for part in ("mean", "std"))
    return farthest / np.linalg.norm(run["std"])


def compiling(options, earlier):
    """The first draw, with an empty cache."""
    body = []
    for name in ("heteroscedastic", BLURS[0]):
        seconds = []
        for each in (os.environ, earlier):
            with tempfile.TemporaryDirectory() as empty:
                seconds += [apart(compiling_once, name, options, each | {"NUMBA_CACHE_DIR": empty})]
        body.append([name, *(f"{value:.1f}" for value in (*seconds, seconds[1] / seconds[0]))])
    return markdown(["problem", "seconds", f"at {EARLIER}", "times as fast"], body)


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
    parser.add_argument("parts", nargs="*", default=["verdicts"])
    parser.add_argument("--index", type=int, default=1, help="constants were tuned on 0 and 2")
    parser.add_argument("--only", nargs="+", help="the names of some sets")
    parser.add_argument("--seeds", type=int, default=10, help="runs of `approximate` on each")
    parser.add_argument("--wall", action="store_true")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        function, name, path = arguments.measure
        warnings.simplefilter("ignore")
        found = globals()[function](*problem(arguments.folder, name, arguments.index))
        Path(path).write_bytes(pickle.dumps(found))
    else:
        with package(EARLIER) as (_, environment):
            for each in (None, environment):
                apart(compiled, "chain", arguments, each)
            for part in arguments.parts:
                print(globals()[part](arguments, environment), flush=True)
