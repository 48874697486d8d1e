"""A trust-region Newton method, as an optax transformation.

The method keeps the best point so far, the quadratic model there, and a radius within which that
model is trusted. Each update judges the step that was just tried, by the ratio

    ρ = (the fall in the objective) / (the fall that the model predicted),

and proposes the next one from the best point. If ρ < POOR the radius becomes SHRINK times that
step, and if ρ > GOOD it becomes at least GROW times that step. This is Algorithm 4.1 of Nocedal
and Wright, Numerical Optimization (2006), with two changes. Any fall is accepted. And the region
is a box along the conjugate directions of the Hessian's LDLᵀ factors, in which the subproblem
splits into parabolas and needs no iteration.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ncjax.numerics._elimination import FactoredQuadratic, factor_quadratic
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._fusion import materialise

# Nocedal and Wright's constants, except POOR, which is ¼ there. A smaller one shrinks the radius
# less often, and each wasted step is a pass over the data.
POOR, GOOD = 0.1, 0.75
SHRINK, GROW = 0.25, 2.0
# The coordinates are of order one.
FIRST_RADIUS = 1.0
# Rounding error in an objective or its gradient, in units of the machine epsilon.
NOISE = 8.0
# Curvature is a difference of larger terms, so it is trusted less.
CURVATURE_NOISE = 16 * NOISE


def rounding_error(value: Array) -> Array:
    """The rounding error to allow for in an objective of this size."""
    return NOISE * epsilon(value) * (1 + jnp.abs(value))


def improves(trial: Array, best: Array) -> Array:
    """Whether the objective `trial` is finite, and no higher than `best` to within rounding.

    A rise within rounding error is accepted, since there the gradient is the more accurate guide.
    """
    return (trial <= best + rounding_error(best)) & jnp.isfinite(trial)


def if_derivatives_finite(value: Array, model: FactoredQuadratic) -> Array:
    """`value`, or NaN if the derivatives in `model` are not finite, so the point is rejected."""
    return materialise(value + 0 * jnp.sum(model.table))


def trust_step(model: FactoredQuadratic, radius: Array | float) -> tuple[Array, Array]:
    """A trust-region step for the quadratic `model`, and the fall that the model predicts.

    The step is a vector that goes at most `radius` along each of the model's conjugate directions.
    At a distance t along one, the model is slope·t + curvature·t²/2. The step is Newton's, t =
    −slope/curvature, if the curvature is positive and that stays within the radius. Otherwise it
    goes downhill by the whole radius, and so leaves a saddle even if the gradient is zero. The
    exception is a direction whose slope and curvature are both rounding error, along which it stays
    put.
    """
    slopes, curvatures = model.slopes, model.curvatures
    lengths = jnp.max(jnp.abs(model.directions), axis=1)
    eps = epsilon(slopes)
    curved = jnp.abs(curvatures) > CURVATURE_NOISE * eps * lengths**2
    flat = ~curved & (jnp.abs(slopes) < NOISE * eps * lengths)
    inside = jnp.abs(slopes) * lengths < curvatures * radius
    downhill = jnp.where(inside, -slopes, jnp.where(slopes > 0, -radius, radius))
    moves = jnp.where(flat, 0, downhill) / jnp.where(inside, curvatures, lengths)
    fall = -jnp.sum(moves * (slopes + curvatures * moves / 2))
    return jnp.sum(moves[:, None] * model.directions, axis=0), fall


class NewtonState(NamedTuple):
    """The best point so far of one problem, and the step that is being tried from it.

    Attributes:
        position: The best point, flattened to (entries,).
        value: The objective there; ∞ before the first update.
        model: The quadratic model there.
        radius: The trust region's half-width.
        promised: The fall in the objective that the model predicts for the step being tried.
    """

    position: Array
    value: Array
    model: FactoredQuadratic
    radius: Array
    promised: Array


def _init(params: optax.Params) -> NewtonState:
    """The trust-region Newton optimiser's state at `params`, before any evaluation."""
    position = ravel_pytree(params)[0]
    size, dtype = len(position), position.dtype
    return NewtonState(
        position=position.astype(dtype),
        value=jnp.full((), jnp.inf, dtype),
        model=FactoredQuadratic(table=jnp.eye(size, size + 2, dtype=dtype)),
        radius=jnp.full((), FIRST_RADIUS, dtype),
        promised=jnp.zeros((), dtype),
    )


