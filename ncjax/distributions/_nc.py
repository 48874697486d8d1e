"""NC(n): a normal density times the n-th power of a Cauchy density."""

from typing import ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._cut_off import NCKernel
from ncjax.special._mixing_integral import check_order


@final
class NC(SymmetricDistribution):
    """Baker's NC(n) law, with density ∝ exp(−βx²/2)·(1 + (1−β)x²)^(−n), x = (y − loc)/scale.

    It looks like Student's t with 2n − 1 degrees of freedom until |x| nears 1/√β, and is
    Gaussian beyond. NC(2) suits most data; NC(1) allows tails as long as a Cauchy's.

    Args:
        n: The power, a Python int of at least 1. It is static under `jit`.
        beta: From 0 (Student's t with scale `scale`/√(2n−1)) to 1 (normal).
        loc: The centre.
        scale: The unit of x. It is not the standard deviation: see `with_moments`.

    Raises:
        ValueError: If a concrete parameter is outside its range, or the parameters do not broadcast
            together.

    Examples:
        >>> law = ncjax.NC(2, beta=0.05)
        >>> print(f"{law.log_prob(1.0):.4f} {law.stddev():.4f}")
        -1.8169 0.8684
    """

    _static = ("n",)
    _ranges: ClassVar = {"beta": UNIT, "loc": REAL, "scale": POSITIVE}
    n: int
    beta: Array
    scale: Array

    def __init__(
        self, n: int, beta: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        vars(self)["n"] = check_order(n)
        self._store(beta=beta, loc=loc, scale=scale)

    @property
    def kernel(self) -> NCKernel:
        return NCKernel(beta=self.beta, df=jnp.asarray(2 * self.n - 1, self.beta.dtype), n=self.n)

    @property
    def unit(self) -> Array:
        return self.scale
