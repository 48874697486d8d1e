"""Shared parameters, against closed forms and against SciPy on the stacked problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ncjax
from ncjax import Status
from tests.curves.cases import START, X, decay, decays, in_numpy


def adjusted_profile(y, df):
    """Minus Cox and Reid's, for series of t draws: by the EM algorithm and the t's own Hessian."""
    loc, scale = np.median(y, axis=1, keepdims=True), y.std(axis=1, keepdims=True)
    for _ in range(500):
        weights = (df + 1) / (df + ((y - loc) / scale) ** 2)
        loc = np.average(y, 1, weights, keepdims=True)
        scale = np.average((y - loc) ** 2, 1, weights, keepdims=True) ** 0.5
    z = (y - loc) / scale
    parts = (df - z * z, 2 * df * z, 2 * df * z * z)
    a, b, c = (np.sum((df + 1) * part / (df + z * z) ** 2, axis=1) for part in parts)
    determinants = (a * c - b * b) / scale[:, 0] ** 2
    return np.log(determinants).sum() / 2 - stats.t.logpdf(y, df, loc, scale).sum()


def adjusted_df(y):
    cost = lambda df: adjusted_profile(y, df)  # noqa: E731
    best = optimize.minimize_scalar(cost, bounds=(1.5, 30), options={"xatol": 1e-7}).x
    return best, 0.01 / np.sqrt(cost(best + 0.01) - 2 * cost(best) + cost(best - 0.01))


def test_a_shared_df_maximises_the_adjusted_profile(rng, dtype):
    y = rng.standard_t(3, (40, 15)) * rng.uniform(1, 99, (40, 1))
    with pytest.warns(RuntimeWarning, match="1 of 41"):
        result = ncjax.fit(np.vstack([y, np.ones(15)]).astype(dtype), "t", shared=["df"])
    result, (df, error) = jax.device_get(result), adjusted_df(y)
    assert_allclose(result.params["df"][:-1], df, rtol=1e-5 if dtype == np.float64 else 3e-3)
    assert_allclose(result.stderr["df"][:-1], error, rtol=3e-3 if dtype == np.float64 else 5e-2)
    assert_allclose((result.aic / 2 + result.log_likelihood)[:-1], 2 + 1 / 40, rtol=1e-4)
    assert result.status[-1] == Status.DEGENERATE


@pytest.mark.optimised
@pytest.mark.parametrize(("df", "within"), [(3, 0.3), (6, 1)])
def test_a_shared_df_has_little_bias_on_short_series(rng, df, within):
    result = ncjax.fit(rng.standard_t(df, (3000, 12)), "t", shared="df")
    assert abs(np.array(result.params["df"])[0] - df) < within


def test_a_shared_shape_on_its_bound(rng):
    y = rng.standard_t(2, (30, 20))
    result = jax.device_get(ncjax.fit(y, "t", shared=["df"], bounds={"df": (8, 20)}))
    assert np.all(result.params["df"] == 8)
    assert np.all(result.status == Status.BOUNDARY)
    assert_allclose(result.params["loc"][0], stats.t.fit(y[0], fdf=8)[1], atol=1e-3)


def test_series_that_are_too_short_for_a_shape_get_a_warning(rng):
    with pytest.warns(RuntimeWarning, match="4 points for 1 location"):
        ncjax.fit(rng.normal(size=(30, 4)), "t", shared=["df"], bounds={"df": (8, 20)})


def test_a_shared_rate_and_scale_are_scipys_stacked_fit(rng):
    y = decays(rng, 5) * rng.uniform(0.9, 1.1, (5, 1))
    result = ncjax.curve_fit(decay, X, y, START, "normal", shared=["b", "noise_scale"])

    def stacked(_, b, *own):
        return in_numpy(X, np.array(own[:5])[:, None], b, np.array(own[5:])[:, None]).ravel()

    best, covariance = optimize.curve_fit(stacked, [], y.ravel(), [1] * 11, ftol=1e-14)
    for got, true in ((result.params, best), (result.stderr, np.diag(covariance) ** 0.5)):
        assert_allclose([got["b"][3], *got["a"], *got["c"]], true, rtol=1e-5)
    options = {"shared": ["b", "noise_scale"], "bounds": {"b": (0, 1e5)}}
    other = ncjax.curve_fit(decay, 1e100 * X, y, [1, 1e-100, 0], "normal", **options)
    assert_allclose(1e100 * np.array(other.params["b"]), best[0], rtol=1e-5)
    assert_allclose(1e100 * np.array(other.stderr["b"]), covariance[0, 0] ** 0.5, rtol=1e-5)
    exact = in_numpy(X, np.arange(1, 4)[:, None], 1.3, 0.5)
    result = ncjax.curve_fit(decay, X, exact, START, "normal", shared=["b", "noise_scale"])
    assert result.converged.all()
    assert_allclose(result.params["b"], 1.3)


@pytest.mark.thorough
@pytest.mark.parametrize(("length", "unit"), [(1, 1), (5, 1e-20)])
def test_constant_series_count_towards_a_shared_scale(rng, length, unit):
    y = rng.normal(size=(20, length))
    y[:8] = 1
    with jax.enable_x64(False):
        result = ncjax.fit(unit * y, "normal", shared=["loc", "scale"])
    got = result.params["loc"], result.params["scale"], result.stderr["loc"]
    assert_allclose(np.array(got)[:, 0] / unit, [y.mean(), y.std(), y.std() / y.size**0.5], 1e-3)


@pytest.mark.thorough
def test_two_shared_shapes_from_where_the_profile_is_not_concave():
    y = np.random.default_rng(0).standard_t(3, (450, 40))[150:]
    result = ncjax.fit(y, "normal-t", shared=["df", "beta"])
    assert result.converged.all()
    assert abs(result.params["df"][0] - 3) < 3 * result.stderr["df"][0] < 0.6
    assert result.params["beta"][0] < 0.01


@pytest.mark.thorough
def test_robust_errors_are_the_stacked_sandwich(rng):
    x, y = rng.normal(size=(3, 20, 1)), rng.standard_t(3, (3, 20))
    options = {"fixed": {"scale": 1.0}, "shared": ["coef"], "cov_type": "robust"}
    result = ncjax.fit(y, "normal", covariates=x + 2, **options)
    design = np.column_stack([x.ravel() + 2, np.eye(3).repeat(20, axis=0)])
    best = (inverse := np.linalg.pinv(design)) @ y.ravel()
    errors = np.linalg.norm(inverse * (y.ravel() - design @ best), axis=1)
    for got, true in ((result.params, best), (result.stderr, errors)):
        assert_allclose([got["coef"][0, 0], *got["loc"]], true, rtol=1e-6)


@pytest.mark.thorough
def test_a_prior_on_a_shared_parameter_counts_once(rng):
    y, prior = rng.normal(3, 1, (4, 5)), {"loc": ncjax.Normal(0, 0.5)}
    result = ncjax.fit(y, "normal", fixed={"scale": 1.0}, shared=["loc"], priors=prior)
    assert_allclose(result.params["loc"], y.sum() / (20 + 4))
    assert_allclose(result.stderr["loc"], 24**-0.5)


@pytest.mark.thorough
def test_a_users_tail_shape_is_adjusted_too(rng):
    model = ncjax.Model(
        lambda p, x: ncjax.StudentT(p["nu"], p["centre"], p["width"]),
        {"nu": 5.0, "centre": 0.0, "width": 1.0},
        bounds={"nu": (0.5, 100), "width": (0, None)},
    )
    y = rng.standard_t(3, (40, 15))
    assert_allclose(ncjax.fit(y, model, shared=["nu"]).params["nu"], adjusted_df(y)[0], rtol=1e-4)


@pytest.mark.thorough
def test_under_jit_and_grad_and_on_a_mesh(rng):
    """The pooled variance, where one series has failed."""
    y = np.vstack([rng.normal(size=(4, 9)), np.ones(9) * np.nan])
    mesh = jax.make_mesh((3,), ("series",), axis_types=(jax.sharding.AxisType.Auto,))

    def scale(y):
        return ncjax.fit(y, "normal", shared=["scale"], mesh=mesh).params["scale"][0]

    value, gradient = jax.jit(jax.value_and_grad(scale))(jnp.asarray(y))
    offsets = np.nan_to_num(y - y.mean(axis=1, keepdims=True))
    true = np.sqrt(np.sum(offsets**2) / 36)
    assert value == pytest.approx(true)
    assert_allclose(gradient, offsets / (36 * true), atol=1e-8)


@pytest.mark.thorough
def test_the_gradient_of_an_adjusted_shape(rng):
    y, change = rng.standard_t(3, (20, 15)), 0.002 * rng.normal(size=(20, 15))
    gradient = jax.jit(jax.grad(lambda y: ncjax.fit(y, "t", shared=["df"]).params["df"][0]))(y)
    true = (adjusted_df(y + change)[0] - adjusted_df(y - change)[0]) / 2
    assert np.sum(gradient * change) == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"shared": ["nu"]}, ValueError, "shared names 'nu'"),
        ({"shared": True}, TypeError, "a list of parameters' names"),
        ({"shared": ["df"], "fixed": {"df": 3}}, ValueError, "both shared and fixed"),
        ({"shared": ["df"], "bounds": {"df": ([1, 5], [2, 6])}}, ValueError, "no value in common"),
    ],
)
def test_a_bad_call_says_what_to_change(options, error, message):
    with pytest.raises(error, match=message):
        ncjax.fit(np.eye(2, 9), "t", **options)


def test_what_needs_each_series_own_maximum_refuses(rng):
    y = rng.standard_t(3, (20, 15))
    with pytest.raises(ValueError, match="cannot be used with shared"):
        ncjax.bootstrap(ncjax.fit(y, "t", shared=["df"]), jax.random.key(0), 10)
    with pytest.raises(ValueError, match="cannot be used with priors"):
        ncjax.profile(y, "t", "df", priors={"loc": ncjax.Normal()})
