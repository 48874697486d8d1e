"""Every member of a law on the line, from one kernel stretched either side of a location."""

import abc
import functools
import numbers
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._base import Distribution, law_method, nan_unless
from ncjax.distributions._moments import TwoPieceMoments
from ncjax.kernels._draws import draw, signed_uniform
from ncjax.kernels._hazard import cumulative_hazard, reparameterise, solve_hazard, uses_table
from ncjax.kernels._kernel import Kernel
from ncjax.kernels._partial_means import capped_mean, mean_minimum
from ncjax.kernels._tilting import fourier_integral, log_add
from ncjax.numerics._derivatives import absolute, with_value
from ncjax.runtime._fusion import materialise
from ncjax.runtime._logarithm import log, log_near_one, one_minus_exp
from ncjax.runtime._mapping import elementwise


class Sides(NamedTuple):
    """A quantity below the location and above it."""

    left: Array
    right: Array

    def pick(self, below: ArrayLike) -> Array:
        return self.right if self.left is self.right else jnp.where(below, self.left, self.right)


class StandardPoint(NamedTuple):
    """A point's side, and its distance from the location in that side's unit, if finite."""

    below: Array
    distance: Array
    infinite: Array


class KernelDistribution(Distribution):
    """The law of loc − left·X or loc + right·X, where X ≥ 0 has a density ∝ k."""

    @property
    @abc.abstractmethod
    def kernel(self) -> Kernel: ...

    @property
    @abc.abstractmethod
    def centre(self) -> Array: ...

    @property
    @abc.abstractmethod
    def units(self) -> Sides: ...

    @property
    @abc.abstractmethod
    def shares(self) -> Sides:
        """The probability of each side."""

    @property
    def _pieces(self) -> TwoPieceMoments:
        return TwoPieceMoments(self.kernel, *self.units)

    def _log_normaliser(self) -> Array:
        return self.kernel.log_mass() + log(self.units.right / self.shares.right)

    def _place(self, x: Array) -> StandardPoint:
        below, unit = x < self.centre, self.units.pick(x < self.centre)
        infinite = jnp.isinf((x - self.centre) / unit)
        offset = jnp.where(infinite, 0, x - self.centre)
        return StandardPoint(below, absolute(offset) / unit, infinite)

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`."""
        _, distance, infinite = self._place(jnp.asarray(x))
        return jnp.where(infinite, -jnp.inf, self.kernel.log(distance) - self._log_normaliser())

    def _tail(self, x: ArrayLike, lower: ArrayLike, logarithm: bool) -> Array:
        """The probability below `x` where `lower`, and elsewhere above it."""
        below, distance, infinite = self._place(jnp.asarray(x))
        level = jnp.where(infinite, jnp.inf, cumulative_hazard(self.kernel, distance))
        own, other = self.shares.pick(below), self.shares.pick(~below)
        outer, outward = own * jnp.exp(-level), below == lower
        inner = 1 - outer
        if self.shares.left is not self.shares.right:
            inner = jnp.where(outer < 0.5, inner, other + own * one_minus_exp(level))
        if not logarithm:
            return jnp.where(outward, outer, inner)
        inner, outer = jnp.where(outward, 1, inner), jnp.where(outward, 0, outer)
        return jnp.where(outward, log(own) - level, log_near_one(inner, -outer))

    @law_method
    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return self._tail(x, lower=True, logarithm=False)

    @law_method
    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X ≤ x), accurate long after the probability underflows."""
        return self._tail(x, lower=True, logarithm=True)

    @law_method
    def survival_function(self, x: ArrayLike) -> Array:
        """P(X > x). Use it in the upper tail, where `1 - cdf(x)` rounds to zero."""
        return self._tail(x, lower=False, logarithm=False)

    @law_method
    def log_survival_function(self, x: ArrayLike) -> Array:
        """log P(X > x), accurate long after the probability underflows."""
        return self._tail(x, lower=False, logarithm=True)

    def _from_distance(self, below: Array, distance: Array) -> Array:
        infinite = jnp.isinf(distance)
        offset = self.units.pick(below) * jnp.where(infinite, 0, distance)
        offset = jnp.where(infinite, jnp.inf, offset)
        return self.centre + jnp.where(below, -offset, offset)

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        near, far = self.shares.pick(lower), self.shares.pick(jnp.logical_not(lower))
        inside = (p < near) | (far == 0)
        share = jnp.where(inside, near, far)
        tail = jnp.where(inside, p, 1 - p) / share
        head = jnp.where(inside, near - p, p - near) / share
        extreme = tail == 0
        level = -log_near_one(jnp.where(extreme, 1, tail), -jnp.where(extreme, 0, head))
        level = materialise(jnp.where((p < 0) | (p > 1), jnp.nan, level))
        distance = reparameterise(self.kernel, level, solve_hazard(self.kernel, level))
        return self._from_distance(inside == lower, jnp.where(extreme, jnp.inf, distance))

    @law_method
    def icdf(self, p: ArrayLike) -> Array:
        """The quantile: the x with P(X ≤ x) = p. It is NaN unless 0 ≤ p ≤ 1."""
        return self._quantile(jnp.asarray(p), lower=True)

    @law_method
    def inverse_survival_function(self, p: ArrayLike) -> Array:
        """The x with P(X > x) = p. Use it in the upper tail, where `1 - p` loses p."""
        return self._quantile(jnp.asarray(p), lower=False)

    def _unchecked_draws(self, key: Array, side_key: Array, shape: tuple[int, ...]) -> Array:
        kernel = self.kernel
        noise = materialise(signed_uniform(side_key, shape, kernel.origin.dtype))
        if uses_table(kernel, shape):
            return self._quantile(jnp.abs(noise) / 2, lower=noise < 0)
        below = jnp.abs(noise) <= self.shares.left
        # Holding the draw's tail probability fixed also accounts for the choice of side.
        distance = reparameterise(kernel, log(self.shares.pick(below)), draw(key, kernel, shape))
        return self._from_distance(below, distance)

    @law_method
    def mean(self) -> Array:
        """The mean. Where there is none it is ∞, as for SciPy's t."""
        return self.centre + self._pieces.mean()

    @law_method
    def median(self) -> Array:
        """The point with half of the probability on each side."""
        return self._quantile(jnp.full_like(self.centre, 0.5), lower=True)

    @law_method
    def mode(self) -> Array:
        """Where the density is largest; of two such points, the upper."""
        return self.centre + self.units.right * self.kernel.mode()

    @law_method
    def variance(self) -> Array:
        """The variance: ∞ if it diverges, and NaN if a two-sided law has no mean either."""
        stddev = self._pieces.stddev()
        return jnp.where(
            jnp.isfinite(stddev), jnp.where(jnp.isfinite(stddev), stddev, 0) ** 2, stddev
        )

    @law_method
    def stddev(self) -> Array:
        """The standard deviation."""
        return self._pieces.stddev()

    @law_method
    def skewness(self) -> Array:
        """The third standardised moment, or NaN if there is none."""
        return self._pieces.skewness()

    @law_method
    def excess_kurtosis(self) -> Array:
        """The fourth standardised moment less 3, or ∞ or NaN if there is none."""
        return self._pieces.excess_kurtosis()

    def moment(self, k: int) -> Array:
        """The raw moment E[Xᵏ], for a Python int k ≥ 0; ∞ or NaN if there is none."""
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 0:
            raise ValueError(f"k must be a Python int >= 0, but is {k!r}")
        return _moment(self, int(k))

    @law_method
    def entropy(self) -> Array:
        """The differential entropy, in nats."""
        return self.kernel.entropy() + log(self.units.right / self.shares.right)

    def _log_tilted_side(self, t: Array, below: Array, distance: Array) -> Array:
        """log E[exp(t·(X − loc))] over the X beyond `distance` on one side."""
        tilt = jnp.where(below, -t, t) * self.units.pick(below)
        share = self.shares.pick(below)
        integral = self.kernel.log_tilted_tail(tilt, distance) - self.kernel.log_mass()
        return jnp.where(share == 0, -jnp.inf, log(share) + integral)

    def _log_central_mgf(self, t: Array) -> Array:
        origin = self.kernel.origin
        sides = jax.vmap(lambda below: self._log_tilted_side(t, below, origin))
        value = log_add(*sides(jnp.array([True, False])))
        return jnp.where(t == 0, with_value(origin, jnp.where(jnp.isinf(value), 0, value)), value)

    @law_method
    def log_mgf(self, t: ArrayLike) -> Array:
        """log E[exp(tX)]. It stays finite where `mgf` overflows; a power tail makes it ∞."""
        infinite = jnp.isinf(t)
        finite = jnp.where(infinite, 0, t)
        limit = jnp.where(self.shares.pick(jnp.less(t, 0)) == 0, -jnp.inf, jnp.inf)
        return jnp.where(infinite, limit, finite * self.centre + self._log_central_mgf(finite))

    @law_method
    def characteristic_function(self, t: ArrayLike) -> Array:
        """E[exp(itX)], a complex array."""
        infinite, kernel = jnp.isinf(t), self.kernel
        t = jnp.where(infinite, 0, t)

        def side(unit: Array, share: Array) -> tuple[Array, Array]:
            value = elementwise(fourier_integral, kernel, kernel.log_mass(), absolute(t) * unit)
            return share * value.real, share * jnp.where(t < 0, -value.imag, value.imag)

        right = side(self.units.right, self.shares.right)
        mirrored = self.shares.left is self.shares.right
        left = right if mirrored else side(self.units.left, self.shares.left)
        real = left[0] + right[0]
        real = jnp.where(t == 0, with_value(jnp.ones_like(real), real), real)
        turn = lax.complex(jnp.cos(t * self.centre), jnp.sin(t * self.centre))
        return jnp.where(infinite, 0, turn * lax.complex(real, right[1] - left[1]))

    @law_method
    def crps(self, y: ArrayLike) -> Array:
        """The continuous ranked probability score of the outcome `y`: lower is better."""
        below, distance, infinite = self._place(jnp.asarray(y))
        units, shares = self.units, self.shares
        spread = units.left * shares.left**2 + units.right * shares.right**2
        shortened = distance - 2 * shares.pick(below) * capped_mean(self.kernel, distance)
        score = spread * mean_minimum(self.kernel) + units.pick(below) * shortened
        return jnp.where(infinite, jnp.inf, score)

    def _spread(self) -> Array:
        return self.stddev()

    @abc.abstractmethod
    def _moved(self, shift: Array, factor: Array) -> Self:
        """The law of shift + factor·(X − loc)."""

    def _with_moments(self, mean: Array, factor: Array) -> Self:
        return self._moved(mean - factor * self._moved(0 * mean, 1 + 0 * factor).mean(), factor)


@functools.partial(jax.jit, static_argnums=1)
def _moment(law: KernelDistribution, order: int) -> Array:
    law = law._promoted()._at_rank(0)
    return nan_unless(law._is_valid(), law._pieces.raw_moment(law.centre, order), law.batch_shape)
