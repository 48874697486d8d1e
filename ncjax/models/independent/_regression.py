"""Regression: the residuals y − x·coef are independent draws from another model's law."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._host_units import standardise_on_host
from ncjax.models._model import Model, Start, fitted_distribution
from ncjax.models._observations import (
    Data,
    Observations,
    StandardUnits,
    Tile,
    filled,
    frequencies,
)
from ncjax.models._parameters import LOC, Constraints, Kind, Layout, Parameter, Params
from ncjax.models._series import Series, standardise
from ncjax.models.independent._pilot import columns, covariates_of, fit_line, survey_covariates
from ncjax.models.independent._problem import IndependentProblem, Terms, log_likelihood_terms
from ncjax.models.independent._separation import codes_of, is_separated
from ncjax.optimize._coordinates import Bounds, Coordinates, LinearAxis
from ncjax.optimize._problem import Problem
from ncjax.runtime._dtypes import common_rank
from ncjax.runtime._sums import add_up, combination, dot, gram
from ncjax.runtime._trees import STATIC, pytree

if TYPE_CHECKING:
    from ncjax.models.independent._model import IndependentModel

SLOPES = "coef"


def _less_line(slopes: Array, tile: Tile) -> Tile:
    return tile._replace(values=tile.values - combination(slopes, columns(tile)))


@pytree
class RegressionProblem(Problem):
    """Minus the log-likelihood of one regression. The last k entries are the slopes.

    Attributes:
        errors: The problem of the other entries, as it is when the slopes are zero.
        k: How many covariates there are.
        bounded: Whether the caller fixed or bounded the slopes.
    """

    errors: IndependentProblem
    k: int = dataclasses.field(metadata=STATIC)
    bounded: bool = dataclasses.field(metadata=STATIC)

    @property
    def count(self) -> Array:
        return self.errors.count

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: -self.k], vector[-self.k :]

    def _split_bounds(self, bounds: Bounds) -> tuple[Bounds, Bounds]:
        law, slopes = zip(*map(self._split, bounds), strict=True)
        return Bounds._make(law), Bounds._make(slopes)

    def _residuals(self, slopes: Array) -> Observations:
        return self.errors.series.observations.viewed(functools.partial(_less_line, slopes))

    def _errors_with(self, series: Series) -> IndependentProblem:
        return dataclasses.replace(self.errors, series=series)

    def objective(self, values: Array) -> Array:
        values, slopes = self._split(values)
        series = self.errors.series._replace(observations=self._residuals(slopes))
        return self._errors_with(series).objective(values)

    def terms(self, values: Array, tile: Tile) -> Array:
        """Each observation's log-likelihood, (width,); something finite where it is missing."""
        values, slopes = self._split(values)
        return log_likelihood_terms(self.errors.law(values), _less_line(slopes, tile))

    def score_products(self, values: Array, directions: Array) -> Array:
        return self.errors.series.observations.score_products(self.terms, values, directions)

    def local_objective(self, values: Array) -> Array:
        values, slopes = self._split(values)
        present = lax.stop_gradient(slopes)
        return self._expanded(values, self._residuals(present), slopes - present, columns)[0]

    def _expanded(
        self,
        values: Array,
        residuals: Observations,
        change: Array,
        levers: Callable[[Tile], list[Array]],
        others: Callable[[Tile], list[Array]] = lambda _: [],
    ) -> tuple[Array, Array]:
        """The errors' local objective at the present residuals, plus the terms in the `change` Δ.

        The slopes act through each residual e alone, which falls by Δ·x for its `levers` x. With
        ψ = ∂ℓ/∂e for one term ℓ, and s the step in the law's parameters, those terms are

            Δ·mean(x·(ψ + s·∂ψ/∂s)) − Δᵀ·mean(xxᵀ·∂ψ/∂e)·Δ/2,

        at O(observations·k²), where autodiff would take every term along every pair of entries.
        The same pass gives mean(x·ψ·zᵀ) for any `others` z.
        """
        errors, residuals = self.errors, lax.stop_gradient(residuals)
        near = errors.neighbourhood(values)

        def totals(terms: Terms, tile: Tile) -> tuple[list[Array], Array]:
            def scores(step: Array, at: Array) -> Array:
                law = errors.law(near.at(step))
                return jax.jvp(lambda at: terms(law, tile._replace(values=at)), (at,), (ones,))[1]

            e, shares, x = filled(tile, 0), frequencies(tile) / self.count, levers(tile)
            ones = jnp.ones_like(e)
            score, along = jax.linearize(scores, jnp.zeros_like(near.centre), e)
            directions = np.eye(1 + len(near.centre), dtype=e.dtype)
            by_residual, *by_step = (along(each[1:], each[0] * ones) for each in directions)
            factors = [score, *by_step, *(by_residual * column for column in x)]
            factors += [score * column for column in others(tile)]
            moments = add_up([shares * e, shares * e * e])
            return moments, gram([shares * column for column in x], factors)

        series = errors.series._replace(observations=residuals)
        (mean, mean_square), means = self._errors_with(series).total(totals)
        first = 1 + len(near.centre)
        pulls, curvature, rest = jnp.split(means, [first, first + len(change)], axis=1)
        series = series._replace(mean=mean, mean_square=mean_square)
        gradient = pulls[:, 0] + jnp.sum(pulls[:, 1:] * near.step[None], axis=1)
        own = self._errors_with(series).local_objective(values)
        return own + dot(change, gradient - dot(curvature, change) / 2), rest

    def search_bounds(self, bounds: Bounds) -> Bounds:
        law, slopes = self._split_bounds(bounds)
        return jax.tree.map(jnp.append, self.errors.search_bounds(law), slopes)

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        (start, slopes), (law_bounds, slope_bounds) = self._split(start), self._split_bounds(bounds)
        law = self.errors.coordinates(start, law_bounds)
        axis = LinearAxis.about(slopes, law.unit, slope_bounds if self.bounded else None)
        return dataclasses.replace(law, axes=(*law.axes, axis), free=bounds.free)

    def is_hopeless(self, values: Array) -> Array:
        return self.errors.is_hopeless(self._split(values)[0])

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        if not self.errors.series.observations.is_censored:
            return jnp.bool(False)
        (law, slopes), law_bounds = self._split(values), self._split_bounds(bounds)[0]
        series = self.errors.series._replace(observations=self._residuals(slopes))
        by_scale = self._errors_with(series).has_no_minimum(law, law_bounds)
        return by_scale | self._line_is_separated(bounds, self.k)

    def _line_is_separated(self, bounds: Bounds, k: int) -> Array:
        """Whether censored values drive away the line, whose covariates are the first k."""
        is_line = np.append(self.errors.model.layout.mask(Kind.LOCATION), np.arange(self.k) < k)
        return is_separated(
            self.errors.series.observations,
            lambda tile: ([jnp.ones_like(tile.values), *columns(tile)[:k]], codes_of(tile)),
            Bounds._make(end[is_line] for end in bounds),
        )

    @property
    def restarts(self) -> int:
        return self.errors.restarts

    def may_have_several_minima(self) -> Array:
        return self.errors.may_have_several_minima()

    def is_doubtful(self, values: Array, covariance_root: Array) -> Array:
        return self.errors.is_doubtful(self._split(values)[0], covariance_root)

    def restart(self, index: Array, bounds: Bounds) -> Array:
        law, slopes = self._split_bounds(bounds)
        return jnp.append(self.errors.restart(index, law), jnp.clip(0, *slopes))

    def without_effect(self, values: Array) -> Array:
        values, slopes = self._split(values)
        return jnp.append(self.errors.without_effect(values), jnp.zeros(slopes.shape, bool))


