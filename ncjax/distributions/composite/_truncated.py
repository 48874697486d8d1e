"""A law restricted to a range. Masses are kept as logarithms, so the range may lie anywhere."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._constraints import Interval, require
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import assembled, at_rank, replace
from ncjax.distributions._univariate import UnivariateDistribution, check_univariate
from ncjax.distributions.composite._affine import moved_range
from ncjax.distributions.composite._composite import Composite, compute_ends
from ncjax.distributions.integrals._edges import clipped, within
from ncjax.runtime._trees import is_traced

EXTENDED = Interval(-math.inf, math.inf, closed=True)


def _intersection(low: Array, high: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The ends of the range that (low, high) and (first, last) share, in NumPy or JAX."""
    where = low.__array_namespace__().where
    return where(low < first, first, low), where(high > last, last, high)


class Truncated(Composite):
    """The law of X given `low` ≤ X ≤ `high`, even where the chance of that underflows.

    A bounded side has every moment and a finite mgf, even if the base's tail is a power.

    Args:
        base: Any univariate law.
        low: The lower limit, or −∞.
        high: The upper limit, or ∞. The range must overlap the base's support.

    Raises:
        TypeError: If `base` is not a univariate law.
        ValueError: If the shapes do not broadcast or, for concrete values, if `low` is not below
            `high` or the range misses the base's support.

    Examples:
        >>> law = ncjax.Truncated(ncjax.NC(2, 0.1), low=-1.0, high=4.0)
        >>> print(f"{law.log_prob(0.5):.4f} {law.mean():.4f}")
        -0.7894 0.1471
    """

    _parts = ("base",)
    _ranges: ClassVar = {"low": EXTENDED, "high": EXTENDED}
    base: UnivariateDistribution
    low: Array
    high: Array

    def __init__(
        self, base: UnivariateDistribution, low: ArrayLike = -math.inf, high: ArrayLike = math.inf
    ) -> None:
        check_univariate("base", base)
        self._store(low=low, high=high)
        if not is_traced(low, high):
            first, last = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
            require(first < last, "low must be less than high", first)
        self._store_parts(base=base)
        if not is_traced(ends := self.support):
            first, last = np.broadcast_arrays(*map(np.asarray, ends))
            rule = (
                "the range must overlap the base's support: its lower end must be below the upper"
            )
            require(~(first >= last), rule, first)

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.less(*self.support)

    @property
    def support(self) -> tuple[Array, Array]:
        """The ends (low, high) of the truncation range's intersection with the base's support."""
        return compute_ends(_intersection, self.low, self.high, *self.base.support)

    def transformed(self, shift: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim)
        low, high = moved_range(law.low, law.high, shift, factor)
        return replace(law, base=law.base.transformed(shift, factor), low=low, high=high)

    def prepared(self) -> "_Normalised":
        base = self.base.prepared()
        log_mass = base.log_mass_between(self.low, self.high)
        # A range in a gap of the base's support has no law.
        log_mass = jnp.where(log_mass == -jnp.inf, jnp.nan, log_mass)
        return assembled(_Normalised, base=base, low=self.low, high=self.high, log_mass=log_mass)

    def _clipped(self, *points: ArrayLike) -> list[Array]:
        """Clip each array to [low, high]. A point exactly on a limit keeps its own derivatives."""
        return [clipped(x, self.low, self.high) for x in points]

    @tail_method
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`, which is −∞ outside the limits.

        Args:
            x: Points, of any shape.

        Returns:
            The log density, of the shape to which `x` and the batch broadcast.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        law = self.prepared()
        inside = law.base.log_prob(*self._clipped(x)) - law.log_mass
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, inside)

    @law_method
    def log_mass_between(self, low: ArrayLike, high: ArrayLike) -> Array:
        law = self.prepared()
        value = law.base.log_mass_between(*self._clipped(low, high)) - law.log_mass
        first, last = self.support
        is_certain = ((low <= first) & (high >= last)) | (value > 0)
        return jnp.where(is_certain, value - lax.stop_gradient(value), value)

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        return self.log_mass_between(jnp.where(lower, -jnp.inf, x), jnp.where(lower, x, jnp.inf))

    def centre_and_width(self) -> tuple[Array, Array]:
        (centre, width), (low, high) = self.base.centre_and_width(), self.support
        return within(centre, low, high), jnp.minimum(width, lax.stop_gradient(high - low))

    def edges(self, low: Array, high: Array) -> Array:
        return within(self.base.edges(*self._clipped(low, high)), low, high)

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        is_open = jnp.isinf(jnp.where(jnp.asarray(lower, bool), self.low, self.high))
        return jnp.where(is_open, self.base.mgf_limit(lower), jnp.inf)

    @law_method
    def log_tilted_mass(self, t: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        law = self.prepared()
        return law.base.log_tilted_mass(t, *self._clipped(low, high)) - law.log_mass


class _Normalised(Truncated):
    """A truncated law that holds the logarithm of the base's mass between its limits."""

    _ranges: ClassVar = dict.fromkeys(("low", "high", "log_mass"), EXTENDED)
    log_mass: Array

    def prepared(self) -> Self:
        return self
