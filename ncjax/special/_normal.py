"""The normal law's tail."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import promote

# JAX's erfcx is right below here. Beyond, its derivative rule cancels, and it can return zero.
FRACTION_FROM = 3.0
# Terms of Laplace's continued fraction for full float64 precision at FRACTION_FROM.
FRACTION_TERMS = 36


@jax.jit
def erfcx(x: ArrayLike) -> Array:
    """The scaled complementary error function, exp(x²)·erfc(x)."""
    (x,) = promote(x)
    far = x > FRACTION_FROM
    far_x = jnp.where(far, x, FRACTION_FROM)
    fraction = far_x
    for k in range(FRACTION_TERMS, 0, -1):
        fraction = far_x + (k / 2) / fraction
    near = jax.scipy.special.erfcx(jnp.where(far, 0, x))
    return jnp.where(far, 1 / math.sqrt(math.pi) / fraction, near)


@jax.jit
def log_ndtr(x: ArrayLike) -> Array:
    """log Φ(x), the logarithm of the standard normal distribution function."""
    (x,) = promote(x)
    left, right = jnp.where(x < 0, x, 0), jnp.where(x < 0, 0, x)
    return jnp.where(
        x < 0,
        jnp.log(erfcx(-left * math.sqrt(0.5)) / 2) - (left / 2) * left,
        jnp.log1p(-jax.lax.erfc(right * math.sqrt(0.5)) / 2),
    )
