"""Laying out `weights`, `censored` and `covariates` like the data's rows."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from ncjax.inputs._containers import (
    DataLike,
    NamedItems,
    Names,
    columns_of_frame,
    is_pandas,
    name_of,
    series_in,
)
from ncjax.inputs._labels import Labelled, Labels, positions, read_labelled, shared_columns
from ncjax.inputs._numbers import Numbers, compact_broadcast_rows, stack, stays_on_device
from ncjax.inputs._panel import Panel, Rows
from ncjax.inputs._reading import split_frames


def _indices(panel: Panel) -> list[Labels]:
    """The labels of each series' observations, with None for a series that has none."""
    return panel.indices or [panel.index] * len(panel.rows)


def _lengths(panel: Panel) -> list[int]:
    """The number of observations in each series."""
    if panel.ragged:
        return [len(row) for row in panel.rows]
    return [panel.rows.shape[1]] * len(panel.rows)


def _items_by_series(panel: Panel, parts: NamedItems, name: str) -> list[DataLike]:
    """The items of the argument `name`, one for each series of the data, in the series' order.

    They are matched by name if both sides have names, and otherwise by position. Raises
    `ValueError` if they do not match.
    """
    order = positions(parts.names, panel.batch_labels[0], name)
    items = parts.items if order is None else [parts.items[i] for i in order]
    if len(items) != len(panel.rows):
        raise ValueError(
            f"{name} must have an item for each of the {len(panel.rows)} series, not {len(items)}"
        )
    return items


def _has_items_by_series(panel: Panel, parts: NamedItems) -> bool:
    """Whether an argument's items, `parts`, are to be matched one to each series of the data.

    Otherwise the argument is read as one array, as a plain nested list is.
    """
    if len(panel.batch_shape) != 1:
        return False
    if parts.names is not None or panel.ragged:
        return True
    first = parts.items[0]
    is_own = columns_of_frame(first) or (panel.indices and hasattr(first, "shape"))
    return bool(is_own) and len(parts.items) == len(panel.rows)


def _has_own_indices(panel: Panel) -> bool:
    """Whether the series label their observations differently, so each must be aligned alone."""
    return panel.index is None and any(index is not None for index in panel.indices or ())


def _like_rows(panel: Panel, arrays: list[Numbers]) -> Rows:
    """One array for each series, kept as a list if the data's lengths differ, or else stacked."""
    return arrays if panel.ragged else stack(arrays)


def _align_items(panel: Panel, items: list[DataLike], name: str) -> Rows:
    """Put each series' item of the argument `name` in the order of that series' observations.

    Labels decide where both have them. The result is (series, observations), or a list if the
    lengths differ. An item of the wrong length raises `ValueError`.
    """
    pairs = zip(items, _indices(panel), strict=True)
    arrays = [read_labelled(item, name).arranged((index,), name) for item, index in pairs]
    if [array.shape for array in arrays] != [(length,) for length in _lengths(panel)]:
        raise ValueError(f"{name} must be a list with the same lengths as the series in data")
    return _like_rows(panel, arrays)


def _align_array(panel: Panel, array: Numbers, name: str) -> Rows:
    """Broadcast the argument `name` against the data, and flatten it to (series, observations).

    The array must be a scalar, have one value for each observation, or have the data's rank.
    """
    xp, rows_shape = array.__array_namespace__(), panel.rows.shape[:2]
    length = rows_shape[1]
    if array.shape == (length,):
        return xp.broadcast_to(array[None], rows_shape)
    shape = list(panel.batch_shape)
    shape.insert(panel.axis % (len(shape) + 1), length)
    fits = array.ndim in (0, len(shape)) and all(
        size in (1, full) for size, full in zip(array.shape, shape, strict=False)
    )
    if not fits:
        raise ValueError(
            f"{name} must have the data's shape {tuple(shape)} or one entry for each of the "
            f"{length} observations, but has shape {array.shape}"
        )
    return xp.moveaxis(xp.broadcast_to(array, shape), panel.axis, -1).reshape(rows_shape)


def align(panel: Panel, value: DataLike | None, name: str) -> Rows | None:
    """Lay out an argument with a value for each observation, such as weights, like the data.

    `panel` holds the data. The result has shape (series, observations), or is a list if the series
    differ in length. None stays None. Errors call the argument `name`.
    """
    if value is None:
        return None
    if (frame := columns_of_frame(value)) and len(frame.items) == 1 and not panel.batch_shape:
        value = frame.items[0]
    if (parts := series_in(value)) and _has_items_by_series(panel, parts):
        return _align_items(panel, _items_by_series(panel, split_frames(parts), name), name)
    if panel.indices and (frame := columns_of_frame(value)):
        is_transposed = not panel.ragged and len(frame.items) != len(panel.rows) == len(value)
        names_no_series = set(frame.names or ()).isdisjoint(panel.names or ())
        if is_transposed and is_pandas(value) and names_no_series:
            frame = columns_of_frame(value.T) or frame
        return _align_items(panel, _items_by_series(panel, frame, name), name)
    if panel.ragged or (_has_own_indices(panel) and is_pandas(value)):
        return _align_items(panel, [value] * len(panel.rows), name)
    table = read_labelled(value, name)
    labels = list(panel.batch_labels) if table.values.ndim > 1 else []
    labels.insert(panel.axis % (len(labels) + 1), panel.index)
    return _align_array(panel, table.arranged(labels, name), name)


