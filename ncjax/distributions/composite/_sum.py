"""The sum of independent draws from one law."""

import functools
import math
import numbers
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import Sharing, assembled, at_rank, each_law, replace
from ncjax.distributions._univariate import (
    ExponentialTail,
    UnivariateDistribution,
    check_univariate,
)
from ncjax.distributions.composite._affine import Affine
from ncjax.distributions.composite._composite import Composite
from ncjax.distributions.composite._inversion import tabulate
from ncjax.distributions.composite._standard_sum import StandardSum
from ncjax.kernels._noise import Keys
from ncjax.runtime.eager._arrays import Workbench

# Up to this n, adding draws up is quicker than inverting the cdf.
MOST_ADDED = 64


def _inverted(n: int, base: UnivariateDistribution) -> Affine:
    """The sum for one prepared law."""
    centre, width = base.centre_and_width()
    width = lax.stop_gradient(width)
    standard = base.transformed(-centre / width, 1 / width)
    table = tabulate(n, standard)
    return assembled(
        Affine,
        base=StandardSum.of(standard, n, table),
        shift=float(n) * centre,
        factor=width * table.spread,
    )


@final
class Sum(Composite):
    """The law of n independent draws from `base` added up, such as a return over n days.

    Its moments and transforms are exact. The density and the tails come from inverting the
    characteristic function, at a cost that does not grow with n, to 1e-9 in float64. Where a tail
    is smaller than about that, it goes on by a large-deviation estimate.

    Args:
        base: Any univariate law.
        n: A Python int of at least 1. It is static under `jit`.

    Examples:
        >>> law = ncjax.Sum(ncjax.NC(2, 0.1), 10)
        >>> print(f"{law.log_prob(0.0):.4f}")
        -1.8444
    """

    _static = ("n",)
    _parts = ("base",)
    _ranges: ClassVar = {}
    n: int
    base: UnivariateDistribution

    def __init__(self, base: UnivariateDistribution, n: int) -> None:
        check_univariate("base", base)
        if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
            raise ValueError(f"n must be a Python int >= 1, but is {n!r}")
        vars(self)["n"] = int(n)
        self._store_parts(base=base)

    @property
    def _flat(self) -> "Sum":
        """The same law, with a base that is no sum."""
        n, base = self.n, self.base
        while isinstance(base, Sum):
            n, base = n * base.n, base.base
        return assembled(Sum, n=n, base=base)

    @property
    def sharing(self) -> Sharing:
        return self.base.sharing if self.n == 1 else Sharing.MOST_OF_THE_WORK

    def prepared(self) -> UnivariateDistribution:
        n, base = self._flat.n, self._flat.base.prepared()
        return base if n == 1 else each_law(functools.partial(_inverted, n), base)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The ends (low, high) of the range of X: n times the base's."""

        def multiplied(end: ArrayLike) -> ArrayLike:
            if isinstance(end, float):
                return self.n * end
            bench = Workbench.for_values({"end": end})
            return bench.finished(float(self.n) * bench.arrays[0])

        low, high = self.base.support
        return multiplied(low), multiplied(high)

    def transformed(self, shift: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim)
        return replace(law, base=law.base.transformed(shift / float(self.n), factor))

    # The density, tails and draws.

    @tail_method
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`."""
        return self.prepared().log_prob(x)

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        return self.prepared().log_tail(x, lower)

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        return self.prepared().either_quantile(p, lower)

    def centre_and_width(self) -> tuple[Array, Array]:
        return self.prepared().centre_and_width()

    def _draws(self, keys: Keys) -> Array:
        if self._flat.n > MOST_ADDED:
            return super()._draws(keys)
        base = self._flat.base.prepared()

        @jax.checkpoint
        def add_one(total: Array, index: Array) -> tuple[Array, None]:
            return total + base.draws_for(keys.derived(index)), None

        zeros = jnp.zeros(keys.shape, self.constant(0).dtype)
        return lax.scan(add_one, zeros, np.arange(self._flat.n, dtype=np.uint32))[0]

    # Cumulants add.

    @law_method
    def mean(self) -> Array:
        """n times the base's mean."""
        return float(self.n) * self.base.mean()

    @law_method
    def variance(self) -> Array:
        """n times the base's variance."""
        return float(self.n) * self.base.variance()

    @law_method
    def skewness(self) -> Array:
        """The base's skewness over √n."""
        return self.base.skewness() / math.sqrt(self.n)

    @law_method
    def excess_kurtosis(self) -> Array:
        """The base's excess kurtosis over n."""
        return self.base.excess_kurtosis() / float(self.n)

    @law_method
    def _raw_moment(self, *, order: int) -> Array:
        """The mgf's series is the n-th power of the base's, by J. C. P. Miller's recurrence:

        Mₖ = Σⱼ C(k, j)·(j·(n + 1)/k − 1)·mⱼ·Mₖ₋ⱼ,    for j from 1 to k.
        """
        own, moments = [self.base.moment(j) for j in range(order + 1)], [self.constant(1)]
        for k in range(1, order + 1):
            factors = {j: math.comb(k, j) * (j * (self.n + 1) - k) / k for j in range(1, k + 1)}
            moments.append(
                jnp.asarray(sum(factor * own[j] * moments[k - j] for j, factor in factors.items()))
            )
        return jnp.where(jnp.isfinite(own[-1]), moments[-1], own[-1])

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        return self.base.mgf_limit(lower)

    @law_method
    def log_mgf(self, t: ArrayLike) -> Array:
        """n times the base's."""
        return float(self.n) * self.base.log_mgf(t)

    @law_method
    def characteristic_function(self, t: ArrayLike) -> Array:
        """The n-th power of the base's, a complex array."""
        return lax.integer_pow(self.base.characteristic_function(t), self.n)

    # The partial means that `finance` needs.

    @tail_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        return self.prepared().excess_mean(x, lower)

    @tail_method
    def exponential_tail(self, log_cut: ArrayLike) -> ExponentialTail:
        # The upper tail's mean may come from far out, so it is what the lower leaves of the exact
        # 1.
        if self._flat.n == 1:
            return self._flat.base.exponential_tail(log_cut)
        law, log_mean = self.prepared(), self.log_mgf(1.0)
        assert isinstance(law, Affine)
        assert isinstance(law.base, StandardSum)
        has_mean = log_mean < jnp.inf
        y = (jnp.where(has_mean, log_mean, 0) + log_cut - law.shift) / law.factor
        below, lower = jnp.exp(log_cut) * law.base.damped_cdf(law.factor, y), y < law.base.drift
        return ExponentialTail(
            side=jnp.where(lower, -1, 1).astype(y.dtype),
            probability=jnp.exp(law.base.log_tail(y, lower)),
            partial_mean=jnp.where(has_mean, jnp.where(lower, below, 1 - below), jnp.nan),
        )
