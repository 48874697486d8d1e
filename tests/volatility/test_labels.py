"""The labels of returns: their order in time, and the names of their series."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ncjax
from ncjax.inputs._times import check_oldest_first
from tests.volatility import oracle

MODEL = ncjax.garch.Garch(ncjax.StudentT(6.0), omega=0.05, arch=0.1, garch=0.85)
DAYS = pd.bdate_range("2019-12-02", periods=60)
HOURS = pd.date_range("2020", periods=60, freq="h")
Y = oracle.path(np.random.default_rng(3), 60)
FORMATS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%b %d, %Y",
]
TIMES = {form: DAYS.strftime(form) for form in FORMATS} | {
    "dates": DAYS,
    "a time zone": DAYS.tz_localize("Asia/Tokyo"),
    "periods": DAYS.to_period("D"),
    "objects": pd.Index(DAYS.date),
    "Arrow's dates": pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
    "categories": pd.CategoricalIndex(DAYS.strftime("%Y-%m-%d")),
    "durations": DAYS - DAYS[0],
    "one NaT": DAYS.where(np.arange(60) != 20),
    "a note": DAYS.strftime("%Y-%m-%d").where(np.arange(60) != 20, "closed"),
    "days as numbers": DAYS.strftime("%Y%m%d").astype(int),
    "days as floats": DAYS.strftime("%Y%m%d").astype(float).where(np.arange(60) != 20),
    "ticker and date": pd.MultiIndex.from_product([["AAA"], DAYS]),
    "date and ticker": pd.MultiIndex.from_product([DAYS, ["AAA"]]),
    "intervals": pd.IntervalIndex.from_arrays(DAYS, DAYS + pd.Timedelta(hours=8)),
    "periods as objects": DAYS.to_period("D").astype(object),
    "date and clock": pd.MultiIndex.from_arrays([HOURS.normalize(), HOURS.strftime("%H:%M")]),
    "date and hour": pd.MultiIndex.from_arrays([HOURS.normalize(), HOURS.hour]),
}
MONTHS = pd.date_range("1973-10", periods=60, freq="MS")
ROUGH_TIMES = {
    **{form: DAYS.strftime(form) for form in ("%d.%m.%y", "%y-%m-%d", "%y%m%d", "%d%b%y")},
    **{form: MONTHS.strftime(form) for form in ("%m/%d/%y", "%b-%y", "%YM%m", "%Y年%m月")},
    "quarters": pd.period_range("2001", periods=60, freq="Q").strftime("Q%q %Y"),
    "Unix times": pd.Index(DAYS.as_unit("s").asi8),
    "years": pd.Index(np.arange(1960, 2020), name="Year"),
    "day first": DAYS.strftime("%d%m%Y").astype(int).rename("TradeDate"),
    "times of day": pd.Index(HOURS.time),
    "year and month": pd.MultiIndex.from_arrays([MONTHS.year.rename("year"), MONTHS.month_name()]),
}
ORDERED = {
    "garch.fit": ncjax.garch.fit,
    "windows": lambda y: ncjax.fit(y, "normal", window=20),
    "predict": MODEL.predict,
    "sample": lambda y: MODEL.sample(jax.random.key(0), 1, after=y),
    "backtest": lambda y: ncjax.finance.backtest(y, MODEL.shock),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_must_rise_however_they_are_written(kind):
    times = TIMES[kind]
    check_oldest_first("y", times)
    for order in (np.arange(60)[::-1], np.roll(np.arange(60), 7)):
        with pytest.raises(ValueError, match="y must be oldest first"):
            check_oldest_first("y", times[order])
    with pytest.warns(UserWarning, match="more than one row"):
        check_oldest_first("y", times[np.sort([*range(60), 40])])


@pytest.mark.parametrize("kind", ROUGH_TIMES)
def test_labels_that_only_look_like_times_must_not_mostly_fall(kind):
    check_oldest_first("y", ROUGH_TIMES[kind])
    with pytest.raises(ValueError, match="y must be oldest first"):
        check_oldest_first("y", ROUGH_TIMES[kind][::-1])


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(60, name="time_to_expiry"),
        pd.Index(10**9 + np.arange(60) * 31 % 60),
        pd.RangeIndex(60),
        pd.RangeIndex(200_000, 200_060),
        pd.Index(["APR", "MAR", "MAY"]),
        DAYS[:0],
    ],
)
def test_labels_that_are_no_times_may_fall(labels):
    """A newest-first file that was put right by `[::-1]` has falling row numbers."""
    y = pd.Series(Y[: len(labels)], labels[::-1])
    assert_allclose(MODEL.forecast(y, 1), MODEL.forecast(y.to_numpy(), 1))


@pytest.mark.parametrize("call", ORDERED)
def test_all_that_depends_on_order_checks_it_in_any_container(call):
    y = pd.Series(Y, DAYS.rename("day"), name="a")[::-1]
    forms = [y, y.to_frame(), [y], {"a": y, "b": y[::-1]}, y.groupby(np.arange(60) % 2)]
    forms += [y.to_xarray(), y.to_frame().to_xarray(), pa.Table.from_pandas(y.to_frame())]
    forms += [xr.DataArray(Y, {"when": ("row", DAYS[::-1])}, "row")]
    for data in (*forms, {"a": y.to_dict()}):
        with pytest.raises(ValueError, match="oldest first"):
            ORDERED[call](data)


def test_a_picture_checks_the_order():
    with pytest.raises(ValueError, match="oldest first"):
        ncjax.plot.value_at_risk(pd.Series(Y, DAYS[::-1]), MODEL.shock)


FRAME = pd.DataFrame(
    {
        name: size * oracle.path(np.random.default_rng(size), 500)
        for name, size in {"calm": 1, "wild": 9, "mild": 3}.items()
    }
)


@pytest.fixture(scope="module")
def fitted():
    return ncjax.garch.fit(FRAME, "t")


def tomorrow(model, name):
    """One series' next variance, from the plain recursion."""
    names = ("mu", "omega", "arch", "garch", "leverage", "start")
    return oracle.variances(FRAME[name], **{key: float(getattr(model, key)) for key in names})[-1]


