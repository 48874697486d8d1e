"""One program that applies an elementwise function to any number of elements.

The host broadcasts the arrays into flat buffers, a block at a time, and the program loops over as
many of their tiles as are in use.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ncjax.runtime._tiles import stack_results
from ncjax.runtime.eager._buffers import aligned, borrow_input, borrow_output, give_back
from ncjax.runtime.eager._host import in_threads
from ncjax.runtime.eager._programs import Optimisation, Program

Shape = tuple[int, ...]

# The numbers in a block's inputs: enough that Python's share of its time is small.
BLOCK_NUMBERS = 2**19
# The first buffer's header takes a multiple of this many numbers, which leaves the inputs aligned.
HEADER_STEP = 16


class Operand(NamedTuple):
    """What a program knows of one argument.

    Attributes:
        event_shape: The argument's shape for one element of the batch.
        dtype: The argument's dtype.
        early: Whether many elements tend to share the argument, as points do a law's shape
            parameters.
    """

    event_shape: Shape
    dtype: np.dtype
    early: bool = False


def _batch_shape(array: np.ndarray, event_shape: Shape) -> Shape:
    """The shape of `array` without its trailing `event_shape`."""
    return array.shape[: array.ndim - len(event_shape)]


def _blocks(shape: Shape, capacity: int) -> list[tuple[int | slice, ...]]:
    """Indices that cut an array of this shape into runs of at most `capacity` elements."""
    if not math.prod(shape):
        return []
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= capacity)
    step = capacity // math.prod(shape[axis + 1 :])
    cuts = [slice(start, start + step) for start in range(0, shape[axis], step)]
    return [(*outer, cut) for outer in np.ndindex(shape[:axis]) for cut in cuts]


class _Place(NamedTuple):
    """Where one input's elements lie among a sweep's buffers.

    Attributes:
        buffer: The index of the flat buffer for the input's dtype.
        start: The index of the input's first number in that buffer.
        size: The numbers in one element.
        event_shape: The shape of one element.
    """

    buffer: int
    start: int
    size: int
    event_shape: Shape


def _packed(inputs: list[Operand], capacity: int) -> tuple[list[_Place], list[Operand]]:
    """Plan flat buffers, one for each dtype, that hold `capacity` elements of each input in turn.

    Returns where each input lies, and each buffer's shape and dtype. Passing an array to a compiled
    program costs more than a small call's arithmetic, so there are few. The first buffer is
    floating, and opens with a header of integers, which it holds exactly: the loop's number of
    turns, and whether each input varies between elements.
    """
    first = np.dtype(np.float64 if any(o.dtype == np.float64 for o in inputs) else np.float32)
    ends = {first: HEADER_STEP * (len(inputs) // HEADER_STEP + 1)}
    places = []
    for event_shape, dtype, _ in inputs:
        size = math.prod(event_shape)
        ends.setdefault(dtype, 0)
        places.append(_Place(list(ends).index(dtype), ends[dtype], size, event_shape))
        ends[dtype] += capacity * size
    # With few distinct sizes, the sweeps can share the buffers that are kept.
    return places, [Operand((1 << end.bit_length(),), dtype) for dtype, end in ends.items()]


class TileLoop(NamedTuple):
    """A program that maps a function over up to `capacity` elements, `width` at a time.

    Attributes:
        program: A function of the arrays that all elements share, and of the buffers.
        width: The elements in a tile.
        capacity: The elements in a block.
        places: Where each input lies in the buffers.
        buffers: The shape and dtype of each flat buffer of inputs.
        outputs: The shape and dtype of each output for one element.
    """

    program: Program
    width: int
    capacity: int
    places: list[_Place]
    buffers: list[Operand]
    outputs: list[Operand]

    def __hash__(self) -> int:
        return hash(self.program)

    @classmethod
    def of(
        cls,
        function: Callable[[list[Array], list[Array]], list[Array]],
        shared: list[jax.ShapeDtypeStruct],
        inputs: list[Operand],
        outputs: list[Operand],
        width: int,
        optimisation: Optimisation,
    ) -> "TileLoop":
        """Compile a loop of `function(shared, tiles)` over a batch, `width` elements a turn.

        `shared` describes the arrays that every turn gets whole, and `tiles` holds `width`
        consecutive elements of each input. `inputs` and `outputs` give the shapes and dtypes for
        one element. `optimisation` selects XLA's compiler options.
        """
        numbers = max(sum(math.prod(o.event_shape) for o in side) for side in (inputs, outputs))
        tiles = max((BLOCK_NUMBERS >> numbers.bit_length()) // width, 1)
        places, buffers = _packed(inputs, tiles * width)

        def sweep(shared: list, filled: list, results: list) -> list[Array]:
            # The header is the count of tiles, then for each input 0 if it is constant, or 1.
            header = filled[0][: 1 + len(inputs)].astype(np.int32)

            def read(place: _Place, index: Array) -> Array:
                flat, size = filled[place.buffer], width * place.size
                start = place.start + index * size
                tile = lax.dynamic_slice_in_dim(flat, start, size, allow_negative_indices=False)
                return tile.reshape(width, *place.event_shape)

            def at(tile: Array) -> list[Array]:
                return function(shared, [*map(read, places, tile * header[1:])])

            room = [result.reshape(tiles, width, *result.shape[1:]) for result in results]
            return [a.reshape(-1, *a.shape[2:]) for a in stack_results(at, header[0], room)]

        filled = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype, _ in buffers]
        results = [jax.ShapeDtypeStruct((tiles * width, *o.event_shape), o.dtype) for o in outputs]
        program = Program(sweep, shared, filled, results, donate=2, optimisation=optimisation)
        return cls(program, width, tiles * width, places, buffers, outputs)

    def results(self, shape: Shape) -> list[np.ndarray]:
        """Uninitialised NumPy arrays, one for each of the function's outputs, of batch `shape`."""
        return [aligned(shape + output.event_shape, output.dtype) for output in self.outputs]

    def fill(
        self, results: list[np.ndarray], shared: list[Array], arrays: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Apply the compiled function to each element of `arrays`, writing into `results`.

        Returns `results`. The batch shapes of `arrays` broadcast to that of `results`. Every
        element sees all of `shared`.
        """
        shape, width = _batch_shape(results[0], self.outputs[0].event_shape), self.width
        device = self.program.device

        def run(block: tuple[int | slice, ...]) -> None:
            targets = [result[*block, ...] for result in results]
            part = _batch_shape(targets[0], self.outputs[0].event_shape)
            count = math.prod(part)
            header = [tiles := -(-count // width)]
            input_buffers = [borrow_input(length, dtype) for length, dtype, _ in self.buffers]
            for array, (buffer, start, size, event_shape) in zip(arrays, self.places, strict=True):
                if array.size == size == 1:  # Most inputs of a small call are such numbers.
                    input_buffers[buffer][start : start + width] = array
                    header.append(0)
                    continue
                rows = input_buffers[buffer][start : start + tiles * width * size]
                rows = rows.reshape(tiles * width, size)
                if array.size == size:
                    rows[:width] = array.ravel()
                else:
                    own = np.broadcast_to(array, shape + event_shape)[block] if block else array
                    rows[:count].reshape(part + event_shape)[...] = own
                    # Pad with a real element, which cannot lengthen an iterative search.
                    rows[count:] = rows[count - 1]
                header.append(array.size != size)
            input_buffers[0][: len(header)] = header
            blanks = [
                borrow_output((self.capacity, *output.event_shape), output.dtype, device)
                for output in self.outputs
            ]
            output_buffers = self.program(shared, input_buffers, blanks)
            for target, output_buffer in zip(targets, output_buffers, strict=True):
                target[...] = np.asarray(output_buffer)[:count].reshape(target.shape)
            give_back(input_buffers, output_buffers)

        if 0 < math.prod(shape) <= self.capacity:
            run(())
        else:
            list(in_threads(run, _blocks(shape, self.capacity)))
        return results
