"""Naming a call's arguments in its errors."""

import functools
import inspect
from collections.abc import Callable

import numpy as np

Shape = tuple[int, ...]


@functools.cache
def argument_names(function: Callable) -> tuple[str, ...]:
    """In order. Reading a signature takes longer than a small call does, hence the cache."""
    return tuple(inspect.signature(function).parameters)


def broadcast_or_explain(shapes: dict[str, Shape]) -> Shape:
    """The shape to which all broadcast, or a ValueError that lists them by name."""
    if len(distinct := set(shapes.values()) - {()}) <= 1:
        return next(iter(distinct), ())
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these shapes must broadcast together, but do not: {listing}") from None
