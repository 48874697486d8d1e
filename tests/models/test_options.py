"""A user's model gets all that a family does."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax import Status
from ncjax.fitting._fit import read_call
from ncjax.inference import _compare
from ncjax.models._model import Design
from ncjax.models._observations import Data
from ncjax.models.user._model import UserModel
from tests.models.cases import LENGTH, LINE, ar1, ar1_series, line_data, vector

pytestmark = pytest.mark.xdist_group("models")
thorough = pytest.mark.thorough
KEY = jax.random.key(0)


def test_a_gap_adds_no_term_and_leaves_the_state(rng):
    y = ar1_series(rng)[:-3]
    gapped = np.insert(y, [0, 100, 100], np.nan)
    result = ncjax.fit({"gapped": gapped, "short": y}, ar1())
    assert result.n_obs.tolist() == [LENGTH - 3] * 2
    assert_allclose(*(vector(result[name].params) for name in ("gapped", "short")), rtol=1e-9)
    mu, phi = (float(result["short"].params[name]) for name in ("mu", "phi"))
    laws = result.fitted({"short": y, "gapped": gapped})
    assert laws.batch_shape == (2, LENGTH)
    # The first NaN after a series' end has its forecast.
    assert_allclose(laws.loc[0, :-2], mu + phi * (np.append(mu, y) - mu))
    terms = np.asarray(laws.log_prob(gapped))[1]
    assert_allclose(np.nansum(terms), result.log_likelihood[0])


def test_windows_fixed_values_bounds_and_starts(rng):
    y = np.concatenate(ar1_series(rng, 2))
    rolling = ncjax.fit(y, ar1(), window=LENGTH, step=150)
    assert_allclose(vector(rolling[1].params), vector(ncjax.fit(y[150:450], ar1()).params))
    y, x = line_data(rng)
    held = ncjax.fit(y, LINE, covariates=x, fixed={"b[1]": [-0.1, 0]}, init={"a": 5})
    for result, slope in zip(held, (-0.1, 0), strict=True):
        peer = sm.OLS(y - slope * x[:, 1], sm.add_constant(x[:, 0])).fit()
        assert_allclose(vector(result.params)[1:], [*peer.params, slope], rtol=1e-6)
        assert_allclose(result.aic, peer.aic + 2)
    capped = ncjax.fit(y, LINE, covariates=x, bounds={"b[0]": (None, 1.5)})
    assert (capped.status, capped.params["b"][0]) == (Status.BOUNDARY, 1.5)
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        assert ncjax.fit(y, LINE, covariates=x, max_steps=2).steps == 2


def test_labels_are_matched_and_time_must_rise(rng):
    y, x = line_data(rng)
    x[7, 0], days = np.nan, pd.date_range("2020", periods=LENGTH)
    table = pd.DataFrame(x, days, ["u", "v"])
    result = ncjax.fit(pd.Series(y, days), LINE, covariates=table[::-1])
    peer = sm.OLS(y, sm.add_constant(x), missing="drop").fit()
    assert_allclose(vector(result.params)[1:], peer.params, rtol=1e-7)
    assert_allclose(result.predict(table[["v", "u"]]).loc, peer.predict(sm.add_constant(x)), 1e-6)
    with pytest.raises(ValueError, match="oldest first"):
        ncjax.fit(pd.Series(y, days)[::-1], ar1())


def test_a_result_pickles_with_its_model(rng):
    y, x = line_data(rng)
    result = ncjax.fit(y, LINE, covariates=x)
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.summary() == result.summary()
    assert loaded.summary().startswith("line fit of 1 series")
    peer = sm.OLS(y, sm.add_constant(x)).fit()
    assert_allclose(loaded.residuals(y, covariates=x), peer.resid / peer.resid.std(), atol=1e-6)


def test_the_delta_method(rng):
    y, x = line_data(rng, 2)
    y[1] = np.nan
    with pytest.warns(RuntimeWarning, match="TOO_FEW"):
        result = ncjax.fit(y, LINE, covariates=x)
    value, error = result.delta_method(lambda p: {"mean": p["a"] + x[:3] @ p["b"]})
    peer = sm.OLS(y[0], sm.add_constant(x)).fit().get_prediction(sm.add_constant(x)[:3])
    assert_allclose(value["mean"], [peer.predicted_mean, [np.nan] * 3], rtol=1e-6)
    assert_allclose(error["mean"], [peer.se_mean * np.sqrt(0.99), [np.nan] * 3], rtol=1e-4)
    # A normal law's variance has the error σ²·√(2/n), whether or not its mean is known.
    for fixed in ({}, {"loc": y[0].mean()}):
        family = ncjax.fit(y[0], "normal", fixed=fixed)
        got = family.delta_method(lambda p: p["scale"] ** 2 + 0 * p["loc"])
        assert_allclose(got, y[0].var() * np.array([1, np.sqrt(2 / LENGTH)]), rtol=1e-4)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        result.delta_method(lambda p: np.exp(p["a"]))


@pytest.mark.parametrize("family", ["t", "regression", "mv-t", "garch"])
def test_the_fitted_laws_of_a_family_give_its_likelihood(family, rng):
    y, x = rng.standard_t(4, (2, LENGTH, 2))
    y, options = y if family == "mv-t" else y.T, {"covariates": x} if family == "regression" else {}
    if family == "garch":
        result = ncjax.garch.fit(y, "t")
    else:
        result = ncjax.fit(y, family.replace("regression", "t"), **options)
    laws = result.fitted(y, **options)
    assert laws.batch_shape == (*result.status.shape, LENGTH)
    assert_allclose(np.sum(np.asarray(laws.log_prob(y)), -1), result.log_likelihood)


def test_a_state_of_lags_that_starts_as_integers_holds_whole_values():
    model = ncjax.Model(
        lambda p, x, lags: ncjax.Normal(p["a"] + lags[2]),
        {"a": 0.0},
        initial_state=lambda p: (0, 0, 0),
        next_state=lambda p, lags, y, x: (y, *lags[:2]),
    )
    y, x = np.array([0.7, 1.9, -0.4, 2.6, 0.2, 0.3]), np.array([[1, 1], [1, np.nan], *[[1, 1]] * 4])
    laws = UserModel.of(model, {"a": ()}, Design(covariates=2), 6).laws
    # The second row lacks one covariate, and so is passed over.
    assert_allclose(laws({"a": np.zeros(())}, Data(y, covariates=x)).loc, [0, 0, 0, 0, 0.7, -0.4])


def test_the_delta_method_has_no_error_from_a_parameter_that_has_none(rng):
    """At β = 1 the N-t is normal whatever its df."""
    result = ncjax.fit(rng.uniform(size=LENGTH), "normal-t")
    assert result.params["beta"] == 1
    _, errors = result.delta_method(lambda p: (p["beta"] * p["loc"], p["df"]))
    assert_allclose(errors, [result.stderr["loc"], np.nan])


def test_fitted_multivariate_laws_know_their_columns(rng):
    table = pd.DataFrame(rng.standard_t(4, (LENGTH, 2)), columns=["u", "v"])
    with pytest.raises(ValueError, match="fitted order"):
        ncjax.fit(table, "mv-t").fitted(table).log_prob(table[["v", "u"]])


def test_a_comparison_beside_the_families(rng):
    y = ar1_series(rng, 2)
    comparison = ncjax.compare(y, ["nc2", ar1(), ar1()], fixed={"phi": 0})
    assert comparison.families == ("nc2", "model", "model-2")
    assert_allclose(comparison.aic["model-2"], comparison.aic["nc2"], rtol=1e-9)
    assert ncjax.compare(y, ["nc2", ar1()]).best_family.tolist() == ["model"] * 2
    with pytest.raises(ValueError, match="its own name"):
        ncjax.compare(y, ["t", ncjax.Model(LINE.law, LINE.init, name="t")])


@thorough
@pytest.mark.usefixtures("lenient_ranks")
def test_a_comparison_of_masses_with_densities_warns(rng):
    y, x = rng.poisson(3, LENGTH).astype(float), rng.normal(size=(LENGTH, 1))
    poisson = ncjax.Model(lambda p, x: dist.Poisson(jnp.exp(p["b"] * x[:, 0] + 1)), {"b": 0.0})
    with pytest.warns(RuntimeWarning, match="'model' is a probability") as caught:
        ncjax.compare(y, ["normal", poisson], covariates=x)
    assert caught[0].filename == __file__
    ncjax.compare(y, [poisson, ncjax.Model(poisson.law, {"b": 0.1})], covariates=x)
    ncjax.compare(y, ["nc2", ar1()])  # Densities may be compared on counts.

    class OfUnknownSupport(dist.Normal):
        @property
        def is_discrete(self):
            raise NotImplementedError

    unknown = ncjax.Model(lambda p, x: OfUnknownSupport(p["loc"], 2.0), {"loc": 0.0})
    assert not _compare._is_discrete(read_call(y, unknown))


def test_a_profile_is_the_exact_one(rng):
    y, x = line_data(rng)
    peer = sm.OLS(y, sm.add_constant(x)).fit()
    # The deviance is n·log(1 + t²/(n − 3)), for the t statistic of the slope.
    t = np.sqrt((LENGTH - 3) * np.expm1(stats.chi2.ppf(0.95, 1) / LENGTH))
    found = ncjax.profile(y, LINE, "b[1]", covariates=x)
    assert_allclose([found.lower, found.upper], peer.params[2] + [-t, t] * peer.bse[[2]], 1e-4)
    # An estimate on its bound has no error to size the grid by.
    slope = peer.params[2] + peer.bse[2]
    found = ncjax.profile(y, LINE, "b[1]", covariates=x, bounds={"b[1]": (slope, None)})
    t = np.sqrt((LENGTH - 2) * np.exp(stats.chi2.ppf(0.95, 1) / LENGTH) - (LENGTH - 3))
    assert (found.lower, found.open_below) == (slope, True)
    assert_allclose(found.upper, peer.params[2] + t * peer.bse[2], 1e-3)


@thorough
@pytest.mark.optimised
def test_residuals_are_normal_and_the_bootstrap_covers():
    shocks = np.asarray(ncjax.NC(2, 0.2, scale=2.0).sample(KEY, (60, LENGTH)))
    y = np.zeros_like(shocks)
    for t in range(LENGTH):
        y[:, t] = 0.6 * y[:, t - 1] + shocks[:, t]
    result = ncjax.fit(y, ar1())
    scores = np.asarray(result.residuals(y))
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(scores[:, 1:] * scores[:, :-1])) < 0.03
    intervals = ncjax.bootstrap(result, KEY, 100, level=0.9)
    for name, truth in {"mu": 0, "phi": 0.6, "scale": 2}.items():
        hits = np.sum((intervals.lower[name] < truth) & (truth < intervals.upper[name]))
        assert stats.binomtest(hits, 60, 0.9).pvalue > 0.01
    bent = np.stack([y[0], y[1] + 8 * np.sin(np.arange(LENGTH) * 2.5) ** 9 + y[1] ** 2])
    p_values = np.asarray(ncjax.goodness_of_fit(bent, ar1(), KEY, draws=99).p_value)
    assert p_values[1] == 0.01 < p_values[0]


@thorough
def test_under_jit_vmap_and_a_mesh(rng):
    y = ar1_series(rng, 4)
    true = ncjax.fit(y, ar1())

    def use(y):
        result = ncjax.fit(y, ar1())
        return result.stderr["phi"], result.fitted(y).loc, result.delta_method(lambda p: p["phi"])

    error, means, (_, by_delta) = jax.jit(jax.vmap(use))(y)
    assert_allclose([error, by_delta], [true.stderr["phi"]] * 2, rtol=1e-8)
    assert_allclose(means, true.fitted(y).loc, rtol=1e-8)
    on_a_mesh = ncjax.fit(y, ar1(), mesh=jax.make_mesh((3,), ("series",)))
    assert_allclose(on_a_mesh.params["phi"], true.params["phi"], rtol=1e-8)


@thorough
def test_gradients_in_the_data_and_in_what_the_model_closes_over(rng):
    (y, x), weights = line_data(rng, 2), rng.uniform(size=LENGTH)
    y[0, 3], y[1], x[9, 1], weights[4] = np.nan, np.inf, np.nan, 0
    used = ~np.isnan(y[0] + x[:, 1])

    def slope(y, x, weights, power):
        def law(p, x):
            return ncjax.Normal(p["a"] + p["b"] * jnp.abs(x[:, 1]) ** power, p["scale"])

        model = ncjax.Model(law, {"a": power, "b": 0, "scale": 1}, bounds={"scale": (0, None)})
        return ncjax.fit(y, model, covariates=x, weights=weights, tol=1e-13).params["b"][0]

    def closed_form(y, x, weights, power):
        z, w = jnp.abs(x[used, 1]) ** power, weights[used]
        z -= jnp.average(z, weights=w)
        return jnp.sum(w * z * y[0, used]) / jnp.sum(w * z * z)

    got, true = (
        jax.jit(jax.grad(f, (0, 1, 2, 3)))(y, x, weights, 1.2) for f in (slope, closed_form)
    )
    for one, other in zip(got, true, strict=True):
        assert_allclose(one, other, rtol=1e-6, atol=1e-12)
