"""The samplers' figures of docs/performance.md. Run it on an idle machine.

python -m benchmarks.figures.samplers [--plot FILE] [PART ...]
"""

import argparse
import gc
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np

import sppsbl
from benchmarks.common.tables import markdown
from sppsbl.inference.chains.arviz_compat import rhat_and_ess
from sppsbl.inference.results.container import diagnostics_of, values_of
from sppsbl.model.base.scalars import as_parts
from sppsbl.model.data.arguments import as_problem
from sppsbl.validation import signals
from sppsbl.validation.calibration import PRIOR
from sppsbl.validation.metrics import nmse
from sppsbl.validation.runner import executor_for

SEED, SAMPLERS = 43, ("gibbs", "nuts")


def quantities(draws, learned):
    """x, log λ and the noise, as (draws, K)."""
    parts = [as_parts(values_of(draws, "x")), np.log(values_of(draws, "precision"))]
    parts += [values_of(draws, "noise_std")] * learned
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def differences(first, second):
    """Of means and of 10/50/90% quantiles, in Monte Carlo errors from 40 batches.

    Quantiles are compared by the share of each sample below the pooled quantile. The quantile
    itself has no usable standard error where it falls in the gap between two modes.
    """
    cuts = np.quantile(np.vstack([first, second]), [0.1, 0.5, 0.9], axis=0)
    a, b = (
        np.hstack([values, *(values < cut for cut in cuts)])
        .reshape(40, len(values) // 40, -1)
        .mean(axis=1)
        for values in (first, second)
    )
    return (a - b).mean(axis=0) / np.sqrt((a.var(axis=0, ddof=1) + b.var(axis=0, ddof=1)) / 40)


def agreement(options):
    rng = np.random.default_rng(SEED)
    x = np.zeros((4, 6))
    x[1, 1:5], x[2, 2:4] = rng.standard_normal(4), 1
    real = signals.measure(x.ravel(), 14, 25, rng)
    fading = x.reshape(-1, 1) * (rng.standard_normal((24, 3)) + 1j * rng.standard_normal((24, 3)))
    Phi = real.Phi * np.exp(2j * np.pi * rng.random(real.Phi.shape))
    other, grid = sppsbl.Prior(a=0.5, b=0.01, c=2, d=2, g=2, h=0.01), sppsbl.grid(4, 6)
    cases = {
        "chain, noise learned": (real, {}),
        "chain, noise learned, other prior": (real, {"prior": other}),
        "chain, noise given": (real, {"noise_std": real.noise_std}),
        "grid, noise learned": (real, {"graph": grid}),
        "grid, noise given, other prior": (
            real,
            {"graph": grid, "noise_std": real.noise_std, "prior": other},
        ),
        "complex": (signals.add_noise(Phi, fading[:, 0], 20, rng), {}),
        "complex, 3 joint snapshots": (signals.add_noise(Phi, fading, 20, rng), {"joint": True}),
    }
    body = []
    for index, (name, (p, model)) in enumerate(cases.items()):
        settings = {"draws": 2000, "seed": index, "progress": False, **model}
        runs = (sppsbl.sample(p.Phi, p.y, sampler=sampler, **settings) for sampler in SAMPLERS)
        z = differences(*(quantities(draws, "noise_std" not in model) for draws in runs))
        body.append([name, z.size, f"{np.sqrt(np.mean(z**2)):.2f}", f"{np.abs(z).max():.1f}"])
    return markdown(["case", "comparisons", "rms z", "largest z"], body)


def calibration(options):
    cases = {
        "Gibbs": {},
        "NUTS": {"sampler": "nuts"},
        "Gibbs, like columns": {"correlation": 0.98},
        "Gibbs, like columns, complex": {"correlation": 0.98, "is_complex": True, "snapshots": 2},
        "Gibbs, told b twice too large": {"sampler_prior": replace(PRIOR, b=2 * PRIOR.b)},
    }
    lines = []
    with executor_for() as executor:
        for name, case in cases.items():
            found = sppsbl.calibrate(seed=SEED, executor=executor, progress=False, **case)
            lines.append(f"{name}. {found}")
    found.plot().savefig(options.plot, dpi=90)
    return "\n".join(lines) + "\n"


def one_run(sampler, trial):
    Phi, y, _, _ = signals.heteroscedastic((SEED, trial), snr=25)
    start = time.perf_counter()
    x = sppsbl.sample(Phi, y, sampler=sampler, progress=False).posterior["x"].to_numpy()
    return time.perf_counter() - start, rhat_and_ess(x)[1].min()


def efficiency(options):
    """Default runs at 80 x 162, each in a fresh process so that it pays for compiling."""
    body = []
    for trial in range(3):
        found = []
        for sampler in SAMPLERS:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                found.append(pool.submit(one_run, sampler, trial).result())
        rates = [ess / seconds for seconds, ess in found]
        body.append(
            [
                trial,
                *(f"{ess:.0f} in {seconds:.1f} s" for seconds, ess in found),
                f"{rates[0] / rates[1]:.1f}",
            ]
        )
    return markdown(
        ["problem", "Gibbs, least ESS", "NUTS, least ESS", "ratio of ESS a second"], body
    )


def repetition(options):
    """200 samplings of one shape; resident memory is read from Linux's /proc."""
    events, body = [], []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for sampler in SAMPLERS:
        marks = []
        for trial in range(200):
            Phi, y, _, _ = signals.heteroscedastic((SEED, trial), m=10, n=20, nonzeros=4, blocks=1)
            sppsbl.sample(Phi, y, sampler=sampler, chains=2, warmup=10, draws=10, progress=False)
            if trial in (0, 19, 199):
                gc.collect()
                resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
                marks.append((sum("backend_compile" in name for name in events), resident / 1024))
        body.append([sampler, marks[2][0] - marks[0][0], f"{marks[2][1] - marks[1][1]:+.1f}"])
    return markdown(["sampler", "compilations after the first run", "MiB, run 20 to run 200"], body)


def operator(options):
    """A default run through a subsampled DCT of 8,192."""
    Phi, y, x, noise_std = signals.subsampled_dct(SEED, n=8192)
    start = time.perf_counter()
    draws = sppsbl.sample(Phi, y, progress=False)
    seconds, found = time.perf_counter() - start, diagnostics_of(draws, as_problem(Phi, y))
    row = [f"{seconds:.0f}", found.draws, f"{found.rhat:.4f}", f"{found.ess:.0f}"]
    row.append(f"{nmse(values_of(draws, 'x').mean(axis=0), x):.2g}")
    row.append(f"{values_of(draws, 'noise_std').mean() / noise_std:.2f}")
    return markdown(["seconds", "draws", "R-hat", "least ESS", "NMSE", "noise / truth"], [row])


PARTS = {part.__name__: part for part in (efficiency, repetition, agreement, calibration, operator)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--plot", default="calibration.png")
    arguments = parser.parse_args()
    for part in arguments.parts:
        print(PARTS[part](arguments), flush=True)
