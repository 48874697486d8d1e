"""The law of a Mahalanobis distance, through which the univariate fitter fits the shape."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._radial import RadialKernel, RadialStudentKernel
from ncjax.models._parameters import SCALE, Layout, Parameter
from ncjax.models._series import Series
from ncjax.models.independent._families import NC_MODELS, NORMAL_T, STUDENT
from ncjax.models.independent._kernel_problem import FiveSumsProblem
from ncjax.models.independent._model import IndependentModel, StartRule
from ncjax.models.independent._starts import Guess

# The degrees of freedom and the largest β at which a search starts: typical of daily returns.
FIRST_DF, FIRST_BETA = 5.0, 0.3
# NC(n) has df = 2n − p, which may be negative. Its start takes the scale as if df were this.
LEAST_DF_FOR_SCALE = 0.5


class Radius(SymmetricDistribution):
    """The law of the distance from the centre in `dimension` dimensions.

    The law serves only the fit, which reads it through `FiveSumsProblem`.
    """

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
        return RadialKernel(beta=self.beta, df=self.df, dimension=self.dimension)

    @property
    def unit(self) -> Array:
        return self.scale


class StudentRadius(Radius):
    """The law of the distance from the centre of a multivariate t, for which β is 0."""

    @property
    def kernel(self) -> RadialKernel:
        return RadialStudentKernel(beta=self.beta, df=self.df, dimension=self.dimension)


def pull(radial: IndependentModel, values: Array, squares: Array) -> Array:
    """Each observation's weight in the estimates of a multivariate centre and scale matrix.

    The weight is −2·∂ log f/∂s, for the density f at the squared Mahalanobis distances s in
    `squares`. `values` are the parameters of `radial`, the model of the distances. With its law's
    scale u, cut-off β and power γ, the weight is β/u² + 2γ·(1−β)/(u² + (1−β)·s).
    """
    law = radial.distribution(radial.layout.unpack(values))
    assert isinstance(law, Radius)
    beta, unit_square = law.beta, law.unit**2
    power_law = 2 * law.kernel.gamma * (1 - beta) / (unit_square + (1 - beta) * squares)
    return beta / unit_square + power_law


def _radial_model(
    base: IndependentModel,
    shapes: tuple[Parameter, ...],
    law: Callable[..., Radius],
    start: Callable[[Series], Guess],
) -> IndependentModel:
    """A univariate model of Mahalanobis distances that follow `law`, with a scale and `shapes`.

    `start` gives the starting parameters. The search's coordinates are those of the family `base`.
    """
    return IndependentModel(
        name=f"radial-{base.name}",
        layout=Layout((SCALE, *shapes)),
        constructor=law,
        start_rules=(StartRule(start),),
        problem_type=FiveSumsProblem,
        typical_df=base.typical_df,
        log_sharpness=base.log_sharpness,
    )


# In standard units the median distance is 1, so each of p components is about 1/√p.


def student_radius(p: int, shapes: tuple[Parameter, ...]) -> IndependentModel:
    """The univariate model of the Mahalanobis distances of a p-dimensional Student's t.

    The model's parameters are a scale and `shapes`, which describes `df`.
    """

    def law(scale: Array, df: Array) -> Radius:
        return StudentRadius(p, df, 0.0, scale * jnp.sqrt(df))

    return _radial_model(STUDENT, shapes, law, lambda _: {"scale": p**-0.5, "df": FIRST_DF})


def normal_t_radius(p: int, shapes: tuple[Parameter, ...]) -> IndependentModel:
    """The univariate model of the Mahalanobis distances of a p-dimensional N-t (normal-t) law.

    The model's parameters are a scale and `shapes`, which describes `beta` and `df`. Its search
    starts at β = 0, where the law is a Student's t.
    """
    start: Guess = {"scale": math.sqrt(FIRST_DF / p), "beta": 0.0, "df": FIRST_DF}
    return _radial_model(NORMAL_T, shapes, functools.partial(Radius, p), lambda _: start)


def nc_radius(n: int, p: int, shapes: tuple[Parameter, ...]) -> IndependentModel:
    """The univariate model of the Mahalanobis distances of a p-dimensional NC(n) law.

    The model's parameters are a scale and `shapes`, which describes `beta`.
    """
    df = 2.0 * n - p

    def start(series: Series) -> Guess:
        beta = jnp.minimum(FIRST_BETA, 1 / series.mean_square)
        sharpness = beta + (1 - beta) * max(df, LEAST_DF_FOR_SCALE)
        return {"scale": jnp.sqrt(sharpness / p), "beta": beta}

    return _radial_model(NC_MODELS[n], shapes, functools.partial(Radius, p, df), start)
