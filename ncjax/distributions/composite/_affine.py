"""A shifted and rescaled law, for a base whose own parameters cannot express the change."""

import math
from typing import ClassVar, Self, final

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._constraints import REAL
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import at_rank, replace
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.composite._composite import compute_ends
from ncjax.distributions.integrals._edges import within
from ncjax.kernels._noise import Keys


def is_whole_line(law: UnivariateDistribution) -> bool:
    """Whether the law's support is the whole real line, whatever its parameters are."""
    return all(isinstance(end, float) and math.isinf(end) for end in law.support)


def moved(x: Array, shift: Array, factor: Array) -> Array:
    """shift + factor·x, in NumPy or JAX.

    An infinite x gives ±∞, with zero derivatives in `shift` and `factor` rather than NaN.
    """
    xp = factor.__array_namespace__()
    infinite = xp.isinf(x)
    return xp.where(
        infinite, xp.where(factor < 0, -x, x), shift + factor * xp.where(infinite, 0, x)
    )


def moved_range(low: Array, high: Array, shift: Array, factor: Array) -> tuple[Array, Array]:
    """The image of the range (low, high) under shift + factor·x, with its ends in order."""
    where = factor.__array_namespace__().where
    low, high = moved(low, shift, factor), moved(high, shift, factor)
    return where(factor < 0, high, low), where(factor < 0, low, high)


@final
class Affine(UnivariateDistribution):
    """The law of shift + factor·X, where X has the law `base`. `affine` and `project` return it."""

    _parts = ("base",)
    _ranges: ClassVar = {"shift": REAL, "factor": REAL}
    placement: ClassVar = frozenset({"base", "shift", "factor"})
    base: UnivariateDistribution
    shift: Array
    factor: Array

    def is_valid(self) -> Array:
        return super().is_valid() & (self.factor != 0)

    def transformed(self, shift: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim)
        return replace(law, shift=shift + factor * law.shift, factor=factor * law.factor)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        if is_whole_line(self.base):
            return self.base.support
        return compute_ends(moved_range, *self.base.support, self.shift, self.factor)

    def _outer(self, x: Array) -> Array:
        """Map a value x of the base law to the transformed law's value, shift + factor·x."""
        return moved(x, self.shift, self.factor)

    def _inner(self, x: ArrayLike) -> Array:
        """Map a value x of the transformed law back to the base law's, (x − shift)/factor."""
        infinite = jnp.isinf(x)
        finite = (jnp.where(infinite, 0, x) - self.shift) / self.factor
        return jnp.where(infinite, jnp.where(self.factor < 0, jnp.negative(x), x), finite)

    def _inner_range(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        """Map both ends of a range back to the base law by (x − shift)/factor, the lower first."""
        low, high = self._inner(low), self._inner(high)
        return jnp.where(self.factor < 0, high, low), jnp.where(self.factor < 0, low, high)

    def _side(self, lower: ArrayLike) -> Array:
        """Whether a tail of this law is the base's lower tail: `lower`, flipped if factor < 0."""
        return jnp.asarray(lower, bool) ^ (self.factor < 0)

    def _stretched(self, length: Array, power: int = 1) -> Array:
        """`length`, a quantity of the base law that may be ∞, times abs(factor) to this power."""
        return moved(length, 0 * self.factor, jnp.abs(self.factor) ** power)

    @property
    def _log_stretch(self) -> Array:
        return jnp.log(jnp.abs(self.factor))

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        return self.base.log_prob(self._inner(x)) - self._log_stretch

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        return self.base.log_tail(self._inner(x), self._side(lower))

    @law_method
    def tail_and_density(self, x: ArrayLike, lower: ArrayLike) -> tuple[Array, Array]:
        log_tail, log_density = self.base.tail_and_density(self._inner(x), self._side(lower))
        return log_tail, log_density - self._log_stretch

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        return self._outer(self.base.either_quantile(p, self._side(lower)))

    def _draws(self, keys: Keys) -> Array:
        return self._outer(self.base.draws_for(keys))

    @law_method
    def log_mass_between(self, low: ArrayLike, high: ArrayLike) -> Array:
        return self.base.log_mass_between(*self._inner_range(low, high))

    def centre_and_width(self) -> tuple[Array, Array]:
        centre, width = self.base.centre_and_width()
        return self._outer(centre), self._stretched(width)

    def edges(self, low: Array, high: Array) -> Array:
        first, last = self._inner_range(low, high)
        inner = self.base.edges(first, last)
        # Mapped there and back, a limit may have been rounded.
        on_limits = jnp.where(inner <= first, -jnp.inf, jnp.where(inner >= last, jnp.inf, inner))
        edges = within(self._outer(on_limits), low, high)
        return jnp.where(self.factor < 0, edges[::-1], edges)

    @law_method
    def mean(self) -> Array:
        return self._outer(self.base.mean())

    @law_method
    def mode(self) -> Array:
        return self._outer(self.base.mode())

    @law_method
    def variance(self) -> Array:
        return self._stretched(self.base.variance(), power=2)

    @law_method
    def stddev(self) -> Array:
        return self._stretched(self.base.stddev())

    @law_method
    def skewness(self) -> Array:
        return lax.stop_gradient(jnp.sign(self.factor)) * self.base.skewness()

    @law_method
    def excess_kurtosis(self) -> Array:
        return self.base.excess_kurtosis()

    @law_method
    def entropy(self) -> Array:
        return self.base.entropy() + self._log_stretch

    @law_method
    def crps(self, y: ArrayLike) -> Array:
        return self._stretched(self.base.crps(self._inner(y)))

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        return self._stretched(self.base.mgf_limit(self._side(lower)), power=-1)

    @law_method
    def log_tilted_mass(self, t: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        return t * self.shift + self.base.log_tilted_mass(
            t * self.factor, *self._inner_range(low, high)
        )

    def _log_mgf(self, t: Array) -> Array:
        return t * self.shift + self.base.log_mgf(t * self.factor)

    def _characteristic_function(self, t: Array) -> Array:
        phase = lax.complex(jnp.cos(t * self.shift), jnp.sin(t * self.shift))
        return phase * self.base.characteristic_function(t * self.factor)

    @tail_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        return self._stretched(self.base.excess_mean(self._inner(x), self._side(lower)))
