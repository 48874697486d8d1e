"""The law of a Mahalanobis distance, through which the one fitter fits a multivariate shape."""

from typing import ClassVar, final

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._radial import RadialKernel


@final
class Radius(SymmetricDistribution):
    _static = ("dimension",)
    _ranges: ClassVar = {"df": REAL, "beta": UNIT, "loc": REAL, "scale": POSITIVE}
    dimension: int
    df: Array
    beta: Array
    scale: Array

    def __init__(self, dimension: int, df: ArrayLike, beta: ArrayLike, scale: ArrayLike) -> None:
        vars(self)["dimension"] = dimension
        self._store(df=df, beta=beta, loc=jnp.zeros_like(scale), scale=scale)

    @property
    def kernel(self) -> RadialKernel:
        return RadialKernel(self.beta, self.df, self.dimension)

    @property
    def unit(self) -> Array:
        return self.scale
