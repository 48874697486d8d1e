"""`Innovation` does what arch's own distributions do."""

import math
import pickle

import arch.data.sp500
import mpmath
import numpy as np
import pytest
from arch import arch_model
from arch.univariate import GARCH, ConstantMean, Normal, StudentsT
from numpy.testing import assert_allclose

from ncjax.interop.arch import Innovation

pytestmark = pytest.mark.usefixtures("lenient")
thorough = pytest.mark.thorough
RETURNS = 100 * arch.data.sp500.load()["Adj Close"].pct_change().dropna()


def garch(distribution, **options):
    model = arch_model(RETURNS, dist="t", **options)
    model.distribution = distribution or model.distribution
    return model


def test_garch_with_normal_t_is_at_least_as_likely_as_with_t():
    ours = garch(Innovation("normal-t")).fit(disp="off")
    assert ours.loglikelihood >= garch(None).fit(disp="off").loglikelihood
    assert np.isfinite(ours.std_err).all()
    assert np.isfinite(
        Innovation("normal-t").loglikelihood([-0.1, 900], RETURNS, np.ones(len(RETURNS)))
    )


def test_gjr_fits_simulates_and_forecasts():
    innovation = Innovation("two-piece-nc2", seed=3)
    model = garch(innovation, o=1)
    result = model.fit(disp="off")
    shape = result.params.iloc[-2:]
    assert shape["skew"] < 0
    assert_allclose(
        [innovation.partial_moment(n, np.inf, shape) for n in range(3)], [1, 0, 1], atol=1e-9
    )
    assert innovation.partial_moment(2, 0, [1, 0]) == pytest.approx(0.5)
    analytic = result.forecast(horizon=5).variance
    assert_allclose(result.forecast(horizon=5, method="simulation").variance, analytic, rtol=0.1)
    assert 0.3 < model.simulate(result.params, 500)["data"].std() < 4
    with pytest.raises(ValueError, match="family must be"):
        Innovation("t")
