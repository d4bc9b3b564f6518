"""basis="auto" on smooth signals, and background="smooth" on drifting baselines.

python -m benchmarks.figures.smooth {basis,paper,background,intervals,advice} [--seeds A B]

Seeds below 10 were used for tuning. "background" needs pybaselines. With --folder, the fetal ECG
and the EEG in it join the recordings.
"""

import argparse
import itertools
import time
import warnings
from collections import Counter, defaultdict

import numpy as np
from scipy.fft import idct

import sppsbl
from benchmarks.common.smooth_problems import DRIFTS, LENGTH, drifting, recordings, test_signals
from benchmarks.common.tables import markdown
from sppsbl.validation import baselines, signals
from sppsbl.validation.metrics import nmse

BSBL_BLOCKS = (8, 16, 32)
ARPLS_LAMBDAS = 10.0 ** np.arange(2, 8)
PAPER_SIGNALS = (signals.heteroscedastic, signals.multi_pattern, signals.markov_chain)


def geometric_mean(values):
    return np.exp(np.mean(np.log(values), axis=0))


def timed_fit(Phi, y, **options):
    """Return the fit, and its CPU seconds."""
    start = time.process_time()
    fit = sppsbl.fit(Phi, y, progress=False, **options)
    return fit, time.process_time() - start


def bsbl_error(example, B):
    """Return the NMSE of BSBL in the basis `B`, given the noise level and its best block length."""
    Phi, y, x, noise_std = example
    estimates = [B @ baselines.bsbl(Phi @ B, y, noise_std, block=block) for block in BSBL_BLOCKS]
    return min(nmse(estimate, x) for estimate in estimates)


def basis(seeds, folder):
    """basis="auto" beside no basis, the DCT, sym4, and BSBL on the samples and in the DCT."""
    samples = np.eye(LENGTH)
    cosines = idct(samples, axis=0, norm="ortho")
    errors = defaultdict(list)
    chosen = defaultdict(Counter)
    time_ratios = []
    for seed in seeds:
        for name, example in recordings(seed, folder):
            Phi, y, x, _ = example
            auto, auto_seconds = timed_fit(Phi, y, basis="auto")
            plain, plain_seconds = timed_fit(Phi, y, prior="auto")
            named = [timed_fit(Phi, y, basis=one, prior="auto")[0] for one in ("dct", "sym4")]
            row = [nmse(fit.signal, x) for fit in (auto, plain, *named)]
            errors[name].append([*row, bsbl_error(example, samples), bsbl_error(example, cosines)])
            chosen[name][auto.basis] += 1
            time_ratios.append(auto_seconds / plain_seconds)

    means = {name: geometric_mean(rows) for name, rows in errors.items()}
    body = [
        [name, *(f"{error:.3f}" for error in row), str(chosen[name].most_common(1)[0][0])]
        for name, row in means.items()
    ]
    auto, _, dct, sym4, bsbl, bsbl_in_dct = np.vstack(list(errors.values())).T
    header = ["NMSE", "auto", "no basis", "dct", "sym4", "BSBL", "BSBL in the DCT", "chosen"]
    return markdown(header, body) + (
        f"\nOver BSBL: {geometric_mean(auto / bsbl):.2f}, and in the DCT "
        f"{geometric_mean(auto / bsbl_in_dct):.2f}. Over the better of dct and sym4 in each "
        f"problem: {geometric_mean(auto / np.minimum(dct, sym4)):.2f}. Time over prior='auto': "
        f"median {np.median(time_ratios):.1f}, most {max(time_ratios):.1f}.\n"
    )


def paper(seeds, _):
    """basis="auto" over prior="auto" on the paper's signals, which are not smooth."""
    body = []
    for make in PAPER_SIGNALS:
        rows = []
        for seed in seeds:
            Phi, y, x, _ = make(seed)
            auto, auto_seconds = timed_fit(Phi, y, basis="auto")
            plain, plain_seconds = timed_fit(Phi, y, prior="auto")
            errors = nmse(auto.signal, x), nmse(plain.signal, x)
            rows.append([*errors, auto_seconds, plain_seconds, auto.basis is not None])
        auto, plain, auto_seconds, plain_seconds, has_basis = np.mean(rows, axis=0)
        ratios = f"{auto / plain:.3f}", f"{auto_seconds / plain_seconds:.1f}"
        body.append([make.__name__, *ratios, f"{has_basis:.0%}"])
    return markdown(["signal", "NMSE ratio", "time ratio", "a basis is chosen"], body)


