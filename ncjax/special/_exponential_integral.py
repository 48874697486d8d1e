"""The exponential integral E₁."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import promote

# The series loses a digit to cancellation here, and the fraction is still short.
SERIES_UNTIL = 1.5
# Terms for full float64 precision at SERIES_UNTIL.
SERIES_TERMS = 22
FRACTION_TERMS = 64


def _series(x: Array) -> Array:
    """E₁(x) for small x."""
    total = jnp.zeros_like(x)
    for k in range(SERIES_TERMS, 0, -1):
        total = (1 / (k * math.factorial(k)) - total) * x
    return total - np.euler_gamma - jnp.log(x)


def _fraction(x: Array) -> Array:
    """exp(x)·E₁(x) for large x."""

    def climb(below: Array, k: Array) -> tuple[Array, None]:
        return x + (2 * k - 1) - k * k / below, None

    terms = jnp.arange(FRACTION_TERMS, 0, -1, dtype=x.dtype)
    return 1 / jax.lax.scan(climb, x + (2 * FRACTION_TERMS + 1), terms, unroll=8)[0]


def _split(x: ArrayLike) -> tuple[Array, Array, Array]:
    """Which method each x takes, and a safe argument for both."""
    (x,) = promote(x)
    far = x > SERIES_UNTIL
    return far, jnp.where(far, x, SERIES_UNTIL), jnp.where(far, SERIES_UNTIL, x)


@jax.jit
def exp1(x: ArrayLike) -> Array:
    """E₁(x) = ∫ₓ^∞ exp(−t)/t dt. It is ∞ at 0, and NaN for x < 0."""
    far, large, small = _split(x)
    return jnp.where(far, jnp.exp(-large) * _fraction(large), _series(small))


@jax.jit
def scaled_exp1(x: ArrayLike) -> Array:
    """exp(x)·E₁(x), which stays representable where E₁ underflows."""
    far, large, small = _split(x)
    return jnp.where(far, _fraction(large), jnp.exp(small) * _series(small))
