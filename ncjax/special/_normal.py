"""The normal law's tail, with its Gaussian factor taken out so that nothing underflows.

Each branch of a `where` is given an argument that is safe for it: a NaN or ∞ in the branch not
taken would still spoil the gradient.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import promote
from ncjax.runtime.eager._sweeps import elementwise_function

# JAX's erfcx is accurate below this x. Beyond, its derivative rule cancels, and it can return zero.
FRACTION_FROM = 3.0
# Terms of Laplace's continued fraction for full float64 precision at FRACTION_FROM.
FRACTION_TERMS = 36


@elementwise_function
def erfcx(x: ArrayLike) -> Array:
    """The scaled complementary error function, exp(x²)·erfc(x).

    Args:
        x: A real number or array.

    Returns:
        An array with the shape of x. For large x it is near 1/(x·√π).

    Raises:
        TypeError: If x does not hold real numbers.

    Examples:
        >>> print(f"{ncjax.special.erfcx(26.6):.5f}")
        0.02120
    """
    (x,) = promote(x)
    far = x > FRACTION_FROM
    far_x = jnp.where(far, x, FRACTION_FROM)
    # Laplace's fraction: √π·erfcx(x) = 1/(x + (1/2)/(x + (2/2)/(x + (3/2)/(x + …)))).
    fraction = far_x
    for k in range(FRACTION_TERMS, 0, -1):
        fraction = far_x + (k / 2) / fraction
    near = jax.scipy.special.erfcx(jnp.where(far, 0, x))
    return jnp.where(far, 1 / math.sqrt(math.pi) / fraction, near)


@elementwise_function
def log_ndtr(x: ArrayLike) -> Array:
    """log Φ(x), the logarithm of the standard normal distribution function.

    Args:
        x: A real number or array.

    Returns:
        An array with the shape of x, accurate in relative terms in both tails.

    Raises:
        TypeError: If x does not hold real numbers.

    Examples:
        >>> print(f"{ncjax.special.log_ndtr(-40.0):.1f}")
        -804.6
    """
    (x,) = promote(x)
    # Φ(x) is erfcx(−x/√2)·exp(−x²/2)/2 on the left, and 1 − erfc(x/√2)/2 on the right.
    left, right = jnp.where(x < 0, x, 0), jnp.where(x < 0, 0, x)
    return jnp.where(
        x < 0,
        jnp.log(erfcx(-left * math.sqrt(0.5)) / 2) - (left / 2) * left,
        jnp.log1p(-jax.lax.erfc(right * math.sqrt(0.5)) / 2),
    )
