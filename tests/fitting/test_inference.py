"""Profile intervals, predictive laws and the test of fit."""

import contextlib
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import ncjax
from ncjax.fitting._fit import read_call
from ncjax.inference import _blocks, _goodness, _simulation

KEY = jax.random.key(0)
HEIGHTS, LEVELS = ncjax.datasets.athletes(), ncjax.datasets.manaus()


def t_at(y, df):
    """SciPy's law of this df that fits best."""
    search = optimize.minimize(
        lambda p: -stats.t.logpdf(y, df, p[0], np.exp(p[1])).sum(), [np.median(y), np.log(y.std())]
    )
    return stats.t(df, search.x[0], np.exp(search.x[1]))


def test_a_profile_against_scipy(compilations):
    ncjax.fit(HEIGHTS, "t")
    compilations.clear()
    with pytest.warns(RuntimeWarning, match="1 of 3 series failed"):
        found = ncjax.profile({"levels": LEVELS, "heights": HEIGHTS, "flat": np.ones(9)}, "t", "df")
    assert not compilations
    frame = pickle.loads(pickle.dumps(found)).to_frame()
    for y, name, ends in ((LEVELS, "levels", ["lower", "upper"]), (HEIGHTS, "heights", ["lower"])):
        peak = t_at(y, frame.loc[name, "estimate"]).logpdf(y).sum()
        falls = [peak - t_at(y, end).logpdf(y).sum() for end in frame.loc[name, ends]]
        assert_allclose(falls, stats.chi2.ppf(0.95, 1) / 2, atol=2e-3)
    assert np.all(np.diff(found.grid[0]) > 0)
    at_point = t_at(LEVELS, float(found.grid[0, 15])).logpdf(LEVELS).sum()
    assert_allclose(found.log_likelihood[0, 15], at_point, atol=1e-6)
    assert frame.loc["flat", ["lower", "upper"]].isna().all()
    assert (found["heights"].lower, found["heights"].grid.shape) == (found.lower[1], (65,))
    assert [one.series_names[0] for one in found[["flat", "levels"]]] == ["flat", "levels"]

    wide = ncjax.profile(HEIGHTS, "t", "df", level=0.9999)
    assert (wide.open_below, wide.open_above, wide.upper) == (False, True, 200)


def test_a_profile_can_be_traced():
    lower = jax.eval_shape(lambda y: ncjax.profile(y, "normal", "scale").lower, np.ones((2, 50)))
    assert lower.shape == (2,)


def test_failed_refits_do_not_make_an_end_open():
    with pytest.warns(RuntimeWarning, match="1 of 1 series fits near an end failed"):
        found = ncjax.profile([-0.3, -0.1, 0, 0.1, 0.4, 5], "t", "df")
    assert np.isnan(found.log_likelihood[0])
    assert (found.lower, found.open_below) == (0.05, False)


def test_a_profile_at_a_bound():
    y = stats.t.ppf((np.arange(300) + 0.5) / 300, 2)
    found, result = ncjax.profile(y, "nc2", "beta"), ncjax.fit(y, "nc2")
    assert (found.estimate, found.lower, found.open_below, found.open_above) == (0, 0, True, False)
    at_end = ncjax.fit(y, "nc2", fixed={"beta": found.upper})
    assert_allclose(2 * (result.log_likelihood - at_end.log_likelihood), 3.8415, atol=2e-3)
    with pytest.raises(ValueError, match="is fixed"):
        ncjax.profile(y, "nc2", "beta", fixed={"beta": 0.1})
    with pytest.raises(ValueError, match="loc, scale, beta"):
        ncjax.profile(y, "nc2", "df")
    with pytest.raises(ValueError, match="robust"):
        ncjax.profile(y, "nc2", "beta", cov_type="robust")
    with pytest.raises(TypeError, match=r"^profile\(\) .* 'windw'"):
        ncjax.profile(y, "nc2", "beta", windw=3)


def test_a_profile_follows_the_fits_own_maximum():
    """With β fixed near 0.45, this N-t likelihood has a second maximum, near df = 0."""
    y = stats.t.ppf((np.arange(3000) + 0.5) / 3000, 12)
    upper, result = ncjax.profile(y, "normal-t", "beta").upper, ncjax.fit(y, "normal-t")
    assert upper > 0.6
    at_end = ncjax.fit(y, "normal-t", fixed={"beta": upper})
    assert_allclose(2 * (result.log_likelihood - at_end.log_likelihood), 3.8415, atol=0.03)