@pytest.mark.optimised
def test_each_named_series_meets_its_own_model(fitted):
    model, order = fitted.distribution, ["mild", "calm"]
    expected = [tomorrow(fitted[name].distribution, name) for name in order]
    frame = FRAME[order]
    tables = [frame, pl.DataFrame(frame), dict(frame), [frame.mild, frame.calm]]
    for data in (*tables, xr.DataArray(frame, dims=("time", "asset"))):
        assert_allclose(model.forecast(data, 1)[:, 0], expected, rtol=1e-12)
    rebuilt = [jax.device_get(fitted), pickle.loads(pickle.dumps(fitted)), fitted[order[::-1]]]
    others = [model[::-1], model[[0, 2]], pickle.loads(pickle.dumps(model))]
    for other in (*others, *(result.distribution for result in rebuilt)):
        assert_allclose(other.predict(frame)[:, -1].variance(), expected, rtol=1e-12)
    assert_allclose(model.forecast(FRAME.mild, 1), expected[:1], rtol=1e-12)
    assert_allclose(model.log_prob(frame), fitted[order].log_likelihood, rtol=1e-10)


@pytest.mark.optimised
def test_a_backtest_gives_each_named_series_its_own_laws(fitted):
    laws, order = fitted.distribution.predict(FRAME)[:, :-1], ["mild", "calm"]
    limits = dict(zip(FRAME, np.asarray(laws.icdf(0.05)), strict=True))
    expected = [np.sum(FRAME[name] < limits[name]) for name in order]
    assert ncjax.finance.backtest(FRAME[order], laws, 0.95).exceedances.tolist() == expected


@pytest.mark.optimised
def test_what_cannot_be_matched_is_refused(fitted):
    with pytest.raises(ValueError, match="the model is matched by label, and lacks tame"):
        fitted.distribution.predict(FRAME.rename(columns={"calm": "tame"}))
    with pytest.raises(TypeError, match=r"\['Date'\] do not"):
        MODEL.predict(pl.DataFrame({"Date": DAYS.to_numpy(), "a": Y}))


@pytest.mark.optimised
def test_names_are_outside_the_pytree_and_default_ones_go_by_position(fitted):
    plain = ncjax.garch.fit(FRAME.to_numpy().T, "t").distribution
    assert jax.tree.structure(plain) == jax.tree.structure(fitted.distribution)
    numbered = pd.DataFrame(FRAME.to_numpy())
    assert_allclose(fitted.distribution.log_prob(numbered), plain.log_prob(FRAME))


@pytest.mark.optimised
def test_windows_keep_their_series_names():
    result = ncjax.garch.fit(FRAME, "t", window=400, step=50)
    expected = [tomorrow(result[name, -1].distribution, name) for name in ("wild", "calm")]
    frame, model = FRAME[["wild", "calm"]], result.distribution
    assert_allclose(model.forecast(frame, 1)[:, -1, 0], expected, rtol=1e-12)
    assert_allclose(model[:, -1].forecast(frame, 1)[:, 0], expected, rtol=1e-12)
    assert_allclose(model[1].forecast(FRAME.wild, 1)[-1], expected[0], rtol=1e-12)
