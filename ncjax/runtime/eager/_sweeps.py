"""An elementwise function of arrays of any shape, from programs of one shape.

The host broadcasts the arrays into flat buffers, a block at a time, and a `Sweep` goes through as
many of their tiles as are in use. A function is run in one of two ways, each of which is compiled
when a call first needs it:

- Each element has its own early arguments. The early stage is one sweep, over their shape, and the
  late stage another.
- Many points share their early arguments. For each such set the early stage runs once, and hands
  whole arrays, such as a table, to a sweep over the set's points.
"""

import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from ncjax.runtime._arguments import argument_names, broadcast_or_explain
from ncjax.runtime._debugging import debugged_as_one_step
from ncjax.runtime._devices import over_batch
from ncjax.runtime._dtypes import as_real, common_rank, promote_on_host
from ncjax.runtime._tiles import stack_results
from ncjax.runtime.eager._buffers import aligned, borrow_inlet, borrow_outlet, give_back, to_device
from ncjax.runtime.eager._host import in_threads, is_eager
from ncjax.runtime.eager._programs import Haste, Program, built, repeated_after_eviction
from ncjax.runtime.eager._stages import Split, Stage, split
from ncjax.runtime.eager._user_functions import TracedFunction, trace

Shape = tuple[int, ...]
Function = TypeVar("Function", bound=Callable[..., Array])

# The numbers in a buffer: enough that Python's share of a block's time is small.
BLOCK_NUMBERS = 2**17
# A tile's largest temporary has about this many numbers. One point costs as much as a whole tile.
TILE_NUMBERS = 4096
WIDEST_TILE, NARROWEST_TILE = 1024, 4
# The single sets of early arguments whose results are kept.
REMEMBERED_SETS = 32


class Operand(NamedTuple):
    """What a program knows of one argument.

    Attributes:
        event_shape: The shape of one element's part of it.
        dtype: Its dtype.
        early: Whether many elements tend to share it, as points do a law's shape parameters.
    """

    event_shape: Shape
    dtype: np.dtype
    early: bool = False


def _batch_shape(array: np.ndarray, event_shape: Shape) -> Shape:
    return array.shape[: array.ndim - len(event_shape)]


def _blocks(shape: Shape, capacity: int) -> list[tuple[int | slice, ...]]:
    """Indices that cut an array of this shape into runs of at most `capacity` elements."""
    if math.prod(shape) <= capacity:
        return [()] if math.prod(shape) else []
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= capacity)
    step = capacity // math.prod(shape[axis + 1 :])
    cuts = [slice(start, start + step) for start in range(0, shape[axis], step)]
    return [(*outer, cut) for outer in np.ndindex(shape[:axis]) for cut in cuts]


