"""Where a rising function crosses a level, if it may be flat or its slope inexact.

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
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import largest_in_batch

# Enough for every other step to bisect float64's range to the last digit, even 1e-18 from zero.
MOST_STEPS = 256
# The last step is from this near the level, in relative terms. It leaves about the square.
DOUBLE_LAST_ERROR, SINGLE_LAST_ERROR = 2e-8, 4e-4
# A step aims past the level by this share of its error, so that the bracket still shrinks fast,
# but by at least this many roundings, so that the change across the bracket is not noise.
OVERSHOOT, LEAST_OVERSHOOT = 1 / 8, 64
# A slope is believed if it is within this share of the secant's across the bracket,
MOST_MISMATCH = 0.25
# and no flat part longer than this in log z could hide in their difference. The curvature of an
# ordinary function accounts for less.
DOUBLE_HIDDEN, SINGLE_HIDDEN = 1e-6, 1e-3
# Over a step as short as this in log z, x is as good as linear in it.
SHORT_STEP = 1e-3
# z stays this factor below overflow, so that its reciprocal is a normal number.
Z_ROOM = 8.0
# A flat part within this many roundings of the level is at it: a log weight takes a few to compute.
TIE_ROUNDINGS = 4


class Chart(NamedTuple):
    """A coordinate z > 0 for the x between two ends, which may be infinite.

    With y = width·sinh(log z), x − centre is y/(1 + |y|/L), where L is the distance to the end on
    that side. So any tail's logarithm is nearly a power of z or of log z.
    """

    centre: Array
    width: Array
    low: Array
    high: Array

    def x_at(self, z: Array) -> Array:
        """The point whose coordinate is z."""
        sinh, end = (z - 1 / z) / 2, jnp.where(z < 1, self.low, self.high)
        room = end - self.centre
        shrink = 1 / (1 + jnp.where(jnp.isinf(end), 0, sinh * (self.width / room)))
        return jnp.where(
            shrink > 0.5, self.centre + self.width * sinh * shrink, end - room * shrink
        )

    def z_at(self, x: Array) -> tuple[Array, Array]:
        """The coordinate of x, and dx/d(log z) there."""
        end = jnp.where(x < self.centre, self.low, self.high)
        gap, room = (jnp.where(jnp.isinf(end), 1, jnp.abs(end - at)) for at in (x, self.centre))
        distance, scale = jnp.abs(x - self.centre), self.width * (gap / room)
        sinh = distance / scale
        slant = jnp.where(sinh < 1 / epsilon(x), scale * jnp.sqrt(1 + sinh * sinh), distance)
        z = jnp.minimum((distance + slant) / scale, largest(x) / Z_ROOM)
        return jnp.where(x < self.centre, 1 / z, z), slant / room * gap


class _Search(NamedTuple):
    """The state of `find_crossing`. All but `steps` have the level's shape.

    Attributes:
        steps: The scalar count of steps taken.
        x: The next point to try, or the result.
        last: The point that was tried last.
        last_error: log(f / level) there.
        other: The bracket's other end.
        other_error: log(f / level) there; infinite if it has not been tried.
        active: Which elements are still moving.
    """

    steps: Array
    x: Array
    last: Array
    last_error: Array
    other: Array
    other_error: Array
    active: Array


def _next_above(x: Array) -> Array:
    """One or two numbers above x. It takes products, since XLA flushes a tiny difference to 0."""
    above = x * jnp.where(x < 0, 1 - epsilon(x), 1 + epsilon(x)).astype(x.dtype)
    return jnp.where(x == 0, smallest(x), above)


def find_crossing(
    function: Callable[[Array], tuple[Array, Array]],
    level: Array,
    chart: Chart,
    guess: Array,
    takes_last: Array,
) -> Array:
    """The x at which a positive, rising function f reaches `level`.

    It is Newton's method for log(f / level) against log z. A step that would leave the bracket
    bisects it instead.

    Args:
        function: Gives f at each x, and the reciprocal of its slope.
        level: Positive, and of the result's shape. The other arrays broadcast to it.
        chart: The range of x, and its coordinate z.
        guess: The z at which to start.
        takes_last: If f is flat at the level, whether to return that part's last x or its first.

    Returns:
        The root. It is ∞ if the root overflows, and NaN if f is NaN at a point that is tried.
    """
    rounding, most = epsilon(level), largest(level)
    near = DOUBLE_LAST_ERROR if is_double(level) else SINGLE_LAST_ERROR
    hidden = DOUBLE_HIDDEN if is_double(level) else SINGLE_HIDDEN
    # The level moves off any flat part, towards the end that is wanted. The last step undoes that.
    slack = TIE_ROUNDINGS * rounding * (1 + 1 / level)
    shift = jnp.where(takes_last, slack, -slack)
    target = level * (1 + shift)

    def advance(search: _Search) -> _Search:
        x = search.x
        value, run = function(x)
        error = log(jnp.maximum(value, 0) / target)
        is_below = error < 0
        has_crossed = is_below != (search.last_error < 0)
        other = jnp.where(has_crossed, search.last, search.other)
        other_error = jnp.where(has_crossed, search.last_error, search.other_error)

        # The bracket's length and the steps are in log z, and count towards the other end.
        (z, speed), (other_z, _) = chart.z_at(x), chart.z_at(other)
        log_z = log(z)
        length = jnp.abs(log(other_z) - log_z)
        length = jnp.where(length < SHORT_STEP, jnp.abs(other / speed - x / speed), length)
        size, rise, run = jnp.abs(error), jnp.abs(other_error - error), value * (run / speed)
        mismatch = jnp.abs(rise * run / length - 1)
        settled = (size < near) & (mismatch < MOST_MISMATCH) & (mismatch * length < hidden)
        settled &= mismatch * size * size < slack * rise  # What the curvature would leave.

        overshoot = jnp.clip(OVERSHOOT * size, LEAST_OVERSHOOT * rounding, near / 2)
        newton = (size + overshoot) * run
        trusted = (search.steps < TRUSTED_STEPS) | (search.steps % 2 == 0)
        step = jnp.where(trusted & (newton > 0) & (newton < length), newton, length / 2)
        step = jnp.where(settled, -(error + shift) * run, jnp.where(is_below, step, -step))
        # Near zero, x has finer steps than z has. And x goes on where z has reached its limit.
        is_linear = (jnp.abs(step) < SHORT_STEP) & (speed > 2 * jnp.abs(x))
        is_linear |= jnp.abs(log_z) > math.log(most / Z_ROOM) - SHORT_STEP
        half = jnp.exp(step / 2)  # The whole factor may overflow.
        moved = jnp.where(is_linear, x + step * speed, chart.x_at(z * half * half))

        lower, upper = jnp.minimum(x, other), jnp.maximum(x, other)
        first, last = _next_above(lower), -_next_above(-upper)
        is_closed = ~(first <= last)
        # On an open range, f leaps to ∞ only where its own arithmetic overflows.
        has_leapt = (jnp.maximum(error, other_error) == jnp.inf) & (chart.high == jnp.inf)
        end = jnp.where(takes_last & (upper < chart.high), lower, upper)
        end = jnp.where(has_leapt, jnp.inf, end)
        moved = jnp.where(settled, moved, jnp.where(is_closed, end, jnp.clip(moved, first, last)))
        moved = jnp.where(jnp.isnan(value), jnp.nan, moved)
        return _Search(
            steps=search.steps + 1,
            x=jnp.where(search.active, moved, x),
            last=x,
            last_error=error,
            other=other,
            other_error=other_error,
            active=search.active & ~(settled | is_closed | jnp.isnan(moved)),
        )

    def unfinished(search: _Search) -> Array:
        return largest_in_batch(jnp.any(search.active)) & (search.steps < MOST_STEPS)

    def filled(value: Array | float) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, level.dtype), level.shape)

    start = _Search(
        steps=jnp.int32(0),
        x=filled(chart.x_at(guess)),
        last=filled(jnp.maximum(chart.low, -most)),
        last_error=filled(-jnp.inf),
        other=filled(jnp.minimum(chart.high, most)),
        other_error=filled(jnp.inf),
        active=level > 0,
    )
    return lax.while_loop(unfinished, advance, start).x
