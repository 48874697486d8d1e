"""A kernel's cumulative hazard Λ(x) = −log(the share of its mass beyond x), and the inverse.

Λ is accurate in relative terms, so it carries both the far tail and the mass near zero.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.kernels._kernel import Kernel
from ncjax.numerics._interpolation import Grid, grid_for, interpolate
from ncjax.numerics._quadrature import graded_rule
from ncjax.numerics._roots import solve_rising
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._mapping import broadcast_shape, elementwise

# A table pays once each set of parameters serves this many points: about twice its nodes.
POINTS_FOR_A_TABLE = 8192


class NormalisedKernel(NamedTuple):
    """A kernel, with what each of its points would otherwise compute again."""

    kernel: Kernel
    log_mass: Array
    peak: Array

    @classmethod
    def of(cls, kernel: Kernel) -> "NormalisedKernel":
        return cls(kernel, kernel.log_mass(), lax.stop_gradient(kernel).peak())

    def by_quadrature(self, x: Array) -> Array:
        """Λ for scalars up to `far`. It integrates the side of x that does not hold the peak."""
        kernel, near = self.kernel, x < self.peak
        fixed, point, log_mass = lax.stop_gradient((kernel, x, self.log_mass))
        reach = jnp.minimum(fixed.reach(jnp.maximum(point, self.peak)), fixed.far)
        length = jnp.where(near, jnp.maximum(point, fixed.central_width), reach)
        start, stretch = jnp.where(near, 0, x), jnp.where(near, x / length, 1)
        size = jnp.where(near, log_mass - log(self.peak), 0)
        width = fixed.width(lax.stop_gradient(start))
        nodes, weights = graded_rule(width, length, kernel.refine, for_tail=True)
        total = jnp.sum(weights * jnp.exp(kernel.log_ratio(start, stretch * nodes) - size))

        head = jnp.where(near, stretch * total * jnp.exp(size - self.log_mass), 0)
        x = jnp.where(near, self.peak, x)
        rest = jnp.exp(kernel.log_ratio(x, reach) + kernel.log_far_mills(x + reach))
        tail = kernel.log(x) + log(jnp.where(near, 1, total) + rest)
        return jnp.where(near, -log1p(-head), self.log_mass - tail)

    def far_out(self, x: Array) -> Array:
        """Λ beyond `far`."""
        return self.log_mass - self.kernel.log(x) - self.kernel.log_far_mills(x)

    def joined(self, inside: Array, x: Array) -> Array:
        beyond = x > self.kernel.far
        return jnp.where(beyond, self.far_out(jnp.where(beyond, x, self.kernel.far)), inside)

    def clamped(self, x: Array) -> Array:
        return jnp.where(x > self.kernel.far, self.kernel.far, x)

    def plain(self, x: Array) -> Array:
        return self.joined(self.by_quadrature(self.clamped(x)), x)

    def tabulate(self) -> tuple[Grid, Array, Array, Array]:
        """A grid, its nodes and Λ there for each set of parameters, and each set's first piece."""
        shape, origin = broadcast_shape(self), self.kernel.origin
        grid = grid_for(origin, self.kernel.doublings)
        column = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).reshape(-1, 1), self)
        nodes = column.kernel.central_width * grid.nodes().astype(origin.dtype)[None]
        first = grid.pieces * np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return (
            grid,
            nodes,
            elementwise(NormalisedKernel.by_quadrature, column, nodes),
            jnp.asarray(first),
        )


def uses_table(kernel: Kernel, shape: tuple[int, ...]) -> bool:
    """Whether points of this shape share their parameters enough for a table to be faster."""
    sets = math.prod(broadcast_shape(kernel))
    # In several dimensions, Λ starts as too high a power for the table's polynomials.
    return kernel.dimension == 1 and math.prod(shape) >= POINTS_FOR_A_TABLE * sets > 0


def cumulative_hazard(kernel: Kernel, x: Array) -> Array:
    """Λ(x) for finite x ≥ 0."""
    kernel, singular = kernel.regular()
    half = NormalisedKernel.of(kernel)
    if uses_table(kernel, broadcast_shape(kernel, x)):
        grid, nodes, values, first = half.tabulate()
        inside = half.clamped(x)
        piece = first + grid.piece_of(inside * (1 / kernel.central_width))
        value = half.joined(interpolate(grid, nodes, values).at(piece, inside), x)
    else:
        value = elementwise(NormalisedKernel.plain, half, x)
    return value + jnp.where(x > 0, singular, 0)


def solve_hazard(kernel: Kernel, level: Array) -> Array:
    """The x at which Λ(x) = `level`, without derivatives."""
    kernel, level = lax.stop_gradient((kernel, level))
    half = NormalisedKernel.of(kernel)
    if not uses_table(kernel, broadcast_shape(kernel, level)):
        return elementwise(lambda one, level: solve_rising(one.plain, level, one.peak), half, level)
    grid, nodes, values, first = half.tabulate()
    table = interpolate(grid, values, nodes)
    x = jnp.where(level == 0, 0, table.search_at(first, grid.pieces, level))
    beyond = level > values[:, -1].reshape(first.shape)

    def with_far_points() -> Array:
        found = solve_rising(half.far_out, jnp.where(beyond, level, 0), kernel.far)
        return jnp.where(beyond, found, x)

    return lax.cond(jnp.any(beyond), with_far_points, lambda: x)


@jax.custom_jvp
def reparameterise(kernel: Kernel, level: Array, x: Array) -> Array:
    """`x`, with the derivatives that it has as the solution of Λ(x) = `level`.

    Only the level's derivatives are read, so a draw that was made in another way can use this.
    """
    return x


@reparameterise.defjvp
def _reparameterise_jvp(
    primals: tuple[Kernel, Array, Array], tangents: tuple[Kernel, Array, Array]
) -> tuple[Array, Array]:
    kernel, x = primals[0], reparameterise(*primals)
    finite = jnp.where(x == jnp.inf, 1, x)
    value, change = jax.jvp(lambda k: cumulative_hazard(k, finite), (kernel,), tangents[:1])
    mills_ratio = jnp.exp(kernel.log_mass() - kernel.log(finite) - value)
    return x, jnp.where(x == jnp.inf, 0, (tangents[1] - change) * mills_ratio)
