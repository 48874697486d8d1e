"""Reading arrays, ragged lists and pandas objects as rows of observations."""

import dataclasses
import math
import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from ncjax.runtime._mapping import on_cpu
from ncjax.runtime._trees import is_traced

if TYPE_CHECKING:
    import pandas

# Whatever a caller passes for numbers: any array, nested lists, or a pandas object.
DataLike: TypeAlias = Any
# NumPy's or JAX's. Code that takes both asks the array for its `__array_namespace__`.
Numbers: TypeAlias = Any
# An array of (series, observations, ...), or a list with an array for each series.
Rows: TypeAlias = Any
Names: TypeAlias = tuple[Hashable, ...]


def is_pandas(value: object) -> TypeGuard["pandas.Series | pandas.DataFrame"]:
    """Whether it is a Series or a DataFrame. This never imports pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _from_pandas(table: "pandas.Series | pandas.DataFrame", name: str) -> np.ndarray:
    types = table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]
    kinds = dict(types)
    others = [column for column, dtype in kinds.items() if dtype.kind not in "fiub"]
    if others and table.ndim == 2:
        raise TypeError(
            f"{name} must hold numbers, but the columns {others} do not: "
            "drop them, or make dates the index"
        )
    if others:
        return as_numbers(table.to_numpy(na_value=np.nan, dtype=object), name)
    single = all(dtype == np.float32 for dtype in kinds.values())
    return table.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)


def stays_on_device(tree: object) -> bool:
    """Whether any array is traced, or lies where the host cannot read it in place."""

    def stays(leaf: object) -> bool:
        return isinstance(leaf, jax.Array) and not (on_cpu() and leaf.is_fully_addressable)

    return is_traced(tree) or any(map(stays, jax.tree.leaves(tree)))


def as_numbers(value: DataLike, name: str) -> Numbers:
    """A real NumPy or JAX array, not copied if it is one already. What is missing is NaN."""
    if is_pandas(value):
        return _from_pandas(value, name)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_numbers(value.data, name))
    on_device = isinstance(value, jax.Array) and stays_on_device(value)
    array: Numbers = jnp.asarray(value) if on_device or _holds_tracers(value) else np.asarray(value)
    if array.dtype == object and not any(isinstance(item, str | bytes) for item in array.flat):
        try:
            array = array.astype(float)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold numbers, not {type(value).__name__}") from None
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        found = "text" if array.dtype.kind in "USO" else array.dtype
        raise TypeError(f"{name} must hold real numbers, not {found}")
    return array


def _holds_tracers(value: object) -> bool:
    return isinstance(value, list | tuple) and is_traced(value)


def working_dtype(*arrays: Numbers) -> np.dtype:
    """float32 if every array is that or narrower, and otherwise JAX's widest."""
    narrow = all(jnp.issubdtype(a.dtype, jnp.floating) and a.dtype.itemsize <= 4 for a in arrays)
    return np.dtype(np.float32 if narrow else jnp.result_type(float))


@dataclasses.dataclass(frozen=True)
class Panel:
    """The caller's batch of series, flattened, with what it takes to read other arguments alike.

    Attributes:
        rows: The series.
        batch_shape: The batch's shape before it was flattened.
        names: The series' pandas labels.
        axis: Where the observations were in the caller's array.
        index: The observations' pandas labels.
        components: The labels of a multivariate series' columns.
    """

    rows: Rows
    batch_shape: tuple[int, ...]
    names: Names | None = None
    axis: int = -1
    index: "pandas.Index | None" = None
    components: Names | None = None

    @property
    def ragged(self) -> bool:
        """Whether the lengths differ, so that `rows` is a list."""
        return isinstance(self.rows, list)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one observation."""
        return self.rows[0].shape[1:] if self.ragged else self.rows.shape[2:]

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the fit."""
        return working_dtype(*(self.rows if self.ragged else [self.rows]))

    def align(self, value: DataLike | None, name: str) -> Rows | None:
        """An argument with an entry for each observation, laid out like `rows`."""
        if value is None:
            return None
        if self.ragged:
            return self._align_ragged(value, name)
        self._check_index(value, name)
        if is_pandas(value) and value.ndim == 2 and self.index is not None:
            labels = tuple(value.columns if self.axis == 0 else value.index)
            if labels != self.names:
                raise ValueError(f"{name} must have the same columns as data, in the same order")
        array, length = as_numbers(value, name), self.rows.shape[1]
        xp = array.__array_namespace__()
        if array.shape == (length,):
            return xp.broadcast_to(array[None], self.rows.shape[:2])
        shape = list(self.batch_shape)
        shape.insert(self.axis % (len(shape) + 1), length)
        fits = array.ndim in (0, len(shape)) and all(
            size in (1, full) for size, full in zip(array.shape, shape, strict=False)
        )
        if not fits:
            raise ValueError(
                f"{name} must have the data's shape {tuple(shape)} or one entry for each of the "
                f"{length} observations, but has shape {array.shape}"
            )
        return xp.moveaxis(xp.broadcast_to(array, shape), self.axis, -1).reshape(
            self.rows.shape[:2]
        )

    def align_covariates(self, value: DataLike | None) -> tuple[Rows | None, Names | None]:
        """The covariates laid out like `rows` with a last axis of k, and their names if any."""
        if value is None:
            return None, None
        first = value[0] if self.ragged and _is_list_of_series(value) else value
        names = None
        if is_pandas(first):
            names = tuple(first.columns) if first.ndim == 2 else first.name and (first.name,)
            if names and len(set(names)) < len(names):
                raise ValueError(f"the columns of covariates must have distinct names: {names}")
        if self.ragged:
            parts = [as_numbers(part, "covariates") for part in value] if first is not value else []
            parts = [part[:, None] if part.ndim == 1 else part for part in parts]
            lengths = [part.shape[:-1] for part in parts]
            if lengths != [row.shape for row in self.rows] or len({p.shape[-1] for p in parts}) > 1:
                raise ValueError(
                    "covariates must be a list of (observations, k) arrays, one a series"
                )
            return parts, names or None
        if is_pandas(value) and self.index is not None and not value.index.equals(self.index):
            raise ValueError("covariates must have the same index as data: reindex it first")
        array, (count, length) = as_numbers(value, "covariates"), self.rows.shape
        array = array[:, None] if array.ndim == 1 else array
        if array.shape[:-1] not in ((length,), (*self.batch_shape, length)) or not array.shape[-1]:
            raise ValueError(
                f"covariates must have shape ({length}, k), or the batch's shape "
                f"{self.batch_shape} in front of that, but has shape {array.shape}"
            )
        shape = (count, length, array.shape[-1])
        shared = array.__array_namespace__().broadcast_to(array, shape) if array.ndim == 2 else None
        return array.reshape(shape) if shared is None else shared, names or None

    def _check_index(self, value: DataLike, name: str) -> None:
        if self.index is not None and is_pandas(value):
            labels = value.columns if value.ndim == 2 and self.axis == 1 else value.index
            if not labels.equals(self.index):
                raise ValueError(f"{name} must have the same index as data: reindex it first")

    def _align_ragged(self, value: DataLike, name: str) -> list[Numbers]:
        parts = [as_numbers(part, name) for part in value] if _is_list_of_series(value) else []
        if [part.shape for part in parts] != [row.shape[:1] for row in self.rows]:
            raise ValueError(f"{name} must be a list with the same lengths as the series in data")
        return parts


