"""A fit says so when the model does not suit the data, and is quiet when it does."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from problems import blocks, events, fading, line_array
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from seeds import over_seeds

import sppsbl
from sppsbl.inference.checks import sparsity
from sppsbl.inference.checks.residuals import unlike_noise
from sppsbl.inference.choice import comparing
from sppsbl.inference.choice.ridge import light_ridge_error, tuned_ridge
from sppsbl.model.base.critical_values import FALSE_ALARM, f_critical_value
from sppsbl.model.data.arguments import as_problem
from sppsbl.model.matrices.design import SMALL_EIGENVALUE_FRACTION, ridge_inverse_cholesky
from sppsbl.validation import signals
from sppsbl.validation.metrics import nmse


def said(*arguments, **options):
    return " ".join(sppsbl.fit(*arguments, **options).warnings)


def noted(*arguments, **options):
    return " ".join(sppsbl.fit(*arguments, **options).notes)


@pytest.mark.slow
def test_ordinary_problems_raise_few_warnings():
    makers = (signals.heteroscedastic, signals.multi_pattern, signals.channel, blocks, events)
    warned = [bool(said(*make(seed)[:2])) for make in makers for seed in range(20)]
    assert sum(warned) <= 7  # 3% of 100, and two and a half standard errors


@pytest.mark.parametrize("make", [signals.heteroscedastic, signals.multi_pattern, blocks, events])
def test_an_ordinary_problem_raises_no_warning(make):
    assert not said(*make(0)[:2])


def test_white_noise_fails_the_tests_of_residuals_as_seldom_as_is_claimed():
    draws = np.random.default_rng(0).standard_normal((4000, 40, 1))
    expected = 3 * FALSE_ALARM * len(draws)
    failed = sum(len(unlike_noise(z, 40)) for z in draws)
    assert failed < expected + 3 * np.sqrt(expected)


@pytest.mark.parametrize("flaw", ["wild rows", "offset", "correlation"])
def test_checks_of_residuals_ignore_a_phase(flaw):
    z = np.random.default_rng(0).standard_normal((200, 1))
    z = {"wild rows": z**5, "offset": z + 1, "correlation": z + np.roll(z, 1)}[flaw]
    found = [unlike_noise(z * np.exp(1j * angle), 190) for angle in (0, 0.8, 1.6)]
    assert flaw in [finding.check for finding in found[0]]
    assert len({tuple((one.message, *one.where) for one in own) for own in found}) == 1


@over_seeds(3)
def test_a_filter_or_a_baseline_is_named(seed):
    Phi, y, _, _ = events(seed)
    smooth = gaussian_filter1d(np.eye(150), 1.0, axis=0)
    assert "noise_cov" in said(Phi, smooth @ y)
    assert "noise that is not white" in noted(smooth @ Phi, smooth @ y)
    assert "intercept=True" in said(Phi, y + 1)
    Phi, y, _, _ = blocks(seed, 70)
    assert "intercept=True" in said(Phi, y + 0.3)


def test_correlated_residuals_are_named():
    Phi, _, x, _ = blocks(0, 300)
    assert "correlation of" in said(Phi, Phi @ x + 0.05 * np.sin(np.arange(300) / 9))


@pytest.mark.parametrize("method", ["exact", "matrix-free"])
def test_wild_readings_are_named_by_the_users_rows(method):
    Phi, y, _, _ = blocks(0, 90)
    y[[4, 31]] += 3, -3
    found = said(np.vstack([0 * Phi[:1], Phi]), np.r_[0, y], method=method)
    gain = r"A fit without the outliers has 0\.0\d+ times the held-out error"
    assert re.search(rf"rows 5, 32\. {gain}: pass robust=T", found)


def test_a_collapsed_or_misjudged_noise_is_named():
    Phi, y, _, _ = blocks(0)
    assert "collapsed" in said(*signals.heteroscedastic(0)[:2], prior=sppsbl.Prior.paper())
    assert "too few measurements" in said(Phi, y, 1e-5)
    assert "attributes all of y to it" in said(Phi, y, 30)
    assert "as large as noise_std allows" in said(*blocks(0, 300)[:2], 0.003)


def test_a_dense_x_is_named():
    rng = np.random.default_rng(1)
    Phi = rng.standard_normal((60, 40))
    assert "is not sparse" in noted(Phi, Phi.sum(axis=1) + rng.standard_normal(60))
    y = Phi @ rng.standard_normal(40) + rng.standard_normal(60)
    assert "Ridge regression has a penalised log evidence" in said(Phi, y, prior=sppsbl.Prior(a=2))


def test_point_sources_lead_to_auto():
    Phi, _, _, _ = blocks(0)
    y = Phi[:, 5::20].sum(axis=1) + 0.01 * np.cos(np.arange(50) ** 2)
    assert "No two neighbours" in noted(Phi, y)
    for seed in range(3):
        assert "prior='auto'" in said(*line_array(seed, 20, -3)[:2], joint=True)


@pytest.mark.parametrize("factor", [1 / 40, 1e3])
def test_a_column_in_other_units_is_named(factor):
    Phi, y, _, _ = blocks(0)
    assert "Column 13 of Phi" in noted(Phi * np.where(np.arange(96) == 13, factor, 1), y)


def test_standardize_is_advised_where_it_helps_and_not_where_it_harms():
    Phi, y, x, _ = blocks(0)
    scales = 10 ** np.random.default_rng(0).uniform(-2, 2, 96)
    plain, even = (sppsbl.fit(Phi * scales, y, standardize=flag) for flag in (False, True))
    assert "standardize=True" in " ".join(plain.warnings)
    assert nmse(even.mean * scales, x) < nmse(plain.mean * scales, x) / 3
    Phi, y, _, _ = events(0)  # whose last columns are short, because the trace ends
    fit = sppsbl.fit(Phi * np.r_[np.ones(147), 0.1, 0.05, 0.01], y)
    assert "Column 149" in " ".join(fit.notes)
    assert "standardize" not in " ".join(fit.warnings + fit.notes)


@over_seeds(5)
def test_a_solid_run_is_not_taken_for_isolated_points(seed):
    rng, x = np.random.default_rng(seed), np.zeros(200)
    Phi, x[50:140] = (
        rng.standard_normal((300, 200)),
        rng.standard_normal(90) * 0.97 ** np.arange(90),
    )
    assert "prior with no coupling" not in said(
        *signals.add_noise(Phi, x, 25, rng)[:2], prior="auto"
    )


def test_a_remedy_that_is_in_use_is_not_named():
    Phi, y, _, _ = blocks(0, 300)
    drifting, noise = (
        y + 0.2 * np.sin(np.arange(300) / 9),
        np.random.default_rng(0).normal(size=300),
    )
    assert "background='smooth'" in said(Phi, drifting)
    assert "background" not in said(Phi, drifting, background="smooth")
    serial = y + 0.2 * gaussian_filter1d(noise, 1)
    assert "noise_cov" in said(Phi, serial)
    fit = sppsbl.fit(Phi, serial, noise_cov=np.linspace(1, 1.1, 300))
    assert "correlation of" in " ".join(fit.notes + fit.warnings)
    assert "noise_cov" not in " ".join(fit.warnings + fit.notes)
    found = said(Phi, noise, 1, prior="auto")
    assert "attributes all of y" in found
    assert "auto" not in found


@pytest.mark.slow
def test_auto_finds_nothing_in_pure_noise_or_warns():
    silent = 0
    for seed in range(20):
        rng = np.random.default_rng([25, seed])
        fit = sppsbl.fit(rng.standard_normal((30, 200)), rng.standard_normal(30), prior="auto")
        silent += fit.support.any() and not fit.warnings
    assert silent <= 2


def test_a_fit_that_predicts_held_out_rows_is_not_put_down_to_chance(monkeypatch):
    from chemotools.datasets import load_fermentation_train

    spectra, reference = load_fermentation_train()
    given = spectra.iloc[:, ::4], reference["glucose"]
    assert said(*given, intercept=True, prior="auto") == ""
    monkeypatch.setattr(sparsity, "predicts_better_than_zero", lambda _: np.array([False]))
    assert "Noise alone explains y" in said(*given, intercept=True, prior="auto")


@pytest.mark.slow
def test_pure_noise_seldom_passes_for_a_prediction(monkeypatch):
    passed = []

    def recorded(fitted):
        result = comparing.predicts_better_than_zero(fitted)
        passed.extend(result)
        return result

    monkeypatch.setattr(sparsity, "predicts_better_than_zero", recorded)
    for seed in range(150):
        rng = np.random.default_rng([26, seed])
        sppsbl.fit(rng.standard_normal((12, 30)), rng.standard_normal(12))
    assert len(passed) >= 8
    assert sum(passed) <= stats.binom.ppf(0.999, 150, FALSE_ALARM)


def test_repeated_scans_with_one_reference_value_are_named():
    Phi, y, _, _ = blocks(0, noise=0.2)
    rng = np.random.default_rng(0)
    scans = np.repeat(Phi, 2, axis=0) + 0.05 * Phi.std() * rng.standard_normal((100, 96))
    assert "Average each set of scans" in said(scans, np.repeat(y, 2), intercept=True)
    measured_twice = np.round(np.repeat(y, 2) + 0.2 * rng.standard_normal(100), 1)
    assert "Average" not in said(scans, measured_twice)
    assert "Average" not in said(Phi, np.round(y))


def test_error_bars_that_rest_on_switching_off_like_columns_are_disowned():
    at = np.arange(80)
    Phi, x = 1 / (1 + (np.subtract.outer(at, at) / 8) ** 2), 1.0 * (abs(at - 40) < 2)
    fit = sppsbl.fit(*signals.add_noise(Phi, x, 30, 0)[:2])
    assert "coherent" in " ".join(fit.notes)
    assert "coherent" not in " ".join(fit.warnings)


def test_separate_signals_are_named(base):
    noise = np.random.default_rng(2).standard_normal(20)
    (sentence,) = sppsbl.fit(
        base.Phi, np.c_[base.y, noise, base.y, 0 * noise], [0.01, 9, 0.01, 1]
    ).warnings
    assert sentence.startswith("In column 1 of y: No coefficient")


def test_warnings_are_raised_and_notes_are_not_and_both_are_shown():
    Phi, y, _, _ = events(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sppsbl.fit(Phi * np.r_[np.ones(149), 0.01], y + 1)
    assert fit.warnings == tuple(str(warning.message) for warning in caught) != ()
    assert {(w.category, w.filename) for w in caught} == {(sppsbl.ModelWarning, __file__)}
    assert fit.warnings[0] in " ".join(repr(fit).split())
    assert "Column 149" in fit._repr_html_()


def test_a_report_says_whether_the_model_suits(report):
    assert report.warnings == ()
    assert "Model check: passed" in repr(report)
    Phi, y, _, _ = blocks(1, 60)
    y[[4, 31]] += 5, -5
    wild = sppsbl.validate(Phi, y, draws=100, progress=False)
    assert " ".join(wild.warnings).count("robust=True") == 1
    assert "Does the model suit the data? No." in repr(wild)
    assert "robust=True" in wild._repr_html_()


def test_a_report_names_a_better_prior_and_favours_what_predicts():
    Phi, y, _, _ = fading(0)
    report = sppsbl.validate(Phi, y, prior=sppsbl.Prior(a=0.5), draws=100, progress=False)
    assert "Another prior predicts" in " ".join(report.warnings)
    assert report.figures["held_out_rival"] < 0.7 * report.figures["held_out_em"]


@pytest.mark.parametrize("tail", [1e-4, 1e-2, 0.5])
@pytest.mark.parametrize("dof", [1, 4, 60])
def test_limits_of_chance_are_the_quantiles_of_chi_squared_and_f(dof, tail):
    assert f_critical_value(tail, dof) == pytest.approx(stats.chi2.isf(tail, dof) / dof)
    assert f_critical_value(tail, dof, 30) == pytest.approx(stats.f.isf(tail, dof, 30))


@pytest.mark.parametrize("is_complex", [False, True])
def test_ridges_error_equals_a_dense_one(is_complex):
    Phi, y, _, _ = blocks(0, is_complex=is_complex)
    gram = Phi @ Phi.conj().T
    left = np.eye(50) - gram @ np.linalg.inv(
        gram + SMALL_EIGENVALUE_FRACTION * np.trace(gram).real / 50 * np.eye(50)
    )
    expected = 50 * np.sum(abs(left @ y) ** 2) / np.trace(left).real ** 2
    assert light_ridge_error(as_problem(Phi, y).models[0]) == pytest.approx(expected)
    assert ridge_inverse_cholesky(np.vstack([Phi, Phi[:1]])) is None


@pytest.mark.parametrize(("rows", "is_complex"), [(50, False), (150, True)])
def test_ridge_is_tuned_as_dense_algebra_would_tune_it(rows, is_complex):
    Phi, y, _, _ = blocks(0, m=rows, noise=0.3, is_complex=is_complex)
    gram, costs, errors = Phi @ Phi.conj().T, {}, []
    for penalty in np.logspace(-3, 1, 17) * np.linalg.norm(Phi, 2) ** 2:
        left = np.linalg.inv(np.eye(rows) + gram / penalty)
        noise = np.vdot(y, left @ y).real / rows
        costs[noise / penalty] = rows * np.log(noise) - np.linalg.slogdet(left)[1]
        errors.append(rows * np.sum(abs(left @ y) ** 2) / np.trace(left).real ** 2)
    found = tuned_ridge(as_problem(Phi, y).models[0])
    assert found[:2] == pytest.approx((min(costs, key=costs.get), min(errors)))


@pytest.mark.slow
def test_outliers_that_x_has_absorbed_are_not_passed_in_silence():
    rng, x = np.random.default_rng(28), np.zeros(200)
    x[40:52], x[130:138] = 2 * np.hanning(14)[1:-1], -1.5
    Phi, variances = rng.standard_normal((120, 200)) / 11, np.where(np.arange(120) % 4, 1.0, 100)
    silent = 0
    for _ in range(20):
        y = Phi @ x + 0.03 * np.sqrt(variances) * rng.standard_normal(120)
        y[rng.choice(120, 2)] += 4, -3
        fit = sppsbl.fit(Phi, y, noise_cov=variances)
        silent += nmse(fit.mean, x) > 0.1 and not fit.warnings
    assert silent <= 1


def flawed(flaw):
    Phi, y, x, _ = blocks(3, 120)
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, 96) if flaw == "units" else 1
    added = {"outliers": 2.0 * (np.arange(120) == 7), "baseline": 0.2, "units": 0}
    return Phi * units, y + added.get(flaw, 0.15 * np.sin(np.arange(120) / 6)), x, units


@pytest.mark.parametrize("flaw", ["outliers", "baseline", "drift", "units"])
def test_a_warning_gives_the_argument_and_that_lowers_the_error(flaw):
    Phi, y, x, units = flawed(flaw)
    fit = sppsbl.fit(Phi, y)
    argument = re.search(r"(?:pass|or else) (\w+=.*)\.$", fit.warnings[-1])[1]
    mended = sppsbl.fit(Phi, y, **eval(f"dict({argument})"))
    assert nmse(mended.mean * units, x) < 0.5 * nmse(fit.mean * units, x)
    assert not mended.warnings


def test_the_stated_gain_is_that_of_dense_leave_one_out():
    Phi, y, _, _ = flawed("baseline")
    errors = []
    for intercept in (False, True):
        fit = sppsbl.fit(Phi, y, intercept=intercept)
        C = Phi / fit.precision @ Phi.T + fit.noise_std**2 * np.eye(120) + 1e4 * intercept
        errors.append(np.mean((np.linalg.solve(C, y) / np.linalg.inv(C).diagonal()) ** 2))
    stated = float(re.search(r"has (\S+) times the held-out error", said(Phi, y))[1])
    assert stated == pytest.approx(errors[1] / errors[0], rel=0.15)  # the trial's fit is rough


def counts(seed, rate):
    rng, x = np.random.default_rng([27, seed]), np.zeros(40)
    Phi, x[8:13] = rng.standard_normal((500, 40)), 0.5
    return Phi, rng.poisson(np.exp(rate + Phi @ x)).astype(float)


def test_counts_are_not_told_to_set_their_events_aside():
    fits = [
        sppsbl.fit(*counts(s, rate), intercept=True) for s in range(5) for rate in (-2.9, -1, 1)
    ]
    assert all("The residual is up to" in " ".join(fit.notes + fit.warnings) for fit in fits)
    assert sum("robust" in " ".join(fit.warnings) for fit in fits) <= 1


def test_robust_says_so_if_it_has_set_the_signal_aside():
    found = said(*counts(0, -2.9), intercept=True, robust=True)
    assert re.search(
        r"of y has one value, so robust=True has taken .* leave out robust=True", found
    )


@over_seeds(5)
def test_auto_never_warns_that_another_prior_is_better(seed):
    rng, x = np.random.default_rng(seed), np.zeros(80)
    Phi, x[[20, 65]] = rng.binomial(2, 0.3, (200, 80)).astype(float), (0.8, 0.6)
    Phi[:, 10:50] = Phi[:, [20]] + np.eye(200)[:, rng.choice(200, 40)]
    assert "prior" not in said(Phi, Phi @ x + rng.normal(size=200), intercept=True, prior="auto")


def test_an_outlier_in_correlated_noise_is_named_with_a_remedy_that_works():
    rng, C = np.random.default_rng(0), 0.3 ** abs(np.arange(80) - np.c_[:80])
    Phi = rng.standard_normal((80, 30))
    y = Phi[:, 5:9].sum(axis=1) + 0.1 * np.linalg.cholesky(C) @ rng.standard_normal(80)
    y[50] += 3
    options = {"noise_cov": C, "intercept": True, "covariates": rng.standard_normal((80, 3))}
    assert re.search(r"rows? (49, )?50.*missing='drop'", said(Phi, y, **options))
    y[50] = np.nan
    assert not said(Phi, y, missing="drop", **options)


def test_messages_use_the_users_labels():
    Phi, y, _, _ = flawed("outliers")
    Phi[:, 40], Phi[:, 50] = 0, 1e3 * Phi[:, 50]
    X = pd.DataFrame(Phi, [f"s{i}" for i in range(120)], [f"{900 + j} nm" for j in range(96)])
    Y = pd.DataFrame({"fat": blocks(3, 120).y, "water": y}, X.index)
    for fit in (sppsbl.fit(X, Y), sppsbl.SPPRegressor().fit(X, Y).fit_):
        text = " ".join(fit.warnings + fit.notes)
        assert re.search(r"In column water of y: .* in row s7\. .*fit this column alone", text)
        assert "coefficient 940 nm:" in text
        assert "Column 950 nm of Phi" in text
    assert "outliers   row s7" in repr(sppsbl.fit(X, Y["water"], robust=True))


def test_a_z_score_of_the_wrong_sign_is_named():
    R = 0.9 ** abs(np.subtract.outer(np.arange(40), np.arange(40)))
    z = 7 * R[20] + np.linalg.cholesky(R) @ np.random.default_rng(0).standard_normal(40)
    options = {"noise_std": 1, "noise_cov": R, "prior": "auto"}
    assert not sppsbl.fit(R, z, **options).warnings
    z[23] *= -1
    (warning,) = sppsbl.fit(R, z, **options).warnings
    assert "y in row 23 contradicts the others" in warning


def test_a_stated_prior_is_not_blamed_on_its_coupling():
    Phi, y, _, noise_std = signals.heteroscedastic(seed=0)
    assert not sppsbl.fit(Phi, y, noise_std, prior=sppsbl.Prior.paper()).warnings
    fit = sppsbl.fit(*line_array(0, 20, -3)[:2], joint=True, prior=sppsbl.Prior(a=2))
    assert "prior with no coupling" in " ".join(fit.warnings)
