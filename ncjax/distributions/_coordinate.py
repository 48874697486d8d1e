"""One coordinate of a spherical law. Any projection of an elliptical law is an affine map of one.

The coordinate is not an N-t law: it keeps the mixing law of all p dimensions. Its density is a
marginal's. Its tail formula needs γ > 0. Then the coordinate is normal given w, with the precision
τ = β + 2(1−β)w, where w has a density proportional to w^(γ−1)·exp(−w)·τ^(−p/2). So

    P(X > x) = I(x) / (2·I(0)),    I(x) = ∫ w^γ·exp(−w)·τ^(−p/2)·erfc(x·√(τ/2)) d(log w).

With c = 1 − β and ρ = 1 + cx², the Gaussian factor of erfc moves the mass from w to w/ρ:

    I(x) = exp(−βx²/2)·ρ^(−df/2)·∫ w^γ·exp(−w)·σ^(−p/2)·erfcx(x·√(σ/(2ρ))) d(log w),

where σ = βρ + 2cw.
"""

import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._constraints import REAL, UNIT
from ncjax.distributions._law_method import law_method
from ncjax.distributions._leaves import SharedWork
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.integrals._tails import solve_quantile
from ncjax.kernels._cut_off import NormalTKernel
from ncjax.kernels._kernel import log1p_square
from ncjax.kernels._marginal import log_marginal, log_sphere, spherical_draws
from ncjax.kernels._noise import Keys
from ncjax.kernels._radial import RadialKernel, mean_exponential
from ncjax.numerics._derivatives import absolute
from ncjax.numerics._quadrature import depth
from ncjax.numerics._roots import bisect
from ncjax.runtime._dtypes import is_double, largest, smallest
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import elementwise
from ncjax.special._normal import erfcx

# The trapezoid rule in v, where log w = start + step·(v − exp(−v)). The first of these limits takes
# in a power of w as low as 0.005. The nodes are for float64 and for float32.
FIRST_NODE, LAST_NODE, NODES = -11.0, 37.0, (224, 112)
# The bisection steps that find each end of the range, and their first bracket's length in log w.
END_STEPS, LONGEST_RANGE = 14, 80.0
# This far in log w below its lowest bend, the integrand is a plain power.
FEATURE_MARGIN = 3.0
# A term counts as zero below the smallest number to the first of these powers, where its square is
# still normal, and as infinite above the largest to the second, which leaves room for factors.
TINY_POWER, HUGE_POWER = 0.4, 0.9


