"""Fast paths for the laws that are a kernel stretched either side of a centre.

Their log density is log k(|z − centre|/unit) plus a constant, so the normaliser's quadrature is
taken once a step and not in the pass over the data. The kernel also shows when a fit collapses.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.kernels._cut_off import CutOffKernel
from ncjax.models._observations import Tile, filled, frequencies
from ncjax.models.independent._censoring import censored_terms, exact_values, total_over_censored
from ncjax.models.independent._clusters import ROUNDINGS
from ncjax.models.independent._five_sums import five_sums_objective, tile_sums
from ncjax.models.independent._problem import IndependentProblem, Result, Terms
from ncjax.numerics._derivatives import absolute
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._fusion import reciprocal
from ncjax.runtime._sums import add_up
from ncjax.runtime._trees import pytree

# A law whose centre is narrower than this, in median deviations, has collapsed onto a point.
COLLAPSED_WIDTH = 1e-5
# A median deviation may span the gap between tight clusters. It then counts as at most this many
# widths of the broadest cluster, which is more than it spans in a series with one mode.
CLUSTER_WIDTHS = 10.0
# With more than this share of ties, and enough of them for a pole, a law is sure to collapse once
# it is narrower than this much larger width.
MANY_TIES, TIED_COLLAPSE_WIDTH = 0.1, 0.03
# A two-piece law that expects fewer observations than this on one side has lost that side.
EMPTY_SIDE = 0.05


def _log_kernel(law: UnivariateDistribution, tile: Tile) -> Array:
    """The law's log density at each value of `tile`, (width,), without its normalising constant."""
    assert isinstance(law, KernelDistribution)
    offsets = filled(tile) - law.centre
    return law.kernel.log(absolute(offsets) * reciprocal(law.units.pick(offsets < 0)))


@pytree
class KernelProblem(IndependentProblem):
    """The likelihood of any `KernelDistribution`."""

    def law(self, values: Array) -> KernelDistribution:
        return cast(KernelDistribution, IndependentProblem.law(self, values))

    def total(self, function: Callable[[Terms, Tile], Result]) -> Result:
        observations = self.series.observations
        if not observations.is_censored:
            return observations.total(functools.partial(function, _log_kernel))
        exact = exact_values(observations).total(functools.partial(function, _log_kernel))
        censored = total_over_censored(observations, functools.partial(function, censored_terms))
        return jax.tree.map(jnp.add, exact, censored)

    def exact_objective(self, values: Array) -> Array:
        """Minus the mean log-likelihood of uncensored data, right up to second derivatives."""

        def log_constant(values: Array) -> Array:
            law = self.law(values)
            return law.log_prob(law.centre)  # As k(0) = 1.

        near, observations = self.neighbourhood(values), lax.stop_gradient(self.series.observations)
        data_term = observations.total(functools.partial(self.expanded_share, near, _log_kernel))
        return data_term.at(near.step) - near.expand(log_constant).at(near.step)

    def local_objective(self, values: Array) -> Array:
        if not self.series.observations.is_censored:
            return self.exact_objective(values)
        series, near = lax.stop_gradient(self.series), self.neighbourhood(values)
        tails = total_over_censored(
            series.observations, functools.partial(self.expanded_share, near, censored_terms)
        )

        def moments(tile: Tile) -> list[Array]:
            weights, z = frequencies(tile), filled(tile, 0)
            return add_up([weights, weights * z, weights * z * z])

        observations = exact_values(series.observations)
        count, first, second = observations.total(moments)
        n_obs = jnp.where(count > 0, count, 1)
        series = series._replace(
            observations=observations, n_obs=n_obs, mean=first / n_obs, mean_square=second / n_obs
        )
        exact = dataclasses.replace(self, series=series).exact_objective(values)
        return count / self.count * exact + tails.at(near.step)

    def is_diverging(self, values: Array) -> Array:
        """Whether the law at `values` is collapsing onto a point or, if two-piece, losing a side.

        Always False unless `may_collapse`, which says that the bounds let the search reach a pole
        of the likelihood.
        """
        law, ties = self.law(values), self.series.tied_share
        kernel, units = law.kernel, jnp.stack(law.units)
        width = jnp.max(units) * kernel.central_width
        least: Array | float = COLLAPSED_WIDTH
        if self.clusters is not None:
            finer = COLLAPSED_WIDTH * CLUSTER_WIDTHS * self.clusters.broadest
            least = jnp.minimum(least, jnp.maximum(finer, ROUNDINGS * epsilon(width)))
        collapsed = width < least
        if self.model.has_free_scales and not law.symmetric:
            collapsed |= self.count * jnp.min(units) < EMPTY_SIDE * jnp.sum(units)
        if isinstance(kernel, CutOffKernel):
            # As the width w shrinks, a tie's density grows as 1/w and any other's falls as w^df.
            pole = (ties > MANY_TIES) & (ties >= (1 - ties) * kernel.df)
            collapsed |= pole & (width < TIED_COLLAPSE_WIDTH)
        return self.may_collapse & collapsed


@pytree
class FiveSumsProblem(KernelProblem):
    """The likelihood of a law with the N-t kernel, from five sums over the data."""

    def exact_objective(self, values: Array) -> Array:
        return five_sums_objective(self.law(values), self.series)

    def tile_sums(self, values: Array, tile: Tile) -> Any:
        return None if self.series.observations.is_censored else tile_sums(self.law(values), tile)

    def objective_from(self, values: Array, sums: Any) -> Array:
        if sums is None:
            return self.local_objective(values)
        return five_sums_objective(self.law(values), self.series, sums)

    def slopes(self, terms: Terms, law: UnivariateDistribution, tile: Tile) -> Array:
        """The derivative of each row's log-likelihood, `terms(law, tile)`, in its observed value.

        For uncensored values it is −x·(β + 2γc/(1 + cx²))/unit, with x = (value − centre)/unit, the
        N-t kernel's β and γ, and c = 1 − β. Any other `terms` are differentiated by autodiff.
        """
        if terms is not _log_kernel:
            return KernelProblem.slopes(self, terms, law, tile)
        assert isinstance(law, KernelDistribution)
        kernel = cast(CutOffKernel, law.kernel)
        offsets, c = tile.values - law.centre, 1 - kernel.beta
        inverse = reciprocal(law.units.pick(offsets < 0))
        x = offsets * inverse
        return -x * inverse * (kernel.beta + 2 * kernel.gamma * c * reciprocal(1 + c * x * x))
