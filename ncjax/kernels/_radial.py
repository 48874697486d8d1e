"""The N-t kernel in several dimensions: the law of the radius, and the two transforms."""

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

# Trapezoid nodes in the log of the mixing variable: the range can be 110 long, a bump 0.045 wide.
MIXING_NODES = 4096
# Below γ = 1 the kernel is written as (1 + (1−β)x²)³ times one that is a normal mixture.
STEP_UP = 3


@pytree
class RadialKernel(CutOffKernel):
    """x^(dimension−1) times the N-t kernel."""

    degree: ClassVar[int] = 2
    # In 100 dimensions the mass is a narrow shell.
    refine: ClassVar[int] = 2
    dimension: int = dataclasses.field(default=1, metadata={"static": True})

    @property
    def profile(self) -> NormalTKernel:
        return NormalTKernel(self.beta, self.df + (self.dimension - 1))

    def log(self, x: Array) -> Array:
        return self._log_power(x) + self.profile.log(x)

    def _log_power(self, x: Array) -> Array:
        return (self.dimension - 1) * log(x) if self.dimension > 1 else self.origin

    def log_ratio(self, x: Array, u: Array) -> Array:
        """From x = 0, where k vanishes, this is log k(u)."""
        growth = jnp.where(x > 0, log1p(u / jnp.where(x > 0, x, 1)), log(u))
        return (self.dimension - 1) * growth + self.profile.log_ratio(x, u)

    def width(self, x: Array) -> Array:
        slope = (self.dimension - 1) / jnp.where(x > 0, x, jnp.inf)
        return 1 / (1 / self.profile.width(x) - jnp.minimum(slope, 0.75 / self.profile.width(x)))


def _cubic_mean(kernel: RadialKernel, precision: Array, square: Array) -> tuple[Array, Array]:
    """E(1 + (1−β)|X|²)³ for a tilted normal X, as a logarithm and a factor of order one."""
    central = (1 - kernel.beta) / precision
    shifted, p = square / precision, kernel.dimension
    size = lax.stop_gradient(1 + central * (p + jnp.abs(shifted)))
    central = central / size
    # The cumulants of a noncentral chi-square law.
    mean = 1 / size + central * (p + shifted)
    variance = 2 * central * (central * (p + 2 * shifted))
    third = 8 * central**2 * (central * (p + 3 * shifted))
    return STEP_UP * jnp.log(size), mean**3 + 3 * mean * variance + third


def mean_exponential(kernel: RadialKernel, square: Array) -> tuple[Array, Array]:
    """E exp(t·X) for t·t = `square`, as a logarithm and a factor. It takes scalars.

    A negative `square` gives the characteristic function. X is normal with the precision
    β + 2(1−β)w, and the mean is taken over log w, where nothing oscillates.
    """
    beta, c, stepped = kernel.beta, 1 - kernel.beta, kernel.gamma < 1
    gamma = jnp.where(stepped, kernel.gamma + STEP_UP, kernel.gamma)
    b, g, s = lax.stop_gradient((beta, gamma, square))
    finest = jnp.where(b > 0, b * jnp.minimum(1, b / jnp.maximum(s, 0)), jnp.where(s == 0, 1, -s))
    finest = jnp.minimum(finest, 1) / (kernel.dimension + 2)
    lower = jnp.maximum(jnp.log(finest) - depth(s), math.log(smallest(s)) * 0.75)
    upper = jnp.log(2 * (g + depth(s)))
    count = MIXING_NODES if is_double(s) else MIXING_NODES // 2
    # Nodes count down from the top, relative to γ, so that the main bump keeps its digits.
    step = (upper - lower) / count
    logs = upper - jnp.log(g) - step * np.arange(count, -1, -1, dtype=s.dtype)
    w = g * jnp.exp(logs)
    precision = beta + 2 * c * w
    mixing = (gamma - g) * logs + g * (logs - jnp.expm1(logs))
    mixing -= kernel.dimension / 2 * jnp.log(precision)

    def integral(square: Array) -> tuple[Array, Array, Array]:
        log_size, factor = _cubic_mean(kernel, precision, square)
        terms = mixing + jnp.where(stepped, log_size, 0)
        top = jnp.argmax(terms + square / (2 * precision))
        # Differences from the top node avoid the rounding of a huge tilt.
        terms += (square / precision[top]) * (c * (w[top] - w) / precision)
        size = lax.stop_gradient(jnp.max(terms))
        values = jnp.exp(terms - size) * jnp.where(stepped, factor, 1)
        # Below the first node the terms are a geometric series.
        power = jnp.where(b > 0, gamma, kernel.df / 2)
        head = values[0] * jnp.exp(-power * step) / -jnp.expm1(-power * step)
        return size, square / (2 * precision[top]), jnp.sum(values) + head

    (size, tilt, total), (plain_size, _, plain_total) = integral(square), integral(0 * square)
    return tilt + (size - plain_size), jnp.where(g > 0, total / plain_total, jnp.nan)
