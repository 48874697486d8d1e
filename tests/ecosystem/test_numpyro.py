"""The adapter does what NumPyro's own equivalent law does."""

import copy
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions, handlers, infer
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import ncjax
from ncjax.interop.numpyro import to_numpyro

pytestmark = pytest.mark.usefixtures("lenient")
thorough = pytest.mark.thorough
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


@thorough
def test_numpyro_svi_with_a_law_as_the_guide():
    def model():
        numpyro.sample("x", to_numpyro(ncjax.NC(2, 0.5, 3.0, 2.0)))

    def guide():
        scale = numpyro.param("scale", 1.0, constraint=numpyro.distributions.constraints.positive)
        numpyro.sample("x", to_numpyro(ncjax.NC(2, 0.5, numpyro.param("loc", 0.0), scale)))

    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.02), infer.Trace_ELBO(16))
    found = svi.run(KEY, 800, progress_bar=False).params
    assert_allclose([found["loc"], found["scale"]], [3, 2], atol=0.3)


def our_t(loc, scale=1.5):
    return to_numpyro(ncjax.StudentT(4.0, loc, scale))


def their_t(loc, scale=1.5):
    return distributions.StudentT(4.0, loc, scale)


def test_the_methods_of_a_law():
    ours, peer = our_t(2.0), stats.t(4, 2, 1.5)
    got = ours.cdf(0.5), ours.icdf(0.1), ours.entropy(), ours.mean, ours.mode, ours.variance
    assert_allclose(got, [peer.cdf(0.5), peer.ppf(0.1), peer.entropy(), 2, 2, 4.5], rtol=1e-4)
    vector = to_numpyro(ncjax.MultivariateNC(2, 1.0, jnp.zeros(2), jnp.array([[1, 0], [2, 3.0]])))
    assert_allclose(vector.variance, [1, 13], rtol=1e-4)
    with pytest.raises(NotImplementedError, match="univariate"):
        vector.cdf(jnp.zeros(2))


def scanned(make, y, plates):
    """A model of y, whose first axis is time, with a level that rises in time."""

    def step(carry, inputs):
        level, observed = inputs
        with numpyro.plate_stack("series", plates):
            numpyro.sample("y", make(level), obs=observed)
        return carry, None

    return lambda: scan(step, 0.0, (3.0 * jnp.arange(len(y)), y))


# How the law is wrapped, the plates' sizes, and the shape of one step's data.
IN_SCAN = {
    "plate": (lambda t, m: t(m), (4,), (4,)),
    "plate of another length": (lambda t, m: t(m), (3,), (3,)),
    "no plate": (lambda t, m: t(m), (), (4,)),
    "two plates": (lambda t, m: t(m), (4, 4), (4, 4)),
    "batch in plates": (lambda t, m: t(m + jnp.arange(4.0)), (4, 4), (4, 4)),
    "column in plates": (lambda t, m: t(m + jnp.arange(4.0)[:, None]), (4, 4), (4, 4)),
    "data wider than the plate": (lambda t, m: t(m), (4,), (4, 4)),
    "expanded twice": (lambda t, m: t(m).expand((4,)), (4, 4), (4, 4)),
    "event": (lambda t, m: t(m).expand((4,)).to_event(1), (4,), (4, 4)),
    "mask": (lambda t, m: t(m).mask(jnp.arange(4) > 0), (4,), (4,)),
    "mask in a plate": (lambda t, m: t(m).mask(m > 0), (4,), (4,)),
}


@pytest.mark.parametrize(
    "name",
    [name if name == "plate" else pytest.param(name, marks=thorough) for name in IN_SCAN],
)
def test_a_law_inside_scan(name, rng):
    wrap, plates, shape = IN_SCAN[name]
    y = rng.normal(4, 4, (4, *shape))
    (got, ours), (true, theirs) = (
        log_density(scanned(lambda m, t=t: wrap(t, m), y, plates), (), {}, {})
        for t in (our_t, their_t)
    )
    assert_allclose(got, true, rtol=1e-5)
    assert ours["y"]["fn"].batch_shape == theirs["y"]["fn"].batch_shape


@thorough
def test_multivariate_and_two_piece_laws_in_a_plate_inside_scan(rng):
    y, levels = rng.normal(4, 4, (4, 4, 4)), 3.0 * np.arange(4)

    def normal(m):
        return to_numpyro(ncjax.MultivariateNC(1, 1.0, m + jnp.zeros(4), jnp.eye(4)))

    def two_piece(m):
        return to_numpyro(ncjax.TwoPiece(ncjax.NC(1, 1.0, m, 0.5), 2.0, 2.0))

    true = stats.norm.logpdf(y, levels[:, None, None]).sum()
    for make, plates in ((normal, (4,)), (two_piece, (4, 4))):
        assert_allclose(log_density(scanned(make, y, plates), (), {}, {})[0], true, rtol=1e-5)


def decentred(law, centered, shape_params, value):
    """x, and the log density of the auxiliary variable, when that has this value."""
    config = {"x": LocScaleReparam(centered, shape_params)}

    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("x", law)

    density, trace = log_density(handlers.reparam(model, config), (), {}, {"x_decentered": value})
    return [*trace["x"]["value"], density]


