"""A kernel: an unnormalised density on x ≥ 0, with what it takes to integrate it.

A new kernel states `log`, `log_ratio`, `width` and `tail_power`. The rest has general methods,
which a kernel overrides where it knows a closed form.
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
from ncjax.runtime._mapping import elementwise

# Halvings that place the end of a range within 2%, and a peak within rounding of its height.
END_STEPS, PEAK_STEPS = 12, 36
# Equal panels in log x for a moment: enough for two knees and a cut-off anywhere in the range.
MOMENT_PANELS = (32,) * 16
# Below this excess kurtosis, the ratio of moments cancels too much.
SMALL_KURTOSIS = 0.25


def log1p_square(c: Array, x: Array) -> Array:
    """log(1 + c·x²) with one logarithm, also where x² overflows."""
    size = jnp.abs(x)
    huge = (size > math.sqrt(largest(x)) / 4) & (c > 0)
    root = jnp.sqrt(jnp.where(c > 0, c, 1))
    small = jnp.where(huge, 0, x)
    value = log1p(jnp.where(huge, root * size, c * small * small))
    return jnp.where(huge, 2 * value, value)


class Kernel(abc.ABC):
    """A positive k on x ≥ 0 with k(0) = 1, such that x·k(x) has one peak. Its fields broadcast."""

    # The tail takes its limiting form this many doublings beyond the central width, in float64
    # and in float32.
    octaves: ClassVar[tuple[int, int]] = (40, 32)
    # A multiplier on the nodes of the graded rule.
    refine: ClassVar[int] = 1
    # Near zero, k goes as x^(dimension − 1).
    dimension = 1

    @abc.abstractmethod
    def log(self, x: Array) -> Array:
        """log k(x)."""

    @abc.abstractmethod
    def log_ratio(self, x: Array, u: Array) -> Array:
        """log k(x + u) − log k(x), without cancellation. `u` may be complex."""

    @abc.abstractmethod
    def width(self, x: Array) -> Array:
        """The distance from x over which k changes appreciably."""

    @property
    @abc.abstractmethod
    def tail_power(self) -> Array:
        """The order from which moments are infinite, or ∞."""

    @property
    def tilt_limit(self) -> Array:
        """The t beyond which exp(tx)·k(x) has no integral."""
        return jnp.where(self.tail_power == jnp.inf, jnp.inf, self.origin)

    @property
    def origin(self) -> Array:
        return jnp.zeros((), jax.tree.leaves(self)[0].dtype)

    @property
    def doublings(self) -> int:
        return self.octaves[0 if is_double(self.origin) else 1]

    @property
    def central_width(self) -> Array:
        return lax.stop_gradient(self).width(self.origin)

    @property
    def far(self) -> Array:
        """Where `log_far_mills` takes over from quadrature."""
        return self.central_width * (2.0**self.doublings - 1)

    def log_far_mills(self, x: Array) -> Array:
        """The logarithm of Mills' ratio, ∫ₓ^∞ k / k(x), in its limiting form."""
        return log(x) - log(self.tail_power)

    def log_slope(self, x: Array) -> Array:
        return jax.jvp(self.log, (x,), (jnp.ones_like(x),))[1]

    def mode(self) -> Array:
        return self.origin

    def regular(self) -> tuple[Self, Array]:
        """The kernel without its infinite derivatives, and a zero that has those of −log tail."""
        return self, self.origin

    def peak(self, order: Array | float = 0.0) -> Array:
        """Where x^(order + 1)·k(x) is largest. The mass on each side of it is not small."""

        def rising(x: Array) -> Array:
            return order + 1 + x * self.log_slope(x) > 0

        return bisect_in_log(rising, self.central_width / 16, self.far, PEAK_STEPS)

    def reach(self, x: Array) -> Array:
        """The distance from x beyond which the rest of the tail is negligible."""
        width = self.width(x)

        def matters(u: Array) -> Array:
            return self.log_ratio(x, u) + 2 * log1p(u / width) > -depth(x)

        return bisect_in_log(matters, width, self.far + width, END_STEPS)

    def rule_from(self, x: Array, reach: Array) -> tuple[Rule, Array]:
        """For scalars: a rule on [0, reach] for k(x + u)/k(x), and about its largest logarithm."""
        fixed, x, reach = lax.stop_gradient((self, x, reach))
        # A kernel that rises at first is largest near its cut-off.
        size = jnp.maximum(fixed.log_ratio(x, CUTOFF_SHARE * reach), 0)
        return graded_rule(fixed.width(x), reach, self.refine), size

    def log_mass(self) -> Array:
        """log ∫₀^∞ k."""
        return self.log_weighted_mass(self.origin, self.origin + 1)

    def log_weighted_mass(self, order: Array, exponent: Array) -> Array:
        """log ∫₀^∞ x^order·k(x)^exponent dx, or ∞. The exponent is 1, there for its derivative."""
        return elementwise(_log_weighted_mass, self, order, exponent)

    def log_moment(self, order: Array | float) -> Array:
        order = self.origin + order
        return self.log_weighted_mass(order, self.origin + 1) - self.log_mass()

    def entropy(self) -> Array:
        one = self.origin + 1
        at_exponent = jax.tree_util.Partial(self.log_weighted_mass, self.origin)
        log_mass, mean_log = jax.jvp(at_exponent, (one,), (one,))
        return log_mass - mean_log

    def log_shape_moment(self, order: float) -> Array:
        """`log_moment` in any one unit, for ratios that have none."""
        return self.log_moment(order)

    def steepened(self) -> tuple[Array, list[tuple[Array, "Kernel"]]]:
        """A and the pairs (b, h) for which −k′(x) = x·(A·k − x²·Σ b·h), if there are any."""
        return self.origin, []

    def mirrored_kurtosis(self) -> Array:
        """The excess kurtosis of ±x."""
        plain = jnp.exp(self.log_shape_moment(4.0) - 2 * self.log_shape_moment(2.0)) - 3
        curvature, steeper = self.steepened()
        if not steeper:
            return plain
        # Near a normal law that cancels. Integration by parts takes the small factor b outside.
        log_variance, log_mass, origin = self.log_moment(2.0), self.log_mass(), self.origin
        small = (jnp.abs(plain) < SMALL_KURTOSIS) & (curvature * jnp.exp(log_variance) > 0.5)

        def scaled(kernel: Kernel, order: int) -> Array:
            value = kernel.log_weighted_mass(origin + order, origin + 1) - log_mass
            return jnp.exp(jnp.where(small, value - (order / 2 - 1) * log_variance, 0))

        careful = sum(b * (scaled(h, 6) - 3 * scaled(h, 4)) for b, h in steeper)
        return jnp.where(small, careful / jnp.where(small, curvature, 1), plain)

    def log_tilted_tail(self, t: Array, x: Array) -> Array:
        """log ∫ₓ^∞ exp(t·u)·k(u) du. A power tail gives ∞: the law has one on either side."""
        return jnp.full_like(t * x, jnp.inf)


