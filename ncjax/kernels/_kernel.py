"""The base class of kernels: unnormalised densities on x ≥ 0, and their integrals.

A new kernel implements `log`, `log_ratio`, `width` and `tail_power`. The other methods have
defaults, which a kernel overrides where it knows a closed form. The exception is the mgf of a tail
that is lighter than any power, which is NaN until the kernel implements `log_tilted_tail`.

Three distances guide every quadrature. The `width` is the scale on which k varies, the `reach` is
where the rest of the tail stops mattering, and past `far` the tail has its limiting form. They only
place nodes, so they are computed from a copy of the kernel under `stop_gradient`, called `fixed`.
"""

import abc
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.numerics._quadrature import CUTOFF_SHARE, Rule, depth, graded_rule, panels
from ncjax.numerics._roots import bisect, bisect_in_log
from ncjax.runtime._dtypes import epsilon, is_double, largest
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._mapping import broadcast_shape, elementwise

# Bisection steps that place the end of a range within 2%, and a peak within rounding of its height.
END_STEPS, PEAK_STEPS = 12, 36
# Equal panels in log x for a moment: enough for two bends and a cut-off anywhere in the range.
MOMENT_PANELS = (32,) * 16
# Below this excess kurtosis, the ratio of moments cancels too much.
SMALL_KURTOSIS = 0.25
# The kurtosis identity divides by A. A·variance is 1 for a normal law, and must be at least this.
LEAST_CURVATURE = 0.5
# The search for a peak starts at the central width divided by this, where k is still nearly flat.
FLAT_DIVISOR = 16


def log1p_square(c: Array, x: Array) -> Array:
    """log(1 + c·x²) with one logarithm, also where x² overflows. c ≥ 0 and x broadcast.

    For a huge x it is 2·log(1 + √c·|x|), since the 1 is lost in rounding either way.
    """
    size = jnp.abs(x)
    huge = (size > math.sqrt(largest(x)) / 4) & (c > 0)
    root = jnp.sqrt(jnp.where(c > 0, c, 1))
    small = jnp.where(huge, 0, x)
    value = log1p(jnp.where(huge, root * size, c * small * small))
    return jnp.where(huge, 2 * value, value)


