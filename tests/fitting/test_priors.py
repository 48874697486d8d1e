"""Priors, against ridge's closed form and against SciPy's search of the same posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ncjax
from tests.curves.cases import START, TRUTH, X, decay, decays, in_numpy


def ridge(x, y, width, **options):
    priors = {"coef": ncjax.Normal(0.0, width)}
    return ncjax.fit(y, "normal", covariates=x, fixed={"scale": 1.5}, priors=priors, **options)


def closed_form(x, y, width):
    design = np.column_stack([np.ones(len(y)), x])
    covariance = np.linalg.inv(design.T @ design / 1.5**2 + np.diag([0] + [width**-2] * 4))
    best = covariance @ design.T @ y / 1.5**2
    return best, np.diag(covariance) ** 0.5, stats.norm.logpdf(y, design @ best, 1.5).sum()


@pytest.mark.parametrize("kind", ["plain", "one-hot", "constant", "wide"])
def test_a_normal_prior_is_ridge_regression(rng, kind, dtype):
    x = {
        "plain": rng.normal(5, 3, (30, 4)),
        "one-hot": np.eye(4)[np.arange(30) % 4],
        "constant": np.column_stack([rng.normal(size=(30, 3)), np.ones(30)]),
        "wide": rng.normal(size=(3, 4)),
    }[kind]
    y, tolerance = 7 + x @ [1, 2, 3, 4] + rng.normal(size=len(x)), np.finfo(dtype).eps ** 0.5
    for width in (0.5, 3.0):
        result, (best, errors, peak) = ridge(x, y, width), closed_form(x, y, width)
        assert_allclose([result.params["loc"], *result.params["coef"]], best, atol=9 * tolerance)
        assert_allclose([result.stderr["loc"], *result.stderr["coef"]], errors, rtol=9 * tolerance)
        assert_allclose(result.log_likelihood, peak, rtol=tolerance)


@pytest.mark.thorough
def test_the_gradient_in_a_priors_width(rng):
    x, y = rng.normal(size=(20, 4)), rng.normal(size=20)
    got = jax.grad(lambda width: ridge(x, y, width).params["coef"][0])(0.5)
    above, below = (closed_form(x, y, 0.5 + step)[0][1] for step in (1e-5, -1e-5))
    assert got == pytest.approx((above - below) / 2e-5, rel=1e-6)


@pytest.mark.thorough
def test_a_function_and_a_law_with_a_support(rng):
    y = 100 + 10 * rng.standard_t(3, 12)
    above = ncjax.Truncated(ncjax.Normal(100.0, 20.0), 130.0, np.inf)
    result = ncjax.fit(y, "t", priors={"df": lambda df: jnp.log(df) - df / 2, "loc": above})

    def cost(p):
        return p[1] / 2 - np.log(p[1]) - stats.t.logpdf(y, p[1], 130, p[0]).sum()

    best = optimize.minimize(cost, [30, 3], method="Nelder-Mead", options={"xatol": 1e-8}).x
    assert result.params["loc"] == 130
    assert_allclose([result.params["scale"], result.params["df"]], best, rtol=1e-4)


@pytest.mark.thorough
def test_a_curve_with_a_prior_has_one_more_residual(rng):
    y = decays(rng, 1)[0]
    options = {"fixed": {"noise_scale": 0.05}, "priors": {"b": ncjax.Normal(1, 0.02)}}
    got, covariance = ncjax.curve_fit(decay, X, y, START, "normal", **options)
    best = optimize.least_squares(
        lambda p: np.append((in_numpy(X, *p) - y) / 0.05, (p[1] - 1) / 0.02), TRUTH, ftol=1e-14
    )
    assert_allclose(got, best.x, rtol=1e-5)
    assert_allclose(covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-4)


@pytest.mark.thorough
def test_a_users_model_with_a_prior(rng):
    model = ncjax.Model(lambda p, x: ncjax.Normal(p["centre"], 1.0), {"centre": 0.0})
    y = rng.normal(3, 1, 6)
    result = ncjax.fit(y, model, priors={"centre": ncjax.Normal(0, 0.5)})
    assert_allclose([result.params["centre"], result.stderr["centre"]], [y.sum() / 10, 10**-0.5])


@pytest.mark.thorough
def test_garch_with_priors():
    y = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()[:400, 0]))
    priors = {"garch": ncjax.Normal(0.9, 0.01), "omega": ncjax.Normal(0.1, 0.01)}
    result = ncjax.garch.fit(y, "normal", priors=priors)

    def cost(p):
        mu, omega, arch, garch = p
        squares, variances = (y - mu) ** 2, []
        variance = omega + (arch + garch) * squares.mean()
        for square in squares:
            variances.append(variance)
            variance = omega + arch * square + garch * variance
        penalty = ((garch - 0.9) ** 2 + (omega - 0.1) ** 2) / (2 * 0.01**2)
        return penalty - stats.norm.logpdf(y, mu, np.sqrt(variances)).sum()

    got = np.array([*result.params.values()])
    best = optimize.minimize(cost, [0, 0.1, 0.02, 0.9], bounds=[(-1, 1)] + [(1e-6, 1)] * 3)
    assert_allclose(got, best.x, atol=1e-4)


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"nu": ncjax.Normal()}, ValueError, "priors names 'nu'"),
        ({"df": ncjax.Truncated(ncjax.Normal(), -2.0, -1.0)}, ValueError, "lies outside"),
        ({"df": (3, 1)}, TypeError, "must be a law with log_prob"),
        ({"df": stats.norm(3).logpdf}, TypeError, "write it with jax.numpy"),
        ({"df": ncjax.Normal(np.ones(2))}, ValueError, "the parameter's shape"),
    ],
)
def test_a_bad_prior_says_what_to_change(priors, error, message):
    with pytest.raises(error, match=message):
        ncjax.fit(np.eye(2, 9), "t", priors=priors)