def _log_weighted_mass(kernel: Kernel, order: Array, exponent: Array) -> Array:
    """Quadrature in s = log x, with a power law's closed form beyond each end."""
    fall = exponent * (kernel.tail_power + 1) - (order + 1)
    fixed, fixed_order = lax.stop_gradient((kernel, order))

    def height(s: Array) -> Array:
        return (fixed_order + 1) * s + fixed.log(jnp.exp(s))

    peak = jnp.log(fixed.peak(fixed_order))
    size = height(peak)
    limits = jnp.log(jnp.stack([fixed.central_width * math.sqrt(epsilon(peak)), fixed.far]))
    inside = jnp.stack([peak, peak])
    ends = bisect(lambda s: height(s) > size - depth(s), inside, limits, END_STEPS)
    count = len(MOMENT_PANELS)
    edges = [ends[0] + (ends[1] - ends[0]) * (i / count) for i in range(count + 1)]
    nodes, weights = panels(edges, MOMENT_PANELS)

    def integrand(s: Array) -> Array:
        return jnp.exp((order + 1) * s + exponent * kernel.log(jnp.exp(s)) - size)

    head, tail = integrand(ends)
    beyond = head / (order + 1) + tail / jnp.where(fall > 0, fall, 1)
    return jnp.where(
        fall > 0, size + jnp.log(jnp.sum(weights * integrand(nodes)) + beyond), jnp.inf
    )
