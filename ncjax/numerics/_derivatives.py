"""Derivative rules that plain autodiff cannot express.

At the edge of a domain, a value and its derivatives often come from different formulas. These
elementwise functions let a caller state the two separately.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._dtypes import largest


@jax.custom_jvp
def infinite_slope(x: Array) -> Array:
    """Zero, with derivative +∞, such that a zero tangent gives zero and not NaN.

    Adding it to a result gives one parameter an infinite derivative. A plain factor of ∞ would also
    turn every other parameter's into 0·∞.
    """
    return jnp.zeros_like(x)


@infinite_slope.defjvp
def _infinite_slope_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    # Two finite factors overflow for all but zero. The barrier stops XLA from merging them.
    return infinite_slope(x), lax.optimization_barrier(tangent * largest(x)) * largest(x)


def with_value(value: Array, smooth: Array) -> Array:
    """`value`, with the derivatives of the finite array `smooth`."""
    return lax.stop_gradient(value) + (smooth - lax.stop_gradient(smooth))


def absolute(x: Array) -> Array:
    """|x|, with slope 1 at zero, so that a formula chosen by `x < 0` stays differentiable."""
    return jnp.where(x < 0, -x, x)
