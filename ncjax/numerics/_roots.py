"""Root finding at a bounded cost. Nothing here is differentiable.

`bisect` takes a fixed number of steps, and places the peaks and limits of integrands.
`solve_rising` goes on to full precision. Both solve an array of independent problems at once, given
an elementwise function. A caller that needs a root's derivatives attaches them afterwards, by the
implicit function theorem.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._dtypes import epsilon, largest, smallest
from ncjax.runtime._mapping import largest_in_batch

# Newton's method is trusted for this many steps; after that every other step bisects.
TRUSTED_STEPS = 12
# Enough for those bisections alone to exhaust float64.
MOST_STEPS = 128
# A Newton step of this share of √ε is the last: the error after it is about its square.
LAST_STEP_SHARE = 1 / 16
# The bracket ends this far below overflow in log x, and a root as near to that end counts as ∞.
OVERFLOW_MARGIN = 1e-3


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    """A point just past where `holds` turns false, going from `inside` to `outside`.

    The ends have the result's shape, and either may be the larger. The error is at most their
    distance over 2^steps. If `holds` never fails, the result is `outside`.
    """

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
    """The state of `solve_rising`. All but `steps` have the level's shape.

    Attributes:
        steps: The scalar count of steps taken.
        position: The current log x.
        lower: A log x below the root.
        upper: A log x at or above the root.
        active: Which elements are still moving.
    """

    steps: Array
    position: Array
    lower: Array
    upper: Array
    active: Array


def solve_rising(function: Callable[[Array], Array], level: Array, guess: Array) -> Array:
    """The x > 0 at which a positive, rising function f reaches `level`; ∞ if none is finite.

    It is Newton's method for log f against s = log x, which solves a power law in one step:

        s ← s − log(f / level)·f / (x·f′).

    A step that would leave the bracket bisects it instead. `guess` broadcasts to the level's shape,
    which is the result's. A level that is zero or NaN is returned as it is.
    """
    tolerance = math.sqrt(epsilon(level)) * LAST_STEP_SHARE
    top = math.log(largest(level)) - OVERFLOW_MARGIN

    def advance(search: _Search) -> _Search:
        position, x = search.position, jnp.exp(search.position)
        # With x as the tangent, the slope is x·f′.
        value, slope = jax.jvp(function, (x,), (x,))
        lower = jnp.where(value < level, position, search.lower)
        upper = jnp.where(value < level, search.upper, position)
        newton = position - jnp.log(value / level) * (value / slope)
        settled = (jnp.abs(newton - position) < tolerance) & (slope < jnp.inf)
        trusted = (search.steps < TRUSTED_STEPS) | (search.steps % 2 == 0)
        inside = trusted & (newton > lower) & (newton < upper)
        moved = jnp.where(settled | inside, newton, (lower + upper) / 2)
        # A midpoint that equals an end means that no number is left between them.
        done = settled | (moved == lower) | (moved == upper) | jnp.isnan(value)
        position = jnp.where(search.active, moved, position)
        return _Search(
            steps=search.steps + 1,
            position=position,
            lower=lower,
            upper=upper,
            active=search.active & ~done,
        )

    start = jnp.log(jnp.broadcast_to(guess, level.shape))
    first = _Search(
        steps=jnp.int32(0),
        position=start,
        lower=jnp.full_like(level, math.log(smallest(level))),
        upper=jnp.full_like(level, top),
        active=level > 0,
    )

    def unfinished(search: _Search) -> Array:
        return largest_in_batch(jnp.any(search.active)) & (search.steps < MOST_STEPS)

    found = lax.while_loop(unfinished, advance, first).position
    return jnp.where(
        level > 0, jnp.where(found > top - OVERFLOW_MARGIN, jnp.inf, jnp.exp(found)), level
    )
