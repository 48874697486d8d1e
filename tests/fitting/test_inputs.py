"""Containers and their labels. The normal law's fit is a mean, or least squares, in closed form."""

from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ncjax

rng = np.random.default_rng(0)
DAYS = pd.date_range("2020", periods=80)
FRAME = pd.DataFrame(rng.standard_t(4, (80, 3)) + np.array([0, 50, 9]), DAYS, ["a", "b", "c"])
X = pd.DataFrame({"x": FRAME.a + 0.1 * rng.normal(size=80), "z": rng.normal(size=80)})
WEIGHTS = pd.Series(rng.integers(0, 4, 80), DAYS)
LONG = FRAME.melt(ignore_index=False, var_name="ticker", value_name="gain").reset_index()
A, B, SHORT = FRAME.a, FRAME.b, FRAME.b[10:60]


def normal(data, **options):
    return ncjax.fit(data, "normal", **options)


def backwards(table):
    """The same table, with every axis in the other order."""
    return table.iloc[(slice(None, None, -1),) * table.ndim]


def slopes(y, x=X):
    return np.linalg.lstsq(x.loc[y.index].assign(one=1.0), y)[0][:-1]


class ArrowStream:
    """A frame that offers nothing but Arrow's C stream."""

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table(FRAME.to_dict("list")).__arrow_c_stream__(requested_schema)


