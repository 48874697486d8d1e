"""Choosing standard units for one series, and summarising it in them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._observations import (
    CovariateUnits,
    Observations,
    StandardUnits,
    Tile,
    filled,
    frequencies,
    is_missing,
    leave_out,
)
from ncjax.runtime._dtypes import is_double
from ncjax.runtime._sums import GROUP, add_up, reduce_together
from ncjax.runtime._tiles import WIDTH_STEP

# The size of the subsample from which a median is taken. That is precise enough for a start, and
# cheap to rank by counting.
SUBSAMPLE_SIZE = WIDTH_STEP
# A spread is trusted if this many of the subsample's distances are smaller, and not zero.
FEWEST_CLOSER = SUBSAMPLE_SIZE // 8
# 2³²/φ, for Fibonacci hashing (Knuth, TAOCP 3, §6.4): it spreads neighbouring indices evenly.
GOLDEN_MULTIPLIER = 0x9E3779B1
# The farthest a value may lie, in median deviations, for sums of squares to stay finite.
DOUBLE_RANGE, SINGLE_RANGE = 1e100, 1e15


class _Ranked(NamedTuple):
    """Values with integer priorities of the same shape. A negative priority marks no value."""

    priorities: Array
    values: Array

    def best(self) -> "_Ranked":
        """The values with the highest priority along the first axis, with those priorities."""
        nothing = _Ranked._make([np.asarray(-2, np.int32), np.asarray(np.nan, self.values.dtype)])
        return lax.reduce(self, nothing, _higher, (0,))


def _higher(one: _Ranked, other: _Ranked) -> _Ranked:
    """Elementwise, the value with the higher priority, and that priority."""
    values = lax.select(one.priorities > other.priorities, one.values, other.values)
    return _Ranked(priorities=lax.max(one.priorities, other.priorities), values=values)


def _tile_subsample(values: Array, start: Array) -> _Ranked:
    """Pick SUBSAMPLE_SIZE of `values` pseudo-randomly, and return them with their priorities.

    One value is picked for each row index modulo SUBSAMPLE_SIZE: that with the highest hash of its
    index, preferring any number to NaN. `start` is the index in the series of the first row.
    """
    index = (start + lax.broadcasted_iota(np.int32, values.shape, 0)).astype(np.uint32)
    hashed = ((index * np.uint32(GOLDEN_MULTIPLIER)) >> 1).astype(np.int32)
    ranked = _Ranked(priorities=jnp.where(jnp.isnan(values), -1, hashed), values=values)
    # XLA vectorises only a short reduction, so a wide tile takes several rounds.
    while (rows := len(ranked.values) // SUBSAMPLE_SIZE) > 1:
        group = min(GROUP, rows)

        def grouped(array: Array, extra: int = -rows % group, group: int = group) -> Array:
            padding = [(0, extra * SUBSAMPLE_SIZE)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding, constant_values=-2).reshape(group, -1, *array.shape[1:])

        ranked = jax.tree.map(grouped, ranked).best()
    return ranked


def _subsample(
    observations: Observations, function: Callable[[Tile], Array], shape: tuple[int, ...]
) -> Array:
    """A pseudo-random subsample, (SUBSAMPLE_SIZE, *shape), of a quantity computed for each row.

    `function` maps a tile of consecutive rows to that quantity, (width, *shape). The subsample has
    one value for each row index modulo SUBSAMPLE_SIZE, or NaN if there is none.
    """
    nothing = _Ranked(
        priorities=jnp.full((SUBSAMPLE_SIZE, *shape), -1, np.int32),
        values=jnp.full((SUBSAMPLE_SIZE, *shape), jnp.nan, observations.dtype),
    )
    return observations.fold(
        lambda best, tile, start: _higher(_tile_subsample(function(tile), start), best), nothing
    ).values


def _lower_median(values: Array) -> _Ranked:
    """The lower median along the first axis, ignoring NaN, as the `values` of a `_Ranked`.

    The median is the largest value with more values at or above it than below it. The result's
    `priorities` count the values below it.
    """
    others, own = values[:, None], values[None, :]
    sides = [(others < own).astype(np.int32), (others >= own).astype(np.int32)]
    below, rest = reduce_together(sides, 0)
    return _Ranked(priorities=jnp.where(below < rest, below, -1), values=values).best()


def rough_median(
    observations: Observations, function: Callable[[Tile], Array], shape: tuple[int, ...] = ()
) -> Array:
    """An approximate median over a series of a quantity computed for each row, ignoring NaN.

    `function` maps a tile of consecutive rows to that quantity, (width, *shape), and the median is
    that of a pseudo-random subsample.

    Sorting would cost more than the whole fit. The result is always one of the values, so tied
    values centre to exactly zero, and it does not depend on how the data are tiled.
    """
    return _lower_median(_subsample(observations, function, shape)).values


def rough_centre(observations: Observations) -> Array:
    """An approximate median of each component of the values, or 0 where it is not finite."""
    centre = rough_median(observations, lambda tile: tile.values, observations.event_shape)
    return jnp.where(jnp.isfinite(centre), centre, 0)


def _centre_and_spread(observations: Observations, centred: bool) -> tuple[Array, Array]:
    """A series' rough median, and the typical non-zero distance of its values from that centre.

    The centre is 0 unless `centred`, and the distance is 1 if there is none. One subsample serves
    both, unless most of it is tied. Then a second leaves the ties out.
    """
    shape, dtype = observations.event_shape, observations.dtype

    def look(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        is_first, _, centre, _ = state

        def candidates(tile: Tile) -> Array:
            return jnp.where(is_first | (tile.values != centre[None]), tile.values, jnp.nan)

        values = _subsample(observations, candidates, shape)
        if centred:
            median = _lower_median(values).values
            centre = jnp.where(is_first & jnp.isfinite(median), median, centre)
        distances = jnp.abs(values - centre[None])
        closer, spread = _lower_median(jnp.where(distances > 0, distances, jnp.nan))
        return jnp.bool(False), is_first & jnp.any(closer < FEWEST_CLOSER), centre, spread

    start = jnp.bool(True), jnp.bool(True), jnp.zeros(shape, dtype), jnp.zeros(shape, dtype)
    _, _, centre, spread = lax.while_loop(lambda state: state[1], look, start)
    return centre, jnp.where(jnp.isfinite(spread), spread, 1)


class Series(NamedTuple):
    """One series in standard units z, with its summaries: scalars without derivatives.

    The means are weighted. For a multivariate series they describe the first component.

    Attributes:
        observations: The data, which stay differentiable.
        n_obs: The sum of the frequencies.
        mean: The mean of z.
        mean_size: The mean of |z|.
        mean_square: The mean of z².
        tied_share: The share of exact values that equal the centre.
        degenerate: Whether the data are such that the likelihood has no maximum.
        invalid: Whether a value, a weight or a censoring code is not allowed.
    """

    observations: Observations
    n_obs: Array
    mean: Array
    mean_size: Array
    mean_square: Array
    tied_share: Array
    degenerate: Array
    invalid: Array

    def mean_square_about(self, loc: Array) -> Array:
        """The weighted mean of (z − loc)² over the series' standardised values z."""
        return self.mean_square + loc * (loc - 2 * self.mean)


