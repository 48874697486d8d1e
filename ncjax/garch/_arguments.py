"""Matching a forecaster's returns, its new days and a book's positions to the series' names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ncjax.distributions._names import names_of, with_names
from ncjax.fitting._result import FitResult, batch_of
from ncjax.inputs._containers import DataLike, Names, is_pandas, name_of
from ncjax.inputs._labels import Labels, are_integers, is_default, listed, read_labelled
from ncjax.inputs._numbers import Numbers, stack
from ncjax.inputs._panel import Panel
from ncjax.inputs._reading import read_panel
from ncjax.inputs._views import shared_index
from ncjax.models.volatility._garch import Garch
from ncjax.runtime._trees import is_traced


def _as_tuple(labels: Any) -> Names:
    """The labels as a tuple. Listing an index of text is far faster than iterating over it."""
    return labels if isinstance(labels, tuple) else tuple(labels.tolist())


class SeriesLabels(NamedTuple):
    """The shape and names of the batch of series that a forecaster holds.

    Attributes:
        shape: (series,), or () for a single series without a batch axis.
        names: The name of each series, or None.
    """

    shape: tuple[int, ...]
    names: Names | None

    @property
    def size(self) -> int:
        """How many series there are."""
        return self.shape[0] if self.shape else 1

    def arranged(self, values: Numbers, labels: Labels, argument: str, filler: float) -> Numbers:
        """`values` with its last axis in the series' order, and `filler` for any series left out.

        `labels` names the values along that axis. They are matched by position if it is None, or is
        pandas' default 0, 1, 2… while the series' names are not integers. A mismatch raises a
        ValueError, which calls the values `argument`.
        """
        if labels is None or (is_default(labels) and len(labels) and not self._are_numbered):
            if values.shape[-1] != self.size:
                raise ValueError(
                    f"{argument} must have a value for each of the {self.size} series, not "
                    f"{values.shape[-1]}: or give them by name, in a dict or a pandas object"
                )
            return values
        if self.names is None:
            raise ValueError(
                f"{argument} has names, but the forecaster's series have none: pass a plain array "
                "to go by position, or name the series in the returns"
            )
        labels = _as_tuple(labels)
        places, known = {label: place for place, label in enumerate(labels)}, set(self.names)
        if unknown := [label for label in places if label not in known]:
            raise ValueError(
                f"in {argument}, no series is named {listed(unknown)}: "
                f"the series are {listed(self.names)}"
            )
        if len(places) < len(labels):
            twice = [label for place, label in enumerate(labels) if places[label] != place]
            raise ValueError(f"{argument} names {listed(twice)} more than once")
        xp: Any = jnp if is_traced(values) else np
        blank = xp.full((*values.shape[:-1], 1), filler, np.result_type(values.dtype, np.float32))
        order = np.array([places.get(name, -1) for name in self.names], int)
        return xp.concatenate([values.astype(blank.dtype), blank], axis=-1)[..., order]

    @property
    def _are_numbered(self) -> bool:
        """Whether the series' names are integers, so that labels 0, 1, 2… are read as names."""
        return self.names is not None and are_integers(self.names)

    def covers(self, labels: Labels) -> bool:
        """Whether every one of `labels` is the name of a series. False if `labels` is None."""
        return labels is not None and set(_as_tuple(labels)) <= set(self.names or ())

    def described(self, chosen: np.ndarray) -> str:
        """Text for a message that names the first few series at which the mask `chosen` is set."""
        places = np.flatnonzero(chosen)
        return listed([self.names[i] if self.names else f"series {i}" for i in places])


def match_series(result: FitResult | Garch, panel: Panel) -> tuple[Garch, np.ndarray, Names | None]:
    """Pair each series of returns in `panel` with its fitted model, by name or by position.

    A `result` without a batch axis serves every series.

    Returns:
        The models in the panel's order, the index of each among the fits, and the series' names
        or None.
    """
    model = result.distribution if isinstance(result, FitResult) else result
    if not isinstance(model, Garch):
        kind = type(model).__name__
        raise TypeError(f"result must come from garch.fit, or be a Garch, but holds a {kind}")
    if isinstance(result, FitResult) and batch_of(result).ends is not None:
        raise ValueError("each window has its own model: pick one, as in result[..., -1]")
    shape, names, count = panel.batch_shape, panel.names, len(panel.rows)
    if len(model.batch_shape) > 1 or len(shape) > 1:
        raise ValueError("a Forecaster takes one series or a flat batch, with no further axes")
    fitted = batch_of(result).names if isinstance(result, FitResult) else names_of(model).series
    if not model.batch_shape:  # One model serves every series.
        model, places = model[None], np.zeros(shape, int)
    elif (by_name := panel.places_among(fitted, "the fit")) is not None:
        places = by_name
    elif model.batch_shape == (count,):
        places = np.arange(count).reshape(shape)
    else:
        raise ValueError(
            f"returns must hold the {model.batch_shape[0]} series that were fitted, with the "
            f"days last, but has {count}"
        )
    if fitted and (not names or is_default(names)) and places.size == len(fitted):
        names = tuple(fitted[place] for place in places.flat)
    if names and len(set(names)) < len(names):
        raise ValueError(f"the series in returns must have distinct names: {listed(names)}")
    return with_names(model[places], series=None), places, names


