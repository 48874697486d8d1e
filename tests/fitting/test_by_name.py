"""Windows, grids, and finding a fit by its label."""

import pickle
import sys
import time
import tracemalloc

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ncjax
from ncjax.fitting.running import _progress

NAMES = ["DAX", "SMI", "CAC", "FTSE"]
RETURNS = pd.DataFrame(
    100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()[:301]), axis=0),
    index=pd.bdate_range("2020-01-01", periods=300),
    columns=NAMES,
)


def widest(text):
    return max(map(len, text.splitlines()))


def test_windows_are_those_of_pandas(compilations):
    data = RETURNS.copy()
    data.iloc[120:130, 1] = np.nan
    ncjax.fit(data, "normal")["DAX"]
    compilations.clear()
    result = ncjax.fit(data, "normal", window=100, step=7)
    assert result.status.shape == (4, 29)
    rolling, frame = data.rolling(100, min_periods=1), result.to_frame()
    assert frame.index.names == ["series", "end"]
    for name, peer in (("loc", rolling.mean()), ("scale", rolling.std(ddof=0))):
        expected = peer.iloc[99::7]
        assert_allclose(frame[name].unstack(0).loc[expected.index, NAMES], expected, atol=1e-9)
    day = data.index[106]
    for key in (day, str(day.date()), 1):
        assert float(result["CAC", key].params["loc"]) == frame.loc[("CAC", day), "loc"]
    assert list(result[..., -1].to_frame().index) == NAMES
    assert list(result["SMI", 1:3].to_frame().index) == list(data.index[[106, 113]])
    assert result[np.asarray(result.n_obs) == 90].series_names[0] == ("SMI", data.index[134])
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(frame)
    assert "4 series in 29 windows" in result.summary()
    assert not compilations


def test_windows_carry_their_options():
    weights, locs = np.arange(300) % 3, {"FTSE": 4, "CAC": 3, "SMI": 2, "DAX": 1}
    result = ncjax.fit(RETURNS, "normal", weights=weights, fixed={"loc": locs}, window=240, step=20)
    assert_array_equal(result.params["loc"], np.tile([[1], [2], [3], [4]], 4))
    squares = (RETURNS["SMI"].iloc[40:280] - 2) ** 2
    expected = np.average(squares, weights=weights[40:280]) ** 0.5
    assert_allclose(result["SMI", 2].params["scale"], expected, rtol=1e-7)


def test_windows_by_integer_label():
    years = RETURNS.set_axis(range(1, 301))
    result = ncjax.fit(years, "normal", window=10)
    for own in (result, pickle.loads(pickle.dumps(result)), result[:, [20, 25, 300]]):
        assert_allclose(own["DAX", 20].params["loc"], years.loc[11:20, "DAX"].mean(), atol=1e-9)
        assert_allclose(own["DAX", -1].params["loc"], years["DAX"].tail(10).mean(), atol=1e-9)
    assert result["DAX"][np.array(10)].aic == result["DAX"][20].aic
    with pytest.raises(KeyError, match="10, 11"):
        result["DAX", 0]
    unlabelled = ncjax.fit(RETURNS.reset_index(drop=True), "normal", window=10)
    assert unlabelled[:, [10, 15, 90]]["DAX", 0].aic == result["DAX", 20].aic


def test_windows_by_any_kind_of_date():
    days, ends = RETURNS.index, RETURNS.index[99::50]
    closes = (days + pd.Timedelta(hours=16)).tz_localize("America/New_York")
    for index in (days, closes, days.date):
        result = ncjax.fit(RETURNS.set_axis(index), "normal", window=100, step=50)
        for key in (ends[1].date(), str(ends[1].date())):
            assert result["SMI", key].aic == result["SMI", 1].aic
            assert_array_equal(result["SMI", :key].aic, result["SMI", :2].aic)
        assert_array_equal(result["SMI", "2020-06-01":].aic, result["SMI", 1:].aic)
    assert result["SMI":"CAC"].series_names == ("SMI", "CAC")
    assert result["CAC":"DAX":-1].series_names == ("CAC", "SMI", "DAX")
    with pytest.raises(TypeError, match="either positions or labels"):
        result["SMI", 1:"2021"]

    long = RETURNS.stack()
    for groups in (long.groupby(level=1), long.swaplevel().sort_index().groupby(level=0)):
        frame = ncjax.fit(groups, "normal", window=100, step=50).to_frame()
        assert list(frame.loc["DAX"].index) == list(ends)


def test_options_by_window_are_matched_by_label():
    def locs(data, loc):
        return ncjax.fit(data, "normal", window=100, step=100, fixed={"loc": loc}).params["loc"]

    for data in (RETURNS, RETURNS.reset_index(drop=True)):
        table = pd.DataFrame(np.arange(12.0).reshape(4, 3), NAMES, data.index[99::100])
        turned, row = table.iloc[::-1, ::-1], table.loc["SMI"]
        for given in (turned, turned.T, table.to_numpy()):
            assert_array_equal(locs(data, given), table)
        for given in (turned, turned.T, row[::-1], row.reset_index(drop=True)):
            assert_array_equal(locs(data["SMI"], given), row)
        assert_array_equal(locs(data, row[::-1]), [row] * 4)
        assert_array_equal(locs(data["SMI"], table.iloc[:, 0]), [3, 3, 3])
        with pytest.raises(ValueError, match=f"lacks {data.index[99]}"):
            locs(data["SMI"], row.iloc[1:])


