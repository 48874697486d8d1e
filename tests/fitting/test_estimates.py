"""Optima and standard errors on real and hard series. One batch shape serves most tests."""

import functools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ncjax
from ncjax import Status, datasets

pytestmark = pytest.mark.optimised


def make_series():
    rng = np.random.default_rng(5)
    good, normal = rng.standard_t(4, 2000), rng.normal(size=1000)
    return {
        "athletes": datasets.athletes(),
        "manaus": datasets.manaus(),
        "good": good,
        "tiny": good * 1e-8,
        "huge": good * 1e8,
        "shifted": good + 1e6,
        "wild": rng.standard_t(0.5, 5000),
        "normal": stats.norm.ppf((np.arange(2000) + 0.5) / 2000),
        "uniform": rng.random(2000),
        "outlier": np.append(normal, 1e12),
        "ties": np.append(normal[:400], np.zeros(600)),
        "constant": np.full(50, 0.1),
        "missing": np.full(9, np.nan),
        "two": np.array([1.0, 2.0]),
        "infinite": np.append(normal, np.inf),
        "integers": np.round(3 * good).astype(int),
    }


SERIES = make_series()
ROW = {name: i for i, name in enumerate(SERIES)}


@functools.cache
def fitted(family, x64=True):
    with jax.enable_x64(x64), pytest.warns(RuntimeWarning, match="of 16 series failed") as caught:
        result = ncjax.fit(list(SERIES.values()), family)
    assert len(caught) == 1
    return jax.device_get(result)


@pytest.mark.parametrize(
    ("family", "athletes", "manaus", "name", "estimates", "errors"),
    [
        ("t", 349.364, 1974.447, "df", [4.243, 6.434], [2.084, 1.238]),
        ("nc1", 348.774, 1975.455, "beta", [0.1799, 0.3226], [0.129, 0.066]),
        ("nc2", 349.089, 1974.158, "beta", [0.1746, 0.3372], [0.227, 0.091]),
        ("normal-t", 348.764, 1974.099, "df", [0.750, 3.822], [1.677, 2.643]),
    ],
)
def test_table_one(family, athletes, manaus, name, estimates, errors):
    result = fitted(family)
    assert_allclose(-result.log_likelihood[:2], [athletes, manaus], atol=0.002, rtol=0)
    assert_allclose(result.params[name][:2], estimates, rtol=1e-3)
    assert_allclose(result.stderr[name][:2], errors, rtol=0.02, equal_nan=False)
    assert_allclose(result.aic, 2 * len(result.params) - 2 * result.log_likelihood)


@pytest.mark.parametrize(
    ("family", "x64"),
    [
        ("nc1", True),
        ("normal-t", True),
        ("nc1", False),
        pytest.param("normal-t", False, marks=pytest.mark.thorough),
    ],
)
def test_units_do_not_matter(family, x64):
    result, rows = fitted(family, x64), [ROW[name] for name in ("tiny", "huge", "shifted")]
    for name in {"beta", "df"} & set(result.params):
        assert_allclose(
            result.params[name][rows], result.params[name][ROW["good"]], rtol=1e-7 if x64 else 2e-3
        )
    assert_allclose(
        result.stderr["loc"][rows] / result.stderr["loc"][ROW["good"]], [1e-8, 1e8, 1], rtol=1e-3
    )


@pytest.mark.parametrize("x64", [True, False])
def test_hard_series(x64):
    result = fitted("nc1", x64)
    expected = {
        Status.BOUNDARY: ["wild", "normal", "uniform", "outlier"],
        Status.DEGENERATE: ["ties", "constant"],
        Status.TOO_FEW: ["missing", "two"],
        Status.INVALID_DATA: ["infinite"],
        Status.CONVERGED: ["good", "integers"],
    }
    for status, names in expected.items():
        rows = [ROW[name] for name in names]
        assert list(result.status[rows]) == [status] * len(rows)
        assert np.isnan(result.params["scale"][rows]).all() == (status > Status.MAX_STEPS)
    rows = [ROW[name] for name in expected[Status.BOUNDARY]]
    assert list(result.params["beta"][rows]) == [0, 1, 1, 0]
    assert np.isnan(result.stderr["beta"][rows]).all()
    uniform = SERIES["uniform"]
    assert_allclose(result.stderr["loc"][ROW["uniform"]], uniform.std() / np.sqrt(2000), rtol=1e-4)


