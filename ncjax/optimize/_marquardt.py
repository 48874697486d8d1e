"""Levenberg and Marquardt's method, for least squares and for residuals from a Student's t.

A step solves (JᵀWJ + λD)·δ = JᵀWr for the residuals r and the curve's Jacobian J.

- D holds the largest squared norm that each column of J has had (Moré 1978). So the steps do not
  depend on the units, and a parameter does not run away when its effect fades.
- λ follows Nielsen's rule (1999).
- Near a bound, the diagonal gains |gradient|/distance (Coleman and Li 1996).
- W holds the t's weights, 1/(1 + r²/(df·scale²)). Whatever lowers Σ W·r² at fixed W raises the t's
  likelihood. The next squared scale is Σ W·r²/Σ W (Kent, Tyler and Vardi 1994).

Everything here is for one problem.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import PATIENCE
from ncjax.optimize._newton import NOISE
from ncjax.runtime._dtypes import epsilon, smallest
from ncjax.runtime._fusion import materialise
from ncjax.runtime._sums import add_up, symmetric_gram

# A step goes at most this share of the way to a bound, where a derivative may not be finite.
MOST_OF_THE_WAY = 0.995
# A residual's rounding error, in machine epsilons times the size of the curve's terms.
RESIDUAL_ROUNDINGS = 2.0
# The scale has settled once a step changes it by less than this share.
SETTLED_SCALE = 0.1


class Residuals(abc.ABC):
    """The data minus a curve that depends on `values`, (entries,).

    The residual of an observation with zero weight is zero.
    """

    @property
    @abc.abstractmethod
    def weights(self) -> Array:
        """How many times each observation's residual counts in the fit, (observations,)."""

    @abc.abstractmethod
    def at(self, values: Array) -> Array:
        """The data minus the curve with the parameter vector `values`, (observations,)."""

    @abc.abstractmethod
    def with_slopes(self, values: Array) -> tuple[Array, Array, list[Array]]:
        """The residuals, the curve, and a list of the curve's derivatives in each of `values`.

        `values` is the curve's parameter vector. Every array has shape (observations,).
        """

    @abc.abstractmethod
    def penalties(self, values: Array) -> Array:
        """Minus the log prior density of each scalar in the parameter vector `values`."""


class MarquardtState(NamedTuple):
    """The state of one Levenberg–Marquardt search.

    Attributes:
        values: The best point, (entries,).
        scale: The residuals' scale, which is at least `resolution`.
        resolution: The rounding error of a residual.
        norms: The largest root mean square that each column of the Jacobian has had, (entries,).
        information: JᵀWJ/Σ W in units of `norms`, with the terms of bounds and priors.
        damping: The damping factor λ.
        growth: The factor on λ if the next step fails.
        idle: How many steps in a row have gained less than the tolerance.
        steps: How many steps have been tried.
        converged: Whether the gain predicted for the Gauss–Newton step is below the tolerance.
    """

    values: Array
    scale: Array
    resolution: Array
    norms: Array
    information: Array
    damping: Array
    growth: Array
    idle: Array
    steps: Array
    converged: Array


def initial_marquardt_state(residuals: Residuals, start: Array) -> MarquardtState:
    """The state of a Levenberg–Marquardt search at the parameters `start`, before any step.

    The residuals' scale starts as the geometric mean of the non-zero absolute residuals, which an
    outlier hardly moves. If there are none, it is a tiny positive number.
    """
    errors, _, columns = residuals.with_slopes(start)
    weights, eps = jnp.where(errors == 0, 0, residuals.weights), epsilon(start)
    logs = jnp.log(jnp.abs(jnp.where(weights == 0, 1, errors)))
    count, total, *sizes = add_up([weights, weights * logs, *map(jnp.abs, columns)])
    least = jnp.full_like(count, smallest(start) / eps)
    scale = jnp.where(count == 0, least, jnp.exp(total / count))
    norms = jnp.stack(sizes) / len(errors)
    return MarquardtState(
        values=start,
        scale=scale,
        resolution=least,
        norms=jnp.where(norms > 0, norms, eps * scale / jnp.where(start == 0, 1, jnp.abs(start))),
        information=jnp.eye(len(start), dtype=start.dtype),
        damping=jnp.zeros_like(scale),
        growth=jnp.full_like(scale, 2),
        idle=jnp.int32(0),
        steps=jnp.int32(0),
        converged=jnp.bool(False),
    )