class Sweep(NamedTuple):
    """A program for up to `capacity` elements, which it takes `width` at a time.

    Attributes:
        program: Of a schedule, the arrays that all elements share, and the buffers.
        width: The elements in a tile.
        capacity: The elements in a buffer.
        inputs: What one element takes.
        outputs: What it gives.
    """

    program: Program
    width: int
    capacity: int
    inputs: tuple[Operand, ...]
    outputs: tuple[Operand, ...]

    @classmethod
    def of(
        cls,
        function: Callable[[list[Array], list[Array]], list[Array]],
        shared: list[jax.ShapeDtypeStruct],
        inputs: list[Operand],
        outputs: list[Operand],
        width: int,
        haste: Haste,
    ) -> "Sweep":
        """The sweep of `function(shared arrays, a tile of each input)`."""
        largest = max(math.prod(operand.event_shape) for operand in inputs + outputs)
        tiles = max(BLOCK_NUMBERS // (largest * width), 1)

        def sweep(schedule: Array, shared: list, inlets: list, outlets: list) -> list[Array]:
            # The schedule is the count of tiles, then each input's stride: 0 if it is constant.
            def at(tile: Array) -> list[Array]:
                starts = tile * schedule[1:]
                cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
                return function(shared, [cut(b, starts[i], width) for i, b in enumerate(inlets)])

            room = [outlet.reshape(tiles, width, *outlet.shape[1:]) for outlet in outlets]
            return [a.reshape(-1, *a.shape[2:]) for a in stack_results(at, schedule[0], room)]

        inlets, outlets = (
            [jax.ShapeDtypeStruct((tiles * width, *o.event_shape), o.dtype) for o in operands]
            for operands in (inputs, outputs)
        )
        schedule = np.zeros(1 + len(inputs), np.int32)
        program = Program(sweep, schedule, shared, inlets, outlets, donate=3, haste=haste)
        return cls(program, width, tiles * width, tuple(inputs), tuple(outputs))

    def results(self, shape: Shape) -> list[np.ndarray]:
        """Empty arrays for the outputs of elements of this shape."""
        return [aligned(shape + output.event_shape, output.dtype) for output in self.outputs]

    def fill(
        self, results: list[np.ndarray], shared: list[Array], arrays: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Compute and return `results`, to whose elements those of the `arrays` broadcast."""
        shape = _batch_shape(results[0], self.outputs[0].event_shape)

        def run(block: tuple[int | slice, ...]) -> None:
            targets = [result[*block, ...] for result in results]
            part = _batch_shape(targets[0], self.outputs[0].event_shape)
            count = math.prod(part)
            tiles = -(-count // self.width)
            schedule, inlets = [tiles], []
            for array, (event_shape, dtype, _) in zip(arrays, self.inputs, strict=True):
                inlets.append(buffer := borrow_inlet((self.capacity, *event_shape), dtype))
                if is_constant := array.size == math.prod(event_shape):
                    buffer[: self.width] = array.reshape(event_shape)
                else:
                    own = np.broadcast_to(array, shape + event_shape)[block] if block else array
                    buffer[:count].reshape(part + event_shape)[...] = own
                    # Copies of a real element cannot make a search in the last tile any longer.
                    buffer[count : tiles * self.width] = buffer[count - 1]
                schedule.append(0 if is_constant else self.width)
            outlets = self.program(
                np.array(schedule, np.int32),
                shared,
                inlets,
                [borrow_outlet((self.capacity, *o.event_shape), o.dtype) for o in self.outputs],
            )
            for target, outlet in zip(targets, outlets, strict=True):
                target[...] = np.asarray(outlet)[:count].reshape(target.shape)
            give_back(inlets, outlets)

        list(in_threads(run, _blocks(shape, self.capacity)))
        return results


class _Route(NamedTuple):
    """The programs for one way of running a function.

    Attributes:
        early: The early stage: a `Sweep` by element, or a `Program` for one set. It is None if
            there is nothing costly to share.
        early_reads: The arguments that it takes, by position.
        late: The late stage.
        late_reads: What that takes, by position among the arguments and then the early outputs.
        structure: That of the function's result.
    """

    early: Any
    early_reads: list[int]
    late: Sweep
    late_reads: list[int]
    structure: jax.tree_util.PyTreeDef

    @classmethod
    def of(cls, stages: Split, early: Sweep | Program | None, late: Sweep) -> "_Route":
        position = [*stages.arguments, *stages.early.outputs].index
        early_reads, late_reads = ([*map(position, s.inputs)] for s in (stages.early, stages.late))
        return cls(
            early=early,
            early_reads=early_reads,
            late=late,
            late_reads=late_reads,
            structure=stages.structure,
        )


def _vectorised(stage: Stage, haste: Haste) -> Sweep:
    """The sweep of a stage that was traced for one element."""
    width = 2 ** int(math.log2(max(TILE_NUMBERS // stage.largest_array, NARROWEST_TILE)))
    width = min(width, WIDEST_TILE)
    inputs, outputs = (
        [Operand(value.outline.shape, value.outline.dtype) for value in values]
        for values in (stage.inputs, stage.outputs)
    )
    each = jax.vmap(lambda *scalars: stage(*scalars), axis_size=width)
    return Sweep.of(lambda _, tiles: each(*tiles), [], inputs, outputs, width, haste)


def _by_set(
    function: Callable[..., object],
    static: tuple[Hashable, ...],
    operands: tuple[Operand, ...],
    width: int,
) -> _Route | None:
    """The route for a function that, given one set and `width` points, shares work among them."""
    function = functools.partial(function, *static)
    outlines = [
        jax.ShapeDtypeStruct(o.event_shape if o.early else (width, *o.event_shape), o.dtype)
        for o in operands
    ]
    stages = split(function, outlines, [o.early for o in operands])
    if not stages.early.outputs:
        return None
    points = {v: o for v, o in zip(stages.arguments, operands, strict=True) if not o.early}
    shared = [value for value in stages.late.inputs if value not in points]
    tiled = [value for value in stages.late.inputs if value in points]
    stages = stages._replace(late=stages.late._replace(inputs=shared + tiled))

    def outlines_of(values: list) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(v.outline.shape, v.outline.dtype) for v in values]

    early = Program(lambda *arrays: stages.early(*arrays), *outlines_of(stages.early.inputs))
    late = Sweep.of(
        lambda shared, tiles: stages.late(*shared, *tiles),
        outlines_of(shared),
        [points[value] for value in tiled],
        [Operand(value.outline.shape[1:], value.outline.dtype) for value in stages.late.outputs],
        width,
        Haste.NONE,
    )
    return _Route.of(stages, early, late)


def _by_element(
    function: Callable[..., object],
    static: tuple[Hashable, ...],
    operands: tuple[Operand, ...],
    haste: Haste,
) -> _Route:
    """The route for any shapes, in which each element has its own early arguments."""
    outlines = [jax.ShapeDtypeStruct(o.event_shape, o.dtype) for o in operands]
    is_early = [o.early for o in operands]
    most = max((math.prod(o.event_shape) for o in operands if o.early), default=1)
    stages = split(functools.partial(function, *static), outlines, is_early, most)
    late = _vectorised(stages.late, haste)
    early = _vectorised(stages.early, haste) if stages.early.outputs else None
    return _Route.of(stages, early, late)


@functools.lru_cache(REMEMBERED_SETS)
def _for_one_set(early: Sweep, reads: tuple[bytes, ...]) -> list[np.ndarray]:
    """The early stage's results. A small call is all overhead, so this halves a repeated one."""
    pairs = zip(reads, early.inputs, strict=True)
    arrays = [np.frombuffer(read, o.dtype).reshape(o.event_shape) for read, o in pairs]
    return early.fill(early.results(()), [], arrays)


def _run_by_element(
    route: _Route, arrays: list[np.ndarray], sets: Shape, shape: Shape
) -> list[np.ndarray]:
    if route.early is not None:
        reads = [arrays[i] for i in route.early_reads]
        if math.prod(sets) == 1:
            arrays = arrays + _for_one_set(route.early, tuple(read.tobytes() for read in reads))
        else:
            arrays = arrays + route.early.fill(route.early.results(sets), [], reads)
    return route.late.fill(route.late.results(shape), [], [arrays[i] for i in route.late_reads])


def _run_by_set(
    route: _Route, arrays: list[np.ndarray], operands: Sequence[Operand], sets: Shape, shape: Shape
) -> list[np.ndarray]:
    results, sets = route.late.results(shape), (1,) * (len(shape) - len(sets)) + sets

    def run(place: Shape) -> None:
        own = tuple(i if size > 1 else slice(None) for i, size in zip(place, sets, strict=True))
        values: list[Any] = []
        for array, (event_shape, _, early) in zip(arrays, operands, strict=True):
            if early:
                array = np.asarray(np.broadcast_to(array, sets + event_shape)[place])
            elif array.size > math.prod(event_shape):
                array = np.broadcast_to(array, shape + event_shape)[own]
            values.append(array)
        values += route.early(*(values[i] for i in route.early_reads))
        reads = [values[i] for i in route.late_reads]
        shared = len(reads) - len(route.late.inputs)
        route.late.fill([result[*own, ...] for result in results], reads[:shared], reads[shared:])

    list(in_threads(run, list(np.ndindex(sets))))
    return results


@repeated_after_eviction
def sweep(
    function: Callable[..., object],
    static: tuple[Hashable, ...],
    arrays: list[np.ndarray],
    operands: tuple[Operand, ...],
    set_width: int | None = None,
    always_by_set: bool = False,
) -> Any:
    """`function(*static, *one element of each array)` for every element, in NumPy arrays.

    Args:
        function: A JAX function that returns a pytree. It must not close over any data.
        static: Its first arguments. Each new value is a new program.
        arrays: Each of shape (*batch, *event), where the batches broadcast.
        operands: One for each array.
        set_width: If the function is faster with one set of early arguments and a vector of many
            points, how many that takes.
        always_by_set: Whether a set's own work is so costly that fewer points go that way too.
    """
    batches = [_batch_shape(a, o.event_shape) for a, o in zip(arrays, operands, strict=True)]
    sets = _broadcast([batch for batch, o in zip(batches, operands, strict=True) if o.early])
    shape = _broadcast(batches)
    is_shared = set_width is not None and math.prod(shape) >= set_width * math.prod(sets) > 0
    wants_sets = always_by_set or is_shared
    if wants_sets and (route := built(_by_set, function, static, operands, set_width)):
        results = _run_by_set(route, arrays, operands, sets, shape)
    else:
        # In haste, XLA does not vectorise the long formulas of a tail.
        haste = Haste.SOME if set_width is None else Haste.NONE
        route = built(_by_element, function, static, operands, haste)
        results = _run_by_element(route, arrays, sets, shape)
    return jax.tree.unflatten(route.structure, results)


def _broadcast(shapes: list[Shape]) -> Shape:
    distinct = set(shapes) - {()}
    return np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())


def _call_traced(function: TracedFunction, *leaves: Array) -> list[Array]:
    return function((), leaves)


def map_user_function(function: Callable[..., Any], rank: int, *arguments: Any) -> Any:
    """`vmap` of a user's function over a batch, with no compilation for an eager batch's shape.

    The first `rank` axes of every leaf of the arguments broadcast to the batch's shape.
    """
    leaves, structure = jax.tree.flatten(arguments)
    dtypes = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves]
    operands = tuple(map(Operand, (leaf.shape[rank:] for leaf in leaves), dtypes))
    outlines = [jax.ShapeDtypeStruct(o.event_shape, o.dtype) for o in operands]
    traced, captured, result = trace(function, *jax.tree.unflatten(structure, outlines))
    if not jax.tree.leaves(result):
        return result
    if is_eager(leaves, captured):
        results = to_device(sweep(_call_traced, (traced,), [*map(np.asarray, leaves)], operands))
    else:
        shape = _broadcast([leaf.shape[:rank] for leaf in leaves])
        each = functools.partial(traced, captured)
        for _ in shape:
            each = jax.vmap(each)
        results = each([jax.numpy.broadcast_to(a, shape + a.shape[rank:]) for a in leaves])
    return jax.tree.unflatten(jax.tree.structure(result), results)


@debugged_as_one_step
def elementwise_call(function: Callable[..., Array], static: tuple, *values: object) -> Array:
    """`function(*static, *values)`, compiled, for a function of real numbers that broadcast."""
    eager = is_eager(values)
    arrays: list[Any] = promote_on_host(*values) if eager else list(map(as_real, values))
    names = argument_names(function)[len(static) :]
    broadcast_or_explain({name: array.shape for name, array in zip(names, arrays, strict=False)})
    if not eager:
        return _jitted(function, static, *arrays)
    operands = (Operand(event_shape=(), dtype=arrays[0].dtype),) * len(arrays)
    return to_device(sweep(function, static, arrays, operands))


@jax.jit(static_argnums=(0, 1))
def _jitted(function: Callable[..., Array], static: tuple, *arrays: Array) -> Array:
    ranked = common_rank(*arrays)
    return over_batch(functools.partial(function, *static), ranked, ranked[0].ndim)


def elementwise_function(function: Function) -> Function:
    """`jax.jit` for such a function, but with no compilation for an eager call's shapes."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> Array:
        return elementwise_call(function, (), *signature.bind(*args, **kwargs).args)

    return cast(Function, call)
