"""The fast posterior, against sampling and against its own definitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from problems import blocks, events
from scipy import stats
from scipy.sparse.linalg import aslinearoperator

import sppsbl
from sppsbl.cli import main
from sppsbl.inference.ep import approximate as fast
from sppsbl.inference.ep.marginals import Mixture
from sppsbl.inference.mcmc.container import values_of

# In posterior radii: EP's own error, and that of 400 effective draws, 0.05, three times over.
NEAR = 0.3


def radii(found, expected, std):
    return np.linalg.norm(found - expected) / np.linalg.norm(std)


@pytest.fixture(scope="module")
def quick(report):
    return sppsbl.approximate(report.fit)


def test_it_matches_the_draws_where_em_does_not(report, quick):
    x = values_of(report.posterior, "x")
    std = x.std(axis=0)
    assert quick.method == "ep"
    assert radii(quick.mean, x.mean(axis=0), std) < NEAR
    assert radii(quick.std, std, std) < NEAR < radii(report.fit.std, std, std)
    low, high = quick.interval(0.9)
    assert np.mean((low <= x) & (x <= high)) == pytest.approx(0.9, abs=0.04)
    chance = np.mean(abs(x) > values_of(report.posterior, "noise_std")[:, None], axis=0)
    assert abs(quick.inclusion - chance).mean() < 0.03


@pytest.mark.parametrize(
    "options",
    [
        {"is_complex": True, "joint": True, "graph": sppsbl.ring(96, 2), "standardize": True},
        {"coupling": "a-ebsbl", "noise_std": 0.03, "intercept": True, "basis": np.eye(96)[::-1]},
    ],
    ids=["complex", "basis"],
)
def test_other_models_match_too(options):
    options = dict(options)
    Phi, y, _, _ = blocks(0, is_complex=options.pop("is_complex", False))
    y = np.c_[y, 1j * y + blocks(1, is_complex=True).y / 30] if "joint" in options else y + 3
    draws = sppsbl.sample(Phi, y, draws=200, progress=False, **options)
    quick = sppsbl.approximate(sppsbl.fit(Phi, y, **options))
    signal = values_of(draws, "signal" if "basis" in options else "x")
    std = signal.std(axis=0)
    assert radii(quick.signal, signal.mean(axis=0), std) < NEAR
    assert radii(quick.signal_std, std, std) < NEAR
    if "intercept" in options:
        baseline = values_of(draws, "intercept")
        assert quick.intercept == pytest.approx(baseline.mean(), abs=NEAR * baseline.std())
        assert quick.intercept_std == pytest.approx(baseline.std(), rel=0.2)


def test_the_matrix_free_route_and_separate_signals_give_the_same():
    Phi, y, _, _ = blocks(2, m=120, n=300)
    alone = sppsbl.approximate(sppsbl.fit(Phi, y))
    free = sppsbl.approximate(sppsbl.fit(aslinearoperator(Phi), y, method="matrix-free"))
    both = sppsbl.approximate(sppsbl.fit(Phi, np.c_[y, 1e6 * y]))
    for mean, std in [(free.mean, free.std), (both.mean[:, 1] / 1e6, both.std[:, 1] / 1e6)]:
        assert max(radii(mean, alone.mean, alone.std), radii(std, alone.std, alone.std)) < NEAR


def test_an_images_error_is_about_what_is_claimed():
    rng = np.random.default_rng(0)
    X, Phi = np.zeros((32, 32)), rng.standard_normal((20, 32))
    X[6:19, 9:22] = 1
    fit = sppsbl.fit_image(Phi, Phi @ X + 0.2 * rng.standard_normal((20, 32)), basis="haar")
    quick = sppsbl.approximate(fit)
    assert 0.5 < radii(quick.signal, X, quick.signal_std) < 1.3
    assert quick.inclusion.shape == quick.interval()[0].shape == X.shape


def test_a_seed_fixes_it(report, quick):
    np.testing.assert_array_equal(sppsbl.approximate(report.fit).std, quick.std)
    assert not np.array_equal(sppsbl.approximate(report.fit, seed=1).std, quick.std)


def test_a_mixtures_quantiles_equal_scipys():
    mixture = Mixture(np.array([[2.0]]), np.array([[0.5]]), np.array([[[0.01, 0.9]]]))
    parts = stats.norm([0.02, 1.8], np.sqrt([0.005, 0.45]))
    for level in (0.05, 0.6):
        assert parts.cdf(mixture.quantile(level)[0, 0]).mean() == pytest.approx(level, abs=1e-6)
    ring = mixture._replace(centre=np.array([[2j]]))
    rice = stats.rice(parts.mean() / parts.std() * 2**0.5, scale=parts.std() / 2**0.5)
    assert rice.cdf(ring.magnitude_quantile(0.9)[0, 0]).mean() == pytest.approx(0.9, abs=1e-3)


@pytest.fixture(scope="module")
def coherent():
    Phi, y, _, _ = events(0)
    return sppsbl.fit(Phi[:40, :40], y[:40])


@pytest.fixture(scope="module")
def fallen_back(coherent):
    return sppsbl.approximate(coherent, progress=False)


def test_gibbs_takes_over_on_coherent_columns(fallen_back):
    assert (fallen_back.method, fallen_back.warnings) == ("gibbs", ())
    assert "Gibbs" in repr(fallen_back)
    assert fallen_back.inclusion[20:23].min() > 0.9


def test_where_neither_can_serve_it_warns(coherent, report, monkeypatch):
    monkeypatch.setattr("sppsbl.inference.mcmc.plan.MAX_WORK", 1)
    monkeypatch.setattr(fast, "MAX_GAP", 0)
    for fit, words in ((coherent, "so alike"), (report.fit, "did not settle")):
        with pytest.warns(sppsbl.ConvergenceWarning, match=words):
            quick = sppsbl.approximate(fit)
        assert np.isfinite([quick.mean, quick.std]).all()
        assert "Do not trust" in " ".join(repr(quick).split())


def test_compare_judges_its_centre_and_its_spreads(report, quick):
    judged = sppsbl.compare(quick, report.posterior)
    assert judged.verdict == "agree"
    assert "fast posterior match" in repr(judged)
    for spoiled, words in [
        (replace(quick, std=quick.std / 2), "standard deviations"),
        (replace(quick, mean=quick.mean + quick.std / 2), "means"),
    ]:
        judged = sppsbl.compare(spoiled, report.posterior)
        assert (judged.verdict, len(judged.reasons)) == ("disagree", 2)
        assert words in judged.reasons[0]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
def test_it_opens_again_whole(report, quick, fallen_back, tmp_path, suffix):
    sppsbl.save(sppsbl.compare(quick, report.posterior), tmp_path / f"report{suffix}")
    sppsbl.save(fallen_back, tmp_path / f"gibbs{suffix}")
    opened = [sppsbl.load(tmp_path / f"{name}{suffix}") for name in ("report", "gibbs")]
    for found, expected in ((opened[0].approximation, quick), (opened[1], fallen_back)):
        assert repr(found) == repr(expected)
        for name in ("mean", "std", "inclusion", "signal_std", "noise_std", "covariate_mean"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
        np.testing.assert_array_equal(found.interval(0.5), expected.interval(0.5))


def test_the_command_writes_its_intervals(base, quick, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("p.npz", Phi=base.Phi, y=base.y)
    with pytest.raises(SystemExit, match="0"):
        main(["approximate", "p.npz", "--out", "q.csv", "--plot", "q.png"])
    np.testing.assert_allclose(pd.read_csv("q.csv")[["low_90", "high_90"]].T, quick.interval(0.9))


def test_bad_input_is_named(base, quick):
    with pytest.raises(ValueError, match="takes a Fit"):
        sppsbl.approximate(base.y)
    with pytest.raises(ValueError, match="switches"):
        sppsbl.approximate(sppsbl.fit(base.Phi, base.y, coupling="burst"))
    with pytest.raises(ValueError, match="between 0 and 1"):
        quick.interval(90)


def test_the_error_of_the_short_chains_spread_is_what_repeats_show():
    runs = np.random.default_rng(0).standard_t(6, (40, 4, 250, 30))
    pooled = runs.std(axis=(1, 2))
    repeated = np.sqrt(pooled.var(axis=0, ddof=1).sum() / (pooled**2).mean(axis=0).sum())
    # 40 runs of 30 coefficients give each side to 2 or 3%, so this is about four standard errors.
    assert np.mean([fast.error_of_std(x) for x in runs]) == pytest.approx(repeated, rel=0.12)


def test_short_chains_that_disagree_on_the_spread_warn(base, monkeypatch):
    monkeypatch.setattr("sppsbl.inference.ep.approximate._is_coherent", lambda *_: True)
    monkeypatch.setattr("sppsbl.inference.ep.approximate.error_of_std", lambda x: 0.3)
    with pytest.warns(sppsbl.ConvergenceWarning, match="uncertain by 30%"):
        sppsbl.approximate(sppsbl.fit(base.Phi, base.y), progress=False)
