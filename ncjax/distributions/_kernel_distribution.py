"""The univariate interface for a law that is one kernel, stretched either side of a centre.

Let D ≥ 0 have the density k/M, for a kernel k of mass M, the survival function S and the
cumulative hazard Λ = −log S. Then

    X = centre − units.left·D     with probability shares.left,
    X = centre + units.right·D    with probability shares.right.

Every method finds a point's side and its distance d in that side's unit, and asks `kernels` about
D. The tail that points away from the centre is share·S(d), accurate however small it is, and the
other follows from it.

Formulas here often mask an input as well as the result. A branch that `where` drops still
reaches the gradient, as 0·∞ = NaN, unless it was computed from a harmless value.
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import at_rank
from ncjax.distributions._moments import TwoPieceMoments
from ncjax.distributions._univariate import ExponentialTail, UnivariateDistribution
from ncjax.kernels._cut_off import NCKernel
from ncjax.kernels._draws import draw
from ncjax.kernels._hazard import NormalisedKernel, cumulative_hazard, uses_table
from ncjax.kernels._kernel import Kernel
from ncjax.kernels._noise import Keys, signed_uniform
from ncjax.kernels._partial_means import cdf_integral, mean_excess, mean_minimum
from ncjax.kernels._quantiles import reparameterise, solve_hazard
from ncjax.kernels._tilting import fourier_integral, log_add
from ncjax.numerics._derivatives import absolute, with_value
from ncjax.runtime._dtypes import is_double
from ncjax.runtime._logarithm import log, log1p, log_near_one, one_minus_exp
from ncjax.runtime._mapping import elementwise

# The panels on each side of an NC law's centre for a CRPS, in float64 and in float32, and the most
# e-folds of distance in one. A derivative in β has a tail like 1/x, which these panels follow to
# within that derivative's error tolerance.
SCORE_PANELS, PANEL_FOLDS = (16, 9), 1.6


class Sides(NamedTuple):
    """A quantity's values below the centre and above it. Both broadcast against the batch."""

    left: Array
    right: Array

    def pick(self, below: ArrayLike) -> Array:
        """`left` where `below` holds, and elsewhere `right`."""
        return jnp.where(below, self.left, self.right)


class EqualSides(Sides):
    """`Sides` with equal values. `pick` keeps their shape, so later work is not done per point."""

    def pick(self, below: ArrayLike) -> Array:
        return self.right


