"""Symmetric elimination for tiny matrices, where a LAPACK call would cost more than the work."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._dtypes import epsilon, smallest
from ncjax.runtime._fusion import materialise

# Eliminations up to this size are written out; a loop compiles faster beyond it.
UNROLLED_SIZE = 6


class FactoredQuadratic(NamedTuple):
    """A quadratic as a sum of independent parabolas, one along each of `directions`."""

    table: Array

    @property
    def directions(self) -> Array:
        return self.table[:, :-2]

    @property
    def slopes(self) -> Array:
        return self.table[:, -2]

    @property
    def curvatures(self) -> Array:
        return self.table[:, -1]


def factor_quadratic(gradient: Array, hessian: Array) -> FactoredQuadratic:
    """Factor the Hessian as LDLᵀ; the directions are the rows of L⁻¹."""
    size = len(gradient)
    later, identity = jnp.arange(size)[:, None], jnp.eye(size, dtype=hessian.dtype)

    def eliminate(j: Array | int, table: Array) -> Array:
        column, pivot = table[:, j, None], table[j, j]
        least = epsilon(table) * jnp.abs(column) + smallest(table)
        multipliers = column / jnp.where(jnp.abs(pivot) > least, pivot, least)
        return materialise(jnp.where(later > j, table - multipliers * table[j, None], table))

    table = materialise(jnp.concatenate([hessian, identity, gradient[:, None]], axis=1))
    if size > UNROLLED_SIZE:
        table = lax.fori_loop(0, size - 1, eliminate, table)
    else:
        for j in range(size - 1):
            table = eliminate(j, table)
    pivots = jnp.sum(jnp.where(identity == 1, table[:, :size], 0), axis=1, keepdims=True)
    return FactoredQuadratic(jnp.concatenate([table[:, size:], pivots], axis=1))


def restrict(hessian: Array, free: Array) -> Array:
    """The Hessian with the rows and columns that are not `free` replaced by the identity's."""
    return jnp.where(
        free[:, None] & free[None, :], hessian, jnp.eye(len(free), dtype=hessian.dtype)
    )
