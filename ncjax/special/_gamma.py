"""The logarithm of a ratio of gamma functions, computed without cancellation.

Two Stirling series are subtracted analytically, term by term. With Bernoulli's numbers B,

    log Γ(z) = (z − ½)·log z − z + log(2π)/2 + Σₖ B₂ₖ / (2k·(2k − 1)·z^(2k−1)).
"""

import jax.numpy as jnp
from jax import Array

from ncjax.runtime._fusion import materialise, reciprocal

# Stirling's series, cut after these terms, is exact in float64 from SHIFT upward.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
SHIFT = 8


def _stirling_remainder(inverse: Array) -> Array:
    """log Γ(z) − ((z − ½)·log z − z + log(2π)/2) by Stirling's series, given `inverse` = 1/z."""
    total = STIRLING[-1] * inverse
    for coefficient in STIRLING[-2::-1]:
        total = (total * inverse + coefficient) * inverse
    return total


def log_gamma_ratio(x: Array, a: Array | float) -> Array:
    """log Γ(x + a) − log Γ(x), for x > 0 and a ≥ 0, which broadcast.

    The difference of two `gammaln` calls has four digits left in float32 at x = 500.
    """
    small = x < SHIFT
    low, high = jnp.where(small, x, 1), jnp.where(small, x + SHIFT, x)
    # A small x is raised by Γ(x + 8) = Γ(x)·x(x+1)…(x+7). `shrink` keeps that product from
    # overflowing, and cancels in the ratio of two of them.
    shrink = reciprocal(SHIFT + a + jnp.zeros_like(x)) ** 2

    def rising(x: Array) -> Array:
        # Paired from both ends, with q = x(x+7), the factors are q, q + 6, q + 10 and q + 12.
        outer = x * (x + 7) * shrink
        return materialise(
            outer * (outer + 6 * shrink) * (outer + 10 * shrink) * (outer + 12 * shrink)
        )

    steps = jnp.log(rising(low) * reciprocal(rising(low + a)))
    inverse = reciprocal(high)
    leading = (high - 0.5) * jnp.log1p(a * inverse) + a * (jnp.log(high + a) - 1)
    remainder = _stirling_remainder(reciprocal(high + a)) - _stirling_remainder(inverse)
    return materialise(leading + remainder + jnp.where(small, steps, 0))
