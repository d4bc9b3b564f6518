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

EARLIER = "d19e334"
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
LIMIT = 0.175  # in units of √tr Σ, past which `approximate` is to warn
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
# In each of four chains, for the run that `approximate` is measured against. On spectra, the std
# from `validate`'s own draws is itself off by more than LIMIT.
REFERENCE_DRAWS = 3000
SNAPSHOT_REFERENCE_DRAWS = 1000  # with many snapshots, more would not fit in memory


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
    """Return the verdict of `validate`, its reasons and its time."""
    report, seconds = timed(sppsbl.validate, Phi, y, **options)
    return {"verdict": report.verdict, "reasons": report.reasons, "seconds": seconds}


def reference(Phi, y, options):
    """Return the means and the std of a long MCMC run, in each space."""
    # The earlier release, which also runs this script, has none of these.
    from sppsbl.inference.results.container import effects_in, values_of
    from sppsbl.inference.results.spaces import Spaces, summary_of_draws

    fit = sppsbl.fit(Phi, y, **options)
    has_snapshots = np.size(y) > len(y)
    count = SNAPSHOT_REFERENCE_DRAWS if has_snapshots else REFERENCE_DRAWS
    draws = sppsbl.sample(fit, draws=count, seed=99, progress=False)
    spaces = Spaces(fit.problem.transform)
    return summary_of_draws(spaces.of_draws(values_of(draws, "x"), effects_in(draws)))


def approximated(Phi, y, options):
    fit, runs = sppsbl.fit(Phi, y, **options), []
    sppsbl.approximate(sppsbl.fit(np.ones((4, 3)) + np.eye(4, 3), np.ones(4), 0.1), progress=False)
    for seed in range(arguments.seeds):
        quick, seconds = timed(sppsbl.approximate, fit, seed=seed, progress=False)
        kept = {name: getattr(quick, name) for name in ("method", "warnings")}
        runs.append(kept | {"seconds": seconds, "file": as_file(quick)})
    return runs


def as_file(result):
    with tempfile.TemporaryDirectory() as scratch:
        sppsbl.save(result, path := Path(scratch, "result.npz"))
        return path.read_bytes()


def opened(run):
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "result.npz")).write_bytes(run["file"])
        return sppsbl.load(path)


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
    """`validate`; and both releases' `approximate`, with its distance from a long run."""
    body, silent, total = [], np.zeros(2, int), 0
    for name in options.only or SETS + BLURS:
        run = apart(validated, name, options)
        both = [apart(approximated, name, options, each) for each in (None, earlier)]
        exact = apart(reference, name, options)
        far = np.array([[distance_from(exact, quick) for quick in runs] for runs in both])
        warned = np.array([[bool(quick["warnings"]) for quick in runs] for runs in both])
        seconds = [np.mean([quick["seconds"] for quick in runs]) for runs in both]
        if both[0][0]["method"] == "gibbs":
            silent += np.sum((far > LIMIT) & ~warned, axis=1)
            total += options.seeds
        row = [name, run["verdict"], f"{run['seconds']:.0f}", both[0][0]["method"]]
        row += [f"{value:.1f}" for value in seconds]
        row += [f"{value:.2f}" for value in np.sqrt(np.mean(far**2, axis=1))]
        body.append([*row, *warned.sum(axis=1)])
        print(*body[-1], *silent, total, *run["reasons"], file=sys.stderr, flush=True)
    header = ["set", "verdict", "seconds", "fast posterior", "seconds", "then"]
    header += ["distance", "then", "warns", "then"]
    return markdown(header, body) + (
        f"\nOf {total} runs of the short chains, {silent[0]} are past their limit with no warning; "
        f"at {EARLIER}, {silent[1]}.\n"
    )


def distance_from(exact, run):
    """Return the largest distance of a run's means or std from the `exact` ones, in any space."""
    from sppsbl.inference.results.spaces import Spaces, distances

    quick = opened(run)
    data, transform, _ = quick.problem
    claimed = Spaces(transform).summary_of(quick)
    of_means = distances(claimed.mean, exact.mean, exact.std, data.separate)
    of_stds = distances(claimed.std, exact.std, exact.std, data.separate)
    return max(*of_means.values(), *of_stds.values())


def waits(options, earlier):
    """The time of `approximate` alone."""
    body, seconds = [], []
    for name in options.only or SETS:
        both = [apart(approximated, name, options, each) for each in (None, earlier)]
        now, then = (np.mean([quick["seconds"] for quick in runs]) for runs in both)
        seconds.append([now, then])
        body.append([name, both[0][0]["method"], *(f"{v:.2f}" for v in (now, then, now / then))])
        print(*body[-1], file=sys.stderr, flush=True)
    now, then = np.transpose(seconds)
    return markdown(["set", "method", "seconds", f"at {EARLIER}", "ratio"], body) + (
        f"\nThe ratio of the totals is {now.sum() / then.sum():.2f}, and the geometric mean of the "
        f"ratios {np.exp(np.mean(np.log(now / then))):.2f}.\n"
    )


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
