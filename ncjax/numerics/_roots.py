"""Root finding at a bounded cost. Nothing here is differentiable.

`bisect` takes a fixed number of steps, and places the peaks and limits of integrands.
`solve_rising` goes on to full precision. Both solve an array of independent problems at once, given
an elementwise function. A caller that needs a root's derivatives attaches them afterwards, by the
implicit function theorem.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._dtypes import is_double, largest, smallest
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import largest_in_batch

# Halley's method is trusted for this many steps; after that every other step bisects.
TRUSTED_STEPS = 12
# Enough for those bisections alone to exhaust float64.
MOST_STEPS = 128
# A step as short as this in log x is the last: the error after it is about its cube.
DOUBLE_LAST_STEP, SINGLE_LAST_STEP = 3e-5, 2e-3
# Far from the root, Halley's step is kept within this factor of Newton's.
MOST_CORRECTION = 2.0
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
    """A point just past where `holds` turns false, by bisection in log x from `least` to `most`.

    Both ends are positive, and they broadcast.
    """
    least, most = jnp.broadcast_arrays(least, most)
    return jnp.exp(bisect(lambda s: holds(jnp.exp(s)), jnp.log(least), jnp.log(most), steps))


class LogDerivatives(NamedTuple):
    """A function of x, with its first and second derivatives in log x."""

    value: Array
    slope: Array
    curvature: Array


class _HalleySearch(NamedTuple):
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


def solve_rising(function: Callable[[Array], LogDerivatives], level: Array, guess: Array) -> Array:
    """The x > 0 at which a positive, rising function f reaches `level`; ∞ if none is finite.

    `function` gives f with its first two derivatives in log x. The search is Halley's method for g
    = log(f / level) against s = log x, which solves a power law in one step:

        s ← s − (g/g′) / (1 − g·g″/(2g′²)).

    A step that would leave the bracket around the root bisects it instead. `guess` broadcasts to
    the level's shape, which is the result's. A level that is not positive is returned as it is. For
    an f that may be flat, or whose derivatives are inexact, see `_crossing.py`.
    """
    tolerance = DOUBLE_LAST_STEP if is_double(level) else SINGLE_LAST_STEP
    top = math.log(largest(level)) - OVERFLOW_MARGIN

    def advance(search: _HalleySearch) -> _HalleySearch:
        position, x = search.position, jnp.exp(search.position)
        value, slope, curvature = function(x)
        lower = jnp.where(value < level, position, search.lower)
        upper = jnp.where(value < level, search.upper, position)
        error = log(value / level)
        step = error * (value / slope)
        # g′ = f′/f, and g″/g′² = f·f″/f′² − 1.
        divisor = 1 - error * (value / slope * (curvature / slope) - 1) / 2
        divisor = jnp.clip(jnp.nan_to_num(divisor, nan=1), 1 / MOST_CORRECTION, MOST_CORRECTION)
        halley = position - step / divisor
        # A steep function may be far from its level although the step is short.
        settled = (jnp.abs(halley - position) < tolerance) & (jnp.abs(error) < 1)
        settled &= (slope > 0) & (slope < jnp.inf)
        trusted = (search.steps < TRUSTED_STEPS) | (search.steps % 2 == 0)
        inside = trusted & (halley > lower) & (halley < upper)
        moved = jnp.where(settled | inside, halley, (lower + upper) / 2)
        # A midpoint that equals an end means that no number is left between them.
        done = settled | (moved == lower) | (moved == upper) | jnp.isnan(value)
        position = jnp.where(search.active, moved, position)
        return _HalleySearch(
            steps=search.steps + 1,
            position=position,
            lower=lower,
            upper=upper,
            active=search.active & ~done,
        )

    start = log(jnp.broadcast_to(guess, level.shape))
    first = _HalleySearch(
        steps=jnp.int32(0),
        position=start,
        lower=jnp.full_like(level, math.log(smallest(level))),
        upper=jnp.full_like(level, top),
        active=level > 0,
    )

    def unfinished(search: _HalleySearch) -> Array:
        return largest_in_batch(jnp.any(search.active)) & (search.steps < MOST_STEPS)

    found = lax.while_loop(unfinished, advance, first).position
    return jnp.where(
        level > 0, jnp.where(found > top - OVERFLOW_MARGIN, jnp.inf, jnp.exp(found)), level
    )
