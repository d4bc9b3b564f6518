"""How often credible intervals, prediction intervals and credible sets hold the truth.

python -m benchmarks.figures.answers [predictions] [weights] [compressible] [spectra] [sets]
    [--folder FOLDER] [--stream 60]

The last two need FOLDER, which holds the field data and their `score.py`.
"""

import argparse
import sys
import warnings
from itertools import product

import numpy as np

import sppsbl
from benchmarks.common.tables import markdown
from sppsbl.model.base.scalars import standard_normal
from sppsbl.validation import signals

Z90, NEW, PROBLEMS = 1.645, 400, 40
VARIANCES = {"precise": 1.0, "noisy": 25.0}
CASES = {
    "50 x 150": (50, 150, ""),
    "80 x 162": (80, 162, ""),
    "80 x 162, noise_cov": (80, 162, "noise_cov"),
    "80 x 162, covariates": (80, 162, "covariates"),
    "80 x 162, complex": (80, 162, "complex"),
}


def held(result, new, y, **of_new):
    """The share of the values of y, or of their two parts, that lie in their 90% intervals."""
    mean, std = result.predict(new, return_std=True, **of_new)
    parts = [(y - mean).real, (y - mean).imag] if np.iscomplexobj(y) else [y - mean]
    return np.mean(np.abs(parts) < Z90 * std / np.sqrt(len(parts)))


