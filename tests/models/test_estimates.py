"""A user's model reaches the optimum that a peer, or the built-in model, does."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax import Status
from tests.models.cases import LENGTH, LINE, ar1, ar1_series, ar1_terms, by_scipy, line_data, vector
from tests.volatility import oracle

pytestmark = [pytest.mark.optimised, pytest.mark.xdist_group("models optimised")]
thorough = pytest.mark.thorough
AR1_BOUNDS = [(None, None), (-1, 1), (0.1, None), (1e-6, 1)]


def test_an_autoregression_has_scipys_optimum_and_errors(rng):
    y = ar1_series(rng)
    values, errors, _, best = by_scipy(lambda v: ar1_terms(v, y), [10, 0.5, 3, 0.3], AR1_BOUNDS)
    result = ncjax.fit(y, ar1())
    assert result.status == Status.CONVERGED
    assert result.parameter_names == ("mu", "phi", "scale", "beta")
    assert result.distribution is None
    assert_allclose(vector(result.params), values, rtol=1e-5)
    assert_allclose(vector(result.stderr), errors, rtol=1e-4)
    assert_allclose([result.log_likelihood, result.aic], [best, 8 - 2 * best], rtol=1e-11)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_do_not_matter(factor, rng, dtype):
    y, rtol = ar1_series(rng, 6), 1e-8 if dtype == np.float64 else 5e-3
    plain, scaled = (ncjax.fit((f * y).astype(dtype), ar1()) for f in (1, factor))
    assert scaled.converged.all()
    for name, unit in {"mu": factor, "phi": 1, "scale": factor, "beta": 1}.items():
        for kind in ("params", "stderr"):
            got, true = (np.asarray(getattr(each, kind)[name]) for each in (scaled, plain))
            assert_allclose(got / unit, true, rtol, atol=rtol / 10)


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
def test_a_start_in_the_wrong_units_reaches_least_squares(factor, shift, rng):
    y, x = line_data(rng)
    y = shift + factor * y
    result, peer = ncjax.fit(y, LINE, covariates=x), sm.OLS(y, sm.add_constant(x)).fit()
    assert result.parameter_names == ("scale", "a", "b[0]", "b[1]")
    assert_allclose(vector(result.params)[1:], peer.params, rtol=1e-6)
    assert_allclose(vector(result.stderr)[1:], peer.bse * np.sqrt(1 - 3 / LENGTH), rtol=1e-4)
    assert_allclose(result.log_likelihood, peer.llf, rtol=1e-9)


def test_a_maximum_on_a_bound(rng):
    """Short tails take β to 1, where the model is the normal one, and long tails to 0."""
    short, long = rng.uniform(size=LENGTH), rng.standard_t(1.5, LENGTH)
    result = ncjax.fit([short, long], ar1())
    assert result.status.tolist() == [Status.BOUNDARY] * 2
    assert result.params["beta"].tolist() == [1, 0]
    assert np.isnan(result.stderr["beta"]).all()
    for y, own, beta in zip((short, long), result, (1, 0), strict=True):
        start = [np.median(y), 0, 1]
        values, errors, _, best = by_scipy(
            lambda v, y=y, beta=beta: ar1_terms([*v, beta], y), start, AR1_BOUNDS[:3]
        )
        assert_allclose(own.log_likelihood, best, atol=1e-6)
        assert_allclose(vector(own.params)[:3], values, atol=1e-2 * errors.min())
        assert_allclose(vector(own.stderr)[:3], errors, rtol=1e-2)


@thorough
@pytest.mark.usefixtures("lenient_ranks")
@pytest.mark.parametrize(
    ("law", "peer", "draw"),
    [
        (lambda eta: dist.Poisson(jnp.exp(eta)), sm.Poisson, lambda r, eta: r.poisson(np.exp(eta))),
        (lambda eta: dist.Bernoulli(logits=eta), sm.Logit, lambda r, eta: r.logistic(eta) > 0),
    ],
    ids=["poisson", "logistic"],
)
def test_numpyros_laws_give_statsmodels_estimates_and_errors(law, peer, draw, rng):
    x = sm.add_constant(rng.normal(size=(LENGTH, 2)) * [1, 30] + [0, 100])
    y = draw(rng, x @ [-0.5, 0.7, 0.01]).astype(float)
    y[5] = np.nan
    model = ncjax.Model(lambda p, x: law(x @ p["b"]), {"b": np.zeros(3)})
    for ours, theirs in (("observed", "nonrobust"), ("robust", "HC0")):
        result = ncjax.fit(y, model, covariates=x, cov_type=ours)
        true = peer(y, x, missing="drop").fit(disp=False, cov_type=theirs, tol=1e-12)
        assert_allclose(result.params["b"], true.params, rtol=1e-5)
        assert_allclose(result.stderr["b"], true.bse, rtol=1e-5)
    laws = ncjax.fit([y, y], model, covariates=x).fitted(y, covariates=x)
    assert laws.sample(jax.random.key(0)).shape == laws.batch_shape == (2, LENGTH)
    assert_allclose(laws.mean[1], true.predict(x), rtol=1e-6)
    intervals = ncjax.bootstrap(result, jax.random.key(0), 200, covariates=x + 0 * y[:, None])
    assert_allclose(intervals.stderr["b"], true.bse, rtol=0.25)


def assert_is_the_built_in(own, built_in):
    assert own.status == built_in.status == Status.CONVERGED
    assert_allclose(own.log_likelihood, built_in.log_likelihood, atol=1e-7, rtol=0)
    assert_allclose(vector(own.params), vector(built_in.params), rtol=1e-5)
    assert_allclose(vector(own.stderr), vector(built_in.stderr), rtol=1e-3)


@thorough
def test_garch_with_t_shocks(rng):
    y = oracle.path(rng, 1500)

    def first_variance(p):
        return p["omega"] + (p["arch"] + p["garch"]) * jnp.mean((y - p["mu"]) ** 2)

    model = ncjax.Model(
        lambda p, x, h: ncjax.StudentT(p["df"], p["mu"], jnp.sqrt(h * (1 - 2 / p["df"]))),
        {"mu": 0.0, "omega": 0.1, "arch": 0.1, "garch": 0.8, "df": 8.0},
        bounds={"omega": (0, None), "arch": (0, 1), "garch": (0, 1), "df": (2.05, 200)},
        initial_state=first_variance,
        next_state=lambda p, h, y, x: p["omega"] + p["arch"] * (y - p["mu"]) ** 2 + p["garch"] * h,
    )
    own, built_in = ncjax.fit(y, model), ncjax.garch.fit(y, "t")
    assert_is_the_built_in(own, built_in)
    assert_allclose(own.fitted(y).scale, built_in.fitted(y).scale, rtol=1e-4)


@thorough
def test_a_t_regression(rng):
    y, x = line_data(rng)
    y += rng.standard_t(2, LENGTH)
    model = ncjax.Model(
        lambda p, x: ncjax.StudentT(p["df"], p["loc"] + x @ p["coef"], p["scale"]),
        lambda y, x: {"loc": 0.0, "scale": jnp.nanstd(y), "df": 5, "coef": jnp.zeros(x.shape[1])},
        bounds={"scale": (0, None), "df": (0.05, 200)},
    )
    assert_is_the_built_in(*(ncjax.fit(y, each, covariates=x) for each in (model, "t")))


@thorough
@pytest.mark.usefixtures("lenient_ranks")
@pytest.mark.parametrize("law", [ncjax.Normal, dist.Normal], ids=["ncjax", "numpyro"])
def test_a_censored_fit(law, rng):
    y = rng.normal(size=LENGTH)
    y, codes = y.clip(-1, 0.5), (y > 0.5) * 1 - (y < -1)
    init, bounds = {"loc": 0.3, "scale": 2.0}, {"scale": (0, None)}
    model = ncjax.Model(lambda p, x: law(p["loc"], p["scale"]), init, bounds=bounds)
    own, built_in = (ncjax.fit(y, each, censored=codes) for each in (model, "normal"))
    assert_is_the_built_in(own, built_in)
    laws = ncjax.fit([y, y + 1, y + 2], model, censored=codes)[1:].distribution
    assert laws.batch_shape == (2,)
    assert_allclose(laws.loc, built_in.params["loc"] + np.arange(1, 3), rtol=1e-6)


@thorough
def test_robust_errors_and_frequencies_with_a_state(rng):
    y, weights = ar1_series(rng), rng.integers(0, 3, LENGTH)
    values, _, errors, best = by_scipy(
        lambda v: ar1_terms(v, y).repeat(weights), [10, 0.5, 3, 0.3], AR1_BOUNDS
    )
    result = ncjax.fit(y, ar1(), weights=weights, cov_type="robust")
    assert_allclose([result.n_obs, result.log_likelihood], [weights.sum(), best], rtol=1e-10)
    assert_allclose(vector(result.params), values, rtol=1e-4)
    assert_allclose(vector(result.stderr), errors, rtol=1e-3)


@thorough
def test_a_law_with_only_a_density_and_another_optimiser(rng):
    class Logistic:
        def __init__(self, loc):
            self.loc = loc

        def log_prob(self, y):
            return jax.scipy.stats.logistic.logpdf(y - self.loc)

    y, model = rng.logistic(3, size=LENGTH), ncjax.Model(lambda p, x: Logistic(p["m"]), {"m": 0})
    result = ncjax.fit(y, model, optimizer=optax.lbfgs())
    assert_allclose(result.params["m"], stats.logistic.fit(y, fscale=1)[0], atol=1e-4)
    assert result.distribution is None
    for use, missing in [
        (lambda: result.residuals(y), "a residual needs a law with cdf"),
        (lambda: ncjax.fit(y, model, censored=y > 4), "censoring needs a law with cdf"),
        (lambda: ncjax.bootstrap(result, jax.random.key(0)), "simulation needs a law with sample"),
        (lambda: result.fitted(y), "no pytree"),
    ]:
        with pytest.raises(TypeError, match=missing):
            use()
