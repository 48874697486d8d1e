"""What `Mixture`, `Truncated` and `Sum` share."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._law_method import tail_method
from ncjax.distributions._leaves import SharedWork
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.integrals._tails import solve_quantile


class Composite(UnivariateDistribution):
    """The base of `Mixture`, `Truncated` and `Sum`, which finds quantiles by root-finding.

    The parts' locations and scales enter the costly work, so `placement` is empty.
    """

    placement: ClassVar[frozenset[str]] = frozenset()

    @property
    def sharing(self) -> SharedWork:
        # Never A_TABLE: root-finding would build the parts' tables anew at every step.
        return max(super().sharing, SharedWork.NUMBERS)

    @tail_method
    def prob(self, x: ArrayLike) -> Array:
        return jnp.exp(self.log_prob(x))

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        return solve_quantile(self.prepared(), p, lower)
