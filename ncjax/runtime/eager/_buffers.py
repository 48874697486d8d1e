"""Moving arrays between NumPy and XLA's CPU, which share their memory.

A small call's time is all overhead: `jax.device_put` takes tens of microseconds an array, and fresh
memory takes a page fault every few thousand bytes. So buffers are kept, and lent to one call after
another.

JAX assumes that its arrays never change. So an input buffer, which the host writes to, is kept only
as a NumPy array, and JAX sees it only while a program runs. An output buffer is a JAX array, and is
donated to the program.
"""

import collections
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ncjax.runtime._dtypes import has_x64
from ncjax.runtime._mapping import PyTree
from ncjax.runtime.eager._host import allowing_transfers, host_device, is_eager

Shape = tuple[int, ...]

# XLA reads a NumPy array in place if its address is a multiple of this, and otherwise copies it.
ALIGNMENT = 64
# Fewer numbers than this are quicker to copy than to align.
FEWEST_ALIGNED = 1024
# A larger input buffer is not kept: its work dwarfs the cost of making it.
MOST_KEPT_BYTES = 2**23


def aligned(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    """An uninitialised NumPy array, aligned so that XLA can read it without a copy.

    An array of fewer than FEWEST_ALIGNED numbers is quicker to copy, and is not aligned. Untouched
    pages cost nothing.
    """
    dtype = np.dtype(dtype)
    if math.prod(shape) < FEWEST_ALIGNED:
        return np.empty(shape, dtype)
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % ALIGNMENT)


def _public_put(array: np.ndarray, weak: bool) -> Array:
    """`array` as a JAX array, by JAX's public API.

    The result is weakly typed if `weak` is true and the array holds a single number.
    """
    if weak and array.size == 1:
        return jnp.full(array.shape, array.item())
    return jax.device_put(array)


@functools.lru_cache(1024)
def _abstract(shape: Shape, dtype: np.dtype, weak: bool) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(shape, dtype, weak_type=weak)


@functools.cache
def _quickest_put(device: jax.Device) -> Callable[[np.ndarray, bool], Array]:
    """A function `put(array, weak)` that makes a JAX array on `device` with the least overhead.

    The array is weakly typed if `weak`. The jaxlib function behind `device_put` is ten times as
    quick when called directly. It is not public, so it is tested first, and the public API is used
    if it has changed.
    """
    try:
        from jaxlib.xla_client import batched_device_put

        sharding = jax.device_put(np.int32(0), device).sharding

        def put(array: np.ndarray, weak: bool) -> Array:
            abstract = _abstract(array.shape, array.dtype, weak)
            return batched_device_put(abstract, sharding, [array], [device], False, enable_x64=True)

        trial = put(np.arange(3, dtype=np.float32), True)
        if trial.tolist() == [0, 1, 2] and trial.weak_type and not trial.committed:
            return put
    except Exception:
        pass
    return _public_put


def to_device(tree: PyTree, weak: bool = False) -> PyTree:
    """A pytree of NumPy arrays as JAX arrays on the CPU, which may share their memory.

    `weak` asks for weakly typed arrays. Without JAX's 64-bit mode, dtypes are narrowed to 32 bits.
    """
    put, (leaves, structure) = _quickest_put(host_device()), jax.tree_util.tree_flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    if not has_x64():
        arrays = [a.astype(jax.dtypes.canonicalize_dtype(a.dtype), copy=False) for a in arrays]
    return jax.tree.unflatten(structure, [allowing_transfers(put, a, weak) for a in arrays])


def as_jax(tree: PyTree) -> PyTree:
    """`tree` with its NumPy arrays as JAX arrays. A tree of JAX arrays is returned unchanged."""
    if all(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)):
        return tree
    return to_device(tree) if is_eager(tree) else jax.device_put(tree)


# Lists are safe to pop from and append to in several threads.
_kept_inputs: dict[tuple[Shape, np.dtype], list[np.ndarray]] = collections.defaultdict(list)
_kept_outputs: dict[tuple[Shape, np.dtype, jax.Device], list[Array]] = collections.defaultdict(list)


def borrow_input(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """A reusable NumPy buffer with arbitrary contents, to fill and pass to a compiled program.

    It must not go to `to_device`, since a later call will overwrite it.
    """
    try:
        return _kept_inputs[shape, dtype].pop()
    except IndexError:
        return aligned(shape, dtype)


def borrow_output(shape: Shape, dtype: np.dtype, device: jax.Device) -> Array:
    """A reusable array on `device`, with arbitrary contents, to donate to a program for output."""
    try:
        # People free memory by deleting all of `jax.live_arrays()`.
        if not (kept := _kept_outputs[shape, dtype, device].pop()).is_deleted():
            return kept
    except IndexError:
        pass
    return allowing_transfers(jax.device_put, np.zeros(shape, dtype), device)


def give_back(input_buffers: list[np.ndarray], output_buffers: list[Array]) -> None:
    """Return borrowed buffers to their pools, for later calls to reuse.

    An input buffer of more than MOST_KEPT_BYTES is dropped. The compiled program that used the
    buffers must have finished, and no view of them may remain.
    """
    for input_buffer in input_buffers:
        if input_buffer.nbytes <= MOST_KEPT_BYTES:
            _kept_inputs[input_buffer.shape, input_buffer.dtype].append(input_buffer)
    for output_buffer in output_buffers:
        kind = output_buffer.shape, output_buffer.dtype, output_buffer.device
        _kept_outputs[kind].append(output_buffer)
