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
    """A law whose quantile is a root, and whose parts' locations enter its costly work."""

    placement: ClassVar[frozenset[str]] = frozenset()

    @property
    def sharing(self) -> SharedWork:
        # A root's search would build its parts' tables anew at every step.
        return max(super().sharing, SharedWork.NUMBERS)

    @tail_method
    def prob(self, x: ArrayLike) -> Array:
        """The density at `x`."""
        return jnp.exp(self.log_prob(x))

    def _quantile(self, p: Array, lower: ArrayLike) -> Array:
        return solve_quantile(self.prepared(), p, lower)
