"""The moments of a law that is one kernel stretched by `left` below zero and `right` above."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.kernels._kernel import Kernel
from ncjax.runtime._dtypes import largest


class TwoPieceMoments(NamedTuple):
    """A side's probability is in proportion to its stretch, so the density is continuous."""

    kernel: Kernel
    left: Array
    right: Array

    def exists(self, order: int) -> Array:
        return self.kernel.tail_power > order

    def _log_moment(self, order: int) -> Array:
        """The kernel's, or zero where that is infinite, so that no NaN reaches a gradient."""
        return jnp.where(self.exists(order), self.kernel.log_moment(float(order)), 0)

    def _standard(self, *orders: int) -> tuple[Array, Array, list[Array]]:
        """The stretches' difference and product, and the kernel's moments, all of order one."""
        if self.left is self.right:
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
        value = (self.right - self.left) * jnp.exp(self._log_moment(1))
        return jnp.where(self.exists(1), value, jnp.inf)

    def stddev(self) -> Array:
        d, p, (m1,) = self._standard(1)
        size = (self.left + self.right) * jnp.exp(self._log_moment(2) / 2)
        square = jnp.where(self.exists(2), d * d * (1 - m1 * m1) + p, 1)
        missing = jnp.where(self.exists(1) | (self.left == 0), jnp.inf, jnp.nan)
        return jnp.where(self.exists(2), size * jnp.sqrt(square), missing)

    def skewness(self) -> Array:
        d, p, (m1, m3) = self._standard(1, 3)
        third = d * (d * d * (m3 - 3 * m1 + 2 * m1**3) + p * (2 * m3 - 3 * m1))
        square = jnp.where(self.exists(3), d * d * (1 - m1 * m1) + p, 1)
        return jnp.where(self.exists(3), third / square**1.5, jnp.nan)

    def excess_kurtosis(self) -> Array:
        d, p, (m1, m3) = self._standard(1, 3)
        mirrored = jnp.where(self.exists(4), self.kernel.mirrored_kurtosis(), 0)
        mixed = 3 * mirrored + 3 - 8 * m1 * m3 + 12 * m1**2
        one_sided = mirrored - 4 * m1 * m3 + 12 * m1**2 - 6 * m1**4
        fourth = p * p * mirrored + d * d * (p * mixed + d * d * one_sided)
        square = jnp.where(self.exists(4), d * d * (1 - m1 * m1) + p, 1)
        missing = jnp.where(self.exists(2) & (self.left > 0), jnp.inf, jnp.nan)
        return jnp.where(self.exists(4), fourth / square**2, missing)

    def raw_moment(self, loc: Array, order: int) -> Array:
        """E (loc + Z)^order by the binomial theorem, each term's size taken in logarithms."""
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

        # (right^(j+1) + (−1)^j·left^(j+1))/(left + right), by a recurrence that does not cancel.
        left, right = self.left / larger, self.right / larger
        gap = (self.right - self.left) / larger
        shares, left_power = [jnp.ones_like(gap), gap], left
        for i in range(2, order + 1):
            shares.append(right * right * shares[i - 2] + (-1) ** (i - 1) * left_power * gap)
            left_power = left_power * left
        value, most = jnp.zeros_like(loc), math.log(largest(loc)) - 1
        for share, size in zip(shares, sizes, strict=False):
            # A term that symmetry removes must not overflow.
            value = value * loc + share * jnp.exp(jnp.where((share == 0) & (size > most), 0, size))
        infinite = (order % 2 == 0) | (order == 1) | (self.left == 0)
        return jnp.where(self.exists(order), value, jnp.where(infinite, jnp.inf, jnp.nan))
