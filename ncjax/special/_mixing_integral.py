"""The integral Iₙ of Baker's paper, and through it the normaliser of NC(n).

The work is done on zₙ(α) = ∫ exp(−αx²/2)·(1 + x²)^(−n) dx over the whole line, which is
Iₙ·√(2π)·exp(α/2) / (2^(n−1)·(n−1)!) and neither overflows nor underflows.

Small α takes the paper's recurrence in n. That cancels for large α, where the integrand is nearly
Gaussian and a short midpoint rule is exact. Throughout, n is a static Python int, and the
functions are elementwise in their arrays.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.runtime._arguments import check_count, is_symbolic
from ncjax.runtime._dtypes import is_double, promote
from ncjax.runtime._fusion import materialise, reciprocal
from ncjax.runtime.eager._sweeps import elementwise_call
from ncjax.special._kernel_integral import departure_from_power

# Run forward, the recurrence magnifies rounding errors by up to exp(α/2), whatever n is.
DOUBLE_RECURRENCE_UNTIL = 8.0
SINGLE_RECURRENCE_UNTIL = 3.0
# Up to this many terms are unrolled, so that XLA fuses them into one elementwise loop.
UNROLLED_TERMS = 32
# The midpoint rule's error is exp(−this): about a rounding error in float64, and in float32.
DOUBLE_ERROR_FOLDS, SINGLE_ERROR_FOLDS = 34.0, 17.0
# Distances from the real axis at which that error is bounded, as shares of the distance to the
# integrand's pole. Any of them gives a safe step.
TRIAL_HEIGHTS = np.linspace(0.01, 0.99, 99)


def check_order(n: int) -> int:
    """`n` as an int, or a ValueError unless it is a whole number of at least 1."""
    return check_count("n", n, remedy="; NormalT takes real degrees of freedom")


def _recurrence_until(like: Array) -> float:
    """The largest α for which ∫ exp(−αx²/2)·(1 + x²)^(−n) dx is computed by a recurrence in n.

    It depends on the dtype of `like`. A larger α takes the midpoint rule.
    """
    return DOUBLE_RECURRENCE_UNTIL if is_double(like) else SINGLE_RECURRENCE_UNTIL


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_recurrence(n: int, alpha: Array) -> Array:
    """zₙ(α) = ∫ exp(−αx²/2)·(1 + x²)^(−n) dx over the line, for small α, by a recurrence in n.

    The derivative of x·exp(−αx²/2)·(1 + x²)^(1−k) integrates to zero, which gives

        (2k − 2)·zₖ = (2k − 3 − α)·zₖ₋₁ + α·zₖ₋₂,

    from z₀ = √(2π/α) and z₁ = π·exp(α/2)·erfc(√(α/2)).
    """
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
    """The value and tangent of zₙ(α) = ∫ exp(−αx²/2)·(1 + x²)^(−n) dx.

    dzₙ/dα = (zₙ − zₙ₋₁)/2, since the factor x² that comes down is (1 + x²) − 1.
    """
    # Autodiff would go through √α, whose singular derivatives cancel only in exact arithmetic.
    (alpha,), (tangent,) = primals, tangents
    value = _by_recurrence(n, alpha)
    below = _by_recurrence(n - 1, alpha) if n > 1 else math.sqrt(2 * math.pi) / jnp.sqrt(alpha)
    return value, (value - below) / 2 * tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _by_midpoints(n: int, order: int, inverse_alpha: Array) -> Array:
    """√α·∫ exp(−αx²/2)·(1 + x²)^(−n) dx for large α, or its derivative of `order` m in 1/α.

    The integral is over the whole line. Rescaling x by √α makes that

        n(n+1)…(n+m−1)·∫ exp(−x²/2)·(−x²)^m·(1 + x²/α)^(−n−m) dx.

    The integrand is even, and analytic up to its poles at ±i√α, so the midpoint rule converges
    geometrically. The nodes are constants, chosen for the least α that comes here.
    """
    alpha = _recurrence_until(inverse_alpha)
    folds = DOUBLE_ERROR_FOLDS if is_double(inverse_alpha) else SINGLE_ERROR_FOLDS
    # The rule's error is the least, over heights y below the pole, of the integrand at iy
    # times exp(−2πy/step). This is the longest step that makes it exp(−folds).
    y = TRIAL_HEIGHTS * math.sqrt(alpha)
    step = np.max(2 * np.pi * y / (folds + y**2 / 2 - n * np.log1p(-(y**2) / alpha)))
    squares = np.arange(step / 2, math.sqrt(2 * folds) + step, step) ** 2
    weights = (
        2 * step * np.exp(-squares / 2) * (-squares) ** order * math.perm(n + order - 1, order)
    )
    if is_symbolic(inverse_alpha.size) or inverse_alpha.size > len(squares):
        # Unrolled, the sum is one loop over the elements and stores nothing.
        pairs = zip(squares.tolist(), weights.tolist(), strict=True)
        terms = (w / (1 + node_square * inverse_alpha) ** (n + order) for node_square, w in pairs)
        return functools.reduce(jnp.add, terms)
    shape = squares.shape + (1,) * inverse_alpha.ndim
    square, weight = (a.astype(inverse_alpha.dtype).reshape(shape) for a in (squares, weights))
    return jnp.sum(weight / (1 + square * inverse_alpha[None]) ** (n + order), axis=0)


@_by_midpoints.defjvp
def _by_midpoints_jvp(
    n: int, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # A sum of its own shares no terms with the value's, so XLA need not store them.
    return _by_midpoints(n, order, *primals), _by_midpoints(n, order + 1, *primals) * tangents[0]


def _log_normaliser(n: int, beta: Array, complement: Array) -> Array:
    """log ∫ exp(−βx²/2)·(1 + (1−β)x²)^(−n) dx over the whole line. `complement` is 1 − β.

    With α = β/(1−β) and zₙ = ∫ exp(−αx²/2)·(1 + x²)^(−n) dx, the integral is zₙ/√(1−β), or equally
    √α·zₙ/√β, which holds at β = 1 too.
    """
    large, zero = beta > _recurrence_until(beta) * complement, beta == 0
    inverse = reciprocal(jnp.where(large, beta, complement))
    # 1/α for the midpoint rule, and α for the recurrence.
    odds = jnp.where(large, complement, jnp.where(zero, 1, beta)) * inverse
    integral = jnp.where(
        large, _by_midpoints(n, 0, odds), _by_recurrence(n, jnp.where(large, 1, odds))
    )
    # Squaring saves a square root and a second logarithm.
    inside = jnp.log(materialise(integral * integral * inverse)) / 2
    # zₙ(0) = B(½, n − ½) = π·C(2n − 2, n − 1)/4^(n−1).
    student = math.log(math.pi * (math.comb(2 * n - 2, n - 1) / 4 ** (n - 1)))
    departure = departure_from_power(0.5, beta, jnp.asarray(n - 0.5, beta.dtype))
    return jnp.where(zero, student + departure, inside)


def log_nc_normaliser(n: int, beta: Array) -> Array:
    """The NC(n, β) law's log normaliser: log ∫ exp(−βx²/2)·(1 + (1−β)x²)^(−n) dx over the line."""
    return _log_normaliser(n, beta, 1 - beta)


