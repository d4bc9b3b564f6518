import numpy as np
import pytest
from dense import DATA, relative

from sppsbl.validation import baselines, signals
from sppsbl.validation.metrics import nmse


@pytest.mark.parametrize("name", ["bsbl", "divsbl"])
def test_block_sbl_equals_the_authors_code(name):
    data = np.load(DATA / "heteroscedastic-1.npz")
    assert (
        relative(
            getattr(baselines, name)(data["Phi"], data["y"], None, block=18), data[f"{name}_mean"]
        )
        < 1e-3
    )


def test_tv_sbl_reaches_the_minimum_of_its_cost():
    from scipy.optimize import minimize

    y = np.array([3.0, 0.9, 2.0])

    def cost(log_v):
        return (
            np.sum(np.log(np.exp(log_v) + 0.01) + y**2 / (np.exp(log_v) + 0.01))
            + 0.1 * np.abs(np.diff(log_v)).sum()
        )

    v = np.exp(minimize(cost, np.log(y**2), method="Nelder-Mead", tol=1e-10).x)
    np.testing.assert_allclose(
        baselines.tv_sbl(np.eye(3), y, 0.1, weight=0.1), y * v / (v + 0.01), rtol=1e-6
    )


def test_greedy_methods_recover_clean_blocks():
    x = np.zeros(100)
    x[12:18], x[60:66] = 1, -2
    Phi, y, _, _ = signals.measure(x, 60, 200, seed=0)
    assert nmse(baselines.struct_omp(Phi, y, None, nonzeros=12, clusters=2), x) < 1e-12
    assert nmse(baselines.block_cosamp(Phi, y, None, block=6, nonzeros=12), x) < 1e-12


def test_convex_methods_meet_their_optimality_conditions(base):
    def pull(x):
        return np.linalg.norm((base.Phi.T @ (base.y - base.Phi @ x)).reshape(8, 5), axis=1)

    x = baselines.group_lasso(base.Phi, base.y, 0.01, block=5)
    assert pull(x)[2] == pytest.approx(0.01 * np.sqrt(5), rel=0.01) == pull(x).max()
    x = baselines.group_bpdn(base.Phi, base.y, 0.05, block=5)
    assert np.linalg.norm(base.y - base.Phi @ x) == pytest.approx(0.05 * np.sqrt(20), rel=0.01)
    assert np.flatnonzero(x).tolist() == [10, 11, 12, 13, 14]
    assert relative(baselines.group_bpdn(base.Phi, base.y, None, block=5), base.x) < 0.1


@pytest.mark.parametrize("seed", range(10))
def test_generators_follow_their_descriptions(seed):
    def runs(x):
        return sorted(np.diff(np.flatnonzero(np.diff(np.r_[0, x != 0, 0])))[::2])

    Phi, y, x, noise_std = signals.heteroscedastic(seed)
    assert (Phi.shape, len(runs(x)), sum(runs(x))) == ((80, 162), 4, 40)
    np.testing.assert_allclose(np.linalg.norm(Phi, axis=0), 1)
    assert 20 * np.log10(np.linalg.norm(Phi @ x) / noise_std / np.sqrt(80)) == pytest.approx(15)
    assert np.std(y - Phi @ x) == pytest.approx(noise_std, rel=4 / np.sqrt(160))
    assert runs(signals.multi_pattern(seed).x) == [1, 1, 1, 1, 1, 4, 8, 13]
    assert 50 <= sum(runs(signals.markov_chain(seed).x)) <= 90