GAPS = FRAME.where(rng.random(FRAME.shape) > 0.1)
WITH_NONE = GAPS.astype(object).where(GAPS.notna(), None).to_dict("list")
CONTAINERS = {
    "polars": (pl.DataFrame(WITH_NONE), GAPS),
    "lazy polars": (pl.LazyFrame(WITH_NONE), GAPS),
    "Arrow table": (pa.table(WITH_NONE), GAPS),
    "Arrow batch": (pa.record_batch(WITH_NONE), GAPS),
    "Arrow stream": (ArrowStream(), FRAME),
    "Arrow dictionaries": (
        pa.table({name: pa.array(own).dictionary_encode() for name, own in WITH_NONE.items()}),
        GAPS,
    ),
    "Arrow with pandas' index": (pa.Table.from_pandas(GAPS.set_axis(np.arange(80) ** 2)), GAPS),
    "polars with pandas' index": (pl.DataFrame(WITH_NONE | {"__index_level_0__": range(80)}), GAPS),
    "xarray": (xr.DataArray(GAPS), GAPS),
    "xarray with time last": (xr.DataArray(GAPS.T), GAPS),
    "xarray dataset": (GAPS.to_xarray(), GAPS),
    "records": (FRAME.to_records(index=False), FRAME),
    "dict of lists": (WITH_NONE, GAPS),
    "dict of Series": ({name: GAPS[name].dropna() for name in GAPS}, GAPS),
    "nullable": (GAPS.convert_dtypes(), GAPS),
    "objects": (GAPS.astype(object).where(GAPS.notna(), pd.NA), GAPS),
    "decimals": (FRAME.map(Decimal), FRAME),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_each_name_is_a_series_or_a_component(kind):
    data, truth = CONTAINERS[kind]
    result = normal(data)
    assert result.series_names == ("a", "b", "c")
    assert_allclose(result.params["loc"], truth.mean(), rtol=1e-7)
    joint = ncjax.fit(data, "mv-t")
    assert joint.parameter_names[:3] == ("loc[a]", "loc[b]", "loc[c]")
    assert_allclose(joint.params["loc"], ncjax.fit(truth.to_numpy(), "mv-t").params["loc"])


def test_an_xarray_without_times():
    table = xr.DataArray(FRAME.to_numpy(), {"asset": list(FRAME)}, ("trial", "asset"))
    with pytest.warns(UserWarning, match="taken along 'asset'"):
        normal(table, fixed={"scale": 1.0})
    for result in (normal(table, axis=0), normal(table.T)):
        assert result.series_names == ("a", "b", "c")
        assert_allclose(result.params["loc"], FRAME.mean(), rtol=1e-7)


def test_an_xarrays_rows_are_matched_by_label():
    result = normal(xr.DataArray(FRAME), weights=xr.DataArray(backwards(WEIGHTS)))
    assert_allclose(result.params["loc"], np.average(FRAME, 0, WEIGHTS), rtol=1e-7)


def test_a_resampled_groupby_names_what_to_pass():
    long = LONG.set_index("index")
    with pytest.raises(TypeError, match="Grouper"):
        normal(long.groupby("ticker").gain.resample("MS"))
    groups = long.groupby(["ticker", pd.Grouper(freq="MS")]).gain
    assert_allclose(normal(groups).params["loc"], groups.mean(), rtol=1e-7)


@pytest.mark.parametrize("family", ["normal", "mv-t"])
def test_a_fitted_law_refuses_its_names_in_another_order(family):
    law = jax.device_put(ncjax.fit(FRAME, family)).distribution
    shuffled = FRAME[["b", "a", "c"]]
    assert_allclose(law.log_prob(FRAME), law.log_prob(FRAME.to_numpy()))
    for data in (shuffled, shuffled.iloc[0], pl.DataFrame(shuffled), xr.DataArray(shuffled)):
        for method in (law.log_prob, law.prob if law.event_shape else law.cdf):
            with pytest.raises(ValueError, match="has 'b' where the fit had 'a'"):
                method(data)
    if family == "normal":
        assert_allclose(law[[1, 0, 2]].log_prob(shuffled), law.log_prob(FRAME)[:, [1, 0, 2]])
        with pytest.raises(ValueError, match="factor has 'b' where"):
            law.affine(factor=shuffled.iloc[0])
    else:
        assert law.project(pd.Series({"b": 1.0, "c": 0.0, "a": 0.0})).shift == law.loc[1]
        given = law.conditional([0, 1], pd.Series({"b": 50.0, "a": 1.0}))
        assert_allclose(given.loc, law.conditional([0, 1], [1.0, 50.0]).loc)


def test_groups():
    long = LONG[5:].assign(weight=rng.integers(1, 4, 235), market=rng.normal(size=235))
    groups = long.groupby("ticker")
    for data in (groups["gain"], long[["ticker", "gain"]].groupby(["ticker"])):
        result = normal(data)
        assert result.series_names == ("a", "b", "c")
        assert_allclose(result.params["loc"], groups["gain"].mean(), rtol=1e-7)
    both = normal(groups[["gain", "market"]]).to_frame()["loc"]
    assert_allclose(both.unstack(), groups[["gain", "market"]].mean(), rtol=1e-6)
    means = [np.average(group.gain, weights=group.weight) for _, group in groups]
    for weights in (groups["weight"], backwards(long.weight), dict(list(groups["weight"])[::-1])):
        assert_allclose(normal(groups["gain"], weights=weights).params["loc"], means, rtol=1e-7)
    lines = [slopes(group.gain, long[["market"]]) for _, group in groups]
    for covariates in (groups[["market"]], backwards(long.market)):
        result = normal(groups["gain"], covariates=covariates)
        assert_allclose(result.params["coef"], lines, rtol=1e-5)
        assert result.parameter_names[-1] == "coef[market]"
    monthly = A.resample("MS")
    assert_allclose(normal(monthly).params["loc"], monthly.mean(), rtol=1e-6)
    with pytest.raises(TypeError, match=r"data\[\('a', 'index'\)\] must hold real numbers"):
        normal(groups)


def test_every_mark_of_a_missing_value_is_nan():
    masked = np.ma.array([1.0, 99.0, 2.0, 6.0], mask=[0, 1, 0, 0])
    law = ncjax.NC(1, 1.0)
    truth = -(np.array([1, np.nan, 4, 36]) + np.log(2 * np.pi)) / 2
    for data in (
        masked,
        masked.astype(int),
        list(masked),
        [1, pd.NA, 2, 6],
        [1, None, 2, 6],
        pd.Series([1, pd.NA, 2, 6]),
        pd.Series([1, None, 2, 6], dtype="Int64"),
        pl.Series([1, None, 2, 6]),
    ):
        assert_allclose(normal(data).params["loc"], 3)
        assert_allclose(normal([data, data]).params["loc"], 3)
        assert_allclose(law.log_prob(data), truth)
        assert_allclose(law.log_prob([data]), [truth])
        assert_allclose(jax.jit(lambda law, data=data: law.log_prob(data))(law), truth)
    assert_allclose(law.log_prob(np.array([[1, None], [2, 6]])), truth.reshape(2, 2))
    with pytest.raises(ValueError, match=r"is nan at index \[1\]"):
        ncjax.NC(1, 0.5, scale=masked)
    with pytest.raises(TypeError, match="not text"):
        normal(pd.Series([1.0, "2", 3.0]))


def test_options_are_matched_by_label():
    centres, line = pd.Series({"c": 8.0, "a": 1.0, "b": 51.0}), pd.Series({"z": 0.0, "x": 1.0})
    for data in (FRAME, [A, B, FRAME.c], dict(FRAME), pl.DataFrame(WITH_NONE)):
        for given in (centres, dict(centres)):
            assert_allclose(normal(data, fixed={"loc": given}).params["loc"], [1, 51, 8])
            assert_allclose(
                normal(data, init={"loc": given}, max_steps=0, tol=1e9).params["loc"], [1, 51, 8]
            )
        assert_allclose(
            normal(data, bounds={"loc": (centres + 3, None)}).params["loc"], [4, 54, 11]
        )
    assert_allclose(normal(A, covariates=X, fixed={"coef": line}).params["coef"], [1, 0])
    table = pd.DataFrame(rng.normal(size=(3, 2)), ["a", "b", "c"], ["x", "z"])
    held = normal(FRAME, covariates=X, fixed={"coef": backwards(table)})
    assert_allclose(held.params["coef"], table)
    assert_allclose(ncjax.fit(FRAME, "mv-t", fixed={"loc": centres}).params["loc"], [1, 51, 8])


def test_dicts_records_and_spare_labels():
    mixed = normal(A, covariates={"x": X.x[::-1], "z": X.z.to_numpy()[::-1]})
    assert_allclose(mixed.params["coef"], slopes(A), rtol=1e-5)
    at_x = mixed.params["loc"] + mixed.params["coef"][0]
    for rows in ([{"z": 0, "x": 1}], pd.DataFrame({"note": ["a"], "z": [0], "x": [1]})):
        assert_allclose(mixed.predict(rows).loc, [at_x])
    assert normal(B, fixed={"loc": FRAME.median()}).params["loc"] == B.median()
    nested = {"b": {"z": 1, "x": 2}, "a": {"x": 3, "z": 4}}
    assert_allclose(
        normal([A, B], covariates=X, fixed={"coef": nested}).params["coef"], [[3, 4], [2, 1]]
    )
    weighted = normal(A, weights=WEIGHTS.to_frame())
    assert_allclose(weighted.params["loc"], np.average(A, weights=WEIGHTS), rtol=1e-6)


@pytest.mark.thorough
def test_compare_simulates_at_the_rows_that_it_fitted():
    y, options = GAPS.a[10:], {"families": ("t", "normal-t"), "key": jax.random.key(0), "draws": 9}
    by_label = ncjax.compare(y, covariates=backwards(X), **options)
    plain = ncjax.compare(y.to_numpy(), covariates=X[10:].where(y.notna()).to_numpy(), **options)
    assert by_label.p_value == plain.p_value


def test_what_has_no_labels_goes_by_position():
    assert_allclose(normal(FRAME, fixed={"loc": pd.Series([1, 2, 3])}).params["loc"], [1, 2, 3])
    assert_allclose(
        normal([A, A], fixed={"loc": pd.Series({"p": 1, "q": 2})}).params["loc"], [1, 2]
    )
    mean = np.average(A, weights=WEIGHTS)
    assert_allclose(normal([A], weights=WEIGHTS.reset_index(drop=True)).params["loc"], [mean])
    own = [X.add_prefix("a_"), X.add_prefix("b_")[10:60]]
    assert_allclose(normal([A, SHORT], covariates=own).params["coef"][1], slopes(SHORT), rtol=1e-5)


@pytest.mark.parametrize("second", [B, SHORT, backwards(B)], ids=["even", "ragged", "reordered"])
def test_rows_and_columns_are_matched_by_label(second):
    means = [np.average(y, weights=WEIGHTS[y.index]) for y in (A, second)]
    table = backwards(pd.DataFrame({"a": WEIGHTS, "b": WEIGHTS}))
    for data in ([A, second], {"a": A, "b": second}):
        for weights in (backwards(WEIGHTS), [WEIGHTS, backwards(WEIGHTS)], table, dict(table)):
            assert_allclose(normal(data, weights=weights).params["loc"], means, rtol=1e-7)
        for covariates in (X[::-1], [X, backwards(X)], {"b": backwards(X), "a": X}, dict(X)):
            result = normal(data, covariates=covariates)
            assert_allclose(result.params["coef"], [slopes(A), slopes(second)], rtol=1e-5)
            assert result.parameter_names[-2:] == ("coef[x]", "coef[z]")


def test_the_components_of_listed_frames_are_matched_by_label():
    result = ncjax.fit([FRAME, backwards(FRAME)], "mv-t")
    assert_allclose(result.params["loc"][1], result.params["loc"][0], rtol=1e-6)


def test_what_follows_a_fit_matches_columns_by_label():
    result, key = normal([A, SHORT], covariates=[X, X]), jax.random.key(0)
    locs = result.params["loc"][:, None] + result.params["coef"] @ X.to_numpy().T
    for rows in (X[["z", "x"]], pl.DataFrame(X[["z", "x"]]), dict(X[["z", "x"]])):
        assert_allclose(result.predict(rows).loc, locs)
    own = {"b": X[["z", "x"]][10:60], "a": X}
    by_label = ncjax.bootstrap(result, key, 5, covariates=own)
    plain = np.stack([X, X[10:60].reset_index(drop=True).reindex(range(80))])
    by_position = ncjax.bootstrap(result, key, 5, covariates=plain)
    assert_allclose(by_label.estimates["coef"], by_position.estimates["coef"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME, {"fixed": {"loc": pd.Series({"a": 0, "b": 1, "d": 2})}}, "lacks c"),
        (FRAME, {"fixed": {"loc": pd.Series({"a": 0, "d": 1, "e": 2})}}, "lacks b, c:"),
        (A, {"covariates": X, "init": {"coef": {"x": 1.0}}}, "lacks z"),
        ([A, B], {"weights": WEIGHTS.shift(1, freq="D")}, "lacks 2020-01-01"),
        ([A, B], {"censored": pd.concat([WEIGHTS[:40]] * 2) > 2}, "repeats labels"),
        ([A, SHORT], {"covariates": [X, X.set_axis(["z", "w"], axis=1)]}, "the same columns"),
        (FRAME, {"covariates": [X.x, X.z, X.x]}, "must have shape"),
        ([A, backwards(B)], {"axis": 0}, "same labels"),
        (pl.DataFrame({"day": DAYS, "a": A}), {}, r"\['day'\]"),
        ({}, {}, "at least one series"),
        (FRAME.to_numpy().T, {"fixed": {"loc": dict(FRAME.mean())}}, "none to match"),
        ([A, B.rename(None)], {"fixed": {"loc": pd.Series({"b": 5, "a": 0})}}, "lacks None"),
        (A, {"covariates": {"x": X.x[::-1], "z": X.z, "w": np.arange(80)}}, "one index"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        normal(data, **options)


def test_default_labels_against_shuffled_ones_warn(rng):
    y = pd.Series(rng.normal(size=30)).sample(frac=1, random_state=0)
    weights = pd.Series(np.arange(1.0, 31))
    with pytest.warns(UserWarning, match="weights has pandas' default labels"):
        result = ncjax.fit(y, "normal", weights=weights)
    assert_allclose(result.params["loc"], np.average(y.sort_index(), weights=weights), atol=1e-6)
