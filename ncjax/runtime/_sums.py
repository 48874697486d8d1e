"""Sums and dot products. Several reductions in one pass over the data are not differentiable.

Separate calls of `jnp.sum` each read the data, and recompute or store the terms that they share.
One variadic `lax.reduce` does neither. It adds in order, though, so a long vector is reduced as a
tree: its elements in groups, then groups of those, until a short run is left. An accelerator does
all that by itself.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._platform import by_platform

# Vectors of one length: a list of them, or the rows of a matrix.
Vectors = Sequence[Array] | Array

# XLA's CPU back end unrolls a reduction of this length and vectorises across its outputs.
GROUP = 8
# The longest run that is added up in order, which bounds the rounding error in float32.
LONGEST_RUN = 128
# Up to this many dot products are faster as sums in one pass.
FEW_PRODUCTS = 24


def dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` at full precision: by default an accelerator would round the inputs.

    Two NumPy arrays are multiplied by NumPy, which compiles nothing.
    """
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return cast(Array, a @ b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gram(a: Vectors, b: Vectors) -> Array:
    """The dot product of each of the m vectors in `a` with each of the n in `b`, shape (m, n)."""
    if len(a) * len(b) > FEW_PRODUCTS:
        return dot(jnp.asarray(a), jnp.asarray(b).T)
    return jnp.stack(add_up([row * other for row in a for other in b])).reshape(len(a), len(b))


def symmetric_gram(weights: Array, vectors: Vectors) -> Array:
    """The (n, n) matrix whose element (i, j) is sum(weights·vectors[i]·vectors[j])."""
    pairs = list(itertools.combinations_with_replacement(range(len(vectors)), 2))
    if len(pairs) > FEW_PRODUCTS:
        return gram(weights[None] * jnp.asarray(vectors), vectors)
    terms = [weights * vectors[i] * vectors[j] for i, j in pairs]
    sums, places = dict(zip(pairs, add_up(terms), strict=True)), range(len(vectors))
    entries = [sums[min(i, j), max(i, j)] for i in places for j in places]
    return jnp.stack(entries).reshape(len(vectors), -1)


def combination(weights: Array, vectors: Vectors) -> Array:
    """Σ weights[i]·vectors[i]. With few vectors XLA can fuse this sum, as it cannot a `dot`."""
    if not 0 < len(vectors) ** 2 <= FEW_PRODUCTS:
        return dot(weights, jnp.asarray(vectors))
    return functools.reduce(jnp.add, [weights[i] * vector for i, vector in enumerate(vectors)])


def pad(values: Array, multiple: int, filler: float) -> Array:
    """`values` padded at the end with `filler`, to a length that is a multiple of `multiple`."""
    extra = -len(values) % multiple
    return lax.pad(values, np.asarray(filler, values.dtype), [(0, extra, 0)]) if extra else values


def reduce_together(terms: Sequence[Array], axis: int, products: int = 0) -> list[Array]:
    """Reduce `terms` along `axis` in one pass: the first `products` by product, the rest by sum.

    The arrays have one shape, and each result has that shape without `axis`.
    """

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [a * b if i < products else a + b for i, (a, b) in pairs]

    # Each reduction starts from its identity: 1 for a product, 0 for a sum.
    starts = [np.asarray(i < products, term.dtype) for i, term in enumerate(terms)]
    return lax.reduce(list(terms), starts, combine, (axis,))


def reduce_groups(terms: Sequence[Array], products: int = 0) -> list[Array]:
    """Shorten each of several vectors of one length by combining its elements in groups of GROUP.

    The first `products` vectors are combined by product, and the rest by sum. Each result has shape
    (⌈length / GROUP⌉,). A group's elements are evenly spaced: neighbours go to neighbouring groups,
    so that the CPU loads whole vectors of them.
    """
    groups = [pad(term, GROUP, i < products).reshape(GROUP, -1) for i, term in enumerate(terms)]
    return reduce_together(groups, 0, products)


def _add_as_a_tree(terms: Sequence[Array]) -> list[Array]:
    while len(terms[0]) > LONGEST_RUN:
        terms = reduce_groups(terms)
    return reduce_together(terms, 0)


def _add_each(terms: Sequence[Array]) -> list[Array]:
    return [jnp.sum(term, dtype=term.dtype) for term in terms]


def add_up(terms: Sequence[Array]) -> list[Array]:
    """The scalar sum of each of several vectors of one length."""
    return by_platform(_add_as_a_tree, _add_each, terms)
