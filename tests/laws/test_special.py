import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncjax import special
from ncjax.runtime._logarithm import log, log1p

pytestmark = pytest.mark.optimised
POSITIVE = [1e-10, 0.01, 0.7, 1.49, 1.51, 2.99, 3.01, 9.3, 26.6, 80.0]


def mixing(n):
    def function(alpha):
        scaled = mp.hyperu(n, n + 0.5, alpha / 2) * mp.gamma(n) * alpha ** (n - 0.5) / 2
        return mp.log(scaled) - alpha / 2

    return function


CASES = {
    "erfcx": (special.erfcx, lambda x: mp.exp(x * x) * mp.erfc(x), [-5, -0.5, 0, *POSITIVE, 1e4]),
    "log_ndtr": (
        special.log_ndtr,
        lambda x: mp.log(mp.ncdf(x)),
        [-1e4, -37.6, -20.01, -4.2, -1, 0, 2, 8],
    ),
    "exp1": (special.exp1, mp.e1, POSITIVE[:-1]),
    "scaled_exp1": (special.scaled_exp1, lambda x: mp.exp(x) * mp.e1(x), [*POSITIVE, 1e6]),
    **{
        f"I{n}": (
            lambda a, n=n: special.log_mixing_integral(n, a),
            mixing(n),
            [1e-6, 0.3, 2.9, 3.1, 7.9, 8.1, 99, 999],
        )
        for n in (1, 2, 10, 100)
    },
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_two_derivatives(name, dtype):
    function, truth, points = CASES[name]
    x = np.array(points, dtype)
    got = jax.jit(
        jax.vmap(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)))
    )(x)
    tolerances = (1e-13, 1e-10, 1e-8) if dtype == np.float64 else (1e-5, 1e-4, 2e-3)
    for order, (values, tolerance) in enumerate(zip(got, tolerances, strict=True)):
        with mp.workdps(40):
            true = [float(mp.diff(truth, mp.mpf(float(point)), order)) for point in x]
        # log Iₙ passes through zero. log Φ only tends to it, and must keep its digits on the way.
        relative = name == "log_ndtr" or (order == 0 and not name.startswith("I"))
        absolute = 0 if relative else tolerance
        np.testing.assert_allclose(values, true, rtol=tolerance, atol=absolute)


def test_mixing_integral_is_the_papers():
    integral = mp.quad(lambda z: (z * z - 2) ** 2 * mp.exp(-z * z / 2), [mp.sqrt(2), 5, mp.inf])
    assert special.log_mixing_integral(3, 2.0) == pytest.approx(float(mp.log(integral)), rel=1e-13)


def test_edges():
    np.testing.assert_array_equal(special.exp1(np.array([0, np.inf, -1])), [np.inf, 0, np.nan])
    np.testing.assert_array_equal(special.log_ndtr(np.array([-np.inf, np.inf])), [-np.inf, 0])
    got = special.log_kernel_integral(np.array([2, -1, 1]), np.array([0, 0.5, 2]), 1.5)
    np.testing.assert_array_equal(got, [np.inf, np.nan, np.nan])


LOGS = jax.jit(lambda x: (log(x), log1p(x), log1p(-1 / (2 + x))))


@given(st.floats(1e-300, 1e300))
def test_vectorised_logarithms_are_exact(x):
    np.testing.assert_allclose(
        LOGS(x), [np.log(x), np.log1p(x), np.log1p(-1 / (2 + x))], rtol=1e-15
    )
