"""The one loop that drives every optimiser.

Each iteration evaluates every problem of a batch to second order, keeps its best point, and asks
the optimiser for the next. Whatever the optimiser, a problem has converged once the quadratic model
at its best point predicts a fall below the tolerance within a unit step. Where the Hessian is
positive, that is half the square of the Newton decrement, gᵀH⁻¹g/2, which has no units.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.optimize._coordinates import Coordinates
from ncjax.optimize._newton import (
    if_derivatives_finite,
    improves,
    newton,
    rounding_error,
    trust_step,
)
from ncjax.optimize._problem import Problem
from ncjax.optimize._secant import Secant
from ncjax.optimize._taylor import expand_with_extra
from ncjax.runtime._trees import STATIC, pytree

# After this many steps without progress, rounding error is taken to be the cause, and a point is
# accepted if it is within STALLED_TOLERANCE times the tolerance.
PATIENCE = 10
STALLED_TOLERANCE = 100.0
# After a problem's `ridge_steps`, its tolerance grows by RIDGE_TOLERANCE times, but not beyond
# MOST_TOLERANCE.
RIDGE_TOLERANCE, MOST_TOLERANCE = 1e4, 1e-3
# The last Newton step is not evaluated, so it is taken only if it is shorter than this.
POLISH_LENGTH = 1e-2
# Beyond this many entries, a Hessian in forward mode alone costs more than the pass over the data.
MANY_ENTRIES = 40
# The step count that marks a problem as left for a later batch.
DEFERRED = -1


@pytree
class SearchSettings:
    """How a search steps, and when it stops. A new value of a scalar array needs no compilation.

    Attributes:
        max_steps: The most steps from one start.
        tolerance: The least fall in `Problem.objective` that is worth another step.
        defers_restarts: Whether a problem that needs restarts is left unsolved, with DEFERRED for
            its steps. The caller can then batch such problems, and they hold up no others.
        optimizer: Any optax optimiser.
    """

    max_steps: Array
    tolerance: Array
    defers_restarts: Array | None = None
    optimizer: optax.GradientTransformation = dataclasses.field(default=newton(), metadata=STATIC)


class Minimum(NamedTuple):
    """The best point of one problem. `minimise` returns a batch of them.

    Attributes:
        position: The point's coordinates, (entries,).
        value: `Problem.local_objective` there; ∞ if there was no usable point.
        hessian: The Hessian of `Problem.local_objective` in the coordinates, (entries, entries).
        evaluations: How many points were evaluated, the start among them.
        converged: Whether the tolerance was met.
        abandoned: Whether `Problem.is_diverging` holds at the point, or the start was not usable.
    """

    position: Array
    value: Array
    hessian: Array
    evaluations: Array
    converged: Array
    abandoned: Array

    @property
    def steps(self) -> Array:
        """How many steps the optimiser tried: the points evaluated, not counting the start."""
        return jnp.maximum(self.evaluations - 1, 0)


class _StepState(NamedTuple):
    """The state of one problem between iterations of `minimise`.

    Attributes:
        best: The best point so far.
        trial: The coordinates to evaluate next, (entries,).
        memory: The optimiser's own state.
        idle: The iterations since the value last fell by more than rounding error.
        secant: For a problem with a partial Hessian, the estimate of the missing terms.
    """

    best: Minimum
    trial: Array
    memory: optax.OptState
    idle: Array
    secant: Secant | None


def minimise(
    problems: Problem,
    coordinates: Coordinates,
    wanted: Array,
    settings: SearchSettings,
) -> Minimum:
    """Minimise a batch of problems, each from the origin of its coordinates.

    Returns each problem's best point, whether or not it converged. A problem for which `wanted`,
    (series,), is false is not searched, and delays no other. The loop is batched by hand, because
    `vmap` of a loop would trace its body several times. Each result has the point's coordinates,
    the objective and Hessian there, the count of evaluations, and whether the search converged or
    was abandoned.
    """
    # A line search would pass an argument that it does not know on to the objective.
    takes_hessian = settings.optimizer is newton()
    optimizer = optax.with_extra_args_support(settings.optimizer)
    dtype = settings.tolerance.dtype

    def begin(free: Array) -> _StepState:
        origin = jnp.zeros(free.shape, dtype)
        nothing = Minimum(
            position=origin,
            value=jnp.full((), jnp.inf, dtype),
            hessian=jnp.zeros(free.shape * 2, dtype),
            evaluations=jnp.int32(0),
            converged=jnp.bool(False),
            abandoned=jnp.bool(False),
        )
        secant = Secant.blank(origin) if problems.has_partial_hessian else None
        return _StepState(nothing, origin, optimizer.init(origin), jnp.int32(0), secant)

    def unfinished(best: Minimum) -> Array:
        return wanted & ~best.converged & ~best.abandoned & (best.evaluations <= settings.max_steps)

    def advance(
        state: _StepState, problem: Problem, coordinates: Coordinates, active: Array
    ) -> _StepState:
        """Evaluate one problem's trial point, keep it if it is the best, and propose the next."""

        def evaluate(position: Array) -> tuple[Array, Array]:
            values = coordinates.at(position)
            return problem.local_objective(values), problem.is_diverging(lax.stop_gradient(values))

        best, trial = state.best, state.trial
        (value, gradient, hessian), hopeless = expand_with_extra(
            evaluate, trial, len(trial) > MANY_ENTRIES
        )
        hessian = restrict(hessian, coordinates.free)
        if (secant := state.secant) is not None:
            secant = secant.after(trial, jnp.where(coordinates.free, gradient, 0), hessian)
        model = factor_quadratic(gradient, hessian if secant is None else hessian + secant.missing)
        update, memory = optimizer.update(
            gradient,
            state.memory,
            trial,
            value=value,
            grad=gradient,
            value_fn=lambda position: evaluate(position)[0],
            **({"hessian": model} if takes_hessian else {}),
        )

        value = if_derivatives_finite(value, model)
        moved = active & improves(value, best.value)
        idle = jnp.where(value + rounding_error(value) < best.value, 0, state.idle + 1)
        abandoned = jnp.where(moved, hopeless, best.abandoned | (best.evaluations == 0))
        last_step, fall = trust_step(model, 1.0)
        tolerance = jnp.maximum(settings.tolerance, problem.rounding)
        if (most := problem.ridge_steps) is not None:
            ridge = jnp.minimum(RIDGE_TOLERANCE * settings.tolerance, MOST_TOLERANCE)
            tolerance = jnp.maximum(tolerance, jnp.where(best.evaluations > most, ridge, 0))
        tolerance /= problem.count
        close = fall < jnp.where(idle < PATIENCE, tolerance, STALLED_TOLERANCE * tolerance)
        converged = best.converged | (moved & close & ~abandoned)
        polished = converged & (jnp.max(jnp.abs(last_step)) < POLISH_LENGTH)
        best = Minimum(
            position=jnp.where(moved, trial + jnp.where(polished, last_step, 0), best.position),
            value=jnp.where(moved, value, best.value),
            hessian=jnp.where(moved, hessian, best.hessian),
            evaluations=best.evaluations + active.astype(jnp.int32),
            converged=converged,
            abandoned=abandoned,
        )
        trial = jnp.where(active, trial + update, trial)
        return _StepState(best=best, trial=trial, memory=memory, idle=idle, secant=secant)

    return lax.while_loop(
        lambda state: jnp.any(unfinished(state.best)),
        lambda state: jax.vmap(advance)(state, problems, coordinates, unfinished(state.best)),
        jax.vmap(begin)(coordinates.free),
    ).best
