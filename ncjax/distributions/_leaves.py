"""Tools for a law as a pytree: finding its leaves' batch axes, and mapping over the batch."""

import enum
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.runtime._arguments import is_symbolic
from ncjax.runtime._mapping import map_chunks
from ncjax.runtime.eager._arrays import PromotedArrays

if TYPE_CHECKING:
    from ncjax.distributions._batch import Batch

Shape = tuple[int, ...]
Law = TypeVar("Law", bound="Batch")
Result = TypeVar("Result")

# With thousands of quadrature nodes for each point, this many points stay in a core's L2 cache.
CPU_POINTS = 32


class SharedWork(enum.IntEnum):
    """What the points of one law share, which decides the programs of an eager call."""

    A_TABLE = enum.auto()  # A table, which repays its cost only over many points.
    NUMBERS = enum.auto()  # Only a few numbers, such as a normaliser.
    MOST_OF_THE_WORK = enum.auto()  # Each law is prepared once, however few its points.


class LeafRole(NamedTuple):
    """The role of one leaf in its law.

    Attributes:
        event_rank: How many of the leaf's last axes are not batch axes.
        is_placement: Whether the leaf only shifts or rescales the law, and so enters no costly
            work.
    """

    event_rank: int
    is_placement: bool


@functools.cache
def _roles_for(structure: jax.tree_util.PyTreeDef) -> list[LeafRole]:
    """The role of each leaf in a law with this pytree structure."""
    law, roles = jax.tree.unflatten(structure, range(structure.num_leaves)), []
    for path, child in jax.tree.leaves_with_path(law, is_leaf=lambda node: node is not law):
        name = path[0].name
        rank, is_placement = law.event_ranks.get(name, 0), name in law.placement
        if isinstance(child, int):
            roles.append(LeafRole(event_rank=rank, is_placement=is_placement))
        else:
            for role in roles_of(child):
                roles.append(LeafRole(rank + role.event_rank, is_placement and role.is_placement))
    return roles


def roles_of(law: "Batch") -> list[LeafRole]:
    """For each of the law's leaves, its event rank and whether it only shifts or rescales."""
    return _roles_for(jax.tree.structure(law))


def leaf_batch_shapes(law: "Batch") -> list[Shape]:
    """The shape of each of the law's leaves without its event axes, in the pytree's order."""
    leaves, structure = jax.tree.flatten(law)
    pairs = zip(map(np.shape, leaves), _roles_for(structure), strict=True)
    return [shape[: len(shape) - role.event_rank] for shape, role in pairs]


def map_leaves(function: Callable[[Array, int], Array], law: Law) -> Law:
    """The law whose leaves are `function(leaf, its number of batch axes)`."""
    leaves, structure = jax.tree.flatten(law)
    return jax.tree.unflatten(structure, map(function, leaves, map(len, leaf_batch_shapes(law))))


def at_rank(law: Law, rank: int) -> Law:
    """The same law, with leading axes of length 1 added so that all leaves have one batch rank.

    That rank is `rank`, or the largest that a leaf already has if that is more.
    """
    rank = max(rank, *map(len, leaf_batch_shapes(law)))
    return map_leaves(lambda leaf, own: leaf.reshape((1,) * (rank - own) + leaf.shape), law)


def promote_law(law: Law, *, also: object = None, **values: object) -> tuple[PromotedArrays, Law]:
    """Convert a law's leaves and the named `values` to one floating dtype and one array library.

    The library is NumPy in an eager call, so that light work on the law compiles nothing. `also` is
    a pytree of any other inputs that must be concrete for that. Returns the record of the
    conversion, whose `arrays` are the `values` alone, and the converted law.
    """
    leaves, structure = jax.tree.flatten(law)
    converted = PromotedArrays.from_values(values | dict(enumerate(leaves)), also=also)
    arrays, leaves = converted.arrays[: len(values)], converted.arrays[len(values) :]
    return converted._replace(arrays=arrays), jax.tree.unflatten(structure, leaves)


def assembled(cls: type[Law], **attributes: object) -> Law:
    """An instance of the law class `cls` with these attributes, built without `__init__`.

    The attributes are neither checked nor converted.
    """
    law = object.__new__(cls)
    vars(law).update(attributes)
    return law


def replace(law: Law, **children: "Array | Batch") -> Law:
    """A copy of `law` with these parameters or inner laws replaced, unchecked and unconverted."""
    return assembled(type(law), **vars(law) | children)


def each_law(function: Callable[..., Result], law: Law, *points: Array) -> Result:
    """Map `function(one law, one scalar from each of points)` over the batch, in bounded memory.

    The law and the points must have the same number of batch axes. A law is never copied to its
    points, and work that depends on the law alone is shared among them. Each leaf of the result has
    the broadcast batch axes first, and then any axes of its own.
    """
    own = law.batch_shape
    shape = jnp.broadcast_shapes(own, *(point.shape for point in points))
    if not shape:
        return function(law, *points)
    # The axes along which the law varies go first, so that each array of points can be reshaped to
    # (number of laws, points for each law).
    order = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    laws = math.prod(own)
    each = math.prod(size for size, mine in zip(shape, own, strict=True) if mine == 1)

    def by_law(leaf: Array, rank: int) -> Array:
        return jnp.broadcast_to(leaf, own + leaf.shape[rank:]).reshape(laws, *leaf.shape[rank:])

    def of_one(law: Law, points: list[Array]) -> Result:
        if each == 1:
            return jax.tree.map(lambda a: a[None], function(law, *(point[0] for point in points)))
        return map_chunks(jax.vmap(lambda scalars: function(law, *scalars)), points, CPU_POINTS)

    def of_some(rows: tuple[Law, list[Array]]) -> Result:
        if laws == 1:
            return jax.tree.map(lambda a: a[None], of_one(*jax.tree.map(lambda a: a[0], rows)))
        return jax.vmap(of_one)(*rows)

    def in_shape(leaf: Array) -> Any:
        leaf = leaf.reshape(*(shape[axis] for axis in order), *leaf.shape[2:])
        return jnp.moveaxis(leaf, range(len(shape)), order)

    rows = [jnp.broadcast_to(a, shape).transpose(order).reshape(laws, each) for a in points]
    chunk = 1 if is_symbolic(each) else max(CPU_POINTS // max(each, 1), 1)
    return jax.tree.map(in_shape, map_chunks(of_some, (map_leaves(by_law, law), rows), chunk))
