"""The inverse of a kernel's cumulative hazard Λ.

A point with parameters of its own is solved by Halley's method. Where many share their parameters,
a table of Λ is inverted, which takes a binary search. That search is done only at the nodes of a
second table, of the quantile itself, in which a point's piece can be read from its bits.
Derivatives come afterwards, from `reparameterise`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.kernels._hazard import NormalisedKernel, cumulative_hazard, uses_table
from ncjax.kernels._kernel import Kernel
from ncjax.numerics._interpolation import (
    InterpolationGrid,
    InterpolationTable,
    grid_for,
    interpolate,
)
from ncjax.runtime._dtypes import is_double
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._mapping import broadcast_shape, elementwise, largest_in_batch

# The second table's argument is the odds times this, which makes its first pieces short enough. It
# reaches odds of 2⁶⁶, beyond those of any draw.
STRETCH, OCTAVES = 4.0, 68
# A piece of the second table is used if its relative difference from the first table is at most
# this, at the point where its error is largest.
DOUBLE_AGREEMENT, SINGLE_AGREEMENT = 5e-12, 1e-5


def _checked_table(
    grid: InterpolationGrid, exact: Callable[[Array], Array], dtype: np.dtype
) -> InterpolationTable:
    """A piecewise polynomial for the functions `exact` on `grid`, whose inaccurate pieces give NaN.

    `exact` maps shape (1, points), in `dtype`, to (functions, points). Each piece is tested at one
    point between its nodes. It is inaccurate where, for example, a short-tailed law's quantile
    jumps across the dip between its modes.
    """
    nodes = grid.nodes()
    middle = grid.degree // 2
    probes = (nodes[middle :: grid.degree] + nodes[middle + 1 :: grid.degree]) / 2
    points = jnp.asarray(np.concatenate([nodes, probes])[None], dtype)
    values, truths = jnp.split(exact(points), [len(nodes)], axis=1)
    table = interpolate(grid, jnp.broadcast_to(points[:, : len(nodes)], values.shape), values)
    pieces = jnp.arange(truths.size, dtype=np.int32).reshape(truths.shape)
    errors = jnp.abs(table.at(pieces, points[:, len(nodes) :]) - truths)
    is_good = errors <= (DOUBLE_AGREEMENT if is_double(points) else SINGLE_AGREEMENT) * truths
    return table._replace(starts=jnp.where(is_good.ravel(), table.starts, jnp.nan))


def solve_hazard(kernel: Kernel, odds: Array) -> Array:
    """The quantile x at which P(X < x)/P(X > x) = `odds`, with gradients stopped.

    X has the unnormalised density `kernel`, and the arguments broadcast. Odds keep their digits
    both near zero and far out. The equation solved is −log P(X > x) = log(1 + `odds`).
    """
    kernel, odds = lax.stop_gradient((kernel, odds))
    normalised = NormalisedKernel.of(kernel)
    if not uses_table(kernel, broadcast_shape(kernel, odds)):
        return elementwise(
            lambda one, level: one.inverse(one.at, level, one.guess(level)), normalised, log1p(odds)
        )
    grid, nodes, values, first = normalised.tabulate()
    backward, sets = interpolate(grid, values, nodes), first // grid.pieces

    def within(first: Array, level: Array) -> Array:
        """The x at which the tabulated −log P(X > x) is `level`, or NaN beyond the table's end.

        `first` is the index at which each law's polynomial pieces begin in the table.
        """
        x = jnp.where(level == 0, 0, backward.search_at(first, grid.pieces, level))
        return jnp.where(level > values[:, -1].reshape(first.shape), jnp.nan, x)

    def anywhere(level: Array) -> Array:
        """The x at which −log P(X > x) is `level`, by the table or else the asymptotic form."""
        x = within(first, level)
        beyond = jnp.isnan(x) & (level > 0)
        found = normalised.inverse(normalised.far_out, jnp.where(beyond, level, 0), kernel.far)
        return jnp.where(beyond, found, x)

    direct, place = grid_for(odds, OCTAVES), STRETCH * odds
    table = _checked_table(
        direct, lambda at: within(first.reshape(-1, 1), log1p(at / STRETCH)), odds.dtype
    )
    x = table.at(sets * direct.pieces + direct.piece_of(place), place)
    x = jnp.where(place < 2.0**OCTAVES, x, jnp.nan)
    # The second table rarely misses a point, so the search is skipped when it misses none.
    return lax.cond(
        largest_in_batch(jnp.any(jnp.isnan(x))),
        lambda: jnp.where(jnp.isnan(x), anywhere(log1p(odds)), x),
        lambda: x,
    )


@jax.custom_jvp
def reparameterise(kernel: Kernel, level: Array, x: Array) -> Array:
    """`x`, with the derivatives that it has as the solution of −log P(X > x) = `level`.

    X has the unnormalised density k = `kernel`, with the parameters θ. Write Λ for −log P(X > x).
    Differentiating Λ(x; θ) = level gives

        dx = (d level − ∂Λ/∂θ·dθ) / Λ′(x),

    and 1/Λ′ is Mills' ratio, exp(−Λ)·∫k / k(x). Only the level's derivatives are read, so a draw
    that was made in another way can use this. That is implicit reparameterisation (Figurnov,
    Mohamed and Mnih, 2018). The kernel and the level broadcast to the shape of `x`.
    """
    return x


@reparameterise.defjvp
def _reparameterise_jvp(
    primals: tuple[Kernel, Array, Array], tangents: tuple[Kernel, Array, Array]
) -> tuple[Array, Array]:
    # x comes through `reparameterise` again, so that higher derivatives follow the same rule.
    kernel, x = primals[0], reparameterise(*primals)
    kernel_tangent, level_tangent, _ = tangents
    finite = jnp.where(x == jnp.inf, 1, x)
    value, change = jax.jvp(lambda k: cumulative_hazard(k, finite), (kernel,), (kernel_tangent,))
    mills_ratio = jnp.exp(kernel.log_mass() - kernel.log(finite) - value)
    return x, jnp.where(x == jnp.inf, 0, (level_tangent - change) * mills_ratio)
