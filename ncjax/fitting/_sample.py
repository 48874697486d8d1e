"""One series, standardised and summarised for the fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.numerics._dtypes import is_double
from ncjax.numerics._sums import GROUP, add_up, at_largest, pad, reduce_together

# The median of this many values is precise enough for a start, and cheap by counting.
FINALISTS = 64
# Series are padded to a multiple of this, so that two rounds of grouping need no more.
LENGTH_STEP = GROUP * GROUP
# The farthest a value may lie, in median deviations, for sums of squares to stay finite.
DOUBLE_RANGE, SINGLE_RANGE = 1e100, 1e15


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


def centre_and_spread(values: Array) -> tuple[Array, Array]:
    """A robust centre and the typical non-zero distance from it, or 0 and 1 if there are none."""
    centre = rough_median(values)
    centre = jnp.where(jnp.isfinite(centre), centre, 0)
    distances = jnp.abs(values - centre)
    spread = rough_median(jnp.where(distances > 0, distances, jnp.nan))
    return centre, jnp.where(jnp.isfinite(spread), spread, 1)


class Sample(NamedTuple):
    """A series in units of `spread` about `centre`. NaN marks what is left out."""

    values: Array
    weights: Array | None
    centre: Array
    spread: Array
    count: Array
    mean: Array
    mean_size: Array
    mean_square: Array
    tied_share: Array
    invalid: Array

    def average(self, terms: Array) -> Array:
        """The weighted mean of `terms` over the observations that are present."""
        weighted = terms if self.weights is None else terms * self.weights
        return jnp.sum(jnp.where(jnp.isnan(self.values), 0, weighted)) / self.count

    def mean_square_about(self, loc: Array) -> Array:
        return self.mean_square + loc * (loc - 2 * self.mean)


def standardise(values: Array, weights: Array | None) -> Sample:
    values = pad(values, LENGTH_STEP, np.nan)
    if weights is not None:
        weights = pad(weights, LENGTH_STEP, 0)
        values = jnp.where(weights == 0, jnp.nan, values)
        weights = jnp.where(jnp.isnan(values), 0, weights)
    # The estimates do not depend on the choice of units, so neither do their derivatives.
    centre, spread = centre_and_spread(lax.stop_gradient(values))
    values = (values - centre) / spread

    present = ~jnp.isnan(values)
    z = jnp.where(present, values, 0)
    bad = jnp.abs(z) > (DOUBLE_RANGE if is_double(z) else SINGLE_RANGE)
    if weights is not None:
        bad |= ~((weights >= 0) & (weights < jnp.inf))
    w = present.astype(z.dtype) if weights is None else weights
    terms = [w, w * z, w * jnp.abs(z), w * z * z, jnp.where(z == 0, w, 0), bad.astype(z.dtype)]
    count, *sums, faults = add_up(lax.stop_gradient(terms))
    inverse = 1 / count
    mean, size, square, tied = (total * inverse for total in sums)
    return Sample(values, weights, centre, spread, count, mean, size, square, tied, faults > 0)
