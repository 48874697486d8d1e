"""Mapping a costly function over many elements in bounded memory.

A quadrature is easiest to write for scalars, with one axis for its nodes. Under a plain `vmap`,
each of its temporaries would hold elements × nodes numbers. `elementwise` instead maps it over one
chunk of elements at a time, by way of `map_chunks`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

# Arrays in any nesting of tuples, lists, dicts and records, which no static type can express.
PyTree: TypeAlias = Any
Rows = TypeVar("Rows")
Result = TypeVar("Result")

# With about 70 quadrature nodes an element, this many elements stay in a core's L2 cache.
CPU_ELEMENTS = 512
# An accelerator needs wide batches to fill its lanes; this many take about 150 MB a temporary.
ACCELERATOR_ELEMENTS = 2**18


def on_cpu() -> bool:
    """Whether JAX's default back end is the CPU. It is read when a function is traced."""
    return jax.default_backend() == "cpu"


def map_chunks(function: Callable[[Rows], Result], rows: Rows, chunk: int) -> Result:
    """`function(rows)`, for a function that treats rows alike, `chunk` rows at a time, traced once.

    Every leaf of `rows` and of the result has shape (count, ...), with one count.

    The last chunk is filled with copies of the last row, where `lax.map` would compile a second
    program for the remainder.
    """
    count = jax.tree.leaves(rows)[0].shape[0]
    if count <= chunk:
        return function(rows)
    chunks = -(-count // chunk)
    # An exact split saves a copy, and is worth up to a quarter more chunks.
    chunks = next((n for n in range(chunks, chunks + chunks // 4) if count % n == 0), chunks)
    chunk = -(-count // chunks)

    def split(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[-1:], (chunks * chunk - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(chunks, chunk, *leaf.shape[1:])

    results = lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """`count` or, under `vmap`, its largest value.

    As a loop's trip count it keeps the index unbatched, which spares the body a second batching.
    """
    return count


largest_in_batch.def_vmap(lambda _, batched, counts: (largest_in_batch(jnp.max(counts)), False))


def broadcast_shape(*trees: PyTree) -> tuple[int, ...]:
    """The shape to which all the leaves of all the trees broadcast."""
    return jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(trees)))


def elementwise(function: Callable[..., Result], *args: PyTree) -> Result:
    """Apply a function of pytrees of scalars to pytrees of arrays that broadcast.

    Each leaf of the result has the arguments' broadcast shape, followed by any axes that `function`
    gives it.
    """
    shape = broadcast_shape(args)
    size = math.prod(shape)
    leaves, structure = jax.tree.flatten(args)
    # A leaf with one element is not mapped, so work that depends on it alone is shared.
    varying = {
        index: jnp.broadcast_to(leaf, shape).ravel()
        for index, leaf in enumerate(leaves)
        if leaf.size != 1
    }

    def at(element: dict[int, Array]) -> Result:
        scalars = [element[i] if i in element else a.reshape(()) for i, a in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, scalars))

    if not varying:
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape), at({}))
    chunk = CPU_ELEMENTS if on_cpu() else ACCELERATOR_ELEMENTS
    # Reverse mode would otherwise store every node of every element.
    results = map_chunks(jax.vmap(jax.checkpoint(at) if size > chunk else at), varying, chunk)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
