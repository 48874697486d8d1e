"""The forms of input, the options, and the errors of `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax import Status

DATA = np.random.default_rng(1).standard_t(3, (4, 250)) * 2 + 1


def estimates(result):
    return np.stack([np.ravel(result.params[name]) for name in ("loc", "scale", "beta")])


def test_every_form_of_input_agrees():
    expected = estimates(ncjax.fit(DATA))
    frame = pd.DataFrame(DATA.T, columns=list("abcd"))
    gapped = np.insert(DATA, [3, 90], np.nan, axis=1)
    for data, axis in [
        (DATA.T, 0),
        (DATA.reshape(2, 2, -1), -1),
        (DATA.tolist(), -1),
        (frame, -1),
        (jnp.asarray(DATA), 1),
        (gapped, -1),
        ([*DATA[:3], gapped[3]], -1),
        (np.ma.masked_equal(np.nan_to_num(gapped), 0), -1),
    ]:
        assert_allclose(estimates(ncjax.fit(data, axis=axis)), expected, rtol=1e-6, atol=1e-7)
    result = ncjax.fit(frame)
    assert list(result.to_frame().index) == list("abcd")
    assert_allclose(result.to_frame()["loc_stderr"], np.sqrt(result.covariance[:, 0, 0]))
    assert "nc2 fit of 4 series" in result.summary()


@pytest.mark.thorough
def test_jit_and_vmap_agree_with_eager():
    result = jax.jit(jax.vmap(ncjax.fit))(DATA)
    assert_allclose(estimates(result), estimates(ncjax.fit(DATA)), rtol=1e-9)
    assert result.distribution.batch_shape == (4,)


def test_weights_are_frequencies():
    weights = np.zeros((4, 250))
    weights[:, :125], weights[3, 0] = 2, -1
    with pytest.warns(RuntimeWarning, match="1 INVALID_DATA"):
        weighted = ncjax.fit(np.where(weights == 0, np.inf, DATA), weights=weights)
    repeated = ncjax.fit(np.repeat(DATA[:, :125], 2, axis=1))
    for field in ("n_obs", "bic", "covariance"):
        assert_allclose(getattr(weighted, field)[:3], getattr(repeated, field)[:3], rtol=1e-3)


@pytest.mark.optimised
def test_fixed_and_bounded_parameters():
    result = ncjax.fit(
        DATA, "nc2", fixed={"beta": 0.0, "loc": np.arange(4) / 2}, bounds={"scale": (None, 3.7)}
    )
    for i, series in enumerate(DATA):
        scale = stats.t.fit(series, fdf=3, floc=i / 2)[2] * np.sqrt(3)
        assert result.params["scale"][i] == pytest.approx(min(scale, 3.7), rel=1e-4)
        assert result.status[i] == (Status.BOUNDARY if scale > 3.7 else Status.CONVERGED)
    assert set(np.asarray(result.status)) == {0, 1}
    assert np.isnan(result.stderr["beta"]).all()
    assert_allclose(result.aic, 2 - 2 * result.log_likelihood)


def test_a_covariate_of_the_scale_gives_each_group_its_own_deviation():
    group = np.arange(250) % 2
    y = DATA[0] * (1 + 2 * group)
    result = ncjax.fit(y, "normal", scale_covariates=group, tol=1e-14)
    loc, scale, (slope,) = (np.asarray(value) for value in result.params.values())
    deviations = np.sqrt([np.mean((y[group == g] - loc) ** 2) for g in (0, 1)])
    assert_allclose(scale * np.exp([0, slope]), deviations, rtol=1e-6)
    assert_allclose(loc, np.average(y, weights=deviations[group] ** -2), rtol=1e-6)
    # The log of a deviation has a variance of 1/(2n), and the slope is a difference of two.
    assert_allclose(result.stderr["scale_coef"], 125**-0.5, rtol=0.01)
    assert_allclose(result.predict(scale_covariates=[[0], [1]]).scale, deviations, rtol=1e-6)


def test_init_and_max_steps():
    start = {"loc": 30.0, "scale": 0.1, "beta": 0.9}
    assert_allclose(estimates(ncjax.fit(DATA, init=start)), estimates(ncjax.fit(DATA)), atol=1e-6)
    with pytest.warns(RuntimeWarning, match="4 MAX_STEPS"):
        stopped = ncjax.fit(DATA, init=start, max_steps=2)
    assert np.isfinite(estimates(stopped)).all()
    assert not stopped.converged.any()


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()])
def test_any_optax_optimiser(optimizer):
    result = ncjax.fit(DATA, optimizer=optimizer)
    assert_allclose(result.log_likelihood, ncjax.fit(DATA).log_likelihood, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "family",
    ["nc2", "normal-t", "mv-nc1", "exp-lomax"],
)
def test_lowers_for_accelerators(family, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    data = jax.ShapeDtypeStruct((70, 100, 3) if family.startswith("mv") else (70, 100), np.float32)
    exported = jax.export.export(
        jax.jit(lambda y: ncjax.fit(y, family).params), platforms=["cuda", "tpu"]
    )(data)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "nc101"}, "use 'nc1' to 'nc100'"),
        ({"fixed": {"df": 3}}, "are loc, scale, beta"),
        ({"fixed": {"beta": 2}}, r"in \[0, 1\]"),
        ({"family": "normal-t", "fixed": {"beta": 0, "df": -1}}, "where beta is 0"),
        ({"bounds": {"beta": (0.6, 0.2)}}, "must not pass"),
        ({"bounds": {"beta": 0.6}}, "must be a pair"),
        ({"init": {"scale": -1}}, "must be valid"),
        ({"weights": np.ones(7)}, "one entry for each of the 250"),
        ({"axis": 2}, "axis must be"),
        ({"data": ["1", "2"]}, "not text"),
        ({"data": pd.DataFrame({"date": ["a"], "x": [1]})}, r"\['date'\]"),
        ({"data": 3.0}, "not a single number"),
        ({"optimizer": "adam"}, "optax"),
        ({"covariates": np.ones((7, 2))}, r"shape \(250, k\)"),
        ({"family": "exp-lomax", "covariates": np.ones(250)}, "no location"),
        ({"family": "mv-t", "data": DATA[0]}, "observations, p"),
        ({"family": "mv-t", "censored": DATA > 0}, "univariate"),
        ({"mesh": 2}, "jax.sharding.Mesh"),
        ({"max_steps": -1}, "max_steps must be a whole number"),
        ({"fixed": [0.5]}, "fixed must be a dict"),
        ({"data": {"a": DATA[0]}, "axis": 1}, "takes no axis"),
        ({"data": {"a": DATA}}, r"data\['a'\] is not"),
        ({"data": [DATA, DATA[:2]]}, "a ragged list must hold one-dimensional"),
        ({"family": "mv-t", "bounds": {"loc": (0, 1)}}, "can be fixed, but not bounded"),
    ],
)
def test_a_wrong_call_says_what_is_right(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ncjax.fit(**{"data": DATA} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"families": ("t", "mv-t")}, "all univariate or all multivariate"),
        ({"families": ("t", "nc2"), "key": jax.random.key(0)}, "include both"),
        ({"data": DATA[0], "fixed": {"df": np.array([3.0, 4])}}, "must apply to every family"),
    ],
)
def test_a_wrong_comparison_says_what_is_right(arguments, message):
    with pytest.raises(ValueError, match=message):
        ncjax.compare(**{"data": DATA} | arguments)


def test_compare_and_its_simulated_p_value():
    light = stats.norm.ppf(stats.t.cdf(DATA[0], 3, 1, 2) * 0.98 + 0.01)
    data = np.stack([*DATA[:3], np.sign(light) * np.abs(light) ** 1.9])
    result = ncjax.compare(data, ("t", "nc2", "normal-t"), key=jax.random.key(0), draws=1)
    assert_allclose(
        result.likelihood_ratio,
        2 * (result.log_likelihood["normal-t"] - result.log_likelihood["t"]),
        atol=1e-6,
    )
    assert_allclose(result.sample_excess_kurtosis, stats.kurtosis(data, axis=1))
    assert list(result.best_family) == [
        min(result.families, key=lambda f, i=i: result.aic[f][i]) for i in range(4)
    ]
    assert result.p_value[3] == 0.5
    assert np.all(np.asarray(result.p_value)[np.asarray(result.likelihood_ratio) < 1e-4] == 1)
    assert result.to_frame().shape[0] == 12
    assert result.summary().count("*") == 4


def test_compare_gives_each_fitted_laws_kurtosis():
    result = ncjax.compare(ncjax.datasets.manaus(), ("t", "nc2"))
    df, beta = float(result.fits["t"].params["df"]), float(result.fits["nc2"].params["beta"])
    x = np.arange(-60, 60, 0.1)  # The trapezoid rule is exact to rounding here.
    kernel = np.exp(-beta * x * x / 2) / (1 + (1 - beta) * x * x) ** 2
    second, fourth = (np.average(x**k, weights=kernel) for k in (2, 4))
    got = [result.excess_kurtosis[family] for family in ("t", "nc2")]
    assert_allclose(got, [6 / (df - 4), fourth / second**2 - 3], rtol=1e-9)


def test_bootstrap_leaves_out_the_refits_that_fail():
    y = ncjax.datasets.manaus()
    result = ncjax.fit(y, max_steps=int(ncjax.fit(y).steps))  # Some refits need more steps.
    intervals = ncjax.bootstrap(result, jax.random.key(0), 100, level=0.8)
    kept = intervals.estimates["scale"][np.isfinite(intervals.estimates["scale"])]
    assert 1 < intervals.n_converged == len(kept) < 100
    got = [table["scale"] for table in (intervals.lower, intervals.upper, intervals.stderr)]
    assert_allclose(got, [*np.quantile(kept, [0.1, 0.9]), kept.std(ddof=1)], rtol=1e-12)


def test_bootstrap_matches_the_errors_and_respects_a_boundary():
    data = [stats.t.ppf((np.arange(250) + 0.5) / 250, df) for df in (2.0, 8.0)]
    result = ncjax.fit([*data, data[1][::2], data[1]], "nc2")
    intervals = ncjax.bootstrap(result, jax.random.key(0), 400)
    assert (result.status[0], intervals.lower["beta"][0]) == (Status.BOUNDARY, 0)
    assert 0.05 < intervals.upper["beta"][0] < 0.5
    assert_allclose(intervals.stderr["loc"], result.stderr["loc"], rtol=0.15)
    assert intervals.estimates["beta"].shape == (4, 400)
    with pytest.raises(ValueError, match="were given, but the fit had none"):
        ncjax.bootstrap(result, jax.random.key(0), covariates=np.ones(250))


@pytest.mark.thorough
def test_a_refit_keeps_the_search_of_its_fit(rng):
    data, key = rng.standard_t(3, 100), jax.random.key(0)
    best = ncjax.fit(data, "t")
    exact = ncjax.bootstrap(best, key, 8)
    assert exact.n_converged == 8

    # Started at its maximum, the fit itself needs no step. The refits are not started there.
    for options in ({"max_steps": 0}, {"optimizer": optax.sgd(0.0), "max_steps": 20}):
        result = ncjax.fit(data, "t", init=best.params, **options)
        assert result.converged
        assert jax.tree.structure(result) == jax.tree.structure(best)
        assert ncjax.bootstrap(result, key, 8).n_converged == 0
    rough = ncjax.bootstrap(ncjax.fit(data, "t", init=best.params, tol=50.0), key, 8)
    assert np.max(np.abs(rough.estimates["df"] / exact.estimates["df"] - 1)) > 0.01
