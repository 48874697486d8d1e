"""A law that is a kernel mirrored about a location."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._kernel_distribution import EqualSides, KernelDistribution, Sides
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import at_rank, replace
from ncjax.kernels._partial_means import upper_mean
from ncjax.numerics._derivatives import absolute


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
        """For implementers: the scale by which x − loc is divided to standardise a point x.

        The size of the quotient is the argument of `kernel`, the unnormalised density.
        """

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

    def transformed(self, shift: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim)
        scales = {name: abs(factor) * getattr(law, name) for name in self._scales}
        return replace(law, loc=shift + factor * law.loc, **scales)

    @law_method
    def mean(self) -> Array:
        """The mean, of shape `batch_shape`: `loc`, or ∞ if there is none, as for SciPy's t."""
        return jnp.where(self._moments.exists(1), self.loc, jnp.inf)

    @tail_method
    def lower_tail_mean(self, level: ArrayLike) -> Array:
        """For implementers: E[X | X ≤ q], where P(X > q) = `level`; −∞ if there is no mean."""
        # If q is above the centre, the integral between q and its mirror image cancels. The law is
        # centred on zero, so that q's distance loses no digits to a large location.
        level, centred = jnp.asarray(level), replace(self, loc=jnp.zeros_like(self.loc))
        distance = absolute(centred.inverse_survival_function(level)) / self.unit
        mean = upper_mean(self.kernel, distance)
        has_mean = mean != jnp.inf
        offset = self.unit * jnp.where(has_mean, mean, 0) / (2 * (1 - level))
        return jnp.where(has_mean, self.loc - offset, -jnp.inf)

    @law_method
    def median(self) -> Array:
        """The median, of shape `batch_shape`: `loc`."""
        return self.loc