def _is_list_of_series(data: object) -> bool:
    def is_series(item: object) -> bool:
        return isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0

    return isinstance(data, list | tuple) and any(map(is_series, data))


def _read_list(data: Sequence[DataLike], axis: int) -> Panel:
    rows = [as_numbers(series, "data") for series in data]
    names = tuple(getattr(series, "name", None) for series in data)
    if len({row.shape for row in rows}) == 1:
        panel = read_panel((jnp if is_traced(rows) else np).stack(rows), axis)
    elif axis not in (-1, 1) or any(row.ndim != 1 for row in rows):
        raise ValueError("a ragged list must hold one-dimensional series, and takes no axis")
    else:
        panel = Panel(rows=rows, batch_shape=(len(rows),))
    named = None not in names and axis in (-1, 1)
    return dataclasses.replace(panel, names=names if named else None)


def read_panel(data: DataLike, axis: int) -> Panel:
    """Univariate series, whose observations lie along `axis`."""
    if _is_list_of_series(data):
        return _read_list(data, axis)
    array, names, index = as_numbers(data, "data"), None, None
    if array.ndim == 0:
        raise ValueError("data must be a series or an array of series, not a single number")
    if not isinstance(axis, int | np.integer) or not -array.ndim <= axis < array.ndim:
        raise ValueError(f"axis must be from {-array.ndim} to {array.ndim - 1}, but is {axis!r}")
    if is_pandas(data) and array.ndim == 1:
        names, index = None if data.name is None else (data.name,), data.index
    elif is_pandas(data):
        axis = 1 if axis == 1 else 0  # The default means columns here.
        names, index = tuple(data.axes[1 - axis]), data.axes[axis]
    if axis % array.ndim != array.ndim - 1:
        array = array.__array_namespace__().moveaxis(array, axis, -1)
    rows = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
    return Panel(rows=rows, batch_shape=array.shape[:-1], names=names, axis=axis, index=index)


def read_multivariate_panel(data: DataLike, axis: int) -> Panel:
    """Rows of shape (observations, p)."""
    if axis not in (-1, -2):
        raise ValueError(
            "multivariate data must have shape (..., observations, p), and takes no axis"
        )
    if _is_list_of_series(data) and _is_list_of_series(data[0]) | (np.ndim(data[0]) == 2):
        rows = [as_numbers(series, "data") for series in data]
        if len({row.shape for row in rows}) > 1:
            if any(row.ndim != 2 or row.shape[1] != rows[0].shape[1] for row in rows):
                raise ValueError(
                    "a ragged list must hold arrays of shape (observations, p), with one p"
                )
            return Panel(rows=rows, batch_shape=(len(rows),))
    array = as_numbers(data, "data")
    if array.ndim < 2 or not array.shape[-1]:
        raise ValueError(
            f"multivariate data must have shape (..., observations, p), not {array.shape}"
        )
    rows = array.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])
    if is_pandas(data):
        return Panel(rows=rows, batch_shape=(), index=data.index, components=tuple(data.columns))
    return Panel(rows=rows, batch_shape=array.shape[:-2])