def _log_tail_integral(kernel: RadialKernel, x: Array) -> Array:
    """log P(X > x) plus a constant, for one coordinate X of a spherical law and a scalar x ≥ 0.

    `kernel` is the unnormalised density of that law's radius. The result is the log of the integral
    I(x) in the module's docstring, by the trapezoid rule, up to a term free of x.
    """
    beta, c, a = kernel.beta, 1 - kernel.beta, kernel.dimension / 2
    log_rho, cut = log1p_square(c, x), (beta * x) * x
    base = beta + c * cut
    # x/√ρ, without the overflow of x².
    size = jnp.where(x > 1, lax.rsqrt(c + jnp.where(x > 1, x, 1) ** -2), x * jnp.exp(-log_rho / 2))
    gamma, fixed_c, fixed_base = lax.stop_gradient((kernel.gamma, c, base))

    def peak(base: Array) -> Array:
        """The w > 0 that maximises w^γ·exp(−w)·(base + 2cw)^(−a): the root of a quadratic.

        γ is the kernel's power, c is 1 − β, and a is half of the dimension.
        """
        linear = base - fixed_c * lax.stop_gradient(kernel.df)
        root = jnp.hypot(linear, jnp.sqrt(8 * fixed_c * gamma) * jnp.sqrt(base))
        return jnp.where(
            linear > 0, 2 * gamma * base / (linear + root), (root - linear) / (4 * fixed_c)
        )

    # w and σ are divided by their values at the peak for x = 0, so that no logarithm is large.
    unit = peak(lax.stop_gradient(beta))
    unit_sigma = lax.stop_gradient(beta) + 2 * fixed_c * unit
    least = TINY_POWER * math.log(smallest(x))

    def log_terms(s: Array, kernel: RadialKernel, base: Array) -> tuple[Array, Array]:
        """The log of the tail integrand without its erfcx factor, and σ = base + 2(1−β)w.

        Both are taken where the variable of integration w is unit·exp(s).
        """
        # At β = 0, σ would underflow long before a low power of it does.
        floored = jnp.where(base == 0, jnp.maximum(s, least), s)
        sigma = base + 2 * (1 - kernel.beta) * unit * jnp.exp(floored)
        power = kernel.gamma * floored + kernel.df / 2 * (s - floored)
        return power - unit * jnp.expm1(s) - a * log(sigma / unit_sigma), sigma

    def height(s: Array) -> Array:
        return log_terms(s, lax.stop_gradient(kernel), fixed_base)[0]

    top = jnp.log(peak(fixed_base) / unit)
    # erfcx's slope in log w is at most ½, and only ever favours smaller w.
    floor = height(top) - depth(x)
    lower, upper = bisect(
        lambda s: height(s) + jnp.maximum(top - s, 0) / 2 > floor,
        jnp.stack([top, top]),
        jnp.stack([top - LONGEST_RANGE, jnp.log(2 * (gamma + depth(x)) / unit)]),
        END_STEPS,
    )
    knee = jnp.where(fixed_base > 0, jnp.minimum(fixed_base / (2 * fixed_c * (1 + a)), 1), 1)
    start = jnp.maximum(lower, jnp.log(knee / unit) - FEATURE_MARGIN)
    v = np.linspace(FIRST_NODE, LAST_NODE, NODES[0 if is_double(x) else 1])
    step = (upper - start) / LAST_NODE
    logs, sigma = log_terms(start + step * (v - np.exp(-v)).astype(x.dtype), kernel, base)
    most = lax.stop_gradient(jnp.max(logs))
    terms = (
        (1 + np.exp(-v)).astype(x.dtype) * jnp.exp(logs - most) * erfcx(size * jnp.sqrt(sigma / 2))
    )
    return most + jnp.log(step * jnp.sum(terms)) - cut / 2 - kernel.df / 2 * log_rho


