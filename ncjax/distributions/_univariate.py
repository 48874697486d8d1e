"""The interface of a law on the line, and all that follows from four facts about it.

A new law declares its parameters (see `Distribution`), and states:

    log_prob(x)            the log density, under `@law_method`
    _log_tail(x, lower)    log P(X ≤ x) where `lower`, and elsewhere log P(X > x)
    _quantile(p, lower)    the x at which that tail holds p, with its derivatives
    support                the ends of its range

The tails take a side because each is accurate only where it is small: 1 − cdf rounds to zero.
Draws come from the quantile, and all else from the general methods of `integrals`. A law overrides
any of these for which it has a better formula: for its transforms, `_log_mgf` and
`_characteristic_function`, which get only a finite t.

A method under `@law_method` takes anything array-like. An undecorated private one is a bare
formula, to be called from a decorated one: its arrays already have one dtype and the batch's rank.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._base import Distribution
from ncjax.distributions._constraints import REAL, require
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import assembled, at_rank, each_law, promote_law
from ncjax.distributions._names import check_same_order
from ncjax.distributions.integrals import _peaks, _spectrum, _tails
from ncjax.distributions.integrals._edges import graded_edges, merged, within
from ncjax.distributions.integrals._expectation import (
    ExpectationRule,
    Integrand,
    integrate,
    limits_within,
    rule_between,
    weighted_sum,
    whole_rule,
)
from ncjax.distributions.integrals._scores import Pair, crps_by_quadrature
from ncjax.kernels._noise import Keys, signed_uniform
from ncjax.numerics._derivatives import with_value
from ncjax.numerics._fourier import Panels, nodes_between
from ncjax.runtime._arguments import broadcast_or_explain, check_count
from ncjax.runtime._dtypes import common_rank, with_leading_axes
from ncjax.runtime._trees import is_traced

# This many widths out, a tail has its limiting form, and a square still fits in float32.
FAR_WIDTHS = 2.0**40
# The tail probabilities whose quantiles are added to the quadrature's panel edges. They are evenly
# spaced in the body, and then fall ever faster.
EDGE_PROBABILITIES = (0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15, 0.1, 0.03, 1e-2, 1e-3, 1e-5, 1e-8)


def check_univariate(name: str, law: object) -> None:
    """Raise a TypeError unless `law` is a univariate law. The usual mistake is to pass a fit."""
    if not isinstance(law, UnivariateDistribution):
        raise TypeError(
            f"{name} must be a univariate ncjax law, such as a fit's .distribution, "
            f"not {type(law).__name__}"
        )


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
    """The base of every law on the real line. `finance`, `plot` and the adapters take any of them.

    A method or property whose description starts "For implementers" serves new laws and the rest of
    ncjax, and is outside the public contract. So is `symmetric`.

    Examples:
        >>> law = ncjax.NC(1, 0.3)
        >>> print(f"{law.cdf(-2.0):.4f} {law.icdf(0.99):.4f} {law.variance():.4f}")
        0.0423 2.9606 1.3124
    """

    # Whether every law of the class is its own mirror image, so that one side's work serves both.
    symmetric: ClassVar[bool] = False
    # Whether the density is smooth against the log of the distance from the centre, on each side.
    _has_one_bump: ClassVar[bool] = False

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
        """The x with P(X ≤ x) = p where `lower` holds, else P(X > x) = p; NaN unless 0 ≤ p ≤ 1."""

    # Tails, quantiles and draws.

    def _tail(self, x: Array, lower: ArrayLike, logarithm: ArrayLike) -> Array:
        """P(X ≤ x) where `lower` and elsewhere P(X > x); its log where `logarithm` holds."""
        log_tail = self._log_tail(x, lower)
        return jnp.where(logarithm, log_tail, jnp.exp(log_tail))

    @tail_method
    def _any_tail(self, x: ArrayLike, lower: ArrayLike, logarithm: ArrayLike) -> Array:
        """P(X ≤ x) where `lower` and elsewhere P(X > x); its log where `logarithm` holds.

        The flags are traced, so the cdf, the survival function and their logs compile only once.
        """
        return self._tail(jnp.asarray(x), jnp.asarray(lower, bool), jnp.asarray(logarithm, bool))

    def log_tail(self, x: ArrayLike, lower: ArrayLike) -> Array:
        """For implementers: log P(X ≤ x) where `lower` holds, and elsewhere log P(X > x).

        Values that are censored on either side then cost one tail each, not two.
        """
        return self._any_tail(x, lower, True)

    def cdf(self, x: ArrayLike) -> Array:
        """The cumulative distribution function, P(X ≤ x).

        Args:
            x: Points, of any shape.

        Returns:
            Probabilities, of the shape to which `x` and the batch broadcast.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        return self._any_tail(x, True, False)

    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X ≤ x), accurate long after the probability underflows.

        Args:
            x: Points, of any shape.

        Returns:
            Log probabilities, of the shape to which `x` and the batch broadcast.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        return self.log_tail(x, lower=True)

    def survival_function(self, x: ArrayLike) -> Array:
        """P(X > x). Use it in the upper tail, where `1 - cdf(x)` rounds to zero.

        Args:
            x: Points, of any shape.

        Returns:
            Probabilities, of the shape to which `x` and the batch broadcast.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        return self._any_tail(x, False, False)

    def log_survival_function(self, x: ArrayLike) -> Array:
        """log P(X > x), accurate long after the probability underflows.

        Args:
            x: Points, of any shape.

        Returns:
            Log probabilities, of the shape to which `x` and the batch broadcast.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.

        Examples:
            >>> print(f"{ncjax.NC(1, 0.3).log_survival_function(100.0):.1f}")
            -1513.1
        """
        return self.log_tail(x, lower=False)

    @tail_method
    def either_quantile(self, p: ArrayLike, lower: ArrayLike) -> Array:
        """For implementers: the x with P(X ≤ x) = p where `lower` holds, else with P(X > x) = p."""
        return self._quantile(jnp.asarray(p), jnp.asarray(lower, bool))

    def icdf(self, p: ArrayLike) -> Array:
        """The quantile function: the x with P(X ≤ x) = p.

        Args:
            p: Probabilities of the lower tail, of any shape.

        Returns:
            Quantiles, of the shape to which `p` and the batch broadcast. They are NaN unless 0 ≤ p
            ≤ 1.

        Raises:
            ValueError: If `p` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        return self.either_quantile(p, True)

    def inverse_survival_function(self, p: ArrayLike) -> Array:
        """The x with P(X > x) = p. Use it in the upper tail, where `1 - p` loses p's digits.

        Args:
            p: Probabilities of the upper tail, of any shape.

        Returns:
            Quantiles, of the shape to which `p` and the batch broadcast. They are NaN unless 0 ≤ p
            ≤ 1.

        Raises:
            ValueError: If `p` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        return self.either_quantile(p, False)

    @law_method
    def tail_and_density(self, x: ArrayLike, lower: ArrayLike) -> tuple[Array, Array]:
        """For implementers: the pair (log tail probability, log density) at `x`.

        The tail is P(X ≤ x) where `lower` holds, and elsewhere P(X > x). A law that finds the two
        together overrides this method.
        """
        return self.log_tail(x, lower), self.log_prob(x)

    @law_method
    def log_mass_between(self, low: ArrayLike, high: ArrayLike) -> Array:
        """For implementers: log P(low < X ≤ high)."""
        return _tails.log_mass_between(self.prepared(), jnp.asarray(low), jnp.asarray(high))

    def constant(self, value: float) -> Array:
        """For implementers: `value` in the parameters' dtype, of length 1 on every batch axis."""
        return jnp.full((1,) * len(self.batch_shape), value, jax.tree.leaves(self)[0].dtype)

    def _draws(self, keys: Keys) -> Array:
        """One random draw for each key, by applying the quantile function to uniform noise.

        The noise's sign picks the tail, so both are equally well resolved.
        """
        noise = signed_uniform(keys, self.constant(0).dtype)
        return self._quantile(jnp.abs(noise) / 2, lower=noise < 0)

    # Shifting and rescaling.

    def transformed(self, shift: Array, factor: Array) -> "UnivariateDistribution":
        """For implementers: the law of shift + factor·X, without the checks of `affine`.

        A law that has a location overrides this method. Both arrays have the result's rank. They
        and the law's leaves are either all NumPy arrays or all JAX arrays.
        """
        from ncjax.distributions.composite._affine import Affine  # It is a subclass.

        return assembled(Affine, base=at_rank(self, factor.ndim), shift=shift, factor=factor)

    def affine(self, shift: ArrayLike = 0.0, factor: ArrayLike = 1.0) -> "UnivariateDistribution":
        """The law of shift + factor·X.

        Args:
            shift: The finite amount to add.
            factor: The finite multiplier, which may be negative but not zero.

        Returns:
            A law whose batch is broadcast against both arguments. It is of this law's own class,
            unless that class cannot express the change, as `ExpLomax`, with no location, cannot.

        Raises:
            ValueError: If a concrete argument is not finite, a concrete `factor` is zero, the
                shapes do not broadcast, or an argument's labels name the fitted series in a
                different order.

        Examples:
            >>> ncjax.NC(2, 0.1, loc=0.05, scale=1.5).affine(factor=0.01)
            NC(n=2, beta=0.1, loc=0.0005, scale=0.015)
        """
        converted, law = promote_law(self, shift=shift, factor=factor)
        for name, value in (("shift", shift), ("factor", factor)):
            REAL.check(name, value)
            check_same_order(self, name, value)
        if not is_traced(factor):
            require(
                np.asarray(factor) != 0, "factor must be positive or negative", np.asarray(factor)
            )
        shift, factor = converted.arrays
        shapes = {"the law's batch": self.batch_shape, "shift": shift.shape, "factor": factor.shape}
        rank = len(broadcast_or_explain(shapes))
        shift, factor = (with_leading_axes(a, rank - a.ndim) for a in (shift, factor))
        with np.errstate(all="ignore"):
            moved = law.transformed(shift, factor)
        if is_traced(factor):  # A NaN law must not reach the gradient of a factor that all share.
            filled = law.without_nan().transformed(shift, factor)
            moved = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), jnp.nan, b), moved, filled)
        return converted.to_jax(moved)

    def _with_mean(self, mean: Array, factor: Array) -> Any:
        own, mean = common_rank(factor.__array_namespace__().asarray(self.mean()), mean)
        return self.transformed(mean - factor * own, factor)

    # Expectations. The undecorated methods that place panels take one prepared law, and scalars.

    def centre_and_width(self) -> tuple[Array, Array]:
        """For implementers: a point in the body, and the distance over which the density changes.

        By default the median and half of the interquartile range. A law whose density has a
        kink, or a peak far narrower than that, overrides this method. The law may be a batch.
        """
        quartiles = jnp.stack([self.constant(p) for p in (0.25, 0.5, 0.75)])
        first, median, third = jax.vmap(lambda p: self._quantile(p, lower=True))(quartiles)
        return median, (third - first) / 2

    def edges(self, low: Array, high: Array) -> Array:
        """For implementers: the sorted ends of quadrature panels on which the density is smooth.

        The panels cover all the mass that matters between `low` and `high`. By default the edges
        include quantiles, which follow the mass wherever it is.
        """
        fixed: UnivariateDistribution = lax.stop_gradient(self)
        first, last = (within(end, low, high) for end in limits_within(self, low, high))
        edges = graded_edges(fixed.log_prob, *fixed.centre_and_width(), first, last)
        if self._has_one_bump:
            return edges
        return merged(edges, within(self._extra_edges(), edges[0], edges[-1]))

    def _extra_edges(self) -> Array:
        """Further panel ends, without derivatives, for a law that may have several bumps."""
        levels = np.array(EDGE_PROBABILITIES, self.constant(0).dtype)[:, None]
        return lax.stop_gradient(self).either_quantile(levels, np.array([[True, False]]))

    def score_edges(self) -> Array:
        """For implementers: the sorted ends of the quadrature panels for one law's CRPS.

        By default they cover the whole support. An override may use fewer, since a far tail adds
        very little to this score.
        """
        return self.edges(*limits_within(self, -jnp.inf, jnp.inf))

    def density_panels(self) -> Panels:
        """For implementers: one law's density as a piecewise polynomial, for Fourier integrals.

        The arrays' first axis has one group of panels for each component of a mixture, and
        otherwise has length 1.
        """
        edges = self.edges(*limits_within(self, -jnp.inf, jnp.inf))
        density = jnp.exp(self.log_prob(nodes_between(edges[:-1], edges[1:])))
        panels = Panels.through(edges[:-1], edges[1:], density)
        return jax.tree.map(lambda array: array[None], panels)

    @law_method
    def _rule_between(self, low: ArrayLike, high: ArrayLike) -> ExpectationRule:
        """Quadrature nodes and weights for E[f(X); low < X ≤ high], for each law of the batch."""
        return each_law(rule_between, self.prepared(), jnp.asarray(low), jnp.asarray(high))

    @law_method
    def _whole_rule(self) -> ExpectationRule:
        """Quadrature nodes and weights for E[f(X)], for each law of the batch."""
        return each_law(whole_rule, self.prepared())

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
        """For implementers: E[f(X); low < X ≤ high], by the quadrature that `expect` uses.

        The limits broadcast against the batch, and f's argument has the shape that results.
        """
        return integrate(self._rule_between(low, high), f)

    # Summaries.

    @law_method
    def mean(self) -> Array:
        """The mean, of shape `batch_shape`; ∞ or NaN if there is none."""
        return self._raw_moment(order=1)

    @law_method
    def median(self) -> Array:
        """The median, of shape `batch_shape`."""
        return self._quantile(self.constant(0.5), lower=True)

    @law_method
    def mode(self) -> Array:
        """The point at which the density is largest, of shape `batch_shape`."""
        return each_law(_peaks.mode_by_search, self.prepared())

    def _central_moments(self, *orders: int) -> list[Array]:
        """The central moments E[(X − E X)ᵏ], as a list with an array for each order k given."""

        def of_one(law: UnivariateDistribution) -> list[Array]:
            # Near zero, the nodes of a narrow law keep their digits.
            centre = lax.stop_gradient(law.centre_and_width()[0])
            nodes, weights = whole_rule(law.transformed(-centre, law.constant(1)))
            offsets = nodes - weighted_sum(weights, nodes)
            return [weighted_sum(weights, offsets**order) for order in orders]

        return each_law(of_one, self.prepared())

    @law_method
    def variance(self) -> Array:
        """The variance, of shape `batch_shape`; ∞ or NaN if there is none."""
        return self._central_moments(2)[0]

    @law_method
    def stddev(self) -> Array:
        """The standard deviation, of shape `batch_shape`; ∞ or NaN if there is none."""
        return jnp.sqrt(self.variance())

    def _component_stddev(self) -> Array:
        return self.stddev()

    @law_method
    def skewness(self) -> Array:
        """The third standardised moment, of shape `batch_shape`; ∞ or NaN if there is none."""
        second, third = self._central_moments(2, 3)
        return third / second**1.5

    @law_method
    def excess_kurtosis(self) -> Array:
        """The fourth standardised moment less 3, of shape `batch_shape`; ∞ or NaN if undefined."""
        second, fourth = self._central_moments(2, 4)
        return fourth / second**2 - 3

    def moment(self, k: int) -> Array:
        """The raw moment E[Xᵏ].

        Args:
            k: The order, a Python int of at least 0.

        Returns:
            The moment, of shape `batch_shape`; ∞ or NaN if there is none.

        Raises:
            ValueError: If `k` is not a Python int of at least 0.

        Examples:
            >>> print(f"{ncjax.StudentT(5.0, loc=1.0).moment(2):.4f}")
            2.6667
        """
        return self._raw_moment(order=check_count("k", k, least=0))

    @law_method
    def _raw_moment(self, *, order: int) -> Array:
        return each_law(lambda law: integrate(whole_rule(law), lambda x: x**order), self.prepared())

    @law_method
    def entropy(self) -> Array:

        def of_one(law: UnivariateDistribution) -> Array:
            nodes, weights = whole_rule(law)
            return -weighted_sum(weights, law.log_prob(nodes))

        return each_law(of_one, self.prepared())

    def cross_entropy(self, other: "UnivariateDistribution") -> Array:
        """The cross-entropy −E[log q(X)] in nats, where q is the density of `other`.

        Args:
            other: A univariate law.

        Returns:
            An array of the shape to which the two batches broadcast. It is ∞ where the expectation
            diverges.

        Raises:
            TypeError: If `other` is not a univariate ncjax law.
            ValueError: If the two batches do not broadcast.
        """
        check_univariate("other", other)
        return Pair(self, other).cross_entropy()

    def kl_divergence(self, other: "UnivariateDistribution") -> Array:
        """The Kullback–Leibler divergence E[log p(X) − log q(X)] in nats, where p is this density.

        Args:
            other: The univariate law whose density is q.

        Returns:
            An array of the shape to which the two batches broadcast. It is exactly 0 for equal
            laws, and ∞ where the expectation diverges.

        Raises:
            TypeError: If `other` is not a univariate ncjax law.
            ValueError: If the two batches do not broadcast.

        Examples:
            >>> print(f"{ncjax.StudentT(3.0).kl_divergence(ncjax.StudentT(5.0, 1.0, 2.0)):.4f}")
            0.2967
        """
        check_univariate("other", other)
        return Pair(self, other).kl_divergence()

    @law_method
    def crps(self, y: ArrayLike) -> Array:
        """The continuous ranked probability score, ∫(F(x) − 1{x ≥ y})² dx: lower is better.

        Args:
            y: Observed outcomes, of any shape.

        Returns:
            Scores in the data's units, of the shape to which `y` and the batch broadcast.

        Raises:
            ValueError: If `y` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        infinite = jnp.isinf(y)
        score = each_law(crps_by_quadrature, self.prepared(), jnp.where(infinite, 0, y))
        return jnp.where(infinite, jnp.inf, score)

    # Transforms.

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        """For implementers: the size of t beyond which one tail makes E[exp(tX)] infinite.

        That is the lower tail, for negative t, where `lower` holds, and elsewhere the upper. By
        default the limit is estimated from the slope of the log tail between two far points. So a
        power tail's 0 comes out as tiny, and a Gaussian's ∞ as huge.
        """
        fixed: UnivariateDistribution = lax.stop_gradient(self).prepared()
        (centre, width), below = fixed.centre_and_width(), jnp.asarray(lower, bool)
        step = jnp.where(below, -width, width) * FAR_WIDTHS
        near, far = (fixed.log_tail(centre + count * step, below) for count in (1, 2))
        return jnp.where(far == -jnp.inf, jnp.inf, (near - far) / jnp.abs(step))

    @law_method
    def log_tilted_mass(self, t: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        """For implementers: log E[exp(tX); low < X ≤ high], where that is finite."""
        return each_law(_peaks.log_tilted_mass, self.prepared(), *map(jnp.asarray, (t, low, high)))

    @law_method
    def log_mgf(self, t: ArrayLike) -> Array:
        """The logarithm of the moment generating function, log E[exp(tX)].

        Args:
            t: Points, of any shape.

        Returns:
            An array of the shape to which `t` and the batch broadcast. It stays finite where `mgf`
            overflows, and is ∞ where the expectation diverges, as for t towards a power tail.

        Raises:
            ValueError: If `t` does not broadcast against the batch, or its labels name the fitted
                series in a different order.

        Examples:
            >>> print(f"{ncjax.NC(1, 0.3).log_mgf(0.5):.4f}")
            0.1696
        """
        infinite, (low, high) = jnp.isinf(t), self.support
        grows = jnp.where(jnp.less(t, 0), jnp.less(low, 0), jnp.greater(high, 0))
        limit = jnp.where(grows, jnp.inf, -jnp.inf)
        return jnp.where(infinite, limit, self._log_mgf(jnp.where(infinite, 0, t)))

    def _log_mgf(self, t: Array) -> Array:
        """log E[exp(tX)] for a finite t, or ∞ where the expectation diverges."""
        diverges = jnp.abs(t) > self.mgf_limit(t < 0)
        value = self.log_tilted_mass(jnp.where(diverges, 0, t), -jnp.inf, jnp.inf)
        value = jnp.where(t == 0, with_value(jnp.zeros_like(value), value), value)
        return jnp.where(diverges, jnp.inf, value)

    @law_method
    def characteristic_function(self, t: ArrayLike) -> Array:
        """The characteristic function, E[exp(itX)].

        Args:
            t: Real frequencies, of any shape.

        Returns:
            A complex array, of the shape to which `t` and the batch broadcast.

        Raises:
            ValueError: If `t` does not broadcast against the batch, or its labels name the fitted
                series in a different order.
        """
        infinite = jnp.isinf(t)
        return jnp.where(infinite, 0, self._characteristic_function(jnp.where(infinite, 0, t)))

    def _characteristic_function(self, t: Array) -> Array:
        """E[exp(itX)] for a finite t."""
        return each_law(_spectrum.characteristic_function, self.prepared(), t)

    # The partial means that `finance` needs.

    @law_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        """For implementers: E[(x − X)⁺] where `lower` holds, and elsewhere E[(X − x)⁺]."""

        def of_one(law: UnivariateDistribution, x: Array, below: Array) -> Array:
            rule = rule_between(law, jnp.where(below, -jnp.inf, x), jnp.where(below, x, jnp.inf))
            return weighted_sum(rule.weights, jnp.where(below, x - rule.nodes, rule.nodes - x))

        return each_law(of_one, self.prepared(), jnp.asarray(x), jnp.asarray(lower, bool))

    @tail_method
    def lower_tail_mean(self, level: ArrayLike) -> Array:
        """For implementers: E[X | X ≤ q], where P(X > q) = `level`; −∞ if that tail has no mean."""
        law, level = self.prepared(), jnp.asarray(level)
        quantile = law.inverse_survival_function(level)
        return quantile - law.excess_mean(quantile, True) / (1 - level)

    @law_method
    def exponential_tail(self, log_cut: ArrayLike) -> ExponentialTail:
        """For implementers: a tail's probability and partial mean, for Y = exp(X)/E[exp X].

        The tail starts at log Y = `log_cut`. The law chooses the more accurate direction. Returns
        (side, probability, partial_mean): −1 for the lower tail or +1 for the upper, the tail's
        probability, and E[Y; Y is in the tail]. One method gives both values, so that a law can
        share its normaliser between them and E[exp X].
        """
        law, log_mean = self.prepared(), self.log_mgf(self.constant(1))
        has_mean = log_mean < jnp.inf
        cut = jnp.where(has_mean, log_mean, 0) + log_cut
        lower = (cut < law.centre_and_width()[0]) | ~has_mean
        limits = jnp.where(lower, -jnp.inf, cut), jnp.where(lower, cut, jnp.inf)
        partial_mean = jnp.exp(law.log_tilted_mass(1.0, *limits) - log_mean)
        return ExponentialTail(
            side=jnp.where(lower, -1, 1).astype(cut.dtype),
            probability=jnp.exp(law.log_tail(cut, lower)),
            partial_mean=jnp.where(has_mean, partial_mean, jnp.nan),
        )
