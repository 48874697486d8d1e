"""The adapter does what SciPy's own frozen laws do."""

import copy
import math
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ncjax
from ncjax.interop.scipy import to_scipy

pytestmark = pytest.mark.usefixtures("lenient")


def test_scipy_methods_compute_in_float64_with_x64_off():
    ours, peer = to_scipy(ncjax.StudentT(4.3, 0.1, 0.7)), stats.t(4.3, 0.1, 0.7)
    x = [[0.01, 0.4, 0.97]]
    for name in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "interval"):
        assert_allclose(getattr(ours, name)(x), getattr(peer, name)(x), rtol=1e-11)
    assert_allclose(ours.stats("mvsk"), peer.stats("mvsk"), rtol=1e-11)
    for name in ("mean", "median", "var", "std", "entropy"):
        assert_allclose(getattr(ours, name)(), getattr(peer, name)(), rtol=1e-11)
    draws = ours.rvs(4, random_state=1)
    assert (type(draws), draws.dtype) == (np.ndarray, np.float64)
    assert_allclose(ours.rvs(4, random_state=1), draws)
    assert stats.kstest(draws, ours.cdf).statistic == pytest.approx(
        stats.kstest(draws, peer.cdf).statistic
    )
    assert_allclose(stats.probplot(draws, dist=ours)[1], stats.probplot(draws, dist=peer)[1])
    assert not jax.config.jax_enable_x64


def our_t(*parameters):
    return to_scipy(ncjax.StudentT(*parameters))


def test_parameters_have_the_precision_in_which_the_law_was_built():
    loc = np.array([1000 + 1 / 3])
    rounded = loc.astype(np.float32).astype(np.float64)
    assert_allclose(our_t(4.0, loc).logpdf(1000), stats.t.logpdf(1000, 4, rounded), rtol=1e-12)
    with jax.enable_x64(True):
        law = ncjax.StudentT(4.0, loc)
    assert_allclose(to_scipy(law).logpdf(1000), stats.t.logpdf(1000, 4, loc), rtol=1e-12)


@pytest.mark.parametrize("seeder", [int, np.random.default_rng, np.random.RandomState])
@pytest.mark.parametrize("make", [stats.t, our_t])
def test_the_random_state_attribute(make, seeder):
    frozen = make(4.0)
    frozen.random_state = seeder(1)
    first = frozen.rvs(3)
    assert_array_equal(first, make(4.0).rvs(3, seeder(1)))
    copies = pickle.loads(pickle.dumps(frozen)), copy.deepcopy(frozen)
    frozen.rvs(3, random_state=2)  # A call's own seed leaves the attribute alone.
    second = frozen.rvs(3)
    assert not np.isin(second, first).any()
    for again in copies:
        assert_array_equal(again.rvs(3), second)


@pytest.mark.parametrize("make", [stats.t, our_t])
def test_the_global_generator_is_the_default(make):
    frozen, draws = make(4.0), []
    frozen.random_state = 1
    frozen.random_state = None
    assert frozen.random_state is stats.norm().random_state
    for seed in (None, np.random):
        frozen.random_state.seed(5)
        draws.append(frozen.rvs(2, seed))
    assert_array_equal(*draws)


def test_arguments_and_attributes_are_scipys():
    ours, peer = our_t(5.0, 1.0), stats.t(5.0, 1.0)
    for size in (np.array([2, 3]), np.array(2), [np.int64(2)], (), 0):
        assert np.shape(ours.rvs(size)) == np.shape(peer.rvs(size))
    assert_allclose(ours.moment(2.0), peer.moment(2), rtol=1e-11)
    assert (ours.a, ours.b) == (peer.a, peer.b)
    with pytest.raises(ValueError, match="whole number"):
        ours.moment(1.5)
    assert to_scipy(ncjax.MultivariateNC(1, 0.3, np.zeros(3), np.eye(3))).dim == 3


@pytest.mark.parametrize(
    "options",
    [
        {"func": abs},
        {"lb": 2, "conditional": True},
        {"lb": 0},
        *(
            pytest.param(options, marks=pytest.mark.thorough)
            for options in (
                {},
                {"func": lambda x: x if x > 1 else 0.0, "lb": -3, "ub": 4, "points": [1]},
                {"func": math.cos, "lb": 2, "ub": -1},
                {"func": lambda x: np.exp(1j * x), "lb": -9, "ub": 9, "complex_func": True},
            )
        ),
    ],
)
def test_expect(options):
    options = options | {"epsabs": 1e-11, "epsrel": 1e-11}
    got, true = (make(4.0, 0.5, 2.0).expect(**options) for make in (our_t, stats.t))
    assert_allclose(got, true, rtol=1e-9)


@pytest.mark.thorough
def test_expect_in_any_units_and_far_out():
    # For the t with 4 degrees of freedom, E|X| = 1 and E[X | X > q] = (4 + q²)/3 · pdf(q)/sf(q).
    for scale in (1e-8, 1e8):
        assert_allclose(our_t(4.0, 0.0, scale).expect(abs), scale, rtol=1e-7)
    assert_allclose(our_t(4.0).expect(abs, -1e12, 1e12), 1, rtol=1e-7)
    true = (4 + 1e12) / 3 * stats.t.pdf(1e6, 4) / stats.t.sf(1e6, 4)
    assert_allclose(our_t(4.0).expect(lb=1e6, conditional=True), true, rtol=1e-7)
    assert_allclose(to_scipy(ncjax.NC(1, 1.0)).expect(math.exp), math.exp(0.5), rtol=1e-7)
    assert_allclose(to_scipy(ncjax.ExpLomax(3.0, 1.0, 2.0)).expect(lb=-5), 2, rtol=1e-7)
    assert our_t(4.0).expect(lb=1, ub=1) == 0


def test_expect_refuses_what_it_would_get_wrong():
    with pytest.raises(ValueError, match="one law"):
        our_t([4.0, 5.0]).expect()
    with pytest.raises(TypeError, match="weight"):
        our_t(4.0).expect(weight="cos", wvar=1)
