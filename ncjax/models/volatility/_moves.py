"""A series' first day and the size of its returns, by measures robust to stale days and bad ticks.

A move is a return's absolute distance from the series' median.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._observations import Observations, Tile, filled, is_missing
from ncjax.runtime._tiles import WIDTH_STEP

# A period of WIDTH_STEP days is cut into this many segments. Bad ticks would have to fall in all of
# them to count, and a segment is still long enough for a thinly traded series to move in it.
SEGMENTS = 4
# An outlier is this many times a large move: over thirty standard deviations, which one stock in a
# hundred reaches in five years. Smaller ones seldom make a maximum that the usual starts miss.
OUTLIER = 20.0


class Moves(NamedTuple):
    """A summary of one series in standard units: scalars without derivatives.

    Attributes:
        first: The index of the first value.
        large: A large but ordinary move, near two standard deviations. Each period of WIDTH_STEP
            days gives the least of its segments' largest moves. These are averaged with themselves
            as weights, so that stale periods count for nothing. It is at least 1, the median
            deviation.
        largest: The size of the largest move.
    """

    first: Array
    large: Array
    largest: Array

    @classmethod
    def of(cls, observations: Observations) -> Self:
        """Summarise one series of returns as the three scalars `first`, `large` and `largest`.

        These are the index of its first non-missing day, a large but ordinary absolute return (near
        two standard deviations), and its largest absolute return. The series must be centred on its
        median and divided by its median deviation. Gradients are stopped.
        """

        def step(carry: tuple, tile: Tile, start: Array) -> tuple:
            first, total, squares, largest = carry
            places = start + jnp.arange(len(tile.values), dtype=np.int32)
            first = jnp.minimum(first, jnp.min(jnp.where(is_missing(tile), first, places)))
            maxima = jnp.abs(filled(tile, 0)).reshape(-1, SEGMENTS, WIDTH_STEP // SEGMENTS).max(2)
            sizes, largest = maxima.min(1), jnp.maximum(largest, maxima.max())
            return first, total + jnp.sum(sizes), squares + jnp.sum(sizes * sizes), largest

        zero = jnp.zeros((), observations.dtype)
        carry = jnp.int32(np.iinfo(np.int32).max), zero, zero, zero
        first, total, squares, largest = lax.stop_gradient(observations).fold(step, carry)
        return cls(first, jnp.where(squares > total, squares / total, 1), largest)

    @property
    def has_outlier(self) -> Array:
        """Whether the largest absolute return is over 20 times an ordinary large one."""
        return self.largest > OUTLIER * self.large
