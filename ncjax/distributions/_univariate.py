"""The interface of a law on the line, and all that follows from four facts about it.

A new law declares its parameters (see `Distribution`), and states:

    log_prob(x)            the log density, under `@law_method`
    _log_tail(x, lower)    log P(X ≤ x) where `lower`, and elsewhere log P(X > x)
    _quantile(p, lower)    the x at which that tail holds p, with its derivatives
    support                the ends of its range

The tails take a side because each is accurate only where it is small: 1 − cdf rounds to zero.
Draws come from the quantile, and the moments, partial means and scores from the quadrature of
`_expectation`. A law overrides any of these for which it knows better. Only `mode`,
`characteristic_function` and `with_moments` have no general method.

A member under `@law_method` takes anything array-like. An underscored one is a bare formula, to
be called from those: its arrays already have one dtype and the batch's rank.
"""

import abc
import numbers
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._base import Distribution
from ncjax.distributions._expectation import (
    ExpectationRule,
    Integrand,
    expectation_rule,
    integrate,
    normalised,
)
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.kernels._noise import Keys, signed_uniform

# This many widths out, a tail has its limiting form, and a square still fits in float32.
FAR_WIDTHS = 2.0**40


class ExponentialTail(NamedTuple):
    """One tail of Y = exp(X)/E[exp X], whose mean is 1. Each field has the batch's shape.

    Attributes:
        side: −1 for the tail below the cut and +1 for that above, whichever is the more accurate.
        probability: The tail's probability.
        partial_mean: E[Y; the tail], or NaN if E[exp X] is infinite.
    """

    side: Array
    probability: Array
    partial_mean: Array