def test_bad_series_do_not_change_their_neighbours():
    good = [series if i < 7 else SERIES["good"] for i, series in enumerate(SERIES.values())]
    alone = ncjax.fit(good, "nc1")
    np.testing.assert_array_equal(alone.params["beta"][:7], fitted("nc1").params["beta"][:7])


def test_normal_t_is_never_worse_than_what_it_contains():
    full = fitted("normal-t")
    for family in ("t", "nc1", "nc2"):
        both = full.converged & fitted(family).converged
        assert np.all(full.log_likelihood[both] >= fitted(family).log_likelihood[both] - 1e-6)


def test_an_interior_fit_matches_the_mean_square():
    for name in ("athletes", "manaus", "good"):
        law = jax.tree.map(np.asarray, fitted("normal-t").distribution[ROW[name]])
        assert_allclose(law.variance(), np.mean((SERIES[name] - law.loc) ** 2), rtol=1e-6)


def test_a_second_call_does_not_compile(compilations):
    fitted("nc2")
    compilations.clear()
    with warnings.catch_warnings(action="ignore"):
        ncjax.fit(
            [2.0 * series for series in SERIES.values()],
            "nc2",
            bounds={"beta": (0.1, 0.9)},
            tol=1e-6,
        )
    assert not compilations


@pytest.mark.thorough
def test_intervals_cover_the_truth(rng):
    beta, count = 0.3, 2000 * 2500
    root = np.sqrt(beta / (1 - beta))
    mixing = stats.norm.isf(rng.random(count) * stats.norm.sf(root)) * np.sqrt(1 - beta)
    result = ncjax.fit((1 + 2 * rng.normal(size=count) / mixing).reshape(2000, 2500), "nc1")
    for name, truth in {"loc": 1, "scale": 2, "beta": beta}.items():
        assert (
            0.93
            <= np.mean(np.abs(result.params[name] - truth) < 1.96 * result.stderr[name])
            <= 0.97
        )


@pytest.mark.thorough
def test_two_piece_manaus():
    result = ncjax.fit(datasets.manaus(), "two-piece-nc1")
    got = -result.log_likelihood, result.params["left_scale"], result.params["right_scale"]
    assert_allclose(got, [1961.998, 1.632, 1.063], atol=0.002, rtol=0)
    assert result.distribution.base.scale == 1
    with pytest.warns(RuntimeWarning, match="DEGENERATE"):
        ncjax.fit(stats.expon.ppf((np.arange(1080) + 0.5) / 1080), "two-piece-nc1", tol=1e-4)


@pytest.mark.thorough
def test_short_tails_need_wider_bounds(rng):
    data = np.asarray(ncjax.NormalT(-3.0, 0.5).sample(jax.random.key(0), 6000))
    result = ncjax.fit(data, "normal-t", bounds={"df": (-5, 200)})
    assert result.status == Status.CONVERGED
    assert abs(result.params["df"] + 3) < 3 * result.stderr["df"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("exp-lomax", ncjax.ExpLomax(1.5, 0.1, 2.0)),
        ("double-t", ncjax.DoubleT(6.0, 0.5, 1.0, 3.0, 0.7)),
        ("two-piece-t", ncjax.TwoPiece(ncjax.StudentT(4.0), 1.0, 2.0)),
        ("two-piece-normal-t", ncjax.TwoPiece(ncjax.NormalT(1.0, 0.1), 3.0, 2.0)),
        ("nc100", ncjax.NC(100, 0.5)),
        ("normal", ncjax.NC(1, 1.0)),
    ],
)
def test_no_search_from_the_truth_does_better(family, truth):
    data = np.asarray(truth.sample(jax.random.key(3), 3000))
    result = ncjax.fit(data, family)
    assert result.converged
    assert_allclose(result.distribution.log_prob(data).sum(), result.log_likelihood, rtol=1e-10)
    leaves, structure = jax.tree.flatten(truth)

    def loss(vector):
        law = structure.unflatten(map(np.asarray, vector))
        # The fit keeps degrees of freedom to 1000, and so must its rival.
        value = -float(law.log_prob(data).sum()) if max(vector) <= 1000 else np.inf
        return np.inf if np.isnan(value) else value

    best = optimize.minimize(loss, np.array(leaves), method="Nelder-Mead", options={"maxfev": 600})
    assert -result.log_likelihood <= best.fun + 1e-6 or family == "normal"
    assert family != "normal" or result.params["scale"] == pytest.approx(data.std())
