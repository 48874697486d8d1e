"""The N-t kernel in several dimensions: the radius's law, the mgf and characteristic function.

A spherical law in p dimensions is a uniform direction times a radius, whose density has the extra
factor x^(p−1). That is a kernel like any other, and gives the normaliser, moments and draws. The
transforms depend on the direction too, and come from writing the law as a mixture of normal ones.
"""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.kernels._cut_off import CutOffKernel, NormalTKernel
from ncjax.numerics._quadrature import depth
from ncjax.runtime._dtypes import is_double, smallest
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._trees import pytree
from ncjax.special._kernel_integral import log_power_integral

# Trapezoid nodes in the log of the mixing variable: the range can be 110 long, a bump 0.045 wide.
MIXING_NODES = 4096
# Below γ = 1 the kernel is written as (1 + (1−β)x²)³ times one that is a normal mixture.
STEP_UP = 3
# The power's rise may cancel at most this share of the profile's fall, so a width stays finite.
MOST_CANCELLED = 0.75
# The least node is the smallest number to this power, which leaves room to divide by it.
LEAST_NODE_POWER = 0.75


@pytree
class RadialKernel(CutOffKernel):
    """The kernel of a spherical N-t law's radius: x^(dimension−1) times the N-t kernel.

    Attributes:
        dimension: The static number of dimensions, p.
    """

    degree: ClassVar[int] = 2
    # In 100 dimensions the mass is a narrow shell.
    refine: ClassVar[int] = 2
    dimension: int = dataclasses.field(default=1, metadata={"static": True})

    @property
    def profile(self) -> NormalTKernel:
        """The spherical law's unnormalised density along a line through its centre.

        It is one-dimensional, with the same cut-off weight β and exponent γ.
        """
        return NormalTKernel(beta=self.beta, df=self.df + (self.dimension - 1))

    def log(self, x: Array) -> Array:
        return self._log_power(x) + self.profile.log(x)

    def _log_power(self, x: Array) -> Array:
        return (self.dimension - 1) * log(x) if self.dimension > 1 else self.origin

    def log_ratio(self, x: Array, u: Array) -> Array:
        """log k(x + u) − log k(x), where k is the radius's unnormalised density.

        At x = 0, where k vanishes in several dimensions, it is log k(u) instead.
        """
        growth = jnp.where(x > 0, log1p(u / jnp.where(x > 0, x, 1)), log(u))
        return (self.dimension - 1) * growth + self.profile.log_ratio(x, u)

    def width(self, x: Array) -> Array:
        """The distance from x over which the radius's density changes appreciably.

        It is that of `profile`, lengthened where the rise of x^(dimension−1) offsets its fall.
        """
        slope = (self.dimension - 1) / jnp.where(x > 0, x, jnp.inf)
        return 1 / (
            1 / self.profile.width(x) - jnp.minimum(slope, MOST_CANCELLED / self.profile.width(x))
        )


@pytree
class RadialStudentKernel(RadialKernel):
    """The radial kernel at β = 0, whose mass is a beta function."""

    def log_mass(self) -> Array:
        return log_power_integral(self.dimension / 2, self.df / 2) - math.log(2)


def _cubic_mean(kernel: RadialKernel, precision: Array, square: Array) -> tuple[Array, Array]:
    """E(1 + (1−β)|X|²)³ for a tilted normal vector X, as a logarithm and a factor of order one.

    β and X's dimension p are those of `kernel`, and τ is `precision`. Tilted by exp(t·X), a normal
    law of precision τ has the mean t/τ. Then τ|X|² is noncentral chi-square, with p degrees of
    freedom and the noncentrality λ = t·t/τ. Its first cumulants are p + λ, 2(p + 2λ) and 8(p + 3λ),
    and a third moment is κ₁³ + 3κ₁κ₂ + κ₃. That is a polynomial in `square` = t·t, so it holds for
    a negative one too.

    `precision` and both results have shape (nodes,). The mean is exp(logarithm)·factor.
    """
    unit = (1 - kernel.beta) / precision
    noncentrality, p = square / precision, kernel.dimension
    size = lax.stop_gradient(1 + unit * (p + jnp.abs(noncentrality)))
    unit = unit / size
    # The cumulants of (1 + (1−β)|X|²)/size.
    mean = 1 / size + unit * (p + noncentrality)
    variance = 2 * unit * (unit * (p + 2 * noncentrality))
    third = 8 * unit**2 * (unit * (p + 3 * noncentrality))
    return STEP_UP * jnp.log(size), mean**3 + 3 * mean * variance + third


