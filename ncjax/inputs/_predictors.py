"""Converting a curve's x, shape (..., observations), to covariates, (..., observations, k)."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ncjax.inputs._alignment import align, joined_covariates
from ncjax.inputs._containers import (
    DataLike,
    columns_of_frame,
    is_list_of_series,
    is_pandas,
    is_xarray,
    series_in,
)
from ncjax.inputs._numbers import Numbers, as_numbers, compact_broadcast_rows, stays_on_device
from ncjax.inputs._panel import Panel, Rows
from ncjax.runtime._arguments import broadcast_or_explain

Shape = tuple[int, ...]
# Rounding matters if it exceeds this share of x's spacing, and its square as a share of x's range.
ROUNDING_SHARE = 0.01


def is_tuple_of_arrays(x: DataLike) -> bool:
    """Whether a curve's x is a tuple of several predictors' arrays, and not a tuple of numbers."""
    return isinstance(x, tuple) and is_list_of_series(x)


def _arrays_of(x: DataLike) -> tuple[DataLike, ...]:
    """A curve's predictors, x, as a tuple of arrays, even if there is only one."""
    return x if is_tuple_of_arrays(x) else (x,)


def _is_like_data(part: DataLike, panel: Panel) -> bool:
    """Whether `part`, one predictor of a curve, is laid out like the responses in `panel`.

    Such a predictor is matched to them by label, series by series, or along their own axis of
    observations. Any other is a plain array with the observations last.
    """
    if is_pandas(part) or is_xarray(part) or columns_of_frame(part):
        return True
    if parts := series_in(part):
        return parts.names is not None or panel.ragged or bool(panel.indices)
    rank = len(panel.batch_shape)
    return panel.ragged or (panel.axis % (rank + 1) != rank and np.ndim(part) == rank + 1)


def own_shapes(x: DataLike, panel: Panel) -> tuple[Shape, ...]:
    """For each array in a curve's predictors x, the shape that it has at one observation.

    That is its shape without the last axis and any leading batch axes of the responses in `panel`.
    It is () for an array that is matched to them by label or series by series.
    """

    def of(part: DataLike) -> Shape:
        if _is_like_data(part, panel):
            return ()
        shape, batch = as_numbers(part, "x").shape, panel.batch_shape
        if shape[-1:] != (length := panel.rows.shape[1],):
            raise ValueError(
                f"x must have the {length} observations of y along its last axis, but has the "
                f"shape {shape}" + ": pass x.T" * (len(shape) == 2 and shape[0] == length)
            )
        has_batch = len(shape) > len(batch) and all(
            size in (1, full) for size, full in zip(shape, batch, strict=False)
        )
        return shape[len(batch) * has_batch : -1]

    return tuple(map(of, _arrays_of(x)))


def _as_columns(part: DataLike, shape: Shape) -> Numbers:
    """Reshape an array from (..., *shape, observations) to (..., observations, prod(shape))."""
    if columns_of_frame(part) or (series_in(part) and not isinstance(part, list | tuple)):
        raise TypeError("x must be an array here, with the observations last, or a tuple of them")
    array = as_numbers(part, "x")
    array = array.reshape(1) if not array.ndim else array
    front = array.ndim - len(shape) - 1
    if front < 0 or array.shape[front:-1] != shape:
        raise ValueError(
            f"x must end with the shape {(*shape, 'n')}, as in the fit, not {array.shape}"
        )
    return array.reshape(*array.shape[:front], math.prod(shape), -1).swapaxes(-1, -2)


def as_one_array(rows: Rows, panel: Panel) -> DataLike:
    """Reshape covariates from (series, observations, k) to the form that a caller would give.

    That is (*batch_shape, observations, k), or (observations, k) if there is one series or all are
    broadcast from one. A list is returned as it is.
    """
    if isinstance(rows, list):
        return rows
    is_shared = len(compact_broadcast_rows(rows)) == 1
    return rows[0] if is_shared else rows.reshape(*panel.batch_shape, *rows.shape[1:])


def as_column(value: DataLike, panel: Panel, name: str) -> Rows:
    """Lay out an argument with a value for each observation of `panel` as one covariate.

    The shape is (series, observations, 1), or a list of (observations, 1) arrays if the series
    differ in length.
    """
    rows = align(panel, value, name)
    assert rows is not None
    return [row[:, None] for row in rows] if isinstance(rows, list) else rows[..., None]


def as_covariates(x: DataLike, shapes: tuple[Shape, ...], panel: Panel | None) -> DataLike:
    """Convert a curve's predictors x to k columns of covariates, shape (..., observations, k).

    `shapes` holds each predictor's shape at one observation. `panel` holds the responses to align
    with, or is None if x holds new points to predict at. Series that differ in length give a list.
    """
    if len(parts := _arrays_of(x)) != len(shapes):
        raise ValueError(
            f"x must be a tuple of {len(shapes)} arrays, as in the fit, not {len(parts)}"
        )
    if panel is not None and any(_is_like_data(part, panel) for part in parts):
        if any(shapes):
            raise ValueError("beside a labelled x, give each predictor as an item of the tuple")
        last = dataclasses.replace(panel, axis=-1)
        columns = [as_column(p, panel if _is_like_data(p, panel) else last, "x") for p in parts]
        return as_one_array(joined_covariates(*columns), panel)
    arrays = list(map(_as_columns, parts, shapes))
    shape = broadcast_or_explain({f"x[{i}]": array.shape[:-1] for i, array in enumerate(arrays)})
    if panel is not None and len(shape) == len(panel.batch_shape) + 1:
        shape = broadcast_or_explain({"x": shape, "y": (*panel.batch_shape, shape[-1])})
    xp = jnp if stays_on_device(arrays) else np
    arrays = [xp.broadcast_to(array, (*shape, array.shape[-1])) for array in arrays]
    return arrays[0] if len(arrays) == 1 else xp.concatenate([a.astype(float) for a in arrays], -1)


def describe_rounded_x(rows: Any, columns: int, dtype: np.dtype) -> str | None:
    """A warning's text if float32 rounds a curve's predictors badly, as it does Unix times.

    The predictors are the first `columns` columns of the covariates `rows`, and only the first
    series is checked. The result is None if all is well, if `dtype` is not float32, or if the rows
    are traced or on an accelerator.
    """
    if dtype != np.float32 or stays_on_device(rows) or not len(rows):
        return None
    first = rows[0] if isinstance(rows, list) else rows[np.zeros(1, int)][0]
    x = np.asarray(first, float)[:, :columns]
    if not len(x := x[np.isfinite(x).all(axis=1)]):
        return None
    with np.errstate(over="ignore"):
        errors, extent = np.abs(x - x.astype(dtype)).max(axis=0), np.ptp(x, axis=0)
    matter = (errors > ROUNDING_SHARE * extent / len(x)) & (errors > ROUNDING_SHARE**2 * extent)
    if not np.any(matter & (extent > 0)):
        return None
    return (
        "x is so far from zero that float32 rounds it by a large part of its spacing: subtract a "
        "constant from x before the call, or turn on jax_enable_x64 and give y in float64"
    )
