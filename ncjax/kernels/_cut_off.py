"""Kernels that are a power law with an exponential or a Gaussian cut-off, such as the N-t's.

`CutOffKernel` has what does not depend on the cut-off's degree: every moment is the integral R(a)
of `special`, and the far tail has one closed form. `NormalTKernel` is the Gaussian case, and
`NCKernel` and `StudentKernel` override it where they have cheaper formulas.

At β = 0 the cut-off vanishes, and the formulas change. Both cases are computed and one is selected,
each from arguments that are safe for it, so that no NaN reaches a gradient.

In the formulas, c = 1 − β. The knee is the x at which the flat centre bends into the power law.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._kernel import Kernel, log1p_square
from ncjax.kernels._tilting import log_tilted_tail
from ncjax.numerics._derivatives import infinite_slope
from ncjax.numerics._quadrature import depth, log_integral
from ncjax.runtime._dtypes import epsilon, largest
from ncjax.runtime._fusion import reciprocal
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._mapping import elementwise
from ncjax.runtime._trees import pytree
from ncjax.special._kernel_integral import (
    departure_from_power,
    log_peak,
    log_power_integral,
    log_r,
)
from ncjax.special._mixing_integral import log_nc_normaliser

# Derivatives in β weight the integrand by up to x⁴. For their sake it is integrated up to this x,
# which is past the cut-off for the smallest β of the domain.
DERIVATIVE_REACH = 1e7
# Lengths stay this factor below overflow, so that sums and small multiples of them are finite.
HEADROOM = 16
# Below this, exp(x) − 1 would lose too many digits in float32.
SMALL_FOLDS = 1e-3


@pytree
class CutOffKernel(Kernel):
    """The kernel x^(dimension−1)·exp(−βxⁿ/n)·(1 + (1−β)xⁿ)^(−γ), where n is the `degree`.

    Attributes:
        degree: 2 for a Gaussian cut-off, and 1 for an exponential one.
        beta: The cut-off's weight, in [0, 1].
        df: nγ − dimension, the tail's power at β = 0. It is held in place of γ so that a small
            df keeps its digits. It broadcasts with `beta`.
    """

    degree: ClassVar[int]
    beta: Array
    df: Array

    @property
    def gamma(self) -> Array:
        """The exponent γ = (df + dimension)/degree of the density's power-law factor."""
        return (self.df + self.dimension) / self.degree

    @property
    def tail_power(self) -> Array:
        return jnp.where(self.beta == 0, self.df, jnp.inf)

    def mode(self) -> Array:
        """The x at which the density k(x) = exp(−βxⁿ/n)·(1 + c·xⁿ)^(−γ) is largest.

        Here c = 1 − β, n is the degree, and the dimension must be one. The slope of log k vanishes
        where β·(1 + c·xⁿ) = −nγc. That has a positive root only for a short tail, with −nγc > β;
        otherwise the mode is zero.
        """
        pull = -self.degree * self.gamma * (1 - self.beta)
        apart = pull > self.beta
        power = (pull - self.beta) / jnp.where(apart, self.beta * (1 - self.beta), 1)
        return jnp.where(apart, jnp.where(apart, power, 1) ** (1 / self.degree), 0)

    def regular(self) -> tuple[Self, Array]:
        # A derivative in β brings down xⁿ, which at β = 0 has no mean unless df > n.
        singular = (self.beta == 0) & (self.df <= self.degree)
        kernel = dataclasses.replace(self, beta=jnp.where(singular, 0, self.beta))
        return kernel, infinite_slope(jnp.where(singular, self.beta, 0))

    def _as_r(
        self, order: Array | float, exponent: Array | float
    ) -> tuple[Array, Array, Array, Array]:
        """The arguments (a, β′, γ′ − a) and μ that make ∫ x^order·k^exponent a standard integral.

        That integral is R(a) = ∫₀^∞ t^(a−1)·exp(−β′t/2)·(1 + (1−β′)t)^(−γ′) dt, with t = μ·xⁿ. Here
        k is this density, n its degree, c = 1 − β and e the exponent. kᵉ has R's form if β′t/2 =
        eβxⁿ/n and (1 − β′)t = c·xⁿ. So

            μ = c + 2eβ/n,    β′ = 2eβ/(nμ),    γ′ = eγ,    a = (order + dimension)/n,

        and the integral is R(a)/(n·μᵃ).
        """
        n, beta = self.degree, self.beta
        stretch = 1 + (2 * exponent / n - 1) * beta
        a = self.origin + (order + self.dimension) / n
        excess = (self.df - order) / n + (exponent - 1) * self.gamma
        return a, 2 * exponent / n * beta / stretch, excess, stretch

    def log_weighted_mass(self, order: Array, exponent: Array) -> Array:
        """log ∫₀^∞ x^order·k(x)^exponent dx for this density k, or ∞ if the integral diverges.

        The exponent does not apply to the factor x^(dimension−1), as the multivariate entropy
        requires.
        """
        a, beta, excess, stretch = self._as_r(order, exponent)
        return log_r(a, beta, excess) - a * jnp.log(stretch) - math.log(self.degree)

    def log_shape_moment(self, order: Array | float) -> Array:
        a, beta, excess, _ = self._as_r(0.0, 1.0)
        # If γ < a the mass lies out at the cut-off, and log R is large. Measuring t in units of its
        # peak keeps both logarithms small, so that their difference keeps its digits.
        shift = lax.stop_gradient(jnp.where(excess < 0, log_peak(a, beta, excess), 0))
        step = order / self.degree
        return log_r(a + step, beta, excess - step, shift) - log_r(a, beta, excess, shift)

    def peak(self, order: Array | float = 0.0) -> Array:
        a, beta, excess, stretch = self._as_r(order, 1.0)
        return jnp.exp((log_peak(a, beta, excess) - log(stretch)) / self.degree)

    def log_far_mills(self, x: Array) -> Array:
        """The log of Mills' ratio, ∫ₓ^∞ k / k(x), for this density k at a large x.

        There k ∝ x^(−df−1)·exp(−w/n), where n is the degree and w = βxⁿ. Write the ratio as x/H, so
        that H is the hazard against log x. It obeys x·H′ = H·(H − df − w). Far past the cut-off H
        is near w and x·H′ near n·w, which leaves

            H² − (df + w)·H − n·w = 0.

        The positive root is right as w → ∞, and for df > 0 as w → 0. It is only rough near w = 1,
        but beyond `far` every β > 0 of the domain has a large w. For df ≤ 0 and w < 1 the result is
        NaN.

        At β = 0 the ratio is x/df. A small β multiplies it by E exp(−(w/n)·(Yⁿ − 1)), where Y has a
        Pareto law of index df. So the first two derivatives in β come from the mean and the
        variance of Yⁿ − 1.
        """
        n, df, zero = self.degree, self.df, self.beta == 0
        # Past this much cut-off, the ratio is lost in the rounding of log k.
        most = lax.stop_gradient(epsilon(x) ** -2 / jnp.where(zero, 1, self.beta))
        most = most if n == 1 else jnp.sqrt(most)
        capped = jnp.where(zero, x, jnp.minimum(x, most))
        cut = self.beta * capped if n == 1 else (self.beta * capped) * capped
        total = df + jnp.where(zero, 1, cut)
        hazard = (total + jnp.sqrt(total**2 + 4 * n * jnp.where(zero, 1, cut))) / 2
        hazard = jnp.where((df <= 0) & (cut < 1), jnp.nan, hazard)
        # From here on `cut` is zero, and carries β's tangent only where β is zero.
        cut = jnp.where(zero, cut / n, 0)
        mean = n / jnp.where(df > n, df - n, 1)
        variance = mean**2 * df / jnp.where(df > 2 * n, df - 2 * n, 1)
        return log(x) - log(jnp.where(zero, df, hazard)) + cut * (cut * variance / 2 - mean)


