import arch.data.sp500
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from numpyro import infer
from scipy import stats

import ncjax
from ncjax.interop.arch import Innovation
from ncjax.interop.numpyro import to_numpyro
from ncjax.interop.scipy import to_scipy

pytestmark = pytest.mark.usefixtures("lenient")
KEY = jax.random.key(0)


def test_numpyro_plates_masks_and_supports():
    def model(y=None):
        scale = numpyro.sample("scale", to_numpyro(ncjax.ExpLomax(3.0, 0.5)))
        pair = numpyro.sample(
            "pair", to_numpyro(ncjax.MultivariateNC(2, 0.5, jnp.zeros(2), jnp.eye(2)))
        )
        with numpyro.plate("rows", 3), numpyro.handlers.mask(mask=jnp.array([True, False, True])):
            numpyro.sample("y", to_numpyro(ncjax.NC(1, 1.0, pair[0], scale)), obs=y)

    draws = infer.Predictive(model, num_samples=50)(KEY)
    assert (draws["y"].shape, draws["pair"].shape) == ((50, 3), (50, 2))
    assert (draws["scale"] > 0).all()

    def likelihood(scale):
        values = {"scale": scale, "pair": jnp.zeros(2)}
        return infer.log_likelihood(model, values, jnp.array([1, jnp.nan, 2]), batch_ndims=0)[
            "y"
        ].sum()

    value, slope = jax.value_and_grad(likelihood)(1.0)
    assert_allclose([value, slope], [stats.norm.logpdf([1, 2]).sum(), 3], rtol=1e-5)
    survival = to_numpyro(ncjax.ExpLomax(3.0, 0.5))
    assert numpyro.distributions.biject_to(survival.support)(-5.0) > 0
    assert survival.expand((4, 2)).batch_shape == (4, 2)
    assert survival.has_rsample
    assert jax.vmap(lambda loc: to_numpyro(ncjax.NC(1, 0.5, loc)))(jnp.zeros(3)).batch_shape == (3,)


def test_numpyro_svi_with_a_law_as_the_guide():
    def model():
        numpyro.sample("x", to_numpyro(ncjax.NC(2, 0.5, 3.0, 2.0)))

    def guide():
        scale = numpyro.param("scale", 1.0, constraint=numpyro.distributions.constraints.positive)
        numpyro.sample("x", to_numpyro(ncjax.NC(2, 0.5, numpyro.param("loc", 0.0), scale)))

    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.02), infer.Trace_ELBO(16))
    found = svi.run(KEY, 800, progress_bar=False).params
    assert_allclose([found["loc"], found["scale"]], [3, 2], atol=0.3)


def test_scipy_methods_are_float64_with_x64_off():
    ours, peer = to_scipy(ncjax.StudentT(4.3, 0.1, 0.7)), stats.t(4.3, 0.1, 0.7)
    x = [[0.01, 0.4, 0.97]]
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf", "isf", "interval"):
        assert_allclose(getattr(ours, name)(x), getattr(peer, name)(x), rtol=1e-11)
    assert_allclose(ours.stats("mvsk"), peer.stats("mvsk"), rtol=1e-11)
    draws = ours.rvs(4, random_state=1)
    assert (type(draws), draws.dtype) == (np.ndarray, np.float64)
    assert_allclose(ours.rvs(4, random_state=1), draws)
    assert stats.kstest(draws, ours.cdf).statistic == pytest.approx(
        stats.kstest(draws, peer.cdf).statistic
    )
    assert_allclose(stats.probplot(draws, dist=ours)[1], stats.probplot(draws, dist=peer)[1])
    assert not jax.config.jax_enable_x64


RETURNS = 100 * arch.data.sp500.load()["Adj Close"].pct_change().dropna()


def garch(distribution, **options):
    model = arch_model(RETURNS, dist="t", **options)
    model.distribution = distribution or model.distribution
    return model


def test_garch_with_normal_t_is_at_least_as_likely_as_with_t():
    ours = garch(Innovation("normal-t")).fit(disp="off")
    assert ours.loglikelihood >= garch(None).fit(disp="off").loglikelihood
    assert np.isfinite(ours.std_err).all()
    assert np.isfinite(
        Innovation("normal-t").loglikelihood([-0.1, 900], RETURNS, np.ones(len(RETURNS)))
    )


def test_gjr_fits_simulates_and_forecasts():
    innovation = Innovation("two-piece-nc2", seed=3)
    model = garch(innovation, o=1)
    result = model.fit(disp="off")
    shape = result.params.iloc[-2:]
    assert shape["skew"] < 0
    assert_allclose(
        [innovation.partial_moment(n, np.inf, shape) for n in range(3)], [1, 0, 1], atol=1e-9
    )
    assert innovation.partial_moment(2, 0, [1, 0]) == pytest.approx(0.5)
    analytic = result.forecast(horizon=5).variance
    assert_allclose(result.forecast(horizon=5, method="simulation").variance, analytic, rtol=0.1)
    assert 0.3 < model.simulate(result.params, 500)["data"].std() < 4
    with pytest.raises(ValueError, match="family must be"):
        Innovation("t")
