"""The normal law."""

import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL
from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._cut_off import NCKernel
from ncjax.kernels._noise import Keys
from ncjax.special._normal import log_ndtr

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _density(z: Array) -> Array:
    """The standard normal density at z."""
    return jnp.exp(-z * z / 2 - LOG_ROOT_TWO_PI)


@final
class Normal(SymmetricDistribution):
    """The normal law. It equals `NC(n, 1.0, loc, scale)`, and needs no quadrature.

    Args:
        loc: The mean.
        scale: The standard deviation.

    Raises:
        ValueError: If a concrete parameter is outside its range, or the parameters do not broadcast
            together.

    Examples:
        >>> print(f"{ncjax.Normal(loc=1.0, scale=2.0).icdf(0.975):.4f}")
        4.9199
    """

    _ranges: ClassVar = {"loc": REAL, "scale": POSITIVE}
    scale: Array

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._store(loc=loc, scale=scale)

    @property
    def kernel(self) -> NCKernel:
        # The laws that are built from this one, such as `TwoPiece`, work through its kernel.
        return NCKernel(beta=self.constant(1), df=jnp.ones((), self.scale.dtype), n=1)

    @property
    def unit(self) -> Array:
        return self.scale

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        infinite = jnp.isinf(x)
        z = (jnp.where(infinite, 0, x) - self.loc) / self.scale
        return jnp.where(infinite, -jnp.inf, -z * z / 2 - (jnp.log(self.scale) + LOG_ROOT_TWO_PI))

    def _tail(self, x: Array, lower: ArrayLike, logarithm: ArrayLike) -> Array:
        below, distance, infinite = self._standardise(x)
        outward = below == lower
        log_tail = log_ndtr(jnp.where(outward, -distance, distance))
        log_tail = jnp.where(infinite, jnp.where(outward, -jnp.inf, 0 * log_tail), log_tail)
        return jnp.where(logarithm, log_tail, jnp.exp(log_tail))

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        smaller = jnp.where(p < 0.5, p, 1 - p)
        at_end = smaller == 0
        distance = -jax.scipy.special.ndtri(jnp.where(at_end, 0.5, smaller))
        distance = jnp.where(at_end, jnp.inf, jnp.where(smaller > 0, distance, jnp.nan))
        return self._from_distance((p < 0.5) == lower, distance)

    def _draws(self, keys: Keys) -> Array:
        return super(KernelDistribution, self)._draws(keys)  # By inversion, however few they are.

    @law_method
    def stddev(self) -> Array:
        """The standard deviation, of shape `batch_shape`: `scale`."""
        return self.scale

    @law_method
    def variance(self) -> Array:
        """The variance, of shape `batch_shape`: `scale` squared."""
        return self.scale**2

    @law_method
    def excess_kurtosis(self) -> Array:
        """The fourth standardised moment less 3, of shape `batch_shape`: zero."""
        return self.constant(0)

    @law_method
    def entropy(self) -> Array:
        return jnp.log(self.scale) + (LOG_ROOT_TWO_PI + 0.5)

    @law_method
    def crps(self, y: ArrayLike) -> Array:
        # The score is E|X − y| − E|X − X′|/2, for an independent copy X′.
        _, d, infinite = self._standardise(y)
        mean_distance = d * jax.lax.erf(d * math.sqrt(0.5)) + 2 * _density(d)
        return jnp.where(infinite, jnp.inf, self.scale * (mean_distance - 1 / math.sqrt(math.pi)))

    def _log_tilted_tail(self, t: Array, below: Array, distance: Array, log_mass: Array) -> Array:
        """log E[exp(t·(X − loc)); X is in a tail], for the lower tail where `below`, else upper.

        The tail starts `distance` standard deviations from `loc`. The closed form comes from
        completing a square, and does not need `log_mass`.
        """
        tilt = jnp.where(below, -t, t) * self.scale
        return tilt * tilt / 2 + log_ndtr(tilt - distance)

    def _log_central_mgf(self, t: Array, log_mass: Array) -> Array:
        return (t * self.scale) ** 2 / 2

    def _characteristic_function(self, t: Array) -> Array:
        return jnp.exp(jax.lax.complex(-((t * self.scale) ** 2) / 2, t * self.loc))

    @tail_method
    def lower_tail_mean(self, level: ArrayLike) -> Array:
        """For implementers: E[X | X ≤ q], where P(X > q) = `level`."""
        level = jnp.asarray(level)
        return self.loc - self.scale * _density(jax.scipy.special.ndtri(level)) / (1 - level)
