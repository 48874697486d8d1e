"""The survival law: an exponential density times a Lomax density.

`ExpLomax` is a kernel law whose centre is zero and whose left side has no probability.
"""

import math
from typing import ClassVar, NoReturn, final

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT, check_integrable
from ncjax.distributions._kernel_distribution import EqualSides, KernelDistribution, Sides
from ncjax.distributions._law_method import law_method
from ncjax.distributions._moments import TwoPieceMoments
from ncjax.kernels._cut_off import CutOffKernel
from ncjax.runtime._dtypes import smallest
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._trees import pytree
from ncjax.special._kernel_integral import log_r


@pytree
class LomaxKernel(CutOffKernel):
    """The kernel exp(−βx)·(1 + (1−β)x)^(−γ), on x ≥ 0."""

    degree: ClassVar[int] = 1
    # The cut-off lies at 1/β, twice as many octaves out as a Gaussian one.
    octaves: ClassVar[tuple[int, int]] = (72, 60)
    refine: ClassVar[int] = 3

    @property
    def tilt_limit(self) -> Array:
        return self.beta

    def _bend(self, x: Array) -> Array:
        """The derivative in x of log(1 + (1−β)x), where β is `self.beta`."""
        return (1 - self.beta) / (1 + (1 - self.beta) * x)

    def log(self, x: Array) -> Array:
        return self.log_ratio(self.origin, x)

    def log_ratio(self, x: Array, u: Array) -> Array:
        beta, gamma, bend = (a.astype(u.dtype) for a in (self.beta, self.gamma, self._bend(x.real)))
        return -beta * u - gamma * log1p(bend * u)

    def width(self, x: Array) -> Array:
        return 1 / (self.beta + (jnp.abs(self.gamma) + 1) * self._bend(x))

    def log_tilted_mills(self, t: Array, x: Array) -> Array:
        """log ∫₀^∞ exp(tu)·k(x + u)/k(x) du, for this unnormalised density k; ∞ if it diverges.

        At t = 0 this is the log of Mills' ratio, the survival function over the density.

        With rate = β − t and bend = (1−β)/(1 + (1−β)x), the integrand is
        exp(−rate·u)·(1 + bend·u)^(−γ). With v = (bend + 2·rate)·u it becomes
        exp(−bv/2)·(1 + (1−b)v)^(−γ) for b = 2·rate/(bend + 2·rate), whose integral `log_r`
        computes.
        """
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

    Raises:
        ValueError: If a concrete parameter is outside its range, or the parameters do not broadcast
            together.

    Examples:
        >>> law = ncjax.ExpLomax(gamma=3.0, beta=0.0)  # Lomax: the hazard is 2/(1 + y).
        >>> print(f"{law.hazard(3.0):.4f}")
        0.5000
    """

    _ranges: ClassVar = {"gamma": REAL, "beta": UNIT, "scale": POSITIVE}
    gamma: Array
    beta: Array
    scale: Array

    def __init__(self, gamma: ArrayLike, beta: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self._store(gamma=gamma, beta=beta, scale=scale)
        check_integrable("gamma", gamma, 1, beta)

    def is_valid(self) -> Array:
        return super().is_valid() & ((self.beta > 0) | (self.gamma > 1))

    @property
    def support(self) -> tuple[float, float]:
        """The ends (low, high) of the range of X: 0 and ∞."""
        return 0.0, math.inf

    @property
    def kernel(self) -> LomaxKernel:
        return LomaxKernel(beta=self.beta, df=self.gamma - 1)

    @property
    def centre(self) -> Array:
        return jnp.zeros((1,) * self.scale.ndim, self.scale.dtype)

    @property
    def units(self) -> Sides:
        # The empty side has a unit too, so that a negative point has a finite distance.
        return EqualSides(left=self.scale, right=self.scale)

    @property
    def shares(self) -> Sides:
        return Sides(left=self.centre, right=self.centre + 1)

    @property
    def _moments(self) -> TwoPieceMoments:
        return TwoPieceMoments(
            kernel=self.kernel, left=self.centre, right=self.scale, symmetric=False
        )

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`, which is −∞ below zero.

        Args:
            x: Points, of any shape.

        Returns:
            The log density, of the shape to which `x` and the batch broadcast.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        return jnp.where(jnp.less(x, 0), -jnp.inf, super().log_prob(x))

    def _tail(self, x: Array, lower: ArrayLike, logarithm: ArrayLike) -> Array:
        # Very near zero the density is flat, and P(X ≤ x) = x·p(0) may underflow: add their logs.
        near = math.sqrt(smallest(self.scale)) * self.scale
        flat = (x < near) & lower & logarithm
        linear = jnp.log(jnp.where(flat & jnp.greater(x, 0), x, 1)) - self._log_normaliser()
        linear = jnp.where(jnp.greater(x, 0), linear, -jnp.inf)
        plain = super()._tail(jnp.where(flat, self.scale, x), lower, logarithm)
        return jnp.where(flat, linear, plain)

    @law_method
    def log_hazard(self, x: ArrayLike) -> Array:
        """The logarithm of the hazard rate: the density over the survival function.

        Args:
            x: Points, of any shape.

        Returns:
            The log hazard, of the shape to which `x` and the batch broadcast. It is −∞ below zero.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        below, distance, infinite = self._standardise(x)
        # The hazard is the reciprocal of Mills' ratio, in which the normaliser cancels.
        value = -self.kernel.log_tilted_mills(self.centre, distance)
        limit = jnp.where(infinite, jnp.log(jnp.where(infinite, self.beta, 1)), value)
        return jnp.where(below, -jnp.inf, limit - jnp.log(self.scale))

    @law_method
    def hazard(self, x: ArrayLike) -> Array:
        """The hazard rate: the density over the survival function. It tends to β/scale as x grows.

        Args:
            x: Points, of any shape.

        Returns:
            The hazard, of the shape to which `x` and the batch broadcast. It is 0 below zero.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        return jnp.exp(self.log_hazard(x))

    def with_moments(self, mean: ArrayLike = 0.0, stddev: ArrayLike = 1.0) -> NoReturn:
        """Not available for `ExpLomax`, whose one scale cannot set both moments. Use `affine`.

        Args:
            mean: Ignored.
            stddev: Ignored.

        Raises:
            TypeError: Always.
        """
        raise TypeError(
            "ExpLomax has no location, so it cannot match both a mean and a standard deviation: "
            "use affine to move and stretch it"
        )
