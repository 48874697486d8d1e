"""Choosing one floating dtype for mixed inputs, and reading that dtype's limits.

A public function promotes its arguments once, and everything that it calls works in their dtype.
The limits are Python floats, which adapt to any array, so that a constant never widens a float32
result.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.runtime._missing import is_real, with_nan

Values = TypeVar("Values", Array, np.ndarray)


def has_x64() -> bool:
    """Whether JAX's 64-bit mode is on, in this thread."""
    return jax.enable_x64.value


def as_real(value: object, name: str = "the argument") -> Array:
    """`value` as a JAX array, with NaN for masked or missing items.

    Raises a TypeError that calls the value `name` if it does not hold real numbers.
    """
    try:
        array = jnp.asarray(float(value) if isinstance(value, int) else with_nan(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers, not {value!r}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must hold real numbers, not complex ones")
    return array


def as_real_on_host(value: object, name: str = "the argument") -> np.ndarray:
    """An untraced `value` as a NumPy array, with NaN for masked or missing items.

    The array may share `value`'s memory. Raises a TypeError that calls the value `name` if it does
    not hold real numbers.
    """
    try:
        array = np.asarray(float(value) if isinstance(value, int) else with_nan(value))
        if is_real(array):
            return array
    except ValueError:
        pass
    return np.asarray(as_real(value, name))  # `as_real` raises the TypeError.


def is_weak(value: object) -> bool:
    """Whether `value` takes on other operands' dtype: a Python number or a weakly typed array."""
    return type(value) in (float, int, bool) or getattr(value, "weak_type", False)


def _is_plain_double(value: Any) -> bool:
    """Whether `value` is a Python number, or an unmasked NumPy or JAX array of float64."""
    if type(value) is np.ndarray or isinstance(value, Array):
        return value.dtype == np.float64
    return type(value) in (float, int, bool)


def promote_on_host(*values: object) -> list[np.ndarray]:
    """Untraced `values` as NumPy arrays of one floating dtype: the NumPy form of `promote`.

    The dtype is float32 if JAX's 64-bit mode is off, or if there are strongly typed floats and all
    are narrower than float64. Otherwise it is float64.
    """
    if has_x64() and all(map(_is_plain_double, values)):  # The usual case, which needs no checks.
        return [np.asarray(value, np.float64) for value in values]
    arrays = [as_real_on_host(value) for value in values]
    pairs = zip(values, arrays, strict=True)
    widths = [a.itemsize for value, a in pairs if a.dtype.kind not in "iub" and not is_weak(value)]
    dtype = np.float64 if max(widths, default=8) >= 8 and has_x64() else np.float32
    with np.errstate(over="ignore"):
        return [array.astype(dtype, copy=False) for array in arrays]


def promote(*values: object) -> list[Array]:
    """`values` as JAX arrays of the widest floating dtype among them, and at least float32.

    Python numbers and integer arrays adapt to the others. If there are no others, the dtype is
    JAX's default float, and Python numbers stay weakly typed, so that they can still adapt later.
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


def with_leading_axes(array: Values, count: int) -> Values:
    """`array` with `count` new leading axes of length one."""
    return array.reshape((1,) * count + array.shape) if count else array


def common_rank(*arrays: Values) -> list[Values]:
    """Add leading axes of length one until all the arrays have one rank."""
    rank = max(array.ndim for array in arrays)
    return [with_leading_axes(array, rank - array.ndim) for array in arrays]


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
    """The smallest normal number of the array's dtype. XLA flushes anything less to zero."""
    return float(jnp.finfo(array.dtype).tiny)
