"""The linear recurrence x[t + 1] = slopes[t]·x[t] + steps[t]."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

# NumPy advances all segments of this many steps side by side. Shorter segments would mean deeper
# recursion, and longer ones more iterations in Python.
BLOCK = 32


def _advance(x: Tree, turn: tuple[Array, Tree]) -> tuple[Tree, Tree]:
    slope, steps = turn
    return jax.tree.map(lambda own, step: slope * own + step, x, steps), x


def scanned(first: Tree, slopes: Array, steps: Tree, reverse: bool = False) -> tuple[Tree, Tree]:
    """Run the recurrence along the first axis, and return the final x and the x before each step.

    x may be a pytree of recurrences that share their slopes.
    """
    return lax.scan(_advance, first, (slopes, steps), reverse=reverse)


def _in_segments(first: np.ndarray, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Every x of the recurrence, of shape (length + 1, *batch), in NumPy.

    Each segment of `BLOCK` steps is composed into one step of a shorter recurrence.
    """
    length, batch = len(slopes), slopes.shape[1:]
    x = np.empty((length + 1, *batch), slopes.dtype)
    x[0], whole = first, length // BLOCK * BLOCK
    if whole:
        factor, offset = slopes[:whole:BLOCK], steps[:whole:BLOCK]
        for i in range(1, BLOCK):
            slope = slopes[i:whole:BLOCK]
            factor, offset = slope * factor, slope * offset + steps[i:whole:BLOCK]
        x[: whole + 1 : BLOCK] = _in_segments(first, factor, offset)
    for i in range(min(length, BLOCK - 1)):
        x[i + 1 :: BLOCK] = slopes[i::BLOCK] * x[i:length:BLOCK] + steps[i::BLOCK]
    return x


def linear_recurrence(first: Array, slopes: Array, steps: Array) -> Array:
    """Solve x[t + 1] = slopes[t]·x[t] + steps[t] from x[0] = `first`.

    `first` is (*batch, 1), and the others are (*batch, length), or broadcast to that. The result is
    (*batch, length + 1), and is computed in NumPy if `slopes` is a NumPy array.
    """
    xp = slopes.__array_namespace__()
    shape = np.broadcast_shapes(first.shape, slopes.shape, steps.shape)
    first = xp.broadcast_to(first[..., 0], shape[:-1])
    slopes, steps = (xp.moveaxis(xp.broadcast_to(a, shape), -1, 0) for a in (slopes, steps))
    if xp is np:
        return xp.moveaxis(_in_segments(first, *map(np.ascontiguousarray, (slopes, steps))), 0, -1)
    # A loop's state must be sharded from the start as it will be after a step.
    last, before = scanned(first + jnp.zeros_like(jnp.sum(slopes + steps, 0)), slopes, steps)
    return jnp.moveaxis(jnp.concatenate([before, last[None]]), 0, -1)