def one_problem(rng, m, n, kind):
    """Blocks that fill a tenth of x, at 15 dB."""
    x = signals.heteroscedastic(rng, n=n, nonzeros=n // 10, blocks=2).x
    is_complex = kind == "complex"
    x = x * np.exp(2j * np.pi * rng.random(n)) if is_complex else x
    Phi, noise = (standard_normal(rng, (m + NEW, size), is_complex) for size in (n, 1))
    noise, options, of_new = noise[:, 0] * np.linalg.norm(x) * 10 ** (-15 / 20), {}, {}
    if kind == "noise_cov":
        options["noise_cov"] = C = 0.7 ** abs(np.subtract.outer(np.arange(m), np.arange(m)))
        noise[:m] = np.linalg.cholesky(C) @ noise[:m]
    y = Phi @ x + noise
    if kind == "covariates":
        Z = rng.standard_normal((m + NEW, 3))
        y = y + 5 + Z @ [1, -2, 3]
        options, of_new = {"covariates": Z[:m], "intercept": True}, {"covariates": Z[m:]}
    fit = sppsbl.fit(Phi[:m], y[:m], **options)
    results = fit, sppsbl.approximate(fit, progress=False)
    return [held(result, Phi[m:], y[m:], **of_new) for result in results]


def shares(name, found):
    means, errors = np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    return [name, *(f"{mean:.3f} ± {error:.3f}" for mean, error in zip(means, errors, strict=True))]


def predictions(options):
    body = []
    for name, case in CASES.items():
        rngs = (np.random.default_rng([options.stream, trial]) for trial in range(PROBLEMS))
        body.append(shares(name, [one_problem(rng, *case) for rng in rngs]))
    return markdown(["90% intervals hold", "fit", "approximate"], body)


def unequal_noise(rng, methods):
    """Return the share of new rows in their 90% intervals, by method, call and kind of row.

    The problem is 80 x 162. Every other row is noisy, and the precise ones are at 25 dB. The call
    states the new rows' `noise_cov`, or leaves it at its default.
    """
    m, n = 80, 162
    x = signals.heteroscedastic(rng, n=n, nonzeros=n // 10, blocks=2).x
    Phi = rng.standard_normal((m + NEW, n))
    variances = np.resize(list(VARIANCES.values()), m + NEW)
    noise_std = np.linalg.norm(x) * 10 ** (-25 / 20)
    y = Phi @ x + noise_std * np.sqrt(variances) * rng.standard_normal(m + NEW)

    fit = sppsbl.fit(Phi[:m], y[:m], noise_cov=variances[:m])
    results = {"fit": fit, "approximate": sppsbl.approximate(fit, progress=False)}
    if "sample" in methods:
        results["sample"] = sppsbl.sample(fit, draws=150, progress=False)
    found = {}
    for method, (kind, variance) in product(methods, VARIANCES.items()):
        new = m + np.flatnonzero(variances[m:] == variance)
        share = held_by_draws if method == "sample" else held
        for call, noise_cov in {"default": None, "noise_cov": variance}.items():
            found[method, call, kind] = share(
                results[method], Phi[new], y[new], noise_cov=noise_cov
            )
    return found


def held_by_draws(draws, new, y, **of_new):
    """Return the share of y that lies between the 5% and 95% quantiles of its predictive draws."""
    low, high = sppsbl.predict(draws, new, **of_new).quantile([0.05, 0.95], ("chain", "draw"))
    return np.mean((low.to_numpy() < y) & (y < high.to_numpy()))


def weights(options):
    methods = ["fit", "approximate", "sample"]
    rngs = (np.random.default_rng([options.stream, trial]) for trial in range(PROBLEMS))
    problems = [unequal_noise(rng, methods) for rng in rngs]
    body = []
    for call, kind in product(("noise_cov", "default"), VARIANCES):
        found = [[problem[method, call, kind] for method in methods] for problem in problems]
        body.append(shares(f"{kind} rows, {call}", found))
    return markdown(["90% intervals hold", *methods], body)


def power_law_coverage(rng, snr, prior):
    """Return the share of x in its 90% intervals, where x_i ~ N(0, 1/i³) and Φ is 80 x 162."""
    x = rng.standard_normal(162) / np.arange(1, 163) ** 1.5
    Phi, y, _, _ = signals.measure(x, 80, snr, rng)
    fit = sppsbl.fit(Phi, y, prior=prior, progress=False)
    low, high = sppsbl.approximate(fit, progress=False).interval(0.9)
    return np.mean((low <= x) & (x <= high))


def compressible(options):
    """Return the table of coverage for an x that has no zeros, by prior and SNR."""
    snrs = (20, 40, 60, 80)
    body = []
    for prior in (None, "auto"):
        found = np.empty((PROBLEMS, len(snrs)))
        for trial, (column, snr) in product(range(PROBLEMS), enumerate(snrs)):
            rng = np.random.default_rng([options.stream, trial])
            found[trial, column] = power_law_coverage(rng, snr, prior)
        body.append(shares(prior or "default", found))
    return markdown(["90% intervals hold", *(f"{snr} dB" for snr in snrs)], body)


def spectra(options):
    """Two splits of each of the five responses."""
    from score import load

    z, rng, found = load("nir"), np.random.default_rng(options.stream), []
    keep = np.delete(np.arange(72), [22, 60])  # the two documented outliers
    sets = [(z["gas_X"], z["gas_y"], 50)]
    sets += [(z["dough_X"][keep], y[keep], 39) for y in z["dough_Y"].T]
    for X, y, count in sets * 2:
        seen, new = np.split(rng.permutation(len(y)), [count])
        fit = sppsbl.fit(X[seen], y[seen], intercept=True, prior="auto", progress=False)
        results = fit, sppsbl.approximate(fit, progress=False)
        found.append([held(result, X[new], y[new]) for result in results])
    return markdown(["90% intervals hold", "fit", "approximate"], [shares("spectra", found)])


def fine_mapping(stream):
    """Problems made as in `score.fine_mapping`, each with the indices of its true effects."""
    from score import load

    G, rng = load("genotypes")["X"].astype(float), np.random.default_rng(stream)
    for start in rng.integers(0, 750, 24):
        X, x = G[:, start : start + 250], np.zeros(250)
        causal = rng.choice(250, 3, replace=False)
        x[causal] = rng.normal(size=3) / X[:, causal].std(axis=0)
        y = X @ x + 2 * (X @ x).std() * rng.normal(size=len(X))
        yield X, y, {"intercept": True, "standardize": True}, causal


def bearings_weak(_):
    from score import instance, load

    z = load("doa")
    for index in range(10):
        yield *instance("bearings-weak", index), np.searchsorted(z["theta"], z["source"])


def sets(options):
    body = []
    for make in (fine_mapping, bearings_weak):
        right, sizes, found = [], [], []
        for Phi, y, model, truth in make(options.stream):
            fit = sppsbl.fit(Phi, y, prior="auto", progress=False, **model)
            own = sppsbl.approximate(fit, progress=False).credible_sets(0.95)
            right += [np.isin(truth, members).any() for members in own]
            sizes += map(len, own)
            found += [any(effect in members for members in own) for effect in truth]
        row = [f"{sum(right)} of {len(right)}", np.median(sizes), f"{sum(found)} of {len(found)}"]
        body.append([make.__name__, *row])
        print(*body[-1], file=sys.stderr, flush=True)
    return markdown(["set", "hold a true effect", "median size", "effects found"], body)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["predictions"])
    parser.add_argument("--folder", default="")
    parser.add_argument("--stream", type=int, default=60, help="0 and 1 are for tuning")
    arguments = parser.parse_args()
    sys.path.insert(0, arguments.folder)
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        print(globals()[part](arguments), flush=True)
