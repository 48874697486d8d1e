"""The labels of a result's series and windows, and indexing by label or position."""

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
    """Whether `label` is one of `labels`; False for a slice, bool, JAX array or unhashable."""
    is_plain = isinstance(label, Hashable) and not isinstance(label, slice | bool | Array)
    items_are_plain = not isinstance(label, tuple) or all(
        isinstance(item, Hashable) and not isinstance(item, slice) for item in label
    )
    return labels is not None and is_plain and items_are_plain and label in labels


def _dates(labels: Ends) -> "Index | None":
    """The labels as a pandas index that accepts any form of date, or None if they are not dates."""
    if not labels or not all(hasattr(label, "year") for label in labels):
        return None
    pandas = import_extra("pandas", "pandas")
    are_days = all(type(label) is datetime.date for label in labels)
    return (pandas.DatetimeIndex if are_days else pandas.Index)(list(labels))


def _as_text(label: Any) -> Any:
    """Convert a `datetime.date` to ISO text, and return any other label unchanged.

    pandas takes a day given as text to mean all of that day, in the index's own time zone.
    """
    return label.isoformat() if type(label) is datetime.date else label


def _place(label: object, labels: Ends | None, what: str) -> int:
    """The position of `label` among `labels`, or a KeyError unless it matches exactly one.

    A date may be given as text, or as any kind of date. `what` is "series" or "window", for the
    error message.
    """
    if labels is None:
        raise KeyError(f"{label!r} is not a position, and no {what} has a label")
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


def _span(key: slice, labels: Ends | None, what: str) -> slice:
    """Convert a slice of labels or positions to a slice of positions.

    A slice of labels includes both ends. An end that is a date need not be one of the labels.
    """
    limits = key.start, key.stop
    if all(limit is None or hasattr(limit, "__index__") for limit in limits):
        return key
    if any(map(_is_integer, limits)):
        raise TypeError(f"a slice takes either positions or labels, but {key} has both")
    if labels is not None and (dates := _dates(labels)) is not None:
        return dates.slice_indexer(*map(_as_text, limits), key.step)
    first, last = (None if limit is None else _place(limit, labels, what) for limit in limits)
    if last is not None:
        last = last + 1 if (key.step or 1) > 0 else (last - 1 if last else None)
    return slice(first, last, key.step)


def _by_position(key: Any, labels: Ends | None, what: str, are_integers: bool) -> Any:
    """Convert the key for one axis, which may hold `labels`, to a NumPy index of positions.

    An integer, alone or in a list, is read as a label if `are_integers`, and otherwise as a
    position. `what` is "series" or "window", for error messages.
    """
    if isinstance(key, slice):
        return _span(key, labels, what)
    if key is None or key is Ellipsis or is_traced(key):
        return key
    if is_pandas(key) and key.ndim == 1 and key.dtype.kind == "b":
        order = positions(key.index, None if labels is None else tuple(labels), "the mask")
        return np.asarray(key) if order is None else np.asarray(key)[order]
    if isinstance(key, Array) or (isinstance(key, np.ndarray) and key.dtype.kind in "biu"):
        return np.asarray(key)
    if not isinstance(key, Hashable):
        items = [_by_position(item, labels, what, are_integers) for item in key]
        return np.array(items, None if items else int)
    if isinstance(key, bool | np.bool_) or (_is_integer(key) and not are_integers):
        return key
    return _place(key, labels, what)


def _is_a_table(index: tuple, series: np.ndarray, windows: np.ndarray) -> bool:
    """Whether `index` picked the same rolling windows of each series, along the result's last axis.

    `series` and `windows` hold the series number and window number of each picked fit. An index
    that pairs two arrays, or has an array of several axes, never counts.
    """
    are_paired = sum(item.ndim for item in index if isinstance(item, np.ndarray)) > 1
    rows = windows.reshape(-1, windows.shape[-1])
    return not are_paired and bool(np.all(series == series[..., :1]) and np.all(rows == rows[0]))


