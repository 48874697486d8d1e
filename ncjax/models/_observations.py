"""One series' data, as a model reads them: a tile at a time, in standard units."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ncjax.runtime._sums import combination
from ncjax.runtime._tiles import Window
from ncjax.runtime._trees import STATIC, pytree

Column = TypeVar("Column")
Result = TypeVar("Result")


class Data(NamedTuple, Generic[Column]):
    """The arrays that have a row for each observation.

    The shapes below are those of a tile. A batch has leading axes too.

    Attributes:
        values: The observed values, (width, *event). NaN is a missing value.
        weights: Frequencies, (width,), or None for ones.
        censored: Censoring codes, (width,): 1 where the true value is larger, −1 where smaller, and
            0 where exact.
        covariates: The covariates of the location and then of the scale, (width, k).
    """

    values: Column
    weights: Column | None = None
    censored: Column | None = None
    covariates: Column | None = None


# In a tile, every observation that is left out has NaN values, and zeros in its other fields.
Tile = Data[Array]


def is_missing(tile: Tile) -> Array:
    """Which observations of `tile`, a slice of a series, are missing or padding (NaN), (width,)."""
    return jnp.isnan(tile.values if tile.values.ndim == 1 else tile.values[:, 0])


def frequencies(tile: Tile) -> Array:
    """Each observation's weight, (width,): 1 if there are no weights, and 0 if it is missing."""
    return (~is_missing(tile)).astype(tile.values.dtype) if tile.weights is None else tile.weights


def filled(tile: Tile, filler: float = 1.0) -> Array:
    """The values of `tile` with `filler` in place of NaN, which would spoil a weighted sum."""
    return jnp.where(jnp.isnan(tile.values), filler, tile.values)


def leave_out(tile: Tile, unwanted: Array) -> Tile:
    """A copy of `tile` with the `unwanted` rows marked missing: NaN values, other fields zero."""

    def mark(array: Array, filler: float) -> Array:
        return jnp.where(unwanted.reshape((-1,) + (1,) * (array.ndim - 1)), filler, array)

    marked = jax.tree.map(lambda array: mark(array, 0), tile)
    return marked._replace(values=mark(tile.values, jnp.nan))


def _with_gaps(raw: Tile, keeps_weightless: bool, are_gaps_marked: bool) -> Tile:
    """A copy of `raw` in which each row with a NaN component or covariate is marked missing.

    Rows of weight zero are marked too, unless `keeps_weightless`. If `are_gaps_marked`, the values
    are already NaN wherever a covariate is, and the covariates are not checked.
    """
    if raw.values.ndim == 1 and all(array is None for array in raw[1:]):
        return raw
    missing = jnp.any(jnp.isnan(raw.values), axis=tuple(range(1, raw.values.ndim)))
    if raw.weights is not None and not keeps_weightless:
        missing |= raw.weights == 0
    if raw.covariates is not None and not are_gaps_marked:
        missing |= jnp.any(jnp.isnan(raw.covariates.T), axis=0)
    return leave_out(raw, missing)


class CovariateUnits(NamedTuple):
    """The standard units of the covariates, which become (x − centre)/spread.

    Standard slopes are measured from rough first estimates, so zero stands for the rough slope.

    Attributes:
        centre: The value subtracted from each covariate, (k,).
        spread: The value by which each covariate is then divided, (k,).
        removed: Rough slopes on x − centre for the location's covariates, which come first. The
            line with these slopes is subtracted from the values.
        stretch: Rough slopes of the log scale on the scale's covariates, or None if there are none.
    """

    centre: Array
    spread: Array
    removed: Array
    stretch: Array | None = None


