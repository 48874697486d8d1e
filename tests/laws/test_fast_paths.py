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
    got = jax.jit(_partial_means.mean_minimum)(NormalTKernel(beta, df))
    with jax.enable_x64(True):
        true = jax.jit(jax.vmap(nested))(NormalTKernel(beta.astype(float), df.astype(float)))
    assert_allclose(got, true, rtol=1e-10 if dtype == np.float64 else 5e-5)


def test_the_shortfall_of_the_t_on_both_sides_of_its_centre():
    df, level = np.array([[1.01], [4.0], [900.0]]), np.array([1e-9, 0.3, 0.5, 0.99])
    loss = stats.t.ppf(level, df)
    true = (df + loss**2) / (df - 1) * stats.t.pdf(loss, df) / (1 - level)
    assert_allclose(ncjax.StudentT(df).lower_tail_mean(level), -true, rtol=1e-10)
