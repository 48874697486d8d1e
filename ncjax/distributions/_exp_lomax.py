"""The survival law: an exponential density times a Lomax density."""

import math
from typing import Any, ClassVar, NoReturn, final

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._base import law_method
from ncjax.distributions._constraints import POSITIVE, REAL, UNIT, check_integrable
from ncjax.distributions._kernel_distribution import KernelDistribution, Sides
from ncjax.distributions._moments import TwoPieceMoments
from ncjax.kernels._cut_off import CutOffKernel
from ncjax.runtime._dtypes import smallest
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._trees import pytree
from ncjax.special._kernel_integral import log_r


@pytree
class LomaxKernel(CutOffKernel):
    """exp(−βx)·(1 + (1−β)x)^(−γ)."""

    degree: ClassVar[int] = 1
    # The cut-off lies at 1/β, twice as many octaves out as a Gaussian one.
    octaves: ClassVar[tuple[int, int]] = (72, 60)
    refine: ClassVar[int] = 3

    @property
    def tilt_limit(self) -> Array:
        return self.beta

    def _bend(self, x: Array) -> Array:
        return (1 - self.beta) / (1 + (1 - self.beta) * x)

    def log(self, x: Array) -> Array:
        return self.log_ratio(self.origin, x)

    def log_ratio(self, x: Array, u: Array) -> Array:
        beta, gamma, bend = (a.astype(u.dtype) for a in (self.beta, self.gamma, self._bend(x.real)))
        return -beta * u - gamma * log1p(bend * u)

    def width(self, x: Array) -> Array:
        return 1 / (self.beta + (jnp.abs(self.gamma) + 1) * self._bend(x))

    def log_tilted_mills(self, t: Array, x: Array) -> Array:
        """log ∫₀^∞ exp(tu)·k(x + u)/k(x) du: shifted and tilted, the kernel is still R(1)'s."""
        rate, bend = self.beta - t, self._bend(x)
        diverges = (rate < 0) | (rate + bend == 0)
        rate = jnp.where(diverges, 1, rate)
        stretch = bend + 2 * rate
        value = log_r(self.origin + 1, 2 * rate / stretch, self.df) - jnp.log(stretch)
        return jnp.where(diverges, jnp.inf, value)

    def log_tilted_tail(self, t: Array, x: Array) -> Array:
        return t * x + self.log(x) + self.log_tilted_mills(t, x)


@final
class ExpLomax(KernelDistribution):
    """Baker's survival law on y ≥ 0, with density ∝ exp(−βx)·(1 + (1−β)x)^(−γ), x = y/scale.

    Its tail is a power law until x nears 1/β, and exponential beyond. The mgf is finite for
    t < β/scale. It has no location, and so no `with_moments`.

    Args:
        gamma: The power. At β = 0 it must exceed 1; a negative one makes the hazard rise.
        beta: From 0 (Lomax, with shape γ − 1) to 1 (exponential).
        scale: The unit of x.
    """

    _ranges: ClassVar = {"gamma": REAL, "beta": UNIT, "scale": POSITIVE}
    gamma: Array
    beta: Array
    scale: Array

    def __init__(self, gamma: ArrayLike, beta: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self._store(gamma=gamma, beta=beta, scale=scale)
        check_integrable("gamma", gamma, 1, beta)

    def _is_valid(self) -> Array:
        return super()._is_valid() & ((self.beta > 0) | (self.gamma > 1))

    @property
    def kernel(self) -> LomaxKernel:
        return LomaxKernel(self.beta, self.gamma - 1)

    @property
    def centre(self) -> Array:
        return jnp.zeros((1,) * self.scale.ndim, self.scale.dtype)

    @property
    def units(self) -> Sides:
        return Sides(self.scale, self.scale)

    @property
    def shares(self) -> Sides:
        return Sides(self.centre, self.centre + 1)

    @property
    def _pieces(self) -> TwoPieceMoments:
        return TwoPieceMoments(self.kernel, self.centre, self.scale)

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`, which is −∞ below zero."""
        return jnp.where(jnp.less(x, 0), -jnp.inf, super().log_prob(x))

    def _tail(self, x: ArrayLike, lower: ArrayLike, logarithm: bool) -> Array:
        if not logarithm:
            return super()._tail(x, lower, logarithm)
        # So near zero the density is flat, and the probability may underflow.
        near = math.sqrt(smallest(self.scale)) * self.scale
        flat = jnp.logical_and(lower, x < near)
        linear = jnp.log(jnp.where(flat & jnp.greater(x, 0), x, 1)) - self._log_normaliser()
        linear = jnp.where(jnp.greater(x, 0), linear, -jnp.inf)
        return jnp.where(flat, linear, super()._tail(jnp.where(flat, self.scale, x), lower, True))

    @law_method
    def log_hazard(self, x: ArrayLike) -> Array:
        """The logarithm of `hazard`."""
        below, distance, infinite = self._place(jnp.asarray(x))
        value = -self.kernel.log_tilted_mills(self.centre, distance)
        limit = jnp.where(infinite, jnp.log(jnp.where(infinite, self.beta, 1)), value)
        return jnp.where(below, -jnp.inf, limit - jnp.log(self.scale))

    def hazard(self, x: ArrayLike) -> Array:
        """The density over the survival function at `x`. It tends to β/scale."""
        return jnp.exp(self.log_hazard(x))

    def _moved(self, shift: Array, factor: Array) -> NoReturn:
        raise NotImplementedError

    def with_moments(self, mean: Any = 0.0, stddev: Any = 1.0) -> NoReturn:
        """Raises `TypeError`: one scale cannot set both moments."""
        raise TypeError(
            "ExpLomax has no location, so it cannot match both a mean and a standard deviation: "
            "to set its mean, multiply its scale by mean / law.mean()"
        )
