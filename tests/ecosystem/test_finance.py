import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax import finance
from tests.stored.test_later_versions import load


def test_risk_measures():
    law, levels = ncjax.NC(1, np.array([[0.3], [1], [0]])), np.array([0.99, 0.5, 0.1])
    loss = stats.norm.ppf(levels)
    with pytest.warns(UserWarning, match=r"worst 0\.1 of outcomes, pass 0\.9") as caught:
        risk, shortfall = (
            finance.value_at_risk(law, levels),
            finance.expected_shortfall(law, levels),
        )
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert_allclose([risk[0, 0], shortfall[0, 0]], [2.960603395, 3.554496815], rtol=1e-9)
    assert_allclose(
        [risk[1], shortfall[1]], [loss, stats.norm.pdf(loss) / (1 - levels)], atol=1e-12
    )
    assert np.all(shortfall[2] == np.inf)
    with pytest.raises(ValueError, match=r"such as 0\.99"):
        finance.value_at_risk(law, 99)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:level is a confidence")
def test_shortfall_of_other_laws():
    df, levels = np.array([[1.05], [2.5], [30]]), np.array([0.3, 0.99, 1 - 1e-12])
    loss = stats.t.isf(1 - levels, df)
    true = (df + loss**2) / (df - 1) * stats.t.pdf(loss, df) / (1 - levels)
    assert_allclose(
        finance.expected_shortfall(ncjax.StudentT(df, 1.0, 2.0), levels), 2 * true - 1, rtol=1e-10
    )
    gain = stats.lomax(0.5).expect(ub=stats.lomax.ppf(0.1, 0.5), conditional=True)
    assert_allclose(finance.expected_shortfall(ncjax.ExpLomax(1.5, 0.0), 0.9), -gain, rtol=1e-10)
    slope = jax.grad(lambda scale: finance.expected_shortfall(ncjax.NC(1, 0.3, 0.0, scale)))(1.0)
    assert_allclose(slope, 3.554496815, rtol=1e-9)


def test_a_fit_without_one_univariate_law_is_refused_with_a_remedy():
    for name, error, remedy in [
        ("regression", ValueError, r"\.predict\(\.\.\.\)"),
        ("multivariate", TypeError, r"project\(weights\)"),
        ("garch_fit", TypeError, r"predict\(returns\)"),
    ]:
        with pytest.raises(error, match=remedy):
            finance.value_at_risk(load(name))


def test_expected_return():
    law = ncjax.NC(1, np.array([1, 0, 1e-9]), 0.01, 0.2)
    assert_allclose(finance.expected_return(law), [np.expm1(0.03), np.inf, np.inf], rtol=1e-12)


def test_option_prices():
    law, strikes = (
        ncjax.NC(2, np.array([[0.1], [1]]), 0.7, 0.15),
        np.array([80, 100, 130, 300, 1e-9]),
    )
    calls, puts = (
        finance.european_option(law, 100, strikes, 0.03, 0.5, kind) for kind in ("call", "put")
    )
    assert_allclose(calls[0, :3], [21.4178126668, 5.26775531239, 0.352425045933], rtol=1e-10)
    present = strikes * np.exp(-0.015)
    d = np.log(100 / present) / 0.15 + 0.075
    assert_allclose(
        calls[1], 100 * stats.norm.cdf(d) - present * stats.norm.cdf(d - 0.15), rtol=1e-10
    )
    assert_allclose(calls - puts, [100 - present] * 2, atol=1e-12)


@pytest.mark.thorough
def test_greeks_are_black_scholes():
    def price(u):
        return finance.european_option(ncjax.NC(2, 1.0, 0.0, u[1]), u[0], 110.0, 0.03, 0.5)

    point, d = jnp.array([100, 0.15]), (np.log(100 / 110) + 0.015) / 0.15 + 0.075
    first, second = jax.jit(lambda u: (jax.grad(price)(u), jax.hessian(price)(u)))(point)
    true = stats.norm.cdf(d), 100 * stats.norm.pdf(d), stats.norm.pdf(d) / 15
    assert_allclose([*first, second[0, 0]], true, rtol=1e-8)


@pytest.mark.parametrize("law", [ncjax.NC(2, 0.0), ncjax.StudentT(5), ncjax.ExpLomax(2, 0.5)])
def test_a_law_without_a_forward_is_refused(law):
    with pytest.raises(ValueError, match=r"infinity.*bounds"):
        jax.jit(lambda spot: finance.european_option(law, spot, 100, 0.03, 0.5))(100.0)
