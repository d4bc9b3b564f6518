"""The verdict and the report's figures, on draws whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from problems import blocks

import sppsbl
from sppsbl.inference.chains.diagnostics import diagnose
from sppsbl.inference.results.container import values_of
from sppsbl.validation import comparison
from sppsbl.validation.agreement import locate
from sppsbl.validation.model_check import AtDraws, ModelCheck, head_to_head, posterior_left_out

DRAWS = np.random.default_rng(0).standard_normal((20_000, 100))


def objections(estimate, draws=DRAWS, **options):
    return " ".join(locate(np.asarray(estimate, draws.dtype), draws, **options)[1])


def test_each_criterion_can_object_alone():
    # 95% of the draws are within √(χ²₁₀₀ quantile / 100) = 1.115 √tr Σ; 90% within ±1.645.
    assert not objections(np.full(100, 1.09))
    figures, (only,) = locate(np.full(100, 1.14), DRAWS)
    assert "total posterior standard deviations" in only
    assert figures["distance"] == pytest.approx(1.14, abs=0.005)
    assert figures["distance_limit"] == pytest.approx(1.115, abs=0.005)

    assert not objections(1.8 * (np.arange(100) < 15))
    figures, (only,) = locate(1.8 * (np.arange(100) < 16), DRAWS)
    assert (figures["inside_90"], only[:8]) == (0.84, "Only 84%")

    # One standard deviation beyond the 99% interval is 3.576, on either side.
    assert not objections(np.r_[3.4, -3.4, np.zeros(98)])
    figures, (only,) = locate(np.r_[0, 3.8, -3.8, np.zeros(97)], DRAWS)
    assert (figures["strays"], only[-5:]) == (2, "1, 2.")


def test_the_worst_separate_signal_decides():
    draws = DRAWS.reshape(-1, 50, 2)
    far, outside = np.zeros((2, 50, 2))
    far[:, 1], outside[:10, 1] = 1.3, 1.8
    assert not objections(far, draws) + objections(outside, draws)
    assert "total posterior standard deviations" in objections(far, draws, separate=True)
    assert "Only 80%" in objections(outside, draws, separate=True)


def test_imaginary_parts_are_judged_too():
    draws = DRAWS[:, :50] + 1j * DRAWS[:, 50:]
    assert "coefficients: 7." in objections(5j * (np.arange(50) == 7), draws)


def test_each_threshold_on_draws_can_fail_alone():
    rng, calm = np.random.default_rng(1), np.zeros((4, 1000), bool)
    x = rng.standard_normal((4, 1000, 1))
    (fault,) = diagnose(x * np.c_[[1, 1, 1, 1.6]][..., None], None, calm).faults
    assert "R-hat" in fault
    (fault,) = diagnose(x[:, :70], None, calm).faults
    assert "ESS" in fault
    assert diagnose(x, np.cumsum(x[..., 0], axis=1), calm).faults  # the noise is judged too


def test_a_reports_figures_equal_direct_ones(report):
    fit, figures = report.fit, report.figures
    x, noise, beta, precision = (
        values_of(report.posterior, name) for name in ("x", "noise_std", "beta", "precision")
    )

    def inside(estimate, draws):
        share = (draws < estimate).mean(axis=0)
        return np.mean((share >= 0.05) & (share <= 0.95))

    low, middle, high = np.percentile(noise, [5, 50, 95])
    theirs = abs(x.mean(axis=0)) > 2 * x.std(axis=0)
    expected = {
        "noise_low": low,
        "noise_posterior": middle,
        "noise_high": high,
        "noise_em": fit.noise_std,
        "beta_em": np.median(fit.beta),
        "beta_posterior": np.median(beta),
        "std_ratio_on": np.median((fit.std / x.std(axis=0))[fit.support]),
        "support_em": fit.support.sum(),
        "support_posterior": theirs.sum(),
        "draws": len(x),
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)
    assert figures["beta_inside_90"] == pytest.approx(inside(fit.beta, beta), abs=0.03)
    assert figures["precision_inside_90"] == pytest.approx(
        inside(fit.precision, precision), abs=0.03
    )
    assert f"(90%: {low:.3g} to {high:.3g})" in repr(report)

    lowered = sppsbl.compare(replace(fit, noise_std=middle / 2), report.posterior)
    assert lowered.figures["high_noise_share"] == pytest.approx(0.5, abs=0.01)
    assert "second mode" in repr(lowered)


@pytest.mark.parametrize(
    ("em", "posterior", "called_noise", "words"),
    [
        (0.2, 0.1, 0, "report the posterior"),
        (0.1, 0.2, 0, "use EM's estimate"),
        (0.1, 0.8, 1, "has absorbed signal: use EM's"),
        (0.2, 0.1, 1, "Trust neither"),
        (0.2, 0.19, 0, "equally well"),
    ],
)
def test_advice_follows_held_out_prediction(
    report, monkeypatch, em, posterior, called_noise, words
):
    figures = {"held_out_em": em, "held_out_posterior": posterior, "high_noise_share": called_noise}
    monkeypatch.setattr(comparison, "check_model", lambda *_: ModelCheck((), figures))
    paired = {"held_out_ratio": posterior / em, "held_out_ratio_error": 0.1}
    monkeypatch.setattr(comparison, "head_to_head", lambda *_: paired)
    judged = sppsbl.compare(replace(report.fit, mean=0.5 * report.fit.mean), report.posterior)
    assert judged.verdict == "disagree"
    assert words in judged.reasons[-1]


def test_the_head_to_head_is_what_refitting_both_without_each_row_gives():
    Phi, y, _, _ = blocks(0, 36, n=64, noise=0.06)
    fit, missed = sppsbl.fit(Phi, y), []
    found = head_to_head(fit, sppsbl.sample(fit, draws=100, progress=False))
    for row, others in enumerate(~np.eye(36, dtype=bool)):
        again = sppsbl.fit(Phi[others], y[others], prior=fit.prior)
        missed.append([y[row] - Phi[row] @ one.mean for one in (again, sppsbl.approximate(again))])
    of_em, of_posterior = np.mean(np.square(missed), axis=0)
    assert abs(found["held_out_ratio"] - of_posterior / of_em) < 3 * found["held_out_ratio_error"]
    assert found["held_out_ratio_error"] < 0.1


@pytest.mark.slow
def test_leave_one_out_equals_sampling_without_that_row(base, report):
    precision, noise = (values_of(report.posterior, name) for name in ("precision", "noise_std"))
    missed, variance = posterior_left_out(AtDraws.of(*report.fit.problem.models, precision, noise))
    for row in (0, 1):
        rest = np.delete(base.Phi, row, 0), np.delete(base.y, row)
        draws = sppsbl.sample(*rest, prior=report.fit.prior, draws=250, progress=False)
        predicted = values_of(draws, "x") @ base.Phi[row]
        spread = np.sqrt(predicted.var() + np.mean(values_of(draws, "noise_std") ** 2))
        # Each side has about 400 effective draws.
        assert missed[row, 0] == pytest.approx(base.y[row] - predicted.mean(), abs=0.25 * spread)
        assert np.sqrt(variance[row]) == pytest.approx(spread, rel=0.2)
