"""`Forecaster`: new days, joint paths and a book's risk."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ncjax
from ncjax import garch
from ncjax.garch import Forecaster, Garch
from tests.stored.test_stored import modules_named
from tests.volatility import oracle

KEY = jax.random.key(0)
DYNAMICS = {"omega": 0.05, "arch": 0.04, "garch": 0.86, "leverage": 0.12, "mu": 0.1}
MODEL = Garch(ncjax.StudentT(6.0), **DYNAMICS, start=2.0)
FRAME = pd.DataFrame(
    oracle.path(np.random.default_rng(5), (3, 800)).T,
    pd.bdate_range("2020-01-01", periods=800),
    list("abc"),
)
BOOK = {"c": -0.5, "a": 2.0}


def in_numpy(frame, amounts, level):
    """The value at risk, the shortfall and the scenarios, by the textbook's steps."""
    y = frame[list(amounts)].to_numpy().T
    h = np.array([oracle.variances(row, **DYNAMICS, start=2.0) for row in y])
    returns = 0.1 + np.sqrt(h[:, -1:] / h[:, :-1]) * (y - 0.1)
    gains = np.array(list(amounts.values())) @ returns[:, ~np.isnan(y).any(0)]
    quantile = np.quantile(gains, 1 - level)
    return -quantile, -gains[gains <= quantile].mean(), len(gains)


def figures(risk):
    return risk.value_at_risk, risk.expected_shortfall, risk.scenarios


@pytest.fixture(scope="module")
def forecaster():
    return Forecaster(MODEL, FRAME)


def test_updates_equal_a_pass_over_the_whole_series():
    frame = FRAME.assign(b=oracle.with_gaps(FRAME["b"].to_numpy()))
    result = garch.fit(frame.iloc[:700], "t")
    whole = result.distribution.predict(frame)
    forecaster = Forecaster(result, frame.iloc[:700, ::-1])
    for day in range(700, 790):
        forecaster = forecaster.update(frame.iloc[day].dropna())
        assert_allclose(forecaster.laws.scale, np.asarray(whole.scale)[::-1, day + 1], rtol=1e-12)
    forecaster = forecaster.update(frame.iloc[790:])
    assert (forecaster.as_of, forecaster.series_names) == (frame.index[-1], ("c", "b", "a"))
    at_once = Forecaster(result, frame)
    assert_allclose(figures(forecaster.risk(BOOK)), figures(at_once.risk(BOOK)), rtol=1e-12)
    with pytest.warns(RuntimeWarning, match="fit's first day"):
        Forecaster(result, frame.iloc[-1:])


def test_every_form_of_a_new_day(forecaster):
    before, row = Forecaster(MODEL, FRAME.iloc[:-1]), FRAME.iloc[-1]
    dated = [row[::-1], FRAME.iloc[-1:], row.rename(str(row.name.date())), dict(FRAME[-1:].items())]
    plain = [
        row.to_dict(),
        row.to_numpy(),
        list(row),
        row.to_numpy()[:, None],
        pd.DataFrame([dict(row)]),
    ]
    for rows in dated + plain:
        assert_allclose(before.update(rows).laws.scale, forecaster.laws.scale, rtol=1e-12)
    assert [before.update(rows).as_of for rows in plain] == [None] * len(plain)
    assert before.as_of == before.update(FRAME.iloc[:0]).as_of == FRAME.index[-2]
    for gap in (before.update({}), before.update(FRAME["b"].iloc[-1:])):
        expected = oracle.variances(np.append(FRAME["a"][:-1], np.nan), **DYNAMICS, start=2.0)
        assert_allclose(gap.laws.scale[0] ** 2 * 1.5, expected[-1], rtol=1e-12)