@pytree
class NormalTKernel(CutOffKernel):
    """The N-t kernel, exp(−βx²/2)·(1 + (1−β)x²)^(−γ)."""

    degree: ClassVar[int] = 2

    def log(self, x: Array) -> Array:
        return -(self.beta / 2 * x) * x - self.gamma * log1p_square(1 - self.beta, x)

    def log_mass(self) -> Array:
        """The log normaliser, log ∫₀^∞ k(x) dx, of this unnormalised density k.

        At β = 0 it is a beta function. Otherwise it uses `graded_rule`, which takes fewer nodes
        than `log_r`.
        """

        def inside(kernel: Kernel) -> Array:
            origin = kernel.origin
            rule, size = kernel.rule_from(origin, lax.stop_gradient(kernel).reach(origin))
            return log_integral(lambda u: kernel.log_ratio(origin, u), rule, size)

        zero, excess = self.beta == 0, self.df / 2
        at_zero = log_power_integral(0.5, excess) + departure_from_power(0.5, self.beta, excess)
        safe = NormalTKernel(beta=jnp.where(zero, 1, self.beta), df=self.df)
        return jnp.where(zero, at_zero - math.log(2), elementwise(inside, safe))

    def _bend(self, x: Array) -> Array:
        """(1−β)/(1 + (1−β)x²): the derivative of log(1 + (1−β)x²) with respect to x²."""
        return (1 - self.beta) / (1 + (1 - self.beta) * x * x)

    def log_ratio(self, x: Array, u: Array) -> Array:
        # (x + u)² − x², which is complex along the Fourier integral's ray.
        gain = u * (2 * x + u)
        beta, gamma, bend = (
            a.astype(gain.dtype) for a in (self.beta, self.gamma, self._bend(x.real))
        )
        return -beta / 2 * gain - gamma * log1p(bend * gain)

    def width(self, x: Array) -> Array:
        """The distance from x over which the density changes appreciably.

        It is 1/(slope + √curvature), from the sizes of the log density's first two derivatives.
        """
        power = 2 * jnp.abs(self.gamma) * self._bend(x)
        return 1 / ((self.beta + power) * x + jnp.sqrt(self.beta + power + self._bend(x)))

    def reach(self, x: Array) -> Array:
        return self.reach_for(x, depth(x), derivatives=True)

    def reach_for(self, x: Array, depth: Array | float, derivatives: bool = False) -> Array:
        """The distance u past x over which the density's tail falls by about exp(−depth).

        In terms of the gain g = (x + u)² − x², the Gaussian factor has fallen by exp(−βg/2), and
        the power law's tail by about (1 + g·`_bend`(x))^(−df/2). Each is solved for that fall, and
        the nearer is taken, capped below overflow. With `derivatives`, the distance also suffices
        for the first two derivatives in β.
        """
        # For γ < 0 the power grows, and the cut-off has further to fall.
        fall = depth + 2 * jnp.maximum(-self.gamma, 0)

        def by_power(df: Array) -> Array:
            """The rise in x² that makes a power tail of index `df` fall far enough.

            It is ∞ if df ≤ 0, or if it would overflow.
            """
            finite, folds = df * math.log(largest(x) / 4) > 2 * fall, 2 * fall / df
            # This is expm1, near enough, at a tenth of its cost.
            grown = jnp.where(folds < SMALL_FOLDS, folds * (1 + folds), jnp.exp(folds) - 1)
            return jnp.where(finite, grown / self._bend(x), jnp.inf)

        gain = by_power(self.df)
        if derivatives:
            gain = jnp.maximum(gain, jnp.minimum(by_power(self.df - 4), DERIVATIVE_REACH**2))
        by_cut_off = 2 * fall / jnp.abs(self.beta)  # β = −0 must give +∞ too.
        gain = jnp.minimum(jnp.minimum(by_cut_off, gain), largest(x) / HEADROOM)
        # √(x² + g) − x, without its cancellation.
        return gain / (x + jnp.sqrt(x * x + gain))

    def slope_decomposition(self) -> tuple[Array, list[tuple[Array, Kernel]]]:
        """Write this density's slope as −k′(x) = x·(A·k − x²·b·h), and return A and [(b, h)].

        With k = exp(−βx²/2)·(1 + cx²)^(−γ), c = 1 − β and P = 2γc, they are A = β + P, b = Pc and h
        = k/(1 + cx²). They come from −k′/k = x·(β + P/(1 + cx²)) = x·(β + P − x²·Pc/(1 + cx²)).
        """
        pull, c = 2 * self.gamma * (1 - self.beta), 1 - self.beta
        return self.beta + pull, [(pull * c, self._steeper())]

    def _steeper(self) -> Kernel:
        """The unnormalised density divided by 1 + (1−β)x², which makes its df larger by two."""
        return NormalTKernel(beta=self.beta, df=self.df + 2)

    def inflections(self) -> tuple[Array, Array]:
        """The ends of the one interval of x ≥ 0, possibly empty, where the log density is convex.

        The density is exp(−βx²/2)·(1 + cx²)^(−γ), with c = 1 − β. With y = cx² and P = 2γc, its
        logarithm's second derivative is −β − P·(1 − y)/(1 + y)². It vanishes at

            β·y² − (P − 2β)·y + β + P = 0,

        whose discriminant is P·(P − 8β). A root that is negative or complex gives an end at zero.
        """
        beta, c = self.beta, 1 - self.beta
        pull = 2 * self.gamma * c
        root = jnp.sqrt(pull * (pull - 8 * beta))
        # β times one root. The other comes from their product, (β + P)/β, and does not cancel.
        scaled_root = pull / 2 - beta + jnp.where(pull < 0, -root, root) / 2
        ends = (beta + pull) / scaled_root, scaled_root / jnp.abs(beta)
        ends = jnp.minimum(*ends) / c, jnp.maximum(*ends) / c
        lower, upper = (jnp.sqrt(jnp.where((end > 0) & (c > 0), end, 0)) for end in ends)
        return lower, upper

    def log_tilted_tail(self, t: Array, x: Array) -> Array:
        zero = self.beta == 0
        safe = NormalTKernel(beta=jnp.where(zero, 1, self.beta), df=self.df)
        # The integrand peaks near t/β. Where the square of that nears overflow, all but the
        # Gaussian factor's term, t²/(2β), is lost in rounding.
        huge = t > safe.beta * (math.sqrt(largest(t)) / HEADROOM)
        far, near = jnp.where(huge, t, 0), jnp.where(huge, 0, t)
        convex = lax.stop_gradient(safe).inflections()
        value = elementwise(log_tilted_tail, safe, convex, near, x)
        return jnp.where(zero, jnp.inf, jnp.where(huge, far / 2 * (far / safe.beta), value))


