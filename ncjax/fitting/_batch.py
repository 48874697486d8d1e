"""A result's batch: the labels of its series and windows, and picking from it by them."""

import datetime
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax._extras import import_extra
from ncjax.inputs._containers import Names, is_pandas
from ncjax.inputs._labels import listed, positions
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager

if TYPE_CHECKING:
    from pandas import Index

# The label of each window's last observation or, if the data had none, its position.
Ends = Names | range


def _is_integer(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _is_among(label: object, labels: Ends | None) -> bool:
    is_plain = isinstance(label, Hashable) and not isinstance(label, slice | bool | Array)
    parts_are_plain = not isinstance(label, tuple) or all(
        isinstance(part, Hashable) and not isinstance(part, slice) for part in label
    )
    return labels is not None and is_plain and parts_are_plain and label in labels


def _dates(labels: Ends) -> "Index | None":
    """The labels as an index that understands any form of date, if that is what they are."""
    if not labels or not all(hasattr(label, "year") for label in labels):
        return None
    pandas = import_extra("pandas", "pandas")
    are_days = all(type(label) is datetime.date for label in labels)
    return (pandas.DatetimeIndex if are_days else pandas.Index)(list(labels))


def _as_text(label: Any) -> Any:
    """pandas takes a day as text to mean all of that day, in the index's own time zone."""
    return label.isoformat() if type(label) is datetime.date else label


def _place(label: object, labels: Ends | None, what: str) -> int:
    """Where a label is. A date may be given as text, or as any kind of date."""
    if labels is None:
        raise KeyError(f"{label!r} is no position, and no {what} has a label")
    places = np.flatnonzero([own == label for own in labels] if _is_among(label, labels) else [])
    may_be_date = isinstance(label, str | np.datetime64 | datetime.date)
    if not len(places) and may_be_date and (dates := _dates(labels)) is not None:
        by_date = import_extra("pandas", "pandas").Series(np.arange(len(labels)), dates)
        places = np.ravel(by_date.get(_as_text(label), ()))
    if len(places) > 1:
        raise KeyError(f"more than one {what} matches {label!r}: pick by position")
    if not len(places):
        raise KeyError(f"no {what} is labelled {label!r}: the labels are {listed(labels)}")
    return int(places[0])


def _span(part: slice, labels: Ends | None, what: str) -> slice:
    """A slice of positions. One of labels includes both ends, and a date need not be a label."""
    limits = part.start, part.stop
    if all(limit is None or hasattr(limit, "__index__") for limit in limits):
        return part
    if any(map(_is_integer, limits)):
        raise TypeError(f"a slice takes either positions or labels, but {part} has both")
    if labels is not None and (dates := _dates(labels)) is not None:
        return dates.slice_indexer(*map(_as_text, limits), part.step)
    first, last = (None if limit is None else _place(limit, labels, what) for limit in limits)
    if last is not None:
        last = last + 1 if (part.step or 1) > 0 else (last - 1 if last else None)
    return slice(first, last, part.step)


def _by_position(part: Any, labels: Ends | None, what: str, are_integers: bool) -> Any:
    """One axis's part of a key, as NumPy takes it. Integers are labels if those `are_integers`."""
    if isinstance(part, slice):
        return _span(part, labels, what)
    if part is None or part is Ellipsis or is_traced(part):
        return part
    if is_pandas(part) and part.ndim == 1 and part.dtype.kind == "b":
        order = positions(part.index, None if labels is None else tuple(labels), "the mask")
        return np.asarray(part) if order is None else np.asarray(part)[order]
    if isinstance(part, Array) or (isinstance(part, np.ndarray) and part.dtype.kind in "biu"):
        return np.asarray(part)
    if not isinstance(part, Hashable):
        items = [_by_position(item, labels, what, are_integers) for item in part]
        return np.array(items, None if items else int)
    if isinstance(part, bool | np.bool_) or (_is_integer(part) and not are_integers):
        return part
    return _place(part, labels, what)


def _is_a_table(index: tuple, series: np.ndarray, windows: np.ndarray) -> bool:
    """Whether an index picked the same windows of each series, along its last axis."""
    are_paired = sum(part.ndim for part in index if isinstance(part, np.ndarray)) > 1
    rows = windows.reshape(-1, windows.shape[-1])
    return not are_paired and bool(np.all(series == series[..., :1]) and np.all(rows == rows[0]))


class BatchLabels(NamedTuple):
    """The shape of a batch of fits, and its labels.

    Attributes:
        shape: With windows, they are its last axis.
        names: One for each series, or None.
        ends: One for each window, or None.
        numbered_ends: Whether those are integers that the caller's rows had as labels.
    """

    shape: tuple[int, ...]
    names: Names | None
    ends: Ends | None
    numbered_ends: bool

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        names: Names | None,
        ends: Ends | None,
        numbered_ends: bool = False,
    ) -> Self:
        """Without labels that no longer fit, as when `vmap` has added an axis."""
        ends = ends if ends is not None and shape[-1:] == (len(ends),) else None
        series = shape if ends is None else shape[:-1]
        fits = names is not None and len(series) <= 1 and len(names) == math.prod(series)
        return cls(shape, names if fits else None, ends, numbered_ends)

    @property
    def size(self) -> int:
        """How many fits there are."""
        return math.prod(self.shape)

    @property
    def has_labels(self) -> bool:
        """Whether the series have names, or the windows dates."""
        return self.names is not None or not all(map(_is_integer, (self.ends or ())[:1]))

    @property
    def series_shape(self) -> tuple[int, ...]:
        """The batch's shape without its windows."""
        return self.shape if self.ends is None else self.shape[:-1]

    def _series_label(self, place: int) -> Hashable:
        if self.names is not None:
            return self.names[place]
        index = tuple(map(int, np.unravel_index(place, self.series_shape)))
        return index if len(index) > 1 else place

    def label(self, place: int) -> Hashable:
        """That of the fit at a place in the flattened batch."""
        if self.ends is None:
            return self._series_label(place)
        series, window = divmod(place, len(self.ends))
        end = self.ends[window]
        return (self._series_label(series), end) if self.series_shape else end

    @property
    def headings(self) -> list[str]:
        """Those of the columns that `cells` fills."""
        return ["series"] if self.ends is None else ["series", "end"]

    def cells(self, place: int) -> list[str]:
        """A fit's label, as text."""
        if self.ends is None:
            return [str(self._series_label(place))]
        series, window = divmod(place, len(self.ends))
        return [str(self._series_label(series)), str(self.ends[window]).removesuffix(" 00:00:00")]

    def frame_index(self) -> "Index":
        """A pandas index of the flattened batch."""
        pandas = import_extra("pandas", "pandas")
        count = math.prod(self.series_shape)
        series = pandas.Index([self._series_label(place) for place in range(count)])
        series = series.rename("series") if series.nlevels == 1 else series
        if self.ends is None:
            return series
        ends = pandas.Index(list(self.ends), name="end", tupleize_cols=False)
        if not self.series_shape:
            return ends
        return pandas.MultiIndex.from_product([series.to_flat_index(), ends], names=self.headings)

    def has(self, label: object) -> bool:
        """Whether a series has this name."""
        return _is_among(label, self.names)

    def first_axis(self) -> list[np.ndarray]:
        """A key for each position along the first axis, which no label is mistaken for."""
        if not self.shape:
            raise TypeError("the fit of one series cannot be iterated over")
        return [np.array(index) for index in range(self.shape[0])]

    def _positions(self, key: Any) -> tuple:
        parts = list(key) if isinstance(key, tuple) and not self.has(key) else [key]
        if parts and not self.series_shape and self.has(parts[0]):
            is_position = _is_integer(parts[0]) and len(parts) == len(self.shape)
            parts = parts if is_position else parts[1:]  # One series has a name, but no axis.
        reaches_windows = len(parts) == len(self.shape) or any(p is Ellipsis for p in parts[:-1])
        for i, part in enumerate(parts):
            if self.ends is not None and reaches_windows and i == len(parts) - 1:
                # -1 still means the latest window, where it cannot be taken for a label.
                counts_back = _is_integer(part) and part < 0
                are_integers = self.numbered_ends and not (
                    counts_back and min(cast(Sequence[int], self.ends)) >= 0
                )
                parts[i] = _by_position(part, self.ends, "window", are_integers)
            else:
                names = self.names if i == 0 else None
                are_integers = bool(self.series_shape) and any(map(_is_integer, names or ()))
                parts[i] = _by_position(part, names, "series", are_integers)
        return tuple(parts)

    def pick(self, key: Any) -> "Selection":
        """What a key of labels or positions selects."""
        index = self._positions(key)
        if is_traced(index):
            return Selection(index, len(self.shape), None, None)
        places = np.asarray(np.arange(self.size).reshape(self.shape)[index])
        names, ends = self._labels_at(places, index) if places.size else (None, None)
        return Selection(index, len(self.shape), names, ends)

    def _labels_at(self, places: np.ndarray, index: tuple) -> tuple[Names | None, Ends | None]:
        ends = None
        if self.ends is not None:
            series, windows = np.divmod(places, len(self.ends))
            is_whole = len(index) == len(self.shape) or any(p is Ellipsis for p in index[:-1])
            if is_whole and index[-1] is not Ellipsis and _is_integer(np.asarray(index[-1])[()]):
                places = series  # One window of each.
            elif _is_a_table(index, series, windows):
                first = windows.reshape(-1, windows.shape[-1])[0]
                places, ends = series[..., 0], tuple(self.ends[i] for i in first)
            else:
                return (tuple(map(self.label, places.tolist())) if places.ndim == 1 else None), None
        if self.names is None or places.ndim > 1:
            return None, ends
        return tuple(self.names[i] for i in places.flat), ends


class Selection(NamedTuple):
    """A part of a batch.

    Attributes:
        parts: An index of the batch's axes, by position.
        rank: How many of those there are.
        names: Those of the series that were picked, or None.
        ends: Those of the windows, if they are still an axis.
    """

    parts: tuple
    rank: int
    names: Names | None
    ends: Ends | None

    def of(self, value: Any) -> Any:
        """That part of an array with the batch's shape in front, or of a dict or tuple of them."""
        if isinstance(value, dict):  # JAX would sort the keys.
            return {name: self.of(item) for name, item in value.items()}
        if value is None or isinstance(value, tuple):
            return jax.tree.map(self.of, value)
        index = self.parts + (slice(None),) * (value.ndim - self.rank)
        if is_eager(value, self.parts):
            return as_jax(np.array(np.asarray(value)[index]))
        return jnp.asarray(value)[index]