def test_windows_are_not_copied(rng):
    data = rng.normal(size=(8, 5000))
    ncjax.fit(data, "normal")
    tracemalloc.start()
    result = ncjax.fit(data, "normal", window=4000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.status.size * 4000 * 8 / 5
    assert_allclose(result.params["loc"][-1, -1], data[-1, -4000:].mean(), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 301}, "only 300"),
        ({"window": 10.0}, "Python int"),
        ({"window": 10, "step": 0}, "Python int"),
        ({"step": 2}, "give window"),
        ({"cov_type": "HC0"}, "'observed' or 'robust'"),
        ({"fixed": {"beta[0]": 1}}, "loc, scale, beta"),
    ],
)
def test_a_wrong_call(options, message):
    with pytest.raises(ValueError, match=message):
        ncjax.fit(RETURNS, **options)


def test_one_series_against_a_grid():
    y, df = RETURNS["DAX"], np.array([[2.0, 3.0, 5.0], [8.0, 13.0, 21.0]])
    result = ncjax.fit(y, "t", fixed={"df": df})
    assert_array_equal(result.params["df"], df)
    peer = stats.t(*stats.t.fit(y, fdf=13.0))
    assert_allclose(result[1, 1].log_likelihood, peer.logpdf(y).sum(), atol=1e-4)
    assert ncjax.fit(y, "t", fixed={"df": pd.Series(df[0])}).status.shape == (3,)


def test_picking_series():
    result = ncjax.fit(RETURNS, "t")
    for key in ("CAC", 2, -2, np.int32(2)):
        one = result[key]
        assert (one.series_names, list(one.params)) == (("CAC",), ["loc", "scale", "df"])
        for got, whole in zip(jax.tree.leaves(one), jax.tree.leaves(result), strict=True):
            assert_array_equal(got, np.asarray(whole)[2])
    mask = pd.Series([True, False, True, False], NAMES[::-1])
    for key in (["SMI", "FTSE"], slice(1, None, 2), [1, 3], mask, pd.Index(["SMI", "FTSE"])):
        assert result[key].series_names == ("SMI", "FTSE")
    assert [one.series_names[0] for one in result] == NAMES
    assert ("DAX" in result, "AAPL" in result) == (True, False)
    assert jax.jit(lambda fits, i: fits[i].aic)(result, 1) == result["SMI"].aic
    with pytest.raises(KeyError, match="DAX, SMI"):
        result["AAPL"]
    with pytest.raises(IndexError):
        result[4]

    numbered = ncjax.fit(RETURNS.set_axis([3, 2, 7, 7], axis=1), "t")
    assert (numbered[3].aic, numbered[np.array(3)].aic) == (result["DAX"].aic, result["FTSE"].aic)
    for key in (0, 7):
        with pytest.raises(KeyError):
            numbered[key]


def test_a_comparison_by_name_goes_into_a_plot():
    comparison = ncjax.compare(RETURNS, ["normal", "t"])
    assert comparison.summary().startswith("Least AIC in 4 series: t 4, normal 0\n")
    assert [one.aic["t"] for one in comparison] == list(np.asarray(comparison.aic["t"]))
    assert ("SMI" in comparison, "AAPL" in comparison) == (True, False)
    one = comparison["SMI"]
    assert (one.best_family, one.aic["t"]) == ("t", comparison.aic["t"][1])
    assert list(one.to_frame().index) == ["SMI", "SMI"]

    y, fit = RETURNS["SMI"], one.fits["t"]
    data, curve = ncjax.plot.tails(y, fit, side="lower").lines
    assert data.get_xydata()[0] == pytest.approx([y.median() - y.min(), 0.5 / 300])
    peer = stats.t(*(fit.params[name] for name in ("df", "loc", "scale")))
    assert_allclose(curve.get_ydata(), peer.cdf(y.median() - curve.get_xdata()))
    below, above = ncjax.plot.density(y, one).lines
    assert below.get_linewidth() > above.get_linewidth()
    assert below.get_linestyle() != above.get_linestyle()
    plt.close("all")


def test_risk_by_name():
    result = ncjax.fit(RETURNS, "t")
    df, loc, scale = (np.asarray(result.params[name]) for name in ("df", "loc", "scale"))
    risk, shortfall = ncjax.finance.value_at_risk(result), ncjax.finance.expected_shortfall(result)
    assert list(risk.index) == list(shortfall.index) == NAMES
    q = stats.t.ppf(0.99, df)
    assert_allclose(risk, scale * q - loc)
    assert_allclose(shortfall, scale * stats.t.pdf(q, df) * (df + q * q) / (df - 1) / 0.01 - loc)
    assert_allclose(ncjax.finance.value_at_risk(result["SMI"]), risk["SMI"])
    assert isinstance(ncjax.finance.value_at_risk(ncjax.fit(RETURNS.T.to_numpy(), "t")), jax.Array)


def test_tables_fit_a_terminal():
    data = (1e-7 * RETURNS + 1).rename(columns=lambda name: "a very long name " * 4 + name)
    comparison = ncjax.compare(data, ["normal", "t"], window=290)
    result = comparison.fits["t"]
    texts = [table.summary() for table in (comparison, result, result[0], result[3, 0])]
    assert max(map(widest, texts)) <= 80
    assert all(part in texts[1] for part in ("FTSE", "2021-02-23", "log_likelihood", "df"))
    assert [line.split()[0] for line in texts[3].splitlines()[-4:-1]] == ["loc", "scale", "df"]


def test_a_long_compilation_shows(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "LONG_WAIT", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    seen, deadline = "", time.monotonic() + 30
    with _progress.compiling("nc2", shown=True):
        while "compiling nc2: " not in seen and time.monotonic() < deadline:
            seen += capsys.readouterr().err
    assert "compiling nc2: " in seen
