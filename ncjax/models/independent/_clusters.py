"""Whether a series may lie in clusters, and if so where they are and how wide.

Standard units say little about a cluster: the median deviation may be its width, or the gap to the
next one. So each cluster is found by trimming. It starts from the values below the mean, those near
it, or those above it. Each round then keeps the values near the mean of the last round's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._observations import Tile, filled, frequencies
from ncjax.models._series import Series
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._mapping import largest_in_batch
from ncjax.runtime._sums import add_up

# In fewer observations than this, chance makes clusters.
SHORT = 50
# E[X²]/E[|X|]² is 1.57 for a normal law, 1.33 for a uniform one and less for two equal clusters.
SHORT_TAILED_RATIO = 1.48
# Unequal clusters put more than this share of the values on one side of the mean.
LOPSIDED_SHARE = 0.65
# E|X| is under 2 median deviations in daily returns. Past this, many values lie far from the rest.
SCATTERED_SIZE = 4.0
# A round keeps what lies within this many standard deviations. That sheds a second cluster of up
# to 45% of the values.
KEPT_DEVIATIONS = 1.1
# This many rounds leave the middle fifth of a normal cluster, and a seventh of its width.
ROUNDS = 5
# Trimming stops short of fewer observations than this, whose width would be chance.
FEWEST_KEPT = 4
# A cluster narrower than this, in the series' mean deviations, is out of the usual starts' reach.
TIGHT_WIDTH = 0.05
# A cluster narrower than this is tied values that rounding has separated, such as changes of one
# tick.
TIED_WIDTH = 1e-8
# A length below this many rounding errors counts as zero.
ROUNDINGS = 64.0


class Clusters(NamedTuple):
    """The clusters below the mean, in the middle and above it, in a series' standard units.

    Attributes:
        are_likely: Whether the series is short, short-tailed, lopsided or scattered. If it is not,
            no cluster counts as tight.
        centres: The clusters' means, (3,).
        widths: The standard deviations of the clusters after trimming, (3,).
        is_tight: Which clusters are far narrower than the series, and yet not tied values, (3,).
        broadest: The largest width of a tight cluster, if two of them lie apart; and otherwise ∞.
    """

    are_likely: Array
    centres: Array
    widths: Array
    is_tight: Array
    broadest: Array


class _Core(NamedTuple):
    """Three clusters between rounds of trimming: means, widths, and the limits to keep next."""

    centres: Array
    widths: Array
    lower: Array
    upper: Array


def _trimmed(series: Series, core: _Core) -> _Core:
    """Recompute three clusters' means and widths from the values within each one's current limits.

    `core` and the result each hold the clusters' means, widths, and lower and upper limits. The new
    limits lie KEPT_DEVIATIONS widths either side of the mean. A cluster with fewer than FEWEST_KEPT
    values keeps its old mean and width.
    """

    def moments(tile: Tile) -> Array:
        z, terms = filled(tile), []
        for centre, _, lower, upper in zip(*core, strict=True):
            weights = jnp.where((z >= lower) & (z <= upper), frequencies(tile), 0)
            terms += [weights, weights * (z - centre), weights * (z - centre) ** 2]
        return jnp.stack(add_up(terms))

    count, first, second = series.observations.total(moments).reshape(-1, 3).T
    shift, mean_square = first / count, second / count
    # A variance that cancels is known only to lie below its rounding error.
    variances = jnp.maximum(mean_square - shift**2, ROUNDINGS * epsilon(shift) * mean_square)
    centres = jnp.where(count < FEWEST_KEPT, core.centres, core.centres + shift)
    widths = jnp.where(count < FEWEST_KEPT, core.widths, jnp.sqrt(variances))
    reach = KEPT_DEVIATIONS * widths
    return _Core(centres=centres, widths=widths, lower=centres - reach, upper=centres + reach)


def find_clusters(series: Series) -> Clusters:
    """Whether a series may be clustered, and the centres and widths of three candidate clusters.

    The candidates lie below, near and above the mean, and are found by repeated trimming. If no
    series of a batch looks clustered, trimming is skipped and one pass over the data is enough. The
    result also marks the tight ones, which are far narrower than the series.
    """
    series = lax.stop_gradient(series)

    # The series' summaries are about a rough median, which can lie anywhere between two clusters.
    def about_the_mean(tile: Tile) -> list[Array]:
        offsets, shares = filled(tile) - series.mean, frequencies(tile) / series.n_obs
        return add_up([shares * jnp.abs(offsets), jnp.where(offsets > 0, shares, 0)])

    deviation, above = series.observations.total(about_the_mean)
    is_short_tailed = series.mean_square_about(series.mean) < SHORT_TAILED_RATIO * deviation**2
    is_lopsided = jnp.maximum(above, 1 - above) > LOPSIDED_SHARE
    is_scattered = series.mean_size > SCATTERED_SIZE
    are_likely = (series.n_obs < SHORT) | is_short_tailed | is_lopsided | is_scattered

    means = jnp.full(3, series.mean)
    reach = jnp.full_like(means, jnp.inf).at[1].set(deviation)
    start = _Core(
        centres=means,
        widths=jnp.full(3, deviation),
        lower=(means - reach).at[2].set(series.mean),
        upper=(means + reach).at[0].set(series.mean),
    )
    # The lanes that pad a batch are short too, but hold nothing.
    rounds = largest_in_batch(jnp.where(are_likely & (deviation > 0), jnp.int32(ROUNDS), 0))
    core = lax.fori_loop(jnp.int32(0), rounds, lambda _, core: _trimmed(series, core), start)
    least = jnp.maximum(TIED_WIDTH, ROUNDINGS * epsilon(deviation)) * jnp.abs(core.centres)
    least = jnp.maximum(least, TIED_WIDTH * deviation)
    is_tight = are_likely & (core.widths > least) & (core.widths < TIGHT_WIDTH * deviation)
    # Two starts may lead to one cluster.
    gaps = jnp.where(
        is_tight[:, None] & is_tight[None], core.centres[:, None] - core.centres[None], 0
    )
    broadest = jnp.max(jnp.where(is_tight, core.widths, 0))
    broadest = jnp.where(jnp.max(gaps) > TIGHT_WIDTH * deviation, broadest, jnp.inf)
    return Clusters(are_likely, core.centres, core.widths, is_tight, broadest)
