"""Regression: covariates x move another model's location, and covariates z stretch its scales."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._host_units import standardise_on_host
from ncjax.models._model import BaseModel, Start, fitted_distribution
from ncjax.models._observations import (
    Data,
    Observations,
    StandardUnits,
    Tile,
    filled,
    frequencies,
    leave_out,
)
from ncjax.models._parameters import LOC, Constraints, Kind, Layout, Parameter, Params
from ncjax.models._series import Series, rough_median, standardise
from ncjax.models.independent._pilot import covariates_of, fit_line, summarise_covariates
from ncjax.models.independent._regression_problem import (
    SCALE_SLOPES,
    SLOPES,
    RegressionProblem,
    is_exact,
    shrunk_by,
)
from ncjax.optimize._coordinates import Bounds
from ncjax.runtime._dtypes import common_rank
from ncjax.runtime._sums import add_up, dot

if TYPE_CHECKING:
    from ncjax.models.independent._model import IndependentModel

# The numbers of covariates for which eager programs are compiled. Later ones double.
SIZE_CLASSES = (0, 1, 4, 16)


def size_class(count: int) -> int:
    """Round a number of covariates up to 0, 1, 4, 16 or a larger power of two.

    Regressions are padded to these sizes, so that they share compiled programs.
    """
    return next((size for size in SIZE_CLASSES if size >= count), 2 ** (count - 1).bit_length())


def _units_of(series: Series) -> StandardUnits:
    assert series.observations.units is not None
    return series.observations.units


@dataclasses.dataclass(frozen=True)
class RegressionModel(BaseModel):
    """A regression whose errors follow a univariate model.

    The regression's `distribution` is the law where every covariate is zero.

    Attributes:
        errors: The model of the errors.
        k: The number of covariates of the location, which come first.
        m: The number of covariates of the scales.
        has_prior: Which of the k + m slopes have priors, or () without priors. The covariates of
            such slopes may be collinear.
    """

    errors: "IndependentModel"
    k: int
    m: int
    has_prior: tuple[bool, ...] = ()

    @classmethod
    def of(cls, errors: "IndependentModel", k: int, m: int) -> Self:
        """The regression with k covariates of the location, m of the scale, and this error model.

        Raises ValueError if k > 0 and `errors` has no location.
        """
        if k and LOC not in errors.layout:
            raise ValueError(
                f"{errors.name!r} has no location for covariates to move: use scale_covariates"
            )
        slopes = (
            Parameter(SLOPES, Kind.SLOPE, shape=(k,)),
            Parameter(SCALE_SLOPES, Kind.SCALE_SLOPE, shape=(m,)),
        )
        layout = Layout((*errors.layout, *(each for each in slopes if each.size)))
        return cls(errors.name, layout, errors, k, m, one_sided=errors.one_sided)

    @property
    def _centred_columns(self) -> np.ndarray:
        """A mask of the covariates that may be centred: the location's, and then the scale's.

        Centring would mix slopes into an intercept or a scale that the caller constrained.
        """
        kinds = [LOC.name not in self.errors.constrained, self.errors.has_free_scales]
        return np.repeat(kinds, [self.k, self.m])

    def _of_errors(self, params: Params) -> Params:
        """The parameters of the errors' law, without the slopes."""
        return {name: params[name] for name in self.errors.layout.names}

    def _with_errors(self, errors: "IndependentModel") -> Self:
        return dataclasses.replace(self, name=errors.name, errors=errors)

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        own = Constraints._make(table[:, : -self.k - self.m] for table in constraints)
        return self._with_errors(self.errors.for_constraints(own, constrained, initialised))

    def for_priors(self, covers: tuple[bool, ...]) -> Self:
        return dataclasses.replace(self, has_prior=covers[-self.k - self.m :])

    @property
    def _with_priors(self) -> np.ndarray:
        """A mask of the slopes that have priors: the location's, and then the scale's."""
        return np.array(self.has_prior or [False] * (self.k + self.m))

    def template(self) -> tuple[BaseModel, tuple[float, ...]]:
        errors, constants = self.errors.template()
        return self._with_errors(errors), constants

    def in_size_class(self) -> tuple[BaseModel, np.ndarray | None]:
        k, m = size_class(self.k), size_class(self.m)
        return self.of(self.errors, k, m), np.r_[: self.k, k : k + self.m]

    def with_constants(self, constants: Array) -> BaseModel:
        return self._with_errors(self.errors.with_constants(constants))

    def distribution(self, params: Params) -> UnivariateDistribution:
        return self.errors.distribution(self._of_errors(params))

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """Standardise one series' covariates, and then its residuals about a robust line."""
        survey, k = summarise_covariates(observations, self._centred_columns), self.k
        units = survey.units._replace(removed=survey.units.removed[:k])
        degenerate = jnp.any(survey.constant & bounds.free[-k - self.m :] & ~self._with_priors)
        if k:
            own = survey.standard.viewed(lambda t: t._replace(covariates=covariates_of(t)[:, :k]))
            is_line = self.layout.mask(Kind.LOCATION, Kind.SLOPE)
            ends = Bounds._make(end[is_line] for end in bounds)
            line = fit_line(own, ends, units.spread[:k], self._with_priors[:k])
            units = units._replace(removed=line.slopes)
            degenerate |= line.collinear | (line.exact & ~self._with_priors[:k].any())
        series = standardise(
            observations, centred=self.is_centred, one_sided=self.one_sided, covariates=units
        )
        series = series._replace(
            degenerate=series.degenerate | degenerate, invalid=series.invalid | survey.infinite
        )
        return self._with_scale_pilot(series, bounds) if self.m else series

    def _with_scale_pilot(self, series: Series, bounds: Bounds) -> Series:
        """A copy of `series` with rough slopes of its log scale, in `units.covariates.stretch`.

        The slopes come from a robust regression of log |values| on the scale's covariates, within
        `bounds`. The spread and the means are recomputed for the values divided by the scale that
        those slopes give. The series is marked degenerate if those covariates are collinear.
        """
        units, fixed = _units_of(series), lax.stop_gradient(series)
        assert units.covariates is not None

        def log_sizes(tile: Tile) -> Tile:
            z = covariates_of(tile)[:, self.k :]
            logs = Data(jnp.log(jnp.abs(tile.values)), tile.weights, None, z)
            return leave_out(logs, tile.values == 0)

        (lower, upper), of_z = (end[-self.m :] for end in bounds), units.covariates.spread[self.k :]
        ends = Bounds(jnp.insert(lower, 0, -jnp.inf), jnp.insert(upper, 0, jnp.inf))
        stretch = fit_line(
            fixed.observations.viewed(log_sizes), ends, of_z, self._with_priors[self.k :]
        )
        rough = jnp.clip(stretch.slopes, lower, upper)
        shrunk = shrunk_by(rough * of_z, fixed).observations
        spread = rough_median(shrunk, lambda t: jnp.where(t.values == 0, jnp.nan, abs(t.values)))
        spread = jnp.where(jnp.isfinite(spread), spread, 1)

        def means(tile: Tile) -> list[Array]:
            r, shares = filled(tile, 0) / spread, frequencies(tile) / series.n_obs
            return add_up([shares * r, shares * jnp.abs(r), shares * r * r])

        mean, mean_size, mean_square = shrunk.total(means)
        covariates = units.covariates._replace(stretch=rough)
        units = units._replace(spread=units.spread * spread, covariates=covariates)
        return series._replace(
            observations=series.observations.in_units(units),
            degenerate=series.degenerate | stretch.collinear,
            mean=mean,
            mean_size=mean_size,
            mean_square=mean_square,
        )

    def problem(self, series: Series, bounds: Bounds) -> RegressionProblem:
        def means(tile: Tile) -> list[Array]:
            shares, z = frequencies(tile) / series.n_obs, covariates_of(tile)[:, self.k :]
            return [dot(shares, z), dot(shares * is_exact(tile), z)]

        rough = mean = exact_mean = jnp.zeros(0, series.mean.dtype)
        if (units := _units_of(series).covariates) and units.stretch is not None:
            rough = units.stretch * units.spread[self.k :]
            mean, exact_mean = lax.stop_gradient(series.observations).total(means)
        own = Bounds._make(end[: -self.k - self.m] for end in bounds)
        errors = self.errors.problem(shrunk_by(rough, series), own)
        errors = dataclasses.replace(errors, series=series)
        return RegressionProblem(self, series, errors, rough, mean, exact_mean)

    def starts(self, series: Series) -> list[Start]:
        # In standard units the pilots' slopes are already out of the values. With covariates of the
        # scale, the series' mean is of rescaled values, and so is no guide to the location.
        zeros = dict.fromkeys([SLOPES, SCALE_SLOPES, *[LOC.name] * bool(self.m)], 0.0)
        return [
            dataclasses.replace(start, params={**start.params, **zeros})
            for start in self.errors.starts(series)
        ]

    def standardise_on_host(self, data: Data) -> tuple[Data, StandardUnits]:
        return standardise_on_host(
            data,
            centre_values=self.is_centred,
            centre_covariates=self._centred_columns,
            scale_covariates=self.m,
        )

    def _at_rows(self, params: Params, data: Data) -> Params:
        """The error law's parameters for each observation, with its covariates' effects applied."""

        def linear(name: str, x: Array) -> Array:
            x, slopes = common_rank(x, params[name][..., None, :])
            return (x * slopes).sum(-1)

        at_rows = {name: value[..., None] for name, value in self._of_errors(params).items()}
        if self.k:
            shift = linear(SLOPES, covariates_of(data)[..., : self.k])
            at_rows[LOC.name] = common_rank(at_rows[LOC.name], shift)[0] + shift
        if self.m:
            eta = linear(SCALE_SLOPES, covariates_of(data)[..., self.k :])
            factor = eta.__array_namespace__().exp(eta)
            for name in self.layout.named(Kind.SCALE):
                at_rows[name] = common_rank(at_rows[name], factor)[0] * factor
        return at_rows

    def laws(self, params: Params, data: Data) -> UnivariateDistribution:
        with np.errstate(all="ignore"):
            return fitted_distribution(self.errors, self._at_rows(params, data))

    def residuals(self, params: Params, data: Data) -> Array:
        at_rows = self._at_rows(params, data)
        return (data.values - at_rows.get(LOC.name, 0)) / at_rows[self.layout.named(Kind.SCALE)[0]]