class StandardUnits(NamedTuple):
    """The standard units of a series, whose values become (y − centre)/spread.

    With covariates, a rough regression line is first subtracted from y.

    Attributes:
        centre: The value subtracted from each observation, with the shape of one observation.
        spread: The value by which each observation is then divided, with the same shape.
        covariates: The covariates' units, or None without covariates.
    """

    centre: Array
    spread: Array
    covariates: CovariateUnits | None = None

    def applied_to(self, tile: Tile) -> Tile:
        """The observations in `tile`, with their values and any covariates centred and scaled.

        With covariates, the rough regression line is first subtracted from the values.
        """
        values = tile.values
        if self.covariates is not None and tile.covariates is not None:
            centre, spread, removed, _ = self.covariates
            offsets = jnp.where(is_missing(tile)[None], 0, tile.covariates.T - centre[:, None])
            values = values - combination(removed, offsets[: len(removed)])
            tile = tile._replace(covariates=(offsets * (1 / spread)[:, None]).T)
        return tile._replace(values=(values - self.centre[None]) * (1 / self.spread)[None])


@pytree
class Observations:
    """The data of one series. Every pass over them goes through `total`, `fold` or `stored`.

    No standardised copy is kept: each tile is converted as it is read.

    Attributes:
        arrays: The data as they were given, padded with NaN. Only the rows in the window belong to
            this series, so read them through the methods.
        window: Which tiles to read.
        units: The units in which tiles are given, or None for the caller's.
        view: A function that is applied last to each tile as it is read, or None.
        keeps_weightless: Whether an observation of weight zero is read, and not left out.
        captured: The traced values that a user's functions close over, as any pytree.
        are_gaps_marked: Whether a value is already NaN wherever a covariate is, so that no pass
            need check the covariates.
    """

    arrays: Tile
    window: Window = dataclasses.field(metadata=STATIC)
    units: StandardUnits | None = None
    view: Callable[[Tile], Tile] | None = dataclasses.field(default=None, metadata=STATIC)
    keeps_weightless: bool = dataclasses.field(default=False, metadata=STATIC)
    captured: Any = ()
    are_gaps_marked: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def dtype(self) -> jnp.dtype:
        """The floating type of the whole fit."""
        return self.arrays.values.dtype

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one observation."""
        return self.arrays.values.shape[1:]

    @property
    def is_censored(self) -> bool:
        """Whether the data came with censoring codes, even if every code says "exact"."""
        return self.arrays.censored is not None

    def _read(self, raw: Tile) -> Tile:
        """Prepare a slice of the stored data: mark missing rows, and apply `units` and `view`."""
        tile = _with_gaps(raw, self.keeps_weightless, self.are_gaps_marked)
        tile = tile if self.units is None else self.units.applied_to(tile)
        return tile if self.view is None else self.view(tile)

    def as_given(self, length: int) -> Tile:
        """The first `length` rows of the data as given: not standardised, and with none masked."""
        return self.window.first(length, self.arrays)

    def whole(self) -> Tile:
        """All the rows at once, with gaps marked and any `units` and `view` applied.

        The `window` must be static, so that the arrays hold this series alone.
        """
        return self._read(self.arrays)

    def in_units(self, units: StandardUnits) -> Self:
        """The same observations, to be centred and scaled by `units` whenever they are read."""
        return dataclasses.replace(self, units=units)

    def viewed(self, view: Callable[[Tile], Tile]) -> Self:
        """The observations transformed lazily: `view` is applied to each tile of rows when read."""
        first = self.view
        return dataclasses.replace(self, view=view if first is None else lambda t: view(first(t)))

    def stored(self, function: Callable[[Tile], Tile]) -> "Observations":
        """New observations that hold `function` of each tile of rows, computed now and kept."""
        arrays, window = self.window.map(lambda raw: function(self._read(raw)), self.arrays)
        return Observations(arrays=arrays, window=window)

    def total(self, function: Callable[[Tile], Result]) -> Result:
        """The sum of `function(tile)` over the series, which is read in tiles of consecutive rows.

        A pytree is summed leaf by leaf, and a boolean leaf is combined with "or".
        """
        return self.window.total(lambda raw: function(self._read(raw)), self.arrays)

    def fold(self, step: Callable[[Result, Tile, Array], Result], carry: Result) -> Result:
        """Thread `carry` through the series' tiles of consecutive rows, and return its last value.

        `step(carry, tile, start)` gives the next carry, where `start` indexes the tile's first row.
        """
        return self.window.fold(
            lambda carry, raw, start: step(carry, self._read(raw), start), carry, self.arrays
        )
