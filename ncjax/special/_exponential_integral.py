"""The exponential integral E₁: a power series near zero, and a continued fraction beyond.

Both have a fixed length and run on every element, so the cost does not depend on the input.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import promote
from ncjax.runtime.eager._sweeps import elementwise_function

# The series loses a digit to cancellation here, and the fraction is still short.
SERIES_UNTIL = 1.5
# Terms for full float64 precision at SERIES_UNTIL.
SERIES_TERMS = 22
FRACTION_TERMS = 64
# Terms in each iteration of the fraction's loop: XLA fuses them, and the program stays short.
UNROLLED_TERMS = 8


def _series(x: Array) -> Array:
    """The exponential integral E₁(x) for small x, by its power series.

    It is −γ − log x − Σₖ (−x)ᵏ/(k·k!), with k from 1 and Euler's constant γ.
    """
    total = jnp.zeros_like(x)
    for k in range(SERIES_TERMS, 0, -1):
        total = (1 / (k * math.factorial(k)) - total) * x
    return total - np.euler_gamma - jnp.log(x)


def _fraction(x: Array) -> Array:
    """exp(x) times the exponential integral E₁(x) for large x, by its continued fraction.

    The fraction is 1/(x + 1 − 1²/(x + 3 − 2²/(x + 5 − …))), summed from the bottom up.
    """

    def climb(below: Array, k: Array) -> tuple[Array, None]:
        return x + (2 * k - 1) - k * k / below, None

    terms = jnp.arange(FRACTION_TERMS, 0, -1, dtype=x.dtype)
    return 1 / jax.lax.scan(climb, x + (2 * FRACTION_TERMS + 1), terms, unroll=UNROLLED_TERMS)[0]


def _split(x: ArrayLike) -> tuple[Array, Array, Array]:
    """Choose between the exponential integral's continued fraction and its series, for each x.

    Returns a mask of where x is large enough for the fraction, then x for the fraction and x for
    the series, each with a safe constant where it is not chosen.
    """
    (x,) = promote(x)
    far = x > SERIES_UNTIL
    return far, jnp.where(far, x, SERIES_UNTIL), jnp.where(far, SERIES_UNTIL, x)


@elementwise_function
def exp1(x: ArrayLike) -> Array:
    """The exponential integral, E₁(x) = ∫ₓ^∞ exp(−t)/t dt.

    Args:
        x: A real number or array, at least 0.

    Returns:
        E₁(x), with the shape of x. It is ∞ at 0, and NaN for x < 0.

    Raises:
        TypeError: If x does not hold real numbers.

    Examples:
        >>> print(f"{ncjax.special.exp1(1.0):.4f}")
        0.2194
    """
    far, large, small = _split(x)
    return jnp.where(far, jnp.exp(-large) * _fraction(large), _series(small))


@elementwise_function
def scaled_exp1(x: ArrayLike) -> Array:
    """The scaled exponential integral exp(x)·E₁(x), which is representable where E₁ underflows.

    Args:
        x: A real number or array, at least 0.

    Returns:
        An array with the shape of x. It is ∞ at 0, near 1/x for large x, and NaN for x < 0.

    Raises:
        TypeError: If x does not hold real numbers.

    Examples:
        >>> print(f"{ncjax.special.scaled_exp1(1000.0):.3e}")
        9.990e-04
    """
    far, large, small = _split(x)
    return jnp.where(far, _fraction(large), jnp.exp(small) * _series(small))
