"""What a credible set claims agrees with the intervals and the words beside it."""

import numpy as np
import pytest
from scipy import stats

import sppsbl
from sppsbl.inference.results import credible_sets
from sppsbl.inference.results.marginals import Mixture
from sppsbl.validation.sections import credible_set_section


def collinear_fit(**options):
    """Columns 1 and 2 have a correlation of 0.98, and the other two stand alone."""
    rng = np.random.default_rng(0)
    Phi = rng.standard_normal((100, 4))
    Phi[:, 2] = Phi[:, 1] + 0.2 * Phi[:, 2]
    y = Phi[:, 0] + Phi[:, 1] + 0.1 * rng.standard_normal(100)
    return sppsbl.fit(Phi, y, 0.1, coupling="sbl", **options)


@pytest.mark.parametrize(("negative", "expected"), [(24, [[0]]), (26, [])])
def test_a_set_of_draws_needs_a_central_interval_that_excludes_zero(negative, expected):
    x = np.zeros((1000, 4))
    x[:, 0] = 1
    x[:negative, 0] = -1  # over 95% of the draws are far above the noise in either case
    sets = credible_sets.of_draws(collinear_fit(), x, 0.1, 0.95, 0)
    assert [members.tolist() for members in sets] == expected
    assert (np.quantile(x[:, 0], 0.025) > 0) == bool(expected)


def test_a_set_of_ep_needs_a_central_interval_that_excludes_zero():
    fit = collinear_fit()
    z_scores = np.array([[1.9], [0], [0], [-2.0]])  # the noise is 0.01 on this scale
    marginals = Mixture(z_scores, np.ones((4, 1)), np.ones((4, 1, 1)))
    assert [list(one) for one in credible_sets.of_mixture(fit, marginals, 0.95, 0)] == [[3]]
    assert [len(credible_sets.of_mixture(fit, marginals, p, 0)) for p in (0.94, 0.96)] == [2, 0]
    highest_level = 1 - 2 * stats.norm.cdf(-2)
    why = credible_sets.of_mixture(fit, marginals, 0.96, 0).why_empty
    assert f"the likeliest has {highest_level:.2f}." in why


def test_a_report_says_when_the_size_of_a_set_of_one_is_poorly_determined():
    fit = collinear_fit(coords={"coefficient": list("abcd")})
    x = np.zeros((1001, 4))
    x[:, 0] = 1
    x[:, 1] = np.linspace(0.5, 1.5, 1001)
    x[:, 2] = 1 - x[:, 1]
    sets = credible_sets.of_draws(fit, x, 0.1, 0.95, 0)
    (rows,) = credible_set_section(fit, sets, x, "agree").values()
    assert rows == [
        ("singletons", "a"),
        ("singletons", "poorly determined in size: b (95%: 0.525 to 1.48)"),
    ]


def sets_of_a_lone_and_a_shared_effect(fit):
    x = np.zeros((100, 4))
    x[:, 0] = 2
    x[:50, 1] = 1
    x[50:, 2] = 1
    return credible_sets.of_draws(fit, x, 0.1, 0.95, 0)


@pytest.mark.parametrize(
    ("labels", "first", "second"),
    [
        (list("abcd"), "{a}", "{b, c}"),
        ([3, 2, 1, 0], "{3}", "{2, 1}"),
        (0.1 * np.arange(1, 5), "{0.1}", "{0.2, 0.3}"),
        (
            np.arange("2020-01", "2020-05", dtype="M8[M]"),
            "{2020-01-01}",
            "{2020-02-01, 2020-03-01}",
        ),
    ],
    ids=["text", "numbers that look like indices", "floats", "dates"],
)
def test_sets_print_the_labels_and_still_index_x(labels, first, second):
    sets = sets_of_a_lone_and_a_shared_effect(collinear_fit(coords={"coefficient": labels}))
    assert [members.tolist() for members in sets] == [[0], [1, 2]]
    np.testing.assert_array_equal(sets.labels[1], labels[1:3])
    assert repr(sets).startswith(f"[{first}, purity 1,\n {second}, purity 0.9")


def test_sets_without_labels_print_their_indices():
    sets = sets_of_a_lone_and_a_shared_effect(collinear_fit())
    assert [labels.tolist() for labels in sets.labels] == [[0], [1, 2]]
    assert repr(sets).startswith("[array([0]), purity 1,\n array([1, 2]), purity 0.9")
