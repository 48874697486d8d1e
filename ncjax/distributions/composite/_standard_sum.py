"""The law of a sum Z = Y + drift, from the table of r = g − exp(−t²/2) for the standardised Y.

Each quantity is a standard normal variable's, plus (1/π)·Re ∫₀^∞ m(t)·r(t)·exp(−ity) dt:

    the density                      m = 1
    P(Y > y)                         m = 1/(it)          (Gil-Pelaez, 1951)
    E[(Y − y)⁺]                      m = −1/t²
    E[exp(θ(Y − y)); Y ≤ y]          m = 1/(θ − it)

These are accurate in absolute terms. Beyond the two `joins`, where a tail is too small for that,
its logarithm is extrapolated by `_far_tail.py`.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._constraints import Interval
from ncjax.distributions._law_method import law_method
from ncjax.distributions._leaves import SharedWork, assembled, each_law, replace
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.composite._affine import is_whole_line, moved
from ncjax.distributions.composite._composite import Composite, compute_ends
from ncjax.distributions.composite._far_tail import far_fall, log_tail_near_end
from ncjax.distributions.composite._inversion import KINK_ONLY, ResidualTable
from ncjax.distributions.integrals._expectation import (
    limits_within,
    remainder,
    split_probes,
    whole_rule,
)
from ncjax.numerics._adaptive import in_used_groups
from ncjax.numerics._fourier import Panels, nodes_between
from ncjax.numerics._roots import bisect
from ncjax.runtime._dtypes import epsilon, is_double, largest, smallest
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import largest_in_batch
from ncjax.special._normal import log_ndtr

# Maps (t, Re r, Im r) to the real and imaginary parts of m·r.
Weighting = Callable[[Array, Array, Array], tuple[Array, Array]]

# A tail is inverted while it is this many times its estimated error, within limits.
ERROR_MARGIN, LEAST_INVERTED, MOST_LEFT = 30.0, 1e-10, 1e-4
# Past a join the density is still inverted if it is this many times its error, as near a kink.
DENSITY_MARGIN = 3.0
# With a larger estimated error in a tail or a partial mean, the result is NaN.
LARGEST_ERROR = 1e-3
# The bisection steps that find the joins, and their largest |asinh y|; in float64 and in float32.
JOIN_STEPS, FARTHEST_JOIN = (28, 20), (60.0, 30.0)
# Far out, the density is the tail's slope over this share of the distance.
DOUBLE_STEP, SINGLE_STEP = 2.0**-12, 2.0**-6
# Within this factor of overflow in the base's widths, a far tail is continued as a power.
OVERFLOW_ROOM = 16.0
# Where the estimate of a far tail is flat, as between a mixture's bumps, it counts as this power.
LEAST_POWER = 0.01
# A sum of mixtures can have several bumps, so these are among its edges.
EVEN_EDGES = np.linspace(-6, 6, 33)


def _normal_density(y: Array) -> Array:
    return jnp.exp(-y * y / 2) / math.sqrt(2 * math.pi)


def _normal_tail(y: Array) -> Array:
    return lax.erfc(y / math.sqrt(2)) / 2


def support_of_sum(base: UnivariateDistribution, n: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """The ends (low, high) of the support of a sum of n draws: n times those of `base`.

    An end that is the Python float 0 or ±∞ stays a Python float.
    """

    def multiplied(end: ArrayLike) -> ArrayLike:
        if isinstance(end, float) and end in (-math.inf, 0, math.inf):
            return end
        return compute_ends(lambda end, count: moved(end, 0 * count, count), end, n)

    low, high = base.support
    return multiplied(low), multiplied(high)


@final
class StandardSum(Composite):
    """The law of the sum Z of n draws from `base`, computed from a `ResidualTable`.

    `base` is scaled so that Y = Z − drift is the table's standardised sum. An instance exists only
    within one formula.

    Attributes:
        n: The number of draws.
        base: The law of one draw.
        drift: Z − Y. Z itself keeps its digits near the end of a support that starts at zero.
        joins: The lowest and the highest z at which the tails are inverted.
        kink: The z from which the table's last panels are measured.
        starts: The lower ends of the table's panels, (panels,).
        ends: The upper ends of the table's panels, (panels,).
        real: The real part of the residual at the panels' nodes, (panels, nodes).
        imag: The imaginary part of the residual at the same nodes.
        errors: Error estimates for the density, a tail and a partial mean, (3,).
    """

    _parts = ("base",)
    sharing = SharedWork.MOST_OF_THE_WORK
    event_ranks: ClassVar = {"joins": 1, "starts": 1, "ends": 1, "real": 2, "imag": 2, "errors": 1}
    _ranges: ClassVar = dict.fromkeys(
        ("n", "drift", "kink", *event_ranks), Interval(-math.inf, math.inf)
    )
    n: Array
    base: UnivariateDistribution
    drift: Array
    joins: Array
    kink: Array
    starts: Array
    ends: Array
    real: Array
    imag: Array
    errors: Array

    @classmethod
    def of(cls, base: UnivariateDistribution, n: Array, table: ResidualTable) -> Self:
        """The law of the sum of n draws from the single law `base`, divided by the sum's width.

        `table` is the tabulated characteristic function that `tabulate(n, base)` returns, and holds
        that width as `frame.spread`.
        """
        fields = table._asdict()
        drift, spread, kink = fields.pop("frame")
        fields |= {"drift": drift / spread, "kink": kink / spread, "joins": jnp.zeros(2, n.dtype)}
        base = base.transformed(0 * spread, 1 / spread)
        law = assembled(cls, n=lax.stop_gradient(n), base=base, **fields)
        return replace(law, joins=lax.stop_gradient(law).found_joins())

    def is_valid(self) -> Array:
        return self.errors[..., 1] < LARGEST_ERROR

    def without_nan(self) -> Self:
        return self  # The leaves are tables, made from parts that have no NaN.

    def prepared(self) -> Self:
        return self

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return support_of_sum(self.base, self.n)

    def centre_and_width(self) -> tuple[Array, Array]:
        return self.drift, self.constant(1)

    def _extra_edges(self) -> Array:
        marks = jnp.append(self.drift + EVEN_EDGES.astype(self.drift.dtype), self.joins)
        return lax.stop_gradient(marks)

    # The methods of this section take one law and scalars.

    def _inverse(self, weighting: Weighting, z: Array) -> Array:
        """The Fourier integral (1/π)·Re ∫₀^∞ m(t)·r(t)·exp(−ity) dt, at y = z − `self.drift`.

        r is the tabulated characteristic function of the centred sum, less a standard normal's.
        `weighting` maps (t, Re r, Im r) to the real and imaginary parts of m·r. Its multiplier m
        decides whether the integral corrects a normal law's density, tail or partial mean.
        """

        def of_group(lower: Array, upper: Array, real: Array, imag: Array) -> Array:
            panels = Panels.through(
                lower, upper, *weighting(nodes_between(lower, upper), real, imag)
            )
            offsets = z - jnp.where(lower < KINK_ONLY, self.drift, self.kink)
            return jnp.sum(panels.transform(-offsets)[0])

        lower, upper = lax.stop_gradient((self.starts, self.ends))
        return jnp.sum(in_used_groups(of_group, lower, upper, self.real, self.imag)) / math.pi

    def _inverted(self, z: Array, is_tail: Array) -> Array:
        """The sum's tail probability at z if `is_tail`, and else its density, by Fourier inversion.

        The tail is the lower one if z is below the centre, `self.drift`, and otherwise the upper.
        """
        y = z - self.drift

        def weighting(t: Array, real: Array, imag: Array) -> tuple[Array, Array]:
            return jnp.where(is_tail, imag / t, real), jnp.where(is_tail, -real / t, imag)

        rest, size = self._inverse(weighting, z), jnp.where(y < 0, -y, y)
        tail = _normal_tail(size) + jnp.where(y < 0, -rest, rest)
        return jnp.where(is_tail, tail, _normal_density(size) + rest)

    def found_joins(self) -> Array:
        """The lowest and highest points at which Fourier inversion gives the sum's tails, (2,).

        Bisection finds where each tail's probability falls to a threshold set by the inversion's
        estimated error. Beyond these points the tails are extrapolated.
        """
        precision, sides = 0 if is_double(self.drift) else 1, np.array([-1, 1], self.drift.dtype)
        tails = jax.vmap(lambda u: self._inverted(self.drift + jnp.sinh(u), jnp.bool(True)))
        outside = jnp.asarray(FARTHEST_JOIN[precision] * sides)
        least = jnp.clip(ERROR_MARGIN * self.errors[1], LEAST_INVERTED, MOST_LEFT)
        inside = smallest(least) * sides
        joins = bisect(lambda u: ~(tails(u) > least), outside, inside, JOIN_STEPS[precision])
        return self.drift + jnp.sinh(joins)

    def _far_out(self, join: Array, log_tail: Array, end: Array, z: Array) -> tuple[Array, Array]:
        """Extrapolate the sum's log tail probability: its fall from `join` to z, and its log slope.

        `join` is the last point at which Fourier inversion is accurate, and `log_tail` is the log
        probability there. `end` is the end of the support on that side. The slope is that of the
        fall at z, which is the density over the tail probability.
        """
        width = lax.stop_gradient(self.base.centre_and_width()[1])
        most = largest(z) / OVERFLOW_ROOM * jnp.minimum(width, 1)
        beyond, z = jnp.log(jnp.maximum(jnp.abs(z), most) / most), jnp.clip(z, -most, most)
        y, is_open = z - self.drift, jnp.isinf(end)
        end = jnp.where(is_open, 2 * z - self.drift, end)
        room = jnp.minimum(jnp.abs(y), jnp.abs(end - z))
        step = (DOUBLE_STEP if is_double(y) else SINGLE_STEP) * room
        points = jnp.stack([z, z + jnp.sign(y) * step])
        gaps = jnp.where(is_open, 1, (end - points) / (end - join))
        centred = self.base.transformed(-self.drift / self.n, self.constant(1))
        falls = far_fall(centred, self.n, join - self.drift, points - self.drift, gaps)
        if not is_whole_line(self.base):
            bounds = log_tail_near_end(self.base, self.n, end / self.n, jnp.abs(end - points))
            falls = jnp.where(is_open, falls, jnp.maximum(falls, log_tail - bounds))
        fall, further = falls
        slope = jnp.where(further < jnp.inf, (further - fall) / step, 1)
        slope = jnp.maximum(slope, LEAST_POWER / jnp.abs(y))
        return fall + slope * (jnp.abs(y) * beyond), log(slope) - beyond

    def _at(self, z: Array, lower: Array) -> tuple[Array, Array]:
        """The sum's log tail probability and log density at a scalar z.

        The tail is the one below z if `lower`, and otherwise the one above. Both come from Fourier
        inversion, or from extrapolation where they are too small for that.
        """
        low, high = limits_within(self, -jnp.inf, jnp.inf)
        most = largest(z) ** 0.75  # Its product with any t is finite.
        is_outside, below = (z <= low) | (z >= high), z < self.drift
        join = lax.stop_gradient(jnp.where(below, self.joins[0], self.joins[1]))
        is_far = jnp.where(below, z < join, z > join) & ~is_outside
        points = jnp.where(
            is_outside, join, jnp.stack([jnp.where(is_far, join, z), jnp.clip(z, -most, most)])
        )
        tail, density = jax.vmap(self._inverted)(points, jnp.array([True, False]))
        tail = jnp.clip(tail, smallest(z), 1 - epsilon(z))
        log_tail, end = log(tail), jnp.where(below, low, high)
        fall, log_slope = lax.cond(
            largest_in_batch(is_far),
            lambda: self._far_out(join, log_tail, end, jnp.where(is_far, z, join)),
            lambda: (jnp.zeros_like(z), jnp.zeros_like(z)),
        )
        outer = jnp.where(is_outside, -jnp.inf, log_tail - jnp.where(is_far, fall, 0))
        is_modelled = is_far & (density < DENSITY_MARGIN * (self.errors[0] + epsilon(z)))
        least = epsilon(z) * tail / (1 + jnp.abs(points[0]))
        log_density = jnp.where(is_modelled, outer + log_slope, log(jnp.maximum(density, least)))
        log_density = jnp.where(is_outside, -jnp.inf, log_density)
        return jnp.where(below == lower, outer, jnp.log1p(-jnp.exp(outer))), log_density

    def _excess(self, z: Array, lower: Array) -> Array:
        """E[(z − Z)⁺] if `lower`, and otherwise E[(Z − z)⁺], for the sum Z, by Fourier inversion.

        The result is ∞ if that tail has no mean, and otherwise NaN if its estimated error is too
        large. The mean δ of the centred sum gives the integrand a pole at t = 0, which is handled
        separately.
        """
        # The table covers the base as far as its edges. The mass beyond only adds its partial mean.
        nodes, weights = whole_rule(self.base)
        inside, probes = split_probes(weights * nodes)
        beyond, _ = remainder(probes, jnp.sum(jnp.abs(inside), keepdims=True))
        lost = self.n * jnp.where(lower, -beyond[0], beyond[1])
        y, delta = z - self.drift, self.n * jnp.sum(inside) - self.drift

        def weighting(t: Array, real: Array, imag: Array) -> tuple[Array, Array]:
            return -real / t / t, (delta * jnp.exp(-t * t / 2) - imag / t) / t

        outward, outward_mean = jnp.where(lower, -y, y), jnp.where(lower, -delta, delta)
        normal = _normal_density(y) + (outward_mean - outward) * _normal_tail(outward)
        value = jnp.maximum(normal + self._inverse(weighting, z), 0)
        if not is_whole_line(self.base):
            value = self._excess_near_end(value, z, lower)
        is_known = (self.errors[2] < LARGEST_ERROR) | (lost == jnp.inf)
        return jnp.where(is_known, value + lost, jnp.nan)

    def _excess_near_end(self, inverted: Array, z: Array, lower: Array) -> Array:
        """Correct the sum's expected excess beyond z where z is near a finite end of the support.

        `inverted` is E[(z − Z)⁺] if `lower`, and otherwise E[(Z − z)⁺], for the sum Z, by Fourier
        inversion. It is returned as it is except near that end, where error swamps it. There the
        tail probability T is a power k of the gap to the end, and the excess is T·gap/(k + 1).
        """
        low, high = limits_within(self, -jnp.inf, jnp.inf)
        gap = jnp.where(lower, z - low, high - z)
        log_tail, log_density = self._at(z, lower)
        least = self.errors[2] + max(LEAST_INVERTED, ERROR_MARGIN * epsilon(z))
        is_near = (gap > 0) & (jnp.exp(log_tail) * gap < least)
        gap, log_tail, log_density = (
            jnp.where(is_near, a, 0) for a in (gap, log_tail, log_density)
        )
        power = gap * jnp.exp(jnp.where(log_tail > -jnp.inf, log_density - log_tail, 0))
        return jnp.where(is_near, jnp.exp(log_tail) * gap / (power + 1), inverted)

    def _damped_cdf(self, theta: Array, z: Array) -> Array:
        """E[exp(θ(Z − z)); Z ≤ z] for a single sum Z and scalars θ > 0, z, by Fourier inversion."""
        y = z - self.drift

        def weighting(t: Array, real: Array, imag: Array) -> tuple[Array, Array]:
            size = theta * theta + t * t
            return (theta * real - t * imag) / size, (theta * imag + t * real) / size

        return jnp.exp(theta * (theta / 2 - y) + log_ndtr(y - theta)) + self._inverse(weighting, z)

    # The methods that take a batch.

    @law_method
    def tail_and_density(self, x: ArrayLike, lower: ArrayLike) -> tuple[Array, Array]:
        return each_law(StandardSum._at, self, jnp.asarray(x), jnp.asarray(lower, bool))

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        return self.tail_and_density(x, True)[1]

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        return self.tail_and_density(x, lower)[0]

    @law_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        return each_law(StandardSum._excess, self, jnp.asarray(x), jnp.asarray(lower, bool))

    @law_method
    def damped_cdf(self, theta: ArrayLike, z: ArrayLike) -> Array:
        """E[exp(θ(Z − z)); Z ≤ z], where Z is the sum and θ = `theta` > 0. The inputs broadcast."""
        return each_law(StandardSum._damped_cdf, self, jnp.asarray(theta), jnp.asarray(z))

    @law_method
    def log_tilted_mass(self, t: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        # Tilting may put the mass where the density is rough. If the range is open on that side and
        # holds most of the mgf, the result is the exact mgf less the other side's share.
        t, low, high = jnp.broadcast_arrays(t, low, high)
        others = jnp.where(t < 0, high, -jnp.inf), jnp.where(t < 0, jnp.inf, low)
        limits = (jnp.stack(pair) for pair in zip((low, high), others, strict=True))
        direct, other = super().log_tilted_mass(t[None], *limits)
        whole = self.n * self.base.log_mgf(t)
        is_open = jnp.isinf(jnp.where(t < 0, low, high))
        is_most = is_open & (other < whole - math.log(2)) & (whole < jnp.inf)
        whole, other = jnp.where(is_most, whole, 0), jnp.where(is_most, other, -1)
        return jnp.where(is_most, whole + jnp.log1p(-jnp.exp(other - whole)), direct)
