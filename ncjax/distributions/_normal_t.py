"""N-t: a normal density times a Student-t density."""

import math
from typing import ClassVar, final

from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT, Interval, check_integrable
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._cut_off import NormalTKernel

# For df below −20, the two modes are too narrow for the quadrature to resolve.
DEGREES = Interval(-20, math.inf)


@final
class NormalT(SymmetricDistribution):
    """Baker's N-t law, with density ∝ exp(−βx²/2)·(1 + (1−β)x²)^(−(df+1)/2), x = (y − loc)/scale.

    It contains Student's t, every NC(n) and the normal law. Prefer `NC` for a whole power
    when each point has its own β: its normaliser needs no quadrature.

    Args:
        df: The degrees of freedom. Where β > 0 they may be zero or negative (above −20);
            below −1 the tails are shorter than a normal's.
        beta: From 0 (Student's t with scale `scale`/√df) to 1 (normal).
        loc: The centre.
        scale: The unit of x. It is not the standard deviation: see `with_moments`.

    Raises:
        ValueError: If a concrete parameter is outside its range, or the parameters do not broadcast
            together.

    Examples:
        >>> print(f"{ncjax.NormalT(df=0.0, beta=0.5).variance():.4f}")
        1.4308
    """

    _ranges: ClassVar = {"df": DEGREES, "beta": UNIT, "loc": REAL, "scale": POSITIVE}
    df: Array
    beta: Array
    scale: Array

    def __init__(
        self, df: ArrayLike, beta: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        self._store(df=df, beta=beta, loc=loc, scale=scale)
        check_integrable("df", df, 0, beta)

    def is_valid(self) -> Array:
        return super().is_valid() & ((self.beta > 0) | (self.df > 0))

    @property
    def kernel(self) -> NormalTKernel:
        return NormalTKernel(beta=self.beta, df=self.df)

    @property
    def unit(self) -> Array:
        return self.scale
