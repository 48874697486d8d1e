"""The paper's Iₙ, and through it the normaliser of NC(n).

The work is done on zₙ(α) = ∫ exp(−αx²/2)·(1 + x²)^(−n) dx over the whole line, which is
Iₙ·√(2π)·exp(α/2) / (2^(n−1)·(n−1)!) and neither overflows nor underflows.
"""

import functools
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import is_double, promote
from ncjax.runtime._fusion import materialise, reciprocal
from ncjax.special._kernel_integral import departure_from_power

# Run forward, the recurrence magnifies rounding errors by up to exp(α/2), whatever n is.
DOUBLE_RECURRENCE_UNTIL = 8.0
SINGLE_RECURRENCE_UNTIL = 3.0
# Up to this many terms are written out, so that XLA fuses them into one elementwise loop.
UNROLLED_TERMS = 32


def check_order(n: int) -> int:
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(
            f"n must be a Python int >= 1, but is {n!r}; NormalT takes real degrees of freedom"
        )
    return int(n)


def _recurrence_until(like: Array) -> float:
    return DOUBLE_RECURRENCE_UNTIL if is_double(like) else SINGLE_RECURRENCE_UNTIL


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_recurrence(n: int, alpha: Array) -> Array:
    """zₙ(α) for small α."""
    root = jnp.sqrt(alpha / 2)

    def step(pair: tuple[Array, Array], k: Array | int) -> tuple[tuple[Array, Array], None]:
        scaled_before, last = pair
        return (alpha * last, ((2 * k - 3 - alpha) * last + scaled_before) / (2 * k - 2)), None

    # The pair is (α·zₖ₋₁, zₖ), since z₀ alone is infinite at α = 0.
    pair = (2 * math.sqrt(math.pi) * root, math.pi * jnp.exp(alpha / 2) * lax.erfc(root))
    if n > UNROLLED_TERMS:
        return lax.scan(step, pair, jnp.arange(2, n + 1, dtype=alpha.dtype))[0][1]
    for k in range(2, n + 1):
        pair, _ = step(pair, k)
    return pair[1]


@_by_recurrence.defjvp
def _by_recurrence_jvp(
    n: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Autodiff would go through √α, whose singular derivatives cancel only in exact arithmetic.
    (alpha,), (tangent,) = primals, tangents
    value = _by_recurrence(n, alpha)
    below = _by_recurrence(n - 1, alpha) if n > 1 else math.sqrt(2 * math.pi) / jnp.sqrt(alpha)
    return value, (value - below) / 2 * tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _by_midpoints(n: int, order: int, inverse_alpha: Array) -> Array:
    """√α·zₙ(α) for large α, or its derivative of some `order` in 1/α.

    This is √(2π) times the mean of (1 + x²/α)^(−n) under a standard normal law.
    """
    alpha = _recurrence_until(inverse_alpha)
    digits = 34.0 if is_double(inverse_alpha) else 17.0
    # The rule's error is the least, over heights y below the pole, of the integrand at iy
    # times exp(−2πy/step). This is the longest step that makes it exp(−digits).
    y = np.linspace(0.01, 0.99, 99) * math.sqrt(alpha)
    step = np.max(2 * np.pi * y / (digits + y**2 / 2 - n * np.log1p(-(y**2) / alpha)))
    squares = np.arange(step / 2, math.sqrt(2 * digits) + step, step) ** 2
    weights = (
        2 * step * np.exp(-squares / 2) * (-squares) ** order * math.perm(n + order - 1, order)
    )
    if inverse_alpha.size > len(squares):
        # Written out, the sum is one loop over the elements and stores nothing.
        pairs = zip(squares.tolist(), weights.tolist(), strict=True)
        terms = (w / (1 + square * inverse_alpha) ** (n + order) for square, w in pairs)
        return functools.reduce(jnp.add, terms)
    shape = squares.shape + (1,) * inverse_alpha.ndim
    columns = [a.astype(inverse_alpha.dtype).reshape(shape) for a in (squares, weights)]
    return jnp.sum(columns[1] / (1 + columns[0] * inverse_alpha[None]) ** (n + order), axis=0)


@_by_midpoints.defjvp
def _by_midpoints_jvp(
    n: int, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # A sum of its own shares no terms with the value's, so XLA need not store them.
    return _by_midpoints(n, order, *primals), _by_midpoints(n, order + 1, *primals) * tangents[0]


def _log_normaliser(n: int, beta: Array, complement: Array) -> Array:
    """log ∫ exp(−βx²/2)·(1 + (1−β)x²)^(−n) dx. `complement` is 1 − β."""
    large, zero = beta > _recurrence_until(beta) * complement, beta == 0
    inverse = reciprocal(jnp.where(large, beta, complement))
    odds = jnp.where(large, complement, jnp.where(zero, 1, beta)) * inverse
    integral = jnp.where(
        large, _by_midpoints(n, 0, odds), _by_recurrence(n, jnp.where(large, 1, odds))
    )
    inside = jnp.log(materialise(integral * integral * inverse)) / 2
    student = math.log(math.pi * (math.comb(2 * n - 2, n - 1) / 4 ** (n - 1)))
    departure = departure_from_power(0.5, beta, jnp.asarray(n - 0.5, beta.dtype))
    return jnp.where(zero, student + departure, inside)


def log_nc_normaliser(n: int, beta: Array) -> Array:
    """log R(1/2) for the whole number γ = n."""
    return _log_normaliser(n, beta, 1 - beta)


def log_mixing_integral(n: int, alpha: ArrayLike) -> Array:
    """log Iₙ(α), where Iₙ is the integral of (z² − α)^(n−1)·exp(−z²/2) over z > √α.

    It follows the paper's recurrence where that is stable, and integrates elsewhere.
    `n` is a Python int, at least 1. The result is NaN for α < 0.
    """
    return _log_mixing_integral(check_order(n), alpha)


@functools.partial(jax.jit, static_argnums=0)
def _log_mixing_integral(n: int, alpha: ArrayLike) -> Array:
    (alpha,) = promote(alpha)
    finite = jnp.where(alpha == jnp.inf, 1, alpha)
    complement = 1 / (1 + finite)
    log_z = _log_normaliser(n, finite * complement, complement) - jnp.log1p(finite) / 2
    constant = (n - 1) * math.log(2) + math.lgamma(n) - math.log(2 * math.pi) / 2
    return jnp.where(alpha < 0, jnp.nan, log_z + constant - alpha / 2)
