"""Passes over long arrays, a tile at a time.

A tile's temporaries stay in a core's cache, which matters more than the arithmetic. A `Window`
says which tiles of an array hold the data.
"""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._mapping import on_cpu
from ncjax.runtime._sums import GROUP

Arrays = TypeVar("Arrays")
Result = TypeVar("Result")

# A tile's width is a multiple of this, so that two rounds of grouped sums need no padding.
WIDTH_STEP = GROUP * GROUP
# Values whose temporaries fit in a core's L2 cache.
WIDEST_CPU_TILE = 32_768


@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """The tiles that hold the data, along the first axis of each array of a pytree.

    Attributes:
        width: The length of a tile.
        count: How many tiles there are.
    """

    width: int
    count: int

    @classmethod
    def covering(cls, length: int) -> Self:
        """The fewest equal tiles that hold this many entries."""
        count = max(-(-length // WIDEST_CPU_TILE), 1) if on_cpu() else 1
        return cls(width=max(-(-length // (count * WIDTH_STEP)), 1) * WIDTH_STEP, count=count)

    @property
    def length(self) -> int:
        """The length to which the arrays must be padded."""
        return self.width * self.count

    def _stacked(self, arrays: Arrays) -> Arrays:
        return jax.tree.map(lambda a: a.reshape(self.count, self.width, *a.shape[1:]), arrays)

    def fold(
        self, step: Callable[[Result, Arrays, Array], Result], carry: Result, arrays: Arrays
    ) -> Result:
        """Apply `step(carry, tile, the index of the tile's first entry)` to the tiles in order."""
        if self.count == 1:
            return step(carry, arrays, jnp.int32(0))
        starts = self.width * jnp.arange(self.count, dtype=jnp.int32)
        turns = self._stacked(arrays), starts
        return lax.scan(lambda carry, turn: (step(carry, *turn), None), carry, turns)[0]

    def total(self, function: Callable[[Arrays], Result], arrays: Arrays) -> Result:
        """The sum over the tiles of `function(tile)`, leaf by leaf; for booleans, whether any."""
        if self.count == 1:
            return function(arrays)
        parts = lax.map(function, self._stacked(arrays))
        return jax.tree.map(lambda part: jnp.sum(part, axis=0, dtype=part.dtype), parts)

    def map(self, function: Callable[[Arrays], Result], arrays: Arrays) -> Result:
        """Arrays for the same window, whose tiles are `function(tile)`."""
        if self.count == 1:
            return function(arrays)
        parts = lax.map(function, self._stacked(arrays))
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), parts)
