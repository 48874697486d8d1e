"""A law that is a kernel mirrored about a location."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ncjax.distributions._base import law_method
from ncjax.distributions._kernel_distribution import KernelDistribution, Sides


class SymmetricDistribution(KernelDistribution):
    """The law of loc + unit·X, where X has a density proportional to k(|x|)."""

    loc: Array
    # The parameters that are in the data's units.
    _scales: ClassVar[tuple[str, ...]] = ("scale",)

    @property
    @abc.abstractmethod
    def unit(self) -> Array: ...

    @property
    def centre(self) -> Array:
        return self.loc

    @property
    def units(self) -> Sides:
        unit = self.unit
        return Sides(unit, unit)

    @property
    def shares(self) -> Sides:
        half = jnp.asarray(0.5, self.loc.dtype)
        return Sides(half, half)

    def _moved(self, shift: Array, factor: Array) -> Self:
        law = self._at_rank(factor.ndim)
        return law._replace(
            loc=shift, **{name: factor * getattr(law, name) for name in self._scales}
        )

    @law_method
    def mean(self) -> Array:
        """The mean: `loc`. Where there is none it is ∞, as for SciPy's t."""
        return jnp.where(self._pieces.exists(1), self.loc, jnp.inf)

    @law_method
    def skewness(self) -> Array:
        """Zero, or NaN if there is no third moment."""
        return jnp.where(self._pieces.exists(3), 0 * self.loc, jnp.nan)

    @law_method
    def median(self) -> Array:
        """The median: `loc`."""
        return self.loc
