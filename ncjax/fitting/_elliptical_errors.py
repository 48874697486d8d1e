"""Standard errors for a multivariate fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.fitting._families import Family
from ncjax.fitting._parameters import Kind
from ncjax.fitting._sample import Data, frequencies
from ncjax.fitting._taylor import log_mass_to_second_order
from ncjax.numerics._elimination import restrict
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._sums import dot

# Up to this dimension, the information is a dense Hessian over every parameter.
DENSE_DIMENSION = 10


def reported_entries(family: Family) -> np.ndarray:
    """Which entries of the parameter vector have a covariance."""
    reported = ~family.layout.mask(Kind.TRIANGLE)
    if family.radial is not None and (p := family.parameters[0].size) <= DENSE_DIMENSION:
        reported[~reported] = np.tri(p, dtype=bool).ravel()
    return reported


def _inverse_root(information: Array) -> Array:
    identity = jnp.eye(len(information), dtype=information.dtype)
    factor = jnp.linalg.cholesky(information)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True).T


def covariance_root(
    family: Family, values: Array, interior: Array, radial_root: Array, data: Data
) -> Array:
    """A matrix that, times its transpose, is the covariance of the `reported_entries`."""
    layout, radial, weights = family.layout, family.radial, frequencies(data)
    assert radial is not None
    named = layout.unpack(values)
    factor, p, shapes = named["scale_tril"], len(named["loc"]), len(radial_root) - 1
    offsets = jnp.where(weights[:, None] > 0, data.values - named["loc"][None], 0)
    z = lax.linalg.triangular_solve(factor, offsets, lower=True, transpose_a=True)

    def radius_at(shape: Array) -> tuple:
        law = radial.law(radial.layout.unpack(jnp.append(jnp.ones(1, shape.dtype), shape)))
        return law.kernel, law.unit

    if p > DENSE_DIMENSION:
        # The centre, the shape of the matrix and the radial law are asymptotically independent.
        kernel, unit = radius_at(values[-shapes:])
        bend = (1 - kernel.beta) / (unit**2 + (1 - kernel.beta) * jnp.sum(z * z, axis=1))
        even = jnp.sum(weights * (kernel.beta / unit**2 + 2 * kernel.gamma * bend))
        outward = dot(z.T, z * (4 * kernel.gamma * weights * bend**2)[:, None])
        centre = dot(factor, _inverse_root(even * jnp.eye(p, dtype=z.dtype) - outward))
        rest = jnp.concatenate([factor.reshape(-1, 1) * radial_root[:1], radial_root[1:]])
        return jnp.where(interior[:, None], jax.scipy.linalg.block_diag(centre, rest), 0)

    rows, columns = np.tril_indices(p)
    free = interior[reported_entries(family)]
    # A shape moves in its own standard errors, which keeps a tiny β within range.
    sizes = jnp.where(free[-shapes:], jnp.sum(jnp.abs(radial_root[1:]), axis=1), 0)

    def moves(step: Array) -> tuple[Array, Array, Array]:
        """The changes of the centre and the factor, in the factor's own axes, and of the shape."""
        step = jnp.where(free, step, 0)
        return (
            step[:p],
            jnp.zeros_like(factor).at[rows, columns].set(step[p:-shapes]),
            sizes * step[-shapes:],
        )

    def minus_log_likelihood(step: Array) -> Array:
        shift, stretch, change = moves(step)
        kernel, unit = radius_at(values[-shapes:] + change)
        moved = z - shift[None]
        inverse = jnp.eye(p, dtype=z.dtype) - stretch + dot(stretch, stretch)  # To second order.
        squares = jnp.sum(dot(moved, inverse.T) ** 2, axis=1) / unit**2
        terms = kernel.beta / 2 * squares + kernel.gamma * log1p((1 - kernel.beta) * squares)
        volume = p * jnp.log(unit) + jnp.sum(jnp.log1p(jnp.diagonal(stretch)))
        return dot(weights, terms) + jnp.sum(weights) * (volume + log_mass_to_second_order(kernel))

    def in_parameters(step: Array) -> Array:
        shift, stretch, change = moves(step)
        return jnp.concatenate([dot(factor, shift), dot(factor, stretch).ravel(), change])

    information = jax.hessian(minus_log_likelihood)(jnp.zeros(len(free), z.dtype))
    return jax.vmap(in_parameters, 1, 1)(_inverse_root(restrict(information, free)))
