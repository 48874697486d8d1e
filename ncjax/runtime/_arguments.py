"""Checks of a call's arguments, whose errors name the argument at fault."""

import functools
import inspect
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp

Shape = tuple[int, ...]


@functools.cache
def argument_names(function: Callable) -> tuple[str, ...]:
    """The names of a function's parameters, in order.

    They are cached, since reading a signature takes longer than a small call does.
    """
    return tuple(inspect.signature(function).parameters)


def broadcast_or_explain(shapes: dict[str, Shape]) -> Shape:
    """The shape to which all `shapes` broadcast. Otherwise a ValueError lists them by name."""
    if len(distinct := set(shapes.values()) - {()}) <= 1:
        return next(iter(distinct), ())
    try:
        return jnp.broadcast_shapes(*distinct)
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these shapes must broadcast together, but do not: {listing}") from None


def is_symbolic(*sizes: int) -> bool:
    """Whether any size is a symbol of `jax.export`, on which no choice of method can depend."""
    return any(map(jax.export.is_symbolic_dim, sizes))


def check_count(name: str, value: object, least: int = 1, remedy: str = "") -> int:
    """`value` as an int, or a ValueError unless it is an integer of at least `least`.

    A count sets a shape or a loop's length, so it cannot be an array. The error's message starts
    with `name` and ends with `remedy`.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python int >= {least}, but is {value!r}{remedy}")
    return int(value)
