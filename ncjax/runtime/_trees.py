"""Records that JAX can transform, and picking out the traced or other leaves of a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")

# As a field's metadata, this puts the field in the pytree's structure, and not among its leaves.
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass, and register it as a JAX pytree.

    Its fields are the pytree's children, except those whose metadata is `STATIC`.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def is_traced(*trees: object) -> bool:
    """Whether any leaf of the pytrees is a JAX tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def without_gradient(tree: T) -> T:
    """`lax.stop_gradient(tree)`, except that NumPy arrays stay NumPy arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def partition(
    tree: T, is_chosen: Callable[[Any], bool]
) -> tuple[dict[int, Any], Callable[[dict[int, Any]], T]]:
    """The chosen leaves of `tree` by position, and a function that rebuilds it around new ones.

    A transformation such as `jvp` or `vmap` can then act on just those leaves. The function holds
    no reference to the chosen leaves, so it may outlive their tracers.
    """
    leaves, structure = jax.tree.flatten(tree)
    chosen = {i: leaf for i, leaf in enumerate(leaves) if is_chosen(leaf)}
    others = {i: None if i in chosen else leaf for i, leaf in enumerate(leaves)}
    return chosen, lambda new: jax.tree.unflatten(structure, (others | new).values())
