"""Telling a fit that has collapsed onto stale days from one that follows a calm spell.

A day is stale if its return all but equals the series' median or the day before's. The likelihood
rises, often without limit, as the law narrows about such days, and the losses that it then
forecasts are far smaller than the series' own. The law can narrow through its variance or through
the shock's peak, so its width is taken as one over its highest density.

Noise can hide that days are stale, but not the outcome: the other days lie far outside the law.

Every size here is a fraction of `Moves.large`, the size of a large but ordinary return. A day is
narrow if its law's width is below NARROW, and a miss if its return lies far out in its law's tails.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._observations import Observations, Tile, is_missing
from ncjax.models.volatility._moves import Moves
from ncjax.models.volatility._recursion import Dynamics
from ncjax.numerics._recurrence import scanned

# Returns this close are as good as equal. Few are, in a spell thirty times calmer than the rest.
STALE = 1e-3
# A law this narrow has a 99% value at risk of a fifth to a tenth of the series' own.
NARROW = 0.2
# A fit has collapsed if this share of its narrow days are stale, besides a few that chance allows.
STALE_SHARE, STALE_BY_CHANCE = 1 / 3, 2
# A stale day has this weight if the law is narrower than STALE, since a shock can become a spike
# on far fewer ties. One day in a hundred is then enough, which is still more than chance gives.
SPIKE_WEIGHT = 30.0
# A narrow spell that ended this many days ago, as a currency peg may, no longer affects the
# variance. Its days are stale only if they are as close as TIED, which few are even at a thousandth
# of the usual size.
RECOVERY, TIED = 100, 1e-5
# A day is a miss if it lies where the law puts only this share of its mass, on both sides together.
FAR_SHARE = 0.01
# A fit has collapsed if this share of its days are misses, besides a few that chance allows. Even
# normal shocks miss only about 3% of daily returns.
MISS_SHARE, MISSES_BY_CHANCE = 0.05, 8
# A shock with a higher peak, as the t has below 2.3 degrees of freedom, can miss days without being
# narrow. One with a lower peak would have grown a heavier tail first.
SHARP_PEAK = 1.0


class _Tally(NamedTuple):
    """The running totals of `has_collapsed` over the days read so far.

    Attributes:
        variance: The next day's variance.
        last: The last day's return.
        excess: The weight of the narrow days that are stale, less STALE_SHARE of all narrow days.
            Its shape is (2,), for the resolutions STALE and TIED.
        misses: The number of misses, less MISS_SHARE of the days. Unless the shock's peak is above
            SHARP_PEAK, only narrow days count.
        since: The number of days since the last narrow one.
    """

    variance: Array
    last: Array
    excess: Array
    misses: Array
    since: Array


def has_collapsed(
    observations: Observations,
    moves: Moves,
    dynamics: Dynamics,
    first_variance: Array,
    peak: Array,
    reach: Array,
    least_omega: Array,
) -> Array:
    """Whether a GARCH fit is degenerate, its law having shrunk onto days of almost equal returns.

    A day is stale if its return all but equals the median or the day before's. The fit has
    collapsed if the days on which its law is very narrow are often stale, or if too many returns
    are misses, which lie far out in their law's tails. Unless `least_omega` keeps the variance up,
    so has any fit to a series whose days are mostly stale.

    Args:
        observations: One series, centred on its median.
        moves: The series' first day and the size of its returns.
        dynamics: The recursion's parameters.
        first_variance: The first day's variance.
        peak: The highest density of the shock, at a variance of 1.
        reach: The absolute value that FAR_SHARE (1%) of the standardised shocks exceed.
        least_omega: The lower bound on omega. If it is distinguishable from zero, the caller has
            chosen how far the variance may fall, and only the shock's peak and the misses are
            judged.
    """
    resolution = STALE * moves.large
    is_guarded = least_omega > resolution**2
    floor = jnp.where(is_guarded, moves.large**2, 0)
    narrow, is_sharp = (NARROW * moves.large * peak) ** 2, peak > SHARP_PEAK
    resolutions = jnp.stack([resolution, TIED * moves.large])[:, None]

    def step(tally: _Tally, tile: Tile, start: Array) -> _Tally:
        y, days = tile.values, start + jnp.arange(len(tile.values), dtype=np.int32)
        move, is_present = dynamics.transition(y, days >= moves.first), ~is_missing(tile)
        following, variances = scanned(tally.variance, move.slopes, move.steps)
        is_narrow = is_present & (variances < narrow)
        is_miss = (move.errors**2 > reach**2 * variances).astype(y.dtype)
        misses = jnp.sum(jnp.where(is_narrow | (is_present & is_sharp), is_miss - MISS_SHARE, 0))
        latest = jnp.max(jnp.where(is_narrow, days, -1))
        since = jnp.sum(is_present & (days > latest), dtype=np.int32)
        since += jnp.where(latest < 0, tally.since, 0)

        distances = jnp.fmin(jnp.abs(y), jnp.abs(y - jnp.append(tally.last, y[:-1])))
        is_stale = (distances[None] < resolutions).astype(y.dtype)
        is_spike = jnp.maximum(variances, floor)[None] < (resolutions * peak) ** 2
        weights = jnp.where(is_spike, SPIKE_WEIGHT, 1) * is_stale
        counts = (is_narrow & (floor < narrow))[None]
        excess = jnp.sum(jnp.where(counts, weights - STALE_SHARE, 0), axis=1)
        return _Tally(following, y[-1], tally.excess + excess, tally.misses + misses, since)

    def judge(_: tuple[Array, Array]) -> tuple[Array, Array]:
        zero = jnp.zeros_like(first_variance)
        blank = _Tally(first_variance, zero + jnp.nan, jnp.stack([zero, zero]), zero, jnp.int32(0))
        tally = observations.fold(step, blank)
        excess = jnp.where(tally.since < RECOVERY, tally.excess[0], tally.excess[1])
        return jnp.bool(False), (excess > STALE_BY_CHANCE) | (tally.misses > MISSES_BY_CHANCE)

    # The variance cannot fall below omega/(1 − garch), which spares most series the pass. Under
    # `vmap` a `cond` would run the pass anyway, but a loop of one iteration or none does not.
    is_suspect = (dynamics.omega <= narrow * (1 - dynamics.garch)) | is_sharp
    _, collapsed = lax.while_loop(lambda state: state[0], judge, (is_suspect, jnp.bool(False)))
    # Most days are nearly stale if the median deviation, which is 1, is below the resolution. The
    # search then steps in units so small that it may stall on its way to the collapse.
    return collapsed | ((resolution > 1) & ~is_guarded)
