"""The Laplace and Fourier integrals of a kernel. Both take scalars."""

import cmath
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._kernel import END_STEPS, Kernel
from ncjax.numerics._quadrature import depth, graded_rule, log_integral
from ncjax.numerics._roots import bisect_in_log
from ncjax.runtime._dtypes import epsilon, largest
from ncjax.runtime._logarithm import log1p

# The graded rule's last panel must hold a whole bump, or a dozen oscillations.
REFINE = 3
# Halvings that find a peak to rounding, anywhere in float64's range.
PEAK_STEPS = 60
# Along this ray exp(itx) decays, and so do a Gaussian and a power of 1 + x².
RAY = cmath.exp(1j * math.pi / 8)


def log_tilted_tail(kernel: Kernel, convex: tuple[Array, Array], t: Array, x: Array) -> Array:
    """log ∫ₓ^∞ exp(t·u)·k(u) du, for a log k that is concave outside the interval `convex`.

    The integrand can peak twice: near zero, and near t/β. Each peak gets a rule of its own,
    and must lie well below the square root of the largest number.
    """
    fixed, tilt, start = lax.stop_gradient((kernel, t, x))
    width, most = fixed.central_width, math.sqrt(largest(x)) / 8
    least = epsilon(x) * jnp.minimum(width, 1 / jnp.abs(tilt))

    def rising(u: Array) -> Array:
        return tilt + fixed.log_slope(u) > 0

    def gain(u: Array, step: Array) -> Array:
        return tilt * step + fixed.log_ratio(u, step)

    def log_bump(lower: Array, upper: Array) -> Array:
        peak = jnp.clip(
            bisect_in_log(rising, lower + least, upper + least, PEAK_STEPS), lower, upper
        )
        finest = least + 4 * epsilon(x) * peak

        def matters_before(step: Array) -> Array:
            return gain(peak - step, step) < depth(x)

        def matters_after(step: Array) -> Array:
            # Second derivatives weight the integrand by up to u⁴, and there is a factor du.
            return gain(peak, step) + 5 * log1p(step / (peak + width)) > -depth(x)

        before = bisect_in_log(matters_before, finest, peak - lower + finest, END_STEPS)
        after = bisect_in_log(matters_after, finest, upper - peak + finest, END_STEPS + 2)
        first = jnp.maximum(peak - before, lower)
        length = jnp.minimum(peak + after, upper) - first
        rule = graded_rule(first + width, jnp.where(length > 0, length, finest), REFINE)
        first += x - start
        inner = log_integral(lambda u: t * u + kernel.log_ratio(first, u), rule)
        return jnp.where(length > 0, t * first + kernel.log(first) + inner, -jnp.inf)

    valley = bisect_in_log(lambda u: ~rising(u), convex[0] + least, convex[1] + least, END_STEPS)
    valley = jnp.maximum(valley, start)
    near, far = jax.vmap(log_bump)(jnp.stack([start, valley]), jnp.stack([valley, valley + most]))
    return log_add(near, far)


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)). Its derivatives hold for huge arguments, unlike `logaddexp`'s."""
    larger, smaller = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    infinite = jnp.isinf(larger)
    gap = jnp.where(infinite, 0, smaller) - jnp.where(infinite, 0, larger)
    return larger + jnp.log1p(jnp.exp(gap))


def fourier_integral(kernel: Kernel, log_mass: Array, t: Array) -> Array:
    """∫₀^∞ exp(itx)·k(x) dx / exp(log_mass) for t ≥ 0, along a ray where it hardly oscillates."""
    fixed, frequency, origin = *lax.stop_gradient((kernel, t)), kernel.origin
    # The margins cover the slower fall off the real axis, and a kernel that rises at first.
    reach = jnp.minimum(1.3 * fixed.reach(origin), 1.5 * depth(t) / (RAY.imag * frequency))
    nodes, weights = graded_rule(fixed.central_width, reach, max(REFINE, kernel.refine))

    def as_complex(real: Array) -> Array:
        return lax.complex(real, jnp.zeros_like(real))

    x = RAY * as_complex(nodes)
    exponent = 1j * as_complex(t) * x + kernel.log_ratio(as_complex(origin), x)
    return RAY * jnp.sum(as_complex(weights) * jnp.exp(exponent - as_complex(log_mass)))
