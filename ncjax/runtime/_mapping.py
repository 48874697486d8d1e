"""Mapping a costly function over many elements in bounded memory.

A quadrature is easiest to write for scalars, with one axis for its nodes. Under a plain `vmap`,
each of its temporaries would hold elements × nodes numbers. `elementwise` instead maps it over one
chunk of elements at a time, by way of `map_chunks`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ncjax.runtime._arguments import is_symbolic
from ncjax.runtime._chunks import in_chunks

# Arrays in any nesting of tuples, lists, dicts and records, which no static type can express.
PyTree: TypeAlias = Any
Rows = TypeVar("Rows")
Result = TypeVar("Result")

# With about 70 quadrature nodes an element, this many elements stay in a core's L2 cache.
CPU_ELEMENTS = 512


def map_chunks(function: Callable[[Rows], Result], rows: Rows, chunk: int) -> Result:
    """`function(rows)`, at most `chunk` rows at a time on a CPU. It must treat each row alone.

    Every leaf of `rows` and of the result has shape (count, ...), with one count. If that count is
    symbolic, as under `jax.export`, all rows are taken at once.
    """
    count = jax.tree.leaves(rows)[0].shape[0]
    if is_symbolic(count) or count <= chunk:
        return function(rows)
    chunks = -(-count // chunk)
    return in_chunks(function, rows, -(-count // chunks))


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """The maximum of a count or flag over any `vmap` axes. Outside `vmap`, the value itself.

    The result is unbatched. As a loop's trip count or condition, it saves `vmap` from batching the
    loop's body a second time.
    """
    return count


@largest_in_batch.def_vmap
def _largest_of_all(_: int, __: list[bool], counts: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(counts, initial=jnp.zeros((), counts.dtype))), False


def broadcast_shape(*trees: PyTree) -> tuple[int, ...]:
    """The shape to which all the leaves of all the trees broadcast."""
    return jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(trees)))


def elementwise(function: Callable[..., Result], *args: PyTree) -> Result:
    """Apply a function of pytrees of scalars to pytrees of arrays that broadcast.

    Each leaf of the result has the arguments' broadcast shape, followed by any axes that `function`
    gives it.
    """
    shape = broadcast_shape(args)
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
    results = map_chunks(jax.vmap(at), varying, CPU_ELEMENTS)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
