"""The mode, and the integral of an exponentially tilted density. Both first search for a peak."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions.integrals._edges import (
    LogDensity,
    graded_edges,
    merged,
    scan_distances,
    within,
)
from ncjax.distributions.integrals._expectation import limits_within, scaled_rule, weighted_sum
from ncjax.runtime._dtypes import epsilon

if TYPE_CHECKING:
    from ncjax.distributions._univariate import UnivariateDistribution

# Each round narrows the search at least 60-fold.
ROUNDS = 6
# The mode is first sought at this many points in each panel.
POINTS_IN_A_PANEL = 4
# Newton's last step to the mode is trusted if it changes the log density by less than this many
# epsilons. A longer one shows that the peak is on a limit.
POLISH_ROUNDINGS = 1e4


def _zoom(log_density: LogDensity, points: Array, choose: Callable[[Array], Array]) -> Array:
    """Locate a peak by repeatedly refining the grid around the point that `choose` picks.

    `choose` maps the points' log densities to an index. `points` must be sorted, in either order.
    """
    shares = np.linspace(0, 1, len(points), dtype=points.dtype)

    def closer(_: Array, points: Array) -> Array:
        best = points[choose(lax.stop_gradient(log_density(points)))]
        # Points may repeat, so the neighbours are found by value.
        ahead = jnp.sign(points[-1] - points[0]) * (points - best)
        start = points[jnp.argmax(jnp.where(ahead < 0, ahead, -jnp.inf))]
        end = points[-1 - jnp.argmin(jnp.where(ahead > 0, ahead, jnp.inf)[::-1])]
        before = best + (start - best) * (1 - 2 * shares)
        after = best + (end - best) * (2 * shares - 1)
        return jnp.where(shares < 0.5, before, after)

    return lax.fori_loop(0, ROUNDS, closer, lax.stop_gradient(points))[len(points) // 2]


def _highest(heights: Array) -> Array:
    """The index of the largest height, or of the last one if several tie."""
    return len(heights) - 1 - jnp.argmax(heights[::-1])


def _last_summit(heights: Array) -> Array:
    """The index of the last local maximum of `heights`."""
    rises = jnp.append(True, heights[1:] > heights[:-1])
    return jnp.max(jnp.where(rises, jnp.arange(len(heights)), 0))


def mode_by_search(law: "UnivariateDistribution") -> Array:
    """The mode of a single law, by repeatedly refining a grid.

    The derivatives come from a last Newton step or, for a peak on an end of the support or a kink,
    from that point.
    """
    edges = law.edges(*limits_within(law, -jnp.inf, jnp.inf))
    shares = np.arange(POINTS_IN_A_PANEL, dtype=edges.dtype)[None] / POINTS_IN_A_PANEL
    points = jnp.append(edges[:-1, None] + jnp.diff(edges)[:, None] * shares, edges[-1])
    x = _zoom(lax.stop_gradient(law).log_prob, points, _highest)

    def slope(x: Array) -> Array:
        return jax.jvp(law.log_prob, (x,), (jnp.ones_like(x),))[1]

    first, second = jax.jvp(slope, (x,), (jnp.ones_like(x),))
    is_smooth = first * first < -second * (POLISH_ROUNDINGS * epsilon(x))
    polished = x - jnp.where(is_smooth, first, 0) / jnp.where(is_smooth, second, 1)
    edge = edges[jnp.argmin(jnp.abs(edges - x))]
    is_on_edge = jnp.abs(edge - x) <= epsilon(x) ** 0.5 * law.centre_and_width()[1]
    return jnp.where(is_smooth | ~is_on_edge, polished, edge)


def log_tilted_mass(law: "UnivariateDistribution", t: Array, low: Array, high: Array) -> Array:
    """log E[exp(tX); low < X ≤ high] by quadrature, where X has this single law.

    The expectation must be finite. The factor exp(tx) can raise a second bump far out, or press the
    mass against a limit. So panels around the farthest peak in t's direction are added to the law's
    own.
    """
    low, high = limits_within(law, low, high)
    is_empty = low >= high
    centre, width = lax.stop_gradient(law.centre_and_width())
    low, high = jnp.where(is_empty, centre, low), jnp.where(is_empty, centre, high)
    fixed, tilt, first, last = lax.stop_gradient((law, t, low, high))
    start, sign = within(centre, first, last), jnp.where(t < 0, -1, 1).astype(t.dtype)

    def fixed_height(x: Array) -> Array:
        return tilt * (x - start) + fixed.log_prob(x)

    distances = jnp.append(0, scan_distances(width, jnp.where(t < 0, start - first, last - start)))
    peak = _zoom(fixed_height, within(start + sign * distances, first, last), _last_summit)
    far = graded_edges(fixed_height, peak, width + jnp.abs(peak - start), low, high)
    edges = merged(law.edges(low, high), far)
    rule, size = scaled_rule(lambda x: t * (x - start) + law.log_prob(x), edges, low, high)
    total = weighted_sum(rule.weights, jnp.ones_like(rule.weights))
    is_empty |= total == 0
    return jnp.where(is_empty, -jnp.inf, t * start + size + jnp.log(jnp.where(is_empty, 1, total)))