def test_the_profile_of_a_slope_has_its_closed_form(rng):
    x = pd.DataFrame(rng.normal(size=(15, 2)) * [1, 1e6], columns=["size", "age"])
    y = x["size"] + rng.normal(size=15)
    design = np.column_stack([np.ones(15), x])
    line, (squares,), *_ = np.linalg.lstsq(design, y)
    per_square = np.linalg.inv(design.T @ design)[2, 2]
    growth = np.exp(stats.chi2.ppf(0.95, 1) / 15)  # Of the sum of squares, at each end.
    half = np.sqrt(squares * (growth - 1) * per_square)
    found = ncjax.profile(y, "normal", "coef[age]", covariates=x)
    assert_allclose([found.lower, found.upper], line[2] + [-half, half], atol=1e-3 * half)

    floor = line[2] + half
    found = ncjax.profile(
        y, "normal", "coef[age]", covariates=x, bounds={"coef[age]": (floor, None)}
    )
    assert (found.lower, found.open_below) == (floor, True)
    expected = line[2] + np.sqrt(squares * (growth**2 - 1) * per_square)
    assert_allclose(found.upper, expected, atol=1e-3 * half)


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize("beta", [0.02, 0.1, 0.5])
def test_profile_intervals_cover(beta):
    found = ncjax.profile(ncjax.NC(2, beta).sample(KEY, (1000, 100)), "nc2", "beta")
    assert 0.93 <= np.mean((found.lower <= beta) & (beta <= found.upper)) <= 0.98


def density(law, x):
    """That of a mixture of t laws, by SciPy."""
    parts = stats.t(*(np.asarray(getattr(law.components, n)) for n in ("df", "loc", "scale")))
    return parts.pdf(x[:, None]) @ special.softmax(np.asarray(law.logits))


@pytest.mark.parametrize(
    ("count", "df", "ends"),
    [(60, 4, (0.005, 1)), pytest.param(30_000, 5, (0.17, 0.23), marks=pytest.mark.thorough)],
)
def test_the_predictive_is_the_integral_over_its_prior(count, df, ends):
    y, x = stats.t.ppf((np.arange(count) + 0.5) / count, df), np.array([0.0, 3.0, 30.0])
    nodes, weights = special.roots_legendre(20)
    laws = [t_at(y, 1 / u) for u in np.interp(nodes, [-1, 1], ends)]
    weights = special.softmax(np.log(weights) + [law.logpdf(y).sum() for law in laws])
    expected = weights @ [law.pdf(x) for law in laws]
    assert_allclose(density(ncjax.predictive(y, "t"), x), expected, rtol=3e-3)


def test_the_predictive_of_a_batch():
    data = np.stack([LEVELS[:100], HEIGHTS, np.ones(100)])
    with pytest.warns(RuntimeWarning, match="1 of 3 series failed"):
        law = ncjax.predictive(data, "nc2", bounds={"beta": (0.2, 0.6)})
    assert (law.batch_shape, law.logits.shape) == ((3,), (3, 16))
    assert 0.2 < law.components.beta[:2].min() < law.components.beta[:2].max() < 0.6
    assert_array_equal(np.isnan(law.log_prob(170.0)), [False, False, True])
    with pytest.raises(ValueError, match="has neither"):
        ncjax.predictive(HEIGHTS, "normal")
    with pytest.raises(ValueError, match="has df1 and df2"):
        ncjax.predictive(HEIGHTS, "double-t")
    with pytest.raises(ValueError, match="no covariates"):
        ncjax.predictive(HEIGHTS, covariates=LEVELS[:100])


def test_the_predictive_survives_a_bad_tick():
    y = np.append(LEVELS, 1e9)
    law, fitted = ncjax.predictive(y), ncjax.fit(y).distribution
    heaviest = np.argmax(law.logits)
    assert_allclose(law.components.scale[heaviest], fitted.scale, rtol=0.05)