class Kernel(abc.ABC):
    """An unnormalised density k > 0 on x ≥ 0, with k(0) = 1, such that x·k(x) has one peak.

    A subclass is a pytree whose fields broadcast, so it stands for a batch of kernels. Unless a
    method says that it takes scalars, its arguments broadcast with the fields, and so does its
    result. X is the variable whose density is proportional to k.
    """

    # The tail takes its limiting form this many doublings beyond the central width, in float64
    # and in float32.
    octaves: ClassVar[tuple[int, int]] = (40, 32)
    # A multiplier on the number of nodes in `graded_rule`.
    refine: ClassVar[int] = 1
    # Near zero, k goes as x^(dimension − 1).
    dimension = 1

    @abc.abstractmethod
    def log(self, x: Array) -> Array:
        """log k(x), where k is this kernel: an unnormalised density on x ≥ 0."""

    @abc.abstractmethod
    def log_ratio(self, x: Array, u: Array) -> Array:
        """log k(x + u) − log k(x) for this density k, without cancellation. `u` may be complex."""

    @abc.abstractmethod
    def width(self, x: Array) -> Array:
        """The distance from x over which this unnormalised density changes appreciably."""

    @property
    @abc.abstractmethod
    def tail_power(self) -> Array:
        """The order from which the density's moments are infinite, or ∞ if all are finite."""

    @property
    def tilt_limit(self) -> Array:
        """The t beyond which ∫₀^∞ exp(tx)·k(x) dx diverges, for this unnormalised density k."""
        return jnp.where(self.tail_power == jnp.inf, jnp.inf, self.origin)

    @property
    def origin(self) -> Array:
        """A scalar zero with the dtype of the first array field; a TypeError if there is none."""
        if not (fields := jax.tree.leaves(self)):
            raise TypeError(f"{type(self).__name__} needs an array field, which sets its dtype")
        return jnp.zeros((), fields[0].dtype)

    @property
    def doublings(self) -> int:
        """How often the density's width at zero is doubled to reach the tail's limiting form.

        The count is the element of `octaves` for the fields' dtype.
        """
        return self.octaves[0 if is_double(self.origin) else 1]

    @property
    def central_width(self) -> Array:
        """The distance from zero over which the density changes appreciably, gradients stopped."""
        return lax.stop_gradient(self).width(self.origin)

    @property
    def far(self) -> Array:
        """The x beyond which the tail's mass comes from an asymptotic formula, not quadrature."""
        return self.central_width * (2.0**self.doublings - 1)

    def log_far_mills(self, x: Array) -> Array:
        """The log of Mills' ratio, ∫ₓ^∞ k / k(x), for this density k, in its form for large x.

        For a power tail, k ∝ x^(−p−1), the ratio is x/p. For a lighter one it is −k/k′.
        """
        is_power = self.tail_power < jnp.inf
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, broadcast_shape(self)))
        fall = jnp.where(is_power, 1, -self.log_slope(jnp.where(is_power, 1, x)))
        return jnp.where(
            is_power, log(x) - log(jnp.where(is_power, self.tail_power, 1)), -log(fall)
        )

    def ratio(self, x: Array, u: Array) -> Array:
        """k(x + u)/k(x) for this unnormalised density k, and real u."""
        return jnp.exp(self.log_ratio(x, u))

    def rest(self, x: Array, reach: Array, size: Array | float = 0.0) -> Array:
        """The integral of this density k beyond x + reach, divided by k(x)·exp(size).

        It uses the tail's asymptotic form. A quadrature that stops at x + reach adds this
        remainder, which matters for a power tail.
        """
        return jnp.exp(self.log_ratio(x, reach) + self.log_far_mills(x + reach) - size)

    def log_slope(self, x: Array) -> Array:
        """The log density's derivative at x, which must already be broadcast with the fields."""
        return jax.jvp(self.log, (x,), (jnp.ones_like(x),))[1]

    def mode(self) -> Array:
        """The x ≥ 0 at which the density is largest; zero unless a subclass overrides it."""
        return self.origin

    def regular(self) -> tuple[Self, Array]:
        """Split off any infinite derivatives in the parameters, which quadrature cannot give.

        Returns the same unnormalised density without those derivatives, and a zero that carries the
        infinite derivatives of −log(tail probability). A caller integrates the density and adds the
        zero. By default there is nothing to split off.
        """
        return self, self.origin

    def peak(self, order: Array | float = 0.0) -> Array:
        """The x at which x^(order + 1)·k(x) is largest, for this unnormalised density k.

        That function is the integrand of a moment of this order, taken against log x. The mass on
        each side of its peak is not small.
        """

        def rising(x: Array) -> Array:
            return order + 1 + x * self.log_slope(x) > 0

        return bisect_in_log(rising, self.central_width / FLAT_DIVISOR, self.far, PEAK_STEPS)

    def reach(self, x: Array) -> Array:
        """The distance from x beyond which the density's tail is negligible in an integral.

        The default searches no further than about `far`, where a power tail may still matter.
        """
        width = self.width(x)

        def matters(u: Array) -> Array:
            # One factor of u is from integrating against log u, and one allows for a mean.
            return self.log_ratio(x, u) + 2 * log1p(u / width) > -depth(x)

        return bisect_in_log(matters, width, self.far + width, END_STEPS)

    def rule_from(self, x: Array, reach: Array) -> tuple[Rule, Array]:
        """A quadrature rule in u on [0, reach] for k(x + u)/k(x), where k is this density.

        It takes scalars. The first result is the rule's (nodes, weights), and the second estimates
        the largest log of that ratio, for scaling against overflow.
        """
        fixed, x, reach = lax.stop_gradient((self, x, reach))
        # A kernel that rises at first is largest near its cut-off.
        size = jnp.maximum(fixed.log_ratio(x, CUTOFF_SHARE * reach), 0)
        return graded_rule(fixed.width(x), reach, self.refine), size

    def log_mass(self) -> Array:
        """The log normaliser, log ∫₀^∞ k(x) dx, of this unnormalised density k."""
        return self.log_weighted_mass(self.origin, self.origin + 1)

    def log_weighted_mass(self, order: Array, exponent: Array) -> Array:
        """log ∫₀^∞ x^order·k(x)^exponent dx for this density k, or ∞ if the integral diverges.

        Callers always pass an exponent of 1. It is an argument so that `entropy` can differentiate
        in it.
        """
        return elementwise(_log_weighted_mass, self, order, exponent)

    def log_moment(self, order: Array | float) -> Array:
        """log E[X^order] for X drawn from this density, or ∞ if the moment is infinite."""
        order = self.origin + order
        return self.log_weighted_mass(order, self.origin + 1) - self.log_mass()

    def entropy(self) -> Array:
        """The entropy, log ∫k − E[log k(X)], of X drawn from this unnormalised density k.

        The second term is the derivative of log ∫kᵉ in the exponent at e = 1, so one `jvp` gives
        both.
        """
        one = self.origin + 1
        at_exponent = jax.tree_util.Partial(self.log_weighted_mass, self.origin)
        log_mass, mean_log = jax.jvp(at_exponent, (one,), (one,))
        return log_mass - mean_log

    def log_shape_moment(self, order: Array | float) -> Array:
        """log E[(X/s)^order] for X drawn from this density, and an unspecified scale s.

        The scale is the same for every order, so it cancels in ratios such as kurtosis.
        """
        return self.log_moment(order)

    def slope_decomposition(self) -> tuple[Array, list[tuple[Array, "Kernel"]]]:
        """Write this density's slope as −k′(x) = x·(A·k − x²·Σ b·h); return A and the (b, h).

        A is the curvature of −log k at zero, and each h is an unnormalised density that falls
        faster than k. The coefficients b measure the departure from a normal law, for
        `mirrored_kurtosis`. The default, for a k without such a decomposition, returns zero and no
        pairs.
        """
        return self.origin, []

    def mirrored_kurtosis(self) -> Array:
        """The excess kurtosis of ±X: a draw X from this density k, given a random sign.

        It is m₄/m₂² − 3 with mⱼ = E[Xʲ], which cancels near a normal law. There it uses
        `slope_decomposition`, −k′ = x·(A·k − x²·Σ b·h), if k has one. Let hⱼ = ∫xʲ·h / ∫k for
        each h. Integrating −x·k′ and −x³·k′ by parts gives

            1 = A·m₂ − Σ b·h₄    and    3·m₂ = A·m₄ − Σ b·h₆.

        Subtracting 3·m₂ times the first from the second takes the small factors b outside:

            m₄/m₂² − 3 = Σ b·(h₆/m₂² − 3·h₄/m₂) / A.
        """
        # Under `vmap`, two moments are one quadrature to compile.
        orders = jnp.array([2, 4], self.origin.dtype)
        second, fourth = jax.vmap(self.log_shape_moment)(orders)
        direct = jnp.exp(fourth - 2 * second) - 3
        curvature, steeper = self.slope_decomposition()
        if not steeper:
            return direct
        log_variance, log_mass, origin = self.log_moment(2.0), self.log_mass(), self.origin
        small = (jnp.abs(direct) < SMALL_KURTOSIS) & (
            curvature * jnp.exp(log_variance) > LEAST_CURVATURE
        )

        def bracket(kernel: Kernel) -> Array:
            """h₆/m₂² − 3·h₄/m₂, where hⱼ = ∫xʲ·`kernel` / ∫k and m₂ = E[X²] under the outer k."""
            h4, h6 = jax.vmap(kernel.log_weighted_mass, (0, None))(orders + 2, origin + 1)
            logs = h6 - log_mass - 2 * log_variance, h4 - log_mass - log_variance
            high, low = (jnp.exp(jnp.where(small, value, 0)) for value in logs)
            return high - 3 * low

        by_parts = sum(b * bracket(h) for b, h in steeper)
        return jnp.where(small, by_parts / jnp.where(small, curvature, 1), direct)

    def log_tilted_tail(self, t: Array, x: Array) -> Array:
        """log ∫ₓ^∞ exp(t·u)·k(u) du for this density k, for the moment generating function.

        A power tail gives ∞ for any t, since the law has such a tail on both sides. A kernel with a
        lighter tail must override this method and `tilt_limit`, or the result is NaN.
        """
        return jnp.where(self.tail_power == jnp.inf, jnp.nan, jnp.full_like(t * x, jnp.inf))