def background(seeds, _):
    """NMSE of the peaks' part of y, beside arPLS at its best λ for each problem and then a fit."""
    from pybaselines import Baseline

    body = []
    for kind, positive in itertools.product(("peaks", "decays"), (True, False)):
        options = {"prior": "auto", "positive": positive}
        drifts = []
        flats = []
        for seed in seeds:
            Phi, y, x, _ = drifting(kind, DRIFTS[seed % len(DRIFTS)], seed)
            corrected = [y - Baseline().arpls(y, lam)[0] for lam in ARPLS_LAMBDAS]
            two_steps = [timed_fit(Phi, rest, **options)[0] for rest in corrected]
            smooth, seconds = timed_fit(Phi, y, background="smooth", **options)
            flat, flat_seconds = timed_fit(Phi, y, intercept=True, **options)
            errors = [nmse(Phi @ fit.mean, Phi @ x) for fit in (smooth, flat, *two_steps)]
            drifts.append([*errors[:2], min(errors[2:]), seconds / flat_seconds])

            Phi, y, x, _ = drifting(kind, "none", seed)
            smooth, _ = timed_fit(Phi, y, background="smooth", **options)
            flat, _ = timed_fit(Phi, y, intercept=True, **options)
            flats.append(nmse(Phi @ smooth.mean, Phi @ x) / nmse(Phi @ flat.mean, Phi @ x))
        smooth, flat, arpls, time_ratio = geometric_mean(drifts)
        row = [f"{kind}, positive" if positive else kind, f"{smooth:.4f}", f"{flat:.2f}"]
        row += [f"{arpls:.4f}", f"{smooth / arpls:.2f}", f"{geometric_mean(flats):.2f}"]
        body.append([*row, f"{time_ratio:.1f}"])
    header = ["NMSE", "smooth", "intercept", "arPLS first", "over arPLS", "no drift", "time"]
    return markdown(header, body)


def intervals(seeds, folder):
    """What the 90% intervals of `approximate` hold, of the signal and of the background."""
    z = 1.645
    held = defaultdict(list)
    for seed in seeds:
        for _, (Phi, y, x, noise_std) in recordings(seed, folder):
            for name, noise in (("learned", None), ("given", noise_std)):
                fit, _ = timed_fit(Phi, y, noise_std=noise, basis="auto")
                quick = sppsbl.approximate(fit, progress=False)
                low, high = quick.interval(signal=True)
                held[f"signal, noise {name}"].append(np.mean((low <= x) & (x <= high)))
        for kind, positive in itertools.product(("peaks", "decays"), (True, False)):
            Phi, y, x, truth = drifting(kind, DRIFTS[seed % len(DRIFTS)], seed)
            fit, _ = timed_fit(Phi, y, background="smooth", prior="auto", positive=positive)
            quick = sppsbl.approximate(fit, progress=False)
            name = f"background, {kind}, positive" if positive else f"background, {kind}"
            held[name].append(np.mean(abs(quick.background - truth) <= z * quick.background_std))
    body = [
        [name, f"{np.mean(shares):.3f}", f"{np.std(shares) / np.sqrt(len(shares)):.3f}"]
        for name, shares in held.items()
    ]
    return markdown(["90% intervals", "hold", "standard error"], body)


def advice(seeds, folder):
    """How often a plain fit advises the option that would at least halve its error.

    A flat baseline never counts as needing a background, although with x ≥ 0 one can halve the
    error, by `BACKGROUND_BIAS_FACTOR`.
    """
    advised = defaultdict(list)
    for seed, prior in itertools.product(seeds, (None, "auto")):
        for _, (Phi, y, x, _) in [*recordings(seed, folder), *test_signals(seed)]:
            plain, _ = timed_fit(Phi, y, prior=prior)
            better, _ = timed_fit(Phi, y, basis="auto")
            needs = nmse(better.signal, x) < nmse(plain.signal, x) / 2
            advised["basis", needs].append("basis='auto'" in " ".join(plain.warnings))
        shapes = (DRIFTS[seed % len(DRIFTS)], "none")
        for kind, positive, shape in itertools.product(("peaks", "decays"), (True, False), shapes):
            Phi, y, x, _ = drifting(kind, shape, seed)
            plain, _ = timed_fit(Phi, y, intercept=True, prior=prior, positive=positive)
            better, _ = timed_fit(Phi, y, background="smooth", prior=prior, positive=positive)
            halves = nmse(Phi @ better.mean, Phi @ x) < nmse(Phi @ plain.mean, Phi @ x) / 2
            needs = halves and shape != "none"
            advised["background", needs].append("background='smooth'" in " ".join(plain.warnings))
    body = [
        [option, "yes" if needs else "no", f"{sum(cases)} of {len(cases)}"]
        for (option, needs), cases in sorted(advised.items())
    ]
    return markdown(["option", "it is needed", "advised"], body)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (basis, paper, background, intervals, advice)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", nargs=2, type=int, default=(10, 18), help="first, and past last")
    parser.add_argument("--folder")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(parts[arguments.part](range(*arguments.seeds), arguments.folder))