def test_one_series_has_no_axis_of_series(forecaster):
    y = FRAME["a"].to_numpy()
    one = Forecaster(MODEL, y[:-3]).update(y[-3]).update(y[-2:])
    assert (one.as_of, one.laws.batch_shape) == (799, ())
    assert_allclose(figures(one.risk(2.0)), figures(forecaster.risk({"a": 2})), rtol=1e-12)
    assert one.sample(KEY, 10, 100).shape == (100, 10)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (FRAME.iloc[-1], "already seen"),
        (FRAME.iloc[-1].rename("2023-01-24"), "already seen"),
        (FRAME.iloc[0].rename(pd.Timestamp("2020-01-04")), "already seen"),
        (FRAME.iloc[:2].set_axis(pd.to_datetime(["2024-01-02"] * 2)), "2024-01-02"),
        (FRAME.iloc[:2].set_axis(pd.to_datetime(["2024-01-03", "2024-01-02"])), "oldest first"),
        (FRAME.iloc[-1].rename(pd.Timestamp("2023-01-24 16:00", tz="US/Eastern")), "already seen"),
        (FRAME.to_xarray().isel(index=-4), "already seen"),
        ({"a": 1.0, "z": 2.0}, "named z"),
        (np.zeros(2), "each of the 3 series"),
        (np.zeros((5, 3)), "each of the 3 series"),
        ({"a": pd.Series([1.0], [7]), "b": pd.Series([1.0], [8])}, "the same days"),
    ],
)
def test_a_wrong_day_is_refused(forecaster, rows, message):
    with pytest.raises(ValueError, match=message):
        forecaster.update(rows)


@pytest.mark.parametrize("level", [0.9, 0.975, 0.99])
def test_one_days_risk(level):
    frame = FRAME.assign(b=FRAME["b"].where(np.arange(800) >= 199))
    forecaster, books = Forecaster(MODEL, frame), {"old": BOOK, "new": {"a": 1.0, "b": 1.0}}
    table = forecaster.risk(books, level)
    for name, book in books.items():
        risk = forecaster.risk(pd.Series(book), level)
        assert_allclose(figures(risk), in_numpy(frame, book, level), rtol=1e-12)
        assert_allclose([column[name] for column in figures(table)], figures(risk), rtol=1e-12)
        assert_allclose(table.contributions.loc[name].sum(), risk.expected_shortfall, rtol=1e-12)
    for same in (pd.DataFrame(books), [[2, 0, -0.5], [1, 1, 0]]):
        assert_allclose(forecaster.risk(same, level).contributions, table.contributions)


@pytest.mark.parametrize("horizon", [1, 10])
def test_two_copies_of_a_series_move_together(horizon):
    copies = Forecaster(MODEL, FRAME[["a"]].assign(twin=FRAME["a"]))
    one, both, hedged = copies.risk(
        [[1, 0], [1, 1], [1, -1]], horizon=horizon, key=KEY
    ).value_at_risk.tolist()
    assert_allclose([both, hedged], [2 * one, 0], rtol=1e-12, atol=1e-12)


def test_ten_days_against_the_true_model(rng):
    def shocks(*shape):
        normal = 0.8 * rng.normal(size=(1, *shape)) + 0.6 * rng.normal(size=(3, *shape))
        return normal / np.sqrt(rng.chisquare(8, shape) / 6)

    def run(h, z):
        for t in range(z.shape[-1]):
            e = np.sqrt(h) * z[..., t]
            z[..., t], h = 0.1 + e, 0.05 + (0.04 + 0.12 * (e < 0)) * e * e + 0.86 * h
        return z, h

    y, h = run(1.0, shocks(4000))
    forecaster, amounts = Forecaster(MODEL, y), np.array([1, 2, 1])
    gains = np.sort(amounts @ run(h[:, None], shocks(100_000, 10))[0].sum(-1))[:1000]
    risk = forecaster.risk(amounts, horizon=10, key=KEY)
    assert_allclose(figures(risk), [-gains[-1], -gains.mean(), 4000], rtol=0.1)
    drawn = np.asarray(forecaster.sample(KEY, 10, 10_000)).sum(-1) @ amounts
    assert_allclose(risk.value_at_risk, -np.quantile(drawn, 0.01), rtol=1e-12)


