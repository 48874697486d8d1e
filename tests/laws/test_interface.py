"""The univariate interface: a law without a kernel works everywhere, and `expect` is accurate."""

import inspect
import math
import pickle
import pickletools
from typing import ClassVar

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import constraints
from scipy import stats

import ncjax
from ncjax import finance, plot
from ncjax.distributions._constraints import POSITIVE, REAL
from ncjax.distributions._law_method import law_method
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.interop.numpyro import to_numpyro
from ncjax.interop.scipy import to_scipy
from ncjax.kernels import _hazard
from ncjax.kernels._cut_off import NormalTKernel


class Logistic(UnivariateDistribution):
    """It states the four things that the interface asks for, and no more."""

    _ranges: ClassVar = {"loc": REAL, "scale": POSITIVE}
    support = (-math.inf, math.inf)

    def __init__(self, loc, scale):
        self._store(loc=loc, scale=scale)

    @law_method
    def log_prob(self, x):
        return self._log_tail(x, True) + self._log_tail(x, False) - jnp.log(self.scale)

    def _log_tail(self, x, lower):
        z = (x - self.loc) / self.scale
        return jax.nn.log_sigmoid(jnp.where(lower, z, -z))

    def _quantile(self, p, lower):
        z = jnp.log(p) - jnp.log1p(-p)
        return self.loc + self.scale * jnp.where(lower, z, -z)


class Uniform(UnivariateDistribution):
    """On [0, high]: its support moves with its parameter."""

    _ranges: ClassVar = {"high": POSITIVE}

    def __init__(self, high):
        self._store(high=high)

    @property
    def support(self):
        return 0.0, self.high

    @law_method
    def log_prob(self, x):
        return jnp.where((x < 0) | (x > self.high), -jnp.inf, -jnp.log(self.high))

    def _log_tail(self, x, lower):
        return jnp.log(jnp.clip(jnp.where(lower, x, self.high - x) / self.high, 0, 1))

    def _quantile(self, p, lower):
        return self.high * jnp.where(lower, p, 1 - p)


LOC, SCALE = 0.3, 0.2
PEER = stats.logistic(LOC, SCALE)


def test_the_general_methods(dtype):
    law, y = Logistic(dtype(LOC), dtype(SCALE)), dtype(0.7)
    got = [law.variance(), law.excess_kurtosis(), law.entropy(), law.crps(y), law.log_mgf(y)]
    true = [
        *PEER.stats("vk"),
        PEER.entropy(),
        0.7 - LOC - SCALE * (2 * PEER.logcdf(0.7) + 1),
        0.7 * LOC - np.log(np.sinc(0.7 * SCALE)),
    ]
    assert {value.dtype for value in got} == {np.dtype(dtype)}
    assert_allclose(got, true, rtol=1e-10 if dtype == np.float64 else 1e-4)
    assert law.log_mgf(dtype(-1.1 / SCALE)) == np.inf


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:level is a confidence")
def test_finance_takes_a_law_without_a_kernel():
    law, p = Logistic(LOC, SCALE), np.array([1e-6, 0.01, 0.7])
    assert_allclose(finance.value_at_risk(law, 1 - p), -PEER.ppf(p), rtol=1e-9)
    shortfall = -LOC - SCALE * (np.log(p) + (1 - p) / p * np.log1p(-p))
    assert_allclose(finance.expected_shortfall(law, 1 - p), shortfall, rtol=1e-9)
    growth = math.exp(LOC) / np.sinc(SCALE)
    assert_allclose(finance.expected_return(law), growth - 1, rtol=1e-10)

    # Tilted by exp(X), the variable F(X) has a beta law.
    strikes = np.array([40, 100, 300])
    discounted = strikes * math.exp(-0.015)
    chance = PEER.sf(np.log(growth * discounted / 100))
    calls = 100 * stats.beta.cdf(chance, 1 - SCALE, 1 + SCALE) - discounted * chance
    assert_allclose(finance.european_option(law, 100, strikes, 0.03, 0.5), calls, rtol=1e-9)
    with pytest.raises(ValueError, match="infinity"):
        finance.european_option(Logistic(0.0, 1.5), 100, 100, 0.03, 0.5)


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
def test_plots_and_adapters_take_a_law_without_a_kernel():
    law = Logistic(LOC, SCALE)
    frozen = to_scipy(law)
    for name in ("pdf", "cdf", "logsf", "ppf", "isf"):
        assert_allclose(getattr(frozen, name)(0.4), getattr(PEER, name)(0.4), rtol=1e-12)
    assert_allclose([frozen.median(), frozen.moment(3)], [LOC, PEER.moment(3)], rtol=1e-10)
    draws = frozen.rvs(1000, random_state=1)
    assert stats.kstest(draws, PEER.cdf).pvalue > 0.01

    curve = plot.density(draws, law, Figure().subplots()).lines[0]
    assert_allclose(curve.get_ydata(), PEER.pdf(curve.get_xdata()))
    for picture in (plot.qq, plot.tails):
        assert picture(draws, law, Figure().subplots()).lines[-1].get_label() == "Logistic"

    prior = to_numpyro(law)
    assert prior.support is constraints.real
    assert prior.sample(jax.random.key(0), (3,)).shape == (3,)
    assert_allclose([prior.log_prob(0.4), prior.mean], [PEER.logpdf(0.4), LOC], rtol=1e-5)


