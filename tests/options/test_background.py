"""background="smooth": its evidence, what it learns, the spacing of rows, and new rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d
from sklearn.gaussian_process.kernels import Matern

import sppsbl
from sppsbl.cli import main
from sppsbl.inference.choice import background as search
from sppsbl.inference.choice.candidate import Candidate, fit_candidate
from sppsbl.inference.choice.comparing import drift_penalty
from sppsbl.inference.em.settings import as_settings
from sppsbl.inference.workers import Workers
from sppsbl.model.data.arguments import as_problem
from sppsbl.model.data.drift import Kernel, Splines
from sppsbl.validation.metrics import nmse

M = 120
NOISE = 0.05
T = np.linspace(0, 1, M)
DECAY = np.tril(0.8 ** abs(np.subtract.outer(np.arange(M), np.arange(M))))
SPIKES = {"coupling": "sbl", "prior": sppsbl.Prior(a=0.5)}


def trace(seed, drift=1.0):
    """Return y, x and the background: four spikes that decay, on a sine."""
    rng = np.random.default_rng([41, seed])
    x = np.zeros(M)
    x[rng.choice(np.arange(5, M - 5), 4, replace=False)] = rng.uniform(0.8, 1.5, 4)
    background = 2 + drift * np.sin(2 * np.pi * T)
    return DECAY @ x + background + NOISE * rng.standard_normal(M), x, background


def drift_covariance(positions, size, kernel):
    """τ² S K Sᵀ, with each B-spline evaluated by itself."""
    at = (positions - positions.min()) / np.ptp(positions)
    inner = np.quantile(at, np.arange(65) / 64)
    step = np.median(np.diff(inner))
    knots = np.r_[-3 * step, -2 * step, -step, inner, 1 + step, 1 + 2 * step, 1 + 3 * step]
    splines = [BSpline.basis_element(knots[j : j + 5], extrapolate=False) for j in range(67)]
    S = np.nan_to_num(np.column_stack([spline(at) for spline in splines]))
    centres = np.array([knots[j + 1 : j + 4].mean() for j in range(67)])
    length, smoothness = kernel
    return size**2 * S @ Matern(length, nu=smoothness)(centres[:, None]) @ S.T


@pytest.mark.parametrize("variances", [None, np.linspace(0.5, 4, M)], ids=["even", "uneven"])
def test_the_model_is_that_of_a_noise_covariance(variances):
    y, _, _ = trace(0)
    times = np.sort(np.random.default_rng(0).uniform(0, 7, M))
    coords = {"measurement": times}
    fit = sppsbl.fit(DECAY, y, background="smooth", noise_cov=variances, coords=coords, **SPIKES)
    size, kernel, _ = fit.problem.transform.drift
    drift = fit.noise_std**2 * drift_covariance(times, size, kernel)
    noise = fit.noise_std**2 * np.diag(np.ones(M) if variances is None else variances)
    prior = np.diag(1 / fit.precision)

    # Universal kriging: the intercept by generalised least squares, and then the rest given it.
    inverse = np.linalg.inv(DECAY @ prior @ DECAY.T + drift + noise)
    level = inverse.sum(axis=0) @ y / inverse.sum()
    np.testing.assert_allclose(fit.mean, prior @ DECAY.T @ inverse @ (y - level), atol=1e-6)
    np.testing.assert_allclose(fit.background, level + drift @ inverse @ (y - level), atol=1e-6)
    assert fit.intercept == pytest.approx(fit.background.mean())
    # The density of y, integrated over the intercept.
    log_det = np.linalg.slogdet(inverse).logabsdet - np.log(inverse.sum())
    log_density = (log_det - (y - level) @ inverse @ (y - level) - (M - 1) * np.log(2 * np.pi)) / 2
    assert fit.log_evidence == pytest.approx(log_density)
    np.testing.assert_allclose(fit.predict(), DECAY @ fit.mean + fit.background)


def test_the_update_maximises_the_evidence_at_fixed_precisions():
    y, _, _ = trace(1)
    problem = as_problem(DECAY, y, background="smooth", coupling="sbl")
    flat = Candidate(problem.transform, problem.models, [SPIKES["prior"]])
    start = search.under_drift(flat, Splines(problem.data).drift(10.0, Kernel(0.25)))
    fitted = fit_candidate(start, as_settings(problem.models[0]), Workers())
    best, over_none, over_start = search._DriftSearch(flat, Workers()).update(fitted)

    state = fitted.estimates[0].state
    contrasts = np.linalg.svd(np.ones((1, M)))[2][1:]

    def log_evidence(size, kernel):
        noise = state.noise_variance * (np.eye(M) + drift_covariance(T, size, kernel))
        cov = contrasts @ (DECAY / state.precision @ DECAY.T + noise) @ contrasts.T
        penalty = drift_penalty(kernel) if size else 0
        return stats.multivariate_normal(cov=cov).logpdf(contrasts @ y) - penalty

    top = log_evidence(best.size, best.kernel)
    assert over_none == pytest.approx(top - log_evidence(0, Kernel(1)), rel=1e-6)
    assert over_start == pytest.approx(top - log_evidence(10, Kernel(0.25)), rel=1e-4)
    for size, length in [(1.5, 1), (1 / 1.5, 1), (1, 2), (1, 1 / 2)]:
        kernel = best.kernel._replace(length=length * best.kernel.length)
        assert top > log_evidence(size * best.size, kernel)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("drift", [1, 1000])
def test_spikes_on_a_drift_are_found(drift, positive):
    y, x, background = trace(2, drift)
    fit = sppsbl.fit(DECAY, y, background="smooth", positive=positive, **SPIKES)
    assert nmse(fit.mean, x) < 0.02
    assert np.sqrt(np.mean((fit.background - background) ** 2)) < 2 * NOISE
    assert not fit.warnings


def test_without_a_drift_it_is_the_fit_with_an_intercept():
    y, _, _ = trace(3, drift=0)
    fit = sppsbl.fit(DECAY, y, background="smooth", **SPIKES)
    flat = sppsbl.fit(DECAY, y, intercept=True, **SPIKES)
    np.testing.assert_allclose(fit.mean, flat.mean)
    np.testing.assert_allclose(fit.background, np.full(M, flat.intercept))
    np.testing.assert_allclose(fit.background_std, np.full(M, flat.intercept_std))
    assert "flat; a drift would not clearly improve the fit" in repr(fit)


def test_labels_place_the_rows_whatever_their_order_and_units():
    y, _, _ = trace(4)
    expected = sppsbl.fit(DECAY, y, background="smooth", **SPIKES)
    order = np.random.default_rng(0).permutation(M)
    days = pd.date_range("2020-01-01", periods=M)
    across_a_change_of_clocks = pd.date_range(
        "2021-10-31", periods=M, freq="3min", tz="Europe/Berlin"
    )
    for labels in (
        days,
        days - days[0],
        900 - 2.5 * np.arange(M),
        np.arange(M),
        17 * 10**17 + 10 * np.arange(M),
        across_a_change_of_clocks,
        across_a_change_of_clocks.astype(str),
    ):
        shuffled = pd.Series(y, labels).iloc[order]
        fit = sppsbl.fit(DECAY[order], shuffled, background="smooth", **SPIKES)
        np.testing.assert_allclose(fit.background, expected.background[order], atol=NOISE / 5)


def test_dates_that_are_text_get_a_warning():
    days = pd.date_range("2020-01-01", periods=M).strftime("%m/%d/%Y")
    with pytest.warns(UserWarning, match="look like dates or times, such as '01/01/2020'"):
        fit = sppsbl.fit(DECAY, pd.Series(trace(4)[0], days), background="smooth", **SPIKES)
    assert "evenly spaced" in " ".join(repr(fit).split())


def test_local_times_are_saved_with_their_spacing(tmp_path):
    times = pd.date_range("2021-10-31", periods=M, freq="3min", tz="Europe/Berlin")
    fit = sppsbl.fit(DECAY, pd.Series(trace(4)[0], times), background="smooth", **SPIKES)
    for suffix in ("npz", "nc", "mat"):
        sppsbl.save(fit, tmp_path / f"fit.{suffix}")
        assert repr(sppsbl.load(tmp_path / f"fit.{suffix}")) == repr(fit)


def test_a_long_pause_between_two_runs_wastes_no_knots():
    y, x, _ = trace(4)
    times = np.arange(M) + 50_000 * (np.arange(M) >= M // 2)
    fit = sppsbl.fit(DECAY, y, background="smooth", coords={"measurement": times}, **SPIKES)
    assert nmse(fit.mean, x) < 0.02


def test_one_drifting_signal_among_many_gets_its_background():
    traces = [trace(seed, drift=2.0 * (seed == 0)) for seed in range(14)]
    Y, X, truth = (np.column_stack(part) for part in zip(*traces, strict=True))
    fit = sppsbl.fit(DECAY, Y, background="smooth", **SPIKES)
    assert np.sqrt(np.mean((fit.background - truth) ** 2, axis=0)).max() < 3 * NOISE
    assert nmse(fit.mean, X) < 0.02


@pytest.mark.parametrize("positive", [False, True])
def test_a_large_drift_in_one_signal_leaves_the_noise_of_the_others(positive):
    """Their drift is far below its prior variance σ²τ², which a σ near zero would explain."""
    traces = [trace(seed, drift=30.0 * (seed == 0)) for seed in range(12)]
    Y, X, _ = (np.column_stack(part) for part in zip(*traces, strict=True))
    fit = sppsbl.fit(DECAY, Y, background="smooth", positive=positive)
    # Each σ rests on about 100 rows, so its standard error is 7%.
    np.testing.assert_allclose(fit.noise_std, NOISE, rtol=0.3)
    np.testing.assert_allclose(np.mean(fit.noise_std), NOISE, rtol=0.1)
    flat = sppsbl.fit(DECAY, Y[:, 1:], background="smooth", positive=positive)
    assert nmse(fit.mean[:, 1:], X[:, 1:]) < 2 * nmse(flat.mean, X[:, 1:])


@pytest.mark.parametrize("positive", [False, True])
def test_peaks_of_unknown_shape_are_not_taken_for_background(positive):
    at = np.arange(160)
    peaks = np.exp(-0.5 * (np.subtract.outer(at, [25, 60, 105, 135]) / 3) ** 2) @ [1, 0.6, 1.4, 0.8]
    baseline = 2 + np.sin(at / 40)
    y = peaks + baseline + 0.02 * np.random.default_rng(0).standard_normal(160)
    fit = sppsbl.fit(np.eye(160), y, background="smooth", basis="auto", positive=positive)
    assert fit.signal.sum() == pytest.approx(peaks.sum(), rel=0.15)
    assert not fit.warnings

    # With no basis and no shape in Phi, only the background can make a smooth peak.
    plain = sppsbl.fit(np.eye(160), y, background="smooth", prior="auto", positive=positive)
    has_kept_them = plain.signal.sum() == pytest.approx(peaks.sum(), rel=0.15)
    assert has_kept_them or "may have taken peaks" in " ".join(plain.warnings)


def test_the_background_is_interpolated_in_a_gap():
    y, _, background = trace(5)
    y[40:55] = np.nan
    fit = sppsbl.fit(DECAY, y, background="smooth", missing="drop", **SPIKES)
    assert (abs(fit.background - background) < 4 * fit.background_std).all()
    assert fit.background_std[47] > fit.background_std[30]


def test_new_rows_get_the_mean_level_and_the_spread_with_a_warning():
    y, _, _ = trace(6)
    fit = sppsbl.fit(DECAY, y, background="smooth", **SPIKES)
    with pytest.warns(UserWarning, match="known only at the fit's own rows"):
        mean, std = fit.predict(DECAY, return_std=True)
    np.testing.assert_allclose(mean, DECAY @ fit.mean + fit.intercept)
    assert np.mean((y - mean) ** 2) == pytest.approx(np.mean(std**2), rel=0.05)

    draws = sppsbl.sample(fit, chains=1, warmup=10, draws=100, progress=False)
    with pytest.warns(UserWarning, match="known only at the fit's own rows"):
        drawn = sppsbl.predict(draws, DECAY)
    assert float(drawn.var("draw").mean()) == pytest.approx(np.mean(std**2), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"background": "linear"}, "background is 'linear'"),
        ({"background": True}, "background is True"),
        ({"robust": True}, "cannot be combined with robust=True"),
        ({"coords": {"measurement": np.r_[T[:-1], np.nan]}}, "that of row 119 is nan"),
        ({"coords": {"measurement": np.ones(M)}}, "all are 1.0"),
    ],
)
def test_what_cannot_be_served_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sppsbl.fit(DECAY, trace(0)[0], **{"background": "smooth"} | arguments)


@pytest.mark.parametrize("rows", [2, 3, 5, 9])
def test_very_few_rows_and_a_constant_y_are_fitted(rows):
    Phi = np.random.default_rng(0).standard_normal((rows, 6))
    for y in (np.zeros(rows), np.full(rows, 3.0), np.arange(rows, dtype=float)):
        fit = sppsbl.fit(Phi, y, background="smooth", basis="auto")
        assert np.isfinite([fit.background, fit.background_std]).all()


def test_draws_under_another_drift_are_not_compared():
    y, _, _ = trace(7)
    fit = sppsbl.fit(DECAY[::3, ::3], y[::3], background="smooth", **SPIKES)
    draws = sppsbl.sample(fit, chains=1, warmup=2, draws=8, progress=False)
    transform = fit.problem.transform
    other = replace(transform, drift=transform.drift._replace(size=1.0))
    with pytest.raises(ValueError, match="background"):
        sppsbl.compare(replace(fit, problem=fit.problem._replace(transform=other)), draws)


def test_the_command_places_rows_by_their_dates_and_writes_the_background(tmp_path):
    y, _, _ = trace(8)
    days = np.sort(np.random.default_rng(0).choice(400, M, replace=False))
    table = pd.DataFrame(DECAY, pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D"))
    table = table.add_prefix("t").assign(y=y).rename_axis("date")
    table.to_csv(tmp_path / "table.csv")
    words = ["fit", str(tmp_path / "table.csv"), "--response", "y", "--background", "smooth"]
    with pytest.raises(SystemExit) as ended:
        main([*words, "-o", str(tmp_path / "x.csv"), "--plot", str(tmp_path / "x.png")])
    assert ended.value.code == 0
    written = pd.read_csv(tmp_path / "x.csv")
    expected = sppsbl.fit(table.drop(columns="y"), table["y"], background="smooth")
    np.testing.assert_allclose(written["background"], expected.background, atol=1e-6)
    assert written["measurement"][0] == str(table.index[0].date())


def test_the_plot_shows_the_data_the_fit_and_the_background():
    y, _, _ = trace(9)
    fit = sppsbl.fit(DECAY, y, background="smooth", **SPIKES)
    lines = {line.get_label(): line.get_ydata() for line in fit.plot().axes[0].lines}
    np.testing.assert_allclose(lines["observed"], y)
    np.testing.assert_allclose(lines["fit"], fit.predict())
    np.testing.assert_allclose(lines["background"], fit.background)


# The advice of a plain fit.


@pytest.mark.parametrize("prior", [None, "auto"])
def test_a_drift_that_x_absorbs_is_warned_of(prior):
    options = {"intercept": True, "positive": True, "prior": prior}
    (warning,) = sppsbl.fit(DECAY, trace(10)[0], **options).warnings
    assert "pass background='smooth'" in warning
    flat = sppsbl.fit(DECAY, trace(10, drift=0)[0], **options)
    assert "background" not in " ".join(flat.warnings + flat.notes)


def photon_counts(seed, drift):
    """Return the arguments of `fit`, and the flux of the first line by weighted least squares.

    Four blurred lines stand on a baseline of 20 photons, plus `drift` photons that decay. Least
    squares is given the places of the lines and the shape of the baseline. Its flux comes with its
    standard error.
    """
    channels = np.arange(200)
    blur = np.exp(-0.5 * (np.subtract.outer(channels, channels) / 2.5) ** 2)
    blur /= blur.sum(axis=0)
    true_columns = np.c_[blur[:, [40, 90, 99, 160]], np.ones(200), np.exp(-channels / 70)]
    rate = true_columns @ [1500, 600, 300, 200, 20, drift]
    counts = np.random.default_rng(seed).poisson(rate)
    covariance = np.linalg.inv(true_columns.T / rate @ true_columns)
    flux = covariance[0] @ (true_columns.T / rate) @ counts
    variances = gaussian_filter1d(counts.astype(float), 2.5)
    arguments = {"Phi": blur, "y": counts, "noise_std": 1, "noise_cov": variances, "positive": True}
    return arguments, flux, np.sqrt(covariance[0, 0])


@pytest.mark.parametrize("seed", [1, 5])  # on these, x imitates the drift within its penalty
def test_a_positive_x_does_not_take_the_drift_that_was_asked_for(seed):
    arguments, flux, standard_error = photon_counts(seed, drift=30)
    fit = sppsbl.fit(**arguments, background="smooth")
    # Both see the same photons, so they should differ by less than the shot noise.
    assert abs(fit.mean[34:47].sum() - flux) < standard_error


@pytest.mark.parametrize("seed", [0, 1, 3])  # on these, a drift gains a little evidence by chance
def test_a_drift_that_leaves_a_positive_x_unchanged_is_not_kept(seed):
    arguments, _, _ = photon_counts(seed, drift=0)
    fit = sppsbl.fit(**arguments, background="smooth")
    np.testing.assert_allclose(fit.background, fit.intercept)


@pytest.mark.parametrize("seed", [3, 4, 6])  # on seed 4, only its penalty keeps a drift out
def test_a_signed_x_keeps_a_broad_peak_on_a_flat_baseline(seed):
    arguments, _, _ = photon_counts(seed, drift=0)
    peak = 20 * np.exp(-0.5 * ((np.arange(200) - 125) / 12) ** 2)
    counts = arguments["y"] + np.random.default_rng([41, seed]).poisson(peak)
    variances = gaussian_filter1d(counts.astype(float), 2.5)
    fit = sppsbl.fit(arguments["Phi"], counts, 1, noise_cov=variances, background="smooth")
    np.testing.assert_allclose(fit.background, fit.intercept)


@pytest.mark.parametrize("seed", [4, 15, 16])  # on these, x imitates the drift within its penalty
def test_a_drift_that_a_positive_x_imitates_is_warned_of(seed):
    arguments, _, _ = photon_counts(seed, drift=60)
    with pytest.warns(sppsbl.ModelWarning, match="background='smooth'"):
        sppsbl.fit(**arguments, intercept=True)


def test_a_drift_in_the_residuals_gets_the_background_and_serial_noise_its_formula():
    rng = np.random.default_rng(0)
    Phi = rng.standard_normal((M, 20))
    clean = Phi[:, 5:9].sum(axis=1) + 0.02 * rng.standard_normal(M)
    drifting = sppsbl.fit(Phi, clean + 2 * np.sin(2 * np.pi * T), intercept=True)
    assert "pass background='smooth'" in " ".join(drifting.warnings)
    cov = 0.9 ** abs(np.subtract.outer(np.arange(M), np.arange(M)))
    serial = sppsbl.fit(Phi, clean + np.linalg.cholesky(cov) @ rng.standard_normal(M))
    assert "noise_cov=" in " ".join(serial.warnings)


def test_rows_that_are_sorted_by_y_are_no_drift():
    rng = np.random.default_rng(0)
    Phi = rng.standard_normal((M, 20))
    y = Phi[:, 5:9].sum(axis=1) + 0.5 * rng.standard_normal(M)
    order = np.argsort(y)
    assert not sppsbl.fit(Phi[order], y[order], intercept=True).warnings


def test_a_bad_row_is_named_with_advice_that_can_be_followed():
    rng = np.random.default_rng(0)
    Phi = rng.standard_normal((M, 20))
    y = Phi[:, 5:9].sum(axis=1) + 2 * np.sin(2 * np.pi * T) + 0.02 * rng.standard_normal(M)
    y[70] += 10
    (warning,) = sppsbl.fit(Phi, y, background="smooth").warnings
    assert "row 70" in warning
    assert "missing='drop'" in warning
