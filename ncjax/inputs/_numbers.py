"""Converting any container of numbers to one array."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ncjax.inputs._containers import DataLike, NamedItems, columns_of_frame, is_pandas
from ncjax.runtime._dtypes import has_x64
from ncjax.runtime._missing import is_real, with_nan
from ncjax.runtime._trees import is_traced

# A NumPy or JAX array. Code that takes both asks the array for its `__array_namespace__`.
Numbers: TypeAlias = Any


def stays_on_device(tree: object) -> bool:
    """Whether any array in `tree` is traced, is on an accelerator, or is not fully addressable."""

    def stays(leaf: object) -> bool:
        if not isinstance(leaf, jax.Array):
            return False
        return not leaf.is_fully_addressable or next(iter(leaf.devices())).platform != "cpu"

    return is_traced(tree) or any(map(stays, jax.tree.leaves(tree)))


def as_numbers(value: DataLike, name: str) -> Numbers:
    """Convert `value` to a real NumPy or JAX array, with NaN for missing values.

    An array that qualifies already is not copied. A data frame gives shape (rows, columns).
    Anything but real numbers raises a `TypeError` that calls the argument `name`.
    """
    if is_pandas(value):
        types = set(value.dtypes) if value.ndim == 2 else {value.dtype}
        if all(dtype.kind in "fiub" for dtype in types):
            # A sparse dtype does not state its size.
            single = all(own.kind == "f" and getattr(own, "itemsize", None) == 4 for own in types)
            return value.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
    if columns := columns_of_frame(value):
        return side_by_side(columns, name)
    plain = with_nan(value)
    on_device = isinstance(plain, jax.Array) and stays_on_device(plain)
    holds_tracers = isinstance(plain, list | tuple) and is_traced(plain)
    array: Numbers = jnp.asarray(plain) if on_device or holds_tracers else np.asarray(plain)
    if is_real(array):
        return array
    first = next((item for item in array.flat if not isinstance(item, float | int)), None)
    found = "text" if isinstance(first, str | bytes) else type(first).__name__
    raise TypeError(f"{name} must hold real numbers, not {found}")


def stack(arrays: list[Numbers], axis: int = 0) -> Numbers:
    """Stack arrays with NumPy, or with JAX if any of them is traced."""
    return (jnp if is_traced(arrays) else np).stack(arrays, axis)


def side_by_side(columns: NamedItems, name: str) -> Numbers:
    """Convert named columns to one array of (rows, columns). Errors call the argument `name`."""
    arrays, others = [], []
    for label, column in zip(columns.names or (), columns.items, strict=True):
        try:
            arrays.append(as_numbers(column, name))
        except TypeError:
            others.append(label)
    if others:
        raise TypeError(
            f"{name} must hold numbers, but {others} do not: drop such columns, make dates "
            "the index, or code categories with pandas.get_dummies(..., drop_first=True)"
        )
    if len(shapes := {array.shape for array in arrays}) != 1 or arrays[0].ndim > 1:
        raise ValueError(f"{name} must have columns of one length, not the shapes {sorted(shapes)}")
    # Stacking and transposing keeps each series contiguous in memory, as it is in pandas.
    return stack(arrays).T


def compact_broadcast_rows(rows: Numbers) -> Numbers:
    """Only the first row of a NumPy array that was broadcast from one row; else all of `rows`.

    Passing the broadcast array to a compiled program would copy every row.
    """
    return rows[:1] if isinstance(rows, np.ndarray) and rows.strides[0] == 0 else rows


def working_dtype(*arrays: Numbers) -> np.dtype:
    """The dtype to compute in: float32 if x64 is off or all arrays are floats of 32 bits or fewer.

    Otherwise it is float64.
    """
    narrow = all(a.dtype.itemsize <= 4 and jnp.issubdtype(a.dtype, jnp.floating) for a in arrays)
    return np.dtype(np.float32 if narrow or not has_x64() else np.float64)
