"""Passes over long arrays, a tile at a time.

A tile is a fixed number of consecutive rows. Its temporaries stay in a core's cache, which matters
more than the arithmetic. A `Window` says which tiles of an array hold the data. In a traced call
that is the whole array, and is static. In an eager one it is a slice of a buffer, and is known only
at run time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._mapping import map_chunks
from ncjax.runtime._sums import GROUP

Arrays = TypeVar("Arrays")
Result = TypeVar("Result")

# A tile's width is a multiple of this, so that two rounds of grouped sums need no padding.
WIDTH_STEP = GROUP * GROUP
# The most values whose temporaries fit in a core's L2 cache. An accelerator takes many tiles at
# once.
WIDEST_TILE = 32_768


class ByColumn(NamedTuple):
    """A matrix of (length, k) that is stored as its transpose, so that each column vectorises."""

    columns: Array


def _rows(arrays: Arrays, start: int | Array, count: int) -> Arrays:
    """`count` consecutive rows, from row `start`, of each array in the pytree `arrays`.

    A matrix that is stored transposed, as `ByColumn`, gives an ordinary (count, columns) array.
    """

    def rows(array: Any) -> Array:
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        if isinstance(array, ByColumn):
            return cut(array.columns, start, count, axis=1).T
        return cut(array, start, count)

    return jax.tree.map(rows, arrays, is_leaf=lambda node: isinstance(node, ByColumn))


def _zeros_like(aval: Result, count: tuple[int, ...] = ()) -> Result:
    """A pytree of zeros with the shapes and dtypes of `aval`, behind leading axes `count`."""
    return jax.tree.map(lambda leaf: jnp.zeros(count + leaf.shape, leaf.dtype), aval)


def stack_results(function: Callable[[Array], Result], count: Array, room: int | Result) -> Result:
    """`function(i)` for each i below a run-time `count`, stacked along a new first axis.

    `function` may return any pytree of arrays, which is stacked leaf by leaf. `room` is the new
    axis's length, or else the arrays to write into. Rows from `count` onwards are zero, or keep
    what those arrays held.
    """
    if isinstance(room, int):
        function = jax.jit(function)  # It is traced once, though it is called twice.
        room = _zeros_like(function.eval_shape(count), (room,))

    def step(index: Array, stacked: Result) -> Result:
        return jax.tree.map(
            lambda leaves, leaf: lax.dynamic_update_index_in_dim(
                leaves, leaf, index, 0, allow_negative_indices=False
            ),
            stacked,
            function(index),
        )

    return lax.fori_loop(np.int32(0), count, step, room)


def total_of(function: Callable[[Array], Result], count: Array) -> Result:
    """The sum of `function(i)` for each i below a run-time `count`, taken leaf by leaf.

    `function` may return any pytree of arrays, and the result has the same shapes and dtypes. For a
    boolean leaf it is whether any term is true. If no leaf is float64, all are added in float32 by
    Kahan's method, so that the rounding error does not grow with the count.
    """
    function = jax.jit(function)
    avals, structure = jax.tree.flatten(function.eval_shape(count))
    dtype = np.result_type(np.float32, *(o.dtype for o in avals if o.dtype.kind == "f"))
    ends = np.cumsum([aval.size for aval in avals])

    def add(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # In one vector, all the sums are one operation to compile and to run.
        terms = [leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(function(index))]
        (total, lost), term = state, jnp.concatenate(terms)
        if dtype == np.float64:
            return total + term, lost
        new = total + (term := term + lost)
        return new, jnp.where(jnp.isfinite(new), term - (new - total), 0)

    zeros = jnp.zeros(ends[-1], dtype)
    total, _ = lax.fori_loop(np.int32(0), count, add, (zeros, zeros))
    pairs = zip(avals, ends, strict=True)
    leaves = [total[end - o.size : end].reshape(o.shape).astype(o.dtype) for o, end in pairs]
    return jax.tree.unflatten(structure, leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """The tiles that hold the data, along the first axis of each array of a pytree.

    A window is static in a pytree even if it holds tracers. So `vmap` never batches it, and a tile
    of a batch stays one slice, where a batched start would make it a gather.

    Attributes:
        width: The length of a tile.
        count: How many tiles there are. With a Python int they are the whole array. With an int32
            array, a pass has derivatives in forward mode only.
        start: The row at which the first tile begins, if `count` is an array.
    """

    width: int
    count: int | Array
    start: int | Array = 0

    @classmethod
    def covering(cls, length: int) -> Self:
        """A window that cuts `length` rows into the fewest equal tiles (runs of consecutive rows).

        Its count of tiles is static. Their width is at most WIDEST_TILE and a multiple of
        WIDTH_STEP, so the arrays may need padding.
        """
        count = max(-(-length // WIDEST_TILE), 1)
        return cls(width=max(-(-length // (count * WIDTH_STEP)), 1) * WIDTH_STEP, count=count)

    @property
    def length(self) -> int:
        """The number of rows in all the window's tiles, to which the arrays must be padded.

        The count of tiles (runs of `width` consecutive rows) must not be traced.
        """
        return self.width * int(self.count)

    def _stacked(self, arrays: Arrays) -> Arrays:
        """Each array with its rows cut into `count` runs of `width`: shape (count, width, ...).

        `count` must be a Python int.
        """
        return jax.tree.map(lambda a: a.reshape(self.count, self.width, *a.shape[1:]), arrays)

    def _each(self, function: Callable[[Arrays], Result], arrays: Arrays) -> Result:
        """`function(tile)` for each tile of `width` consecutive rows, stacked on a new first axis.

        The count of tiles must be a Python int.
        """

        def one(stack: Arrays) -> Result:
            result = function(jax.tree.map(lambda array: array[0], stack))
            return jax.tree.map(lambda leaf: leaf[None], result)

        return map_chunks(one, self._stacked(arrays), 1)

    def _tile(self, arrays: Arrays, index: Array) -> Arrays:
        return _rows(arrays, self.start + self.width * index, self.width)

    def first(self, length: int, arrays: Arrays) -> Arrays:
        """The first `length` rows of each of `arrays`, from the row at which the window starts.

        The window must hold at least that many rows.
        """
        return _rows(arrays, self.start, length)

    def fold(
        self, step: Callable[[Result, Arrays, Array], Result], carry: Result, arrays: Arrays
    ) -> Result:
        """Carry a state through `arrays` in order, a tile of `width` consecutive rows at a time.

        Each tile gives `carry = step(carry, tile, offset)`, where `offset` is the index of its
        first row within the window. Returns the last carry.
        """
        if not isinstance(self.count, int):
            return lax.fori_loop(
                np.int32(0),
                self.count,
                lambda index, carry: step(carry, self._tile(arrays, index), self.width * index),
                carry,
            )
        if self.count == 1:
            return step(carry, arrays, jnp.int32(0))
        starts = self.width * jnp.arange(self.count, dtype=jnp.int32)
        turns = self._stacked(arrays), starts
        return lax.scan(lambda carry, turn: (step(carry, *turn), None), carry, turns)[0]

    def total(self, function: Callable[[Arrays], Result], arrays: Arrays) -> Result:
        """The sum of `function(tile)` over the tiles, of `width` consecutive rows, of `arrays`.

        `function` may return any pytree of arrays, which is summed leaf by leaf. For a boolean leaf
        the result is whether any tile gives true.
        """
        if not isinstance(self.count, int):
            return total_of(lambda index: function(self._tile(arrays, index)), self.count)
        if self.count == 1:
            return function(arrays)
        parts = self._each(function, arrays)
        return jax.tree.map(lambda part: jnp.sum(part, axis=0, dtype=part.dtype), parts)

    def map(self, function: Callable[[Arrays], Result], arrays: Arrays) -> tuple[Result, "Window"]:
        """Apply `function` to each tile of `width` consecutive rows, and concatenate the results.

        Returns the new arrays, and the window that says which of their rows hold the results.
        """
        if not isinstance(self.count, int):
            most = len(jax.tree.leaves(arrays)[0]) // self.width
            parts = stack_results(lambda i: function(self._tile(arrays, i)), self.count, most)
        elif self.count == 1:
            return function(arrays), self
        else:
            parts = self._each(function, arrays)
        flat = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), parts)
        return flat, Window(width=self.width, count=self.count)
