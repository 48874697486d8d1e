"""Piecewise polynomials on [0, 2^octaves − 1], with the same number of pieces to each octave."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._dtypes import is_double
from ncjax.runtime._fusion import materialise
from ncjax.runtime._mapping import map_chunks, on_cpu

# The log₂ of the pieces in an octave, and the degree: rounding error for a function that is
# analytic within an eighth of a turn of the positive axis.
DOUBLE_PIECES, SINGLE_PIECES = (4, 7), (3, 4)
# Points searched together on a CPU: all the passes over them stay in cache.
CPU_SEARCHES = 8192


class Grid(NamedTuple):
    octaves: int
    bits: int
    degree: int

    @property
    def pieces(self) -> int:
        return self.octaves << self.bits

    def nodes(self) -> np.ndarray:
        """The Chebyshev–Lobatto points of every piece, in order. Neighbours share their ends."""
        octave, step = np.divmod(np.arange(self.pieces + 1), 1 << self.bits)
        edges = 2.0**octave * (1 + step / (1 << self.bits)) - 1
        inner = np.sin(np.pi / 2 * np.arange(self.degree) / self.degree) ** 2
        return np.append(edges[:-1, None] + np.diff(edges)[:, None] * inner, edges[-1])

    def piece_of(self, x: Array) -> Array:
        """The piece that holds x, read from the leading bits of 1 + x."""
        info = np.finfo(x.dtype)
        bits = lax.bitcast_convert_type(1 + lax.stop_gradient(x), np.dtype(f"int{info.bits}"))
        piece = (bits >> (info.nmant - self.bits)) - ((info.maxexp - 1) << self.bits)
        return jnp.clip(piece.astype(np.int32), 0, self.pieces - 1)


def grid_for(like: Array, octaves: int) -> Grid:
    return Grid(octaves, *(DOUBLE_PIECES if is_double(like) else SINGLE_PIECES))


def _take(column: Array, index: Array) -> Array:
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Table(NamedTuple):
    """Polynomials in the place within a piece. The pieces of several functions lie end to end."""

    starts: Array
    inverse_widths: Array
    coefficients: list[Array]

    def at(self, piece: Array, x: Array) -> Array:
        place = (x - _take(self.starts, piece)) * _take(self.inverse_widths, piece)
        value = _take(self.coefficients[-1], piece)
        for coefficient in self.coefficients[-2::-1]:
            value = value * place + _take(coefficient, piece)
        return value

    def search_at(self, first: Array, count: int, x: Array) -> Array:
        """The value at x, in the last of the `count` pieces from `first` that starts by x."""
        strides = []
        while count > 1:
            strides.append(count // 2)
            count -= count // 2

        def chunk(points: tuple[Array, Array]) -> Array:
            first, x = points

            def narrow(piece: Array, stride: Array) -> tuple[Array, None]:
                return jnp.where(
                    _take(self.starts, piece + stride) <= x, piece + stride, piece
                ), None

            return self.at(lax.scan(narrow, first, jnp.array(strides, np.int32))[0], x)

        first, x = jnp.broadcast_arrays(first, x)
        size = CPU_SEARCHES if on_cpu() else x.size
        return map_chunks(chunk, (first.ravel(), x.ravel()), size).reshape(x.shape)


def interpolate(grid: Grid, arguments: Array, values: Array) -> Table:
    """The table through `values` at `arguments`, both with the grid's nodes on their last axis.

    Each polynomial starts from its piece's first value, so f(0) = 0 keeps relative accuracy.
    """

    def by_node(array: Array) -> Array:
        inner = array[..., :-1].reshape(-1, grid.degree).T
        return jnp.concatenate([inner, array[..., grid.degree :: grid.degree].reshape(1, -1)])

    arguments, values = by_node(arguments), by_node(values)
    inverse_widths = 1 / (arguments[-1] - arguments[0])
    places = materialise((arguments - arguments[:1]) * inverse_widths[None])
    differences = [values[0]]
    for order in range(1, grid.degree + 1):
        values = (values[1:] - values[:-1]) / (places[order:] - places[:-order])
        differences.append(values[0])
    # Newton's form, multiplied out from the inside.
    powers = differences.pop()[None]
    for node in range(grid.degree - 1, -1, -1):
        lowered = jnp.pad(powers * places[node][None], ((0, 1), (0, 0)))
        powers = materialise(jnp.concatenate([differences[node][None], powers]) - lowered)
    return Table(arguments[0], inverse_widths, list(powers))
