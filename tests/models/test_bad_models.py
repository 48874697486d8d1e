"""A bad model gets an error that says what to change, and a bad fit a status."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ncjax
from ncjax import Model, Normal, Status
from tests.models.cases import LENGTH, LINE, ar1, ar1_series, line_data, vector

pytestmark = pytest.mark.xdist_group("models")
INIT = {"a": 1.0}


def with_state(law=lambda p, x, s: Normal(p["a"]), first=0.0, following=lambda p, s, y, x: s):
    return Model(law, INIT, initial_state=lambda p: first, next_state=following)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Model(lambda p, x: Normal(p["a"] * x), INIT), ValueError, r"\(9, 1\).*x\[:, 0\]"),
        (lambda: Model(lambda p, x: Normal(x[1:, 0]), INIT), ValueError, "each of the 9 obs"),
        (lambda: with_state(lambda p, x, s: Normal(x)), ValueError, "must return one law"),
        (lambda: Model(lambda p, x: p["a"] * x, INIT), TypeError, "must return a law"),
        (
            lambda: Model(lambda p, x: ncjax.MultivariateNC(1, p["a"], [0, 0], np.eye(2)), INIT),
            ValueError,
            "event shape",
        ),
        (lambda: Model(lambda p, x: Normal(np.exp(p["a"])), INIT), TypeError, r"law.*jax\.numpy"),
        (lambda: Model(Normal, lambda y, x: {"a": float(y[0])}), TypeError, r"init.*jax\.numpy"),
        (lambda: Model(Normal, lambda y, x: {"a": y[y > 0].mean()}), TypeError, "with a mask"),
        (lambda: with_state(following=lambda p, s, y, x: max(y, s)), TypeError, "jnp.where"),
        (lambda: Model(lambda p, x: Normal(p["b"]), INIT), KeyError, "'b': the parameters are a"),
        (lambda: Model(Normal, INIT, bounds={"b": (0, 1)}), ValueError, "bounds names 'b'"),
        (lambda: Model(Normal, lambda y, x: INIT, bounds={"b": (0, 1)}), ValueError, "names 'b'"),
        (lambda: Model(Normal, INIT, bounds={"a": (2, None)}), ValueError, r"init\['a'\] must be"),
        (lambda: Model(Normal, INIT, bounds={"a": 0}), TypeError, "must be a pair"),
        (lambda: Model(Normal, [1.0]), TypeError, "init must be a dict"),
        (lambda: Model(Normal, INIT, next_state=max), TypeError, "initial_state must be"),
        (lambda: Model(lambda p, x: Normal(x["age"]), INIT), TypeError, r"x: \(9, 1\).*position"),
        (lambda: Model(lambda p: Normal(), INIT), TypeError, r"law\(params, x\)"),
        (lambda: with_state(lambda p, x: Normal()), TypeError, r"law\(params, x, state\)"),
        (lambda: with_state(following=lambda p, s, y, x: x), ValueError, r"are \(\), but.*\(1,\)"),
        (lambda: with_state(following=lambda p, s, y, x: (s, y)), ValueError, "keep the structure"),
    ],
)
def test_a_bad_model_raises(make, error, message):
    with pytest.raises(error, match=message):
        ncjax.fit(np.arange(9.0), make(), covariates=np.arange(9.0))


def test_a_bad_call_raises(rng):
    y, x = line_data(rng)
    with pytest.raises(TypeError, match="no covariates were given"):
        ncjax.fit(y, LINE)
    with pytest.raises(ValueError, match="the parameters of 'line' are scale, a, b"):
        ncjax.fit(y, LINE, covariates=x, fixed={"c": 1})
    with pytest.raises(ValueError, match="takes no scale_covariates"):
        ncjax.fit(y, LINE, scale_covariates=x)


def test_each_bad_series_has_its_status_and_spares_the_others(rng):
    y = ar1_series(rng, 6)
    y[1, 3], y[2, 4:], y[3], y[4] = np.inf, np.nan, 2, np.where(rng.random(LENGTH) < 0.9, 0, y[4])
    with pytest.warns(RuntimeWarning, match="no maximum.*NaN or infinite at the start"):
        result = ncjax.fit(y, ar1())
    names = ["CONVERGED", "INVALID_DATA", "TOO_FEW", "INVALID_START", "DEGENERATE", "CONVERGED"]
    assert [Status(code).name for code in result.status.tolist()] == names
    assert np.isnan(result.params["mu"][1:5]).all()
    assert_allclose(vector(result[5].params), vector(ncjax.fit(y[5], ar1()).params), rtol=1e-12)


def test_an_exact_fit_is_degenerate(rng):
    x = line_data(rng)[1]
    with pytest.warns(RuntimeWarning, match="2 DEGENERATE"):
        ncjax.fit([1 + x @ [2, 3], np.zeros(LENGTH)], LINE, covariates=x)


@pytest.mark.parametrize("column", ["zero", "constant", "copy"])
def test_a_covariate_that_adds_nothing_has_an_infinite_error(column, rng):
    y, x = line_data(rng)
    x[:, 1] = {"zero": 0, "constant": 3, "copy": 2 * x[:, 0]}[column]
    result, peer = ncjax.fit(y, LINE, covariates=x), sm.OLS(y, sm.add_constant(x[:, 0])).fit()
    a, b = peer.bse * np.sqrt(1 - 2 / LENGTH)
    true = {"zero": [a, b], "constant": [np.inf, b], "copy": [a, np.inf]}[column]
    assert_allclose(vector(result.stderr)[1:], [*true, np.inf], rtol=1e-4)
    assert_allclose(result.log_likelihood, peer.llf, rtol=1e-10)
    assert result.delta_method(lambda p: p["b"][1] + p["scale"])[1] == np.inf


def test_a_covariate_for_one_observation_keeps_its_error(rng):
    y, x = line_data(rng)
    x[:, 1] = np.arange(LENGTH) == 3
    result, peer = ncjax.fit(y, LINE, covariates=x), sm.OLS(y, sm.add_constant(x)).fit()
    assert_allclose(vector(result.stderr)[1:], peer.bse * np.sqrt(1 - 3 / LENGTH), rtol=1e-4)


@pytest.mark.thorough
def test_a_product_is_confounded_and_a_nan_on_the_way_is_stepped_back_from(rng, dtype):
    """The variance has no bound, and Newton's first steps take it below zero."""
    y = rng.normal(3, 0.01, (20, LENGTH)).astype(dtype)
    model = Model(
        lambda p, x: Normal(p["a"] * p["b"], jnp.sqrt(p["variance"])),
        {"a": 1.0, "b": 2.0, "variance": 5.0},
    )
    result, variance = ncjax.fit(y, model), y.var(1, dtype=float)
    assert result.converged.all()
    assert np.isinf([result.stderr["a"], result.stderr["b"]]).all()
    assert_allclose(result.params["variance"], variance, rtol=1e-3)
    assert_allclose(result.stderr["variance"], variance * np.sqrt(2 / LENGTH), rtol=1e-2)


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient_ranks")
def test_separation_has_no_maximum(rng):
    x = sm.add_constant(np.column_stack([rng.normal(size=LENGTH), rng.random(LENGTH) < 0.2]))
    y = rng.logistic(x[:, 1]) > 0
    model = Model(lambda p, x: dist.Bernoulli(logits=x @ p["b"]), {"b": np.zeros(3)})
    with pytest.warns(RuntimeWarning, match="grows without limit"):
        result = ncjax.fit(
            1.0 * np.stack([y, x[:, 1] > 0.3, y | (x[:, 2] > 0)]), model, covariates=x
        )
    assert result.status.tolist() == [Status.CONVERGED, Status.DEGENERATE, Status.DEGENERATE]


