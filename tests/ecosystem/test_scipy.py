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


def test_scipy_methods_are_float64_with_x64_off():
    ours, peer = to_scipy(ncjax.StudentT(4.3, 0.1, 0.7)), stats.t(4.3, 0.1, 0.7)
    x = [[0.01, 0.4, 0.97]]
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf", "isf", "interval"):
        assert_allclose(getattr(ours, name)(x), getattr(peer, name)(x), rtol=1e-11)
    assert_allclose(ours.stats("mvsk"), peer.stats("mvsk"), rtol=1e-11)
    draws = ours.rvs(4, random_state=1)
    assert (type(draws), draws.dtype) == (np.ndarray, np.float64)
    assert_allclose(ours.rvs(4, random_state=1), draws)
    assert stats.kstest(draws, ours.cdf).statistic == pytest.approx(
        stats.kstest(draws, peer.cdf).statistic
    )
    assert_allclose(stats.probplot(draws, dist=ours)[1], stats.probplot(draws, dist=peer)[1])
    assert not jax.config.jax_enable_x64
