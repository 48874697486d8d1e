"""`finance.backtest`, and its picture."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ncjax
from ncjax.finance import backtest
from tests.stored.test_stored import modules_named
from tests.volatility import oracle

LAW, PEER = ncjax.StudentT(6.0), stats.t(6)


def with_losses(days, places):
    y = np.zeros(days)
    y[places] = -20.0
    return y


def test_mathworks_examples():
    # 53 runs of exceedances, of which four last two days.
    starts = 10 + 19 * np.arange(53)
    result = backtest(with_losses(1043, [*starts, *starts[:4] + 1]), LAW, 0.95)
    assert (result.n_obs, result.exceedances) == (1043, 57)
    assert_allclose(result.kupiec_p, 0.49694, atol=5e-6)
    assert_allclose(stats.chi2.isf(result.independence_p, 1), 0.25866, atol=5e-6)
    assert_allclose(stats.chi2.isf(result.coverage_p, 2), 0.72013, atol=1e-5)
    y, depth = np.zeros(1966), 0.015998 * 1966 / 50
    y[:50] = PEER.ppf(0.025 * (1 - depth))
    assert_allclose(backtest(y, LAW, 0.975).shortfall_p, 0.0863, atol=5e-5)


def test_basels_zones_and_no_exceedances():
    result = backtest([with_losses(250, np.arange(count)) for count in (*range(12), 250)], LAW)
    assert result.zone.tolist() == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 3
    assert_allclose(stats.chi2.isf(result.kupiec_p[0], 1), 5.0252, atol=5e-5)
    assert result.independence_p[0] == result.independence_p[-1] == 1
    assert backtest(np.zeros(3), LAW).zone == "green"


@pytest.mark.parametrize(
    ("days", "count", "level"),
    [(749, 47, 0.95), (2974, 168, 0.95), (3350, 188, 0.95), (250_000, 12_683, 0.95), (2, 1, 0.99)],
)
def test_a_zone_near_its_edge_needs_no_precision(days, count, level):
    at_most = stats.binom.cdf(count, days, 1 - level).round(12)
    result = backtest(with_losses(days, np.arange(count)), LAW, level)
    single = jax.tree.map(lambda leaf: np.asarray(leaf, leaf.dtype.char.replace("d", "f")), result)
    expected = "green" if at_most < 0.95 else "yellow" if at_most < 0.9999 else "red"
    assert result.zone == single.zone == expected


def test_missing_days_and_the_scores(rng):
    y, scale = oracle.with_gaps(rng.standard_t(4, 400)), rng.uniform(0.5, 2, 400)
    scale[9] = np.nan  # As after a fit that failed.
    laws = jax.tree.unflatten(jax.tree.structure(LAW), [LAW.df, LAW.loc, scale])
    result = backtest([y, np.full(400, np.nan)], laws, 0.9)
    y[9] = np.nan
    gap, known = y - scale * PEER.ppf(0.1), ~np.isnan(y)
    assert result.n_obs.tolist() == [known.sum(), 0]
    assert result.exceedances.tolist() == [np.sum(gap < 0), 0]
    assert_allclose(result.quantile_loss, [np.nanmean(gap * (0.1 - (gap < 0))), np.nan])
    assert_allclose(result.log_score, [np.nanmean(stats.t.logpdf(y, 6, 0, scale)), np.nan])
    pairs = known[1:] & known[:-1]
    table = pd.crosstab(gap[:-1][pairs] < 0, gap[1:][pairs] < 0)
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").pvalue
    assert_allclose(result.independence_p, [expected, np.nan], rtol=1e-9)
    assert result.zone[1] == "none"


@pytest.mark.thorough
@pytest.mark.optimised
def test_the_tests_have_their_size_under_a_true_model_and_power_under_a_false_one(rng):
    y = oracle.path(rng, (2000, 2000))
    laws = ncjax.garch.Garch(LAW, 0.05, 0.1, 0.85, mu=0.03).predict(y)[..., :-1]
    true, false = backtest(y, laws, 0.95), backtest(y[:200], LAW.affine(0.03, 0.6), 0.95)
    for name in ("kupiec_p", "independence_p", "coverage_p", "shortfall_p"):
        # Three standard errors of a share of 2,000 are 0.015.
        assert abs(np.mean(np.asarray(getattr(true, name)) < 0.05) - 0.05) < 0.015, name
        assert np.mean(np.asarray(getattr(false, name)) < 0.05) > 4 * 0.05, name


def test_layouts_labels_and_tables(rng, compilations):
    y, scale = rng.standard_t(4, (3, 200)), rng.uniform(0.5, 2, (3, 200))
    laws = LAW.affine(factor=scale)
    expected, frame = backtest(y, laws), pd.DataFrame(y.T, columns=list("abc"))
    compilations.clear()
    for result in (
        backtest(y.T, LAW.affine(factor=scale.T), axis=0),
        backtest(frame, LAW.affine(factor=scale.T)),
        backtest(frame, laws),
    ):
        assert_allclose(result.log_score, expected.log_score, rtol=1e-13)
        assert_array_equal(result.independence_p, expected.independence_p)
    assert backtest(y[0], laws).n_obs.shape == (3,)
    assert backtest([y[0], y[1, :50]], LAW).n_obs.tolist() == [200, 50]
    assert compilations == []
    assert result.to_frame().loc["b", "exceedances"] == expected.exceedances[1]
    assert max(map(len, result.summary().splitlines())) <= 80
    assert modules_named(result) == {"ncjax.finance"}
    assert repr(pickle.loads(pickle.dumps(result))) == result.summary()


@pytest.mark.thorough
def test_a_traced_backtest_has_differentiable_scores(rng):
    y = oracle.with_gaps(rng.standard_t(4, 300))

    def scored(scale):
        result = backtest(y, ncjax.StudentT(6.0, scale=scale), 0.95)
        return result.log_score + result.quantile_loss, result

    slope, traced = jax.jit(jax.grad(scored, has_aux=True))(1.2)
    assert_allclose(jax.tree.leaves(traced), jax.tree.leaves(scored(1.2)[1]), rtol=1e-9)
    assert_allclose(slope, (scored(1.2001)[0] - scored(1.1999)[0]) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "laws", "options", "message"),
    [
        ((2, 50), (2, 51), {}, r"laws\[..., :-1\]"),
        ((2, 50), (2,), {}, r"laws\[..., None\]"),
        ((2, 50), (3, 50), {}, "do not match"),
        ((50, 50), (50, 50), {"axis": 0}, "either axis"),
        ((50,), (), {"level": 99}, "such as 0.99"),
        ((50,), (), {"level": [0.95, 0.99]}, "one number"),
    ],
)
def test_a_wrong_call_raises(shape, laws, options, message):
    with pytest.raises(ValueError, match=message):
        backtest(np.zeros(shape), LAW.affine(np.zeros(laws)), **options)


def test_a_model_is_no_forecast():
    with pytest.raises(TypeError, match=r"model.predict\(returns\)"):
        backtest(np.zeros(5), ncjax.garch.Garch(LAW, 0.1, 0.1, 0.8))


def test_the_picture():
    returns = pd.Series(with_losses(100, [5, 60]), pd.date_range("2024-01-01", periods=100))
    scale = np.linspace(1, 2, 100)
    ax = ncjax.plot.value_at_risk(returns, {"t": LAW.affine(factor=scale)}, 0.95)
    plt.close(ax.figure)
    _, limit, marks = ax.lines
    assert_allclose(limit.get_ydata(), scale * PEER.ppf(0.05), rtol=1e-9)
    assert_array_equal(marks.get_xdata(), returns.index[[5, 60]])
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["t: 2 exceedances, 5.0 expected"]
    with pytest.raises(ValueError, match="tomorrow"):
        ncjax.plot.value_at_risk(returns[1:], LAW.affine(factor=scale))


def test_an_infinite_return_leaves_no_verdict():
    y = np.stack([with_losses(250, [3]), with_losses(250, [3])])
    y[1, 100] = -np.inf
    result = backtest(y, LAW)
    assert result.zone.tolist() == ["green", "none"]
    assert np.isnan(result.kupiec_p[1])


def test_numbers_give_what_their_laws_do(rng):
    scale = pd.DataFrame(rng.uniform(0.5, 2, (300, 2)), pd.bdate_range("2024-01-01", periods=300))
    returns = scale * rng.standard_t(3, (300, 2))
    at_risk, shortfall = scale * -PEER.ppf(0.05), scale * -PEER.expect(ub=PEER.ppf(0.05)) / 0.05
    expected = backtest(returns[10:], LAW.affine(factor=scale[10:].to_numpy()), 0.95).to_frame()
    hit = (returns < -at_risk)[10:]
    ratio = -returns[10:][hit].mean() / shortfall[10:][hit].mean()
    assert_allclose(expected["shortfall_ratio"], ratio, rtol=1e-7)
    for change in (
        lambda a: a.iloc[::-1, ::-1],
        lambda a: a[10:].to_numpy().T,
        lambda a: a[10:].values,
    ):
        numbers = {"value_at_risk": change(at_risk), "expected_shortfall": change(shortfall)}
        got = backtest(returns[10:], level=0.95, **numbers).to_frame()
        pd.testing.assert_frame_equal(got, expected.assign(shortfall_p=np.nan, log_score=np.nan))
    alone = backtest(returns[0], level=0.95, value_at_risk=at_risk[0].where(np.arange(300) >= 10))
    assert (alone.exceedances, np.isnan(alone.shortfall_ratio)) == (hit[0].sum(), True)


def test_the_shortfall_ratio_sees_a_catastrophe():
    y = np.stack([with_losses(250, [3, 90])] * 2)
    y[1, 90] *= 101
    ratios = np.asarray(backtest(y, LAW).shortfall_ratio)
    assert_allclose(ratios[1], 51 * ratios[0])


def test_wrong_numbers():
    y = with_losses(250, [3])
    for options in ({}, {"expected_shortfall": 2.0}, {"laws": LAW, "value_at_risk": 2.0}):
        with pytest.raises(ValueError, match="either laws, or value_at_risk"):
            backtest(y, **options)
    with pytest.raises(TypeError, match="value_at_risk=numbers"):
        backtest(y, np.ones(250))
    with pytest.raises(ValueError, match="tomorrow"):
        backtest(y, value_at_risk=np.ones(251))
    with pytest.warns(RuntimeWarning, match="change its sign"):
        backtest(y, value_at_risk=-2.0)
    with pytest.warns(RuntimeWarning, match="the larger loss"):
        backtest(y, value_at_risk=2.0, expected_shortfall=-3.0)
