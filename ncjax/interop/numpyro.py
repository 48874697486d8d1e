"""ncjax's laws as NumPyro distributions."""

from typing import TYPE_CHECKING, Any, final

import jax.numpy as jnp
from jax import Array

from ncjax._extras import import_extra
from ncjax.distributions._exp_lomax import ExpLomax
from ncjax.interop._host import check_law

if TYPE_CHECKING:
    from numpyro import distributions
else:
    distributions = import_extra("numpyro.distributions", "numpyro")

__all__ = ["to_numpyro"]


@final
class _Adapter(distributions.Distribution):
    pytree_data_fields = ("law",)

    def __init__(self, law: Any) -> None:
        self.law = law
        super().__init__(law.batch_shape, law.event_shape)

    # Read from the law, so that they stay right when `vmap` or `scan` changes its leaves.
    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.law.batch_shape

    @property
    def support(self) -> Any:
        if isinstance(self.law, ExpLomax):
            return distributions.constraints.nonnegative
        return (
            distributions.constraints.real_vector
            if self.event_shape
            else distributions.constraints.real
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.law.log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self._univariate().cdf(value)

    def icdf(self, q: Any) -> Array:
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
        if self.event_shape:
            return jnp.diagonal(self.law.covariance(), axis1=-2, axis2=-1)
        return self.law.variance()

    def _univariate(self) -> Any:
        if self.event_shape:
            raise NotImplementedError("this needs a univariate law")
        return self.law


def to_numpyro(dist: Any) -> Any:
    """`dist` as a reparameterised NumPyro distribution, for use as a prior or a likelihood."""
    check_law(dist)
    return _Adapter(dist)
