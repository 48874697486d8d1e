"""Edges: the ends of quadrature panels on which a density with one bump is nearly a polynomial.

On each side of the centre the edges are evenly spaced in log(1 + distance/width), in which a power
tail is smooth over any number of decades. The width and the reach (the distance to the last edge)
are read from the density itself, so a range far out in a tail is resolved as well as the body is.

Edges are held fixed under differentiation, so derivatives come from under the integral sign. Only
those that lie on a limit move with it, which gives the boundary term of Leibniz's rule.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import is_double

LogDensity = Callable[[Array], Array]

# Over the longest reach, a panel's ends then differ by a factor of 3.2.
PANELS_A_SIDE = 48
# A side ends where the mass beyond has fallen by this factor, in float64 and in float32. An f with
# a mean grows more slowly than its reciprocal, so neither f nor a weight leaves the dtype's range.
LAST_SHARE = (1e-200, 1e-25)
# A side ends at most this many widths out, which is past the cut-off for the smallest supported β.
LONGEST_REACH = (2.0**80, 2.0**48)
# The density is first scanned at this many distances, spaced geometrically from this fraction of
# the width.
SCAN_POINTS, NEAREST_SCAN = 128, 2.0**-40


def scan_distances(width: Array, room: Array) -> Array:
    """Geometrically spaced distances at which to scan a density: (SCAN_POINTS, *room.shape).

    They run out to `room` or, if that is ∞, to LONGEST_REACH widths.
    """
    longest = width * LONGEST_REACH[0 if is_double(width) else 1]
    farthest = jnp.where(room == jnp.inf, longest, room)
    log_ratio = jnp.log(NEAREST_SCAN * width) - jnp.log(jnp.maximum(farthest, NEAREST_SCAN * width))
    steps = np.linspace(1, 0, SCAN_POINTS, dtype=width.dtype).reshape((-1,) + (1,) * room.ndim)
    return farthest[None] * jnp.exp(log_ratio[None] * steps)


def within(edges: Array, low: Array, high: Array) -> Array:
    """Clip `edges` to [low, high]. Unlike with `jnp.clip`, a tie takes the limit's derivatives."""
    return jnp.where(edges <= low, low, jnp.where(edges >= high, high, edges))


def clipped(x: ArrayLike, low: Array, high: Array) -> Array:
    """Clip `x` to [low, high]. A point exactly on a limit keeps its own derivatives."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def merged(*edges: Array) -> Array:
    """All the elements of these arrays of quadrature panel ends, as one sorted vector."""
    return jnp.sort(jnp.concatenate([each.ravel() for each in edges]))


def graded_edges(
    log_density: LogDensity, centre: Array, width: Array, low: Array, high: Array
) -> Array:
    """The sorted ends of quadrature panels, from `low` to `high` or to where the density dies out.

    Args:
        log_density: The log density, as a function of an array of points. It need not be
            normalised.
        centre: The density's kink, if it has one, and otherwise a point near its peak.
        width: At least the distance from `centre` over which the density changes appreciably.
        low: The lower limit, which may be −∞.
        high: The upper limit, which may be ∞.
    """
    centre, width, first, last = lax.stop_gradient((centre, width, low, high))
    start, sides = within(centre, first, last), np.array([[-1, 1]], centre.dtype)
    width, room = width + jnp.abs(start - centre), jnp.stack([start - first, last - start])
    distances = scan_distances(width, room)
    heights = lax.stop_gradient(log_density(within(start + sides * distances, first, last)))

    is_steep = jnp.abs(heights - heights[:1]) > 1
    widths = jnp.min(jnp.where(is_steep & (distances > 0), distances, width), axis=0, initial=width)
    log_masses = heights + jnp.log(distances)
    least = jnp.nanmax(log_masses) + math.log(LAST_SHARE[0 if is_double(width) else 1])
    matters = jnp.max(jnp.where(log_masses >= least, distances, 0), axis=0, keepdims=True)
    reach = jnp.min(jnp.where(distances > matters, distances, distances[-1:]), axis=0)

    shares = np.linspace(0, 1, PANELS_A_SIDE + 1, dtype=centre.dtype)[1:, None]
    offsets = widths[None] * jnp.expm1(jnp.log1p(reach / widths)[None] * shares)
    # A limit that is reached must be an edge, whatever the rounding.
    on_limit = (shares == 1) & (reach >= room * (1 - 2.0**-10))[None]
    below, above = jnp.where(on_limit, sides * jnp.inf, start + sides * offsets).T
    return within(jnp.concatenate([below[::-1], start[None], above]), low, high)
