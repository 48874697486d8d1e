"""What the laws that are built from other laws share."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._law_method import tail_method
from ncjax.distributions._leaves import Result, SharedWork
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.integrals._tails import solve_quantile
from ncjax.runtime._dtypes import common_rank
from ncjax.runtime.eager._arrays import PromotedArrays


def compute_ends(formula: Callable[..., Result], *values: ArrayLike) -> Result:
    """The ends of a support, by a `formula` that takes `values` in one dtype and at one rank.

    In an eager call the formula gets NumPy arrays, so that it compiles nothing. The result holds
    JAX arrays either way.
    """
    converted = PromotedArrays.from_values(dict(enumerate(values)))
    return converted.to_jax(formula(*common_rank(*converted.arrays)))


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
