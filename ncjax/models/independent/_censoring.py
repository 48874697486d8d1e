"""The censored values of a law with a kernel: finding them, and their tails to second order.

A tail is a quadrature, and costs as much as some hundreds of exact values. So the censored values
of each tile are gathered, and only they are integrated.

Autodiff of the law's own `log_tail` would move every node with the point. Here the nodes stay where
they are for the present distance d₀, and only the kernel varies under them. The strip from d₀ to
d = d₀ + δ is added by the trapezoid rule, which is exact to second order in δ:

    ∫ from d₀ to d of k  =  k(d₀)·strip,    with    strip = δ·(1 + k(d)/k(d₀))/2.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.kernels._kernel import Kernel
from ncjax.models._observations import Observations, Tile, filled, leave_out
from ncjax.numerics._derivatives import absolute
from ncjax.runtime._fusion import materialise
from ncjax.runtime._logarithm import one_minus_exp
from ncjax.runtime._mapping import largest_in_batch
from ncjax.runtime._tiles import total_of

Result = TypeVar("Result")

# A tile's censored values are integrated in batches, whose size is this share of the tile's width
# and at least this many. That wastes little, and leaves an accelerator few steps to take.
BATCH_SHARE, LEAST_BATCH = 1 / 64, 15
# Up to this width, comparing with every count is quicker than a binary search.
WIDEST_COMPARISON = 1024


def exact_values(observations: Observations) -> Observations:
    """The observations without those that are censored."""

    def exact(tile: Tile) -> Tile:
        assert tile.censored is not None
        return leave_out(tile, tile.censored != 0)._replace(censored=None)

    return observations.viewed(exact)


def total_over_censored(observations: Observations, function: Callable[[Tile], Result]) -> Result:
    """The sum of `function(tile)` over a series' censored observations only.

    The censored rows are gathered into short tiles, which are padded with missing rows.
    """

    def of_tile(tile: Tile) -> Result:
        assert tile.censored is not None
        so_far, width = jnp.cumsum(tile.censored != 0, dtype=np.int32), len(tile.values)
        size = max(int(BATCH_SHARE * width), LEAST_BATCH)
        method = "compare_all" if width <= WIDEST_COMPARISON else "scan"

        def of_batch(index: Array) -> Result:
            ranks = size * index + jnp.arange(1, size + 1, dtype=np.int32)
            places = jnp.searchsorted(so_far, ranks, method=method)
            batch = jax.tree.map(lambda array: array.at[places].get(mode="clip"), tile)
            return function(leave_out(batch, ranks > so_far[-1]))

        return total_of(of_batch, largest_in_batch((so_far[-1] + (size - 1)) // size))

    return observations.total(of_tile)


def _log_integral(kernel: Kernel, distance: Array, is_head: Array) -> Array:
    """The log of an integral of the unnormalised density k of `kernel`, for a scalar `distance`.

    If `is_head`, the integral is k's mean on [0, distance]. Otherwise it is Mills' ratio: k's mass
    beyond the distance, divided by k(distance).
    """
    fixed, start = lax.stop_gradient(kernel), jnp.where(is_head, 0, distance)
    length = jnp.where(is_head, fixed.central_width, jnp.minimum(fixed.reach(start), fixed.far))
    (nodes, weights), size = fixed.rule_from(start, length)
    nodes = materialise(nodes * jnp.where(is_head, distance / length, 1))
    weights = materialise(weights * jnp.where(is_head, 1 / length, 1))
    terms = weights * jnp.exp(kernel.log_ratio(start, nodes) - size)
    reach = jnp.where(is_head, fixed.far, length)
    rest = kernel.rest(start, reach, size)
    return size + jnp.log(materialise(jnp.sum(terms)) + jnp.where(is_head, 0, materialise(rest)))


def _local_hazard(kernel: Kernel, distance: Array) -> Array:
    """Minus the log of the share of the kernel's mass that lies beyond each of the distances.

    This cumulative hazard has the right value and first two derivatives, but no higher ones. Near
    zero it comes from the mass below the distance, which avoids cancellation.
    """
    present = lax.stop_gradient(distance)
    is_head, delta = present < kernel.central_width, distance - present
    # The kernel's mass is Mills' ratio at zero, and so only one more point.
    points = jnp.append(present, kernel.origin), jnp.append(is_head, False)
    logs = materialise(jax.vmap(_log_integral, (None, 0, 0))(kernel, *points))
    integral, log_mass, log_height = jnp.exp(logs[:-1]), logs[-1], materialise(kernel.log(present))
    strip = materialise(delta * (1 + jnp.exp(kernel.log_ratio(present, delta))) / 2)
    head = (present * integral + jnp.exp(log_height) * strip) * jnp.exp(-log_mass)
    from_tail = log_mass - log_height - jnp.log(jnp.where(is_head, 1, integral - strip))
    return materialise(jnp.where(is_head, -jnp.log1p(-jnp.where(is_head, head, 0)), from_tail))


def censored_terms(law: UnivariateDistribution, tile: Tile) -> Array:
    """The log-likelihood of each censored value in `tile`: the log probability of its tail.

    This is a quicker `law.log_tail`, of which only the first two derivatives, in the values and in
    the law's parameters, are right.
    """
    assert isinstance(law, KernelDistribution)
    assert tile.censored is not None
    offsets = filled(tile) - law.centre
    below = offsets < 0
    hazard = _local_hazard(law.kernel, materialise(absolute(offsets) / law.units.pick(below)))
    own, other, outward = (
        law.shares.pick(below),
        law.shares.pick(~below),
        below == (tile.censored < 0),
    )
    # The tail that points away from the centre is own·exp(−Λ), and the other holds the rest.
    inner = other + own * one_minus_exp(hazard)
    return jnp.log(materialise(jnp.where(outward, own, inner))) - jnp.where(outward, hazard, 0)
