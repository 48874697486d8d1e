"""A kernel's cumulative hazard Λ(x) = −log(the share of its mass beyond x).

Λ is accurate in relative terms, so it carries both the far tail and the mass near zero.

Up to the kernel's `far`, Λ comes from a quadrature at each point, or from `_quick`. When many
points share their parameters, the quadrature is done at a grid's nodes instead, and the points are
interpolated. Beyond `far` there is a closed form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.kernels._cut_off import NormalTKernel, StudentKernel
from ncjax.kernels._kernel import Kernel
from ncjax.kernels._quick import (
    BOTH_SIDES,
    ONE_SIDE,
    has_quick_tails,
    quick_integral,
    quick_reach,
    student_hazard,
)
from ncjax.numerics._derivatives import with_derivatives_of
from ncjax.numerics._interpolation import InterpolationGrid, grid_for, interpolate
from ncjax.numerics._quadrature import graded_rule
from ncjax.numerics._roots import LogDerivatives, solve_rising
from ncjax.runtime._arguments import is_symbolic
from ncjax.runtime._dtypes import epsilon, smallest
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._mapping import broadcast_shape, elementwise

# A table is faster once this many points share a set of parameters: about twice its nodes.
POINTS_FOR_A_TABLE = 8192


class TabulatedHazard(NamedTuple):
    """The cumulative hazard Λ on a grid, for each set of parameters in a batch.

    Attributes:
        grid: The layout, in units of each set's central width.
        nodes: Shape (sets, nodes): the x at which Λ was computed.
        values: Shape (sets, nodes): Λ at the nodes.
        first_piece: With the batch's shape: where each set's pieces begin in a joint table.
    """

    grid: InterpolationGrid
    nodes: Array
    values: Array
    first_piece: Array


def _quick_log_mass(kernel: NormalTKernel) -> Array:
    """The log normaliser of one unnormalised density, by a quadrature meant for values only."""
    origin = kernel.origin
    reach = quick_reach(kernel, origin)
    return log(quick_integral(kernel, origin, reach, BOTH_SIDES) + kernel.rest(origin, reach))


class NormalisedKernel(NamedTuple):
    """A kernel with its mass and peak, computed once for all the points at which Λ is needed.

    Attributes:
        kernel: One kernel or a batch.
        log_mass: log ∫₀^∞ k, which broadcasts with the kernel's fields.
        peak: The x at which x·k(x) is largest, without derivatives. It broadcasts with the kernel's
            fields.
    """

    kernel: Kernel
    log_mass: Array
    peak: Array

    @classmethod
    def of(cls, kernel: Kernel) -> "NormalisedKernel":
        """Bundle a density k = `kernel` with its log normaliser and the x where x·k(x) peaks."""
        fixed = lax.stop_gradient(kernel)
        if has_quick_tails(kernel) and type(fixed) is NormalTKernel:  # Its mass has no closed form.
            quick = elementwise(_quick_log_mass, fixed)
            log_mass = with_derivatives_of(NormalTKernel.log_mass, quick, kernel)
        else:
            log_mass = kernel.log_mass()
        return cls(kernel=kernel, log_mass=log_mass, peak=fixed.peak())

    def by_quadrature(self, x: Array) -> Array:
        """The cumulative hazard Λ(x) = −log P(X > x) by quadrature, for a scalar x ≤ `kernel.far`.

        X has the unnormalised density k, of total mass M. The integral is over the side of x that
        does not hold the peak of x·k(x). That side's share of M is never near one, so nothing
        cancels:

            below the peak,  Λ = −log(1 − ∫₀ˣ k / M);
            from the peak,   Λ = log M − log k(x) − log ∫₀^∞ k(x + u)/k(x) du.

        One rule serves both, with its start and length selected, so a point pays for one.
        """
        kernel, near = self.kernel, x < self.peak
        fixed, point, log_mass = lax.stop_gradient((kernel, x, self.log_mass))
        reach = jnp.minimum(fixed.reach(jnp.maximum(point, self.peak)), fixed.far)
        length = jnp.where(near, jnp.maximum(point, fixed.central_width), reach)
        # A rule's limits have no derivatives. Stretching it onto [0, x] restores those in x, and
        # allows x = 0.
        start, stretch = jnp.where(near, 0, x), jnp.where(near, x / length, 1)
        # M/peak is a typical height of k, which in many dimensions could overflow.
        size = jnp.where(near, log_mass - log(self.peak), 0)
        width = fixed.width(lax.stop_gradient(start))
        nodes, weights = graded_rule(width, length, kernel.refine, for_tail=True)
        total = jnp.sum(weights * jnp.exp(kernel.log_ratio(start, stretch * nodes) - size))

        head = jnp.where(near, stretch * total * jnp.exp(size - self.log_mass), 0)
        return self._from_integrals(near, head, jnp.where(near, self.peak, x), reach, total)

    def _from_integrals(
        self, near: Array, head: Array, x: Array, reach: Array, total: Array
    ) -> Array:
        """Assemble −log P(X > x) from an integral of X's density k over one side of x.

        Where `near`, it uses `head`, the probability below x. Elsewhere it uses `total`, the
        integral of k(x + u)/k(x) for u from 0 to `reach`, and adds the tail beyond that.
        """
        tail = self.kernel.log(x) + log(jnp.where(near, 1, total) + self.kernel.rest(x, reach))
        return jnp.where(near, -log1p(-head), self.log_mass - tail)

    def by_quick_rule(self, x: Array) -> Array:
        """The cumulative hazard −log P(X > x), by a short quadrature meant for values only.

        It takes scalars with x ≤ `kernel.far`, and needs a `NormalTKernel`.
        """
        kernel, near = self.kernel, x < self.peak
        assert isinstance(kernel, NormalTKernel)
        reach = quick_reach(kernel, x)
        # k is flat below this length, so a smaller x rescales its integral, which cannot underflow.
        length = jnp.maximum(x, epsilon(x) * kernel.central_width)
        start, end = jnp.where(near, 0, x), jnp.where(near, length, reach)
        total = quick_integral(kernel, start, end, ONE_SIDE)
        head = total * (x / length) * jnp.exp(-self.log_mass)
        return self._from_integrals(near, head, x, reach, total)

    def far_out(self, x: Array) -> Array:
        """The cumulative hazard −log P(X > x) by the tail's asymptotic form, for a large x.

        It is meant for x ≥ `kernel.far`. The tail's mass is the density times Mills' ratio.
        """
        return self.log_mass - self.kernel.log(x) - self.kernel.log_far_mills(x)

    def with_far_tail(self, inside: Array, x: Array) -> Array:
        """−log P(X > x): the given `inside` up to `kernel.far`, and its asymptotic form beyond."""
        beyond = x > self.kernel.far
        return jnp.where(beyond, self.far_out(jnp.where(beyond, x, self.kernel.far)), inside)

    def clamped(self, x: Array) -> Array:
        """x capped at `kernel.far`, the point where the tail's asymptotic form takes over.

        At a tie it keeps all of x's derivative, as `jnp.minimum` does not.
        """
        return jnp.where(x > self.kernel.far, self.kernel.far, x)

    def plain_at(self, x: Array) -> Array:
        """The cumulative hazard −log P(X > x) at a finite scalar x ≥ 0, differentiably.

        It uses the general quadrature up to `kernel.far`, and the tail's asymptotic form beyond.
        """
        return self.with_far_tail(self.by_quadrature(self.clamped(x)), x)

    def at(self, x: Array) -> Array:
        """The cumulative hazard −log P(X > x) at a finite scalar x ≥ 0.

        The value comes from a faster formula if the density has one. The derivatives are always
        those of `plain_at`, the general method.
        """
        if not has_quick_tails(self.kernel):
            return self.plain_at(x)
        fixed, point = lax.stop_gradient((self, x))
        if isinstance(fixed.kernel, StudentKernel):
            value = student_hazard(fixed.kernel, fixed.log_mass, point)
        else:
            value = fixed.with_far_tail(fixed.by_quick_rule(fixed.clamped(point)), point)
        return with_derivatives_of(lambda pair: pair[0].plain_at(pair[1]), value, (self, x))

    def expansion(self, hazard: Array, x: Array) -> LogDerivatives:
        """The cumulative hazard Λ(x) = −log P(X > x), with its first two derivatives in log x.

        Returns (value, slope, curvature). `hazard` is the known value of Λ(x). With k for the
        density, the derivatives are h = x·Λ′ and h·(1 + x·k′/k + h).
        """
        slope = jnp.exp(log(x) + self.kernel.log(x) - self.log_mass + hazard)
        bend = 1 + x * self.kernel.log_slope(x) + slope
        return LogDerivatives(value=hazard, slope=slope, curvature=slope * bend)

    def guess(self, level: Array) -> Array:
        """A starting x for solving −log P(X > x) = `level` by iteration."""
        if not isinstance(self.kernel, NormalTKernel):
            return self.peak
        # Near zero Λ is x/M. Far out, either factor of k alone would put x a little further.
        central = jnp.exp(self.log_mass) * level * (1 + level)
        outer = self.kernel.reach_for(self.kernel.origin, level)
        return jnp.maximum(jnp.minimum(central, outer), smallest(level))

    def inverse(self, function: Callable[[Array], Array], level: Array, guess: Array) -> Array:
        """The x at which −log P(X > x), as computed by `function`, equals `level`.

        The search starts at `guess`, and is not differentiable.
        """
        return solve_rising(lambda x: self.expansion(function(x), x), level, guess)

    def tabulate(self) -> TabulatedHazard:
        """Compute −log P(X > x) on a grid from 0 to `kernel.far`, for each law in the batch.

        Returns the grid, its points x and the values there, both (laws, points), and the index at
        which each law's polynomial pieces begin in a joint table.
        """
        shape, origin = broadcast_shape(self), self.kernel.origin
        grid = grid_for(origin, self.kernel.doublings)
        column = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).reshape(-1, 1), self)
        nodes = column.kernel.central_width * grid.nodes().astype(origin.dtype)[None]
        first = grid.pieces * np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        values = elementwise(NormalisedKernel.by_quadrature, column, nodes)
        return TabulatedHazard(
            grid=grid, nodes=nodes, values=values, first_piece=jnp.asarray(first)
        )


def uses_table(kernel: Kernel, shape: tuple[int, ...]) -> bool:
    """Whether to interpolate tail probabilities in a table, for points of this shape.

    True if enough points share each set of `kernel`'s parameters for that to be faster, unless the
    kernel has several dimensions or the shape is symbolic.
    """
    sets = math.prod(broadcast_shape(kernel))
    # In several dimensions, Λ starts as too high a power for the table's polynomials.
    if kernel.dimension > 1 or is_symbolic(*shape):
        return False
    return math.prod(shape) >= POINTS_FOR_A_TABLE * sets > 0


def cumulative_hazard(kernel: Kernel, x: Array) -> Array:
    """−log P(X > x) for finite x ≥ 0, where X has the unnormalised density `kernel`.

    The result has the broadcast shape of the kernel and x.
    """
    kernel, singular = kernel.regular()
    normalised = NormalisedKernel.of(kernel)
    if uses_table(kernel, broadcast_shape(kernel, x)):
        grid, nodes, values, first = normalised.tabulate()
        inside = normalised.clamped(x)
        piece = first + grid.piece_of(inside * (1 / kernel.central_width))
        value = normalised.with_far_tail(interpolate(grid, nodes, values).at(piece, inside), x)
    else:
        value = elementwise(NormalisedKernel.at, normalised, x)
    return value + jnp.where(x > 0, singular, 0)
