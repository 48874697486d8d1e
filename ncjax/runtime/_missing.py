"""NaN for every other way to mark a missing number."""

import sys
from typing import Any

import jax
import numpy as np

# The types that have no other way.
UNMARKED = (float, int, type(None), jax.Array)


def with_nan(value: Any) -> object:
    """`value` with NaN for each masked entry, and for each None or `pandas.NA` among its items.

    NumPy and JAX would drop a mask and use the numbers under it. What has no such mark, or is not
    numbers at all, is left for the caller to convert or refuse.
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
        # In chunks, an Arrow dictionary gives NumPy some value of its own for each null.
        value = value.cast(value.type.value_type)
    array = np.asarray(value)
    return _from_objects(array) if array.dtype == object else array


def is_real(array: np.ndarray | jax.Array) -> bool:
    """Whether its type is a real number's. NumPy does not know JAX's narrow floats as such."""
    return array.dtype.kind in "fiub" or jax.dtypes.issubdtype(array.dtype, np.floating)


def _is_pandas_na(value: object) -> bool:
    return "pandas" in sys.modules and value is sys.modules["pandas"].NA


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Floats if every item is a number or missing. Text stays text, even if it spells a number."""
    if any(isinstance(item, str | bytes | np.datetime64 | np.timedelta64) for item in array.flat):
        return array
    try:
        items = [
            np.nan if item is None or _is_pandas_na(item) else float(item) for item in array.flat
        ]
    except (TypeError, ValueError):
        return array
    return np.reshape(items, array.shape)