@pytest.mark.thorough
def test_a_law_that_is_undefined_on_a_bound_is_not_taken_to_mix_rows(rng):
    x = rng.normal(size=(LENGTH, 1))
    y = 2 * x[:, 0] + rng.normal(0, 0.1, LENGTH)
    model = Model(
        lambda p, x: Normal(x[:, 0] * p["b"], 1 + jnp.sin(p["s"]) ** 2 / p["s"]),
        {"b": 0, "s": 0.5},
        bounds={"s": (0, 1)},
    )
    result = ncjax.fit(y, model, covariates=np.where(np.arange(LENGTH)[:, None] == 0, np.nan, x))
    assert (result.status, result.params["s"]) == (Status.BOUNDARY, 0)
    assert_allclose(result.params["b"], x[1:, 0] @ y[1:] / np.sum(x[1:] ** 2), rtol=1e-6)


@pytest.mark.thorough
def test_a_law_that_mixes_rows_refuses_gaps_in_them(rng):
    y, x = line_data(rng)
    model = Model(
        lambda p, x: Normal(p["a"] + p["b"] * (x - jnp.nanmean(x))[:, 0]), {"a": 0, "b": 0}
    )
    gapped = np.where(np.arange(LENGTH) == 5, np.nan, y)
    with pytest.warns(RuntimeWarning, match="mixes rows of x"):
        result = ncjax.fit([y, gapped, y[:-1]], model, covariates=[x[:, :1], x[:, :1], x[:-1, :1]])
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_START]
    assert_allclose(result.params["a"][0], y.mean())
