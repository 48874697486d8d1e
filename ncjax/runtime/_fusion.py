"""Steering XLA's fusion on the CPU, which decides both compile time and speed.

XLA fuses elementwise operations into loops, and recomputes a shared term in each loop that reads it
unless it thinks the term costly. A division counts as costly. So `materialise` adds one where a
term should be stored, and `reciprocal` avoids them where terms should fuse. Both are elementwise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from ncjax.runtime._platform import lower_by_platform

_materialise = Primitive("materialise")
_PROBE = np.zeros((), np.float32)


def materialise(x: Array) -> Array:
    """`x`, computed once and stored; likewise its derivatives.

    XLA copies cheap arithmetic into every consumer, which for second derivatives multiplies the
    program tenfold. JAX 0.10 drops an `optimization_barrier` before that happens, but a
    division is never copied, so on the CPU this divides by a one that XLA cannot see through.
    """
    return _materialise.bind(jnp.asarray(x))


def is_staging() -> bool:
    """Whether a caller's `jit` or loop is being traced. It takes even concrete operations."""
    return isinstance(_materialise.bind(_PROBE), jax.core.Tracer)


# To every transformation it is the identity. Being a linear primitive, it also marks tangents and
# cotangents, and only its lowering for the CPU does anything.
_materialise.def_abstract_eval(lambda x: x)
ad.deflinear2(_materialise, lambda cotangent, _: [_materialise.bind(cotangent)])
batching.defvectorized(_materialise)
# The divisor is 1 unless x is NaN, which XLA cannot rule out.
lower_by_platform(
    _materialise, lambda on_cpu, x: x / jax.lax.select(x != x, x, jnp.ones_like(x)) if on_cpu else x
)
_materialise.def_impl(lambda x: x)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x, whose derivatives of every order need no further division."""
    return 1 / x


# d(1/x) = −dx·(1/x)², from the value already computed.
reciprocal.defjvps(lambda tangent, value, _: -(tangent * value) * value)
