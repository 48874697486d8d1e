"""Calling a function of a batch wherever the caller's arrays lie, and however many they are.

The formulas are written for plain arrays on one device. JAX's types, though, carry an explicit
mesh's sharding, and within `shard_map` the axes along which a value varies, and every loop, gather
and reshape would have to handle them. `over_batch` deals with both once, on entry to a call.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from ncjax.runtime._arguments import is_symbolic
from ncjax.runtime._chunks import in_chunks
from ncjax.runtime._trees import partition

Result = TypeVar("Result")

# Beyond this many numbers, even plain arithmetic is done in chunks, to bound its temporaries.
MOST_AT_ONCE = 2**22


def _batch_shape(arrays: Sequence[Array], rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(array.shape[:rank] for array in arrays))


def _is_explicit(array: Array) -> bool:
    """Whether `array` is sharded along any axis of an explicit mesh."""
    return any(part is not None for part in jax.typeof(array).sharding.spec)


def _on_each_shard(function: Callable[..., Result], arrays: Sequence[Array], rank: int) -> Result:
    """`function(*arrays)` by `shard_map`, so that each device computes its shard of the batch.

    The batch is the first `rank` axes. At least one array must be sharded over an explicit mesh.
    """
    shardings = [jax.typeof(array).sharding for array in arrays if _is_explicit(array)]
    mesh, parts, taken = shardings[0].mesh, [], set[str]()
    for axis in range(rank):
        part = next(filter(None, (sharding.spec[axis] for sharding in shardings)), ())
        names = tuple(n for n in (part if isinstance(part, tuple) else (part,)) if n not in taken)
        parts.append(names or None)
        taken.update(names)

    def spec(array: Array) -> PartitionSpec:
        return PartitionSpec(
            *(p if n > 1 else None for p, n in zip(parts, array.shape, strict=False))
        )

    specs = tuple(map(spec, arrays))
    arrays = jax.sharding.reshard(tuple(arrays), tuple(NamedSharding(mesh, s) for s in specs))
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec(*parts),
        axis_names=frozenset(mesh.explicit_axes),
        check_vma=False,
    )(*arrays)


def _varying(array: Array) -> frozenset[str]:
    """The names of the `shard_map` axes along which `array` varies."""
    return jax.typeof(array).manual_axis_type.varying


def _as_plain(function: Callable[..., Result], arrays: Sequence[Array]) -> Result:
    """`function(*arrays)` within `shard_map`, with the varying mesh axes hidden from `function`.

    The call is made the body of an `in_chunks` loop of one step, since such a body is traced for
    bare shapes and dtypes.
    """
    names = frozenset().union(*map(_varying, arrays))
    rows = [lax.pcast(a, tuple(names - _varying(a)), to="varying")[None] for a in arrays]

    def body(rows: list[Array]) -> Result:
        return jax.tree.map(lambda leaf: leaf[None], function(*(row[0] for row in rows)))

    return jax.tree.map(lambda leaf: leaf[0], in_chunks(body, rows, 1))


def _in_parts(
    function: Callable[..., Result], arrays: Sequence[Array], axis: int, parts: int
) -> Result:
    """`function(*arrays)`, computed in about `parts` slices along `axis`, and joined again.

    An array whose length along `axis` is 1 goes whole to every slice.
    """
    rows, rebuild = partition(arrays, lambda array: array.shape[axis] > 1)
    length = next(iter(rows.values())).shape[axis]
    return in_chunks(lambda rows: function(*rebuild(rows)), rows, -(-length // parts), axis)


def unsharded(array: Array) -> Array:
    """`array` replicated on each device of its explicit mesh, if it is sharded over one."""
    if not isinstance(array, Array) or not _is_explicit(array):
        return array
    return jax.sharding.reshard(array, jax.typeof(array).sharding.update(spec=PartitionSpec()))


def on_plain_arrays(function: Callable[..., Result], arrays: Sequence[Array], rank: int) -> Result:
    """`function(*arrays)`, where `function` sees no explicit sharding and no `shard_map` axes.

    The first `rank` axes of the arrays broadcast to a batch, whose elements `function` must treat
    separately. Unlike `over_batch`, this does not cut up a large batch, so `function` must bound
    its own memory.
    """
    if any(map(_is_explicit, arrays)):
        return _on_each_shard(lambda *shares: on_plain_arrays(function, shares, rank), arrays, rank)
    if any(map(_varying, arrays)):
        return _as_plain(function, arrays)
    return function(*arrays)


def over_batch(
    function: Callable[..., Result],
    arrays: Sequence[Array],
    rank: int,
    early: Sequence[int] = (),
    most_sets: int = MOST_AT_ONCE,
) -> Result:
    """`function(*arrays)` on any mesh, with a large batch cut into slices to bound the memory.

    The first `rank` axes of each array broadcast to the batch's shape, and those of each leaf of
    the result have it. The function must treat each element alone, and close over no traced value.
    A batch of symbolic shape is not cut.

    `early` has the indices of the arrays on which the function does work that elements share, such
    as building a table. Their axes are cut first, so that none of that work is repeated, and into
    slices of at most `most_sets` values.
    """

    def bounded(*arrays: Array) -> Result:
        shape = _batch_shape(arrays, rank)
        if is_symbolic(*shape):
            return function(*arrays)
        size = math.prod(shape) * max(math.prod(array.shape[rank:][:1]) for array in arrays)
        sets = math.prod(_batch_shape([arrays[i] for i in early], rank))
        parts = max(-(-size // MOST_AT_ONCE), -(-sets // most_sets))
        if math.prod(shape) <= 1 or parts <= 1:
            return function(*arrays)
        shapes = [*(arrays[i].shape for i in early), shape]
        axis = next(axis for own in shapes for axis in range(rank) if own[axis] > 1)
        return _in_parts(bounded, arrays, axis, parts)

    return on_plain_arrays(bounded, arrays, rank)