@pytree
class NCKernel(NormalTKernel):
    """The N-t kernel for the whole number γ = n, whose mass has a closed form.

    Attributes:
        n: A static int of at least 1. `df` must be 2n − 1.
    """

    n: int = dataclasses.field(metadata={"static": True})

    def ratio(self, x: Array, u: Array) -> Array:
        """k(x + u)/k(x) for this density k and real u. A whole power needs no logarithm."""
        gain = u * (2 * x + u)
        return jnp.exp(-self.beta / 2 * gain) * reciprocal(1 + self._bend(x) * gain) ** self.n

    def log_mass(self) -> Array:
        return log_nc_normaliser(self.n, self.beta) - math.log(2)


@pytree
class StudentKernel(NormalTKernel):
    """The N-t kernel at β = 0, whose moments are beta functions."""

    def log_mass(self) -> Array:
        return log_power_integral(0.5, self.df / 2) - math.log(2)

    def log_weighted_mass(self, order: Array, exponent: Array) -> Array:
        a, _, excess, _ = self._as_r(order, exponent)
        return log_power_integral(a, excess) - math.log(2)

    def log_shape_moment(self, order: Array | float) -> Array:
        return self.log_moment(order)

    def _steeper(self) -> Kernel:
        return StudentKernel(beta=self.beta, df=self.df + 2)

    def log_tilted_tail(self, t: Array, x: Array) -> Array:
        return Kernel.log_tilted_tail(self, t, x)
