"""Kernels: unnormalised densities on x ≥ 0, with what it takes to integrate them."""

import abc
import dataclasses
import math
from typing import TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.numerics._dtypes import largest
from ncjax.numerics._mapping import elementwise
from ncjax.numerics._quadrature import CUTOFF_SHARE, Rule, depth, graded_rule, log_integral
from ncjax.special._kernel_integral import departure_from_power, log_power_integral
from ncjax.special._mixing_integral import log_nc_normaliser

T = TypeVar("T")

# Derivatives in β weight the integrand by up to x⁴. It is followed for their sake to this x,
# which is past the cut-off for the smallest β of the domain.
DERIVATIVE_REACH = 1e7


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def log1p_square(c: Array | float, x: Array) -> Array:
    """log(1 + c·x²) with one logarithm, also where x² overflows."""
    size = jnp.abs(x)
    huge = (size > math.sqrt(largest(x)) / 4) & (c > 0)
    root = jnp.sqrt(jnp.where(c > 0, c, 1))
    small = jnp.where(huge, 0, x)
    value = jnp.log1p(jnp.where(huge, root * size, c * small * small))
    return jnp.where(huge, 2 * value, value)


class Kernel(abc.ABC):
    """A positive function k on x ≥ 0 with k(0) = 1. Its fields are arrays that broadcast.

    `log` and `log_mass` take arrays. The other methods take a kernel of scalars.
    """

    @abc.abstractmethod
    def log(self, x: Array) -> Array:
        """log k(x)."""

    @abc.abstractmethod
    def log_mass(self) -> Array:
        """log ∫₀^∞ k."""

    @abc.abstractmethod
    def log_ratio(self, x: Array, u: Array) -> Array:
        """log k(x + u) − log k(x), without cancellation."""

    @abc.abstractmethod
    def width(self, x: Array) -> Array:
        """The distance from x over which k changes appreciably."""

    @abc.abstractmethod
    def reach(self, x: Array) -> Array:
        """The distance from x beyond which the rest of the tail is negligible."""

    def rule_from(self, x: Array, reach: Array) -> tuple[Rule, Array]:
        """A rule on [0, reach] for k(x + u)/k(x), and roughly that ratio's largest logarithm."""
        fixed, x, reach = lax.stop_gradient((self, x, reach))
        # A kernel that rises at first is largest near its cut-off.
        size = jnp.maximum(fixed.log_ratio(x, CUTOFF_SHARE * reach), 0)
        return graded_rule(fixed.width(x), reach), size

    def log_integral_from(self, x: Array, reach: Array) -> Array:
        """log ∫ k(x + u)/k(x) du over [0, reach]."""
        return log_integral(lambda u: self.log_ratio(x, u), *self.rule_from(x, reach))


@pytree
class NormalTKernel(Kernel):
    """exp(−βx²/2)·(1 + (1−β)x²)^(−γ). It holds df = 2γ − 1, so that a small df keeps its digits."""

    beta: Array
    df: Array

    @property
    def gamma(self) -> Array:
        return (self.df + 1) / 2

    def log(self, x: Array) -> Array:
        return -(self.beta / 2 * x) * x - self.gamma * log1p_square(1 - self.beta, x)

    def log_mass(self) -> Array:
        def inside(kernel: Kernel) -> Array:
            origin = jnp.zeros((), self.beta.dtype)
            return kernel.log_integral_from(origin, kernel.reach(origin))

        zero, excess = self.beta == 0, self.df / 2
        at_zero = log_power_integral(0.5, excess) + departure_from_power(0.5, self.beta, excess)
        safe = NormalTKernel(jnp.where(zero, 1, self.beta), self.df)
        return jnp.where(zero, at_zero - math.log(2), elementwise(inside, safe))

    def _bend(self, x: Array) -> Array:
        """The slope of log(1 + (1−β)x²) against x²."""
        return (1 - self.beta) / (1 + (1 - self.beta) * x * x)

    def log_ratio(self, x: Array, u: Array) -> Array:
        gain = u * (2 * x + u)
        return -self.beta / 2 * gain - self.gamma * jnp.log1p(self._bend(x) * gain)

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
        return gain / (x + jnp.sqrt(x * x + gain))


@pytree
class NCKernel(NormalTKernel):
    """The N-t kernel for the whole number γ = n, whose mass has a closed form."""

    n: int = dataclasses.field(metadata={"static": True})

    def log_mass(self) -> Array:
        return log_nc_normaliser(self.n, self.beta) - math.log(2)


@pytree
class StudentKernel(NormalTKernel):
    """The N-t kernel at β = 0, whose mass is a beta function."""

    def log_mass(self) -> Array:
        return log_power_integral(0.5, self.df / 2) - math.log(2)