def test_the_statistic_is_anderson_and_darlings():
    y, weights = np.append(HEIGHTS, np.nan), np.arange(101) % 3
    for given, sample in ((None, HEIGHTS), (weights, np.repeat(HEIGHTS, weights[:100]))):
        ordered, law = np.sort(sample), stats.norm(sample.mean(), sample.std())
        # A² = n·∫ (Fₙ − u)²/(u·(1 − u)) du, between each pair of neighbours.
        knots, n = [0, *law.cdf(ordered), 1], len(sample)
        pieces = (
            integrate.quad(lambda u, i=i, n=n: (i / n - u) ** 2 / (u - u * u), *knots[i : i + 2])[0]
            for i in range(n + 1)
        )
        warns = pytest.warns(RuntimeWarning, match="count as ties")
        with contextlib.nullcontext() if given is None else warns:
            found = ncjax.goodness_of_fit(y, "normal", KEY, draws=9, weights=given)
        assert_allclose(found.statistic, n * sum(pieces), rtol=1e-6)
    with pytest.raises(ValueError, match="univariate"):
        ncjax.goodness_of_fit(np.ones((9, 2)), "mv-t", KEY)


def test_a_weight_of_zero_leaves_its_row_out_of_a_simulation(rng):
    x, is_kept = rng.normal(size=(100, 2)), np.arange(100) > 2
    call = read_call(HEIGHTS, "normal", covariates=x, weights=1.0 * is_kept)
    _simulation.check_call(call, KEY, 9)
    design = _simulation.used_design(call)(np.arange(1))
    assert_array_equal(design[0], np.where(is_kept[:, None], x, np.nan))


def test_the_test_takes_windows_a_block_at_a_time(monkeypatch):
    sizes, statistic = [], _goodness._statistic

    def watched(model, params, data):
        sizes.append(data.values.size)
        return statistic(model, params, data)

    monkeypatch.setattr(_goodness, "_statistic", watched)
    monkeypatch.setattr(_blocks, "COPIED_VALUES", 900)
    monkeypatch.setattr(_simulation, "BLOCK_VALUES", 900)
    y = pd.Series(HEIGHTS, np.arange(1, 101))
    found = ncjax.goodness_of_fit(y, "normal", KEY, draws=9, window=90)
    assert max(sizes) <= 900
    last = ncjax.goodness_of_fit(HEIGHTS[10:], "normal", KEY, draws=9)
    assert_allclose(found[100].statistic, last.statistic, rtol=1e-6)


def test_ragged_series_are_tested_together(monkeypatch):
    shapes, statistic = [], _goodness._statistic

    def watched(model, params, data):
        shapes.append(data.values.shape)
        return statistic(model, params, data)

    series = [HEIGHTS[:length] for length in (40, 100, 70)]
    alone = [ncjax.goodness_of_fit(each, "normal", KEY, draws=9).statistic for each in series]
    monkeypatch.setattr(_goodness, "_statistic", watched)
    assert_allclose(ncjax.goodness_of_fit(series, "normal", KEY, draws=9).statistic, alone, 1e-6)
    assert (3, 100) in shapes


def test_no_refits_give_no_p_value():
    simulated = np.array([[np.nan, np.nan], [np.nan, 0.0]])
    assert_array_equal(_simulation.monte_carlo_p_value(np.ones(2), simulated), [np.nan, 0.5])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 0}, ValueError, "draws must be"),
        ({"key": 0}, TypeError, "random key"),
        ({"censored": HEIGHTS > 180}, ValueError, "censored fit"),
        ({"covariates": LEVELS[:100], "weights": np.full(100, 2)}, ValueError, "must be 0 or 1"),
        ({"windw": 3}, TypeError, r"^(compare|goodness_of_fit)\(\) .* 'windw'"),
    ],
)
def test_a_simulation_is_refused_before_the_fit(options, error, message, monkeypatch):
    monkeypatch.delattr("ncjax.fitting._fit.Call.result")
    for function, family in ((ncjax.goodness_of_fit, "t"), (ncjax.compare, ["t", "normal-t"])):
        with pytest.raises(error, match=message):
            function(HEIGHTS, family, **{"key": KEY} | options)


def test_the_power_of_the_test(rng):
    found = ncjax.goodness_of_fit(pd.DataFrame(rng.exponential(size=(80, 9))), "t", KEY, draws=39)
    assert found.to_frame()["p_value"].max() <= 0.05
    assert {np.shape(leaf) for leaf in jax.tree.leaves(found)} == {(9,)}  # The names are no leaves.


@pytest.mark.thorough
def test_the_size_of_the_test(rng):
    p_value = ncjax.goodness_of_fit(rng.standard_t(4, (2000, 80)), "t", KEY, draws=19).p_value
    for level in (0.05, 0.1):  # Each range is three standard errors.
        assert abs(np.mean(p_value <= level) - level) < 3 * np.sqrt(level * (1 - level) / 2000)
