"""The moments of a law that is one kernel stretched by `left` below zero and `right` above.

Z is −l·D with probability l/(l + r), and otherwise r·D. With mₖ = E[Dᵏ] from the kernel,

    E[Zᵏ] = cₖ·mₖ,    cₖ = (r^(k+1) + (−1)ᵏ·l^(k+1))/(l + r).

Central moments taken from these would cancel. So they are expanded in d = r − l and p = l·r, in
units that make l + r = 1 and m₂ = 1, where

    c₁ = d,    c₂ = d² + p,    c₃ = d·(d² + 2p),    c₄ = d⁴ + 3p·d² + p².

A moment that does not exist is ∞ or NaN as for SciPy's t, or its Lomax law when l = 0.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.kernels._kernel import Kernel
from ncjax.runtime._dtypes import largest


class TwoPieceMoments(NamedTuple):
    """The moments of Z, which is −l·D or r·D for a distance D drawn from a kernel.

    A side's probability is in proportion to its stretch, so the density is continuous.

    Attributes:
        kernel: The unnormalised density of D.
        left: The stretch l, which is zero for a one-sided law. It broadcasts against the batch.
        right: The stretch r. It broadcasts against the batch.
        symmetric: Whether the law's class has l = r, so that no odd moment of D is needed.
    """

    kernel: Kernel
    left: Array
    right: Array
    symmetric: bool

    def exists(self, order: int) -> Array:
        """Whether the law's absolute moment of this order is finite."""
        return self.kernel.tail_power > order

    def _log_moment(self, order: int) -> Array:
        """log E[D^order], where D ≥ 0 is the distance from zero before either side is stretched.

        The result is zero where the moment is infinite, so that no NaN reaches a gradient.
        """
        return jnp.where(self.exists(order), self.kernel.log_moment(float(order)), 0)

    def _standard(self, *orders: int) -> tuple[Array, Array, list[Array]]:
        """The scale-free terms (d, p, [mₖ for k in `orders`]) of the law's central moments.

        d is right − left and p is left·right, for the two stretches scaled to add up to 1. mₖ is
        E[Dᵏ] for the unstretched distance D from zero, scaled so that m₂ = 1. A symmetric law needs
        no mₖ, and gets zeros.
        """
        if self.symmetric:
            zero = jnp.zeros_like(self.left)
            return zero, zero + 0.25, [zero] * len(orders)
        logs = {
            k: jnp.where(self.exists(k), self.kernel.log_shape_moment(float(k)), 0)
            for k in {2, *orders}
        }
        total = self.left + self.right
        product = (self.left / total) * (self.right / total)
        moments = [jnp.exp(logs[k] - k / 2 * logs[2]) for k in orders]
        return (self.right - self.left) / total, product, moments

    def mean(self) -> Array:
        """The two-piece law's mean, or ∞ if there is none.

        It is (right − left)·E[D], where D ≥ 0 is the distance from zero before it is stretched.
        """
        value = (self.right - self.left) * jnp.exp(self._log_moment(1))
        return jnp.where(self.exists(1), value, jnp.inf)

    def stddev(self) -> Array:
        """The two-piece law's standard deviation.

        It is ∞ if the variance diverges, and NaN if a two-sided law has no mean either. In the
        module's notation, the variance is c₂ − (c₁m₁)² = d²·(1 − m₁²) + p, in units of (l + r)²·m₂.
        """
        d, p, (m1,) = self._standard(1)
        size = (self.left + self.right) * jnp.exp(self._log_moment(2) / 2)
        variance = jnp.where(self.exists(2), d * d * (1 - m1 * m1) + p, 1)
        missing = jnp.where(self.exists(1) | (self.left == 0), jnp.inf, jnp.nan)
        return jnp.where(self.exists(2), size * jnp.sqrt(variance), missing)

    def skewness(self) -> Array:
        """The two-piece law's skewness, or NaN if it has no third moment.

        In the module's notation, the third cumulant is c₃m₃ − 3c₂·c₁m₁ + 2(c₁m₁)³. Here it is
        expanded in powers of d, the difference of the two sides' stretches.
        """
        d, p, (m1, m3) = self._standard(1, 3)
        third = d * (d * d * (m3 - 3 * m1 + 2 * m1**3) + p * (2 * m3 - 3 * m1))
        variance = jnp.where(self.exists(3), d * d * (1 - m1 * m1) + p, 1)
        return jnp.where(self.exists(3), third / variance**1.5, jnp.nan)

    def excess_kurtosis(self) -> Array:
        """The two-piece law's excess kurtosis.

        Without a fourth moment, it is ∞ for a two-sided law that has a variance, and otherwise NaN.

        In the module's notation, the fourth cumulant is
        c₄m₄ − 4c₃m₃·c₁m₁ − 3c₂² + 12c₂·(c₁m₁)² − 6(c₁m₁)⁴. Expanded in powers of d, m₄ enters only
        as m₄ − 3: the excess kurtosis of the unstretched symmetric law, which the kernel gives
        without cancellation near a normal law.
        """
        d, p, (m1, m3) = self._standard(1, 3)
        mirrored = jnp.where(self.exists(4), self.kernel.mirrored_kurtosis(), 0)
        mixed = 3 * mirrored + 3 - 8 * m1 * m3 + 12 * m1**2
        one_sided = mirrored - 4 * m1 * m3 + 12 * m1**2 - 6 * m1**4
        fourth = p * p * mirrored + d * d * (p * mixed + d * d * one_sided)
        variance = jnp.where(self.exists(4), d * d * (1 - m1 * m1) + p, 1)
        missing = jnp.where(self.exists(2) & (self.left > 0), jnp.inf, jnp.nan)
        return jnp.where(self.exists(4), fourth / variance**2, missing)

    def raw_moment(self, loc: Array, order: int) -> Array:
        """E[(loc + Z)ⁿ] for n = `order`, where Z has the two-piece law; ∞ or NaN if there is none.

        The sum Σⱼ C(n, j)·E[Zʲ]·loc^(n−j) is taken by Horner's rule in loc, with E[Zʲ] = cⱼ·mⱼ in
        the module's notation. A term's size is taken in logarithms, since its factors can overflow
        where it does not. `sizes` has the shape (n + 1, *batch), and cⱼ is in units of the larger
        stretch.
        """
        total = self.left + self.right
        larger = jnp.where(self.left > self.right, self.left, self.right)
        rank = max(loc.ndim, total.ndim)
        shape = (order + 1,) + (1,) * rank
        j = np.arange(order + 1).reshape(shape)
        logs = np.reshape([math.log(math.comb(order, i)) for i in range(order + 1)], shape)
        columns = jax.tree.map(
            lambda a: a.reshape((1,) * (rank + 1 - a.ndim) + a.shape), self.kernel
        )
        powers, binomials = (jnp.asarray(a, loc.dtype) for a in (j, logs))
        log_moments = jnp.where(self.exists(order)[None], columns.log_moment(powers), 0)
        sizes = binomials + log_moments + powers * jnp.log(larger)[None]

        # cⱼ = r²·cⱼ₋₂ + (−l)^(j−1)·(r − l), which keeps the factor r − l of an odd j exact.
        left, right = self.left / larger, self.right / larger
        gap = (self.right - self.left) / larger
        coefficients, left_power = [jnp.ones_like(gap), gap], left
        for i in range(2, order + 1):
            coefficients.append(
                right * right * coefficients[i - 2] + (-1) ** (i - 1) * left_power * gap
            )
            left_power = left_power * left
        value, most = jnp.zeros_like(loc), math.log(largest(loc)) - 1
        for c, size in zip(coefficients, sizes, strict=False):
            # A term that symmetry removes must not overflow.
            value = value * loc + c * jnp.exp(jnp.where((c == 0) & (size > most), 0, size))
        infinite = (order % 2 == 0) | (order == 1) | (self.left == 0)
        return jnp.where(self.exists(order), value, jnp.where(infinite, jnp.inf, jnp.nan))
