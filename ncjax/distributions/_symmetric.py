"""A law that is a kernel mirrored about a location."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ncjax.distributions._kernel_distribution import EqualSides, KernelDistribution, Sides
from ncjax.distributions._law_method import at_rank, law_method, replace


class SymmetricDistribution(KernelDistribution):
    """The law of loc + unit·X, where X has a density proportional to k(|x|).

    A subclass declares its parameters, `loc` among them, and states `kernel` and `unit`. Like
    `kernel`, `unit` is for implementers and outside the public contract.
    """

    symmetric: ClassVar[bool] = True
    loc: Array
    # The parameters that are in the data's units, which a stretch multiplies.
    _scales: ClassVar[tuple[str, ...]] = ("scale",)

    @property
    @abc.abstractmethod
    def unit(self) -> Array:
        """For implementers: the length, in the data's units, of one of the kernel's."""

    @property
    def centre(self) -> Array:
        return self.loc

    @property
    def units(self) -> Sides:
        unit = self.unit
        return EqualSides(left=unit, right=unit)

    @property
    def shares(self) -> Sides:
        half = jnp.asarray(0.5, self.loc.dtype)
        return EqualSides(left=half, right=half)

    def moved(self, shift: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim)
        return replace(
            law, loc=shift, **{name: factor * getattr(law, name) for name in self._scales}
        )

    @law_method
    def mean(self) -> Array:
        """The mean: `loc`. Where there is none it is ∞, as for SciPy's t."""
        return jnp.where(self._moments.exists(1), self.loc, jnp.inf)

    @law_method
    def skewness(self) -> Array:
        """Zero, or NaN if there is no third moment."""
        return jnp.where(self._moments.exists(3), 0 * self.loc, jnp.nan)

    @law_method
    def median(self) -> Array:
        """The median: `loc`."""
        return self.loc