def _next_radius(state: NewtonState, position: Array, value: Array, moved: Array) -> Array:
    """The trust radius after a step to `position`, where the objective was `value`.

    The radius shrinks if a step of non-zero length was rejected (`moved` is false), or if the
    objective fell by less than the share POOR of the predicted fall. It may grow if the objective
    fell by more than the share GOOD.
    """
    length = jnp.minimum(jnp.max(jnp.abs(position - state.position)), state.radius)
    fall = jnp.where(moved, state.value - value + rounding_error(state.value), -1)
    grown = jnp.maximum(state.radius, jnp.where(fall > GOOD * state.promised, GROW * length, 0))
    shrunk = jnp.where(length > 0, SHRINK * length, state.radius)
    return materialise(jnp.where(fall < POOR * state.promised, shrunk, grown))


def _update(
    updates: optax.Updates,
    state: NewtonState,
    params: optax.Params | None = None,
    *,
    value: Array | None = None,
    value_fn: Callable[[optax.Params], Array] | None = None,
    hessian: Array | FactoredQuadratic | None = None,
    **_: object,
) -> tuple[optax.Updates, NewtonState]:
    """One trust-region Newton update: accept or reject `params`, and propose the next point.

    `updates` and `value` are the objective's gradient and value at `params`. Its curvature comes
    from `hessian`, or else by differentiating `value_fn`. Returns the change to add to `params`,
    and the new state.
    """
    if params is None or value is None:
        raise TypeError("newton needs the parameters and value=, with value_fn= or hessian=")
    position, unravel = ravel_pytree(params)
    if hessian is None:
        if value_fn is None:
            raise TypeError("newton needs value_fn= or hessian= to find the curvature")
        hessian = jax.hessian(lambda flat: value_fn(unravel(flat)))(position)
    if isinstance(hessian, FactoredQuadratic):  # `minimise` has factored it, to test convergence.
        model = hessian
    else:
        model = factor_quadratic(ravel_pytree(updates)[0], hessian)
    value = if_derivatives_finite(jnp.asarray(value, position.dtype), model)
    moved = improves(value, state.value)
    radius = _next_radius(state, position, value, moved)

    best, value, model = jax.tree.map(
        lambda new, old: materialise(jnp.where(moved, new, old)),
        (position, value, model),
        (state.position, state.value, state.model),
    )
    step, promised = trust_step(model, radius)
    state = NewtonState(position=best, value=value, model=model, radius=radius, promised=promised)
    return unravel((best - position) + step), state


@functools.cache
def newton() -> optax.GradientTransformationExtraArgs:
    """A trust-region Newton method for a few parameters: `fit`'s default optimiser.

    It evaluates the objective once a step. After a step that fails, the next update returns
    to the best point and tries a shorter one. It leaves saddle points along negative curvature.
    It works best when the parameters and the objective are of order one.

    Returns:
        An optax transformation. Call `update(grad, state, params, value=value,
            value_fn=objective)`, as for `optax.lbfgs`, or give `hessian=`, a matrix over the
            flattened parameters, in place of `value_fn`. `update` returns the change to add to
            `params`, in their structure and shapes, and the next state. It raises a `TypeError`
            without `params` or `value`, or with neither `value_fn` nor `hessian`.

    Examples:
        >>> def loss(x):
        ...     return (x - 0.5) ** 2
        >>> optimizer, x = ncjax.newton(), jnp.zeros(())
        >>> value, grad = jax.value_and_grad(loss)(x)
        >>> step, state = optimizer.update(grad, optimizer.init(x), x, value=value, value_fn=loss)
        >>> print(x + step)
        0.5
    """
    return optax.GradientTransformationExtraArgs(_init, _update)