class KernelDistribution(UnivariateDistribution):
    """A law that states a `kernel`, a `centre`, and each side's unit and probability.

    `kernel`, `centre`, `units` and `shares` are for implementers, and outside the public contract.
    """

    _has_one_bump: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def kernel(self) -> Kernel:
        """For implementers: the unnormalised density of the scaled distance from the centre."""

    @property
    @abc.abstractmethod
    def centre(self) -> Array:
        """For implementers: the point at which the law's left and right halves meet."""

    @property
    @abc.abstractmethod
    def units(self) -> Sides:
        """For implementers: the scales below and above the centre, in the data's units.

        A point's distance from the centre is divided by its side's scale to give the argument of
        `kernel`, the unnormalised density.
        """

    @property
    @abc.abstractmethod
    def shares(self) -> Sides:
        """For implementers: the probabilities of falling below and above the centre.

        Each is either zero or in proportion to that side's scale in `units`.
        """

    def _with_mean(self, mean: Array, factor: Array) -> Any:
        # Taken at a centre of zero, the mean's offset loses no digits to a large location.
        law = at_rank(self, factor.ndim)
        centred = law.transformed(-law.centre, 1 + 0 * law.centre)
        offset = factor.__array_namespace__().asarray(centred.mean())
        return centred.transformed(mean - factor * offset, factor)

    @property
    def support(self) -> tuple[float, float]:
        """The ends (low, high) of the range of X: the whole line."""
        return -math.inf, math.inf

    def centre_and_width(self) -> tuple[Array, Array]:
        return self.centre, jnp.minimum(*self.units) * self.kernel.central_width

    def score_edges(self) -> Array:
        """For implementers: the sorted ends of the quadrature panels for one law's CRPS.

        An NC(n) density with n > 1 needs only a few panels. Any other gets the base class's.
        """
        fixed: KernelDistribution = lax.stop_gradient(self)
        if not isinstance(kernel := fixed.kernel, NCKernel) or kernel.n == 1:
            return super().score_edges()
        panels = SCORE_PANELS[0 if is_double(kernel.origin) else 1]
        width = kernel.central_width
        folds = jnp.minimum(log1p(kernel.reach(kernel.origin) / width), PANEL_FOLDS * panels)
        distances = width * (jnp.exp(folds * np.linspace(0, 1, panels + 1, dtype=width.dtype)) - 1)
        left, right = fixed.units
        return fixed.centre + jnp.concatenate([-left * distances[:0:-1], right * distances])

    def _standardise(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        """Each point's side of the centre, and its distance from it over that side's scale.

        Returns (below, distance, infinite): whether the point is below the centre, the distance,
        and whether that is infinite. Zero is then given in its place, and the caller must
        substitute the limit. All three are broadcast against the batch.
        """
        x = jnp.asarray(x)
        below = x < self.centre
        unit = self.units.pick(below)
        infinite = jnp.isinf((x - self.centre) / unit)
        offset = jnp.where(infinite, 0, x - self.centre)
        return below, absolute(offset) / unit, infinite

    def _from_distance(self, below: Array, distance: Array) -> Array:
        """The point that lies `distance` scales from the centre: under it where `below`, else over.

        The scale is that side's own. The distance may be ∞.
        """
        infinite = jnp.isinf(distance)
        offset = self.units.pick(below) * jnp.where(infinite, 0, distance)
        offset = jnp.where(infinite, jnp.inf, offset)
        return self.centre + jnp.where(below, -offset, offset)

    # The density, tails, quantiles and draws.

    def _log_normaliser(self) -> Array:
        """The log of the constant by which `kernel`, the unnormalised density, is divided.

        The constant is M·unit/share, for the kernel's integral M over x ≥ 0 and a side's scale
        `unit` and probability `share`. It is the same on both sides of the centre.
        """
        return self.kernel.log_mass() + log(self.units.right / self.shares.right)

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`.

        Args:
            x: Points, of any shape.

        Returns:
            The log density, of the shape to which `x` and the batch broadcast.

        Raises:
            ValueError: If `x` does not broadcast against the batch, or its labels name the fitted
                series in a different order.

        Examples:
            >>> print(f"{ncjax.NC(1, 0.3).log_prob(1.0):.4f}")
            -1.5499
        """
        _, distance, infinite = self._standardise(x)
        return jnp.where(infinite, -jnp.inf, self.kernel.log(distance) - self._log_normaliser())

    def _tail(self, x: Array, lower: ArrayLike, logarithm: ArrayLike) -> Array:
        """P(X ≤ x) where `lower` and elsewhere P(X > x); its log where `logarithm` holds.

        Let `own` be the probability of x's side of the centre, `other` that of the other side, and
        Λ the cumulative hazard of x's distance from the centre. The outer tail is own·exp(−Λ), and
        the inner tail, which holds the centre, is 1 − outer = other + own·(1 − exp(−Λ)). The second
        form keeps the digits of a small inner tail, which a symmetric law never has.
        """
        below, distance, infinite = self._standardise(x)
        hazard = jnp.where(infinite, jnp.inf, cumulative_hazard(self.kernel, distance))
        own, other = self.shares.pick(below), self.shares.pick(~below)
        outer, outward = own * jnp.exp(-hazard), below == lower
        inner = 1 - outer
        if not self.symmetric:
            inner = jnp.where(outer < 0.5, inner, other + own * one_minus_exp(hazard))
        unused = outward | jnp.logical_not(logarithm)
        log_inner = log_near_one(jnp.where(unused, 1, inner), -jnp.where(unused, 0, outer))
        log_tail = jnp.where(outward, log(own) - hazard, log_inner)
        return jnp.where(logarithm, log_tail, jnp.where(outward, outer, inner))

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        return self._tail(x, lower, logarithm=True)

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        """The x with P(X ≤ x) = p where `lower` holds, else P(X > x) = p; NaN unless 0 ≤ p ≤ 1.

        It solves Λ(d) = −log S for the distance d from the centre, where Λ is that distance's
        cumulative hazard and S is the value that its survival function must take. Let `near` be the
        probability of the side from which p is counted, and `far` the other's.

            p < near:   S = p/near,         1 − S = (near − p)/near,
            otherwise:  S = (1 − p)/far,    1 − S = (p − near)/far.

        Both are formed from p, so that Λ keeps its digits near the centre as well as far out.
        """
        near, far = self.shares.pick(lower), self.shares.pick(jnp.logical_not(lower))
        on_near_side = (p < near) | (far == 0)
        share = jnp.where(on_near_side, near, far)
        survival = jnp.where(on_near_side, p, 1 - p) / share
        head = jnp.where(on_near_side, near - p, p - near) / share
        at_end = survival == 0
        survival, head = jnp.where(at_end, 1, survival), jnp.where(at_end, 0, head)
        outside = (p < 0) | (p > 1)
        hazard = jnp.where(outside, jnp.nan, -log_near_one(survival, -head))
        distance = solve_hazard(self.kernel, jnp.where(outside, jnp.nan, head / survival))
        distance = reparameterise(self.kernel, hazard, distance)
        return self._from_distance(on_near_side == lower, jnp.where(at_end, jnp.inf, distance))

    def _draws(self, keys: Keys) -> Array:
        """One random draw for each key: by inversion if many share their shape parameters.

        Inversion uses a table of the cumulative hazard Λ = −log S, where S is the survival function
        of the distance d from the centre. Fewer draws are made by rejection, with a random side.

        A choice of side has no derivative, so autodiff would miss the term from that side's
        probability, `share`. A draw is instead given the derivative of the quantile at its own tail
        probability, u = share·S(d). With u held fixed, Λ(d) = log share − log u changes as log
        share does.
        """
        kernel = self.kernel
        if uses_table(kernel, keys.shape) if keys.are_many is None else keys.are_many:
            return super()._draws(keys)
        noise = signed_uniform(keys, kernel.origin.dtype)
        below = jnp.abs(noise) <= self.shares.left
        distance = reparameterise(kernel, log(self.shares.pick(below)), draw(keys, kernel))
        return self._from_distance(below, distance)

    # Summaries.

    @property
    def _moments(self) -> TwoPieceMoments:
        """An object whose methods compute the moments of X − centre, where X has this law."""
        left, right = self.units
        return TwoPieceMoments(kernel=self.kernel, left=left, right=right, symmetric=self.symmetric)

    @law_method
    def mean(self) -> Array:
        """The mean, of shape `batch_shape`. Where there is none it is ∞, as for SciPy's t."""
        return self.centre + self._moments.mean()

    @law_method
    def mode(self) -> Array:
        """The point of largest density, of shape `batch_shape`. Of two such points, the upper."""
        return self.centre + self.units.right * self.kernel.mode()

    @law_method
    def variance(self) -> Array:
        """The variance, of shape `batch_shape`.

        The result is ∞ if the variance diverges, and NaN if a two-sided law has no mean either.
        """
        stddev = self._moments.stddev()
        finite = jnp.isfinite(stddev)
        return jnp.where(finite, jnp.where(finite, stddev, 0) ** 2, stddev)

    @law_method
    def stddev(self) -> Array:
        """The standard deviation, of shape `batch_shape`; ∞ or NaN where the variance is."""
        return self._moments.stddev()

    @law_method
    def skewness(self) -> Array:
        """The third standardised moment, of shape `batch_shape`; NaN if there is none."""
        return self._moments.skewness()

    @law_method
    def excess_kurtosis(self) -> Array:
        """The fourth standardised moment less 3, of shape `batch_shape`; ∞ or NaN if undefined."""
        return self._moments.excess_kurtosis()

    @law_method
    def _raw_moment(self, *, order: int) -> Array:
        return self._moments.raw_moment(self.centre, order)

    @law_method
    def entropy(self) -> Array:
        """The differential entropy in nats, of shape `batch_shape`."""
        # −log p(X) = −log(k(D)/M) + log(unit/share), whose last term is the same on both sides.
        return self.kernel.entropy() + log(self.units.right / self.shares.right)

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

        Examples:
            >>> print(f"{ncjax.NC(1, 1.0).crps(0.0):.4f}")
            0.2337
        """
        # The integrand is (1 − share·S)² between the centre and y, and elsewhere (share·S)². So
        #     crps = Σ unit·share²·∫₀^∞ S²  +  unit·((1 − 2·share)·d + 2·share·∫₀^d (1 − S)),
        # with the sum over both sides, and the second term on y's.
        below, distance, infinite = self._standardise(y)
        units, shares = self.units, self.shares
        spread = units.left * shares.left**2 + units.right * shares.right**2
        kernel, twice = self.kernel, 2 * shares.pick(below)
        log_mass = kernel.log_mass()
        between = (1 - twice) * distance + twice * cdf_integral(kernel, log_mass, distance)
        score = spread * mean_minimum(kernel, log_mass) + units.pick(below) * between
        return jnp.where(infinite, jnp.inf, score)

    # Transforms.

    def _log_tilted_tail(self, t: Array, below: Array, distance: Array, log_mass: Array) -> Array:
        """log E[exp(t·(X − centre)); X is in a tail], for the lower tail where `below`, else upper.

        The tail starts `distance` scales from the centre. `log_mass` is log M, where M is the
        integral over u ≥ 0 of the unnormalised density k. For a side with the probability `share`
        and the scale `unit`, the expectation is share·∫ exp(±t·unit·u)·k(u) du / M, from `distance`
        to ∞.
        """
        tilt = jnp.where(below, -t, t) * self.units.pick(below)
        share = self.shares.pick(below)
        integral = self.kernel.log_tilted_tail(tilt, distance) - log_mass
        return jnp.where(share == 0, -jnp.inf, log(share) + integral)

    def _log_central_mgf(self, t: Array, log_mass: Array) -> Array:
        """log E[exp(t·(X − centre))]. At t = 0 it is exactly 0, and keeps its derivatives.

        `log_mass` is the log of the integral of `kernel`, the unnormalised density of one side.
        """
        origin = self.kernel.origin
        sides = jax.vmap(lambda below: self._log_tilted_tail(t, below, origin, log_mass))
        value = log_add(*sides(jnp.array([True, False])))
        return jnp.where(t == 0, with_value(origin, jnp.where(jnp.isinf(value), 0, value)), value)

    def _log_mgf(self, t: Array) -> Array:
        return t * self.centre + self._log_central_mgf(t, self.kernel.log_mass())

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        """For implementers: the size of t beyond which one tail makes E[exp(tX)] infinite.

        That is the lower tail, for negative t, where `lower` holds, and elsewhere the upper. The
        limit is ∞ for a side that has no probability.
        """
        below = jnp.asarray(lower, bool)
        limit = self.kernel.tilt_limit / self.units.pick(below)
        return jnp.where(self.shares.pick(below) == 0, jnp.inf, limit)

    def _characteristic_function(self, t: Array) -> Array:
        # With φ the characteristic function of D, the result is exp(it·centre) times the sum over
        # sides of share·φ(±t·unit), and φ(−t) is the conjugate of φ(t).
        kernel = self.kernel
        log_mass = kernel.log_mass()

        def side(unit: Array, share: Array) -> tuple[Array, Array]:
            value = elementwise(fourier_integral, kernel, log_mass, absolute(t) * unit)
            return share * value.real, share * jnp.where(t < 0, -value.imag, value.imag)

        right = side(self.units.right, self.shares.right)
        left = right if self.symmetric else side(self.units.left, self.shares.left)
        real = left[0] + right[0]
        real = jnp.where(t == 0, with_value(jnp.ones_like(real), real), real)
        phase = lax.complex(jnp.cos(t * self.centre), jnp.sin(t * self.centre))
        return phase * lax.complex(real, right[1] - left[1])

    # The partial means that `finance` needs.

    @tail_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        """For implementers: E[(x − X)⁺] where `lower` holds, and elsewhere E[(X − x)⁺]."""
        # This is the integral of the tail's probability. For the outer tail that is its probability
        # times unit·(D's mean excess over d). The inner one takes in all of the other side, and
        #     unit·((1 − share)·d + share·∫₀^d (1 − S))    from the centre to x.
        below, distance, infinite = self._standardise(x)
        kernel, outward = self.kernel, below == jnp.asarray(lower, bool)
        side, start = below == outward, jnp.where(outward, distance, 0)
        share, excess = self.shares.pick(side), mean_excess(kernel, start)
        has_mean = excess < jnp.inf
        outer = share * jnp.exp(-cumulative_hazard(kernel, start)) * jnp.where(has_mean, excess, 0)
        within = self.shares.pick(below) * cdf_integral(kernel, kernel.log_mass(), distance)
        inner = jnp.where(outward, 0, self.shares.pick(~below) * distance + within)
        value = self.units.pick(side) * outer + self.units.pick(below) * inner
        value = jnp.where((excess == jnp.inf) & (share > 0), jnp.inf, value)
        return jnp.where(infinite, jnp.where(outward, jnp.zeros_like(value), jnp.inf), value)

    @tail_method
    def exponential_tail(self, log_cut: ArrayLike) -> ExponentialTail:
        """For implementers: a tail's probability and partial mean, for Y = exp(X)/E[exp X].

        The tail starts at log Y = `log_cut`, and points away from the law's centre. Returns (side,
        probability, partial_mean): −1 for the lower tail or +1 for the upper, the tail's
        probability, and E[Y; Y is in the tail].
        """
        # The tail is the outer one, and the kernel's mass is computed once for all three results.
        normalised, one = NormalisedKernel.of(self.kernel), self.kernel.origin + 1
        log_mean = self._log_central_mgf(one, normalised.log_mass)
        below, distance, infinite = self._standardise(self.centre + log_mean + log_cut)
        if uses_table(self.kernel, distance.shape):
            # Among so many points, a table saves far more than its own normaliser costs.
            hazard = cumulative_hazard(self.kernel, distance)
        else:
            hazard = elementwise(NormalisedKernel.at, normalised, distance)
        log_tilted = self._log_tilted_tail(one, below, distance, normalised.log_mass)
        partial_mean = jnp.where(infinite, 0, jnp.exp(log_tilted - log_mean))
        return ExponentialTail(
            side=jnp.where(below, -1, 1).astype(distance.dtype),
            probability=jnp.where(infinite, 0, self.shares.pick(below) * jnp.exp(-hazard)),
            partial_mean=jnp.where(log_mean < jnp.inf, partial_mean, jnp.nan),
        )