def log_mixing_integral(n: int, alpha: ArrayLike) -> Array:
    """log Iₙ(α), where Iₙ is the integral of (z² − α)^(n−1)·exp(−z²/2) over z > √α.

    It follows the recurrence of Baker's paper where that is stable, and integrates elsewhere.

    Args:
        n: The order, a Python int of at least 1.
        alpha: A real number or array, at least 0. For NC(n, β) it is β/(1−β).

    Returns:
        log Iₙ(α), with the shape of `alpha`. It is NaN for α < 0.

    Raises:
        ValueError: If `n` is not a Python int of at least 1.
        TypeError: If `alpha` does not hold real numbers.

    Examples:
        >>> log_i = ncjax.special.log_mixing_integral(1, 0.0)  # I₁(0) = √(π/2)
        >>> print(f"{jnp.exp(log_i):.4f}")
        1.2533
    """
    return elementwise_call(_log_mixing_integral, (check_order(n),), alpha)


def _log_mixing_integral(n: int, alpha: ArrayLike) -> Array:
    """log ∫ (z² − α)^(n−1)·exp(−z²/2) dz over z > √α, with `n` unchecked; NaN for α < 0."""
    (alpha,) = promote(alpha)
    finite = jnp.where(alpha == jnp.inf, 1, alpha)
    # β = α/(1 + α), and zₙ is the normaliser times √(1−β).
    complement = 1 / (1 + finite)
    log_z = _log_normaliser(n, finite * complement, complement) - jnp.log1p(finite) / 2
    constant = (n - 1) * math.log(2) + math.lgamma(n) - math.log(2 * math.pi) / 2
    return jnp.where(alpha < 0, jnp.nan, log_z + constant - alpha / 2)