@final
class Coordinate(UnivariateDistribution):
    """The first coordinate of the standard elliptical law with this df and β, in p dimensions."""

    symmetric: ClassVar[bool] = True
    _has_one_bump: ClassVar[bool] = True
    sharing = SharedWork.NUMBERS
    _static = ("dimension",)
    _ranges: ClassVar = {"df": REAL, "beta": UNIT}
    dimension: int
    df: Array
    beta: Array

    @property
    def support(self) -> tuple[float, float]:
        """The ends (low, high) of the range of X: the whole line."""
        return -math.inf, math.inf

    @property
    def _kernel(self) -> RadialKernel:
        return RadialKernel(beta=self.beta, df=self.df, dimension=self.dimension)

    def is_valid(self) -> Array:
        return super().is_valid() & (self._kernel.gamma > 0) & ((self.beta > 0) | (self.df > 0))

    def _log_marginal(self, x: Array, hidden: int) -> Array:
        """The log density of a marginal of the spherical law, at the distance abs(x) from zero.

        `hidden` is the number of coordinates that are integrated out.
        """
        kernel = self._kernel
        log_rho = log1p_square(1 - self.beta, x)
        log_kernel = log_marginal(kernel, hidden, (self.beta * x) * x, log_rho)
        return log_kernel - kernel.log_mass() - log_sphere(self.dimension)

    @law_method
    def log_prob(self, x: ArrayLike) -> Array:
        infinite = jnp.isinf(x)
        value = self._log_marginal(jnp.where(infinite, 0, x), self.dimension - 1)
        return jnp.where(infinite, -jnp.inf, value)

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        kernel, distance = self._kernel, absolute(x)
        infinite = jnp.isinf(x) | (self.beta * distance * distance > largest(x) ** HUGE_POWER)
        outer = elementwise(_log_tail_integral, kernel, jnp.where(infinite, 0, distance))
        outer -= elementwise(_log_tail_integral, kernel, self.constant(0)) + math.log(2)
        outer = jnp.where(infinite, -jnp.inf, outer)
        return jnp.where((x < 0) == lower, outer, jnp.log1p(-jnp.exp(outer)))

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        return solve_quantile(self, p, lower)

    def _draws(self, keys: Keys) -> Array:
        return spherical_draws(keys, self._kernel)[..., 0]

    def centre_and_width(self) -> tuple[Array, Array]:
        # An N-t law with the same tail is at most a little wider.
        similar = NormalTKernel(beta=self.beta, df=jnp.maximum(self.df, -1))
        return self.constant(0), similar.central_width

    @law_method
    def mean(self) -> Array:
        """The mean, of shape `batch_shape`: zero, or NaN if there is none."""
        return jnp.where(self._kernel.tail_power > 1, self.constant(0), jnp.nan)

    @law_method
    def mode(self) -> Array:
        """The mode, of shape `batch_shape`: zero."""
        return self.constant(0)

    @law_method
    def median(self) -> Array:
        """The median, of shape `batch_shape`: zero."""
        return self.constant(0)

    @law_method
    def variance(self) -> Array:
        """The variance, of shape `batch_shape`; ∞ if it diverges, and NaN if there is no mean.

        It is E[R²]/p, where R is the radius of the spherical law in p dimensions.
        """
        kernel = self._kernel
        log_mean_square = jnp.where(kernel.tail_power > 2, kernel.log_moment(2.0), 0)
        value = jnp.exp(log_mean_square) / self.dimension
        return jnp.where(kernel.tail_power > 2, value, jnp.inf + self.mean())

    @law_method
    def skewness(self) -> Array:
        """The skewness, of shape `batch_shape`: zero, or NaN if there is no third moment."""
        return jnp.where(self._kernel.tail_power > 3, self.constant(0), jnp.nan)

    @law_method
    def excess_kurtosis(self) -> Array:
        """The excess kurtosis, of shape `batch_shape`; ∞ or NaN if there is none.

        It follows from E[X⁴] = 3·E[R⁴]/(p·(p + 2)), where R is the radius of the spherical law in p
        dimensions.
        """
        kernel, p = self._kernel, self.dimension
        second, fourth = jax.vmap(kernel.log_shape_moment)(jnp.array([2, 4], self.df.dtype))
        log_ratio = jnp.where(kernel.tail_power > 4, fourth - 2 * second, 0) + math.log(p / (p + 2))
        missing = jnp.where(kernel.tail_power > 2, jnp.inf, jnp.nan)
        return jnp.where(kernel.tail_power > 4, 3 * jnp.expm1(log_ratio), missing)

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        return self._kernel.tilt_limit

    def _log_mgf(self, t: Array) -> Array:
        # At β = 0 the result is ∞ unless t = 0.
        square = jnp.square(t)
        diverges = jnp.isinf(square) | ((self.beta == 0) & (square > 0))
        size, factor = elementwise(mean_exponential, self._kernel, jnp.where(diverges, 0, square))
        return jnp.where(diverges, jnp.inf, size + jnp.log(factor))

    def _characteristic_function(self, t: Array) -> Array:
        square = jnp.square(t)
        infinite = jnp.isinf(square)
        size, factor = elementwise(mean_exponential, self._kernel, -jnp.where(infinite, 0, square))
        value = jnp.where(infinite, 0, jnp.exp(size) * factor)
        return lax.complex(value, jnp.zeros_like(value))

    @law_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        # ∫ u·f(u) du beyond |x| is the marginal with two more hidden coordinates, over 2π.
        outward = jnp.where(jnp.asarray(lower, bool), jnp.negative(x), x)
        has_mean = self._kernel.tail_power > 1
        log_moment = jnp.where(has_mean, self._log_marginal(outward, self.dimension + 1), 0)
        beyond = self._tail(outward, lower=False, logarithm=False)
        value = jnp.exp(log_moment) / (2 * math.pi) - outward * beyond
        return jnp.where(has_mean, value, jnp.inf)
