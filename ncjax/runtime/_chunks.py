"""A loop over chunks of rows, whose width is chosen when it is lowered.

A function is traced for one chunk that suits a CPU's cache, and a CPU takes the chunks in turn. An
accelerator needs far more rows to keep it busy, so it takes as many chunks at once, by `vmap`, as
fit in `ACCELERATOR_BYTES`.

The loop is a primitive, so that it survives `grad` and `vmap`, and is sized by the memory that the
transformed body needs. Its derivative is another such loop that repeats the work, as under
`jax.checkpoint`, so nothing is stored between the two.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching

from ncjax.runtime._footprint import footprint
from ncjax.runtime._platform import lower_by_platform

Rows = TypeVar("Rows")
Result = TypeVar("Result")

# The estimated memory for one step of the loop on an accelerator. Loops nest, and the whole should
# stay under 4 GiB.
ACCELERATOR_BYTES = 2**30

_loop = core.Primitive("chunks")
_loop.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Body:
    """The work on one chunk.

    The body is called with a mask `fresh`, (chunk,), and then the operands. The last chunk overlaps
    the one before, and the rows that it repeats are not fresh.

    Attributes:
        jaxpr: The traced body. Its constants are the first operands.
        axis: The axis along which the rows lie.
        count: The total number of rows.
        chunk: The number of rows in a chunk.
        cut: For each operand, whether it is cut into chunks. Otherwise every chunk gets it whole.
        joined: For each result, whether the chunks' rows are concatenated. Otherwise the chunks'
            results are summed.
    """

    jaxpr: core.Jaxpr = dataclasses.field(repr=False)
    axis: int
    count: int
    chunk: int
    cut: tuple[bool, ...]
    joined: tuple[bool, ...]

    def __call__(self, fresh: Array, *operands: Array) -> list[Array]:
        constants = len(self.cut) + 1 - len(self.jaxpr.invars)
        return jax.core.eval_jaxpr(self.jaxpr, operands[:constants], fresh, *operands[constants:])

    @property
    def chunks(self) -> int:
        """How many chunks of `chunk` consecutive rows the loop needs to cover all `count` rows."""
        return -(-self.count // self.chunk)

    @functools.cached_property
    def chunk_footprint(self) -> int:
        """The estimated bytes to process one chunk of rows: temporaries, and those input rows."""
        inputs: list[Any] = [variable.aval for variable in self.jaxpr.invars]
        rows = (a for a, cut in zip(inputs[::-1], self.cut[::-1], strict=False) if cut)
        return max(footprint(self.jaxpr) + sum(a.size * a.dtype.itemsize for a in rows), 1)

    @property
    def footprint(self) -> int:
        """The estimated bytes to process all rows at once, for which an outer loop makes room."""
        return self.chunks * self.chunk_footprint


def _resized(shape: tuple[int, ...], axis: int, *lengths: int) -> tuple[int, ...]:
    """`shape` with the length of `axis` replaced by `lengths`."""
    return (*shape[:axis], *lengths, *shape[axis + 1 :])


def _chunk_aval(array: Any, is_cut: bool, axis: int, chunk: int) -> jax.ShapeDtypeStruct:
    """`array`'s shape and dtype, with the length of `axis` changed to `chunk` if `is_cut`."""
    shape = _resized(array.shape, axis, chunk) if is_cut else array.shape
    return jax.ShapeDtypeStruct(shape, array.dtype)


def _run(
    function: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    cut: Sequence[bool],
    joined: Sequence[bool] | None,
    axis: int,
    chunk: int,
) -> list[Array]:
    """Trace `function(fresh, *operands)` for `chunk` rows, and loop it over all rows along `axis`.

    `fresh` masks the rows that are not repeats or padding. `cut` says of each operand whether it is
    sliced into rows or passed whole. `joined` says of each result whether its pieces are
    concatenated or summed, and None concatenates them all. Returns the list of those whole results.
    """
    pairs = list(zip(operands, cut, strict=True))
    avals = [_chunk_aval(array, is_cut, axis, chunk) for array, is_cut in pairs]
    traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((chunk,), bool), *avals)
    body = _Body(
        jaxpr=traced.jaxpr,
        axis=axis,
        count=next(a.shape[axis] for a, is_cut in pairs if is_cut),
        chunk=chunk,
        cut=(*[False] * len(traced.consts), *cut),
        joined=tuple(joined or [True] * len(traced.out_avals)),
    )
    return _loop.bind(*map(jnp.asarray, traced.consts), *operands, body=body)