@dataclasses.dataclass(frozen=True)
class RegressionModel(Model):
    """The model `errors`, with its location moved by k covariates.

    Its `distribution` is the law where every covariate is zero.
    """

    errors: "IndependentModel"
    k: int

    @classmethod
    def of(cls, errors: "IndependentModel", k: int) -> Self:
        """The regression on k covariates, or a ValueError if `errors` has no location."""
        if LOC not in errors.layout:
            raise ValueError(
                f"{errors.name!r} has no location for covariates to move: use scale_covariates"
            )
        layout = Layout((*errors.layout, Parameter(SLOPES, Kind.SLOPE, shape=(k,))))
        return cls(name=errors.name, layout=layout, errors=errors, k=k)

    @property
    def _centres_covariates(self) -> bool:
        """Centring would mix the slopes into an intercept that the caller has constrained."""
        return LOC.name not in self.errors.constrained

    def _of_errors(self, params: Params) -> Params:
        return {name: params[name] for name in self.errors.layout.names}

    def _with_errors(self, errors: "IndependentModel") -> Self:
        return dataclasses.replace(self, name=errors.name, errors=errors)

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        own = Constraints._make(table[:, : -self.k] for table in constraints)
        errors = self.errors.for_constraints(own, constrained, initialised)
        return dataclasses.replace(self, errors=errors)

    def template(self) -> tuple[Model, tuple[float, ...]]:
        errors, constants = self.errors.template()
        return self._with_errors(errors), constants

    def with_constants(self, constants: Array) -> Model:
        return self._with_errors(self.errors.with_constants(constants))

    def distribution(self, params: Params) -> UnivariateDistribution:
        return self.errors.distribution(self._of_errors(params))

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        is_line = self.layout.mask(Kind.LOCATION, Kind.SLOPE)
        ends = Bounds._make(end[is_line] for end in bounds)
        survey = survey_covariates(observations, self._centres_covariates)
        line = fit_line(survey.standard, ends, survey.units.spread)
        series = standardise(observations, covariates=survey.units._replace(removed=line.slopes))
        degenerate = line.degenerate | jnp.any(survey.constant & ends.free[1:])
        return series._replace(
            degenerate=series.degenerate | degenerate, invalid=series.invalid | survey.infinite
        )

    def problem(self, series: Series, bounds: Bounds) -> RegressionProblem:
        errors = self.errors.problem(series, Bounds._make(end[: -self.k] for end in bounds))
        return RegressionProblem(errors=errors, k=self.k, bounded=SLOPES in self.errors.constrained)

    def starts(self, series: Series) -> list[Start]:
        # In standard units the pilot's slopes are already out of the values.
        return [
            dataclasses.replace(start, params={**start.params, SLOPES: 0.0})
            for start in self.errors.starts(series)
        ]

    def standardise_on_host(self, data: Data) -> tuple[Data, StandardUnits]:
        centred = self._centres_covariates
        return standardise_on_host(data, centre_values=True, centre_covariates=centred)

    def simulate(
        self, params: Params, key: Array, draws: int, length: int, covariates: np.ndarray | None
    ) -> np.ndarray:
        assert covariates is not None
        data = self.errors.simulate(self._of_errors(params), key, draws, length, None)
        data += np.einsum("snk,sk->sn", covariates, params[SLOPES])
        return data

    def residuals(self, params: Params, data: Data) -> Array:
        return data.values - (covariates_of(data) * params[SLOPES][:, None]).sum(-1)

    def predict(self, params: Params, covariates: Array) -> UnivariateDistribution:
        x, slopes = common_rank(covariates, params[SLOPES][..., None, :])
        at_rows = {name: value[..., None] for name, value in self._of_errors(params).items()}
        intercept, shift = common_rank(at_rows[LOC.name], (x * slopes).sum(-1))
        return fitted_distribution(self.errors, at_rows | {LOC.name: intercept + shift})
