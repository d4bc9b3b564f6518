import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import sppsbl


@parametrize_with_checks([sppsbl.SPPRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_without_an_intercept_it_is_fit(base):
    model = sppsbl.SPPRegressor(fit_intercept=False).fit(base.Phi, base.y)
    np.testing.assert_array_equal(model.coef_, sppsbl.fit(base.Phi, base.y).mean)


def test_predictions_equal_a_dense_model_with_a_flat_intercept(base):
    model = sppsbl.SPPRegressor().fit(base.Phi + 3, base.y + 50)
    A, new = np.c_[base.Phi + 3, np.ones(20)], np.c_[base.Phi[:4, ::-1] + 3, np.ones(4)]
    Sigma = np.linalg.inv(A.T @ A / model.noise_std_**2 + np.diag([*model.fit_.precision, 0]))
    mean, std = model.predict(new[:, :-1], return_std=True)
    np.testing.assert_allclose(
        mean, new @ Sigma @ A.T @ (base.y + 50) / model.noise_std_**2, rtol=1e-6
    )
    np.testing.assert_allclose(
        std**2, (new @ Sigma @ new.T).diagonal() + model.noise_std_**2, rtol=1e-5
    )


def test_the_spread_is_least_in_the_middle_of_the_data():
    X = np.linspace(80, 100, 41)[:, None]
    y = 2 * X[:, 0] + 5 + np.random.default_rng(0).standard_normal(41)
    grid = np.arange(200.0)[:, None]
    assert np.argmin(sppsbl.SPPRegressor().fit(X, y).predict(grid, return_std=True)[1]) == 90


def test_grid_search_over_a_pipeline():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((60, 40)) * 10 ** rng.uniform(-3, 3, 40)
    y = (X / X.std(axis=0))[:, 10:18].sum(axis=1) + 0.3 * rng.standard_normal(60)
    grid = {"sppregressor__noise_std": [None, 100.0]}
    search = GridSearchCV(make_pipeline(StandardScaler(), sppsbl.SPPRegressor()), grid).fit(X, y)
    assert search.best_params_ == {"sppregressor__noise_std": None}
    assert search.best_score_ == pytest.approx(0.98, abs=0.02)