def in_chunks(function: Callable[[Rows], Result], rows: Rows, chunk: int, axis: int = 0) -> Result:
    """`function(rows)`, computed on `chunk` rows at a time. `function` must treat each row alone.

    An accelerator takes as many such chunks at once as fit in memory. Every leaf of `rows` and of
    the result has the same length along `axis`, at least `chunk`.
    """
    leaves, takes = jax.tree.flatten(rows)
    structures = []  # Tracing appends the result's tree structure.

    def body(_: Array, *leaves: Array) -> list[Array]:
        results, gives = jax.tree.flatten(function(jax.tree.unflatten(takes, leaves)))
        structures.append(gives)
        return results

    results = _run(
        body, [jnp.asarray(leaf) for leaf in leaves], [True] * len(leaves), None, axis, chunk
    )
    return jax.tree.unflatten(structures[0], results)


def _aval_beside(operand: Any, shape: tuple[int, ...], dtype: Any) -> jax.core.ShapedArray:
    """A result's abstract value, unsharded, with `operand`'s mesh and varying `shard_map` axes."""
    scalar = operand.update(shape=(), sharding=operand.sharding.update(spec=jax.P()))
    return scalar.update(shape=shape, dtype=dtype, weak_type=False)


def _result_avals(*operands: Any, body: _Body) -> list[jax.core.ShapedArray]:
    """The abstract values of the results of the loop over chunks of rows, for all its rows."""
    rows = operands[body.cut.index(True)]
    results: list[Any] = [variable.aval for variable in body.jaxpr.outvars]
    return [
        _aval_beside(rows, _resized(a.shape, body.axis, body.count) if joined else a.shape, a.dtype)
        for a, joined in zip(results, body.joined, strict=True)
    ]


def _pick(items: Sequence, places: Sequence[int]) -> list:
    return [items[place] for place in places]


def _put(items: Sequence, places: Sequence[int], others: Sequence) -> list:
    """A list of `items`, with those at the indices `places` replaced by `others`."""
    replaced = dict(zip(places, others, strict=True))
    return [replaced.get(place, item) for place, item in enumerate(items)]


def _jvp(primals: Sequence[Array], tangents: Sequence, *, body: _Body) -> tuple[list, list]:
    """The JVP rule of the loop over chunks of rows: its results, and their tangents.

    The tangents come from a second loop, which recomputes each chunk.
    """
    results = _loop.bind(*primals, body=body)
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    smooth = [i for i, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)]
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if not moving or not smooth:
        return results, zeros

    def change(fresh: Array, *operands: Array) -> list[Array]:
        point, direction = operands[: len(primals)], operands[len(primals) :]

        def function(*moved: Array) -> list[Array]:
            return _pick(body(fresh, *_put(point, moving, moved)), smooth)

        return jax.jvp(function, _pick(point, moving), list(direction))[1]

    operands, cut = [*primals, *_pick(tangents, moving)], [*body.cut, *_pick(body.cut, moving)]
    changes = _run(change, operands, cut, _pick(body.joined, smooth), body.axis, body.chunk)
    return results, _put(zeros, smooth, changes)


def _transpose(cotangents: Sequence, *operands: Any, body: _Body) -> list:
    """The transpose rule of the loop over chunks of rows: a loop of the transposed body.

    Returns the cotangent of each linear operand, and None for the others. All are None if every
    given cotangent is a symbolic zero.
    """
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    wanted = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    nothing = [None] * len(operands)
    if not wanted:
        return nothing
    avals = [_chunk_aval(operands[i].aval, body.cut[i], body.axis, body.chunk) for i in linear]

    def pull_back(fresh: Array, *given: Array) -> Sequence[Array]:
        point = _put(nothing, known, given[: len(known)])

        def function(*direction: Array) -> list[Array]:
            return _pick(body(fresh, *_put(point, linear, direction)), wanted)

        # A repeated row must not count twice towards an operand that the chunks share.
        weights = [
            jnp.where(fresh.reshape(_resized((1,) * a.ndim, body.axis, -1)), a, 0)
            if body.joined[i]
            else a
            for i, a in zip(wanted, given[len(known) :], strict=True)
        ]
        return jax.linear_transpose(function, *avals)(weights)

    given = _pick(operands, known) + _pick(cotangents, wanted)
    cut = _pick(body.cut, known) + _pick(body.joined, wanted)
    results = _run(pull_back, given, cut, _pick(body.cut, linear), body.axis, body.chunk)
    return _put(nothing, linear, results)


