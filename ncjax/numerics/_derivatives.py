"""Derivative rules that plain autodiff cannot express.

At the edge of a domain, a value and its derivatives often come from different formulas. These
functions let a caller state the two separately.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ncjax.runtime._dtypes import largest

Tree = TypeVar("Tree")


@jax.custom_jvp
def infinite_slope(x: Array) -> Array:
    """Zero, with derivative +∞, such that a zero tangent gives zero and not NaN.

    Adding it to a result gives one parameter an infinite derivative. A plain factor of ∞ would also
    turn every other parameter's into 0·∞.
    """
    # It reads x, so that `vmap` batches the value wherever it batches the derivative.
    return jnp.where(x > 0, 0, jnp.zeros_like(x))


@infinite_slope.defjvp
def _infinite_slope_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    # Two finite factors overflow for all but zero. The barrier stops XLA from merging them.
    return infinite_slope(x), lax.optimization_barrier(tangent * largest(x)) * largest(x)


def with_value(value: Array, smooth: Array) -> Array:
    """`value`, with the derivatives of the finite array `smooth`."""
    return lax.stop_gradient(value) + (smooth - lax.stop_gradient(smooth))


def constant_where(mask: Array, x: Array) -> Array:
    """`x`, broadcast against `mask`, so that no derivative reaches it from where the mask holds."""
    return jnp.where(mask, lax.stop_gradient(x), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(function: Callable[[Any], Tree], value: Tree, argument: Any) -> Tree:
    """Return `value`, with the derivatives of `function(argument)`, which it must equal.

    The function is traced only when a derivative is taken.
    """
    return value


@functools.partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _with_derivatives_of_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    leaves, structure = jax.tree.flatten(primals[1])
    changes = dict(enumerate(jax.tree.leaves(tangents[1])))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moving).values()))

    _, change = jax.jvp(of_moving, ({i: leaves[i] for i in changes},), (changes,))
    return with_derivatives_of(function, *primals), change


def absolute(x: Array) -> Array:
    """|x|, with slope 1 at zero, so that a formula chosen by `x < 0` stays differentiable."""
    return jnp.where(x < 0, -x, x)