def test_a_short_history_is_named():
    short = Forecaster(MODEL, FRAME.assign(b=FRAME["b"].where(np.arange(800) >= 700)))
    with pytest.warns(RuntimeWarning, match="of 100 scenarios.*days are in b"):
        assert short.risk({"a": 1, "b": 1}).scenarios == 100
    with pytest.warns(RuntimeWarning, match="100 of 800 days.*days are in b"):
        short.sample(KEY, 10, 100)
    assert short.risk({"a": 1, "b": 0}).scenarios == 800
    assert short.risk({"b": 1}, 0.95).scenarios == 100


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_failed_series_spoils_only_its_own_books(horizon):
    frame = FRAME.assign(b=np.nan)
    with pytest.warns(RuntimeWarning, match="failed to fit"):
        forecaster = Forecaster(garch.fit(frame, "t"), frame)
    options = {"horizon": horizon, "key": KEY}
    alone = Forecaster(garch.fit(frame[["a", "c"]], "t"), frame[["a", "c"]]).risk(BOOK, **options)
    with pytest.warns(RuntimeWarning, match="^b failed"):
        risk = forecaster.risk([BOOK, {"a": 1, "b": 1}], **options)
    assert_allclose(risk.value_at_risk, [alone.value_at_risk, np.nan], rtol=1e-12)
    with pytest.warns(RuntimeWarning, match="^a, b failed"):
        paths = forecaster.update({"a": np.inf, "c": 0.0}).sample(KEY, 10, 100)
    assert np.isnan(paths).mean((0, 2)).tolist() == [1, 1, 0]


@pytest.mark.parametrize("horizon", [1, pytest.param(10, marks=pytest.mark.thorough)])
def test_risk_is_differentiable_in_the_positions(horizon):
    forecaster = Forecaster(MODEL, FRAME.assign(b=oracle.with_gaps(FRAME["b"].to_numpy())))
    amounts, options = np.array([1.0, 2.0, -0.5]), {"horizon": horizon, "key": KEY}

    def shortfall(amounts, forecaster):
        return forecaster.risk(amounts, **options).expected_shortfall

    # By Euler's theorem, each contribution is the position times the slope.
    slopes = jax.jit(jax.grad(shortfall))(amounts, forecaster)
    assert_allclose(amounts * slopes, forecaster.risk(amounts, **options).contributions, rtol=1e-10)


def test_what_cannot_be_the_fits_returns_is_named(forecaster):
    for returns, message in ((np.exp(FRAME.cumsum() / 100), "prices"), (FRAME / 100, "smaller")):
        with pytest.warns(RuntimeWarning, match=message):
            Forecaster(garch.fit(FRAME, "t"), returns)
    with pytest.warns(RuntimeWarning, match="far larger"):
        forecaster.update([95.0, 40.0, 3.0])
    with pytest.warns(RuntimeWarning, match="failed to fit"):
        unfinished = garch.fit(FRAME, "t", max_steps=1)
    assert np.isnan(Forecaster(unfinished, FRAME).laws.scale).all()


def test_skipped_days_are_named(forecaster):
    """The history's longest gap is a weekend's three days."""
    last, row = FRAME.index[-1], FRAME.iloc[-1]
    assert forecaster.update(row.rename(last + pd.Timedelta(days=3))).as_of > last
    with pytest.warns(RuntimeWarning, match="begin 8 days after") as caught:
        forecaster.update(row.rename(last + pd.Timedelta(days=8)))
    assert caught[0].filename == __file__
    undated = Forecaster(MODEL, FRAME.set_axis(FRAME.index.where(np.arange(800) != 797)))
    with pytest.warns(RuntimeWarning, match="begin 8 days after"):
        undated.update(row.rename(last + pd.Timedelta(days=8)))


def test_a_pickle_goes_on_where_it_stopped(forecaster):
    loaded = pickle.loads(pickle.dumps(Forecaster(MODEL, FRAME.iloc[:-1])))
    assert_allclose(
        figures(loaded.update(FRAME.iloc[-1]).risk(BOOK)), figures(forecaster.risk(BOOK))
    )
    assert modules_named((forecaster, forecaster.risk(BOOK))) == {"ncjax", "ncjax.garch"}


def test_a_day_compiles_nothing(forecaster, compilations):
    assert forecaster.laws.batch_shape == (3,)
    compilations.clear()
    later = forecaster.update({"a": 1.0})
    assert_array_equal([later.risk(BOOK).scenarios, *later.laws.batch_shape], [800, 3])
    assert compilations == []


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ({"z": 1.0}, {}, "named z"),
        ([1.0, 2.0], {}, "each of the 3"),
        ({"a": np.nan}, {}, "finite"),
        (pd.Series([1.0, 2.0], ["a", "a"]), {}, "more than once"),
        (BOOK, {"horizon": 10}, "give key"),
        (BOOK, {"level": 99}, "such as 0.99"),
    ],
)
def test_a_wrong_book_is_refused(forecaster, positions, options, message):
    with pytest.raises(ValueError, match=message):
        forecaster.risk(positions, **options)