def read_covariates(value: DataLike, argument: str) -> Labelled:
    """Read k covariates as a labelled array of shape (..., observations, k), even if k is 1."""
    table = read_labelled(value, argument)
    if table.values.ndim == 0:
        raise ValueError(f"{argument} must have a row for each observation, not be a single number")
    if table.values.ndim == 1:
        name = name_of(value)
        table = Labelled(table.values[:, None], (table.axes[0], None if name is None else (name,)))
    names = table.axes[-1]
    if names is not None and len(set(names)) < len(names):
        raise ValueError(f"the columns of {argument} must have distinct names: {tuple(names)}")
    return table


def covariates_of_each(panel: Panel, value: DataLike, argument: str) -> list[Labelled] | None:
    """Each series' covariates, if `value` holds a separate table for each. Otherwise None."""
    if isinstance(value, Mapping) and set(value).isdisjoint(panel.names or ()):
        return None  # Its keys name regressors, and not series.
    if (parts := series_in(value)) and _has_items_by_series(panel, parts):
        return [
            read_covariates(item, argument) for item in _items_by_series(panel, parts, argument)
        ]
    return None


def _covariates_by_series(
    panel: Panel, tables: list[Labelled], argument: str
) -> tuple[Rows, Names | None]:
    """Match each series' table of k covariates to that series' observations.

    Returns an array of (series, observations, k), or a list if the lengths differ, and the
    covariates' names or None.
    """
    tables = [
        Labelled(table.arranged((index, None), argument), (None, table.axes[-1]))
        for table, index in zip(tables, _indices(panel), strict=True)
    ]
    shapes = [table.values.shape for table in tables]
    if not shapes[0][-1] or shapes != [(length, shapes[0][-1]) for length in _lengths(panel)]:
        raise ValueError(f"{argument} must be a list of (observations, k) arrays, one a series")
    arrays, names = shared_columns(tables, argument)
    return _like_rows(panel, arrays), names


def align_covariates(
    panel: Panel, value: DataLike | None, argument: str
) -> tuple[Rows | None, Names | None]:
    """Lay out k covariates to match the data in `panel`, and return them with their names or None.

    The shape is (series, observations, k), or a list of (observations, k) arrays if the series
    differ in length. If `value` is None, so are both results.
    """
    if value is None:
        return None, None
    if tables := covariates_of_each(panel, value, argument):
        return _covariates_by_series(panel, tables, argument)
    table = read_covariates(value, argument)
    if panel.ragged or (_has_own_indices(panel) and table.axes[0] is not None):
        return _covariates_by_series(panel, [table] * len(panel.rows), argument)
    array, (count, length) = table.arranged((panel.index, None), argument), panel.rows.shape
    if array.shape[:-1] not in ((length,), (*panel.batch_shape, length)) or not array.shape[-1]:
        raise ValueError(
            f"{argument} must have shape ({length}, k), or the batch's shape "
            f"{panel.batch_shape} in front of that, but has shape {array.shape}"
        )
    shape, names = (count, length, array.shape[-1]), table.axes[-1]
    if array.ndim == 2:
        array = array.__array_namespace__().broadcast_to(array, shape)
    return array.reshape(shape), None if names is None else tuple(names)


def joined_covariates(*kinds: Rows | None) -> Rows | None:
    """Concatenate arrays of (series, observations, k), or lists of them by series, along k.

    Any that is None is skipped, and if all are, the result is None. NumPy arrays that were all
    broadcast from one series give a result that is broadcast too.
    """
    given = [rows for rows in kinds if rows is not None]
    if len(given) < 2:
        return given[0] if given else None
    if isinstance(given[0], list):
        return [joined_covariates(*own) for own in zip(*given, strict=True)]
    if stays_on_device(given):
        return jnp.concatenate([jnp.asarray(rows).astype(float) for rows in given], axis=-1)
    if len(given[0]) and all(len(compact_broadcast_rows(rows)) == 1 for rows in given):
        row = np.concatenate([rows[0] for rows in given], axis=-1)
        return np.broadcast_to(row, (len(given[0]), *row.shape))
    return np.concatenate(given, axis=-1)
