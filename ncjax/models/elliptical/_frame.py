"""The centre and the scale matrix of one series, and the step that improves them.

With the weight w that `pull` (in `_radius.py`) gives each observation x, the likelihood is
stationary where

    centre = Σ w·x / Σ w        and        scale matrix = Σ w·(x − centre)(x − centre)ᵀ / n.

Iterating these is a minorise-maximise algorithm, and for a t it is EM (Lange, Little and Taylor,
1989). It raises the likelihood whenever w falls with the distance, which is so for γ ≥ 0. The step
is taken in the frame's own axes, where the scale matrix is near the identity however correlated the
data are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._observations import (
    Observations,
    Tile,
    filled,
    frequencies,
    is_missing,
    leave_out,
)
from ncjax.runtime._sums import dot


def squared_distances(tile: Tile) -> Array:
    """Each whitened observation's squared length (Mahalanobis distance), or 0 if it is missing."""
    return jnp.sum(filled(tile, 0) ** 2, axis=1)


class WhiteningFrame(NamedTuple):
    """A centre and a scale matrix, which define the axes in which a law is spherical.

    Attributes:
        loc: The centre, (p,).
        factor: The lower Cholesky factor of the scale matrix, (p, p).
        moves: Whether the centre is free.
        turns: Whether the factor is free.
    """

    loc: Array
    factor: Array
    moves: Array
    turns: Array

    def whiten(self, observations: Observations) -> Observations:
        """The observations as z = factor⁻¹·(x − loc)."""
        # A product with the inverse is several times as fast as a solve for each tile.
        identity = jnp.eye(len(self.loc), dtype=self.loc.dtype)
        inverse = lax.linalg.triangular_solve(self.factor, identity, lower=True, transpose_a=True)

        def whitened(tile: Tile) -> Tile:
            offsets = tile.values - self.loc[None]
            offsets = jnp.where(jnp.isnan(offsets), 0, offsets)
            z = dot(offsets, inverse)
            return leave_out(tile._replace(values=z), is_missing(tile))

        return observations.viewed(whitened)

    def reweighted(
        self, whitened: Observations, pull: Callable[[Array], Array], n_obs: Array | None
    ) -> tuple["WhiteningFrame", Array]:
        """Update the centre and the scale matrix by one step of iterative reweighting.

        `whitened` holds the data in this frame's axes, and `pull` maps their squared distances to
        weights. Returns the new frame, and the predicted gain in log-likelihood per observation.

        If `n_obs` is None the scatter is divided by the sum of the weights, which for a t has the
        same fixed point and needs no scale to be known (Kent, Tyler and Vardi, 1994).
        """

        def weights(tile: Tile) -> Array:
            return frequencies(tile) * pull(squared_distances(tile))

        total, first = whitened.total(
            lambda tile: (jnp.sum(weights(tile)), dot(weights(tile), filled(tile, 0)))
        )
        shift = jnp.where(self.moves, first / total, 0)

        def outer_products(tile: Tile) -> Array:
            offsets = filled(tile, 0) - shift[None]
            return dot(offsets.T, offsets * weights(tile)[:, None])

        divisor = total if n_obs is None else n_obs
        identity = jnp.eye(len(shift), dtype=shift.dtype)
        scatter = jnp.where(self.turns, whitened.total(outer_products) / divisor, identity)
        # The minorant's gain, to second order. The overall scale is left to the radial fit.
        anisotropy = scatter - identity * jnp.mean(jnp.diagonal(scatter))
        gain = total / divisor * jnp.sum(shift**2) / 2 + jnp.sum(anisotropy**2) / 4
        moved = self._replace(
            loc=self.loc + dot(self.factor, shift),
            factor=dot(self.factor, jnp.linalg.cholesky(scatter)),
        )
        return moved, gain
