"""Rows that overlap or repeat: the windows of a series, or one series against a grid."""

import dataclasses
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.lib.stride_tricks import sliding_window_view

from ncjax.inputs._containers import Names
from ncjax.inputs._labels import Labels, is_default, same_labels
from ncjax.inputs._numbers import Numbers
from ncjax.inputs._panel import Panel, Rows
from ncjax.runtime._arguments import check_count
from ncjax.runtime._devices import unsharded
from ncjax.runtime._trees import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class RowView:
    """A lazy array of shape (rows, length, ...). Only the rows that are indexed get copied.

    Attributes:
        runs: A view of the caller's data, shape (series, windows, length, ...).
        places: Each row's flat index into the first two axes of `runs`, shape (rows,).
    """

    runs: np.ndarray
    places: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that the view stands for, (rows, length, ...)."""
        return len(self.places), *self.runs.shape[2:]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the underlying data."""
        return self.runs.dtype

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: int | slice | np.ndarray) -> np.ndarray:
        return self.runs[np.divmod(self.places[rows], self.runs.shape[1])]


def _gathered(rows: Numbers, index: tuple[slice | np.ndarray, ...]) -> Numbers:
    """`rows[index]` as a JAX array. Traced rows are unsharded first."""
    return jnp.asarray(unsharded(rows) if is_traced(rows) else rows)[index]


def take_rows(rows: Rows | None, chosen: np.ndarray) -> Rows | None:
    """Select the series at the indices `chosen`, which may repeat. None stays None.

    A NumPy array gives a lazy `RowView`, and a list gives a list, so neither's data are copied.
    """
    if rows is None:
        return None
    if isinstance(rows, list):
        return [rows[index] for index in chosen]
    if isinstance(rows, RowView):
        return RowView(rows.runs, rows.places[chosen])
    if isinstance(rows, np.ndarray):
        return RowView(rows[:, None], chosen)
    return _gathered(rows, (chosen,))


def padded(rows: Rows, dtype: DTypeLike, xp: ModuleType = np, length: int = 0) -> Numbers:
    """The series as one array of `dtype`, shape (series, observations, ...), in the module `xp`.

    A list's series are padded at the end with NaN, to the longest or to `length` if that is
    greater. An array is not padded.
    """
    if not isinstance(rows, list):
        return xp.asarray(rows[:]).astype(dtype)
    shape = len(rows), max(length, *map(len, rows)), *rows[0].shape[1:]
    if xp is np:
        whole = np.full(shape, np.nan, dtype)
        for place, row in zip(whole, rows, strict=True):
            place[: len(row)] = row
        return whole

    def lengthen(row: Numbers) -> Numbers:
        extra = [(0, shape[1] - len(row))] + [(0, 0)] * (row.ndim - 1)
        return xp.pad(xp.asarray(row).astype(dtype), extra, constant_values=np.nan)

    return xp.stack([lengthen(row) for row in rows])


def window_ends(panel: Panel, window: int | None, step: int) -> range | None:
    """Check `window` and `step`, and return the position of each window's last observation.

    The result is None if `window` is None.
    """
    check_count("step", step)
    if window is None:
        if step != 1:
            raise ValueError("step is the distance between windows: give window too")
        return None
    check_count("window", window)
    if panel.ragged:
        raise ValueError(
            "window needs series of one length: pad them with NaN, or put them in a DataFrame"
        )
    if window > (length := panel.rows.shape[1]):
        raise ValueError(f"window is {window}, but a series has only {length} observations")
    return range(window - 1, length, step)


def shared_index(panel: Panel) -> Labels:
    """The observation labels that all series share, or None.

    Levels that only name the series, as in long-format data, are dropped first.
    """
    indices: list[Any] = panel.indices or []
    depths = {getattr(index, "nlevels", 1) for index in indices}
    if len(depths) != 1 or depths == {1} or (panel.index is not None and len(indices) > 1):
        return panel.index
    depth = depths.pop()
    constant = [i for i in range(depth) if all(len(index.unique(i)) == 1 for index in indices)]
    rest = [index.droplevel(constant[: depth - 1]) for index in indices]
    return rest[0] if all(same_labels(index, rest[0]) for index in rest) else None


def end_labels(panel: Panel, ends: range) -> Names | range:
    """The labels of the observations at `ends`, the positions at which rolling windows end.

    The result is `ends` itself if the series share no labels, or only pandas' default ones.
    """
    index = shared_index(panel)
    return ends if index is None or is_default(index) else tuple(index[ends.start :: ends.step])


def in_windows(rows: Rows | None, ends: range) -> Rows | None:
    """Cut each series into rolling windows: shape (series * windows, window length, ...).

    `ends` holds the position of each window's last observation. The first window starts at position
    0, which sets the length. A NumPy array gives a lazy view, and None stays None.
    """
    if rows is None:
        return None
    length, count = ends.start + 1, len(rows) * len(ends)
    if isinstance(rows, np.ndarray):
        runs = np.moveaxis(sliding_window_view(rows, length, axis=1), -1, 2)
        return RowView(runs[:, :: ends.step], np.arange(count))
    places = np.add.outer(ends, np.arange(1 - length, 1))
    return _gathered(rows, (slice(None), places)).reshape(count, length, *rows.shape[2:])
