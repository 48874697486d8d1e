"""The model of independent draws from a multivariate law."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._base import Distribution
from ncjax.distributions._constraints import REAL
from ncjax.distributions._multivariate import MultivariateNC, MultivariateNormalT
from ncjax.models._likelihood import Likelihood
from ncjax.models._model import BaseModel, Design
from ncjax.models._observations import Observations
from ncjax.models._parameters import BETA, Constraints, Kind, Layout, Parameter, Params
from ncjax.models._series import Series, standardise
from ncjax.models.elliptical._errors import DENSE_DIMENSION, covariance_root
from ncjax.models.elliptical._iteration import AscentState, climb
from ncjax.models.elliptical._radius import nc_radius, normal_t_radius, student_radius
from ncjax.models.independent._families import NC_MODELS, NORMAL_T_DF, STUDENT_DF
from ncjax.models.independent._model import IndependentModel
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._problem import Problem
from ncjax.optimize._solution import Solution
from ncjax.runtime._sums import dot
from ncjax.runtime._trees import STATIC, pytree


@pytree
class EllipticalProblem(Likelihood):
    """Minus the log-likelihood of one multivariate series, which the search does not use.

    The problem gives the final objective and the derivatives of the estimates.
    """

    model: "EllipticalModel" = dataclasses.field(metadata=STATIC)

    def score_products(self, values: Array, directions: Array) -> Array:
        if self.model.dimension > DENSE_DIMENSION:
            raise ValueError(
                f"cov_type='robust' needs the whole information matrix, which is kept only up to "
                f"{DENSE_DIMENSION} dimensions"
            )
        return Likelihood.score_products(self, values, directions)

    def unreported_covariance(self, values: Array, vector: Array) -> Array:
        """Multiply `vector` by a rough covariance matrix of the estimate of `scale_tril`.

        `vector` and the result are laid out like the parameter vector `values`, and the result is
        zero outside `scale_tril`. In whitened axes, each element of a normal law's factor has a
        variance of about 1/n, for n observations.
        """
        layout = self.model.layout
        factor, parts = layout.unpack(values)["scale_tril"], layout.unpack(vector)
        matrix = dot(factor, jnp.tril(dot(factor.T, parts["scale_tril"]))) / self.count
        return layout.pack(jax.tree.map(jnp.zeros_like, parts) | {"scale_tril": matrix})


@dataclasses.dataclass(frozen=True)
class EllipticalModel(BaseModel):
    """Independent draws from `constructor(**params)`, in the dimension that `for_design` sets.

    Attributes:
        constructor: Builds the law from `loc`, `scale_tril` and the shapes, by name.
        radius: Gives the model of the distances, from the dimension and the shapes.
        has_fixed_factor: Whether the caller fixed `scale_tril`.
    """

    event_rank: ClassVar[int] = 1
    constructor: Callable[..., Distribution]
    radius: Callable[[int, tuple[Parameter, ...]], IndependentModel]
    has_fixed_factor: bool = False

    @property
    def dimension(self) -> int:
        """The number of components, p."""
        return self.layout[0].size

    def for_design(self, design: Design) -> Self:
        if design.has_covariates or design.censored:
            raise ValueError("covariates and censored values need a univariate family")
        return dataclasses.replace(self, layout=_layout(design.event_shape[0], self.layout[2:]))

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        return dataclasses.replace(self, has_fixed_factor="scale_tril" in constrained)

    @property
    def reported(self) -> np.ndarray:
        reported = ~self.layout.mask(Kind.SCALE_MATRIX)
        if self.dimension <= DENSE_DIMENSION:
            reported[~reported] = np.tri(self.dimension, dtype=bool).ravel()
        return reported

    def distribution(self, params: Params) -> Distribution:
        return self.constructor(**params)

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        # A constant component is harmless if the factor is fixed. The search finds other
        # degeneracies.
        return standardise(observations)._replace(degenerate=jnp.bool(False))

    def has_too_few(self, n_obs: Array, free: Array) -> Array:
        return (n_obs <= self.dimension + 1) | (n_obs * self.dimension <= free)

    def problem(self, series: Series, bounds: Bounds) -> EllipticalProblem:
        return EllipticalProblem(model=self, series=series)

    def maximise(
        self,
        series: Series,
        problems: Problem,
        constraints: Constraints,
        screened: Array,
        settings: SearchSettings,
    ) -> Solution:
        radial = dataclasses.replace(
            self.radius(self.dimension, self.layout[2:]),
            constrained=frozenset({"scale"} if self.has_fixed_factor else ()),
        )
        observations = series.observations
        ends = climb(self.layout, radial, observations, constraints, screened, settings)
        return jax.vmap(functools.partial(self._solution, radial))(ends, observations, problems)

    def _solution(
        self,
        radial: IndependentModel,
        end: AscentState,
        observations: Observations,
        problem: Problem,
    ) -> Solution:
        """One series' `Solution`, with its covariance, from the final state of its search."""
        frame, shapes, p = end.frame, end.radial, self.dimension
        values = jnp.concatenate([frame.loc, frame.factor.ravel(), shapes.values[1:]])
        free = jnp.append(jnp.full(p, frame.moves), frame.turns & np.tri(p, dtype=bool))
        interior = jnp.append(free, shapes.interior[1:])
        root = covariance_root(radial, shapes, frame, observations)
        return Solution(
            values=values,
            side=jnp.append(jnp.where(free, 0, -1).astype(jnp.int8), shapes.side[1:]),
            interior=interior,
            covariance_root=jnp.where(interior[:, None], root, 0),
            objective=problem.objective(values),
            steps=end.steps,
            status=end.status,
        )


def _layout(p: int, shapes: tuple[Parameter, ...]) -> Layout:
    """The parameters of a p-dimensional law: `loc`, `scale_tril` and these shape parameters."""

    def in_dimension(shape: Parameter) -> Parameter:
        if shape.kind is not Kind.DEGREES or shape == STUDENT_DF:
            return shape
        # Reweighting is sure to raise the likelihood only while γ = (df + p)/2 is not negative.
        return dataclasses.replace(shape, allowed=REAL, widest=(-p, 1e6))

    loc = Parameter("loc", Kind.LOCATION, shape=(p,), boundable=False)
    factor = Parameter("scale_tril", Kind.SCALE_MATRIX, shape=(p, p), boundable=False)
    return Layout((loc, factor, *map(in_dimension, shapes)))


def _multivariate_t(df: Array, loc: Array, scale_tril: Array) -> MultivariateNormalT:
    """The multivariate t, built as the N-t law with β = 0 and `scale_tril` multiplied by √df."""
    return MultivariateNormalT(df, 0.0, loc, scale_tril * df[..., None, None] ** 0.5)


ELLIPTICAL_MODELS = (
    EllipticalModel(
        name="mv-t",
        layout=_layout(1, (STUDENT_DF,)),
        constructor=_multivariate_t,
        radius=student_radius,
    ),
    EllipticalModel(
        name="mv-normal-t",
        layout=_layout(1, (BETA, NORMAL_T_DF)),
        constructor=MultivariateNormalT,
        radius=normal_t_radius,
    ),
    *(
        EllipticalModel(
            name=f"mv-nc{n}",
            layout=_layout(1, (BETA,)),
            constructor=functools.partial(MultivariateNC, n),
            radius=functools.partial(nc_radius, n),
        )
        for n in NC_MODELS
    ),
)
