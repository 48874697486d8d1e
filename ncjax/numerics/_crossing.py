"""Root finding for a rising function that may be flat, or whose slope may be inexact.

A mixture's tail is flat between its parts, and far out a sum's density is mostly rounding error. So
a value near the level does not show that the root is near, and only a bracket does. Newton's steps
aim a little past the level. The one that comes close then also closes the bracket, and an ordinary
root costs no further evaluation.

The bracket is kept in x, so that a root far from the centre keeps its digits. Nothing here is
differentiable.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.numerics._roots import TRUSTED_STEPS
from ncjax.runtime._dtypes import epsilon, is_double, largest, smallest
from ncjax.runtime._fusion import materialise
from ncjax.runtime._mapping import largest_in_batch

# Enough for every other step to bisect float64's range to the last digit, even 1e-18 from zero.
MOST_STEPS = 256
# The last step is from this near the level, in relative terms, and is at most this long in s. It
# leaves about the square of each. These pairs are for float64 and float32.
LAST_ERROR, LAST_STEP = (2e-8, 4e-4), (2e-7, 2e-3)
# A step aims past the level by this share of its error, so that the bracket still shrinks fast,
# but by at least this many roundings, so that the change across the bracket is not noise.
OVERSHOOT, LEAST_OVERSHOOT = 1 / 8, 64
# A slope is believed if the bracket's length is within this share of what that slope implies.
MOST_MISMATCH = 0.25
# A flat stretch could hide in that mismatch, so the mismatch is also limited to this in s. An
# ordinary function's curvature accounts for less.
MOST_HIDDEN = (1e-6, 1e-3)
# A step as short as this in s is taken along the tangent in x, where floats may be more finely
# spaced.
SHORT_STEP = 2e-3
# A flat stretch within this many rounding errors of the level counts as at the level, since
# computing a log weight makes a few.
TIE_ROUNDINGS = 4
# The first bracket ends at this many times the log of the largest number: exp(s/2) is still a
# normal float there.
FARTHEST = 1.9


class Chart(NamedTuple):
    """A change of variable from s on the whole line to x between `low` and `high`.

    With y = width·sinh s, x − centre is y/(1 + |y|/L), where L is the distance to the end on that
    side. So any tail's logarithm is nearly a power of s or of exp s. Either end may be infinite.
    """

    centre: Array
    width: Array
    low: Array
    high: Array

    def at(self, s: Array) -> tuple[Array, Array]:
        """The point x between `low` and `high` for the unbounded coordinate s, and dx/ds there.

        The formula is written in exp(|s|/2), so as to overflow only when x does.
        """
        end = jnp.where(s < 0, self.low, self.high)
        room, large = end - self.centre, jnp.exp(jnp.abs(s) / 2)
        small = 1 / large
        fourth = (small * small) ** 2
        crowding = (1 - fourth) * large * (self.width / jnp.abs(room))
        ratio = 1 / (2 * small + crowding)
        offset = jnp.sign(s) * self.width * (1 - fourth) * ratio * large
        x = jnp.where(crowding < 2 * small, self.centre + offset, end - 2 * room * small * ratio)
        return x, 2 * self.width * (1 + fourth) * ratio * ratio


class _Point(NamedTuple):
    """An end of the bracket. Its `error` is log(f / level), or infinite if it was not tried."""

    x: Array
    s: Array
    error: Array


class _CrossingSearch(NamedTuple):
    """The state of `find_crossing`. All but `steps` have the level's shape.

    Attributes:
        steps: The scalar count of steps taken.
        s: The coordinate of the next point to try.
        x: The next point to try, or NaN if it is to be computed from `s`. In the end, the result.
        last: The point that was tried last.
        other: The bracket's other end.
        active: Which elements are still moving.
    """

    steps: Array
    s: Array
    x: Array
    last: _Point
    other: _Point
    active: Array


def _next_above(x: Array) -> Array:
    """The first or second float above x, by a product, since XLA flushes tiny differences to 0."""
    return jnp.where(x == 0, smallest(x), x * (1 + jnp.sign(x) * epsilon(x)))


def _interior(one: Array, other: Array) -> tuple[Array, Array]:
    """The ends of the floats strictly between two numbers, each perhaps one float further in.

    They come as (lowest, highest), and are out of order if no float is left between.
    """
    return _next_above(jnp.minimum(one, other)), -_next_above(-jnp.maximum(one, other))


def find_crossing(
    function: Callable[[Array], tuple[Array, Array]],
    level: Array,
    chart: Chart,
    guess: Array,
    takes_last: Array,
) -> Array:
    """The x at which a positive, rising function f reaches `level`.

    It is Newton's method for log(f / level) against s, an unbounded coordinate that `chart` maps to
    x. It keeps a bracket around the root, and a step that would leave the bracket bisects it
    instead.

    Args:
        function: Gives f at each x, and the reciprocal of its slope.
        level: Positive, and of the result's shape. The other arrays broadcast to it.
        chart: The range of x, and its coordinate s.
        guess: The s at which to start.
        takes_last: If f is flat at the level, whether to return that stretch's last x, not its
            first.

    Returns:
        The root. It is ∞ if the root is above the largest float, and NaN if the level is not
        positive or f is NaN at a point that is tried.
    """
    rounding, most, precision = epsilon(level), largest(level), 0 if is_double(level) else 1
    last_error, last_step = LAST_ERROR[precision], LAST_STEP[precision]
    # The level moves off any flat stretch, towards the end that is wanted. The last step undoes
    # that.
    slack = TIE_ROUNDINGS * rounding * (level + 1)
    shift = jnp.where(takes_last, slack, -slack)

    def advance(search: _CrossingSearch) -> _CrossingSearch:
        x, speed = chart.at(search.s)
        x = jnp.where(jnp.isnan(search.x), x, search.x)
        x = materialise(jnp.clip(x, *_interior(search.last.x, search.other.x)))
        value, run = function(x)
        error = jnp.log(jnp.maximum(value, 0) / (level + shift))
        has_crossed = (error < 0) != (search.last.error < 0)
        other = _Point(
            *(jnp.where(has_crossed, *pair) for pair in zip(search.last, search.other, strict=True))
        )

        # Magnified, the difference of two tiny x is not flushed to zero.
        zoom = jnp.where(jnp.abs(x) + speed < 1, rounding**-2, 1).astype(x.dtype)
        # Lengths are in s, and `run` is the one over which the error changes by 1.
        length, run = jnp.abs(other.s - search.s), value * run / speed
        in_x = jnp.abs(other.x * zoom - x * zoom) / (speed * zoom)
        length = jnp.where(length < SHORT_STEP, in_x, length)
        size, rise = jnp.abs(error), jnp.abs(other.error - error)
        mismatch = jnp.abs(rise * run - length)
        settled = (
            (size < last_error)
            & (size * run < last_step)
            & (mismatch < jnp.minimum(MOST_MISMATCH * length, MOST_HIDDEN[precision]))
            & (mismatch * size * size * level < slack * rise * length)  # What curvature leaves.
        )

        overshoot = jnp.clip(OVERSHOOT * size, LEAST_OVERSHOOT * rounding, last_error / 2)
        newton = size * run + jnp.minimum(overshoot * run, last_step / 2)
        trusted = (search.steps < TRUSTED_STEPS) | (search.steps % 2 == 0)
        step = jnp.where(trusted & (newton > 0) & (newton < length), newton, length / 2)
        step = jnp.where(error < 0, step, -step)
        step = materialise(jnp.where(settled, -(error + shift / level) * run, step))
        moved = (x * zoom + step * (speed * zoom)) / zoom
        moved = jnp.where(settled | (jnp.abs(step) < SHORT_STEP), moved, jnp.nan)

        is_closed = ~jnp.less_equal(*_interior(x, other.x))
        lower, upper = jnp.minimum(x, other.x), jnp.maximum(x, other.x)
        end = jnp.where(takes_last & (upper < chart.high), lower, upper)
        # On an open range, f leaps to ∞ only where its own arithmetic overflows.
        has_leapt = (jnp.maximum(error, other.error) == jnp.inf) & (chart.high == jnp.inf)
        moved = jnp.where(is_closed & ~settled, jnp.where(has_leapt, jnp.inf, end), moved)
        has_failed = jnp.isnan(error)
        return _CrossingSearch(
            steps=search.steps + 1,
            s=search.s + step,
            x=jnp.where(search.active, jnp.where(has_failed, jnp.nan, moved), search.x),
            last=_Point(x, search.s, error),
            other=other,
            active=search.active & ~(settled | is_closed | has_failed),
        )

    def unfinished(search: _CrossingSearch) -> Array:
        return largest_in_batch(jnp.any(search.active)) & (search.steps < MOST_STEPS)

    def filled(value: Array | float) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, level.dtype), level.shape)

    top = FARTHEST * math.log(most)
    start = _CrossingSearch(
        steps=jnp.int32(0),
        s=filled(guess),
        x=filled(jnp.nan),
        last=_Point(filled(jnp.maximum(chart.low, -most)), filled(-top), filled(-jnp.inf)),
        other=_Point(filled(jnp.minimum(chart.high, most)), filled(top), filled(jnp.inf)),
        active=level > 0,
    )
    return lax.while_loop(unfinished, advance, start).x
