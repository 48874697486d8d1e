"""Censored data whose likelihood rises for ever along some direction, and so has no maximum.

Each row has a predictor a·d, which is its location or the logarithm of its scale. An exact value
pins its predictor, and a censored one gains as its predictor moves one way, σ = ±1. So there is no
maximum if some direction d moves no exact row, moves no censored row against its σ, and moves some
row. In logistic regression that is called separation. A wholly censored group is one case.

The search cannot tell, since the gain soon falls below any tolerance. So d is sought here, as the
minimum of

    mean(the square of each row's forbidden move)/2 + ρ·|d|²/2 − mean(σ·a·d)

for a tiny ρ. The minimiser is of order 1/ρ along such a direction, and otherwise of order one. A
round solves the least squares of the rows that the last direction moved wrongly. A direction counts
only once it has been checked against every row, so one that is reported is real.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._observations import Observations, Tile, filled, is_missing
from ncjax.numerics._elimination import factor_quadratic
from ncjax.optimize._coordinates import Bounds
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import combination, dot, gram

# Gives a tile's design a, (entries, width), and its signs σ, (width,), which are 0 for exact
# values.
Rows = Callable[[Tile], tuple[Array, Array]]

# The ridge ρ, in rounding errors of a mean of squares of order one.
RIDGE = 64.0
# A censored group takes one round. Rows that are all censored, either way, take up to thirty.
MOST_ROUNDS = 40
# A scale this many times the data's spread is on its way to infinity.
VAST_SCALE = 1e3


class _DirectionSearch(NamedTuple):
    """The search for a direction, between rounds.

    Attributes:
        rounds: How many rounds have been run.
        direction: The current direction. The next round penalises the rows that it moves wrongly.
        is_found: Whether the last round's direction is one in which the likelihood rises for ever.
        is_ruled_out: Whether the exact rows alone rule out every direction.
    """

    rounds: Array
    direction: Array
    is_found: Array
    is_ruled_out: Array


def _normalised(direction: Array) -> Array:
    return direction / jnp.max(jnp.abs(direction))


def is_separated(observations: Observations, rows: Rows, bounds: Bounds) -> Array:
    """Whether a censored likelihood rises for ever along a direction that the bounds leave open.

    This is the analogue of separation in logistic regression. `rows` maps a tile of observations to
    their design matrix, (coefficients, width), and the sign of the change in each one's linear
    predictor that raises its likelihood, which is 0 for an exact value. `bounds` is for the
    coefficients, and only whether each bound is finite matters.
    """
    has_floor, has_ceiling = (jnp.isfinite(end) for end in bounds)
    zero = jnp.zeros_like(bounds.lower)
    eps = epsilon(zero)

    def is_barred(direction: Array) -> Array:
        return (has_floor & (direction < 0)) | (has_ceiling & (direction > 0))

    def present(tile: Tile) -> tuple[Array, Array]:
        design, signs = rows(tile)
        return jnp.where(is_missing(tile)[None], 0, design), signs

    def advance(search: _DirectionSearch) -> _DirectionSearch:
        def equations(tile: Tile) -> tuple[Array, Array]:
            design, signs = present(tile)
            is_held = (signs == 0) | (signs * combination(search.direction, design) < 0)
            held = jnp.vstack([jnp.where(is_held[None], design, 0), signs])
            return gram(held, design), jnp.sum(~is_missing(tile), dtype=zero.dtype)

        sums, count = observations.total(equations)
        # A bound is one more row, which holds its coefficient.
        is_stopped = is_barred(search.direction) | (has_floor & has_ceiling)
        squares = sums[:-1] / count + jnp.diag(is_stopped.astype(zero.dtype) + RIDGE * eps)
        factors = factor_quadratic(zero, squares)

        def solved(right: Array) -> Array:
            along = dot(factors.directions, right) / factors.curvatures
            return _normalised(dot(along, factors.directions))

        # Solving twice removes the direction's component of order one.
        least = solved(sums[-1])
        pure = solved(least)
        pure = jnp.where(is_barred(pure), 0, pure)

        def farthest(so_far: Array, tile: Tile, _: Array) -> Array:
            design, signs = present(tile)
            moves = combination(pure, design)
            kinds = [signs * moves, -signs * moves, jnp.where(signs == 0, jnp.abs(moves), 0)]
            return jnp.maximum(so_far, jnp.max(jnp.stack(kinds), axis=1))

        gained, lost, exact = observations.fold(farthest, jnp.zeros(3, zero.dtype))
        negligible = jnp.sqrt(eps) * gained
        is_first = search.rounds == 0
        return _DirectionSearch(
            rounds=search.rounds + 1,
            # Whole steps can cycle.
            direction=jnp.where(is_first, least, (search.direction + least) / 2),
            is_found=(gained > jnp.sqrt(eps)) & (jnp.maximum(lost, exact) < negligible),
            is_ruled_out=is_first & ~(exact <= negligible) & ~jnp.any(is_barred(least)),
        )

    def goes_on(search: _DirectionSearch) -> Array:
        return (search.rounds < MOST_ROUNDS) & ~search.is_found & ~search.is_ruled_out

    start = _DirectionSearch(jnp.int32(0), zero, jnp.bool(False), jnp.bool(False))
    return lax.while_loop(goes_on, advance, start).is_found


def codes_of(tile: Tile) -> Array:
    """The censoring codes of `tile`: 1 if the true value is larger, −1 if smaller, 0 if exact.

    A code is also the direction in which the location must move to raise that row's likelihood.
    """
    assert tile.censored is not None
    return tile.censored


def stretch_signs(residuals: Tile, scales: Array) -> Array:
    """For each row, whether a larger (1) or smaller (−1) scale raises its likelihood; 0 if exact.

    `residuals` holds the values less the law's centre, with their censoring codes. A censored tail
    that lies beyond the centre gains from a larger scale, and one that holds the centre from a
    smaller. But a censored row always gets 1 if its scale, given in `scales` in units of the data's
    spread, has reached VAST_SCALE: such a scale has gained from its rows as a whole.
    """
    codes = codes_of(residuals)
    signs = jnp.where((codes * filled(residuals, 0) < 0) & (scales < VAST_SCALE), -1, 1)
    return jnp.where(codes == 0, 0, signs).astype(codes.dtype)