def day_labels(panel: Panel, argument: str) -> Names | None:
    """The labels, such as dates, of the days that the series in `panel` share; None if unlabelled.

    If the series' days differ, this raises a ValueError that calls the data `argument`.
    """
    index = shared_index(panel)
    if panel.ragged or (index is None and any(own is not None for own in panel.indices or ())):
        raise ValueError(
            f"the series in {argument} must have the same days: put them in one data frame, "
            "with NaN where one has no return"
        )
    return None if index is None else tuple(index)


def _is_one_row(rows: DataLike, series: SeriesLabels) -> bool:
    """Whether `rows` is a single day's returns, a number for each series, and not a run of days."""
    if isinstance(rows, Mapping):
        return all(np.ndim(value) == 0 for value in rows.values())
    if isinstance(rows, list | tuple) and any(map(np.ndim, rows)):
        return False
    if is_pandas(rows) and rows.ndim == 1:
        is_column = series.size == 1 or series.covers((name_of(rows),))
        return not is_column or series.covers(rows.index)
    rank = 1 if isinstance(rows, list | tuple) else len(getattr(rows, "shape", ()))
    return rank == 0 or (rank == 1 and series.size > 1)


def read_rows(rows: DataLike, series: SeriesLabels) -> tuple[Numbers, Names | None]:
    """Read the argument of `Forecaster.update`: one or more days of new returns.

    Returns:
        The returns, (series, days), in the order of `series` and with NaN for a series left out;
        and the days' labels, or None.
    """
    if _is_one_row(rows, series):
        numbers = rows
        if type(rows) is dict:  # It may be empty, or hold None for a gap.
            numbers = {name: np.nan if y is None else y for name, y in rows.items()} or np.zeros(0)
        values, axes = read_labelled(numbers, "rows")
        names = tuple(rows) if isinstance(rows, Mapping) else axes[0] if axes else None
        day = name_of(rows) if is_pandas(rows) else None
        if hasattr(rows, "coords"):  # An xarray row has its date as a coordinate.
            day = next((c.values[()] for c in rows.coords.values() if c.dtype.kind == "M"), None)
        values = series.arranged(values.reshape(-1), names, "rows", np.nan)
        return values[:, None], None if day is None else (day,)
    panel = read_panel(rows, -1, "rows")
    days = day_labels(panel, "rows")
    if len(panel.batch_shape) > 1:
        raise ValueError("rows must have the shape (series,) for one day, or (series, days)")
    names = panel.names if series.names or series.size > 1 else None
    return series.arranged(panel.rows.T, names, "rows", np.nan).T, days


class Books(NamedTuple):
    """One or more books (portfolios) of positions in a forecaster's series.

    Attributes:
        amounts: The positions, (*books, series), in the series' order.
        is_named: Whether the caller gave the positions by series name.
        labels: The label of each book in a table of them, or None.
    """

    amounts: Numbers
    is_named: bool
    labels: Labels


def read_positions(positions: DataLike, series: SeriesLabels) -> Books:
    """Read one portfolio's positions, or a table, list or dict of portfolios, as `Books`.

    The result holds the amounts, (*portfolios, series), whether they were given by name, and the
    portfolios' labels or None. The amounts are in the order of `series`, with 0 for a series that
    is left out.
    """
    items = list(positions.values()) if isinstance(positions, Mapping) else positions
    if isinstance(items, list | tuple) and any(
        isinstance(i, Mapping) or is_pandas(i) for i in items
    ):
        books = [read_positions(item, series).amounts for item in items]
        return Books(stack(books), True, tuple(positions) if items is not positions else None)
    if isinstance(positions, Mapping) and not positions:
        raise ValueError("positions must name at least one series")
    if is_pandas(positions) and positions.ndim == 2:
        positions = positions.fillna(0)  # pandas puts NaN for a name that a book leaves out.
    values, axes = read_labelled(positions, "positions")
    if not values.ndim:
        values, axes = values[None], (None,)
    if values.ndim == 2 and series.covers(axes[0]) and not series.covers(axes[1]):
        values, axes = values.T, axes[::-1]  # A book in each column.
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError("positions must be finite: give 0 for a series that is not held")
    amounts = series.arranged(values, axes[-1], "positions", 0)
    return Books(amounts, axes[-1] is not None, axes[0] if values.ndim == 2 else None)