class BatchLabels(NamedTuple):
    """The shape of a batch of fits, and its labels.

    Attributes:
        shape: The batch's shape. In a fit by windows, the last axis runs over the windows.
        names: The name of each series, or None.
        ends: The label or position of each window's last observation, or None without windows.
        numbered_ends: Whether `ends` are integer labels of the caller's rows, and not positions.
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
        """Build a batch's labels, dropping any that do not match its `shape`, as after a `vmap`.

        `names` label the series, and `ends` the rolling windows by their last observations.
        """
        ends = ends if ends is not None and shape[-1:] == (len(ends),) else None
        series = shape if ends is None else shape[:-1]
        fits = names is not None and len(series) <= 1 and len(names) == math.prod(series)
        return cls(shape, names if fits else None, ends, numbered_ends)

    @property
    def size(self) -> int:
        """The number of fits in the batch: one for each series, or each rolling window of each."""
        return math.prod(self.shape)

    @property
    def has_labels(self) -> bool:
        """Whether the series have names, or the rolling windows non-integer labels (dates)."""
        return self.names is not None or not all(map(_is_integer, (self.ends or ())[:1]))

    @property
    def series_shape(self) -> tuple[int, ...]:
        """The batch's shape, without the last axis of rolling windows if it has one."""
        return self.shape if self.ends is None else self.shape[:-1]

    def _series_label(self, place: int) -> Hashable:
        if self.names is not None:
            return self.names[place]
        index = tuple(map(int, np.unravel_index(place, self.series_shape)))
        return index if len(index) > 1 else place

    def label(self, place: int) -> Hashable:
        """The label of the fit at position `place` in the flattened batch.

        The label is the series' name, or else its index. With rolling windows it is `(series,
        window end)`, or only the end if there is no axis of series.
        """
        if self.ends is None:
            return self._series_label(place)
        series, window = divmod(place, len(self.ends))
        end = self.ends[window]
        return (self._series_label(series), end) if self.series_shape else end

    @property
    def headings(self) -> list[str]:
        """The headings of a table's label columns: "series" and, with rolling windows, "end"."""
        return ["series"] if self.ends is None else ["series", "end"]

    def cells(self, place: int) -> list[str]:
        """Table cells for the fit at flat position `place`: its series and any window end."""
        if self.ends is None:
            return [str(self._series_label(place))]
        series, window = divmod(place, len(self.ends))
        return [str(self._series_label(series)), str(self.ends[window]).removesuffix(" 00:00:00")]

    def frame_index(self) -> "Index":
        """A pandas index that labels the flattened batch by series, window end or both."""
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
        """Whether a series in the batch is named `label`."""
        return _is_among(label, self.names)

    def first_axis(self) -> list[np.ndarray]:
        """An index for each position along the batch's first axis; a TypeError if it has no axes.

        Each index is a 0-d array, so that it is never mistaken for an integer label.
        """
        if not self.shape:
            raise TypeError("the fit of one series cannot be iterated over")
        return [np.array(index) for index in range(self.shape[0])]

    def _positions(self, key: Any) -> tuple:
        """Convert a key of labels or positions to a NumPy index of the batch's axes."""
        items = list(key) if isinstance(key, tuple) and not self.has(key) else [key]
        if items and not self.series_shape and self.has(items[0]):
            is_position = _is_integer(items[0]) and len(items) == len(self.shape)
            items = items if is_position else items[1:]  # One series has a name, but no axis.
        reaches_windows = len(items) == len(self.shape) or any(p is Ellipsis for p in items[:-1])
        for i, item in enumerate(items):
            if self.ends is not None and reaches_windows and i == len(items) - 1:
                # -1 still means the latest window, where it cannot be taken for a label.
                counts_back = _is_integer(item) and item < 0
                are_integers = self.numbered_ends and not (
                    counts_back and min(cast(Sequence[int], self.ends)) >= 0
                )
                items[i] = _by_position(item, self.ends, "window", are_integers)
            else:
                names = self.names if i == 0 else None
                are_integers = bool(self.series_shape) and any(map(_is_integer, names or ()))
                items[i] = _by_position(item, names, "series", are_integers)
        return tuple(items)

    def pick(self, key: Any) -> "Selection":
        """Resolve a key of labels or positions to a positional index and the selected fits' labels.

        The result holds that index, the number of batch axes before indexing, and the selected
        series' names and window ends, each None if absent. A traced key keeps no labels.
        """
        index = self._positions(key)
        if is_traced(index):
            return Selection(index, len(self.shape), None, None)
        places = np.asarray(np.arange(self.size).reshape(self.shape)[index])
        names, ends = self._labels_at(places, index) if places.size else (None, None)
        return Selection(index, len(self.shape), names, ends)

    def _labels_at(self, places: np.ndarray, index: tuple) -> tuple[Names | None, Ends | None]:
        """The series names and rolling windows' end labels that remain after indexing by `index`.

        `places` are the picked fits' positions in the flattened batch. Either result is None if the
        selection has no such labels.
        """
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
    """A subset of a batch of fits, with its labels.

    Attributes:
        parts: The positional index of the batch's axes that picks the subset.
        rank: The number of batch axes before indexing.
        names: The names of the selected series, or None.
        ends: The ends of the selected windows, or None if the windows are no longer an axis.
    """

    parts: tuple
    rank: int
    names: Names | None
    ends: Ends | None

    def of(self, value: Any) -> Any:
        """The selected fits' part of `value`, an array with the batch's shape in front.

        A dict or tuple has each of its arrays indexed, and None stays None.
        """
        if isinstance(value, dict):  # JAX would sort the keys.
            return {name: self.of(item) for name, item in value.items()}
        if value is None or isinstance(value, tuple):
            return jax.tree.map(self.of, value)
        index = self.parts + (slice(None),) * (value.ndim - self.rank)
        if is_eager(value, self.parts):
            return as_jax(np.array(np.asarray(value)[index]))
        return jnp.asarray(value)[index]
