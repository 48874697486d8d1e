"""A safeguarded Newton method, as an optax transformation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ncjax.numerics._elimination import FactoredQuadratic, factor_quadratic
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._fusion import materialise

# Rounding error in an objective or its gradient, in units of the machine epsilon.
NOISE = 8.0
# Curvature is a difference of larger terms, so it is trusted less.
CURVATURE_NOISE = 16 * NOISE


def improves(trial: Array, best: Array) -> Array:
    """Whether to move to a value. Within rounding of the best, the gradient knows better."""
    return (trial <= best + noise(best)) & jnp.isfinite(trial)


def noise(value: Array) -> Array:
    return NOISE * epsilon(value) * (1 + jnp.abs(value))


def usable(value: Array, model: FactoredQuadratic) -> Array:
    """`value`, or NaN if its derivatives are not finite."""
    return materialise(value + 0 * jnp.sum(model.table))


def trust_step(model: FactoredQuadratic, radius: Array | float) -> tuple[Array, Array]:
    """A step of at most `radius` along each direction, and the fall that `model` predicts.

    It is Newton's where the curvature is positive. Where that is negative it goes the whole
    radius, and so leaves a saddle even if the gradient is zero.
    """
    slopes, curvatures = model.slopes, model.curvatures
    lengths = jnp.max(jnp.abs(model.directions), axis=1)
    eps = epsilon(slopes)
    curved = jnp.abs(curvatures) > CURVATURE_NOISE * eps * lengths**2
    flat = ~curved & (jnp.abs(slopes) < NOISE * eps * lengths)
    inside = jnp.abs(slopes) * lengths < curvatures * radius
    downhill = jnp.where(inside, -slopes, jnp.where(slopes > 0, -radius, radius))
    moves = jnp.where(flat, 0, downhill) / jnp.where(inside, curvatures, lengths)
    gain = -jnp.sum(moves * (slopes + curvatures * moves / 2))
    return jnp.sum(moves[:, None] * model.directions, axis=0), gain


class NewtonState(NamedTuple):
    """The best point so far, and the step that is being tried from it."""

    position: Array
    value: Array
    model: FactoredQuadratic
    radius: Array
    promised: Array


def _init(params: Any) -> NewtonState:
    position = ravel_pytree(params)[0]
    size, dtype = len(position), position.dtype
    value, radius, promised = (jnp.full((), number, dtype) for number in (jnp.inf, 1, 0))
    model = FactoredQuadratic(jnp.eye(size, size + 2, dtype=dtype))
    return NewtonState(position.astype(dtype), value, model, radius, promised)


def _update(
    updates: Any,
    state: NewtonState,
    params: Any = None,
    *,
    value: Array | None = None,
    value_fn: Callable[[Any], Array] | None = None,
    hessian: Array | FactoredQuadratic | None = None,
    **_: Any,
) -> tuple[Any, NewtonState]:
    if params is None or value is None:
        raise TypeError("newton needs the parameters and value=, with value_fn= or hessian=")
    position, unravel = ravel_pytree(params)
    if hessian is None:
        if value_fn is None:
            raise TypeError("newton needs value_fn= or hessian= to find the curvature")
        hessian = jax.hessian(lambda flat: value_fn(unravel(flat)))(position)
    # `fit` has factored the Hessian already, to test for convergence.
    model = (
        hessian
        if isinstance(hessian, FactoredQuadratic)
        else factor_quadratic(ravel_pytree(updates)[0], hessian)
    )
    value = usable(jnp.asarray(value, position.dtype), model)
    moved = improves(value, state.value)

    length = jnp.minimum(jnp.max(jnp.abs(position - state.position)), state.radius)
    fall = jnp.where(moved, state.value - value + noise(state.value), -1)
    grown = jnp.maximum(state.radius, jnp.where(fall > 0.75 * state.promised, 2 * length, 0))
    shrunk = jnp.where(length > 0, length / 4, state.radius)
    radius = materialise(jnp.where(fall < 0.1 * state.promised, shrunk, grown))

    best = jax.tree.map(
        lambda new, old: materialise(jnp.where(moved, new, old)),
        (position, value, model),
        state[:3],
    )
    step, promised = trust_step(best[2], radius)
    return unravel((best[0] - position) + step), NewtonState._make([*best, radius, promised])


@functools.cache
def newton() -> optax.GradientTransformationExtraArgs:
    """A trust-region Newton method for a few parameters: `fit`'s default optimiser.

    It evaluates the objective once a step. After a step that fails, the next update returns
    to the best point and tries a shorter one. It leaves saddle points along negative curvature.

    Call `update(grad, state, params, value=value, value_fn=objective)`, as for `optax.lbfgs`,
    or give `hessian=`, a matrix over the flattened parameters, in place of `value_fn`.
    It works best when the parameters and the objective are of order one.
    """
    return optax.GradientTransformationExtraArgs(_init, _update)
