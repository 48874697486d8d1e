"""Piecewise polynomials on [0, 2^octaves − 1], with the same number of pieces to each octave.

An octave is a doubling of 1 + x, so pieces grow with x, as suits a power law. That is also how
floats are spaced, so a point's piece can be read from its bits with no logarithm or search.

A caller evaluates its function at an `InterpolationGrid`'s nodes, and `interpolate` makes an
`InterpolationTable` of them. With arguments and values exchanged, the table is the inverse of a
rising function. Its pieces are then irregular, and are found by binary search.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._dtypes import is_double
from ncjax.runtime._fusion import materialise
from ncjax.runtime._mapping import map_chunks

# The log₂ of the pieces in an octave, and the degree. They reach rounding error for a function that
# is analytic within an eighth of a turn of the positive axis.
DOUBLE_PIECES, SINGLE_PIECES = (4, 7), (3, 4)
# Points searched together on a CPU: all the passes over them stay in cache.
CPU_SEARCHES = 8192


class InterpolationGrid(NamedTuple):
    """The static layout of an interpolation table: its range, pieces and degree.

    Attributes:
        octaves: The doublings of 1 + x that the grid covers; at most 127, as in float32.
        bits: Each octave is cut into 2^bits equal pieces.
        degree: The degree of each piece's polynomial.
    """

    octaves: int
    bits: int
    degree: int

    @property
    def pieces(self) -> int:
        """The number of intervals in the grid, each of which gets its own polynomial."""
        return self.octaves << self.bits

    def nodes(self) -> np.ndarray:
        """The points at which to evaluate a function in order to interpolate it on this grid.

        They are the Chebyshev–Lobatto points of each interval (piece), in order, and neighbours
        share their ends. On [0, 1] they are sin²(πj / (2·degree)). The result has shape
        (pieces·degree + 1,).
        """
        octave, step = np.divmod(np.arange(self.pieces + 1), 1 << self.bits)
        edges = 2.0**octave * (1 + step / (1 << self.bits)) - 1
        inner = np.sin(np.pi / 2 * np.arange(self.degree) / self.degree) ** 2
        return np.append(edges[:-1, None] + np.diff(edges)[:, None] * inner, edges[-1])

    def piece_of(self, x: Array) -> Array:
        """The index of the grid's interval (piece) that holds each x, or else of the nearest one.

        It is read from the leading bits of 1 + x. They are float32's bits, since a TPU cannot read
        float64's. An x that rounds up to the start of the next piece gets that one, whose
        polynomial is as accurate so near to its end.
        """
        info = np.finfo(np.float32)
        bits = lax.bitcast_convert_type((1 + lax.stop_gradient(x)).astype(np.float32), np.int32)
        # The exponent, less its bias, is the octave; the mantissa's top bits are the piece in it.
        bias = info.maxexp - 1
        piece = (bits >> (info.nmant - self.bits)) - (bias << self.bits)
        return jnp.clip(piece, 0, self.pieces - 1)


def grid_for(like: Array, octaves: int) -> InterpolationGrid:
    """An interpolation grid on [0, 2^octaves − 1] that is fine enough for the dtype of `like`."""
    bits, degree = DOUBLE_PIECES if is_double(like) else SINGLE_PIECES
    return InterpolationGrid(octaves=octaves, bits=bits, degree=degree)


def _take(column: Array, index: Array) -> Array:
    """`column[index]`, without the cost of handling indices that are out of range."""
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class InterpolationTable(NamedTuple):
    """A piecewise polynomial, in a local coordinate that runs from 0 to 1 across each piece.

    The pieces of several functions lie end to end, so each array has shape (functions·pieces,).

    Attributes:
        starts: The argument at which each piece begins.
        inverse_widths: One over each piece's length.
        coefficients: One array for each power of the local coordinate, from the constant upward.
    """

    starts: Array
    inverse_widths: Array
    coefficients: list[Array]

    def at(self, piece: Array, x: Array) -> Array:
        """The value at x of the polynomial with index `piece`. The two broadcast."""
        place = (x - _take(self.starts, piece)) * _take(self.inverse_widths, piece)
        value = _take(self.coefficients[-1], piece)
        for coefficient in self.coefficients[-2::-1]:
            value = value * place + _take(coefficient, piece)
        return value

    def search_at(self, first: Array, count: int, x: Array) -> Array:
        """The piecewise polynomial's value at x, searching `count` pieces from the index `first`.

        The piece used is the last that starts at or below x, or the first if none does. `first` and
        x broadcast. The binary search takes the same strides for every point, so it has no branch.
        """
        strides = []
        while count > 1:
            strides.append(count // 2)
            count -= count // 2

        def chunk(points: tuple[Array, Array]) -> Array:
            first, x = points

            def advance(piece: Array, stride: Array) -> tuple[Array, None]:
                has_started = _take(self.starts, piece + stride) <= x
                return jnp.where(has_started, piece + stride, piece), None

            piece, _ = lax.scan(advance, first, jnp.array(strides, np.int32))
            return self.at(piece, x)

        first, x = jnp.broadcast_arrays(first, x)
        return map_chunks(chunk, (first.ravel(), x.ravel()), CPU_SEARCHES).reshape(x.shape)


def interpolate(grid: InterpolationGrid, arguments: Array, values: Array) -> InterpolationTable:
    """The piecewise polynomial through `values` at `arguments`, both (..., the grid's nodes).

    `grid` gives the number of pieces and their degree. With a piece's nodes at the local
    coordinates z₀ = 0, z₁, …, Newton's form is

        f[z₀] + (z − z₀)·(f[z₀, z₁] + (z − z₁)·(f[z₀, z₁, z₂] + …)),

    with the divided differences f[zᵢ … zⱼ] = (f[zᵢ₊₁ … zⱼ] − f[zᵢ … zⱼ₋₁]) / (zⱼ − zᵢ). They allow
    any spacing, as an inverse's table needs. Each polynomial starts from its piece's first value,
    so f(0) = 0 keeps relative accuracy.
    """

    def by_node(array: Array) -> Array:
        """Rearrange to (degree + 1, functions·pieces): a column for each piece, with both ends."""
        inner = array[..., :-1].reshape(-1, grid.degree).T
        return jnp.concatenate([inner, array[..., grid.degree :: grid.degree].reshape(1, -1)])

    arguments, values = by_node(arguments), by_node(values)
    inverse_widths = 1 / (arguments[-1] - arguments[0])
    places = materialise((arguments - arguments[:1]) * inverse_widths[None])
    differences = [values[0]]
    for order in range(1, grid.degree + 1):
        values = (values[1:] - values[:-1]) / (places[order:] - places[:-order])
        differences.append(values[0])
    # Multiplied out from the inside, p becomes difference + z·p − place·p. Row i of `powers` is
    # the coefficient of zⁱ, so the product with z moves the rows down by one.
    powers = differences.pop()[None]
    for node in range(grid.degree - 1, -1, -1):
        lowered = jnp.pad(powers * places[node][None], ((0, 1), (0, 0)))
        powers = materialise(jnp.concatenate([differences[node][None], powers]) - lowered)
    return InterpolationTable(
        starts=arguments[0], inverse_widths=inverse_widths, coefficients=list(powers)
    )
