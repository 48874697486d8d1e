"""Converting masks, None and other marks of a missing number to NaN."""

import sys
from typing import Any

import jax
import numpy as np

# The types that need no conversion, since they hold no mask or other such mark.
UNMARKED = (float, int, type(None), jax.Array)


def with_nan(value: Any) -> object:
    """`value` with NaN for each masked element, and for each None or `pandas.NA` among its items.

    NumPy and JAX would drop a mask and use the numbers under it. A value with no such mark, or one
    that is not numeric, is left for the caller to convert or refuse.
    """
    if isinstance(value, UNMARKED):
        return value
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if isinstance(value, np.ma.MaskedArray):
        data = np.asarray(with_nan(value.data))
        return np.where(np.ma.getmaskarray(value), np.nan, data) if is_real(data) else data
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {float, int}:
            return value
        return [np.nan if item is None else with_nan(item) for item in value]
    if _is_pandas_na(value):
        return np.nan
    if hasattr(getattr(value, "type", None), "index_type"):
        # A chunked Arrow dictionary array gives NumPy some value of its own for each null.
        value = value.cast(value.type.value_type)
    array = np.asarray(value)
    return _from_objects(array) if array.dtype == object else array


def is_real(array: np.ndarray | jax.Array) -> bool:
    """Whether the array's dtype is boolean, integer or floating.

    JAX's narrow floats count too, though NumPy does not recognise them as floats.
    """
    return array.dtype.kind in "fiub" or jax.dtypes.issubdtype(array.dtype, np.floating)


def _is_pandas_na(value: object) -> bool:
    return "pandas" in sys.modules and value is sys.modules["pandas"].NA


def _from_objects(array: np.ndarray) -> np.ndarray:
    """An object array as floats if every item is a number or missing, and otherwise unchanged.

    None and `pandas.NA` become NaN. Text stays text, even if it spells a number.
    """
    if any(isinstance(item, str | bytes | np.datetime64 | np.timedelta64) for item in array.flat):
        return array
    try:
        items = [
            np.nan if item is None or _is_pandas_na(item) else float(item) for item in array.flat
        ]
    except (TypeError, ValueError):
        return array
    return np.reshape(items, array.shape)
