"""An elementwise function of arrays of any shape, from programs of one shape.

Each program is a `TileLoop` of `_tile_loop.py`. Early arguments are those that many points tend to
share, such as a law's shapes, and a set is one value of each. The early stage is the work on them
alone, and the late stage is the rest (`_stages.py`). A function is run in one of two ways, each of
which is compiled when a call first needs it:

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
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.runtime._arguments import argument_names, broadcast_or_explain
from ncjax.runtime._debugging import debugged_as_one_step
from ncjax.runtime._devices import over_batch
from ncjax.runtime._dtypes import as_real, common_rank, promote_on_host
from ncjax.runtime.eager._buffers import to_device
from ncjax.runtime.eager._host import in_threads, is_eager
from ncjax.runtime.eager._programs import (
    Optimisation,
    Program,
    cached_build,
    repeated_after_eviction,
)
from ncjax.runtime.eager._stages import FunctionStage, StagedFunction, split
from ncjax.runtime.eager._tile_loop import Operand, TileLoop
from ncjax.runtime.eager._user_functions import TracedFunction, trace

Shape = tuple[int, ...]
Function = TypeVar("Function", bound=Callable[..., Array])

# A tile's largest temporary has about this many numbers. One point costs as much as a whole tile.
TILE_NUMBERS = 4096
WIDEST_TILE, NARROWEST_TILE = 1024, 4
# The widest tile for a few points of a costly function, such as one quantile.
SMALL_CALL_TILE = 32
# How many results of the early stage are cached, for calls with a single set of early arguments.
REMEMBERED_SETS = 32

# The functions that have a program with wide tiles, which a small call reuses to save compiling.
_called_in_bulk: set[Hashable] = set()


class _Route(NamedTuple):
    """The programs for one way of running a function.

    Attributes:
        early: The early stage: a `TileLoop` over elements, a `Program` for one set of early
            arguments, or None if there is nothing costly to share.
        early_reads: The early stage's inputs, as indices among the arguments.
        late: The late stage.
        late_reads: The late stage's inputs, as indices among the arguments and then the early
            outputs.
        structure: The tree structure of the function's result.
    """

    early: Any
    early_reads: list[int]
    late: TileLoop
    late_reads: list[int]
    structure: jax.tree_util.PyTreeDef

    @classmethod
    def of(
        cls, stages: StagedFunction, early: TileLoop | Program | None, late: TileLoop
    ) -> "_Route":
        position = [*stages.arguments, *stages.early.outputs].index
        early_reads, late_reads = ([*map(position, s.inputs)] for s in (stages.early, stages.late))
        return cls(
            early=early,
            early_reads=early_reads,
            late=late,
            late_reads=late_reads,
            structure=stages.structure,
        )


def _vectorised(stage: FunctionStage, optimisation: Optimisation, widest: int) -> TileLoop:
    """Compile a loop that applies `stage`, a function traced for one element, to a whole batch.

    Each turn of the loop takes at most `widest` elements by `vmap`, and fewer if the stage's
    temporaries are large. `optimisation` selects XLA's compiler options.
    """
    width = 2 ** int(math.log2(max(TILE_NUMBERS // stage.largest_array, NARROWEST_TILE)))
    width = min(width, widest)
    inputs, outputs = (
        [Operand(value.aval.shape, value.aval.dtype) for value in values]
        for values in (stage.inputs, stage.outputs)
    )
    each = jax.vmap(lambda *scalars: stage(*scalars), axis_size=width)
    return TileLoop.of(lambda _, tiles: each(*tiles), [], inputs, outputs, width, optimisation)


def _by_set(
    function: Callable[..., object],
    static: tuple[Hashable, ...],
    operands: tuple[Operand, ...],
    width: int,
) -> _Route | None:
    """Compile `function(*static, ...)` for many points that share one value of some arguments.

    Those arguments are the `operands` marked `early`. One program does the work on them alone, and
    another does the rest, `width` points at a time. Returns both programs, the indices of their
    inputs and the result's pytree structure, or None if the function does no costly work on the
    early arguments alone.
    """
    function = functools.partial(function, *static)
    avals = [
        jax.ShapeDtypeStruct(o.event_shape if o.early else (width, *o.event_shape), o.dtype)
        for o in operands
    ]
    stages = split(function, avals, [o.early for o in operands])
    if not stages.early.outputs:
        return None
    points = {v: o for v, o in zip(stages.arguments, operands, strict=True) if not o.early}
    shared = [value for value in stages.late.inputs if value not in points]
    tiled = [value for value in stages.late.inputs if value in points]
    stages = stages._replace(late=stages.late._replace(inputs=shared + tiled))

    def avals_of(values: list) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in values]

    # So few points at once gain nothing from vectors, and their long formulas compile slowly.
    levels = (
        (Optimisation.LEAST, Optimisation.LEAST)
        if width < SMALL_CALL_TILE
        else (Optimisation.REDUCED, Optimisation.FULL)
    )
    takes = avals_of(stages.early.inputs)
    early = Program(lambda *arrays: stages.early(*arrays), *takes, optimisation=levels[0])
    late = TileLoop.of(
        lambda shared, tiles: stages.late(*shared, *tiles),
        avals_of(shared),
        [points[value] for value in tiled],
        [Operand(value.aval.shape[1:], value.aval.dtype) for value in stages.late.outputs],
        width,
        levels[1],
    )
    return _Route.of(stages, early, late)


def _by_element(
    function: Callable[..., object],
    static: tuple[Hashable, ...],
    operands: tuple[Operand, ...],
    optimisation: Optimisation,
    widest: int,
) -> _Route:
    """Compile `function(*static, ...)`, a function of one element, for a batch of any shape.

    Any costly work that depends only on the `operands` marked `early` gets its own loop, which runs
    over just their batch shape. Each loop takes at most `widest` elements at a time. Returns that
    early loop (or None), the loop for the rest, the indices of their inputs, and the result's
    pytree structure.
    """
    avals = [jax.ShapeDtypeStruct(o.event_shape, o.dtype) for o in operands]
    is_early = [o.early for o in operands]
    most = max((math.prod(o.event_shape) for o in operands if o.early), default=1)
    stages = split(functools.partial(function, *static), avals, is_early, most)
    late = _vectorised(stages.late, optimisation, widest)
    early = _vectorised(stages.early, optimisation, widest) if stages.early.outputs else None
    return _Route.of(stages, early, late)


@functools.lru_cache(REMEMBERED_SETS)
def _for_one_set(early: TileLoop, reads: tuple[bytes, ...]) -> list[np.ndarray]:
    """The cached results of the compiled loop `early` on one element, given its inputs as bytes.

    That loop does the work that all points share, such as a law's normaliser. A small call is all
    overhead, so the cache halves the time of a repeated one.
    """
    pairs = zip(reads, early.places, strict=True)
    arrays = [np.frombuffer(read, early.buffers[place.buffer].dtype) for read, place in pairs]
    return early.fill(early.results(()), [], arrays)


def _run_by_element(
    route: _Route, arrays: list[np.ndarray], sets: Shape, shape: Shape
) -> list[np.ndarray]:
    """Run a function's compiled stages on `arrays`, and return the leaves of its result.

    `route` holds the two stages. The early stage, if any, does the work that points share, over the
    batch shape `sets` of the shared arguments. The late stage does the rest, over the whole batch
    `shape`.
    """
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
    """Run a function's compiled stages once for each value of the arguments that points share.

    Those arguments are the `operands` marked `early`, of batch shape `sets`. `route` holds the two
    stages. For each value, the early stage does the work on them alone, and the late stage the rest
    for the points that share it. Returns the leaves of the result, of batch shape `shape`.
    """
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
        shared = len(reads) - len(route.late.places)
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
    may_be_narrow: bool = False,
) -> Any:
    """`function(*static, *one element of each array)` for every element, as NumPy arrays.

    A new batch shape needs no compilation. An early argument is one that many points tend to share,
    such as a law's shape parameter, and a set is one value of each early argument. The early stage,
    the costly work on those alone, runs once for each set.

    Args:
        function: A JAX function that returns a pytree. It must not close over any data.
        static: The function's first arguments. Each new value compiles a new program.
        arrays: The other arguments, each of shape (*batch, *event), where the batches broadcast.
        operands: The event shape and dtype of each array, and whether it is an early argument.
        set_width: If the function is faster with one set of early arguments and a vector of many
            points, the length of that vector.
        always_by_set: Whether the early stage is so costly that it should run once for each set
            even when a set has fewer than `set_width` points.
        may_be_narrow: Whether each point is so costly that a call of fewer than `set_width` points
            is worth a program of its own, with narrow tiles.
    """
    sets, shape = _batch_shapes(operands, *[array.shape for array in arrays])
    is_shared = set_width is not None and math.prod(shape) >= set_width * math.prod(sets) > 0
    wants_sets = always_by_set or is_shared
    if wants_sets and (route := cached_build(_by_set, function, static, operands, set_width)):
        results = _run_by_set(route, arrays, operands, sets, shape)
    else:
        call, widest = (function, static, operands), WIDEST_TILE
        if may_be_narrow and set_width is not None and call not in _called_in_bulk:
            if math.prod(shape) < set_width:
                widest = SMALL_CALL_TILE
            else:
                _called_in_bulk.add(call)
        # Below full optimisation, XLA does not vectorise the long formulas of a tail.
        optimisation = Optimisation.REDUCED if set_width is None else Optimisation.FULL
        route = cached_build(_by_element, *call, optimisation, widest)
        results = _run_by_element(route, arrays, sets, shape)
    return jax.tree.unflatten(route.structure, results)


@functools.lru_cache
def _batch_shapes(operands: tuple[Operand, ...], *shapes: Shape) -> tuple[Shape, Shape]:
    """The broadcast batch shape of the operands marked `early`, and that of all the operands.

    `shapes` has each operand's full shape, which is its batch shape and then its `event_shape`.
    """
    pairs = list(zip(shapes, operands, strict=True))
    batches = [(shape[: len(shape) - len(o.event_shape)], o.early) for shape, o in pairs]
    sets = jnp.broadcast_shapes(*(batch for batch, is_early in batches if is_early))
    return sets, jnp.broadcast_shapes(*(batch for batch, _ in batches))


def _call_traced(function: TracedFunction, *leaves: Array) -> list[Array]:
    return function((), leaves)


def map_user_function(function: Callable[..., Any], rank: int, *arguments: Any) -> Any:
    """`vmap` of a user's function over a batch, with no compilation for an eager batch's shape.

    The first `rank` axes of every leaf of the arguments broadcast to the batch's shape.
    """
    leaves, structure = jax.tree.flatten(arguments)
    dtypes = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves]
    operands = tuple(map(Operand, (leaf.shape[rank:] for leaf in leaves), dtypes))
    avals = [jax.ShapeDtypeStruct(o.event_shape, o.dtype) for o in operands]
    traced, captured, result = trace(function, *jax.tree.unflatten(structure, avals))
    if not jax.tree.leaves(result):
        return result
    if is_eager(leaves, captured):
        results = to_device(sweep(_call_traced, (traced,), [*map(np.asarray, leaves)], operands))
    else:
        shape = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
        each = functools.partial(traced, captured)
        for _ in shape:
            each = jax.vmap(each)
        results = each([jnp.broadcast_to(a, shape + a.shape[rank:]) for a in leaves])
        results = [*map(jnp.asarray, results)]  # A trace gives a constant as a Python number.
    return jax.tree.unflatten(jax.tree.structure(result), results)


@debugged_as_one_step
def elementwise_call(function: Callable[..., Array], static: tuple, *values: object) -> Array:
    """`function(*static, *values)`, compiled, for an elementwise function of real `values`.

    The values must broadcast together. On a CPU, an untraced call reuses compiled code for any
    shape. Any other call goes through `jax.jit`.
    """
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
    """Like `jax.jit` for an elementwise function, but without compiling for each new shape.

    The saving applies to untraced calls on a CPU. Any other call goes through `jax.jit`.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> Array:
        return elementwise_call(function, (), *signature.bind(*args, **kwargs).args)

    return cast(Function, call)
