"""The Laplace and Fourier integrals of a kernel, for the mgf and the characteristic function.

Tilting k by exp(tx) can move its mass far out, so the Laplace integral first searches for where the
mass is. The Fourier integral leaves the real axis, so that its oscillation turns into decay. Both
take scalars and return a scalar; `elementwise` maps them over arrays.
"""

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
# Bisection steps that find a peak to rounding, anywhere in float64's range.
PEAK_STEPS = 60
# Along this ray exp(itx) decays, and so do a Gaussian and a power of 1 + x².
RAY = cmath.exp(1j * math.pi / 8)
# On the ray a Gaussian needs cos(π/4)^(−½) = 1.19 times its reach on the real axis.
RAY_REACH_MARGIN = 1.3
# exp(itx) is integrated to this many times the usual depth, for a kernel that rises at first.
RAY_DEPTH_MARGIN = 1.5
# Second derivatives weight the integrand by up to u⁴, and there is a factor du.
WEIGHT_POWER = 5


def log_tilted_tail(kernel: Kernel, convex: tuple[Array, Array], t: Array, x: Array) -> Array:
    """log ∫ₓ^∞ exp(t·u)·k(u) du, for scalars and the unnormalised density k = `kernel`.

    log k must be concave outside the interval `convex`. The integrand can peak twice: near zero,
    and near t/β if k has the factor exp(−βu²/2). Any valley between the two lies in `convex`, where
    the slope of log k rises. The range is split there, and each peak gets a quadrature rule of its
    own. Both must lie well below the square root of the largest float.
    """
    fixed, tilt, start = lax.stop_gradient((kernel, t, x))
    width, most = fixed.central_width, math.sqrt(largest(x)) / 8
    # A negligible length, which keeps the ends of a bisection in log u positive.
    least = epsilon(x) * jnp.minimum(width, 1 / jnp.abs(tilt))

    def rising(u: Array) -> Array:
        return tilt + fixed.log_slope(u) > 0

    def gain(u: Array, step: Array) -> Array:
        """The rise in log(exp(t·u)·density) from u to u + step."""
        return tilt * step + fixed.log_ratio(u, step)

    def log_bump(lower: Array, upper: Array) -> Array:
        """log ∫ exp(t·u)·density du over a range with one peak; −∞ if the range is empty."""
        peak = jnp.clip(
            bisect_in_log(rising, lower + least, upper + least, PEAK_STEPS), lower, upper
        )
        # The shortest step that rounding does not lose beside the peak.
        finest = least + 4 * epsilon(x) * peak

        def matters_before(step: Array) -> Array:
            return gain(peak - step, step) < depth(x)

        def matters_after(step: Array) -> Array:
            return gain(peak, step) + WEIGHT_POWER * log1p(step / (peak + width)) > -depth(x)

        before = bisect_in_log(matters_before, finest, peak - lower + finest, END_STEPS)
        after = bisect_in_log(matters_after, finest, upper - peak + finest, END_STEPS + 2)
        first = jnp.maximum(peak - before, lower)
        length = jnp.minimum(peak + after, upper) - first
        rule = graded_rule(first + width, jnp.where(length > 0, length, finest), REFINE)
        # This adds zero, but moves the rule with x, which gives the derivatives in x.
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
    """∫₀^∞ exp(itx)·k(x) dx / exp(log_mass), for the density k = `kernel` and a scalar t ≥ 0.

    It integrates along a ray in the complex plane, where the integrand hardly oscillates. The
    kernels are singular only on the imaginary and the negative axes, and the integrand decays
    between the positive axis and `RAY`. So by Cauchy's theorem both paths give the same complex
    number.
    """
    fixed, frequency = lax.stop_gradient((kernel, jnp.abs(t)))  # At −0 the reach would be −∞.
    origin = kernel.origin
    # The integrand ends with the kernel, or with |exp(itx)| = exp(−t·Im x) if that is sooner.
    reach = jnp.minimum(
        RAY_REACH_MARGIN * fixed.reach(origin), RAY_DEPTH_MARGIN * depth(t) / (RAY.imag * frequency)
    )
    nodes, weights = graded_rule(fixed.central_width, reach, max(REFINE, kernel.refine))

    def as_complex(real: Array) -> Array:
        return lax.complex(real, jnp.zeros_like(real))

    x = RAY * as_complex(nodes)
    exponent = 1j * as_complex(t) * x + kernel.log_ratio(as_complex(origin), x)
    return RAY * jnp.sum(as_complex(weights) * jnp.exp(exponent - as_complex(log_mass)))
