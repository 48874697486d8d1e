"""Laws built from laws: reference values, closed forms, nesting and bad input."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions
from scipy import integrate, special, stats

import ncjax
from ncjax import NC, ExpLomax, Mixture, StudentT, Sum, Truncated, finance, plot
from ncjax.distributions._constraints import unchecked
from ncjax.interop.numpyro import to_numpyro
from ncjax.interop.scipy import to_scipy
from tests.laws.test_built_accuracy import convolved

KEY = jax.random.key(0)
thorough = pytest.mark.thorough
FACTOR = np.array([[1.5, 0, 0], [0.3, 1, 0], [-0.5, 0.4, 0.7]])
LOC = np.array([0.1, -1, 2])


def normal(loc, scale):
    return NC(2, np.ones(np.shape(loc)), loc, scale)


# Sums.


@thorough
def test_the_risk_of_a_sum_at_any_shape_and_horizon(compilations):
    law = Sum(NC(2, 0.1), 10)
    assert_allclose(law.log_prob([0, 5]), [-1.8443852676, -3.7636602688], atol=1e-10)
    assert_allclose(finance.expected_shortfall(law), 7.48069900, atol=1e-8)
    compilations.clear()
    scales, levels = np.array([[0.01], [30]]), np.array([0.9, 0.99, 0.99999])
    for n in (2, 250, 10**8):
        true = n**0.5 * scales * stats.norm.pdf(stats.norm.ppf(levels)) / (1 - levels)
        assert_allclose(
            finance.expected_shortfall(Sum(NC(2, 1.0, 0.0, scales), n), levels), true, rtol=1e-8
        )
    assert compilations == []


@thorough
def test_options_on_a_sum():
    def calls(beta, scale):
        return finance.european_option(
            Sum(NC(2, beta, scale=scale), 10), 100, np.array([90, 100, 110]), 0.03, 10 / 252
        )

    point, step = np.array([0.1, 0.02]), np.array([1e-5, -3e-6])
    prices, pull_back = jax.vjp(calls, *point)
    assert_allclose(prices, [10.15821124, 2.13248630, 0.09769400], atol=1e-8)
    change = np.sum(calls(*(point + step)) - calls(*(point - step))) / 2
    assert_allclose(np.dot(pull_back(np.ones(3)), step), change, rtol=1e-6)
    with pytest.raises(ValueError, match="infinity"):
        calls(0.0, 0.02)


@thorough
@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (lambda: Sum(StudentT(1.0, 2.0), 7), stats.cauchy(14, 7)),
        (lambda: Sum(Sum(ExpLomax(2.0, 1.0, 3.0), 2), 1), stats.gamma(2, scale=3)),
        (lambda: Sum(ExpLomax(2.0, 1.0, 3.0), 300), stats.gamma(300, scale=3)),
    ],
    ids=["cauchy", "gamma 2", "gamma 300"],
)
def test_sums_with_closed_forms(law, peer):
    law, p = law(), np.array([1e-6, 1e-3, 0.3, 0.5, 0.9, 1 - 1e-6])
    assert_allclose(law.cdf(peer.ppf(p)), p, rtol=0, atol=1e-11)
    x = np.append(peer.ppf(10.0 ** -np.arange(200, 6, -1)), peer.isf(10.0 ** -np.arange(7, 201)))
    assert_allclose(law.log_cdf(x[:194]), peer.logcdf(x[:194]), rtol=0.1)
    assert_allclose(law.log_survival_function(x[194:]), peer.logsf(x[194:]), rtol=0.1)
    assert np.all(np.diff(law.log_cdf(x[:194])) > 0)


@thorough
@pytest.mark.parametrize("n", [2, 100, 10**4])
def test_the_far_quantiles_of_a_cauchy_sum(n, dtype):
    """Near 1e-9 the density is rounding error, and beyond the inversion the tail is an estimate."""
    double = dtype == np.float64
    p = np.r_[np.logspace(-10, -8, 41), np.logspace(-300 if double else -33, -3, 12)].astype(dtype)
    law, true = Sum(StudentT(dtype(1)), n), n / np.tan(np.pi * p.astype(float))
    assert_allclose(law.icdf(p), -true, rtol=1e-5 if double else 0.25)
    assert_allclose(law.inverse_survival_function(p), true, rtol=1e-5 if double else 0.25)


@thorough
def test_the_quantiles_of_a_sum_that_outruns_its_table():
    """So far out, one of the n draws is the whole sum. The last quantile overflows."""
    n, p = 1000, np.array([1e-7, 1e-9, 1e-10, 1e-12, 1e-100, 1e-151, 1e-200])
    factor = special.gamma(0.75) / special.gamma(0.25) / np.sqrt(np.pi) * 0.5**-0.75
    true = np.append((n * factor / p[:-1]) ** 2, np.inf)
    assert_allclose(Sum(StudentT(0.5), n).icdf(p), -true, rtol=0.05)


@thorough
@pytest.mark.parametrize("n", [2, 5])
def test_a_sums_tail_at_the_end_of_its_support(n):
    peer, p = stats.gamma(n, scale=3), np.array([1e-30, 1e-100, 1e-300])
    assert_allclose(Sum(ExpLomax(2.0, 1.0, 3.0), n).cdf(peer.ppf(p)), p, rtol=1e-4)


@thorough
def test_the_shortfall_of_a_bounded_sum():
    peer = stats.gamma(2, scale=3)
    true = -peer.mean() * stats.gamma.cdf(peer.ppf(0.01), 3, scale=3) / 0.01
    assert_allclose(finance.expected_shortfall(Sum(ExpLomax(2.0, 1.0, 3.0), 2)), true, rtol=1e-9)


@thorough
@pytest.mark.parametrize(("n", "rtol"), [(2, 0.01), (5, 0.2), (300, 0.01)])
def test_the_shortfall_of_a_sum_near_the_end_of_its_support(n, rtol):
    """The tolerance is that of the quantile, which is an estimate so far out."""
    level = 1 - 10.0 ** -np.arange(6, 16)
    true = -n * stats.gamma.cdf(stats.gamma.ppf(1 - level, n), n + 1) / (1 - level)
    assert_allclose(finance.expected_shortfall(Sum(ExpLomax(2.0, 1.0), n), level), true, rtol=rtol)


@thorough
def test_a_sums_shortfall_where_the_mean_barely_exists():
    """Far out, it is the quantile times df/(df − 1), as for one draw."""
    df, level = np.array([1, 1.05, 1.2, 1.5]), 1 - 1e-7
    law = Sum(StudentT(df), 2)
    ratios = finance.expected_shortfall(law, level) / finance.value_at_risk(law, level)
    assert_allclose(ratios, [np.inf, *(df[1:] / (df[1:] - 1))], rtol=1e-5)


@thorough
def test_the_cumulants_of_a_sum():
    law, peer = Sum(ExpLomax(2.0, 1.0, 3.0), 5), stats.gamma(5, scale=3)
    got = [law.mean(), law.variance(), law.skewness(), law.excess_kurtosis(), law.moment(3)]
    assert_allclose(got, [*peer.stats("mvsk"), peer.moment(3)], rtol=1e-11)
    assert_allclose(law.log_mgf([0.2, 0.4]), [-5 * np.log(0.4), np.inf], rtol=1e-11)
    assert_allclose(law.characteristic_function(0.5), (1 - 1.5j) ** -5, rtol=1e-11)


def test_a_sums_far_density_against_a_convolution():
    x, density, tail = convolved(3, 0.3, 2)
    got = np.asarray(Sum(NC(2, 0.3), 2).log_prob(x))
    assert_allclose(got[tail < 1e-6], np.log(density[tail < 1e-6]), rtol=0.05)


@thorough
def test_a_long_sums_draws():
    draws = Sum(normal(0.5, 2.0), 100).sample(KEY, 3000)
    assert stats.kstest(draws, stats.norm(50, 20).cdf).pvalue > 0.01


@thorough
def test_a_sum_of_a_mixture_truncated():
    """Six draws from two normal laws are a binomial mixture of seven."""
    counts = np.arange(7)
    weights, parts = (
        stats.binom.pmf(counts, 6, 0.2),
        stats.norm(-9.0 * counts, np.sqrt(6 + 3 * counts)),
    )
    total, x = (
        Sum(Mixture(normal([0, -9.0], [1, 2.0]), np.log([0.8, 0.2])), 6),
        np.array([[-31.0], [-4], [3]]),
    )
    cdf, below = parts.cdf(x) @ weights, parts.cdf(-35) @ weights
    assert_allclose(total.cdf(x[:, 0]), cdf, rtol=0, atol=1e-11)
    assert_allclose(Truncated(total, low=-35).icdf((cdf - below) / (1 - below)), x[:, 0], rtol=1e-8)


# Truncation and mixtures.


def test_truncation():
    law = Truncated(NC(2, 0.1), -1, 4)
    assert_allclose(
        [law.log_prob(0.5), law.mean(), law.median()],
        [-0.789415421602, 0.147125141117, 0.069105523319],
        atol=1e-12,
    )
    assert_allclose(Truncated(NC(2, 0.1), low=200).mean(), 200.049925182064, rtol=1e-14)
    assert_array_equal(law.log_prob([-1.1, 4.1]), -np.inf)
    low, high = Truncated(ExpLomax(2.0, 0.5), [-1, 1], 3).support
    assert (low.tolist(), high.tolist()) == ([0, 1], [3])


@thorough
def test_cassidys_truncated_t_prices_options():
    law, peer = Truncated(StudentT(3.0, scale=0.1), high=0.8), stats.t(3, scale=0.1)

    def mean(f, low=-np.inf):
        return integrate.quad(lambda x: f(x) * peer.pdf(x), low, 0.8, epsabs=1e-13, epsrel=1e-13)[
            0
        ] / peer.cdf(0.8)

    growth = mean(np.exp)
    true = [
        mean(lambda x, k=k: 100 * np.exp(x) / growth - k, np.log(k * growth / 100))
        for k in (80, 120)
    ]
    assert_allclose(finance.european_option(law, 100, [80, 120], 0.0, 1.0), true, rtol=1e-9)
    assert_array_equal(law.log_mgf([-1e-3, 0, np.inf]), [np.inf, 0, np.inf])
    assert_allclose(jax.grad(lambda high: Truncated(normal(0.0, 1.0), high, 9.0).mode())(1.5), 1)


@thorough
def test_a_part_of_weight_zero_has_no_effect():
    def members(loc, logits):
        law = Mixture(StudentT(jnp.array([5, 0.5, 3]), loc), logits)
        return law.log_prob(0.3) + law.variance() + law.sample(KEY)

    both = jax.jit(jax.value_and_grad(members, (0, 1)))
    value, gradients = both(np.array([1, 0, -2.0]), np.array([0, -np.inf, 1]))
    assert np.isfinite([value, *np.ravel(gradients)]).all()
    for logit in (-np.inf, -1e4):
        assert_equal_trees(
            both(np.array([1, np.nan, -2]), np.array([0, logit, 1])), (value, gradients)
        )
    assert np.isnan(both(np.array([1, np.nan, -2]), np.array([0, -5.0, 1]))[0])


def test_the_moments_of_a_mixture():
    weights, loc, df = np.array([0.7, 0.3]), np.array([0.0, 3.0]), np.array([9.0, 6.0])
    law, mean = Mixture(StudentT(df, loc), np.log(weights)), weights @ loc
    second, third, fourth = (weights @ stats.t(df, loc - mean).moment(k) for k in (2, 3, 4))
    got = [law.mean(), law.variance(), law.skewness(), law.excess_kurtosis()]
    assert_allclose(got, [mean, second, third / second**1.5, fourth / second**2 - 3], rtol=1e-10)


def assert_equal_trees(got, true):
    jax.tree.map(lambda one, other: assert_allclose(one, other, rtol=1e-12), got, true)


@thorough
def test_a_mixture_of_normal_laws():
    weights, loc, scale = (
        np.array([0.5, 0.3, 0.2]),
        np.array([0, 0.2, -0.3]),
        np.array([0.1, 0.01, 0.2]),
    )
    law, parts = Mixture(normal(loc, scale), np.log(weights) + 7), stats.norm(loc, scale)
    p = np.array([1e-200, 0.01, 0.5, 0.9])
    x = np.asarray(law.icdf(p))[:, None]
    assert_allclose(parts.cdf(x) @ weights, p, rtol=1e-10)
    shortfall = (scale**2 * parts.pdf(x[1]) - loc * parts.cdf(x[1])) @ weights / 0.01
    assert_allclose(finance.expected_shortfall(law), shortfall, rtol=1e-10)
    growths, strikes = np.exp(loc + scale**2 / 2), np.array([[0.7], [1], [1.6]])
    forwards = growths / (weights @ growths)
    d = np.log(forwards / strikes) / scale + scale / 2
    calls = (forwards * stats.norm.cdf(d) - strikes * stats.norm.cdf(d - scale)) @ weights
    assert_allclose(finance.european_option(law, 1, strikes[:, 0], 0, 1), calls, rtol=1e-9)
    slope = (parts.pdf(mode := float(law.mode())) * (loc - mode) / scale**2) @ weights
    assert abs(mode - 0.2) < 1e-3
    assert abs(slope) < 1e-9


@pytest.mark.parametrize("distance", [100.0, 1e6])
@pytest.mark.parametrize("weight", [0.01, 0.05, 0.25, 0.5])
def test_quantiles_between_parts_that_are_far_apart(weight, distance):
    law = Mixture(normal([0, distance], 1.0), np.log([weight, 1 - weight]))
    # On the flat part, the least x is where the first part's upper tail is lost in rounding.
    for x in (law.icdf(weight), law.inverse_survival_function(1 - weight)):
        assert 7 < x < 9
    p = weight * np.array([1e-290, 0.3, 1 - 1e-4, 1 + 1e-4])
    true = stats.norm.ppf(p[:3] / weight), distance + stats.norm.ppf((p[3] - weight) / (1 - weight))
    assert_allclose(law.icdf(p), np.append(*true), rtol=1e-10)
    # These levels have only a few digits of their own.
    p = weight * np.array([1 - 1e-10, 1 + 1e-10])
    true = stats.norm.isf(1e-10), distance + stats.norm.ppf(1e-10 * weight / (1 - weight))
    assert_allclose(law.icdf(p), true, rtol=0, atol=1e-5)


@thorough
@pytest.mark.parametrize("level", [0.95, 0.99, 0.9999])
def test_the_shortfall_where_the_cdf_is_flat(level):
    law = Mixture(normal([-100.0, 0], 1.0), np.log([1 - level, level]))
    assert_allclose(finance.expected_shortfall(law, level), 100, rtol=1e-10)


@thorough
@pytest.mark.parametrize("weight", [0.01, 0.3, 0.5, 0.75])
def test_quantiles_at_a_gap_in_the_support(weight, dtype):
    loc, weights = np.array([0, 1000], dtype), np.array([weight, 1 - weight])
    parts = Truncated(NC(2, np.ones(2, dtype), loc), loc, loc + 1)
    law = Mixture(parts, np.log(weights).astype(dtype))
    near, least, rtol = (1e-13, 1e-303, 1e-10) if dtype == np.float64 else (2e-5, 1e-34, 1e-4)
    shares = np.array([1, 1 - near, 1 + near])
    assert_allclose(law.icdf((weight * shares).astype(dtype)), [1, 1, 1000], rtol=rtol)
    above = ((1 - weight) * shares).astype(dtype)
    if weight > 0.1:  # Otherwise 1 − weight has lost the digits that put it on the flat part.
        assert_allclose(law.inverse_survival_function(above), [1, 1000, 1], rtol=rtol)
    density = weight * stats.truncnorm.pdf(0, 0, 1)
    assert_allclose(law.icdf(dtype(least)), least / density, rtol=rtol)


# Moving, stretching and divergences.


@pytest.mark.parametrize(
    "make",
    [
        lambda: ncjax.DoubleT(3.0, 1.0, 0.5, 2.0),
        lambda: ncjax.TwoPiece(NC(2, 0.1, 0.5), 1.0, 3.0),
        lambda: ExpLomax(2.0, 0.5),
        lambda: Truncated(NC(2, 0.1), -1.0),
        lambda: Mixture(ExpLomax(2.0, [0.5, 0.1]), [0, 1.0]),
        lambda: Sum(NC(2, 0.1, 0.2), 4),
    ],
    ids=["DoubleT", "TwoPiece", "ExpLomax", "Truncated", "Mixture", "Sum"],
)
def test_affine(make):
    law, x, factor = make(), np.array([[0.25], [3]]), np.array([0.01, -2])
    moved = pickle.loads(pickle.dumps(law.affine(1.5, factor)))
    assert moved.batch_shape == (2,)
    assert_allclose(
        moved.log_prob(1.5 + factor[None] * x),
        np.asarray(law.log_prob(x)) - np.log(np.abs(factor)),
        rtol=1e-9,
    )
    ends = np.sort(1.5 + factor * np.array(law.support, float)[:, None], axis=0)
    assert_allclose([np.broadcast_to(end, 2) for end in moved.support], ends)


def test_a_second_affine_map_stretches_the_first_ones_shift():
    law = ExpLomax(3.0, 0.0).affine(1.5, 2.0).affine(-1.0, 3.0)
    assert_allclose(law.log_prob(5.0), stats.lomax(2, loc=3.5, scale=6).logpdf(5), rtol=1e-12)


@thorough
def test_a_reflected_law():
    law, peer = ExpLomax(2.0, 1.0).affine(1.0, -2.0), stats.expon(scale=2)
    got = [
        law.cdf(-3),
        law.icdf(0.1),
        law.skewness(),
        law.log_mgf(-0.25),
        finance.expected_shortfall(law),
    ]
    assert_allclose(
        got, [peer.sf(4), 1 - peer.isf(0.1), -2, np.log(2) - 0.25, peer.isf(0.01) + 1], rtol=1e-10
    )
    assert_allclose(
        [law.with_moments(3, 4).mean(), law.with_moments(3, 4).stddev()], [3, 4], rtol=1e-12
    )


def test_divergences():
    first = NC(2, 0.1).kl_divergence(NC(1, 0.3, loc=0.5, scale=2))
    assert_allclose(first, 0.551574133926, atol=1e-12)
    p, q = StudentT(np.array([3, 2, 0.7])), StudentT(5.0, 1.0, 2.0)
    assert_allclose(p.kl_divergence(q)[0], 0.296749524794, atol=1e-12)
    assert_allclose(p.cross_entropy(q), p.kl_divergence(q) + p.entropy(), rtol=1e-10)
    assert_array_equal(p.kl_divergence(p), 0)
    true = -stats.t.entropy(3) + np.log(2 * np.pi) / 2 + 3 / 2
    assert_allclose(p.kl_divergence(NC(1, 1.0)), [true, np.inf, np.inf], rtol=1e-10)


@thorough
def test_divergences_of_normal_laws_and_of_other_supports():
    def exact(u):
        return jnp.log(u[3] / u[1]) + (u[1] ** 2 + (u[0] - u[2]) ** 2) / (2 * u[3] ** 2) - 0.5

    both = jax.jit(
        jax.value_and_grad(lambda u: NC(1, 1.0, *u[:2]).kl_divergence(NC(1, 1.0, *u[2:])))
    )
    for u in np.array([[0, 1, 1e6, 1e-6], [3, 1e-5, 0, 1e5], [1, 2, 1, 2]]):
        value, gradient = both(u)
        assert_allclose(value, exact(u), rtol=1e-10)
        assert_allclose(
            gradient * u[[1, 1, 3, 3]],
            jax.grad(exact)(u) * u[[1, 1, 3, 3]],
            rtol=1e-8,
            atol=1e-9 * max(1, value),
        )
    whole, part = NC(2, 0.1), Truncated(NC(2, 0.1), high=[0, 500.0])
    assert_allclose(part.kl_divergence(whole), [np.log(2), 0], atol=1e-12)
    assert_array_equal(whole.kl_divergence(part), np.inf)


# Multivariate laws.


def test_the_parts_of_a_multivariate_t():
    law = ncjax.MultivariateNormalT(4.0, 0.0, LOC, 2 * FACTOR)
    peer, x = stats.multivariate_t(LOC, FACTOR @ FACTOR.T, 4), np.array([0.4, 3, -1])
    kept = np.array([2, 0])
    marginal, true = (
        law.marginal([-1, 0]),
        stats.multivariate_t(LOC[kept], peer.shape[np.ix_(kept, kept)], 4),
    )
    assert_allclose(
        [marginal.log_prob(x[kept]), marginal.entropy()],
        [true.logpdf(x[kept]), true.entropy()],
        rtol=1e-11,
    )
    assert_allclose(marginal.covariance(), 2 * true.shape, rtol=1e-11)
    weights = np.array([[1, -2, 0.5], [0, 0, 3]])
    line = stats.t(4, weights @ LOC, np.linalg.norm(weights @ FACTOR, axis=1))
    assert_allclose(law.project(weights).log_cdf(-30.0), line.logcdf(-30), rtol=1e-11)
    assert_allclose(marginal.project([3, 0]).log_cdf(-30.0), line.logcdf(-30)[1], rtol=1e-11)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ncjax.MultivariateNC(1, 0.2, LOC, FACTOR),
        lambda: ncjax.MultivariateNormalT(-6.0, 0.2, LOC, FACTOR),
    ],
    ids=["NC", "short tails"],
)
def test_a_joint_density_is_a_marginal_times_a_conditional(make):
    law, x = make(), np.array([[0.4, 3, -1], [50, 0, 7]])
    joint, given = law.log_prob(x), law.conditional(1, x[:, 1])
    assert type(given) is type(law)
    assert_allclose(
        law.marginal(1).log_prob(x[:, [1]]) + given.log_prob(x[:, [0, 2]]), joint, rtol=1e-11
    )
    pair = law.marginal([2, 1])
    product = pair.conditional([0], x[:, [2]]).log_prob(x[:, [1]]) + law.marginal([2]).log_prob(
        x[:, [2]]
    )
    assert_allclose(product, pair.log_prob(x[:, [2, 1]]), rtol=1e-11)


@thorough
def test_a_portfolios_risk_and_its_gradient():
    unit = ncjax.MultivariateNC(2, 0.2, np.zeros(3), np.eye(3)).project([0.6, 0, 0.8])
    assert_allclose(
        [unit.log_prob(1), unit.survival_function(3)], [-1.582106861211, 0.007845072932], atol=1e-12
    )

    def shortfall(weights):
        law = ncjax.MultivariateNormalT(4.0, 0.0, LOC, 2 * FACTOR).conditional([0], LOC[:1])
        return finance.expected_shortfall(law.project(weights))

    def exact(weights):
        quantile, deviation = (
            stats.t.isf(0.01, 5),
            jnp.linalg.norm(weights @ FACTOR[1:, 1:]) * (4 / 5) ** 0.5,
        )
        return (
            deviation * (5 + quantile**2) / 4 * stats.t.pdf(quantile, 5) / 0.01 - weights @ LOC[1:]
        )

    weights = jnp.array([0.3, -2])
    got, true = jax.jit(jax.value_and_grad(shortfall))(weights), jax.value_and_grad(exact)(weights)
    assert_allclose(np.append(*got), np.append(*true), rtol=1e-9)


# The rest of ncjax, and bad input.

BUILT = {
    "Mixture": lambda beta: Mixture(NC(2, beta[..., None], [-1.0, 2]), [0, 1.0]),
    "Truncated": lambda beta: Truncated(NC(2, beta), 0.5 * beta),
    "Sum": lambda beta: Sum(NC(2, beta), 3),
    "projection": lambda beta: ncjax.MultivariateNC(2, beta, LOC, FACTOR).project(LOC),
}


@thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("name", BUILT)
def test_plots_adapters_and_new_shapes(name, compilations):
    frozen = to_scipy(law := BUILT[name](np.array(0.25)))
    draws = frozen.rvs(500, random_state=0)
    assert stats.kstest(draws, frozen.cdf).pvalue > 0.01
    curve = plot.density(draws, law, Figure().subplots()).lines[0]
    assert_allclose(curve.get_ydata(), frozen.pdf(curve.get_xdata()))
    assert_allclose(to_numpyro(law).expand((2,)).log_prob(1.0), frozen.logpdf(1.0), rtol=1e-4)
    compilations.clear()
    others = to_scipy(BUILT[name](np.linspace(0.1, 0.9, 5)))
    assert others.pdf(others.rvs((7, 5))).shape == others.cdf(np.ones((7, 1))).shape == (7, 5)
    assert compilations == []


@thorough
@pytest.mark.usefixtures("lenient")
def test_numpyro_knows_the_divergence():
    ours, true = to_numpyro(StudentT(3.0)), 0.296749524794
    assert_allclose(
        distributions.kl_divergence(ours, distributions.StudentT(5, 1, 2)), true, rtol=1e-4
    )
    assert_allclose(
        distributions.kl_divergence(distributions.StudentT(3), to_numpyro(StudentT(5, 1, 2))),
        true,
        rtol=1e-4,
    )
    assert distributions.kl_divergence(ours.expand((2,)), ours).tolist() == [0, 0]
    got = distributions.kl_divergence(to_numpyro(NC(1, 1.0, 1.0)), distributions.Normal(0, 1))
    assert_allclose(got, 0.5, rtol=1e-5)


@thorough
@pytest.mark.usefixtures("lenient")
def test_a_bounded_prior():
    """Its limits are traced, and one of them is infinite for each law but the last."""
    low, high = np.array([1, -np.inf, -1]), np.array([np.inf, -2, 0.5])

    def model():
        numpyro.sample("x", to_numpyro(Truncated(NC(1, 1.0), low, high)).to_event(1))

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False
    )
    mcmc.run(KEY)
    assert_allclose(
        mcmc.get_samples()["x"].mean(axis=0), stats.truncnorm.mean(low, high), atol=0.06
    )


VECTOR = "ncjax.MultivariateNC(2, 0.2, LOC, FACTOR)"


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        ("Sum(NC(2, 0.1), 0)", ValueError, "n must be"),
        ("Sum(NC(2, 0.1), 2.0)", ValueError, "n must be"),
        (f"Sum({VECTOR}, 2)", TypeError, "univariate"),
        ("Truncated(NC(2, 0.1), 1, 1)", ValueError, "less than high"),
        ("Truncated(NC(2, 0.1), np.nan)", ValueError, "low must be"),
        ("Truncated(ExpLomax(2, 0.1), -3, 0)", ValueError, "overlap"),
        ("Truncated(NC(2, [0.1, 0.2]), [0, 1, 2])", ValueError, "broadcast"),
        ("Mixture(NC(2, 0.1), [0, 1])", ValueError, "last batch axis"),
        ("Mixture([NC(2, 0.1), NC(2, 0.2)], [0, 1])", TypeError, "not a sequence"),
        ("Mixture(NC(2, [0.1, 0.2]), [0, 1, 2])", ValueError, "broadcast"),
        ("Mixture(NC(2, [0.1, 0.2]), -np.inf)", ValueError, "finite"),
        ("Mixture(NC(2, [0.1, 0.2]), [0, np.nan])", ValueError, "logits"),
        ("NC(2, 0.1).affine(factor=[1, 0])", ValueError, "factor"),
        ("NC(2, 0.1).kl_divergence(stats.norm())", TypeError, "univariate"),
        (f"{VECTOR}.project([1, 2])", ValueError, "shape"),
        (f"{VECTOR}.project([0, 0, 0])", ValueError, "weights"),
        ("ncjax.MultivariateNormalT(-3, 0.2, LOC, FACTOR).project(LOC)", ValueError, "gamma"),
        (f"{VECTOR}.marginal([0, -3])", ValueError, "repeat"),
        (f"{VECTOR}.marginal([3])", IndexError, "3 components"),
        (f"{VECTOR}.marginal([True, False])", ValueError, "ints"),
        (f"{VECTOR}.conditional([0, 1, 2], LOC)", ValueError, "at least one"),
        (f"{VECTOR}.conditional([0], [np.inf])", ValueError, "finite"),
    ],
)
def test_bad_input_is_explained(call, error, words):
    with pytest.raises(error, match=words):
        eval(call)


def test_a_failed_fit_is_nan_and_its_neighbours_are_not():
    with unchecked():
        base = NC(2, [0.1, np.nan], [0, np.nan])
    assert_allclose(Sum(base, 10).log_prob(0), [-1.8443852676, np.nan])
    assert_allclose(Truncated(base, -1, 4).log_prob(0.5), [-0.789415421602, np.nan])


def test_a_projection_takes_weights_of_any_size_and_no_labels():
    law = ncjax.MultivariateNC(2, 0.2, np.zeros(2), np.eye(2))
    for size in (1e-200, 1e200):
        assert_allclose(law.project([3 * size, 4 * size]).factor, 5 * size)
    with pytest.warns(UserWarning, match="labels of weights are ignored"):
        law.project(pd.Series({"b": 0.6, "a": 0.8}))


@thorough
def test_the_excess_mean_at_infinity():
    x, lower = np.array([[-np.inf], [np.inf]]), np.array([[True, False]])
    assert_allclose(ncjax.NC(2, 0.2).excess_mean(x, lower), [[0, np.inf], [np.inf, 0]])
