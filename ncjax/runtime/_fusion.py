"""Steering XLA's fusion on the CPU, which decides both compile time and speed.

XLA fuses elementwise operations into loops, and recomputes a shared term in each loop that reads it
unless it thinks the term costly. A division counts as costly. So `materialise` adds one where a
term should be stored, and `reciprocal` avoids them where terms should fuse. Both are elementwise.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


def materialise(x: Array) -> Array:
    """`x` unchanged, in a form that makes XLA compute it and its derivatives once and store them.

    XLA copies cheap arithmetic into every consumer, which for second derivatives multiplies the
    program tenfold. JAX 0.10 drops an `optimization_barrier` before that happens, but a
    division is never copied. So this divides by 1, or by 2 if x is NaN, which XLA cannot rule out.
    """
    x = jnp.asarray(x)
    return x / lax.select(x != x, lax.full_like(x, 2), lax.full_like(x, 1))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x, whose derivatives of every order need no further division."""
    return 1 / x


# d(1/x) = −dx·(1/x)², from the value already computed.
reciprocal.defjvps(lambda tangent, value, _: -(tangent * value) * value)