class UnivariateDistribution(Distribution):
    """A law on the line. `finance`, `plot` and the adapters take any of them.

    These members are for implementers and for the rest of ncjax, and outside the public
    contract: `symmetric`, `log_tail`, `partial_expect`, `lower_tail_mean`, `exponential_tail` and
    `mgf_limit`, and those that `Distribution` lists.

    Examples:
        >>> law = ncjax.NC(1, 0.3)
        >>> print(f"{law.cdf(-2.0):.4f} {law.icdf(0.99):.4f} {law.variance():.4f}")
        0.0423 2.9606 1.3124
    """

    # Whether every law of the class is its own mirror image, so that one side's work serves both.
    symmetric: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The ends (low, high) of the range of X, which may be infinite.

        An end that no parameter moves is a Python float, so it can be read under tracing. Any
        other is an array that broadcasts against the batch.

        Examples:
            >>> ncjax.ExpLomax(2.0, 0.5).support
            (0.0, inf)
        """

    @abc.abstractmethod
    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        """log P(X ≤ x) where the boolean `lower` holds, and elsewhere log P(X > x)."""

    @abc.abstractmethod
    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        """The x whose lower or upper tail holds p. It is NaN unless 0 ≤ p ≤ 1."""

    # Tails, quantiles and draws.

    def _tail_probability(self, x: Array, lower: ArrayLike) -> Array:
        return jnp.exp(self._log_tail(x, lower))

    @tail_method
    def log_tail(self, x: ArrayLike, lower: ArrayLike) -> Array:
        """For implementers: log P(X ≤ x) where `lower` holds, and elsewhere log P(X > x).

        Values that are censored on either side then cost one tail each, not two.
        """
        return self._log_tail(jnp.asarray(x), jnp.not_equal(lower, 0))

    @tail_method
    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return self._tail_probability(jnp.asarray(x), lower=True)

    @tail_method
    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X ≤ x), accurate long after the probability underflows."""
        return self._log_tail(jnp.asarray(x), lower=True)

    @tail_method
    def survival_function(self, x: ArrayLike) -> Array:
        """P(X > x). Use it in the upper tail, where `1 - cdf(x)` rounds to zero."""
        return self._tail_probability(jnp.asarray(x), lower=False)

    @tail_method
    def log_survival_function(self, x: ArrayLike) -> Array:
        """log P(X > x), accurate long after the probability underflows.

        Examples:
            >>> print(f"{ncjax.NC(1, 0.3).log_survival_function(100.0):.1f}")
            -1513.1
        """
        return self._log_tail(jnp.asarray(x), lower=False)

    @tail_method
    def icdf(self, p: ArrayLike) -> Array:
        """The quantile: the x with P(X ≤ x) = p. It is NaN unless 0 ≤ p ≤ 1."""
        return self._quantile(jnp.asarray(p), lower=True)

    @tail_method
    def inverse_survival_function(self, p: ArrayLike) -> Array:
        """The x with P(X > x) = p. Use it in the upper tail, where `1 - p` loses p."""
        return self._quantile(jnp.asarray(p), lower=False)

    def _filled(self, value: float) -> Array:
        """A constant in the parameters' dtype and at the batch's rank."""
        return jnp.full((1,) * len(self.batch_shape), value, jax.tree.leaves(self)[0].dtype)

    def _draws(self, keys: Keys) -> Array:
        """By inversion. The noise's sign picks the tail, so that both are resolved as finely."""
        noise = signed_uniform(keys, self._filled(0).dtype)
        return self._quantile(jnp.abs(noise) / 2, lower=noise < 0)

    # Expectations.

    def _centre_and_width(self) -> tuple[Array, Array]:
        """Where to split an integral, and the distance over which the density changes there.

        By default the median and half of the interquartile range. A law whose density has a
        kink, or a peak far narrower than that, says so here.
        """
        quartiles = jnp.stack([self._filled(p) for p in (0.25, 0.5, 0.75)])
        first, median, third = jax.vmap(lambda p: self._quantile(p, lower=True))(quartiles)
        return median, (third - first) / 2

    @law_method
    def _rule_between(self, low: ArrayLike, high: ArrayLike) -> ExpectationRule:
        fixed: UnivariateDistribution = lax.stop_gradient(self)
        (first, last), (centre, width) = self.support, fixed._centre_and_width()
        # Unlike `maximum`, a selection gives a limit on the support's end one whole derivative.
        limits = (
            jnp.where(jnp.less(low, first), first, low),
            jnp.where(jnp.greater(high, last), last, high),
        )
        return expectation_rule(self.log_prob, fixed._either_quantile, centre, width, limits)

    @law_method
    def _either_quantile(self, p: Array, lower: Array) -> Array:
        return self._quantile(p, lower != 0)

    @law_method
    def _whole_rule(self) -> ExpectationRule:
        return normalised(self._rule_between(self._filled(-jnp.inf), self._filled(jnp.inf)))

    def expect(self, f: Integrand) -> Array:
        """E[f(X)] by quadrature, differentiable in the parameters and in whatever f closes over.

        For a smooth f that grows like a polynomial, the error in float64 is about 1e-9 of
        E|f(X)| or less, even if the mean barely exists. A jump, a kink, or an oscillation that
        goes on through a power tail is not resolved.

        Args:
            f: A JAX function of an array of shape `batch_shape`: one point for each law.

        Returns:
            An array of the shape of f's value, broadcast against the batch. It is infinite or
            NaN if the expectation does not exist.

        Examples:
            >>> print(f"{ncjax.StudentT(5.0).expect(lambda x: x**2):.4f}")
            1.6667
        """
        return integrate(self._whole_rule(), f)

    def partial_expect(
        self, f: Integrand, low: ArrayLike = -jnp.inf, high: ArrayLike = jnp.inf
    ) -> Array:
        """For implementers: E[f(X); low < X ≤ high], as for `expect`.

        The limits broadcast against the batch, and f's argument has the shape that results.
        """
        return integrate(self._rule_between(low, high), f)

    # Summaries.

    @law_method
    def mean(self) -> Array:
        """The mean, or ∞ or NaN if there is none."""
        return self.expect(lambda x: x)

    @law_method
    def median(self) -> Array:
        """The point with half of the probability on each side."""
        return self._quantile(self._filled(0.5), lower=True)

    def mode(self) -> Array:
        """Where the density is largest."""
        raise NotImplementedError(f"{type(self).__name__} does not state its mode")

    def _central_moments(self, *orders: int) -> list[Array]:
        rule = self._whole_rule()
        mean = integrate(rule, lambda x: x)

        def about_mean(order: int) -> Array:
            return integrate(rule, lambda x: (x - mean) ** order)

        return [about_mean(order) for order in orders]

    @law_method
    def variance(self) -> Array:
        """The variance, or ∞ or NaN if there is none."""
        return self._central_moments(2)[0]

    @law_method
    def stddev(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(self.variance())

    def _component_stddev(self) -> Array:
        return self.stddev()

    @law_method
    def skewness(self) -> Array:
        """The third standardised moment, or ∞ or NaN if there is none."""
        second, third = self._central_moments(2, 3)
        return third / second**1.5

    @law_method
    def excess_kurtosis(self) -> Array:
        """The fourth standardised moment less 3, or ∞ or NaN if there is none."""
        second, fourth = self._central_moments(2, 4)
        return fourth / second**2 - 3

    def moment(self, k: int) -> Array:
        """The raw moment E[Xᵏ], for a Python int k ≥ 0; ∞ or NaN if there is none.

        Examples:
            >>> print(f"{ncjax.StudentT(5.0, loc=1.0).moment(2):.4f}")
            2.6667
        """
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 0:
            raise ValueError(f"k must be a Python int >= 0, but is {k!r}")
        return self._raw_moment(order=int(k))

    @law_method
    def _raw_moment(self, *, order: int) -> Array:
        return self.expect(lambda x: x**order)

    @law_method
    def entropy(self) -> Array:
        """The differential entropy, in nats."""
        return -self.expect(self.log_prob)

    @law_method
    def crps(self, y: ArrayLike) -> Array:
        """The continuous ranked probability score of the outcome `y`: lower is better."""
        # By parts, ∫(F − 1{x ≥ y})² dx = 2·E[(y − X)·F(X); X ≤ y] + 2·E[(X − y)·S(X); X > y].
        infinite = jnp.isinf(y)
        y = jnp.where(infinite, 0, y)
        below = self.partial_expect(lambda x: (y - x) * self.cdf(x), high=y)
        above = self.partial_expect(lambda x: (x - y) * self.survival_function(x), low=y)
        return jnp.where(infinite, jnp.inf, 2 * (below + above))

    # Transforms.

    def _decay_rate(self, lower: bool) -> Array:
        """The limit of −log(tail)/distance on one side: 0 for a power, and ∞ for a Gaussian.

        It is measured between two far points, so those two come out as tiny and as huge.
        """
        fixed: UnivariateDistribution = lax.stop_gradient(self)
        centre, width = fixed._centre_and_width()
        step = (-FAR_WIDTHS if lower else FAR_WIDTHS) * width
        near, far = (fixed._log_tail(centre + count * step, lower) for count in (1, 2))
        return jnp.where(far == -jnp.inf, jnp.inf, (near - far) / jnp.abs(step))

    @law_method
    def mgf_limit(self) -> Array:
        """For implementers: the t ≥ 0 above which E[exp(tX)] is infinite."""
        return self._decay_rate(lower=False)

    @law_method
    def log_mgf(self, t: ArrayLike) -> Array:
        """log E[exp(tX)]. The general method is NaN where the far tail holds much of that."""
        t = jnp.asarray(t)
        diverges = (t > self.mgf_limit()) | (-t > self._decay_rate(lower=True))
        t, median = jnp.where(diverges, 0, t), lax.stop_gradient(self).median()
        central = self.expect(lambda x: jnp.exp(t * (x - median)))
        return jnp.where(diverges, jnp.inf, t * median + jnp.log(central))

    def characteristic_function(self, t: ArrayLike) -> Array:
        """E[exp(itX)], a complex array."""
        raise NotImplementedError(
            f"{type(self).__name__} does not state its characteristic function"
        )

    # The partial means that `finance` needs.

    @law_method
    def lower_tail_mean(self, level: ArrayLike) -> Array:
        """For implementers: E[X | X ≤ q], where P(X > q) = `level`; −∞ if there is no mean."""
        level = jnp.asarray(level)
        quantile = self._quantile(level, lower=False)
        return quantile - self.partial_expect(lambda x: quantile - x, high=quantile) / (1 - level)

    @law_method
    def exponential_tail(self, log_cut: ArrayLike) -> ExponentialTail:
        """For implementers: the tail of Y = exp(X)/E[exp X] on one side of log Y = `log_cut`.

        One member gives both the probability and the partial mean, so that a law can share its
        normaliser between them and E[exp X].
        """
        log_mean = self.log_mgf(self._filled(1))
        cut = log_mean + log_cut
        lower = cut < self.median()
        limits = jnp.where(lower, -jnp.inf, cut), jnp.where(lower, cut, jnp.inf)
        partial_mean = self.partial_expect(lambda x: jnp.exp(x - log_mean), *limits)
        return ExponentialTail(
            side=jnp.where(lower, -1, 1).astype(cut.dtype),
            probability=self._tail_probability(cut, lower),
            partial_mean=jnp.where(log_mean < jnp.inf, partial_mean, jnp.nan),
        )
