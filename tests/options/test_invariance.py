"""What must not matter does not, for every option and every result."""

from functools import cache

import numpy as np
import pytest
from variants import OPTIONS, changes, problem

import sppsbl
from sppsbl.inference.chains.arviz_compat import rhat_and_ess
from sppsbl.inference.checks.residuals import unlike_noise
from sppsbl.inference.results.container import values_of
from sppsbl.inference.results.result import column_norms

PAIRS = [(name, change) for name in OPTIONS for change in changes(name)]
# These leave the standard model as it is but for its scale, so that one seed gives the same draws.
SAME_DRAWS = ("units of columns", "units of y", "units of rows")


def arguments(name, kind):
    given, new = problem(name)
    return changes(name)[kind].applied(given, new) if kind else (given, new)


@cache
def fitted(name, kind=None):
    return sppsbl.fit(**arguments(name, kind)[0])


@cache
def approximated(name, kind=None):
    return sppsbl.approximate(fitted(name, kind), progress=False)


@cache
def sampled(name, kind, draws):
    given = {k: v for k, v in arguments(name, kind)[0].items() if k not in ("update", "tol")}
    return sppsbl.sample(**given, chains=2, warmup=draws // 4, draws=draws, progress=False)


def same(found, expected, tolerance=1e-5):
    assert np.shape(found) == np.shape(expected)
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


def error_of_shares(quick):
    """The relative distance expected between two runs' `inclusion`, which is a share of draws."""
    p, draws = quick.inclusion, quick.marginals.draws.shape[-1]
    return np.sqrt(2 * np.sum(p * (1 - p)) / draws) / np.linalg.norm(p)


def effects(result):
    """The means and the std of all, whether or not the first is called the intercept."""
    pairs = (result.intercept, result.covariate_mean), (result.intercept_std, result.covariate_std)
    return [np.concatenate([[one], rest]) if np.any(one) else rest for one, rest in pairs]


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_a_fit(name, kind):
    then, now, change = fitted(name), fitted(name, kind), changes(name)[kind]
    gain, back = change.gain, change.back
    same(back(now.mean) * abs(gain) / gain, then.mean)
    for field, power in {"std": 1, "adjusted_std": 1, "precision": -2}.items():
        same(back(getattr(now, field), power), getattr(then, field))
    same(back(back(now.covariance()).swapaxes(0, 1)).swapaxes(0, 1), then.covariance())
    same(now.beta[change.order], then.beta)
    same(now.noise_std / change.noise_factor, then.noise_std)
    assert (now.support[change.order] == then.support).all()
    assert (now.n_iter, now.converged) == (then.n_iter, then.converged)
    same(effects(now)[0] / gain, effects(then)[0])
    same(effects(now)[1] / abs(gain), effects(then)[1])
    if name == "basis":
        same(now.signal / gain, then.signal)
        same(now.signal_std / abs(gain), then.signal_std)
    if name == "auto":
        same(*(np.array([[c.evidence, c.score or 0] for c in f.selection]) for f in (now, then)))


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_predictions_and_what_is_said_of_each_row(name, kind):
    then, now, change = fitted(name), fitted(name, kind), changes(name)[kind]
    (mean, std), (new_mean, new_std) = (
        fit.predict(**arguments(name, k)[1], return_std=True)
        for fit, k in ((then, None), (now, kind))
    )
    same(new_mean / change.gain, mean)
    if change.typed:  # its noise has an imaginary part too
        return
    if kind != "units of rows":  # which changes the mean variance, and so that of new rows
        same(new_std / abs(change.gain), std)
    R = np.eye(len(then.weights)) if change.rows is None else change.rows
    same(now.predict() / change.gain, R @ then.predict())
    if kind != "unitary rows":
        own = [fit.predict(return_std=True)[1] for fit in (then, now)]
        same(own[1] / abs(change.gain), abs(R) @ own[0])
        same(now.weights, (R != 0) @ then.weights)
        assert (now.doubtful == (R != 0) @ then.doubtful).all()
    if kind not in ("unitary rows", "order of rows", "reversed chain"):
        assert now.warnings == then.warnings


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_a_fast_posterior(name, kind):
    then, now, change = approximated(name), approximated(name, kind), changes(name)[kind]
    assert (now.method, now.warnings) == (then.method, ())
    # The Monte Carlo error is about 0.1 radii on each side. If EP gives each coefficient the same
    # random numbers as before, only rounding can turn a Metropolis step.
    error = 0.03 if then.method == "ep" and kind != "reversed chain" else 0.3
    mean = change.back(now.mean) * abs(change.gain) / change.gain
    pairs = [(mean, then.mean), (change.back(now.std), then.std)]
    if np.isreal(change.gain):
        ends = zip(now.interval(0.5), then.interval(0.5), strict=True)
        pairs += [(change.back(end), expected) for end, expected in ends]
    norms = column_norms(then)  # so that every coefficient counts, whatever its unit
    for found, expected in pairs:
        distance, radius = (np.linalg.norm(v.T * norms) for v in (found - expected, then.std))
        assert distance < error * radius
    same(now.noise_std / change.noise_factor, then.noise_std, error / 10)
    same(effects(now)[0] / change.gain, effects(then)[0], error / 10)
    same(effects(now)[1] / abs(change.gain), effects(then)[1], error)
    if not change.typed:  # which puts the level of the noise higher by √2
        tolerance = error / 3 if then.method == "ep" else 2.5 * error_of_shares(then)
        same(now.inclusion[change.order], then.inclusion, tolerance)
    if name == "basis":
        same(now.signal_std / abs(change.gain), then.signal_std, error)


@pytest.mark.parametrize(("name", "kind"), [pair for pair in PAIRS if pair[1] in SAME_DRAWS])
def test_draws_in_other_units(name, kind):
    then, now, change = sampled(name, None, 4), sampled(name, kind, 4), changes(name)[kind]
    for variable, power in {"x": 1, "precision": -2}.items():
        same(
            change.back(values_of(now, variable).swapaxes(0, 1), power).swapaxes(0, 1),
            values_of(then, variable),
            1e-4,
        )
    same(values_of(now, "noise_std") / change.noise_factor, values_of(then, "noise_std"), 1e-4)
    rows = then.observed_data["measurement"]
    factor = change.gain * (1 if change.rows is None else change.rows.diagonal()[rows])
    factor = rows.copy(data=factor * np.ones(len(rows)))
    same((now.log_likelihood["y"] + np.log(factor)).values, then.log_likelihood["y"].values, 1e-4)
    # Correlated noise is whitened only up to the sign of each row, which a replicate would show.
    replicate = ["posterior_predictive_given_x"] * (name != "correlated")
    for group in ("observed_data", "posterior_predictive", *replicate):
        same((now[group]["y"] / factor).values, then[group]["y"].values, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [pair for pair in PAIRS if pair[1] not in SAME_DRAWS])
def test_the_posterior(name, kind):
    change, means, errors = changes(name)[kind], [], []
    for own in (None, kind):
        x = values_of(sampled(name, own, 100), "x").swapaxes(0, 1)
        x = change.back(x) * abs(change.gain) / change.gain if own else x
        x = (
            np.stack([x.real, x.imag] if np.iscomplexobj(x) else [x], -1)
            .swapaxes(0, 1)
            .reshape(2, 100, -1)
        )
        means.append(x.mean(axis=(0, 1)))
        errors.append(x.var(axis=(0, 1)) / np.minimum(rhat_and_ess(x)[1], 200))
    z = (means[1] - means[0]) / np.sqrt(sum(errors))
    assert np.mean(z**2) < 1 + 5 * np.sqrt(2 / len(z))


@pytest.mark.parametrize("flaw", ["wild rows", "offset", "correlation"])
def test_checks_of_residuals_ignore_a_phase(flaw):
    z = np.random.default_rng(0).standard_normal((200, 1))
    z = {"wild rows": z**5, "offset": z + 1, "correlation": z + np.roll(z, 1)}[flaw]
    found = [unlike_noise(z * np.exp(1j * angle), 190) for angle in (0, 0.8, 1.6)]
    assert flaw in [finding.check for finding in found[0]]
    assert len({tuple((one.seen, *one.where) for one in own) for own in found}) == 1
