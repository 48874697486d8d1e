"""A law that is a kernel mirrored about a location."""

import abc
import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._base import Distribution, member
from ncjax.special._kernels import Kernel


class Symmetric(Distribution):
    """The law of loc + unit·X, where X has a density proportional to k(|x|)."""

    loc: Array

    @property
    @abc.abstractmethod
    def _kernel(self) -> Kernel: ...

    @property
    @abc.abstractmethod
    def _unit(self) -> Array: ...

    def _log_normaliser(self) -> Array:
        return self._kernel.log_mass() + math.log(2) + jnp.log(self._unit)

    @member
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`."""
        infinite = jnp.isinf(x)
        z = (jnp.where(infinite, 0, x) - self.loc) / self._unit
        value = self._kernel.log(z) - self._log_normaliser()
        return jnp.where(infinite | jnp.isinf(z), -jnp.inf, value)
