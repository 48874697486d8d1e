"""ncjax's laws as NumPyro distributions.

Stored pickles name the adapter's class and its attribute `law`, so both must keep their names.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.distributions._base import Distribution
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.interop._host import check_law
from ncjax.runtime._trees import is_traced

if TYPE_CHECKING:
    from numpyro import distributions
else:
    distributions = import_extra("numpyro.distributions", "numpyro")

__all__ = ["to_numpyro"]


def _is_always(end: ArrayLike, value: float) -> bool:
    """Whether an end of the support is known to be `value` for the whole batch."""
    return not is_traced(end) and bool(np.all(np.asarray(end) == value))


def _constraint(low: ArrayLike, high: ArrayLike) -> distributions.constraints.Constraint:
    """The support in NumPyro's terms, from which it picks a sampler's unconstrained variable."""
    constraints = distributions.constraints
    open_below, open_above = _is_always(low, -np.inf), _is_always(high, np.inf)
    if open_below:
        return constraints.real if open_above else constraints.less_than_eq(high)
    if open_above:
        return constraints.nonnegative if _is_always(low, 0) else constraints.greater_than_eq(low)
    return constraints.interval(low, high)


@final
class _Adapter(distributions.Distribution):
    """A NumPyro distribution whose one child is the law, so that its leaves are the law's."""

    pytree_data_fields = ("law",)

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(law.batch_shape, law.event_shape)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Distribution]]:
        """A pickle names the public function."""
        return to_numpyro, (self.law,)

    # Read from the law, so that they stay right when `vmap` or `scan` changes its leaves.
    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.law.batch_shape

    @property
    def support(self) -> distributions.constraints.Constraint:
        if isinstance(self.law, UnivariateDistribution):
            return _constraint(*self.law.support)
        return distributions.constraints.real_vector

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(cast(Array, key), sample_shape)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return self.law.log_prob(value)

    def cdf(self, value: ArrayLike) -> Array:
        return self._univariate().cdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return self._univariate().icdf(q)

    def entropy(self) -> Array:
        return self.law.entropy()

    @property
    def mean(self) -> Array:
        return self.law.mean()

    @property
    def mode(self) -> Array:
        return self._univariate().mode()

    @property
    def variance(self) -> Array:
        """Of each component, as NumPyro has it."""
        if hasattr(self.law, "covariance"):
            return jnp.diagonal(self.law.covariance(), axis1=-2, axis2=-1)
        return self._univariate().variance()

    def _univariate(self) -> UnivariateDistribution:
        if not isinstance(self.law, UnivariateDistribution):
            raise NotImplementedError("this needs a univariate law")
        return self.law


def to_numpyro(dist: Distribution) -> distributions.Distribution:
    """`dist` as a reparameterised NumPyro distribution, for use as a prior or a likelihood.

    Returns:
        A `numpyro.distributions.Distribution` with the law's shapes and support.

    Examples:
        >>> from ncjax.interop.numpyro import to_numpyro
        >>> print(f"{to_numpyro(ncjax.NC(1, 0.3)).log_prob(1.0):.4f}")
        -1.5499
    """
    check_law(dist)
    return _Adapter(dist)