def _batch(_: object, operands: Sequence[Array], axes: Sequence, *, body: _Body) -> tuple:
    """The `vmap` rule of the loop over chunks of rows: its results, and their batch axes.

    The batch axis comes first, unless no operand is batched. An unbatched operand with rows gets a
    first axis of length 1, so that all rows share an axis.
    """
    if all(axis is None for axis in axes):
        return _loop.bind(*operands, body=body), [None] * len(body.joined)
    moved = [
        (a[None] if cut else a) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis, cut in zip(operands, axes, body.cut, strict=True)
    ]

    def batched(fresh: Array, *moved: Array) -> list[Array]:
        triples = zip(moved, axes, body.cut, strict=True)
        arrays = [a[0] if cut and axis is None else a for a, axis, cut in triples]
        return jax.vmap(body.__call__, (None, *(None if axis is None else 0 for axis in axes)))(
            fresh, *arrays
        )

    results = _run(batched, moved, body.cut, body.joined, body.axis + 1, body.chunk)
    # The results are sharded along `vmap`'s axis as the operands were.
    pairs = zip(operands, axes, strict=True)
    sharding, axis = next((jax.typeof(a).sharding, i) for a, i in pairs if i is not None)
    if sharding.spec[axis] is not None:
        results = jax.sharding.reshard(results, sharding.update(spec=jax.P(sharding.spec[axis])))
    return results, [0] * len(results)


def _side_by_side(body: _Body, group: int, fresh: Array, *operands: Array) -> list[Array]:
    """Apply the loop's `body` to `group` consecutive chunks of rows at once, by `vmap`.

    `fresh` masks the rows that are not repeats or padding. Each result is concatenated over the
    chunks if its flag in `body.joined` is true, and otherwise summed.
    """
    if group == 1:
        return body(fresh, *operands)
    axis = body.axis
    grouped = [
        a.reshape(_resized(a.shape, axis, group, body.chunk)) if cut else a
        for a, cut in zip(operands, body.cut, strict=True)
    ]
    takes = (0, *(axis if cut else None for cut in body.cut))
    gives = [axis if joined else 0 for joined in body.joined]
    results = jax.vmap(body.__call__, takes, gives)(fresh.reshape(group, body.chunk), *grouped)
    return [
        lax.collapse(a, axis, axis + 2) if joined else a.sum(0)
        for a, joined in zip(results, body.joined, strict=True)
    ]


def _lower(on_cpu: bool, *operands: Array, body: _Body) -> list[Array]:
    """Run `body` over all chunks of rows in plain JAX operations, to lower the loop's primitive.

    Returns the body's results, each concatenated over the chunks if its flag in `body.joined` is
    true, and otherwise summed. Each step takes one chunk if `on_cpu`, and elsewhere as many as fit
    in ACCELERATOR_BYTES, or at least one.
    """
    most = 1 if on_cpu else max(ACCELERATOR_BYTES // body.chunk_footprint, 1)
    steps = -(-body.chunks // most)
    group = -(-body.chunks // steps)
    width, pairs = group * body.chunk, list(zip(operands, body.cut, strict=True))
    axis, places = body.axis, jnp.arange(width, dtype=np.int32)
    if steps == 1:
        # Pad with copies of a real row, which cannot lengthen an iterative search in the body.
        last = jnp.minimum(places, body.count - 1)
        padded = [
            a if not cut or width == body.count else a.take(last, axis, mode="clip")
            for a, cut in pairs
        ]
        results = _side_by_side(body, group, places < body.count, *padded)
        return [
            lax.slice_in_dim(a, 0, body.count, axis=axis) if joined else a
            for a, joined in zip(results, body.joined, strict=True)
        ]

    def step(index: Array, totals: list[Array]) -> list[Array]:
        # Go backwards, so that a repeated row is last written by the step in which it is fresh.
        due = (steps - 1 - index) * width
        start = jnp.minimum(due, body.count - width)
        part = [
            lax.dynamic_slice_in_dim(a, start, width, axis, allow_negative_indices=False)
            if cut
            else a
            for a, cut in pairs
        ]
        results = _side_by_side(body, group, places >= due - start, *part)
        return [
            lax.dynamic_update_slice_in_dim(total, a, start, axis, allow_negative_indices=False)
            if joined
            else total + a
            for total, a, joined in zip(totals, results, body.joined, strict=True)
        ]

    zeros = [
        jnp.zeros(a.shape, a.dtype) for a in _result_avals(*map(jax.typeof, operands), body=body)
    ]
    return lax.fori_loop(0, steps, step, zeros)


_loop.def_abstract_eval(_result_avals)
ad.primitive_jvps[_loop] = _jvp
ad.primitive_transposes[_loop] = _transpose
batching.fancy_primitive_batchers[_loop] = _batch
lower_by_platform(_loop, _lower)
