"""The family's kernels: a power law with an exponential or a Gaussian cut-off."""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._kernel import Kernel, log1p_square
from ncjax.kernels._tilting import log_tilted_tail
from ncjax.numerics._derivatives import infinite_slope
from ncjax.numerics._quadrature import depth, log_integral
from ncjax.runtime._dtypes import epsilon, largest
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._mapping import elementwise
from ncjax.runtime._trees import pytree
from ncjax.special._kernel_integral import (
    departure_from_power,
    log_peak,
    log_power_integral,
    log_r,
)
from ncjax.special._mixing_integral import log_nc_normaliser

# Derivatives in β weight the integrand by up to x⁴. It is followed for their sake to this x,
# which is past the cut-off for the smallest β of the domain.
DERIVATIVE_REACH = 1e7


@pytree
class CutOffKernel(Kernel):
    """x^(dimension−1)·exp(−βxⁿ/n)·(1 + (1−β)xⁿ)^(−γ), where n is the `degree`.

    It holds df = nγ − dimension, the tail's power at β = 0, so that a small df keeps its digits.
    """

    degree: ClassVar[int]
    beta: Array
    df: Array

    @property
    def gamma(self) -> Array:
        return (self.df + self.dimension) / self.degree

    @property
    def tail_power(self) -> Array:
        return jnp.where(self.beta == 0, self.df, jnp.inf)

    def mode(self) -> Array:
        """In one dimension."""
        pull = -self.degree * self.gamma * (1 - self.beta)
        apart = pull > self.beta
        power = (pull - self.beta) / jnp.where(apart, self.beta * (1 - self.beta), 1)
        return jnp.where(apart, jnp.where(apart, power, 1) ** (1 / self.degree), 0)

    def regular(self) -> tuple[Self, Array]:
        singular = (self.beta == 0) & (self.df <= self.degree)
        kernel = dataclasses.replace(self, beta=jnp.where(singular, 0, self.beta))
        return kernel, infinite_slope(jnp.where(singular, self.beta, 0))

    def _as_r(self, order: Array | float, exponent: Array | float) -> tuple[Array, ...]:
        """R's arguments for ∫ x^order·k^exponent, and the μ of the substitution t = μ·xⁿ."""
        n, beta = self.degree, self.beta
        stretch = 1 + (2 * exponent / n - 1) * beta
        a = self.origin + (order + self.dimension) / n
        excess = (self.df - order) / n + (exponent - 1) * self.gamma
        return a, 2 * exponent / n * beta / stretch, excess, stretch

    def log_weighted_mass(self, order: Array, exponent: Array) -> Array:
        """The exponent leaves x^(dimension−1) alone, as the entropy in that dimension needs."""
        a, beta, excess, stretch = self._as_r(order, exponent)
        return log_r(a, beta, excess) - a * jnp.log(stretch) - math.log(self.degree)

    def log_shape_moment(self, order: float) -> Array:
        a, beta, excess, _ = self._as_r(0.0, 1.0)
        shift = lax.stop_gradient(jnp.where(excess < 0, log_peak(a, beta, excess), 0))
        step = order / self.degree
        return log_r(a + step, beta, excess - step, shift) - log_r(a, beta, excess, shift)

    def peak(self, order: Array | float = 0.0) -> Array:
        *arguments, stretch = self._as_r(order, 1.0)
        return jnp.exp((log_peak(*arguments) - log(stretch)) / self.degree)

    def log_far_mills(self, x: Array) -> Array:
        n, df, zero = self.degree, self.df, self.beta == 0
        # Past this much cut-off, the ratio is lost in the rounding of log k.
        most = lax.stop_gradient((epsilon(x) ** -2 / jnp.where(zero, 1, self.beta)) ** (1 / n))
        near = jnp.where(zero, x, jnp.minimum(x, most))
        cut = self.beta * near if n == 1 else (self.beta * near) * near
        total = df + jnp.where(zero, 1, cut)
        hazard = (total + jnp.sqrt(total**2 + 4 * n * jnp.where(zero, 1, cut))) / 2
        hazard = jnp.where((df <= 0) & (cut < 1), jnp.nan, hazard)
        # At β = 0, the derivatives in β come from the mean and variance of a Pareto law.
        cut = jnp.where(zero, cut / n, 0)
        mean = n / jnp.where(df > n, df - n, 1)
        variance = mean**2 * df / jnp.where(df > 2 * n, df - 2 * n, 1)
        return log(x) - log(jnp.where(zero, df, hazard)) + cut * (cut * variance / 2 - mean)


