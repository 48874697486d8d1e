"""Covariates and censoring."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ncjax
from ncjax import Status

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.thorough)])
def test_normal_regression_is_least_squares(x64, rng):
    x = pd.DataFrame({"year": 1e6 + np.arange(200.0), "small": 1e-7 * rng.normal(size=200)})
    y = pd.Series(3 + 0.5 * np.arange(200) + 2e7 * x["small"] + rng.normal(size=200), name="y")
    x.iloc[7, 1] = np.nan
    with jax.enable_x64(x64):
        result = ncjax.fit(y, "normal", covariates=x)
    rows = x.dropna()
    design = np.column_stack([np.ones(199), (rows["year"] - 1e6), rows["small"] * 1e7])
    line, (squares,), *_ = np.linalg.lstsq(design, y[rows.index])
    to_units = np.array([[1, -1e6, 0], [0, 1, 0], [0, 0, 1e7]])
    covariance = to_units @ np.linalg.inv(design.T @ design) @ to_units.T * squares / 199
    tolerance = 1e-7 if x64 else 1e-3
    assert_allclose([result.params["loc"], *result.params["coef"]], to_units @ line, rtol=tolerance)
    assert_allclose(
        [result.stderr["loc"], *result.stderr["coef"]], np.sqrt(np.diag(covariance)), rtol=1e-3
    )
    assert result.n_obs == 199
    assert "coef[year]" in result.summary()
    if x64:
        assert_allclose(result.predict(rows[["small", "year"]]).loc, design @ line, rtol=1e-7)


@pytest.mark.thorough
def test_robust_regression_in_a_batch(rng):
    x = rng.normal(size=(4, 150, 2))
    x[2, :, 1], x[3, 0, 0] = 2 * x[2, :, 0] + 1, np.inf
    y = 1 + np.nan_to_num(x, posinf=0) @ [2, -1] + rng.standard_t(3, (4, 150))
    y[1, 0] = 1e12
    with pytest.warns(RuntimeWarning):
        result = ncjax.fit(y, "t", covariates=x)
    assert list(result.status) == [0, 0, Status.DEGENERATE, Status.INVALID_DATA]
    for i in range(2):

        def loss(p, i=i):
            return -stats.t.logpdf(y[i], np.exp(p[0]), p[1] + x[i] @ p[2:4], np.exp(p[4])).sum()

        best = optimize.minimize(loss, [1, 1, 2, -1, 0])
        assert -result.log_likelihood[i] <= best.fun + 1e-7
        assert_allclose(result.params["coef"][i], best.x[2:4], atol=1e-4)
    assert result.predict(x[0, :5]).batch_shape == (4, 5)


@pytest.mark.thorough
def test_constrained_regression_and_its_bootstrap(rng):
    x = rng.normal(size=(120, 2)) + 5
    y = x @ [2, -1] + rng.normal(size=120)
    result = ncjax.fit(
        y, "normal", covariates=x, fixed={"loc": 0}, bounds={"coef": ([-9, -0.5], 9)}
    )
    slope = x[:, 0] @ (y + 0.5 * x[:, 1]) / (x[:, 0] @ x[:, 0])
    assert_allclose(result.params["coef"], [slope, -0.5], rtol=1e-6)
    intervals = ncjax.bootstrap(result, jax.random.key(0), 200, covariates=x)
    assert (intervals.lower["coef"][1], intervals.upper["loc"]) == (-0.5, 0)


def test_censored_t_against_scipy(rng):
    y = np.append(rng.standard_t(4, 120), 50.0)
    codes = np.where(y > 1.2, 1, np.where(y < -1.5, -1, 0))
    y[:-1] = np.clip(y[:-1], -1.5, 1.2)
    result = ncjax.fit(y, "t", censored=codes)

    def likelihood(*parameters):
        law = stats.t(*parameters)
        return np.choose(codes + 1, [law.logcdf(y), law.logpdf(y), law.logsf(y)]).sum()

    assert_allclose(
        result.log_likelihood, likelihood(*(result.params[n] for n in ("df", "loc", "scale")))
    )
    peer = stats.t.fit(stats.CensoredData(y[codes == 0], left=y[codes < 0], right=y[codes > 0]))
    assert result.log_likelihood >= likelihood(*peer) - 1e-8
    with pytest.raises(RuntimeWarning, match="every value as exact"):  # Before it would compile.
        result.residuals(y)


@pytest.mark.thorough
def test_a_point_censored_fifty_scales_out_counts(rng):
    y = np.append(rng.normal(size=100), 50.0)
    result = ncjax.fit(y, "normal", censored=y == 50, fixed={"scale": 1.0})
    law = stats.norm(float(result.params["loc"]))
    assert_allclose(result.log_likelihood, law.logpdf(y[:-1]).sum() + law.logsf(50), rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.optimised
def test_censored_exp_lomax_recovers_its_parameters(rng):
    truth = {"gamma": 1.2, "beta": 0.1, "scale": 2.0}
    law, shape = ncjax.ExpLomax(**truth), (100, 4000)
    life, limit = np.asarray(law.sample(jax.random.key(0), shape)), rng.exponential(12, shape)
    seen, censored = np.minimum(life, limit), life > limit
    assert 0.27 < np.mean(censored) < 0.35
    # A search from the truth takes a quarter of the time that the default starts take.
    result = ncjax.fit(seen, "exp-lomax", censored=censored, init=truth)
    by_default = ncjax.fit(seen[:8], "exp-lomax", censored=censored[:8])
    assert_allclose(by_default.log_likelihood, np.asarray(result.log_likelihood)[:8], rtol=1e-9)
    for name, value in truth.items():  # The median size of a standard normal draw is 0.674.
        assert 0.7 < np.median(abs(result.params[name] - value) / result.stderr[name]) / 0.674 < 1.3
    # The estimates are skewed, so their ratios have long tails. The likelihood ratio has its law.
    at_truth = np.where(censored, law.log_survival_function(seen), law.log_prob(seen)).sum(axis=1)
    assert stats.kstest(2 * (result.log_likelihood - at_truth), stats.chi2(3).cdf).pvalue > 0.01


def test_counts_of_covariates_share_a_program(rng, compilations):
    x = rng.normal(size=(400, 4))
    y = x[:, :2].sum(1) + rng.standard_t(4, 400)
    held = ncjax.fit(y, "t", covariates=x)
    compilations.clear()
    for count in (2, 3):
        result = ncjax.fit(y, "t", covariates=x[:, :count])
        assert result.covariance.shape == (3 + count, 3 + count)
        assert 0 < held.log_likelihood - np.asarray(result.log_likelihood) < 5
    assert [name for name in compilations if "fit_block" in str(name)] == []


def test_spare_covariates_do_not_stop_the_restarts(rng):
    """Two covariates run as four. Nearly half of each series is a tight cluster."""
    x, y = rng.normal(size=(100, 60, 4)), 4 + 3 * rng.normal(size=(100, 60))
    y[:, :27] = 0.05 * rng.normal(size=(100, 27))
    found = ncjax.fit(y, "t", covariates=x[..., :2]).log_likelihood
    whole = ncjax.fit(y, "t", covariates=x, fixed={"coef[2]": 0, "coef[3]": 0})
    assert_allclose(found, whole.log_likelihood, rtol=1e-9)
    # An init turns the restarts off.
    wide = ncjax.fit(y, "t", covariates=x[..., :2], init={"loc": 2, "scale": 3, "df": 30})
    gains = np.asarray(found) - np.asarray(wide.log_likelihood)
    assert gains.min() > -1e-6
    assert np.median(gains) > 1


def test_one_new_row_for_each_regression(rng):
    x = rng.normal(size=(3, 200, 2))
    result = ncjax.fit(x.sum(-1) + rng.standard_t(4, (3, 200)), "t", covariates=x)
    laws = result.predict(x[:, 0, None, :])[:, 0]
    assert_allclose(laws.loc, np.diagonal(result.predict(x[:, 0]).loc), rtol=1e-12)
