"""The pilot of a curve: a preliminary Levenberg–Marquardt fit, which ends near the maximum.

Least squares converges from a distant start, but follows outliers. A t's weights ignore outliers,
but from a poor start may ignore a peak as well. So for noise with fat tails both are tried, and the
fit that is likelier under the t is kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.numerics._elimination import factor_quadratic
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._marquardt import MarquardtState, Residuals, descend, initial_marquardt_state
from ncjax.optimize._rescaling import COLLINEAR_ROUNDINGS
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._sums import add_up

# The t has at least these degrees of freedom, with which it resists a third of the points.
LEAST_DF = 2.0
# Initial dampings λ: Marquardt's own, and a larger one whose first steps follow the gradient.
LIGHT_DAMPING, HEAVY_DAMPING = 1e-3, 1e2
# Least squares is the whole fit for normal noise, and goes on to this share of the tolerance, since
# it converges only linearly. Any other search stops when it has this much log-likelihood to gain.
FINE_SHARE, ROUGH_TOLERANCE = 1e-4, 0.03
# Residuals within this many times their rounding error are an exact fit.
EXACT_RESOLUTIONS = 2.0


class _PilotPlan(NamedTuple):
    """The settings of one search. When several are stacked, each field has a value for each.

    Attributes:
        is_robust: Whether the search uses the t's weights.
        goes_on: Whether the search starts where the last one ended, and not at the caller's start.
        damping: The initial damping λ.
        is_last_resort: Whether the search runs only if the best one so far has found no minimum.
    """

    is_robust: bool | Array
    goes_on: bool | Array = False
    damping: float | Array = LIGHT_DAMPING
    is_last_resort: bool | Array = False


_FOR_NORMAL = (_PilotPlan(False), _PilotPlan(False, damping=HEAVY_DAMPING, is_last_resort=True))
_FOR_FAT_TAILS = (_PilotPlan(False), _PilotPlan(True, goes_on=True), _PilotPlan(True))


class Pilot(NamedTuple):
    """The preliminary fit from which one curve's search begins. The vectors are (parameters,).

    Attributes:
        values: The curve's parameters.
        scale: The residuals' scale there; NaN if the curve is not finite at the caller's start.
        resolution: The rounding error of a residual.
        units: The change in each parameter that moves the curve by about that scale.
        redundant: The parameters that add nothing to those before them.
        undetermined: The redundant parameters, and all that are confounded with them.
        steps: The total number of steps in all searches.
    """

    values: Array
    scale: Array
    resolution: Array
    units: Array
    redundant: Array
    undetermined: Array
    steps: Array

    @property
    def is_exact(self) -> Array:
        """Whether the fit is exact: the residuals' scale is no more than rounding error."""
        return self.scale <= EXACT_RESOLUTIONS * self.resolution


def _pilot_at(end: MarquardtState, start: Array, steps: Array) -> Pilot:
    """Summarise the final state `end` of a Levenberg–Marquardt search as a `Pilot`.

    The summary adds a natural step size for each parameter, and flags those that the data cannot
    tell apart. `start` is the starting parameter vector, and `steps` the count of steps to record.
    """
    eps, sizes = epsilon(start), jnp.sqrt(jnp.diagonal(end.information))
    divisors = jnp.where(sizes > 0, sizes, 1)
    correlations = end.information / divisors[:, None] / divisors[None]
    factors = factor_quadratic(
        0 * start, correlations + eps * jnp.eye(len(start), dtype=start.dtype)
    )
    redundant = factors.curvatures < COLLINEAR_ROUNDINGS * eps
    # The unit of a parameter whose effect has faded would be so long that every step failed.
    least = end.scale / end.norms
    longest = jnp.maximum(least, jnp.maximum(jnp.abs(start), jnp.abs(end.values)))
    return Pilot(
        values=end.values,
        scale=end.scale,
        resolution=end.resolution,
        units=jnp.minimum(least / sizes, longest),
        redundant=redundant,
        undetermined=jnp.any(redundant[:, None] & (factors.directions**2 > eps**0.5), axis=0),
        steps=steps,
    )


