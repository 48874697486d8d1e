"""Choosing one floating dtype for mixed inputs, and reading that dtype's limits.

A public function promotes its arguments once, and all below it works in their dtype. The limits are
Python floats, which adapt to any array, so that a constant never widens a float32 result.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_real(value: object, name: str = "the argument") -> Array:
    """`value` as a JAX array, or a TypeError if it does not hold real numbers."""
    if not isinstance(value, Array | int | float | list | tuple):
        value = np.asarray(value)
    try:
        array = jnp.asarray(float(value) if isinstance(value, int) else value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers, not {value!r}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must hold real numbers, not complex ones")
    return array


def promote(*values: object) -> list[Array]:
    """Cast to the widest floating dtype among `values`, and at least float32.

    Python numbers and integers adapt to the others. Alone, Python numbers stay weakly typed,
    so that they can still adapt later.
    """
    arrays = [as_real(value) for value in values]
    widths = [
        array.dtype.itemsize
        for array in arrays
        if jnp.issubdtype(array.dtype, jnp.floating) and not jax.typeof(array).weak_type
    ]
    if widths:
        return [array.astype(jnp.float64 if max(widths) == 8 else jnp.float32) for array in arrays]
    default = jnp.result_type(float)
    return [a if a.dtype == default else jax.lax.convert_element_type(a, float) for a in arrays]


def common_rank(*arrays: Array) -> list[Array]:
    """Add leading axes of length one until all the arrays have one rank."""
    rank = max(array.ndim for array in arrays)
    return [array.reshape((1,) * (rank - array.ndim) + array.shape) for array in arrays]


def is_double(array: Array) -> bool:
    """Whether the array is float64. After `promote`, any other is float32."""
    return array.dtype == np.float64


def epsilon(array: Array) -> float:
    """The gap between 1 and the next number of the array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def largest(array: Array) -> float:
    """The largest finite number of the array's dtype."""
    return float(jnp.finfo(array.dtype).max)


def smallest(array: Array) -> float:
    """The smallest normal number: XLA flushes anything less to zero."""
    return float(jnp.finfo(array.dtype).tiny)
