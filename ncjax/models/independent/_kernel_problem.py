"""Fast paths for the laws that are a kernel stretched either side of a centre.

Their log density is log k(|z − centre|/unit) plus a constant, so the normaliser's quadrature is
taken once a step and not in the pass over the data. The kernel also shows when a fit collapses.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.kernels._cut_off import CutOffKernel
from ncjax.models._observations import Tile, filled
from ncjax.models.independent._five_sums import five_sums_objective
from ncjax.models.independent._problem import IndependentProblem
from ncjax.numerics._derivatives import absolute
from ncjax.runtime._fusion import reciprocal
from ncjax.runtime._trees import pytree

# A law whose centre is narrower than this, in median deviations, has collapsed onto a point.
COLLAPSED_WIDTH = 1e-5
# With this share of ties, and enough of them for a pole, it is doomed much sooner.
MANY_TIES, DOOMED_WIDTH = 0.1, 0.03
# A two-piece law that expects fewer observations than this on one side has lost that side.
EMPTY_SIDE = 0.05


@pytree
class KernelProblem(IndependentProblem):
    """The likelihood of any `KernelDistribution`."""

    def law(self, values: Array) -> KernelDistribution:
        return cast(KernelDistribution, IndependentProblem.law(self, values))

    def data_terms(self, law: UnivariateDistribution, tile: Tile) -> Array:
        if tile.censored is not None:
            return IndependentProblem.data_terms(self, law, tile)
        assert isinstance(law, KernelDistribution)
        offsets = filled(tile) - law.centre
        return law.kernel.log(absolute(offsets) * reciprocal(law.units.pick(offsets < 0)))

    def local_objective(self, values: Array) -> Array:
        if self.series.observations.is_censored:
            return IndependentProblem.local_objective(self, values)

        def log_constant(values: Array) -> Array:
            law = self.law(values)
            return law.log_prob(law.centre)  # As k(0) = 1.

        near = self.neighbourhood(values)
        return self.local_mean(self.data_terms, values) - near.expand(log_constant).at(near.step)

    def is_hopeless(self, values: Array) -> Array:
        """Whether the law has collapsed onto a point, or has lost one of its sides."""
        law, ties = self.law(values), self.series.tied_share
        kernel, units = law.kernel, jnp.stack(law.units)
        width = jnp.max(units) * kernel.central_width
        collapsed = width < COLLAPSED_WIDTH
        if self.model.has_free_scales and not law.symmetric:
            collapsed |= self.count * jnp.min(units) < EMPTY_SIDE * jnp.sum(units)
        if isinstance(kernel, CutOffKernel):
            # As the width w shrinks, a tie's density grows as 1/w and any other's falls as w^df.
            pole = (ties > MANY_TIES) & (ties > (1 - ties) * kernel.df)
            collapsed |= pole & (width < DOOMED_WIDTH)
        return self.may_collapse & collapsed


@pytree
class FiveSumsProblem(KernelProblem):
    """The likelihood of a law with the N-t kernel, from five sums over the data."""

    def local_objective(self, values: Array) -> Array:
        if self.series.observations.is_censored:
            return KernelProblem.local_objective(self, values)
        return five_sums_objective(self.law(values), self.series)