def find_pilot(
    residuals: Residuals,
    bounds: Bounds,
    start: Array,
    noise_scale: Array,
    max_steps: Array,
    tolerance: Array,
    has_fat_tails: bool,
) -> Pilot:
    """Find the preliminary fit of one curve, as the best of several searches.

    The result holds the curve's parameters, the residuals' scale, a natural step size for each
    parameter, and masks of those that the data do not determine.

    Args:
        residuals: The curve and its data.
        bounds: The bounds on the curve's parameters.
        start: The caller's start, within the bounds.
        noise_scale: The caller's start for the noise's scale, or NaN. If the residuals at `start`
            are no larger, the start is an earlier fit, and the pilot stays there.
        max_steps: The most steps of each search. With none, the curve is not searched.
        tolerance: The fit's tolerance, in log-likelihood.
        has_fat_tails: Whether the noise can be anything but normal.
    """
    plans = _FOR_FAT_TAILS if has_fat_tails else _FOR_NORMAL
    table = _PilotPlan._make(np.array(column) for column in zip(*plans, strict=True))
    table = table._replace(damping=table.damping.astype(start.dtype))  # type: ignore[union-attr]
    count, free = jnp.sum(residuals.weights), jnp.sum(bounds.free, dtype=start.dtype)
    # Below df = k/(n − k), the t's likelihood has a pole wherever the curve meets k points.
    inverse_df = jnp.clip((count - free) / (2 * free), epsilon(start), 1 / LEAST_DF)
    first = initial_marquardt_state(residuals, start)
    stays = (first.scale < noise_scale) & has_fat_tails
    tolerance = jnp.full_like(count, ROUGH_TOLERANCE if has_fat_tails else FINE_SHARE * tolerance)

    def cost(end: MarquardtState) -> Array:
        """Minus the log-likelihood at `end`, plus any priors' penalty, up to a constant."""
        squares = (residuals.at(end.values) * (1 / end.scale)) ** 2
        terms = (1 + 1 / inverse_df) * log1p(inverse_df * squares) if has_fat_tails else squares
        penalty = jnp.sum(jnp.where(bounds.free, residuals.penalties(end.values), 0))
        return count * jnp.log(end.scale) + add_up([residuals.weights * terms])[0] / 2 + penalty

    def select(condition: Array, one: MarquardtState, other: MarquardtState) -> MarquardtState:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)

    def search(
        carry: tuple[MarquardtState, MarquardtState, Array, Array], plan: _PilotPlan
    ) -> tuple[tuple, None]:
        last, best, least, steps = carry
        counts = plan.is_robust == has_fat_tails
        # A search also stops on a plateau, where a parameter's effect has faded.
        is_done = best.converged & jnp.all(jnp.diagonal(best.information) > epsilon(start))
        wanted = jnp.where(stays, counts & ~plan.goes_on, ~(plan.is_last_resort & is_done))
        # Under huge damping, a step measures the information without moving.
        begun = select(jnp.asarray(plan.goes_on), last, first)._replace(
            damping=jnp.where(stays, 1 / epsilon(start) ** 2, plan.damping),
            growth=first.growth,
            idle=first.idle,
            steps=first.steps,
            converged=first.converged,
        )
        most = jnp.where(wanted, jnp.where(stays, jnp.minimum(max_steps, 1), max_steps), 0)
        own_inverse_df = jnp.where(plan.is_robust, inverse_df, 0)
        end = descend(residuals, bounds, own_inverse_df, most, tolerance, begun)
        wins = wanted & counts & ((found := cost(end)) + tolerance < least)
        return (
            end,
            select(wins, end, best),
            jnp.where(wins, found, least),
            steps + end.steps,
        ), None

    begun = first, first, jnp.full_like(count, jnp.inf), jnp.int32(0)
    (_, best, _, steps), _ = lax.scan(search, begun, table)
    return _pilot_at(best, start, steps)
