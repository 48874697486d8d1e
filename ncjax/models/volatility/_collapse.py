"""Telling a fit that has collapsed onto stale days from one that follows a calm spell.

A day is stale if its return all but equals the series' median or the day before's. The likelihood
rises, often without limit, as the law narrows about such days, and the losses that it then
forecasts are far smaller than the series' own. The law can narrow through its variance or through
the shock's peak, so its width is taken as one over its highest density.

Every size here is a share of `Moves.large`.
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
# A stale day counts this often if the law is narrower than STALE, since a shock can become a spike
# on far fewer ties. One day in a hundred is then enough, which is still more than chance gives.
SPIKE_WEIGHT = 30.0


class _Tally(NamedTuple):
    """What the days so far have shown.

    Attributes:
        variance: The next day's.
        last: The last day's return.
        excess: The weight of the narrow days that are stale, less STALE_SHARE of all narrow days.
    """

    variance: Array
    last: Array
    excess: Array


def has_collapsed(
    observations: Observations,
    moves: Moves,
    dynamics: Dynamics,
    first_variance: Array,
    peak: Array,
    least_omega: Array,
) -> Array:
    """Whether the law is narrow on days that are often stale.

    Args:
        observations: One series, about its median.
        moves: That series' summary.
        dynamics: The recursion's parameters.
        first_variance: h[0].
        peak: The highest density of the shock, at a variance of 1.
        least_omega: The lower bound on omega. With one that can be told from zero, the caller has
            chosen how far the variance may fall, and only the shock's peak is judged.
    """
    resolution = STALE * moves.large
    is_guarded = least_omega > resolution**2
    floor = jnp.where(is_guarded, moves.large**2, 0)
    narrow, spike = ((share * moves.large * peak) ** 2 for share in (NARROW, STALE))

    def step(tally: _Tally, tile: Tile, start: Array) -> _Tally:
        y, days = tile.values, start + jnp.arange(len(tile.values), dtype=np.int32)
        move = dynamics.transition(y, days >= moves.first)
        following, variances = scanned(tally.variance, move.slopes, move.steps)
        variances = jnp.where(is_missing(tile), jnp.inf, jnp.maximum(variances, floor))
        change = y - jnp.append(tally.last, y[:-1])
        is_stale = (jnp.abs(y) < resolution) | (jnp.abs(change) < resolution)
        weights = jnp.where(variances < spike, SPIKE_WEIGHT, 1) * is_stale.astype(y.dtype)
        excess = jnp.sum(jnp.where(variances < narrow, weights - STALE_SHARE, 0))
        return _Tally(following, y[-1], tally.excess + excess)

    def judge(_: tuple[Array, Array]) -> tuple[Array, Array]:
        zero = jnp.zeros_like(first_variance)
        tally = observations.fold(step, _Tally(first_variance, zero + jnp.nan, zero))
        return jnp.bool(False), tally.excess > STALE_BY_CHANCE

    # The variance cannot fall below omega/(1 − garch), which spares most series the pass. Under
    # `vmap` a `cond` would make it anyway, but a loop of one turn or none does not.
    may_be_narrow = (dynamics.omega <= narrow * (1 - dynamics.garch)) & (floor < narrow)
    _, is_narrow = lax.while_loop(lambda state: state[0], judge, (may_be_narrow, jnp.bool(False)))
    # Most days are nearly stale if the median deviation, which is 1, is below the resolution. The
    # search then steps in units so small that it may stall on its way to the collapse.
    return is_narrow | ((resolution > 1) & ~is_guarded)