def is_within_reach(z: Array) -> Array:
    """Which standardised values are small enough that sums of squares stay finite; NaN is not."""
    return jnp.abs(z) <= (DOUBLE_RANGE if is_double(z) else SINGLE_RANGE)


def _is_invalid(tile: Tile, one_sided: bool) -> Array:
    """Which rows of standardised data have an invalid value, weight or censoring code.

    A value must not be huge or infinite, a weight must be finite and at least 0, and a code 0 or
    ±1. If the law is `one_sided` (on x ≥ 0), a value must not be negative, or a zero that is
    censored from the left.
    """
    z = filled(tile, 0).reshape(len(tile.values), -1)
    bad, z = ~jnp.all(is_within_reach(z), axis=1), z[:, 0]
    if one_sided:
        bad |= z < 0
    if tile.weights is not None:
        bad |= ~((tile.weights >= 0) & (tile.weights < jnp.inf))
    if (codes := tile.censored) is not None:
        bad |= ((codes != 0) & (jnp.abs(codes) != 1)) | (one_sided & (codes < 0) & (z == 0))
    return bad


def with_weightless(series: Series, one_sided: bool) -> Series:
    """The series with its observations of weight zero kept, so that their weights have gradients.

    Such observations add nothing to any sum. One is still left out if zero times its term might be
    NaN: if it is missing, or has a huge or infinite value or covariate, or a censoring code other
    than 0 or ±1. If the law is `one_sided` (on x ≥ 0), so is a negative value, or a zero censored
    from the left. A series without weights is returned unchanged.
    """
    if series.observations.arrays.weights is None:
        return series

    def usable(tile: Tile) -> Tile:
        bad = is_missing(tile) | _is_invalid(tile, one_sided)
        if tile.covariates is not None:
            bad |= ~jnp.all(is_within_reach(tile.covariates), axis=1)
        return leave_out(tile, bad & (frequencies(tile) == 0))

    observations = dataclasses.replace(series.observations, keeps_weightless=True)
    return series._replace(observations=observations.viewed(usable))


