"""`interop.sklearn.Regressor`. JAX's 64-bit mode is off, as it is for scikit-learn's users."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from ncjax import Status
from ncjax.interop.sklearn import Regressor

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 3)) * [1, 1e3, 1e-3] + [0, 1e6, 0]
Y = (X - X.mean(0)) @ [1, 2e-3, -500] + 4 + RNG.standard_t(3, (2, 300))


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def test_the_fit_is_the_maximum_and_its_law_is_scipys():
    regressor, z = Regressor("t").fit(X, Y.T), (X - X.mean(0)) / X.std(0)

    def loss(p):
        return -stats.t.logpdf(Y[1], p[0], p[1] + z @ p[3:], p[2]).sum()

    best = optimize.minimize(
        loss, [3, 4, 1, 1, 2, -0.5], method="Nelder-Mead", tol=1e-9, options={"maxiter": 9999}
    ).x
    assert_allclose(regressor.coef_[1] * X.std(0), best[3:], rtol=1e-6)
    noise = regressor.noise_
    peer = stats.t(noise["df"], regressor.predict(X), noise["scale"])
    assert_allclose(
        regressor.predict_quantiles(X, [0.1, 0.999])[..., 1], peer.ppf(0.999), rtol=1e-10
    )
    loaded = pickle.loads(pickle.dumps(regressor))
    assert_allclose(loaded.predict_law(X).log_prob(Y.T), peer.logpdf(Y.T), rtol=1e-4)
    assert not jax.config.jax_enable_x64


def test_one_hot_and_constant_columns():
    levels = np.eye(3)[np.arange(300) % 3]
    full = Regressor("t").fit(design := np.column_stack([X[:, 0], levels, np.full(300, 0.1)]), Y[0])
    reduced = Regressor("t").fit(design[:, :3], Y[0])
    assert (full.status_, full.coef_[-1]) == (Status.CONVERGED, 0)
    assert_allclose(full.predict(design), reduced.predict(design[:, :3]), rtol=1e-6)


def test_small_weights_are_no_shortage_of_rows():
    weights = np.full(300, 1 / 256)
    assert_allclose(Regressor("t").fit(X, Y[0], weights).coef_, Regressor("t").fit(X, Y[0]).coef_)


def test_where_there_is_no_maximum_it_is_least_squares(rng):
    wide, y = rng.normal(size=(12, 30)), rng.normal(size=12)
    regressor = Regressor("t").fit(wide, y)
    assert_allclose(regressor.predict(wide), y, atol=1e-7)
    assert 0.5 < regressor.noise_["scale"] < 3
    assert_allclose(Regressor("t").fit(X, X @ [1, 2, 3]).coef_, [1, 2, 3], rtol=1e-2)
    with pytest.warns(ConvergenceWarning, match="TOO_FEW.*positive alpha"):
        Regressor("t").fit(wide[:, :6], y)
    tied = np.where(np.arange(300) % 10, 0, Y[0])
    with pytest.warns(ConvergenceWarning, match="1 of 2 targets"):
        regressor = Regressor("t").fit(X, np.column_stack([tied, Y[1]]))
    assert_allclose(
        regressor.coef_[0], LinearRegression().fit(X / X.std(0), tied).coef_ / X.std(0), rtol=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [{"family": "mv-t"}, {"family": "exp-lomax"}, {"alpha": -1}, {"heteroscedastic": "no"}],
)
def test_a_wrong_parameter_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Regressor(**options).fit(X, Y[0])


@pytest.mark.thorough
def test_with_normal_noise_alpha_is_ridges(rng):
    tall, wide = rng.normal(size=(50, 7)), rng.normal(size=(12, 40))
    search = GridSearchCV(
        make_pipeline(StandardScaler(), Regressor("normal")), {"regressor__alpha": [1, 1e4]}
    )
    assert search.fit(pd.DataFrame(tall), tall.sum(1) + rng.normal(size=50)).best_index_ == 0
    for x in (tall, wide):
        y = x[:, 0] + rng.normal(size=len(x))
        ours = Regressor("normal", alpha=3.0).fit(x, y)
        assert ours.status_ == Status.CONVERGED
        assert_allclose(ours.predict(x + 1), Ridge(3.0).fit(x, y).predict(x + 1), atol=1e-6)


@pytest.mark.thorough
def test_a_ridge_converges_where_the_noise_is_normal(rng):
    """There β is 1, at which the penalty must be as stationary as the likelihood."""
    x = rng.normal(size=(200, 3))
    regressor = Regressor(alpha=10.0).fit(x, x[:, :1] + rng.uniform(size=(200, 8)))
    assert regressor.status_.tolist() == [Status.BOUNDARY] * 8


@pytest.mark.thorough
def test_a_scale_that_follows_the_features(rng):
    x = rng.normal(size=(4000, 1)) + 5
    y = x[:, 0] + np.exp(0.5 * (x[:, 0] - 5)) * rng.standard_t(4, 4000)
    regressor = Regressor("t", heteroscedastic=True).fit(x, y)
    assert_allclose(regressor.scale_coef_, 0.5, atol=0.05)
    assert_allclose(
        regressor.predict_quantiles([[7.0]], 0.9), 7 + np.e * stats.t.ppf(0.9, 4), rtol=0.05
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learns_own_checks():
    """Some of its targets are class labels, whose ties leave no maximum."""
    assert check_estimator(Regressor("t"), on_skip=None)