def _advance(
    residuals: Residuals, bounds: Bounds, inverse_df: Array, tolerance: Array, state: MarquardtState
) -> MarquardtState:
    """Try one Levenberg–Marquardt step within `bounds`, and return the updated state.

    The residuals are weighted as for a Student's t with 1/`inverse_df` degrees of freedom. They are
    measured in units of `state.scale`, and steps in units of `state.scale / state.norms`.
    `tolerance` is the gain in log-likelihood below which the search counts as converged.
    """
    values, scale, eps = state.values, state.scale, epsilon(state.values)
    errors, curve, columns = residuals.with_slopes(values)
    z, inverses, units = errors * (1 / scale), 1 / state.norms, scale / state.norms
    weights = residuals.weights / (1 + inverse_df * z * z)
    count, total, size = add_up([residuals.weights, weights, weights * jnp.abs(curve)])
    columns = [column * inverses[i] for i, column in enumerate(columns)]
    means = symmetric_gram(weights, [*columns, z]) / total
    hessian, gradient, variance = means[:-1, :-1], -means[:-1, -1], means[-1, -1]
    squares = jnp.diagonal(hessian)
    size = size / total + jnp.sum(jnp.abs(values) * state.norms * jnp.sqrt(squares))
    resolution = jnp.maximum(RESIDUAL_ROUNDINGS * eps * size, smallest(size) / eps)
    # A fall in half the mean square is worth a gain in log-likelihood of fall/worth.
    worth, rounding = variance / count, resolution / scale

    def sloped(values: Array) -> tuple[Array, Array]:
        return jax.jvp(residuals.penalties, (values,), (units,))

    (penalties, slopes), (_, bends) = jax.jvp(sloped, (values,), (units,))
    gradient = jnp.where(bounds.free, gradient + worth * slopes, 0)
    room = jnp.where(gradient > 0, values - bounds.lower, bounds.upper - values) / units
    diagonal = worth * jnp.maximum(bends, 0) + jnp.abs(gradient) / jnp.maximum(room, eps * eps)
    hessian = restrict(hessian + jnp.diag(diagonal), bounds.free)
    largest = jnp.maximum(squares, 1)
    damping = state.damping * largest + eps * squares
    model = factor_quadratic(gradient, hessian + jnp.diag(damping))
    step = -jnp.sum((model.slopes / model.curvatures)[:, None] * model.directions, axis=0)
    ends = (MOST_OF_THE_WAY * (end - values) / units for end in bounds)
    step = materialise(jnp.clip(step, *ends))
    bend = jnp.sum(hessian * step[None] * step[:, None])
    promised, is_damped = -jnp.sum(gradient * step) - bend / 2, jnp.sum(damping * step**2) > bend

    trial = jnp.clip(values + units * step, *bounds)
    after = residuals.at(trial) * (1 / scale)
    fall = add_up([weights * (z - after) * (z + after)])[0] / (2 * total)
    fall += worth * jnp.sum(jnp.where(bounds.free, penalties - residuals.penalties(trial), 0))
    # A rise within rounding error is accepted: there the gradient is the more accurate guide.
    noise = NOISE * eps * variance + rounding * jnp.sqrt(worth)
    moves = fall > -noise
    ratio = jnp.where(jnp.abs(promised) < noise, 1, jnp.clip(fall / promised, 0, 1))
    easing = jnp.maximum(1 - (2 * ratio - 1) ** 3, 1 / 3)
    enough = jnp.maximum(tolerance * worth, rounding**2 / count)
    following = jnp.maximum(scale * jnp.sqrt(variance), resolution)
    is_settled = (jnp.abs(following - scale) < SETTLED_SCALE * scale) | (inverse_df == 0)
    # The next scale comes from the residual variance that remains after the step.
    left = jnp.maximum(variance - 2 * jnp.where(moves, jnp.maximum(fall, 0), 0), eps * variance)
    stretch = jnp.sqrt(largest)
    return MarquardtState(
        values=jnp.where(moves, trial, values),
        scale=jnp.maximum(scale * jnp.sqrt(left), resolution),
        resolution=resolution,
        norms=state.norms * stretch,
        information=hessian / stretch[:, None] / stretch[None],
        damping=state.damping * jnp.where(moves, easing, state.growth),
        growth=jnp.where(moves, 2, 2 * state.growth),
        idle=jnp.where((fall > jnp.maximum(enough, noise)) | ~is_settled, 0, state.idle + 1),
        steps=state.steps + 1,
        converged=(jnp.abs(promised) <= enough) & ~is_damped & is_settled,
    )


def descend(
    residuals: Residuals,
    bounds: Bounds,
    inverse_df: Array,
    max_steps: Array,
    tolerance: Array,
    start: MarquardtState,
) -> MarquardtState:
    """Take Levenberg–Marquardt steps from `start` within `bounds`, and return the last state.

    The search ends when the likelihood stops rising, the residuals' scale is not finite, or
    `max_steps` is reached. The residuals follow a Student's t with 1/`inverse_df` degrees of
    freedom, so an `inverse_df` of zero gives least squares. The state holds the best parameters,
    the residuals' scale, the count of steps, and whether the search converged.
    """

    def goes_on(state: MarquardtState) -> Array:
        is_moving = ~state.converged & (state.idle < PATIENCE) & jnp.isfinite(state.scale)
        return is_moving & (state.steps < max_steps)

    return lax.while_loop(
        goes_on, lambda state: _advance(residuals, bounds, inverse_df, tolerance, state), start
    )