def test_the_shortfall_of_a_reflected_law_is_in_its_bases_upper_tail():
    """The law is uniform on [−5, 1], so its worst tenth lies between −5 and −4.4."""
    assert_allclose(finance.expected_shortfall(Uniform(3.0).affine(1.0, -2.0), 0.9), 4.7, rtol=1e-9)


def test_supports():
    assert ncjax.TwoPiece(ncjax.StudentT(3.0)).support == (-np.inf, np.inf)
    assert ncjax.ExpLomax(2.0, 0.5).support == (0, np.inf)
    half_line = to_numpyro(ncjax.ExpLomax(2.0, 0.5)).support
    assert_array_equal(half_line(jnp.array([-1e-30, 0, 1])), [False, True, True])
    inside = jax.jit(lambda high: to_numpyro(Uniform(high)).support(jnp.array([-1, 1, 3.0])))
    assert_array_equal(inside(2.0), [False, True, False])


@pytest.mark.thorough
def test_an_expectation_follows_its_limits():
    second = jax.value_and_grad(lambda high: Uniform(high).expect(jnp.square))
    assert_allclose(jax.jit(second)(3.0), [3, 2], rtol=1e-12)
    partial = jax.grad(lambda z: Logistic(LOC, SCALE).partial_expect(jnp.square, high=z))
    z = np.array([-2, LOC, 1])
    assert_allclose(jax.jit(jax.vmap(partial))(z), z**2 * PEER.pdf(z), rtol=1e-10)


def test_log_tail_takes_a_side_for_each_point(dtype):
    x, lower = np.array([-30, 0.5, 0.5, 30], dtype), np.array([True, True, False, False])
    true = np.where(lower, stats.t.logcdf(x, 4), stats.t.logsf(x, 4))
    got = ncjax.StudentT(4.0).log_tail(x, lower)
    assert_allclose(got, true, rtol=1e-10 if dtype == np.float64 else 1e-4)


def test_expect_where_the_mean_barely_exists(dtype):
    df = np.array([2.05, 2.5, 5, 1000, 2, 1.5], dtype)
    got = ncjax.StudentT(df, dtype(1), dtype(2)).expect(jnp.square)
    true = [*(1 + 4 * df[:4].astype(float) / (df[:4] - 2)), np.inf, np.inf]
    assert got.dtype == dtype
    assert_allclose(got, true, rtol=1e-10 if dtype == np.float64 else 2e-4)


@pytest.mark.optimised
@pytest.mark.thorough
def test_expect_against_mpmath():
    shapes = [(-5, 1e-3), (0, 1e-12), (3, 1e-12), (3, 0.05), (4.2, 0)]

    def true(df, beta):
        def kernel(x):
            return mpmath.exp(-beta * x * x / 2) * (1 + (1 - beta) * x * x) ** (-(df + 1) / 2)

        def both_sides(x):
            return kernel(x) * sum(abs(s) * (1 + (0.5 + s * x) ** 2) ** 1.5 for s in (-0.3, 2))

        edges = [0, *(mpmath.mpf(4) ** k for k in range(14)), 1e12, 1e20, mpmath.inf]
        return float(mpmath.quad(both_sides, edges) / (2.3 * mpmath.quad(kernel, edges)))

    law = ncjax.TwoPiece(ncjax.NormalT(*np.transpose(shapes), loc=0.5), 0.3, 2.0)
    with mpmath.workdps(20):
        expected = [true(*map(mpmath.mpf, shape)) for shape in shapes]
    assert_allclose(law.expect(lambda x: (1 + x * x) ** 1.5), expected, rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "make",
    [
        lambda: ncjax.ExpLomax([-2, 0.8, 3, 3.1, 500], [0.3, 1e-12, 1e-12, 0, 0.5], 0.7),
        lambda: ncjax.DoubleT([0.6, 4, 300], [0.5, 0.5, 1], 0.5, [1, 1e4, 3], 0.7),
        lambda: ncjax.NC(100, [0, 1e-12, 0.5, 1], -1.0, 1e-3),
    ],
    ids=["ExpLomax", "DoubleT", "NC"],
)
@pytest.mark.thorough
def test_expect_agrees_with_the_closed_forms(make):
    law = make()
    assert_allclose(law.expect(jnp.square), law.moment(2), rtol=1e-9)
    assert_allclose(-law.expect(law.log_prob), law.entropy(), rtol=1e-9)


