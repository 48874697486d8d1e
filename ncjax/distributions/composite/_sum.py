"""The sum of independent draws from one law."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import SharedWork, assembled, at_rank, each_law, replace
from ncjax.distributions._univariate import (
    ExponentialTail,
    UnivariateDistribution,
    check_univariate,
)
from ncjax.distributions.composite._affine import Affine
from ncjax.distributions.composite._composite import Composite
from ncjax.distributions.composite._inversion import tabulate
from ncjax.distributions.composite._standard_sum import StandardSum, support_of_sum
from ncjax.kernels._noise import Keys
from ncjax.runtime._arguments import check_count
from ncjax.runtime._dtypes import smallest

# Up to this n, adding draws up is quicker than inverting the cdf.
MOST_ADDED = 64


def _inverted(base: UnivariateDistribution, n: Array) -> Affine:
    """The law of the sum of n draws from `base`, by inverting the characteristic function.

    `base` is a single law, as `prepared()` returns it. The result shifts and rescales a tabulated,
    standardised sum.
    """
    centre, width = base.centre_and_width()
    width = lax.stop_gradient(width)
    standard = base.transformed(-centre / width, 1 / width)
    table = tabulate(n, standard)
    return assembled(
        Affine,
        base=StandardSum.of(standard, n, table),
        shift=n * centre,
        factor=width * table.frame.spread,
    )


class Sum(Composite):
    """The law of n independent draws from `base` added up, such as a return over n days.

    Its moments and transforms are exact. The density and the tails come from inverting the
    characteristic function, at a cost that does not grow with n, to 1e-9 in float64. Where a tail
    is smaller than about that, it is extrapolated by a large-deviation estimate.

    Args:
        base: Any univariate law.
        n: The number of draws, a Python int of at least 1. It is static under `jit`, but an eager
            call does not compile again for another n.

    Raises:
        TypeError: If `base` is not a univariate law.
        ValueError: If `n` is not a Python int of at least 1.

    Examples:
        >>> law = ncjax.Sum(ncjax.NC(2, 0.1), 10)
        >>> print(f"{law.log_prob(0.0):.4f}")
        -1.8444
    """

    _static: ClassVar[tuple[str, ...]] = ("n",)
    _parts = ("base",)
    _ranges: ClassVar = {}
    n: int
    base: UnivariateDistribution

    def __init__(self, base: UnivariateDistribution, n: int) -> None:
        check_univariate("base", base)
        vars(self)["n"] = check_count("n", n)
        self._store_parts(base=base)

    def _flat(self) -> tuple[int, UnivariateDistribution]:
        """The total number of draws and the innermost base, with nested sums flattened."""
        n, base = self.n, self.base
        while isinstance(base, Sum):
            n, base = n * base.n, base.base
        return n, base

    def for_programs(self) -> UnivariateDistribution:
        n, base = self._flat()
        if n == 1:
            return assembled(Sum, base=base.for_programs(), n=1)
        # An integer adapts to the dtype of the call.
        count = np.full((1,) * len(base.batch_shape), n, np.int32 if n < 2**31 else float)
        return assembled(_AnySum, base=base.for_programs(), n=count)

    @property
    def _count(self) -> Array:
        """The number of draws that are added up, as an array of length 1 on every batch axis."""
        return self.constant(self.n)

    @property
    def sharing(self) -> SharedWork:
        return self.base.sharing if self.n == 1 else SharedWork.MOST_OF_THE_WORK

    def prepared(self) -> UnivariateDistribution:
        n, base = self._flat()
        return base.prepared() if n == 1 else each_law(_inverted, base.prepared(), self.constant(n))

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The ends (low, high) of the range of X: n times the base's."""
        return support_of_sum(self.base, self.n)

    def transformed(self, shift: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim)
        return replace(law, base=law.base.transformed(shift / law.n, factor))

    # The density, tails and draws.

    @tail_method
    def log_prob(self, x: ArrayLike) -> Array:
        return self.prepared().log_prob(x)

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        return self.prepared().log_tail(x, lower)

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        return self.prepared().either_quantile(p, lower)

    def centre_and_width(self) -> tuple[Array, Array]:
        return self.prepared().centre_and_width()

    def _draws(self, keys: Keys) -> Array:
        n, base = self._flat()
        if n > MOST_ADDED:
            return super()._draws(keys)
        base = base.prepared()

        @jax.checkpoint
        def add_one(total: Array, index: Array) -> tuple[Array, None]:
            return total + base.draws_for(keys.derived(index)), None

        zeros = jnp.zeros(keys.shape, self.constant(0).dtype)
        return lax.scan(add_one, zeros, np.arange(n, dtype=np.uint32))[0]

    # Cumulants add.

    @law_method
    def mean(self) -> Array:
        """The mean, of shape `batch_shape`: n times the base's mean."""
        return self._count * self.base.mean()

    @law_method
    def variance(self) -> Array:
        """The variance, of shape `batch_shape`: n times the base's variance."""
        return self._count * self.base.variance()

    @law_method
    def skewness(self) -> Array:
        """The skewness, of shape `batch_shape`: the base's skewness over √n."""
        return self.base.skewness() / jnp.sqrt(self._count)

    @law_method
    def excess_kurtosis(self) -> Array:
        """The excess kurtosis, of shape `batch_shape`: the base's excess kurtosis over n."""
        return self.base.excess_kurtosis() / self._count

    @law_method
    def _raw_moment(self, *, order: int) -> Array:
        """The sum's raw moment Mₖ for k = `order`, from the base's raw moments mⱼ.

        The mgf's series is the n-th power of the base's, so J. C. P. Miller's recurrence gives

            Mₖ = Σⱼ C(k, j)·(j·(n + 1)/k − 1)·mⱼ·Mₖ₋ⱼ,    for j from 1 to k.
        """
        own, moments = [self.base.moment(j) for j in range(order + 1)], [self.constant(1)]
        for k in range(1, order + 1):
            factors = {
                j: float(math.comb(k, j)) * (j * (self._count + 1) - k) / k for j in range(1, k + 1)
            }
            moments.append(
                jnp.asarray(sum(factor * own[j] * moments[k - j] for j, factor in factors.items()))
            )
        return jnp.where(jnp.isfinite(own[-1]), moments[-1], own[-1])

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        return self.base.mgf_limit(lower)

    def _log_mgf(self, t: Array) -> Array:
        return self._count * self.base.log_mgf(t)

    def _characteristic_function(self, t: Array) -> Array:
        value = self.base.characteristic_function(t)
        has_vanished = jnp.abs(value) < smallest(value.real) ** 0.25
        logarithm = jnp.log(jnp.where(has_vanished, 1, value))
        power = jnp.exp(lax.complex(self._count * logarithm.real, self._count * logarithm.imag))
        return jnp.where(has_vanished, 0, power)

    # The partial means that `finance` needs.

    @tail_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        return self.prepared().excess_mean(x, lower)

    @tail_method
    def exponential_tail(self, log_cut: ArrayLike) -> ExponentialTail:
        if not isinstance(self, _AnySum):  # `for_programs` leaves a plain `Sum` only for n = 1.
            return self.base.exponential_tail(log_cut)
        # The upper tail's mean may come from far out, so it is taken as 1 less the lower's.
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


class _AnySum(Sum):
    """A sum of more than one draw, whose n is a leaf so that every n shares one program.

    `Sum.for_programs` converts a `Sum` to this class before a compiled method runs.
    """

    _static = ()
    _ranges: ClassVar = {"n": POSITIVE}
    sharing = SharedWork.MOST_OF_THE_WORK

    def for_programs(self) -> Self:
        return self

    @property
    def _count(self) -> Array:
        return lax.stop_gradient(jnp.asarray(self.n))

    def prepared(self) -> UnivariateDistribution:
        return each_law(_inverted, self.base.prepared(), self._count)
