import numpy as np
import pytest
from problems import blocks
from scipy.sparse.linalg import aslinearoperator

import sppsbl


def test_on_an_incoherent_Phi_it_is_two_and_a_half_std():
    fit = sppsbl.fit(*blocks(0, noise=0.2)[:2])
    np.testing.assert_array_equal(fit.support, abs(fit.mean) > 2.5 * fit.std)


@pytest.mark.parametrize("noise_std", [None, 1])
@pytest.mark.parametrize(("snapshots", "size"), [(30, 2.2), (300, 2.2), (2000, 1)])
def test_a_weak_block_in_many_snapshots_is_found(snapshots, size, noise_std):
    rng = np.random.default_rng(1)
    Phi, X = rng.standard_normal((40, 90)) / 40**0.5, np.zeros((90, snapshots))
    X[50:56] = size * rng.standard_normal((6, snapshots))
    fit = sppsbl.fit(Phi, Phi @ X + rng.standard_normal((40, snapshots)), noise_std, joint=True)
    np.testing.assert_array_equal(fit.support, X != 0)


def test_a_source_that_is_on_in_a_few_snapshots_is_found():
    rng = np.random.default_rng(2)
    Phi, X = rng.standard_normal((40, 90)) / 40**0.5, np.zeros((90, 100))
    X[20:24], X[60:64, :3] = 3 * rng.standard_normal((4, 100)), 10
    fit = sppsbl.fit(Phi, Phi @ X + rng.standard_normal((40, 100)), joint=True)
    np.testing.assert_array_equal(fit.support[:, 0], X.any(axis=1))


def test_many_snapshots_of_noise_give_no_support():
    rng = np.random.default_rng(3)
    fit = sppsbl.fit(rng.standard_normal((40, 90)), rng.standard_normal((40, 500)), joint=True)
    assert not fit.support.any()


@pytest.mark.parametrize("method", ["exact", "matrix-free"])
def test_a_peak_spread_over_coherent_columns_is_in_the_support(method):
    at = np.arange(120)
    Phi, x = (
        np.exp(-0.5 * (np.subtract.outer(at, at) / 6) ** 2),
        np.exp(-0.5 * ((at - 50) / 3) ** 2),
    )
    y = Phi @ x + 0.3 * np.random.default_rng(4).standard_normal(120)
    prior = sppsbl.Prior(a=0.02)
    fit = sppsbl.fit(aslinearoperator(Phi), y, 0.3, prior=prior, method=method)
    assert not (abs(fit.mean) > 2.5 * fit.std).any()
    assert fit.support[50]
    assert not fit.support[abs(at - 50) > 8].any()