def standardise(
    observations: Observations,
    *,
    centred: bool = True,
    one_sided: bool = False,
    covariates: CovariateUnits | None = None,
) -> Series:
    """Centre a series on a rough median, scale it by a rough median deviation, and summarise it.

    A series that is not `centred` keeps its zero. If the law is `one_sided` (on x ≥ 0), a negative
    value sets the result's `invalid` flag. `covariates` gives the covariates' units, and a rough
    line to subtract first. The estimates do not depend on the centre and the spread, so their
    gradients are stopped.
    """
    raw = lax.stop_gradient(observations)
    zero = jnp.zeros(raw.event_shape, raw.dtype)
    if covariates is not None:
        raw = raw.in_units(StandardUnits(centre=zero, spread=zero + 1, covariates=covariates))
    centre, spread = _centre_and_spread(raw, centred=centred)
    units = StandardUnits(centre=centre, spread=spread, covariates=covariates)
    return summarise(observations, units, one_sided)


def summarise(observations: Observations, units: StandardUnits, one_sided: bool = False) -> Series:
    """A `Series` of the observations centred and scaled by `units`, with its summary statistics.

    One pass gives the count, the moments, the share of values at the centre, and two flags.
    `degenerate` means that the likelihood has no maximum, as for constant data. `invalid` means a
    huge or infinite value, a bad weight or censoring code or, if the law is `one_sided` (on x ≥ 0),
    a negative value.
    """

    def totals(tile: Tile) -> dict[str, Array]:
        z, w = filled(tile, 0).reshape(len(tile.values), -1)[:, 0], frequencies(tile)
        tied, bad = z == 0, _is_invalid(tile, one_sided)
        terms = {"count": w, "sum": w * z, "size": w * jnp.abs(z), "square": w * z * z}
        if one_sided:
            # The spread is one of the values, so a constant series is 1 but for rounding.
            terms["varied"] = jnp.where(z == units.spread * (1 / units.spread), 0, w)
        if (codes := tile.censored) is not None:
            tied &= codes == 0
            terms["capped"], terms["floored"] = (
                (~is_missing(tile) & (sign * codes <= 0)).astype(z.dtype) for sign in (1, -1)
            )
        terms |= {"ties": jnp.where(tied, w, 0), "faults": bad.astype(z.dtype)}
        return dict(zip(terms, add_up(list(terms.values())), strict=True))

    sums = lax.stop_gradient(observations).in_units(units).total(totals)
    # If every value is censored on the same side, the law could move away for ever.
    needed = [sums[name] for name in ("size", "varied", "capped", "floored") if name in sums]
    inverse = 1 / sums["count"]
    return Series(
        observations=observations.in_units(units),
        n_obs=sums["count"],
        mean=sums["sum"] * inverse,
        mean_size=sums["size"] * inverse,
        mean_square=sums["square"] * inverse,
        tied_share=sums["ties"] * inverse,
        degenerate=jnp.any(jnp.stack(needed) == 0),
        invalid=sums["faults"] > 0,
    )
