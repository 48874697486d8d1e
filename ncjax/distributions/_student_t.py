"""Student's t."""

from typing import ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._cut_off import StudentKernel


@final
class StudentT(SymmetricDistribution):
    """Student's t, parameterised as in SciPy, and differentiable in `df` throughout.

    Args:
        df: The degrees of freedom, positive and finite.
        loc: The centre.
        scale: The usual scale. The standard deviation is `scale`·√(df/(df−2)).

    Raises:
        ValueError: If a concrete parameter is outside its range, or the parameters do not broadcast
            together.

    Examples:
        >>> print(f"{ncjax.StudentT(df=1.0).cdf(1.0):.4f}")
        0.7500
    """

    _ranges: ClassVar = {"df": POSITIVE, "loc": REAL, "scale": POSITIVE}
    df: Array
    scale: Array

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._store(df=df, loc=loc, scale=scale)

    @property
    def kernel(self) -> StudentKernel:
        return StudentKernel(beta=jnp.zeros((), self.df.dtype), df=self.df)

    @property
    def unit(self) -> Array:
        # The kernel is a power of 1 + x², where the usual density has 1 + x²/df.
        return self.scale * jnp.sqrt(self.df)
