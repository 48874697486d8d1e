"""What lies between a user's call and a law's formula.

A user passes numbers, lists or arrays of any dtype and rank, to a law that JAX may have rebuilt
from any leaves. A formula wants floating arrays of one dtype and one rank, and valid parameters.
`law_method` converts the first to the second and compiles, so that no formula has to.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import as_real, promote

if TYPE_CHECKING:
    from ncjax.distributions._base import Distribution

Shape = tuple[int, ...]
Law = TypeVar("Law", bound="Distribution")
Method = TypeVar("Method", bound=Callable[..., object])
Tree = TypeVar("Tree")


def law_method(formula: Method) -> Method:
    """Make a compiled member of a formula whose first argument is a law.

    The formula receives the law and its arguments in one floating dtype and with one number of
    batch axes. Their sizes are not broadcast, so work on a shared parameter is done once. A flag
    arrives as 0.0 or 1.0. Keyword-only arguments are static, and arrive untouched.

    It returns an array, or a record of arrays, of shape (*batch, ...). The member broadcasts
    each to the whole batch, and makes it NaN where the law's parameters are invalid.
    """
    parameters = inspect.signature(formula).parameters.values()
    static_names = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    @jax.jit(static_argnums=0)
    def compiled(
        static: tuple[tuple[str, Hashable], ...], law: "Distribution", *args: Array, **kwargs: Array
    ) -> object:
        law, args, kwargs = promoted((law, args, kwargs))
        shape = _common_batch(law, [*args, *kwargs.values()])
        law, rank = at_rank(law, len(shape)), len(shape) + len(law.event_shape)
        args, kwargs = jax.tree.map(
            lambda array: array.reshape((1,) * (rank - array.ndim) + array.shape), (args, kwargs)
        )
        valid, result = law.is_valid(), formula(law, *args, **kwargs, **dict(static))
        return jax.tree.map(lambda array: nan_unless(valid, array, shape), result)

    @functools.wraps(formula)
    def member(law: "Distribution", *args: ArrayLike, **kwargs: ArrayLike) -> object:
        static = tuple((name, kwargs.pop(name)) for name in static_names)
        arrays = {name: as_real(value, name) for name, value in kwargs.items()}
        return compiled(static, law, *map(as_real, args), **arrays)

    return cast(Method, member)


def _common_batch(law: "Distribution", arguments: list[Array]) -> Shape:
    """The batch shape of a call, whose arguments each have the shape (*batch, *event)."""
    event_rank, shapes = len(law.event_shape), {"the batch": law.batch_shape}
    for position, array in enumerate(arguments, start=1):
        if array.shape[max(array.ndim - event_rank, 0) :] != law.event_shape:
            raise ValueError(
                f"the argument's shape must end in {law.event_shape}, but is {array.shape}"
            )
        shapes[f"argument {position}"] = array.shape[: array.ndim - event_rank]
    return broadcast_or_explain(shapes)


def nan_unless(valid: Array, value: Array, shape: Shape) -> Array:
    """`value`, broadcast to `shape` and its own further axes, and NaN where not `valid`."""
    event = value.shape[len(shape) :]
    valid = valid.reshape(valid.shape + (1,) * len(event))
    # A product, unlike a selection, also makes that element's derivatives NaN.
    poison = jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    return jnp.broadcast_to(value * poison, shape + event)


def promoted(tree: Tree) -> Tree:
    """`tree`, with every leaf an array of one floating dtype that is not weakly typed."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [leaf.astype(leaf.dtype) for leaf in promote(*leaves)])


def batch_part(law: "Distribution", name: str, shape: Shape) -> Shape:
    """The batch axes among those of the parameter `name`."""
    return shape[: len(shape) - law.event_ranks.get(name, 0)]


def leaf_batch_shapes(law: "Distribution") -> list[Shape]:
    """The batch shape of each leaf, in the pytree's order."""
    leaves = jax.tree.leaves_with_path(law)
    return [batch_part(law, path[-1].name, jnp.shape(leaf)) for path, leaf in leaves]


def map_leaves(function: Callable[[Array, int], Array], law: Law) -> Law:
    """The law whose leaves are `function(leaf, its number of batch axes)`."""
    leaves, structure = jax.tree.flatten(law)
    return jax.tree.unflatten(structure, map(function, leaves, map(len, leaf_batch_shapes(law))))


def at_rank(law: Law, rank: int) -> Law:
    """The same law, with one number of batch axes on every leaf: at least `rank`."""
    rank = max(rank, len(law.batch_shape))
    return map_leaves(lambda leaf, own: leaf.reshape((1,) * (rank - own) + leaf.shape), law)


def replace(law: Law, **children: "Array | Distribution") -> Law:
    """A copy of `law` with other parameters or parts, which are neither checked nor converted."""
    copy = object.__new__(type(law))
    vars(copy).update(vars(law), **children)
    return copy


def as_shape(shape: int | Sequence[int]) -> Shape:
    """A user's size or sizes as a tuple of Python ints, or a ValueError."""
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"a shape must be a tuple of whole numbers >= 0, but is {shape!r}")
    return tuple(map(int, sizes))


def broadcast_or_explain(shapes: dict[str, Shape]) -> Shape:
    """The shape to which all broadcast, or a ValueError that lists them by name."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast together, but do not: {listing}") from None
