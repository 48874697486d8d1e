"""One series, standardised and summarised for the fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._dtypes import is_double
from ncjax.runtime._sums import GROUP, add_up, at_largest, in_blocks, pad, reduce_together

# The median of this many values is precise enough for a start, and cheap by counting.
FINALISTS = 64
# Series are padded to a multiple of this, so that two rounds of grouping need no more.
LENGTH_STEP = GROUP * GROUP
# The farthest a value may lie, in median deviations, for sums of squares to stay finite.
DOUBLE_RANGE, SINGLE_RANGE = 1e100, 1e15


class Data(NamedTuple):
    """Arrays with an entry for each observation; all but `values` may be None."""

    values: Any
    weights: Any = None
    censored: Any = None
    covariates: Any = None


def rough_median(values: Array) -> Array:
    """The median of a spread-out selection of the values that are not NaN.

    Sorting would cost more than the whole fit. The result is always one of the values, so
    tied values centre to exactly zero.
    """
    while len(values) > FINALISTS:
        count = min(GROUP, -(-len(values) // FINALISTS))
        rows = pad(values, count, np.nan).reshape(count, -1)
        # Each column offers one value that is present, and neighbours prefer different rows.
        row, column = (lax.broadcasted_iota(np.int32, rows.shape, axis) for axis in (0, 1))
        values = at_largest(jnp.where(jnp.isnan(rows), -1, (row + column) & (GROUP - 1)), rows)
    others, own = values[:, None], values[None, :]
    sides = [(others < own).astype(np.int32), (others >= own).astype(np.int32)]
    below, rest = reduce_together(sides, 0)
    return at_largest(jnp.where(below < rest, below, -1), values)


def centre_and_spread(values: Array, one_sided: bool) -> tuple[Array, Array]:
    """A robust centre and the typical non-zero distance from it, or 0 and 1 if there are none."""
    centre = jnp.zeros((), values.dtype) if one_sided else rough_median(values)
    centre = jnp.where(jnp.isfinite(centre), centre, 0)
    distances = jnp.abs(values - centre)
    spread = rough_median(jnp.where(distances > 0, distances, jnp.nan))
    return centre, jnp.where(jnp.isfinite(spread), spread, 1)


class Sample(NamedTuple):
    """A standardised series. NaN marks the values left out, whose other entries are zero."""

    data: Data
    n_obs: Array
    mean: Array
    mean_size: Array
    mean_square: Array
    tied_share: Array
    degenerate: Array
    invalid: Array

    def mean_square_about(self, loc: Array) -> Array:
        return self.mean_square + loc * (loc - 2 * self.mean)


def with_gaps(data: Data) -> Data:
    """Mark every observation that is left out, for any reason, in the same way."""
    values, weights, censored, covariates = data
    if values.ndim == 1 and all(array is None for array in data[1:]):
        return data
    missing = jnp.any(jnp.isnan(values), axis=tuple(range(1, values.ndim)))
    if weights is not None:
        missing |= weights == 0
    if covariates is not None:
        missing |= jnp.any(jnp.isnan(covariates), axis=1)

    def mark(array: Array, filler: float) -> Array:
        return jnp.where(missing.reshape((-1,) + (1,) * (array.ndim - 1)), filler, array)

    rest = jax.tree.map(lambda array: mark(array, 0), (weights, censored, covariates))
    return Data(mark(values, jnp.nan), *rest)


def frequencies(data: Data) -> Array:
    present = ~jnp.isnan(data.values if data.values.ndim == 1 else data.values[:, 0])
    return present.astype(data.values.dtype) if data.weights is None else data.weights


def out_of_range(z: Array) -> Array:
    return jnp.abs(z) > (DOUBLE_RANGE if is_double(z) else SINGLE_RANGE)


def bad_weights(weights: Array) -> Array:
    return ~((weights >= 0) & (weights < jnp.inf))


def standardise(data: Data, one_sided: bool) -> tuple[Sample, Array, Array]:
    """The sample, and the centre and spread that are its units. `data` has its gaps marked."""
    # The estimates do not depend on the choice of units, so neither do their derivatives.
    centre, spread = centre_and_spread(lax.stop_gradient(data.values), one_sided)
    data = data._replace(values=(data.values - centre) / spread)

    def totals(values: Array, weights: Array | None, censored: Array | None) -> list[Array]:
        z, w = jnp.where(jnp.isnan(values), 0, values), frequencies(Data(values, weights))
        bad, tied = out_of_range(z) | (one_sided & (z < 0)), z == 0
        if weights is not None:
            bad |= bad_weights(weights)
        if censored is not None:
            bad |= (censored != 0) & (jnp.abs(censored) != 1)
            bad |= one_sided & (censored < 0) & tied
            tied &= censored == 0
        terms = [w, w * z, w * jnp.abs(z), w * z * z, jnp.where(tied, w, 0), bad.astype(z.dtype)]
        return add_up(terms)

    values, weights, censored, _ = lax.stop_gradient(data)
    count, *sums, faults = in_blocks(totals, values, weights, censored)
    absent = jnp.isnan(values)
    degenerate = jnp.all((values == 1) | absent) if one_sided else jnp.bool(False)
    if censored is not None:
        # With nothing but bounds on one side, the law could move away for ever.
        degenerate |= jnp.all((censored > 0) | absent) | jnp.all((censored < 0) | absent)
    inverse = 1 / count
    mean, size, square, ties = (total * inverse for total in sums)
    sample = Sample(data, count, mean, size, square, ties, degenerate | (size == 0), faults > 0)
    return sample, centre, spread
