"""The linear recurrence x[t + 1] = slopes[t]·x[t] + steps[t]."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

# NumPy advances all segments of this many steps side by side. Shorter segments would mean deeper
# recursion, and longer ones more iterations in Python.
SEGMENT_STEPS = 32


def _advance(x: Tree, turn: tuple[Array, Tree]) -> tuple[Tree, Tree]:
    """One step of `lax.scan`: (slope·x + step, x), for `turn` = (slope, each leaf's step)."""
    slope, steps = turn
    return jax.tree.map(lambda own, step: slope * own + step, x, steps), x


def scanned(first: Tree, slopes: Array, steps: Tree, reverse: bool = False) -> tuple[Tree, Tree]:
    """Run x ← slopes[t]·x + steps[t] from `first`; return the final x and the x before each step.

    t runs along the first axis, backwards if `reverse`. x may be a pytree of recurrences that share
    their slopes.
    """
    return lax.scan(_advance, first, (slopes, steps), reverse=reverse)


def _in_segments(first: np.ndarray, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Solve x[t + 1] = slopes[t]·x[t] + steps[t] from x[0] = `first`, in NumPy.

    The result has shape (length + 1, *batch). Each segment of `SEGMENT_STEPS` steps is composed
    into one step of a shorter recurrence.
    """
    length, batch = len(slopes), slopes.shape[1:]
    x = np.empty((length + 1, *batch), slopes.dtype)
    x[0], whole = first, length // SEGMENT_STEPS * SEGMENT_STEPS
    if whole:
        factor, offset = slopes[:whole:SEGMENT_STEPS], steps[:whole:SEGMENT_STEPS]
        for i in range(1, SEGMENT_STEPS):
            slope = slopes[i:whole:SEGMENT_STEPS]
            factor, offset = slope * factor, slope * offset + steps[i:whole:SEGMENT_STEPS]
        x[: whole + 1 : SEGMENT_STEPS] = _in_segments(first, factor, offset)
    for i in range(min(length, SEGMENT_STEPS - 1)):
        x[i + 1 :: SEGMENT_STEPS] = (
            slopes[i::SEGMENT_STEPS] * x[i:length:SEGMENT_STEPS] + steps[i::SEGMENT_STEPS]
        )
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
