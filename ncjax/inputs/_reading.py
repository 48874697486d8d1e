"""Reading the data as rows of observations."""

import dataclasses
import math
import warnings
from collections.abc import Hashable

import jax
import numpy as np

from ncjax.inputs._containers import (
    DataLike,
    NamedItems,
    Names,
    columns_of_frame,
    is_list_of_series,
    is_xarray,
    labels_of_xarray,
    name_of,
    series_in,
)
from ncjax.inputs._labels import Labelled, Labels, read_labelled, same_labels, shared_columns
from ncjax.inputs._numbers import Numbers, stack
from ncjax.inputs._panel import Panel
from ncjax.inputs._times import TIME_NAME, are_times
from ncjax.runtime._devices import unsharded
from ncjax.runtime._trees import is_traced


def _names(labels: Labels) -> Names | None:
    return None if labels is None else tuple(labels)


def _flattened(array: Numbers, rank: int) -> Numbers:
    """Merge an array's first `rank` axes into one.

    JAX can merge axes only if none but the first is sharded. A traced array that is sharded on
    another of them is therefore unsharded first.
    """
    if is_traced(array) and any(jax.typeof(array).sharding.spec[1:rank]):
        array = unsharded(array)
    return array.reshape(math.prod(array.shape[:rank]), *array.shape[rank:])


def _panel_of_items(
    rows: list[Numbers], indices: list[Labels], names: Names | None, components: Names | None = None
) -> Panel:
    """Build a `Panel`, a batch of series, from each series' array and observation labels.

    Equally long series are stacked, which runs faster. `names` labels the series, and `components`
    the columns of multivariate ones.
    """
    if not rows:
        raise ValueError("data must hold at least one series")
    is_even = len({row.shape for row in rows}) == 1
    is_shared = is_even and all(same_labels(index, indices[0]) for index in indices)
    return Panel(
        rows=stack(rows) if is_even else rows,
        batch_shape=(len(rows),),
        names=names,
        index=indices[0] if is_shared else None,
        indices=indices,
        components=components,
    )


def split_frames(parts: NamedItems) -> NamedItems:
    """Replace each data frame among a container's items by its columns, if the items have names.

    A column is named (frame's name, column's name), or just by the frame's name if it is alone.
    """
    frames = [columns_of_frame(item) for item in parts.items]
    if parts.names is None or not any(frames):
        return parts
    names: list[Hashable] = []
    items = []
    for name, item, frame in zip(parts.names, parts.items, frames, strict=True):
        columns = frame or NamedItems(None, [item])
        names += [(name, column) for column in columns.names or ()] if columns.items[1:] else [name]
        items += columns.items
    return NamedItems(tuple(names), items)


def _read_named(parts: NamedItems, axis: int, argument: str) -> Panel:
    """Read the items of a dict or a groupby as a batch of named one-dimensional series."""
    if axis not in (-1, 0):
        raise ValueError("a dict or a groupby holds one series for each name, and takes no axis")
    names, items = split_frames(parts)
    places = [f"{argument}[{name!r}]" for name in names or ()]
    series = list(map(read_labelled, items, places))
    for place, one in zip(places, series, strict=True):
        if one.values.ndim != 1:
            raise ValueError(f"{argument} must hold one-dimensional series, but {place} is not")
    return _panel_of_items([one.values for one in series], [one.axes[0] for one in series], names)


def _read_list(items: list[DataLike], axis: int, argument: str) -> Panel:
    """Read a list of series, or a nested list that stands for an array, as a batch of series."""
    series = [read_labelled(item, argument) for item in items]
    if axis in (-1, 1) and all(one.values.ndim == 1 for one in series):
        names = tuple(map(name_of, items))
        rows, indices = [one.values for one in series], [one.axes[0] for one in series]
        panel = _panel_of_items(rows, indices, None if None in names else names)
        return dataclasses.replace(panel, item_names=names)
    if len({one.values.shape for one in series}) > 1:
        raise ValueError("a ragged list must hold one-dimensional series, and takes no axis")
    return _read_array(read_labelled(items, argument), axis)


