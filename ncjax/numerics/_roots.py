"""Root finding at a bounded cost. Nothing here is differentiable."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._dtypes import epsilon, largest, smallest

# Newton's method is trusted for this many steps; after that every other step bisects.
TRUSTED_STEPS = 12
# Enough for those bisections alone to exhaust float64.
MOST_STEPS = 128


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    """A point just past where `holds` turns false, going from `inside` to `outside`."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = bracket
        middle = (inside + outside) / 2
        keep = holds(middle)
        return jnp.where(keep, middle, inside), jnp.where(keep, outside, middle)

    return lax.fori_loop(0, steps, halve, (inside, outside))[1]


def bisect_in_log(holds: Callable[[Array], Array], least: Array, most: Array, steps: int) -> Array:
    """`bisect` upward between two positive numbers, halving their ratio's logarithm."""
    least, most = jnp.broadcast_arrays(least, most)
    return jnp.exp(bisect(lambda s: holds(jnp.exp(s)), jnp.log(least), jnp.log(most), steps))


class _Search(NamedTuple):
    steps: Array
    position: Array
    lower: Array
    upper: Array
    active: Array


def solve_rising(function: Callable[[Array], Array], level: Array, guess: Array) -> Array:
    """The x > 0 at which a positive, rising function reaches `level`; ∞ if none is finite.

    It is Newton's method on both logarithms, inside a bracket.
    """
    tolerance = math.sqrt(epsilon(level)) / 16
    top = math.log(largest(level)) - 1e-3

    def advance(search: _Search) -> _Search:
        position, x = search.position, jnp.exp(search.position)
        value, slope = jax.jvp(function, (x,), (x,))
        lower = jnp.where(value < level, position, search.lower)
        upper = jnp.where(value < level, search.upper, position)
        newton = position - jnp.log(value / level) * (value / slope)
        settled = (jnp.abs(newton - position) < tolerance) & (slope < jnp.inf)
        trusted = (search.steps < TRUSTED_STEPS) | (search.steps % 2 == 0)
        inside = trusted & (newton > lower) & (newton < upper)
        moved = jnp.where(settled | inside, newton, (lower + upper) / 2)
        done = settled | (moved == lower) | (moved == upper) | jnp.isnan(value)
        position = jnp.where(search.active, moved, position)
        return _Search(search.steps + 1, position, lower, upper, search.active & ~done)

    ends = (jnp.full_like(level, end) for end in (math.log(smallest(level)), top))
    start = jnp.log(jnp.broadcast_to(guess, level.shape))
    found = lax.while_loop(
        lambda search: jnp.any(search.active) & (search.steps < MOST_STEPS),
        advance,
        _Search(jnp.int32(0), start, next(ends), next(ends), level > 0),
    ).position
    return jnp.where(level > 0, jnp.where(found > top - 1e-3, jnp.inf, jnp.exp(found)), level)