@pytree
class NormalTKernel(CutOffKernel):
    """exp(−βx²/2)·(1 + (1−β)x²)^(−γ)."""

    degree: ClassVar[int] = 2

    def log(self, x: Array) -> Array:
        return -(self.beta / 2 * x) * x - self.gamma * log1p_square(1 - self.beta, x)

    def log_mass(self) -> Array:
        def inside(kernel: Kernel) -> Array:
            origin = kernel.origin
            rule, size = kernel.rule_from(origin, lax.stop_gradient(kernel).reach(origin))
            return log_integral(lambda u: kernel.log_ratio(origin, u), rule, size)

        zero, excess = self.beta == 0, self.df / 2
        at_zero = log_power_integral(0.5, excess) + departure_from_power(0.5, self.beta, excess)
        safe = NormalTKernel(jnp.where(zero, 1, self.beta), self.df)
        return jnp.where(zero, at_zero - math.log(2), elementwise(inside, safe))

    def _bend(self, x: Array) -> Array:
        """The slope of log(1 + (1−β)x²) against x²."""
        return (1 - self.beta) / (1 + (1 - self.beta) * x * x)

    def log_ratio(self, x: Array, u: Array) -> Array:
        gain = u * (2 * x + u)
        beta, gamma, bend = (
            a.astype(gain.dtype) for a in (self.beta, self.gamma, self._bend(x.real))
        )
        return -beta / 2 * gain - gamma * log1p(bend * gain)

    def width(self, x: Array) -> Array:
        power = 2 * jnp.abs(self.gamma) * self._bend(x)
        return 1 / ((self.beta + power) * x + jnp.sqrt(self.beta + power + self._bend(x)))

    def reach(self, x: Array) -> Array:
        fall = depth(x) + 2 * jnp.maximum(-self.gamma, 0)

        def by_power(df: Array) -> Array:
            # Past overflow, JAX 0.12's expm1 gives NaN.
            finite = df * math.log(largest(x) / 4) > 2 * fall
            return jnp.where(finite, jnp.expm1(2 * fall / df) / self._bend(x), jnp.inf)

        for_derivatives = jnp.minimum(by_power(self.df - 4), DERIVATIVE_REACH**2)
        gain = jnp.minimum(2 * fall / self.beta, jnp.maximum(by_power(self.df), for_derivatives))
        gain = jnp.minimum(gain, largest(x) / 16)
        return gain / (x + jnp.sqrt(x * x + gain))

    def steepened(self) -> tuple[Array, list[tuple[Array, Kernel]]]:
        pull, c = 2 * self.gamma * (1 - self.beta), 1 - self.beta
        return self.beta + pull, [(pull * c, self._steeper())]

    def _steeper(self) -> Kernel:
        return NormalTKernel(self.beta, self.df + 2)

    def _inflections(self) -> tuple[Array, Array]:
        """The ends of the one interval on which log k is convex, which may be empty."""
        beta, c = self.beta, 1 - self.beta
        pull = 2 * self.gamma * c
        root = jnp.sqrt(pull * (pull - 8 * beta))
        half_sum = pull / 2 - beta + jnp.copysign(root, pull) / 2
        ends = (beta + pull) / half_sum, half_sum / beta
        ends = jnp.minimum(*ends) / c, jnp.maximum(*ends) / c
        lower, upper = (jnp.sqrt(jnp.where((end > 0) & (c > 0), end, 0)) for end in ends)
        return lower, upper

    def log_tilted_tail(self, t: Array, x: Array) -> Array:
        zero = self.beta == 0
        safe = NormalTKernel(jnp.where(zero, 1, self.beta), self.df)
        # So far out, all but the Gaussian factor's share is lost in rounding.
        huge = t > safe.beta * (math.sqrt(largest(t)) / 16)
        far, near = jnp.where(huge, t, 0), jnp.where(huge, 0, t)
        convex = lax.stop_gradient(safe)._inflections()
        value = elementwise(log_tilted_tail, safe, convex, near, x)
        return jnp.where(zero, jnp.inf, jnp.where(huge, far / 2 * (far / safe.beta), value))


@pytree
class NCKernel(NormalTKernel):
    """The N-t kernel for the whole number γ = n, whose mass has a closed form."""

    n: int = dataclasses.field(metadata={"static": True})

    def log_mass(self) -> Array:
        return log_nc_normaliser(self.n, self.beta) - math.log(2)


@pytree
class StudentKernel(NormalTKernel):
    """The N-t kernel at β = 0, whose moments are beta functions."""

    def log_mass(self) -> Array:
        return log_power_integral(0.5, self.df / 2) - math.log(2)

    def log_weighted_mass(self, order: Array, exponent: Array) -> Array:
        a, _, excess, _ = self._as_r(order, exponent)
        return log_power_integral(a, excess) - math.log(2)

    def log_shape_moment(self, order: float) -> Array:
        return self.log_moment(order)

    def _steeper(self) -> Kernel:
        return StudentKernel(self.beta, self.df + 2)

    def log_tilted_tail(self, t: Array, x: Array) -> Array:
        return Kernel.log_tilted_tail(self, t, x)