@pytest.mark.parametrize("centered", [0, pytest.param(None, marks=thorough)])
def test_loc_scale_reparam(centered):
    ours, theirs = (
        decentred(t(2.0), centered, ("df",), jnp.array([-1.0, 3.0])) for t in (our_t, their_t)
    )
    assert_allclose(ours, theirs, rtol=1e-5)


@thorough
def test_loc_scale_reparam_keeps_every_other_parameter():
    law, value = (
        to_numpyro(ncjax.TwoPiece(ncjax.NC(1, 0.0, 2.0, 3.0), 0.5, 1.5)),
        jnp.array([-1, 3.0]),
    )
    # Both points are two of their side's units out, and NC(1) at β = 0 is Cauchy's law.
    true = [-1, 11, 2 * stats.cauchy.logpdf(2)]
    names = ("beta", "left_scale", "right_scale")
    assert_allclose(decentred(law, 0, names, value), true, rtol=1e-5)
    assert_allclose(decentred(law, 0, ("n", *names), value), true, rtol=1e-5)
    with pytest.raises(TypeError, match=r"left_scale.*shape_params"):
        decentred(law, 0, ("beta",), value)
    with pytest.raises(TypeError, match="cannot have n=2"):
        type(law)(**law.get_args() | {"n": 2})


def test_a_mixture_with_a_law_on_the_half_line():
    exponential = to_numpyro(ncjax.ExpLomax(3.0, 1.0, 0.5))
    weights = distributions.Categorical(jnp.array([0.25, 0.75]))
    mixture = distributions.MixtureGeneral(weights, [exponential, distributions.Exponential(1.0)])
    assert_allclose(mixture.log_prob(1.0), np.log(0.5 * np.exp(-2) + 0.75 * np.exp(-1)), rtol=1e-5)
    own = distributions.MixtureGeneral(weights, [exponential, exponential])
    assert_allclose(own.log_prob(jnp.zeros(())), np.log(2), rtol=1e-5)
    assert_allclose(exponential.log_prob(0.0), np.log(2), rtol=1e-5)


def test_validation_is_numpyros():
    with numpyro.validation_enabled(), pytest.warns(UserWarning, match="Out-of-support"):
        got = our_t(0.0).log_prob([np.nan, 1.0])
    assert_allclose(got, [-np.inf, stats.t.logpdf(1, 4, 0, 1.5)], rtol=1e-5)
    with numpyro.validation_enabled(False):
        assert np.isnan(our_t(0.0).log_prob([np.nan, 1.0])[0])


def test_copies_and_pickles_keep_their_structure():
    for adapter in (our_t(2.0), our_t(2.0).expand((3,))):
        for again in (copy.deepcopy(adapter), pickle.loads(pickle.dumps(adapter))):
            assert jax.tree.structure(again) == jax.tree.structure(adapter)
    stored = pathlib.Path(__file__).parents[1] / "stored" / "version_1" / "numpyro.pickle"
    oldest = pickle.loads(stored.read_bytes())
    assert jax.tree.structure(oldest) == jax.tree.structure(our_t(0.5))
    assert jax.tree.map(float, oldest.get_args()) == {"df": 4.0, "loc": 0.5, "scale": 2.0}


@thorough
def test_nuts_finds_a_garch_models_posterior():
    rng, variance, y = np.random.default_rng(0), 1.0, []
    for shock in rng.standard_t(6, 2000) * np.sqrt(4 / 6):
        y.append(np.sqrt(variance) * shock)
        variance = 0.1 + 0.15 * y[-1] ** 2 + 0.75 * variance

    def model(y):
        omega = numpyro.sample("omega", distributions.HalfNormal(1.0))
        arch, garch, _ = numpyro.sample("weights", distributions.Dirichlet(jnp.ones(3)))
        returns = ncjax.garch.Garch(ncjax.StudentT(6.0), omega, arch, garch)
        numpyro.factor("y", returns.log_prob(y))

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, jnp.array(y))
    assert not mcmc.get_extra_fields()["diverging"].any()
    found = mcmc.get_samples()
    draws = np.column_stack([found["omega"], found["weights"][:, :2]])

    # The truth is by importance sampling, which is right for any proposal as wide as this.
    proposal = stats.multivariate_t(draws.mean(axis=0), 2 * np.cov(draws.T), df=4, seed=0)
    points = proposal.rvs(10_000)
    points = points[(points > 0).all(axis=1) & (points[:, 1:].sum(axis=1) < 1)]
    omega, arch, garch = points.T
    variance, log_weight = omega / (1 - arch - garch), -(omega**2) / 2 - proposal.logpdf(points)
    for day in y:
        log_weight -= np.log(variance) / 2 + 3.5 * np.log1p(day**2 / (4 * variance))
        variance = omega + arch * day**2 + garch * variance
    weights = np.exp(log_weight - log_weight.max())
    mean = np.average(points, axis=0, weights=weights)
    stddev = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    # These are about four standard errors, for 200 effective draws.
    assert_allclose((draws.mean(axis=0) - mean) / stddev, 0, atol=0.3)
    assert_allclose(draws.std(axis=0), stddev, rtol=0.25)
