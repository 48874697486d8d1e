"""The linear recurrence x[t + 1] = slopes[t]·x[t] + steps[t]."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

# NumPy takes this many steps of every block at once. Fewer would mean more levels of blocks, and
# more would mean more of Python's turns.
BLOCK = 32


def _advance(x: Tree, turn: tuple[Array, Tree]) -> tuple[Tree, Tree]:
    slope, steps = turn
    return jax.tree.map(lambda own, step: slope * own + step, x, steps), x


def scanned(first: Tree, slopes: Array, steps: Tree, reverse: bool = False) -> tuple[Tree, Tree]:
    """The x after every step along the first axis, and that before each.

    x may be a pytree of recurrences that share their slopes.
    """
    return lax.scan(_advance, first, (slopes, steps), reverse=reverse)


def _in_blocks(first: np.ndarray, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Every x, (length + 1, *batch). A block of steps is itself a step of a shorter recurrence."""
    length, batch = len(slopes), slopes.shape[1:]
    x = np.empty((length + 1, *batch), slopes.dtype)
    x[0], whole = first, length // BLOCK * BLOCK
    if whole:
        factor, offset = slopes[:whole:BLOCK], steps[:whole:BLOCK]
        for i in range(1, BLOCK):
            slope = slopes[i:whole:BLOCK]
            factor, offset = slope * factor, slope * offset + steps[i:whole:BLOCK]
        x[: whole + 1 : BLOCK] = _in_blocks(first, factor, offset)
    for i in range(min(length, BLOCK - 1)):
        x[i + 1 :: BLOCK] = slopes[i::BLOCK] * x[i:length:BLOCK] + steps[i::BLOCK]
    return x


def linear_recurrence(first: Array, slopes: Array, steps: Array) -> Array:
    """Every x, of shape (*batch, length + 1), in NumPy for NumPy's arrays.

    `first` is (*batch, 1), and the others are (*batch, length), or broadcast to that.
    """
    xp = slopes.__array_namespace__()
    shape = np.broadcast_shapes(first.shape, slopes.shape, steps.shape)
    first = xp.broadcast_to(first[..., 0], shape[:-1])
    slopes, steps = (xp.moveaxis(xp.broadcast_to(a, shape), -1, 0) for a in (slopes, steps))
    if xp is np:
        return xp.moveaxis(_in_blocks(first, *map(np.ascontiguousarray, (slopes, steps))), 0, -1)
    # A loop's state must be sharded from the first as it will be after a step.
    last, before = scanned(first + jnp.zeros_like(jnp.sum(slopes + steps, 0)), slopes, steps)
    return jnp.moveaxis(jnp.concatenate([before, last[None]]), 0, -1)
