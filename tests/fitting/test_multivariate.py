import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax import Status

pytestmark = pytest.mark.optimised
RETURNS = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0)


@pytest.mark.thorough
def test_mv_nc1_on_the_european_indices():
    without_zeros = np.where((RETURNS == 0).all(axis=1, keepdims=True), np.nan, RETURNS)
    collinear, few, infinite = RETURNS.copy(), RETURNS.copy(), RETURNS.copy()
    collinear[:, 3], few[4:, 0], infinite[0, 0] = RETURNS[:, 0] - RETURNS[:, 1], np.nan, np.inf
    with pytest.warns(RuntimeWarning):
        result = ncjax.fit(
            np.stack([without_zeros, 1e6 * without_zeros, RETURNS, collinear, few, infinite]),
            "mv-nc1",
        )
    assert list(result.status) == [
        0,
        0,
        Status.DEGENERATE,
        Status.DEGENERATE,
        Status.TOO_FEW,
        Status.INVALID_DATA,
    ]
    assert (result.n_obs[0], -result.log_likelihood[0]) == (
        1833,
        pytest.approx(7910.104, abs=0.002),
    )
    assert_allclose(result.params["beta"][:2], 0.1016, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("family", "columns", "optimum", "beta"),
    [("mv-nc1", [0, 3], 4270.596, 0.1778), ("mv-normal-t", [0, 1, 2, 3], 7873.317, 0.0059)],
)
def test_other_optima(family, columns, optimum, beta, x64):
    with jax.enable_x64(x64):
        result = ncjax.fit(
            pd.DataFrame(RETURNS, columns=["DAX", "SMI", "CAC", "FTSE"]).iloc[:, columns], family
        )
    assert -result.log_likelihood == pytest.approx(optimum, abs=0.002 if x64 else 0.02)
    assert result.params["beta"] == pytest.approx(beta, abs=1e-4 if x64 else 2e-3)
    assert "scale_tril[FTSE,DAX]" in result.parameter_names


def scipy_loss(data, vector, p):
    factor = np.zeros((p, p))
    factor[np.tril_indices(p)] = vector[p:-1]
    return -stats.multivariate_t(vector[:p], factor @ factor.T, vector[-1]).logpdf(data).sum()


def test_mv_t_is_stationary_for_scipy_with_the_observed_information():
    data = RETURNS[:400, :2]
    result = ncjax.fit(data, "mv-t")
    best = np.array(
        [
            *result.params["loc"],
            *result.params["scale_tril"][np.tril_indices(2)],
            result.params["df"],
        ]
    )
    assert scipy_loss(data, best, 2) == pytest.approx(-float(result.log_likelihood), abs=1e-8)
    for axis in np.linalg.cholesky(result.covariance).T:
        rises = [
            scipy_loss(data, best + step * axis, 2) + result.log_likelihood
            for step in (0.01, -0.01)
        ]
        assert_allclose(rises, 0.01**2 / 2, rtol=0.04)


@pytest.mark.thorough
def test_many_dimensions(rng):
    data = stats.multivariate_t(np.arange(30), np.eye(30) + 0.5, 5).rvs(3000, random_state=rng)
    result = ncjax.fit(data, "mv-normal-t", fixed={"beta": 0})
    assert abs(result.params["df"] - 5) < 3 * result.stderr["df"] < 0.6
    assert_allclose(result.stderr["loc"], np.sqrt(1.5 * 37 / 35 / 3000), rtol=0.08)
    assert np.isnan(result.stderr["scale_tril"]).all()
    assert result.covariance.shape == (32, 32)


def test_one_row_more_than_the_dimension_is_too_few(rng):
    """Any such rows are an affine image of any others, so they say nothing of the tails."""
    with pytest.warns(RuntimeWarning, match="TOO_FEW"):
        assert ncjax.fit(rng.normal(size=(6, 5)), "mv-nc2").status == Status.TOO_FEW


def test_a_ragged_column_that_costs_most_rows_is_named(rng):
    data = {name: rng.standard_t(4, 200) for name in ("old", "new")}
    data["new"][:150] = np.nan
    with pytest.warns(RuntimeWarning, match="150 of 200 rows .* Column 'new'"):
        assert ncjax.fit(data, "mv-t").n_obs == 50
