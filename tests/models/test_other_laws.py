"""The laws of other libraries come back from a batch of fits with each series' own parameters."""

import dataclasses
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax import Status
from ncjax.models.user._batch import for_mapping, unwrapped

pytestmark = pytest.mark.usefixtures("lenient_ranks")


class Shifted(NamedTuple):
    loc: jax.Array
    scale: jax.Array

    def log_prob(self, y):
        return jax.scipy.stats.norm.logpdf(y, self.loc, self.scale)

    def sample(self, key, shape=()):
        return self.loc + self.scale * jax.random.normal(key, shape + self.loc.shape)


def test_a_batchs_shape_does_not_depend_on_the_order_of_leaves():
    """NumPyro's order follows Python's hash seed, so a pickle may open with another."""
    laws = jax.vmap(lambda *p: for_mapping(Shifted(*p), (3,)))(np.ones((2, 3)), np.ones(2))
    reordered = dataclasses.replace(laws, stacked=Shifted(*laws.stacked[::-1]))
    assert laws.batch_shape == reordered.batch_shape == (2, 3)


def test_a_traced_fit_gives_a_laws_constant_as_an_array():
    model = ncjax.Model(lambda p, x: Shifted(2.0, p["scale"]), {"scale": 1.0})

    def constant(y):
        loc = ncjax.fit(y, model).distribution.loc
        assert isinstance(loc, jax.Array)
        return loc

    assert jax.eval_shape(constant, np.zeros(50)).shape == ()


def test_leaves_of_several_ranks_line_up():
    """There are as many series as observations, so a wrong axis would raise nothing."""
    loc, scale = np.arange(9.0).reshape(3, 3), np.array([1.0, 2, 3])
    laws = unwrapped(jax.vmap(lambda *p: for_mapping(Shifted(*p), (3,)))(loc, scale))
    laws, y = pickle.loads(pickle.dumps(laws)), np.arange(2.0)[:, None, None]
    assert laws.batch_shape == (3, 3)
    assert_allclose(laws.log_prob(y), stats.norm.logpdf(y, loc, scale[:, None]))
    z = (np.asarray(laws.sample(jax.random.key(0), 2000)) - loc) / scale[:, None]
    assert_allclose(np.cov(z.reshape(2000, 9).T), np.eye(9), atol=0.1)


@pytest.mark.thorough
def test_a_censored_regression_with_a_law_inside_a_law(rng):
    x = rng.normal(size=(200, 1))
    y, is_censored = np.exp(x.T + rng.normal(size=(3, 200))), np.arange(3)[:, None] == 2 + 0 * x.T
    init, bounds = {"a": 0.0, "b": 0.0, "s": 1.0}, {"s": (0, None)}
    model = ncjax.Model(
        lambda p, x: dist.LogNormal(p["a"] + p["b"] * x[:, 0], p["s"]), init, bounds=bounds
    )
    with pytest.warns(RuntimeWarning, match="no maximum"):
        result = ncjax.fit(y, model, covariates=x, censored=is_censored)
    assert result.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.DEGENERATE]
    laws = result[:2].predict(x[:3])
    lines = [np.polyval(np.polyfit(x[:, 0], np.log(own), 1), x[:3, 0]) for own in y[:2]]
    assert_allclose(laws.icdf(0.5), np.exp(lines), rtol=1e-6)
    draws = np.asarray(jnp.log(laws.sample(jax.random.key(0), (2000,))))
    assert_allclose(np.corrcoef(draws.reshape(2000, 6).T), np.eye(6), atol=0.1)