def _log_weighted_mass(kernel: Kernel, order: Array, exponent: Array) -> Array:
    """log ∫₀^∞ x^order·k(x)^exponent dx for the density k = `kernel`, or ∞ if it diverges.

    It takes scalars, and uses quadrature in s = log x. Beyond each end of the rule the integrand is
    an exponential in s, whose integral is its value at that end divided by its rate: order + 1
    below, and `tail_rate` above. The integral diverges unless `tail_rate` is positive.
    """
    tail_rate = exponent * (kernel.tail_power + 1) - (order + 1)
    fixed, fixed_order = lax.stop_gradient((kernel, order))

    def height(s: Array) -> Array:
        return (fixed_order + 1) * s + fixed.log(jnp.exp(s))

    peak = jnp.log(fixed.peak(fixed_order))
    size = height(peak)
    # Below √ε widths, a kernel that is smooth in x² is 1 to within rounding.
    limits = jnp.log(jnp.stack([fixed.central_width * math.sqrt(epsilon(peak)), fixed.far]))
    inside = jnp.stack([peak, peak])
    ends = bisect(lambda s: height(s) > size - depth(s), inside, limits, END_STEPS)
    count = len(MOMENT_PANELS)
    edges = [ends[0] + (ends[1] - ends[0]) * (i / count) for i in range(count + 1)]
    nodes, weights = panels(edges, MOMENT_PANELS)

    def integrand(s: Array) -> Array:
        return jnp.exp((order + 1) * s + exponent * kernel.log(jnp.exp(s)) - size)

    head, tail = integrand(ends)
    beyond = head / (order + 1) + tail / jnp.where(tail_rate > 0, tail_rate, 1)
    return jnp.where(
        tail_rate > 0, size + jnp.log(jnp.sum(weights * integrand(nodes)) + beyond), jnp.inf
    )
