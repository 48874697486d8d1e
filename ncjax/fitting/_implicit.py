"""Derivatives of a fit with respect to its data and bounds, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.fitting._families import Family
from ncjax.fitting._likelihood import log_likelihood
from ncjax.fitting._records import Constraints, Estimate
from ncjax.fitting._sample import Data, frequencies
from ncjax.fitting._status import Status
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot

# Preconditioned conjugate gradients need about twenty steps.
MOST_SOLVER_STEPS = 200

# The estimates, the root of their covariance, and the log-likelihood.
Smooth = tuple[Array, Array, Array]


def with_implicit_derivatives(
    family: Family, estimates: Estimate, data: Data, constraints: Constraints
) -> Estimate:
    """The same estimates, now differentiable. Those of a series that failed are constant."""

    def one(estimate: Estimate, data: Data, lower: Array, upper: Array) -> Estimate:
        found = estimate.values, estimate.root, estimate.log_likelihood
        held = jnp.where(estimate.side == 0, 0, jnp.where(estimate.side < 0, lower, upper))
        good = estimate.status <= Status.BOUNDARY
        values, root, value = _attach(family, found, estimate.interior, good, data, held)
        estimate = estimate._replace(values=values, root=root, log_likelihood=value)
        if data.weights is None and data.censored is None:
            return estimate
        weights = frequencies(data)
        exact = weights if data.censored is None else jnp.where(data.censored == 0, weights, 0)
        return estimate._replace(n_obs=jnp.sum(weights), n_exact=jnp.sum(exact))

    return jax.vmap(one)(estimates, data, constraints.lower, constraints.upper)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    family: Family, found: Smooth, interior: Array, good: Array, data: Data, held: Array
) -> Smooth:
    return found


@_attach.defjvp
def _attach_jvp(family: Family, primals: tuple, tangents: tuple) -> tuple[Smooth, Smooth]:
    found = _attach(family, *primals)
    _, interior, good, data, _ = primals

    def if_good(tree: tuple) -> tuple:
        # A selection stops the NaN of a failed series in both modes of differentiation.
        return jax.tree.map(lambda leaf: jnp.where(good, leaf, 0), tree)

    values, root = found[:2]
    data_change, held_change = if_good(tangents[3:])

    def total(values: Array, data: Data) -> Array:
        return log_likelihood(family, family.layout.unpack(values), data)

    def score(values: Array, data: Data) -> Array:
        return jnp.where(interior, jax.grad(total)(values, data), 0)

    def curvature(values: Array, data: Data) -> Array:
        def along(axis: Array) -> Array:
            return jax.jvp(lambda values: score(values, data), (values,), (axis,))[1]

        return dot(jax.vmap(along)(root.T), root)

    def information(step: Array) -> Array:
        step = jnp.where(interior, step, 0)
        return -jax.jvp(lambda values: score(values, data), (values,), (step,))[1]

    pull = jax.jvp(score, (values, data), (held_change, data_change))[1]
    step = _solve(
        information,
        _preconditioner(family, values, root, interior, jnp.sum(frequencies(data))),
        pull,
    )
    changes = jnp.where(interior, step, held_change), data_change
    root_change = dot(root, jax.jvp(curvature, (values, data), changes)[1]) / 2
    value_change = jax.jvp(total, (values, data), (held_change, data_change))[1]
    return found, if_good((changes[0], root_change, value_change))


def _preconditioner(
    family: Family, values: Array, root: Array, interior: Array, count: Array
) -> Callable[[Array], Array]:
    """About the covariance. That of a large scale matrix is not in `root`, so it is added."""
    layout = family.layout

    def times(vector: Array) -> Array:
        product = dot(root, dot(vector, root))
        if family.radial is None:
            return product
        factor, parts = layout.unpack(values)["scale_tril"], layout.unpack(vector)
        matrix = dot(factor, jnp.tril(dot(factor.T, parts["scale_tril"]))) / count
        extra = layout.pack(
            {k: 0 * part for k, part in parts.items()} | {"scale_tril": matrix}, jnp
        )
        return product + jnp.where(interior, extra, 0)

    return times


def _solve(
    matrix: Callable[[Array], Array], inverse: Callable[[Array], Array], right: Array
) -> Array:
    """Conjugate gradients, stopped in the norm of the rough `inverse`, which has no units."""

    def run(matrix: Callable[[Array], Array], right: Array) -> Array:
        def advance(state: Any) -> Any:
            steps, solution, residual, direction, size = state
            image = matrix(direction)
            length = size / dot(direction, image)
            residual = residual - length * image
            guess = inverse(residual)
            new_size = dot(residual, guess)
            turned = guess + new_size / size * direction
            return steps + 1, solution + length * direction, residual, turned, new_size

        first = dot(right, inverse(right))
        return lax.while_loop(
            lambda state: (
                (state[4] > epsilon(right) ** 1.5 * first) & (state[0] < MOST_SOLVER_STEPS)
            ),
            advance,
            (jnp.int32(0), 0 * right, right, inverse(right), first),
        )[1]

    return lax.custom_linear_solve(matrix, right, run, symmetric=True)
