"""The one loop that drives every optimiser."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ncjax.fitting._newton import improves, newton, noise, trust_step, usable
from ncjax.numerics._elimination import factor_quadratic

# After this many steps without progress, rounding is in the way, and a fit is accepted if it
# is within STALLED_TOLERANCE times the tolerance.
PATIENCE = 10
STALLED_TOLERANCE = 100.0
# The last Newton step is not evaluated, so it is taken only if it is shorter than this.
POLISH_LENGTH = 1e-2


class Minimum(NamedTuple):
    position: Array
    value: Array
    hessian: Array
    steps: Array
    converged: Array
    abandoned: Array


class Problem(Protocol):
    """A pytree that can be minimised over a vector of coordinates, starting from zero."""

    @property
    def origin(self) -> Array: ...

    def objective(self, position: Array) -> Array: ...

    def evaluate(self, position: Array) -> tuple[Array, Array, Array, Array]:
        """The value, gradient and Hessian, and whether reaching this point is hopeless."""


class _State(NamedTuple):
    best: Minimum
    position: Array
    memory: Any
    idle: Array


def minimise(
    problems: Problem, optimizer: optax.GradientTransformation, max_steps: Array, tolerance: Array
) -> Minimum:
    """Step a batch of problems until each one's quadratic model promises less than `tolerance`.

    A problem with `max_steps` below zero is left alone. The loop is batched by hand, because
    `vmap` would trace its body several times.
    """
    # A line search would pass an argument that it does not know on to the objective.
    takes_hessian = optimizer is newton()
    optimizer = optax.with_extra_args_support(optimizer)

    def begin(problem: Problem) -> _State:
        origin, no, zero = problem.origin, jnp.bool(False), jnp.int32(0)
        value, hessian = (
            jnp.full((), jnp.inf, origin.dtype),
            jnp.zeros(origin.shape * 2, origin.dtype),
        )
        return _State(
            Minimum(origin, value, hessian, zero - 1, no, no), origin, optimizer.init(origin), zero
        )

    def unfinished(best: Minimum) -> Array:
        return ~best.converged & ~best.abandoned & (best.steps < max_steps)

    def advance(state: _State, problem: Problem, tolerance: Array, active: Array) -> _State:
        best, position = state.best, state.position
        value, gradient, hessian, hopeless = problem.evaluate(position)
        model = factor_quadratic(gradient, hessian)
        update, memory = optimizer.update(
            gradient,
            state.memory,
            position,
            value=value,
            grad=gradient,
            value_fn=problem.objective,
            **({"hessian": model} if takes_hessian else {}),
        )
        value = usable(value, model)
        moved = active & improves(value, best.value)
        idle = jnp.where(value + noise(value) < best.value, 0, state.idle + 1)
        polish, gain = trust_step(model, 1.0)
        abandoned = jnp.where(moved, hopeless, best.abandoned | (best.steps < 0))
        close = gain < jnp.where(idle < PATIENCE, tolerance, STALLED_TOLERANCE * tolerance)
        converged = best.converged | (moved & close & ~abandoned)
        polished = converged & (jnp.max(jnp.abs(polish)) < POLISH_LENGTH)
        found = position + jnp.where(polished, polish, 0), value, hessian
        point = (jnp.where(moved, new, old) for new, old in zip(found, best[:3], strict=True))
        best = Minimum._make([*point, best.steps + active.astype(jnp.int32), converged, abandoned])
        return _State(best, jnp.where(active, position + update, position), memory, idle)

    best = lax.while_loop(
        lambda state: jnp.any(unfinished(state.best)),
        lambda state: jax.vmap(advance)(state, problems, tolerance, unfinished(state.best)),
        jax.vmap(begin)(problems),
    ).best
    return best._replace(steps=jnp.maximum(best.steps, 0))
