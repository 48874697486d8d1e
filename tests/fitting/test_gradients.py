"""Gradients through a fit, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("family", ["nc2", "normal-t", "two-piece-t"])
@pytest.mark.filterwarnings("ignore:1 of 3 series failed")
def test_a_weighted_regression(family, rng):
    """Series 1 is on a bound, and series 2 fails: neither may spoil the shared gradients."""
    x = rng.normal(size=(200, 1))
    noise = np.stack([stats.t.ppf((np.arange(200) + 0.5) / 200, df) for df in (5, 1, 5)])
    y, weights = noise + x[:, 0], rng.uniform(0.5, 1.5, 200)
    y[2, 0], y[0, 5] = np.inf, np.nan

    def figures(y, weights, x):
        result = ncjax.fit(y, family, weights=weights, covariates=x, tol=1e-14)
        shape = result.params["beta" if family == "nc2" else "df"]
        parts = [result.params["coef"][:, 0], shape, result.log_likelihood, result.stderr["loc"]]
        return jnp.stack([*parts, result.distribution.log_prob(2.0)])

    arguments = y, weights, x
    directions = tuple(rng.normal(size=a.shape) for a in arguments)
    values, pull = jax.vjp(figures, *arguments)
    pairs = list(zip(arguments, directions, strict=True))
    moved = [jax.vjp(figures, *(a + h * d for a, d in pairs))[0] for h in (1e-4, -1e-4)]
    for index in np.ndindex(5, 2):
        gradients = pull(jnp.zeros_like(values).at[index].set(1))
        assert all(np.isfinite(gradient).all() for gradient in gradients)
        slope = sum(np.sum(g * d) for g, d in zip(gradients, directions, strict=True))
        assert slope == pytest.approx(
            float((moved[0] - moved[1])[index]) / 2e-4, rel=1e-4, abs=1e-6
        )
    assert family != "nc2" or values[1, 1] == 0

    # A weight of zero has a one-sided derivative. The first row's values are of no use.
    weights[:2], y[:2, 0], step = 0, 1e200, 1e-3 * (np.arange(200) == 1)
    (values, pull), *moved = (jax.vjp(figures, y, weights + h * step, x) for h in range(3))
    slopes = (4 * moved[0][0] - moved[1][0] - 3 * values) / 2e-3
    for index in range(5):
        gradients = pull(jnp.zeros_like(values).at[index, 0].set(1))
        assert all(np.isfinite(gradient).all() for gradient in gradients)
        assert_allclose(gradients[1][:2], [0, slopes[index, 0]], rtol=1e-3, atol=1e-6)


def test_weights_of_zero_in_a_normal_fit():
    y = np.array([0, 1, 2, 3, 4, 100, -1e30, np.nan, np.inf, 1e300])
    weights = np.array([1, 2, 1, 1, 1, 0, 0, 0, 0, 0.0])

    def figures(weights):
        result = ncjax.fit(y, "normal", weights=weights, tol=1e-14)
        return jnp.stack([result.params["loc"], result.log_likelihood, result.n_obs])

    values, pull = jax.vjp(figures, weights)
    law = stats.norm.fit(np.repeat(y[:5], [1, 2, 1, 1, 1]))
    assert_allclose(values[0], law[0])
    true = [(y[:7] - law[0]) / 6, stats.norm.logpdf(y[:7], *law), np.ones(7)]
    for row, slopes in zip(np.eye(3), true, strict=True):
        assert_allclose(pull(row)[0], np.append(slopes, [0, 0, 0]), rtol=1e-6)


def test_a_weight_of_zero_in_a_multivariate_fit(rng):
    data, weights = rng.standard_t(4, (100, 2)), 1.0 * (np.arange(100) > 2)
    data[1, 0], data[2, 1] = np.nan, 1e300

    @jax.jit
    @jax.value_and_grad
    def figure(weights):
        result = ncjax.fit(data, "mv-t", weights=weights, tol=1e-14)
        return result.params["scale_tril"][1, 0] + result.params["loc"][0] + result.aic / 100

    (value, slopes), step = figure(weights), 1e-3 * (np.arange(100) == 0)
    difference = 4 * figure(weights + step)[0] - figure(weights + 2 * step)[0] - 3 * value
    assert np.isfinite(slopes).all()
    assert_allclose(slopes[:3], [difference / 2e-3, 0, 0], rtol=1e-3)


def test_a_fitted_quantile(rng):
    y, direction = rng.standard_t(3, 300), rng.normal(size=300)
    both = jax.jit(jax.value_and_grad(lambda y: ncjax.fit(y, "nc1").distribution.icdf(0.01)))
    difference = (both(y + 1e-4 * direction)[0] - both(y - 1e-4 * direction)[0]) / 2e-4
    assert both(y)[1] @ direction == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize("p", [2, 12])
def test_a_multivariate_fit(p, rng):
    data, direction = (
        stats.multivariate_t(np.zeros(p), np.eye(p) + 0.5, 5).rvs(300, random_state=rng),
        rng.normal(size=(300, p)),
    )

    def figure(data):
        params = ncjax.fit(data, "mv-t", fixed={"loc": 0.0} if p == 2 else None, tol=1e-14).params
        return params["scale_tril"][1, 0] + params["df"] / 10 + params["loc"][0]

    both = jax.jit(jax.value_and_grad(figure))
    difference = (both(data + 1e-4 * direction)[0] - both(data - 1e-4 * direction)[0]) / 2e-4
    assert np.sum(both(data)[1] * direction) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.filterwarnings("ignore:.* series failed")
def test_windows_scale_covariates_and_the_sandwich(rng):
    z = rng.normal(size=(130, 1))
    y = np.exp(0.5 * z.T) * rng.normal(size=(2, 130))
    y[1, 0] = np.inf

    @jax.jit
    @jax.value_and_grad
    def figure(arguments):
        y, z = arguments
        options = {"cov_type": "robust", "window": 100, "step": 30, "tol": 1e-14}
        result = ncjax.fit(y, "normal", scale_covariates=z, **options)[0, 1]
        scores = result.residuals(y[0, :3], scale_covariates=z[:3])
        return jnp.sum(result.conf_int()["scale_coef"][1] + result.stderr["scale"]) + scores[0]

    dy, dz = rng.normal(size=y.shape), rng.normal(size=z.shape)
    (_, (by_y, by_z)), h = figure((y, z)), 1e-5
    difference = figure((y + h * dy, z + h * dz))[0] - figure((y - h * dy, z - h * dz))[0]
    assert np.sum(by_y * dy) + np.sum(by_z * dz) == pytest.approx(
        float(difference) / (2 * h), rel=1e-4
    )


def test_profile_and_predictive(rng):
    def figures(y):
        law = ncjax.predictive(y, "t", tol=1e-12)
        mean_df = jax.nn.softmax(law.logits) @ law.components.df
        return ncjax.profile(y, "normal", "scale", tol=1e-12).lower + mean_df

    y, direction = rng.standard_t(3, 300), rng.normal(size=300)
    value, slope = jax.jit(lambda y: jax.jvp(figures, (y,), (direction,)))(y)
    assert_allclose(value, figures(y), rtol=1e-6)
    difference = figures(y + 1e-4 * direction) - figures(y - 1e-4 * direction)
    assert_allclose(slope, difference / 2e-4, rtol=1e-2)