def mean_exponential(kernel: RadialKernel, square: Array) -> tuple[Array, Array]:
    """E exp(t·X) for a spherical N-t vector X and t·t = `square`, as a pair (logarithm, factor).

    The mean is exp(logarithm)·factor, and all are scalars. `kernel` is the density of X's radius,
    and gives the cut-off weight β, the exponent γ and the dimension p. A negative `square` gives
    the characteristic function. For γ > 0, Γ(γ)·(1 + (1−β)|x|²)^(−γ) is the integral of
    w^(γ−1)·exp(−w·(1 + (1−β)|x|²)) over w > 0. So given w, X is normal with the precision τ = β +
    2(1−β)w, and the result is J(t·t)/J(0), where

        J(s) = ∫ w^γ·exp(−w)·τ^(−p/2)·exp(s/(2τ)) d(log w).

    Nothing there oscillates, and the trapezoid rule converges geometrically. For γ < 1 the same is
    done with γ + 3, and the integrand gains `_cubic_mean`. For γ ≤ −3 the factor is NaN.
    """
    beta, c, stepped = kernel.beta, 1 - kernel.beta, kernel.gamma < 1
    gamma = jnp.where(stepped, kernel.gamma + STEP_UP, kernel.gamma)
    fixed_beta, fixed_gamma, fixed_square = lax.stop_gradient((beta, gamma, square))
    # The least w at which the integrand departs from a power: τ moves at w near β, and the tilt
    # at β²/s. At β = 0 only the tilt has a scale, |s|.
    finest = jnp.where(
        fixed_beta > 0,
        fixed_beta * jnp.minimum(1, fixed_beta / jnp.maximum(fixed_square, 0)),
        jnp.where(fixed_square == 0, 1, -fixed_square),
    )
    finest = jnp.minimum(finest, 1) / (kernel.dimension + 2)
    lower = jnp.maximum(
        jnp.log(finest) - depth(fixed_square), math.log(smallest(fixed_square)) * LEAST_NODE_POWER
    )
    upper = jnp.log(2 * (fixed_gamma + depth(fixed_square)))
    count = MIXING_NODES if is_double(fixed_square) else MIXING_NODES // 2
    # Nodes count down from the top, relative to γ, so that the main bump keeps its digits.
    step = (upper - lower) / count
    logs = upper - jnp.log(fixed_gamma) - step * np.arange(count, -1, -1, dtype=fixed_square.dtype)
    w = fixed_gamma * jnp.exp(logs)
    precision = beta + 2 * c * w
    # log(w^γ·exp(−w)), less a constant. The first term is zero, and carries γ's derivatives.
    mixing = (gamma - fixed_gamma) * logs + fixed_gamma * (logs - jnp.expm1(logs))
    mixing -= kernel.dimension / 2 * jnp.log(precision)

    def integral(square: Array) -> tuple[Array, Array, Array]:
        """∫ exp(t·x) times the density, for t·t = `square`, up to a constant factor.

        Returns (size, tilt, total), of which the integral is exp(size + tilt)·total.
        """
        log_size, factor = _cubic_mean(kernel, precision, square)
        terms = mixing + jnp.where(stepped, log_size, 0)
        top = jnp.argmax(terms + square / (2 * precision))
        # Differences from the top node avoid the rounding of a huge tilt.
        terms += (square / precision[top]) * (c * (w[top] - w) / precision)
        size = lax.stop_gradient(jnp.max(terms))
        values = jnp.exp(terms - size) * jnp.where(stepped, factor, 1)
        # Below the first node the terms are a geometric series.
        power = jnp.where(fixed_beta > 0, gamma, kernel.df / 2)
        head = values[0] * jnp.exp(-power * step) / -jnp.expm1(-power * step)
        return size, square / (2 * precision[top]), jnp.sum(values) + head

    size, tilt, total = integral(square)
    untilted_size, _, untilted_total = integral(0 * square)
    logarithm = tilt + (size - untilted_size)
    return logarithm, jnp.where(fixed_gamma > 0, total / untilted_total, jnp.nan)