def _read_array(table: Labelled, axis: int, names: Names | None = None) -> Panel:
    """Flatten an array whose observations lie along `axis` to a batch of (series, observations)."""
    array = table.values
    if not isinstance(axis, int | np.integer) or not -array.ndim <= axis < array.ndim:
        raise ValueError(f"axis must be from {-array.ndim} to {array.ndim - 1}, but is {axis!r}")
    if axis % array.ndim != array.ndim - 1:
        array = array.__array_namespace__().moveaxis(array, axis, -1)
    rows = _flattened(array, array.ndim - 1)
    index = table.axes[axis]
    return Panel(rows=rows, batch_shape=array.shape[:-1], names=names, axis=axis, index=index)


def _time_axis(data: DataLike) -> int | None:
    """The position of the one dimension of a DataArray that is named or labelled as time.

    The result is None if there is no such dimension, or more than one.
    """
    axes = [
        axis
        for axis, (name, labels) in enumerate(zip(data.dims, labels_of_xarray(data), strict=True))
        if TIME_NAME.search(str(name)) or are_times(labels)
    ]
    return axes[0] if len(axes) == 1 else None


def _default_axis(data: DataLike, table: Labelled) -> int:
    """The axis of a DataArray's observations: its single time dimension, or else its last.

    `table` holds its values and labels. A warning is given if the last seems to name series.
    """
    if (time := _time_axis(data)) is not None:
        return time
    if getattr(table.axes[-1], "inferred_type", None) == "string":
        message = (
            f"the observations are taken along {data.dims[-1]!r}, whose labels look like the "
            f"names of series: give axis as a place among {data.dims}, counted from 0"
        )
        warnings.warn(message, stacklevel=2)
    return -1


def read_panel(data: DataLike, axis: int, argument: str = "data") -> Panel:
    """Read any container of univariate series as a flat batch, with observations along `axis`.

    By default a data frame's series are its columns, and a DataArray's run along its time dimension
    if it has one. Errors call the data `argument`.
    """
    if isinstance(data, Panel):
        return data
    if parts := series_in(data):
        if parts.names is None:
            return _read_list(parts.items, axis, argument)
        return _read_named(parts, axis, argument)
    table = read_labelled(data, argument)
    if table.values.ndim == 0:
        raise ValueError(f"{argument} must be a series or an array of series, not a single number")
    if table.values.ndim == 1:
        return _read_array(table, axis, None if (name := name_of(data)) is None else (name,))
    if is_xarray(data):
        axis = _default_axis(data, table) if axis == -1 else axis
    elif table.values.ndim == 2 and table.axes[1] is not None and axis in (-1, -2):
        axis = 0  # For a data frame, the default means columns.
    labels = table.axes[1 if axis in (0, -2) else 0] if table.values.ndim == 2 else None
    return _read_array(table, axis, _names(labels))


def _is_table(item: DataLike) -> bool:
    return is_list_of_series(item) or len(getattr(item, "shape", ())) == 2


def read_multivariate_panel(data: DataLike, axis: int) -> Panel:
    """Read series of p components as a flat batch, in which each has shape (observations, p)."""
    if axis not in (-1, -2):
        raise ValueError(
            "multivariate data must have shape (..., observations, p), and takes no axis"
        )
    if is_xarray(data) and (time := _time_axis(data)) is not None and time == data.ndim - 1 > 0:
        data = data.transpose(..., data.dims[-1], data.dims[-2])  # Times are not components.
    parts = series_in(data)
    if parts and parts.items and _is_table(parts.items[0]):
        tables = [read_labelled(item, "data") for item in parts.items]
        shapes = {table.values.shape for table in tables}
        if len({shape[1:] for shape in shapes}) == 1 and {len(shape) for shape in shapes} == {2}:
            rows, components = shared_columns(tables, "data")
            return _panel_of_items(rows, [t.axes[0] for t in tables], parts.names, components)
        if len(shapes) > 1:
            raise ValueError(
                "a ragged list must hold arrays of shape (observations, p), with one p"
            )
    # Named series are the components.
    named = dict(zip(parts.names, parts.items, strict=True)) if parts and parts.names else data
    array, axes = read_labelled(named, "data")
    if array.ndim < 2 or not array.shape[-1]:
        raise ValueError(
            f"multivariate data must have shape (..., observations, p), not {array.shape}"
        )
    rows = _flattened(array, array.ndim - 2)
    return Panel(
        rows=rows, batch_shape=array.shape[:-2], index=axes[-2], components=_names(axes[-1])
    )
