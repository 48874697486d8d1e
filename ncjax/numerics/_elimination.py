"""Symmetric elimination for tiny matrices, where a LAPACK call would cost more than the work.

With H = LDLᵀ, L unit lower triangular and D diagonal, the step p = L⁻ᵀy separates a quadratic:

    gᵀp + pᵀHp/2 = Σᵢ (L⁻¹g)ᵢ·yᵢ + Dᵢ·yᵢ²/2.

Unlike Cholesky's factors, these can hold an indefinite H, and D has as many negative elements as H
has negative eigenvalues (Sylvester's law of inertia). So a caller can treat each parabola on its
own. Everything here takes one problem; a batch comes from `vmap`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._dtypes import epsilon, smallest
from ncjax.runtime._fusion import materialise

# Eliminations up to this size are unrolled; a loop compiles faster beyond it.
UNROLLED_SIZE = 6


class FactoredQuadratic(NamedTuple):
    """A quadratic as a sum of independent parabolas, one along each of `directions`.

    Attributes:
        table: Shape (size, size + 2): the columns of L⁻¹, then L⁻¹g, then D's diagonal.
    """

    table: Array

    @property
    def directions(self) -> Array:
        """The directions, as rows of a (size, size) matrix, along which the quadratic separates.

        They are the rows of L⁻¹ for the Hessian H = LDLᵀ, and so are conjugate under H.
        """
        return self.table[:, :-2]

    @property
    def slopes(self) -> Array:
        """The quadratic's first derivative at zero along each of `directions`, of shape (size,)."""
        return self.table[:, -2]

    @property
    def curvatures(self) -> Array:
        """The quadratic's second derivative along each of `directions`, of shape (size,)."""
        return self.table[:, -1]


def factor_quadratic(gradient: Array, hessian: Array) -> FactoredQuadratic:
    """Split the quadratic gᵀp + pᵀHp/2 into independent parabolas, by factoring H as LDLᵀ.

    The gradient g has shape (size,) and the Hessian H (size, size). L is unit lower triangular, and
    D diagonal. Gaussian elimination without row exchanges multiplies by L⁻¹ from the left, so it
    takes the table [H | I | g] to [DLᵀ | L⁻¹ | L⁻¹g]. The result gives each parabola's direction (a
    row of L⁻¹), slope (in L⁻¹g) and curvature (in D).
    """
    size = len(gradient)
    row, identity = jnp.arange(size)[:, None], jnp.eye(size, dtype=hessian.dtype)

    def eliminate(j: Array | int, table: Array) -> Array:
        column, pivot = table[:, j, None], table[j, j]
        # A vanishing pivot is raised until no multiplier exceeds 1/ε, which keeps all finite.
        least = epsilon(table) * jnp.abs(column) + smallest(table)
        multipliers = column / jnp.where(jnp.abs(pivot) > least, pivot, least)
        return materialise(jnp.where(row > j, table - multipliers * table[j, None], table))

    table = materialise(jnp.concatenate([hessian, identity, gradient[:, None]], axis=1))
    if size > UNROLLED_SIZE:
        table = lax.fori_loop(0, size - 1, eliminate, table)
    else:
        for j in range(size - 1):
            table = eliminate(j, table)
    pivots = jnp.sum(jnp.where(identity == 1, table[:, :size], 0), axis=1, keepdims=True)
    return FactoredQuadratic(table=jnp.concatenate([table[:, size:], pivots], axis=1))


def restrict(hessian: Array, free: Array) -> Array:
    """The Hessian with the rows and columns that are not `free` replaced by the identity's.

    `free` is a mask of shape (size,). A Newton step then leaves the coordinates that are not free
    where they are, if their gradient is zero.
    """
    return jnp.where(
        free[:, None] & free[None, :], hessian, jnp.eye(len(free), dtype=hessian.dtype)
    )
