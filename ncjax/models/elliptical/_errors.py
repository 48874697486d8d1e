"""The covariance of a multivariate fit, from the observed information in closed form.

Work in the frame's own axes, and move the whitened data to (I − B)·(z − δ), with B lower
triangular. For an observation, list f = (z, and zᵢzⱼ for i ≥ j): its squared distance s falls by
2f·(δ, B). At the maximum Σw·z = 0 and Σw·zzᵀ = n·I, so with the weight w(s) that `pull` gives, the
information is

    among (δ, B):          2·Σ w′·ffᵀ + diag(Σw for each δᵢ, 2n for each Bᵢᵢ, n for the other Bᵢⱼ)
    between those and u:   −Σ f·∂w/∂u

Here u moves the overall scale and the shape along the columns of the radial fit's covariance root.
So its own information is the identity, and no normaliser is differentiated again. As the overall
scale belongs to u, B is kept traceless.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._observations import Observations, Tile, filled, frequencies
from ncjax.models.elliptical._frame import WhiteningFrame, squared_distances
from ncjax.models.elliptical._radius import pull
from ncjax.models.independent._model import IndependentModel
from ncjax.numerics._elimination import restrict
from ncjax.optimize._solution import Solution
from ncjax.runtime._sums import dot

# Above this dimension the matrix has too many entries for a dense information matrix, and B is left
# out.
DENSE_DIMENSION = 10


def _inverse_root(information: Array) -> Array:
    """A matrix R for which R·Rᵀ is the inverse of `information`."""
    identity = jnp.eye(len(information), dtype=information.dtype)
    factor = jnp.linalg.cholesky(information)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True).T


def _traceless_basis(p: int) -> np.ndarray:
    """A basis, (count, p, p), of the lower triangular p × p matrices whose trace is zero.

    The last diagonal element balances the others. For p above DENSE_DIMENSION the basis is empty.
    """
    rows, columns = (indices[:-1] for indices in np.tril_indices(p if p <= DENSE_DIMENSION else 1))
    basis = np.zeros((len(rows), p, p))
    basis[np.arange(len(rows)), rows, columns] = 1
    basis[rows == columns, -1, -1] = -1
    return basis


def _traceless(weights: Array, p: int) -> Array:
    """The lower triangular (p, p) matrix of trace zero that `weights` fills row by row.

    The last diagonal element balances the others. This combines the matrices of
    `_traceless_basis(p)`, but written as a matrix product it may make XLA's GPU compiler fail.
    """
    lower = jnp.zeros((p, p), weights.dtype).at[np.tril_indices(p)].set(jnp.pad(weights, (0, 1)))
    return lower.at[-1, -1].set(-jnp.trace(lower))


def covariance_root(
    radial: IndependentModel, solution: Solution, frame: WhiteningFrame, observations: Observations
) -> Array:
    """A matrix R for which R·Rᵀ is the covariance of one multivariate fit's estimates.

    R's rows are `loc`, the flattened `scale_tril`, and the shape parameters. `frame` holds the
    fitted centre and scale matrix, and `solution` is the fit of the `radial` model to the
    Mahalanobis distances from them. Above DENSE_DIMENSION dimensions, the rows of `scale_tril` hold
    only the error of its overall scale.
    """
    values, axes, p = solution.values, solution.covariance_root, len(frame.loc)
    basis = _traceless_basis(p).astype(values.dtype)
    flat_basis = basis.reshape(-1, p * p)

    def totals(tile: Tile) -> tuple[Array, Array, Array, Array]:
        z, counts, s = filled(tile, 0), frequencies(tile), squared_distances(tile)
        f = z
        if len(basis):
            products = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
            f = jnp.concatenate([z, dot(products, flat_basis.T)], axis=1)
        w, slope = jax.jvp(lambda s: pull(radial, values, s), (s,), (jnp.ones_like(s),))
        by_axis = jax.vmap(
            lambda axis: jax.jvp(lambda values: pull(radial, values, s), (values,), (axis,))[1]
        )(axes.T)
        counted = f * counts[:, None]
        return (
            jnp.sum(counts),
            dot(counts, w),
            dot(counted.T * slope[None], f),
            dot(by_axis, counted),
        )

    n, total_pull, outward, across = frame.whiten(observations).total(totals)
    per_entry = (1 + np.eye(p, dtype=values.dtype)).reshape(1, -1)
    own = jax.scipy.linalg.block_diag(
        total_pull * jnp.eye(p, dtype=values.dtype), n * ((flat_basis * per_entry) @ flat_basis.T)
    )
    if p > DENSE_DIMENSION:
        across = jnp.zeros_like(across)  # The centre and the shape are asymptotically independent.
    identity = jnp.eye(len(axes), dtype=values.dtype)
    information = jnp.block([[own + 2 * outward, -across.T], [-across, identity]])
    free = jnp.concatenate(
        [jnp.full(p, frame.moves), jnp.full(len(basis), frame.turns), jnp.full(len(axes), True)]
    )

    def in_parameters(step: Array) -> Array:
        shift, stretch, along = jnp.split(jnp.where(free, step, 0), [p, p + len(basis)])
        change = dot(axes, along)
        matrix = change[0] * frame.factor
        if len(basis):
            matrix += dot(frame.factor, _traceless(stretch, p))
        return jnp.concatenate([dot(frame.factor, shift), matrix.ravel(), change[1:]])

    return jax.vmap(in_parameters, 1, 1)(_inverse_root(restrict(information, free)))
