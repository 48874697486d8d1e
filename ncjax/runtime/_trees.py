"""Records that JAX can transform, and telling traced values from concrete ones."""

import dataclasses
from typing import TypeVar, dataclass_transform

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
