"""The plain likelihood of independent observations, from their laws alone."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ncjax.distributions._base import Distribution
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._model import BaseModel
from ncjax.models._observations import Tile, filled, frequencies, is_missing
from ncjax.models._series import Series
from ncjax.optimize._problem import Problem
from ncjax.runtime._sums import dot
from ncjax.runtime._trees import STATIC, pytree


def log_likelihood_terms(law: Distribution, tile: Tile) -> Array:
    """The log-likelihood under `law` of each observation in `tile`, a slice of a series.

    A censored value gets its log tail probability, and a missing one a placeholder that the caller
    must weight by zero. The result has the shape (width,).
    """
    values, codes = filled(tile), tile.censored
    if codes is None:
        return law.log_prob(values)
    assert isinstance(law, UnivariateDistribution)
    tails = law.log_tail(jnp.where(codes == 0, 1, values), codes < 0)
    return jnp.where(codes == 0, law.log_prob(values), tails)


@pytree
class Likelihood(Problem):
    """Minus the log-likelihood of one series, which is read a tile at a time.

    Attributes:
        model: The model that gives the observations their law.
        series: The data, in standard units.
    """

    model: BaseModel = dataclasses.field(metadata=STATIC)
    series: Series

    @property
    def count(self) -> Array:
        return self.series.n_obs

    def terms(self, values: Array, tile: Tile) -> Array:
        """The log-likelihood of each observation in `tile`, at the parameter vector `values`."""
        return log_likelihood_terms(self.model.distribution(self.model.layout.unpack(values)), tile)

    def objective(self, values: Array) -> Array:
        return -self.series.observations.total(
            lambda tile: jnp.sum(frequencies(tile) * self.terms(values, tile))
        )

    def score_products(self, values: Array, directions: Array) -> Array:
        def products(tile: Tile) -> Array:
            def along(direction: Array) -> Array:
                return jax.jvp(lambda values: self.terms(values, tile), (values,), (direction,))[1]

            scores = jnp.where(is_missing(tile)[None], 0, jax.vmap(along, 1)(directions))
            return dot(scores * frequencies(tile)[None], scores.T)

        return self.series.observations.total(products)
