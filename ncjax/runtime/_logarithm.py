"""Logarithms that vectorise. For float64 on a CPU, XLA calls libm one element at a time.

There, `log`, `log1p` and `log_near_one` use a series in plain arithmetic, and elsewhere JAX's own
functions. The series reads bits, which have no derivative, so each function has a custom derivative
rule. All are elementwise.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._dtypes import is_double
from ncjax.runtime._platform import by_platform

# Terms of the series for atanh. On a mantissa in [√½, √2) its argument r is at most 0.172, so the
# first term left out, r²⁰/21 of the sum, is below float64's rounding.
SERIES_TERMS = 10


def split_float(x: Array, least: float = 1.0) -> tuple[Array, Array]:
    """The mantissa m in [least, 2·least) and the integer e of a positive, normal x = m·2ᵉ."""
    info = np.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    # Positive floats are ordered as their bits are, and a doubling adds one to the exponent field.
    exponent = (bits - np.asarray(least, x.dtype).view(integer)) >> info.nmant
    return lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype), exponent


@jax.jit(inline=True)  # So that it is traced once, and not for each program that is lowered.
def _by_series(x: Array, above_one: Array) -> Array:
    """log x by a series in plain arithmetic, which vectorises. `above_one` is x − 1.

    With x = m·2ᵉ, m in [√½, √2), and r = (m − 1)/(m + 1),

    log x = e·log 2 + 2·atanh r = e·log 2 + 2·(r + r³/3 + r⁵/5 + …).
    """
    mantissa, exponent = split_float(x, math.sqrt(0.5))
    # Where e = 0, m − 1 is x − 1, which the caller may know to more digits than x holds.
    offset = jnp.where(exponent == 0, above_one, mantissa - 1)
    ratio = offset * (1 / (2 + offset))
    square, total = ratio * ratio, jnp.full_like(ratio, 2 / (2 * SERIES_TERMS - 1))
    for k in range(SERIES_TERMS - 2, -1, -1):
        total = total * square + 2 / (2 * k + 1)
    value = ratio * total + math.log(2) * exponent.astype(np.int32).astype(x.dtype)
    # The bits of 0, ∞, NaN and negative numbers do not split in that way.
    edge = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


def _log_by_series(x: Array) -> Array:
    return _by_series(x, x - 1)


def _log1p_by_series(x: Array) -> Array:
    return _by_series(1 + x, x)


def _plain_near_one(x: Array, above_one: Array) -> Array:
    """log x by JAX's own functions, using `above_one` = x − 1 where x > ½."""
    return jnp.where(x > 0.5, jnp.log1p(above_one), jnp.log(x))


def _fastest(cpu: Callable[..., Array], plain: Callable[..., Array], *arrays: Array) -> Array:
    """`cpu(*arrays)` for float64 on a CPU, and otherwise `plain(*arrays)`."""
    return by_platform(cpu, plain, *arrays) if is_double(arrays[0]) else plain(*arrays)


@jax.custom_jvp
def log_near_one(x: Array, above_one: Array) -> Array:
    """log x, accurate near 1 because it also takes `above_one`, which is x − 1 to more digits.

    The derivative is taken through `x` alone.
    """
    return _fastest(_by_series, _plain_near_one, x, above_one)


log_near_one.defjvps(lambda tangent, _, x, above_one: tangent / x, None)


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, faster for float64 on a CPU."""
    return _fastest(_log_by_series, jnp.log, x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`jnp.log1p`, faster for float64 on a CPU."""
    return _fastest(_log1p_by_series, jnp.log1p, x)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def one_minus_exp(x: Array) -> Array:
    """1 − exp(−x), with a slope that stays accurate for large x."""
    # JAX takes expm1's slope as its value plus one, which cancels as the value nears −1.
    large = x > 1
    return jnp.where(large, 1 - jnp.exp(-x), -jnp.expm1(-jnp.where(large, 0, x)))
