"""Recognising data frames, dicts and other containers, without importing their libraries."""

import sys
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard

from ncjax._extras import import_extra

if TYPE_CHECKING:
    import pandas

# Whatever a caller passes for numbers: any array, nested lists, or one of these containers.
DataLike: TypeAlias = Any
Names: TypeAlias = tuple[Hashable, ...]


class NamedItems(NamedTuple):
    """The items of a container, with their names.

    Attributes:
        names: A name for each item, or None if the items are matched by position.
        items: The container's columns, values or groups, unconverted.
    """

    names: Names | None
    items: list[DataLike]


def is_pandas(value: object) -> TypeGuard["pandas.Series | pandas.DataFrame"]:
    """Whether `value` is a pandas Series or DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_xarray(value: object) -> bool:
    """Whether `value` is an xarray DataArray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray)


def labels_of_xarray(array: DataLike) -> tuple["pandas.Index | None", ...]:
    """For each dimension of a DataArray, its index, or else a coordinate of dates, or else None."""
    dates = {own.dims: own for own in array.coords.values() if own.dtype.kind == "M"}
    return tuple(
        array.indexes.get(name, dates[name,].to_index() if (name,) in dates else None)
        for name in array.dims
    )


def with_stored_index(value: DataLike) -> DataLike:
    """Convert an Arrow table to a DataFrame if a column is a pandas index. Else return `value`."""
    if not hasattr(type(value), "itercolumns") or not (stored := value.schema.pandas_metadata):
        return value
    has_index = any(name in value.column_names for name in stored["index_columns"])
    return value.to_pandas() if has_index else value


def name_of(series: DataLike) -> Hashable:
    """A series' `name`, or None if it has none. An unnamed polars series has "", so gives None."""
    name = getattr(series, "name", None)
    return None if isinstance(name, str) and not name else name


def columns_of_frame(value: DataLike) -> NamedItems | None:
    """The names and the columns of any library's data frame, or of a record array; else None."""
    kind = type(value := with_stored_index(value))  # An instance may fake any attribute.
    if is_pandas(value):
        if value.ndim == 1:
            return None
        return NamedItems(tuple(value), [part for _, part in value.items()])
    if hasattr(kind, "collect_schema") and hasattr(kind, "collect"):  # A lazy frame of polars.
        return columns_of_frame(value.collect())
    if hasattr(kind, "column_names") and hasattr(kind, "itercolumns"):  # Arrow.
        return NamedItems(tuple(value.column_names), list(value.itercolumns()))
    if hasattr(kind, "columns") and hasattr(kind, "__array__"):
        # polars reads the index in pandas' Parquet files as a column.
        names = tuple(name for name in value.columns if not str(name).startswith("__index_level_"))
        return NamedItems(names, [value[name] for name in names])
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return NamedItems(fields, [value[name] for name in fields])
    if hasattr(kind, "__arrow_c_stream__") and not hasattr(kind, "__array__"):
        return columns_of_frame(import_extra("pyarrow", "cli").table(value))
    if hasattr(kind, "__dataframe__"):
        return columns_of_frame(import_extra("pyarrow.interchange", "cli").from_dataframe(value))
    return None


def _is_grouped(value: object) -> bool:
    """Whether `value` is a pandas groupby or resampler."""
    if (pandas := sys.modules.get("pandas")) is None:
        return False
    kinds = pandas.api.typing
    return isinstance(value, kinds.SeriesGroupBy | kinds.DataFrameGroupBy | kinds.Resampler)


def _groups(grouped: DataLike) -> NamedItems:
    """The groups of a pandas groupby, by name, without the columns that they were grouped by."""
    if "resamplergroupby" in type(grouped).__name__.lower():  # pandas cannot list its groups.
        raise TypeError(
            "a resampled groupby cannot be read: group by both at once, as in "
            "frame.groupby([key, pandas.Grouper(freq=...)])"
        )
    keys, names, items = list(grouped.exclusions), [], []
    for name, group in grouped:
        names.append(name[0] if isinstance(name, tuple) and len(name) == 1 else name)
        items.append(group.drop(columns=keys, errors="ignore") if group.ndim == 2 else group)
    return NamedItems(tuple(names), items)


def is_list_of_series(value: object) -> bool:
    """Whether `value` is a list or tuple that holds sequences or arrays, and not only scalars."""

    def is_series(item: object) -> bool:
        is_sized = hasattr(item, "__len__") and not isinstance(item, str | bytes)
        return is_sized and getattr(item, "ndim", None) != 0

    return isinstance(value, list | tuple) and any(map(is_series, value))


def series_in(value: DataLike) -> NamedItems | None:
    """The items of a dict, a pandas groupby or a list of series. None for anything else.

    The result is a pair: their names, or None for a list, and the items.
    """
    if isinstance(value, Mapping):
        return NamedItems(tuple(value), list(value.values()))
    if _is_grouped(value):
        return _groups(value)
    return NamedItems(None, list(value)) if is_list_of_series(value) else None