@pytest.mark.thorough
def test_the_derivatives_of_expect():
    def by_quadrature(u):
        return ncjax.StudentT(*u[:3]).expect(lambda x: (x - u[3]) ** 2)

    def exact(u):
        return (u[1] - u[3]) ** 2 + u[2] ** 2 * u[0] / (u[0] - 2)

    point = jnp.array([2.2, 0.5, 2.0, -1.0])
    assert_allclose(jax.jit(jax.grad(by_quadrature))(point), jax.grad(exact)(point), rtol=1e-8)
    second = jax.jit(jax.hessian(by_quadrature))(point)
    assert_allclose(second, jax.hessian(exact)(point), rtol=1e-6, atol=1e-6)


def test_expect_broadcasts_and_owns_up():
    law, t = Logistic(LOC, SCALE), jnp.array([0.5, 3.0])
    true = np.exp(1j * LOC * t) * (np.pi * SCALE * t) / np.sinh(np.pi * SCALE * t)
    assert_allclose(law.expect(lambda x: jnp.exp(1j * t * x)), true, rtol=1e-10)
    # Much of this lies beyond the last node, and it is not a power there.
    assert np.isnan(law.expect(lambda x: jnp.exp(0.99 * x / SCALE)))
    means = jax.jit(lambda scale: Logistic(LOC, scale).expect(lambda x: x))(jnp.array([1.0, -1]))
    assert_allclose(means, [LOC, np.nan])


@pytest.mark.parametrize(
    "cls", [Logistic, ncjax.NC, ncjax.TwoPiece, ncjax.ExpLomax, ncjax.MultivariateNC]
)
def test_methods_that_compute_an_array_are_law_methods(cls):
    # These take a key, a function, an order or a law; or return a law; or are for implementers.
    others = {
        "sample",
        "draw",
        "expect",
        "partial_expect",
        "moment",
        "kl_divergence",
        "cross_entropy",
    }
    others |= {
        "with_moments",
        "affine",
        "broadcast",
        "score_edges",
        "project",
        "marginal",
        "conditional",
        "transformed",
        "prepared",
    }
    others |= {
        "is_valid",
        "without_nan",
        "draws_for",
        "for_programs",
        "constant",
        "centre_and_width",
        "edges",
        "density_panels",
    }
    # These call a law method that they share.
    others |= {"cdf", "log_cdf", "survival_function", "log_survival_function", "log_tail"}
    others |= {"icdf", "inverse_survival_function"}
    wrapper = law_method(lambda law: law).__code__
    members = inspect.getmembers(cls, inspect.isfunction)
    bare = {name for name, member in members if member.__code__ is not wrapper}
    assert {name for name in bare if not name.startswith("_")} <= others


def test_an_option_takes_one_normaliser(monkeypatch):
    calls = []
    for owner, name in ((NormalTKernel, "log_mass"), (_hazard, "_quick_log_mass")):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda kernel, f=method: calls.append(1) or f(kernel))
    law = ncjax.NormalT(np.full((1, 1, 7), 3.0), 0.1, scale=0.1)
    jax.eval_shape(lambda law: finance.european_option(law, 100, 90, 0.03, 0.5), law)
    assert len(calls) == 1


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("adapt", [to_scipy, to_numpyro])
def test_an_adapter_is_pickled_through_its_public_function(adapt):
    stored = pickle.dumps(adapt(ncjax.StudentT(4.3, 0.1, 0.7)))
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {word for word in words if word.startswith("ncjax.interop")} == {adapt.__module__}
    assert adapt.__name__ in words
    loaded, true = pickle.loads(stored), stats.t.logpdf(1.0, 4.3, 0.1, 0.7)
    if adapt is to_scipy:
        assert_allclose(loaded.logpdf(1.0), true, rtol=1e-13)
    else:
        assert_allclose(loaded.log_prob(1.0), true, rtol=1e-5)
