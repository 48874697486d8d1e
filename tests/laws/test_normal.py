"""`Normal`'s closed forms, against mpmath and SciPy."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax import finance

LAW, PEER = ncjax.Normal(1.0, 2.0), stats.norm(1, 2)


@pytest.mark.optimised
def test_the_density_tails_and_quantiles(dtype):
    law, rtol = ncjax.Normal(dtype(1), dtype(2)), 1e-12 if dtype == np.float64 else 2e-5
    z = np.array([-1e4, -37, -12, -3, -0.5, 0, 1e-3, 2, 8])
    with mp.workdps(40):
        log_tails = [float(mp.log(mp.ncdf(each))) for each in z]
    assert_allclose(law.log_prob((1 + 2 * z).astype(dtype)), PEER.logpdf(1 + 2 * z), rtol)
    assert_allclose(law.log_cdf((1 + 2 * z).astype(dtype)), log_tails, rtol)
    assert_allclose(law.log_survival_function((1 - 2 * z).astype(dtype)), log_tails, rtol)
    p = np.array([1e-300 if dtype == np.float64 else 1e-30, 1e-9, 0.2, 0.5, 0.75], dtype)
    assert_allclose(law.icdf(p), PEER.ppf(p.astype(float)), rtol)
    assert_allclose(law.inverse_survival_function(p), PEER.isf(p.astype(float)), rtol)


@pytest.mark.thorough
def test_summaries_transforms_and_risk():
    got = LAW.mean(), LAW.variance(), LAW.skewness(), LAW.excess_kurtosis(), LAW.stddev()
    assert_allclose(got, [1, 4, 0, 0, 2])
    assert_allclose([LAW.entropy(), LAW.moment(3), LAW.mode()], [PEER.entropy(), 13, 1])
    assert_allclose(LAW.log_mgf(0.7), 0.7 + 0.98)
    assert_allclose(LAW.characteristic_function(0.7), np.exp(0.7j - 0.98))
    squares = mp.quad(lambda x: (mp.ncdf(x, 1, 2) - (x >= 4)) ** 2, [-40, 1, 4, 40])
    assert_allclose(LAW.crps(4.0), float(squares), 1e-12)
    shortfall = -PEER.expect(ub=PEER.ppf(0.01), conditional=True)
    assert_allclose(finance.expected_shortfall(LAW, 0.99), shortfall, 1e-8)
    assert_allclose(LAW.kl_divergence(ncjax.Normal()), 2 - np.log(2), 1e-9)
    # Black and Scholes, at the money and with no interest.
    call = finance.european_option(ncjax.Normal(0.0, 0.2), 100.0, 100.0, 0.0, 1.0)
    assert_allclose(call, 100 * (2 * stats.norm.cdf(0.1) - 1), 1e-12)
    assert_allclose(ncjax.TwoPiece(LAW, 3.0, 1.0).cdf(-5.0), 1.5 * stats.norm.cdf(-1), 1e-10)


@pytest.mark.thorough
def test_the_slope_and_curvature_of_the_quantile():
    p = np.array([1e-100, 0.01, 0.5, 0.9])
    slope = jax.grad(ncjax.Normal().icdf)
    slopes, curvatures = jax.jit(jax.vmap(jax.value_and_grad(slope)))(p)
    z = stats.norm.ppf(p)
    assert_allclose(slopes, 1 / stats.norm.pdf(z), 1e-8)
    assert_allclose(curvatures, z / stats.norm.pdf(z) ** 2, 1e-6, atol=1e-9)
