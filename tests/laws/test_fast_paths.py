"""The shortcuts for a law at each point, against the plain rules and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ncjax
from ncjax.kernels import _hazard, _partial_means
from ncjax.kernels._cut_off import NCKernel, NormalTKernel
from ncjax.numerics._quadrature import graded_rule

pytestmark = [pytest.mark.optimised, pytest.mark.thorough]
COUNT = 500


def anywhere(rng):
    """β, df and x from all over the domain."""
    beta = np.where(rng.random(COUNT) < 0.5, 10 ** rng.uniform(-12, 0, COUNT), rng.random(COUNT))
    df = np.where(
        rng.random(COUNT) < 0.5, rng.uniform(-5, 9, COUNT), 10 ** rng.uniform(-1, 3, COUNT)
    )
    beta[:40], beta[40:50], df[:40] = 0, 1, 0.2 + np.abs(df[:40])
    x = 10 ** np.where(
        rng.random(COUNT) < 0.7, rng.uniform(-2, 3, COUNT), rng.uniform(-30, 30, COUNT)
    )
    return beta, df, x


@pytest.mark.parametrize("n", [None, 2, 100])
def test_the_quick_rule_equals_the_graded_one(n, rng, monkeypatch):
    def values(beta, df, x):
        kernel = NCKernel(beta, 0 * df + 2 * n - 1, n) if n else NormalTKernel(beta, df)
        return _hazard.cumulative_hazard(kernel, x), _partial_means.upper_mean(kernel, x)

    points = anywhere(rng)
    quick = jax.jit(values)(*points)
    for module in (_hazard, _partial_means):
        monkeypatch.setattr(module, "has_quick_tails", lambda _: False)
    assert_allclose(
        quick, jax.jit(lambda *points: values(*points))(*points), rtol=3e-11, atol=1e-300
    )


def test_the_tails_of_the_t(rng):
    """On both sides of where the series meets the fraction, and far beyond the domain's df."""
    df = 10 ** rng.uniform(-2, 12, 4000)
    x = np.concatenate([rng.uniform(0, 6, 3000), 10 ** rng.uniform(-9, 1.4, 1000)])
    assert_allclose(ncjax.StudentT(df).survival_function(x), special.stdtr(df, -x), rtol=1e-11)


def test_a_quantile_with_a_law_at_each_point(rng):
    beta, df, _ = anywhere(rng)
    law, p = ncjax.NormalT(df, beta), 10 ** -np.exp(rng.uniform(-1.2, 3, COUNT))
    assert_allclose(law.cdf(law.icdf(p)), p, rtol=2e-11)


def test_the_mean_minimum_equals_one_quadrature_within_another(rng, dtype):
    beta, df, _ = anywhere(rng)
    df = np.where(beta == 0, 0.35 + df, df)

    def nested(kernel):
        end = jnp.minimum(kernel.reach(kernel.origin), kernel.far)
        nodes, weights = graded_rule(kernel.central_width, end, 4)
        squares = jnp.exp(-2 * _hazard.cumulative_hazard(kernel, jnp.append(nodes, end)))
        rest = jnp.where(kernel.beta == 0, squares[-1] * end / (2 * kernel.df - 1), 0)
        return weights @ squares[:-1] + rest

    beta, df = beta.astype(dtype), df.astype(dtype)
    kernel = NormalTKernel(beta, df)
    got = jax.jit(lambda kernel: _partial_means.mean_minimum(kernel, kernel.log_mass()))(kernel)
    with jax.enable_x64(True):
        true = jax.jit(jax.vmap(nested))(NormalTKernel(beta.astype(float), df.astype(float)))
    assert_allclose(got, true, rtol=1e-10 if dtype == np.float64 else 5e-5)


def test_the_shortfall_of_the_t_on_both_sides_of_its_centre():
    df, level = np.array([[1.01], [4.0], [900.0]]), np.array([1e-9, 0.3, 0.5, 0.99])
    loss = stats.t.ppf(level, df)
    true = (df + loss**2) / (df - 1) * stats.t.pdf(loss, df) / (1 - level)
    assert_allclose(ncjax.StudentT(df).lower_tail_mean(level), -true, rtol=1e-10)


def test_the_crps_of_an_nc_mixture(rng, dtype):
    """Its short rule, against fine panels on the parts' own cdf."""
    count = 60
    beta = np.where(
        rng.uniform(size=(count, 2)) < 0.5,
        10 ** rng.uniform(-12, 0, (count, 2)),
        rng.uniform(size=(count, 2)),
    )
    beta[:2] = [[0], [1]]
    loc, scale = rng.standard_t(2, (count, 2)), 10 ** rng.uniform(-1.5, 1.5, (count, 2))
    given = [
        a.astype(dtype)
        for a in (beta, loc, scale, rng.normal(size=(count, 2)), rng.standard_t(1, count))
    ]
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def score(beta, loc, scale, logits, y):
        offsets = np.sinh(np.linspace(-18, 18, 301))
        edges = np.sort(np.append(loc[:, None] + scale[:, None] * offsets, y))
        halves = np.diff(edges)[:, None] / 2
        x = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        parts = ncjax.NC(2, beta[:, None], loc[:, None], scale[:, None])
        cdf = special.softmax(logits) @ np.asarray(parts.cdf(x[None]))
        return (halves * weights).ravel() @ (cdf - (x > y)) ** 2

    expected = [score(*row) for row in zip(*(a.astype(float) for a in given), strict=True)]
    got = ncjax.Mixture(ncjax.NC(2, *given[:3]), given[3]).crps(given[4])
    assert_allclose(got, expected, rtol=1e-10 if dtype == np.float64 else 1e-4)


@pytest.mark.thorough
def test_the_slope_of_that_crps_in_a_tiny_beta(rng):
    """In float32, against differences in float64. The cut-offs lie about where the rule ends."""
    beta = 10 ** rng.uniform(-12, -6, (400, 2))
    beta[0] = 1.58e-12, 2.7e-7
    loc, scale = rng.normal(size=(400, 2)), 10 ** rng.uniform(-1, 1, (400, 2))

    def score(beta):
        parts = ncjax.NC(2, beta, *(a.astype(beta.dtype) for a in (loc, scale)))
        return ncjax.Mixture(parts, np.zeros(2, beta.dtype)).crps(np.full(400, 0.3, beta.dtype))

    slopes = jax.jit(jax.grad(lambda beta: score(beta).sum()))(beta.astype(np.float32))
    step = beta[:, :1] * [0.5, 0] + [1e-9, 0]
    differences = (np.asarray(score(beta + step)) - np.asarray(score(beta))) / step[:, 0]
    assert np.isfinite(slopes).all()
    assert_allclose(np.asarray(slopes)[:, 0], differences, rtol=2e-3, atol=2e-3)
