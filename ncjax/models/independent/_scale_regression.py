"""Regression of the scale, and perhaps of the location too.

With the location's covariates x and the scale's z, the residuals

    r = (y − loc − x·coef)·exp(−η),        η = z·scale_coef,

are independent draws from another model's law, centred at zero. An exact value's log-likelihood is
the law's at r, less η. For a law of lifetimes this is the accelerated failure time model.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._host_units import standardise_on_host
from ncjax.models._model import Start, fitted_distribution
from ncjax.models._observations import (
    Data,
    Observations,
    StandardUnits,
    Tile,
    filled,
    frequencies,
    is_missing,
    leave_out,
)
from ncjax.models._parameters import LOC, Kind, Layout, Parameter, Params
from ncjax.models._series import Series, is_within_reach, rough_median, standardise
from ncjax.models.independent._pilot import columns, covariates_of, fit_line, survey_covariates
from ncjax.models.independent._problem import log_likelihood_terms
from ncjax.models.independent._regression import SLOPES, RegressionModel, RegressionProblem
from ncjax.models.independent._separation import is_separated, stretch_signs
from ncjax.optimize._coordinates import Bounds, Coordinates, LinearAxis
from ncjax.runtime._dtypes import common_rank, epsilon
from ncjax.runtime._sums import add_up, combination, dot
from ncjax.runtime._trees import STATIC, pytree

if TYPE_CHECKING:
    from ncjax.models.independent._model import IndependentModel

SCALE_SLOPES = "scale_coef"
# A row whose scale is below this power of ε times the typical one's has collapsed onto its value.
COLLAPSED_POWER = 2 / 3


def _is_exact(tile: Tile) -> Array:
    ones = jnp.ones_like(tile.values)
    return ones if tile.censored is None else jnp.where(tile.censored == 0, ones, 0)


def _log_stretch(slopes: Array, tile: Tile) -> Array:
    """η, from the last covariates."""
    return combination(slopes, columns(tile)[-len(slopes) :])


def _shrunk(tile: Tile, offsets: Array, log_stretch: Array) -> Tile:
    """The tile of offsets·exp(−η). They hold no NaN, which would reach η's gradient."""
    values = jnp.where(is_missing(tile), jnp.nan, offsets * jnp.exp(-log_stretch))
    return tile._replace(values=values)


@pytree
class ScaleRegressionProblem(RegressionProblem):
    """Minus the log-likelihood of one series. The scale's m slopes are the last of the k.

    Attributes:
        rough: The pilot's slopes, from which those entries count, (m,).
        mean: That of z, (m,).
        exact_mean: The same, with zero for each censored row.
        scale_bounded: Whether the caller fixed or bounded those slopes.
    """

    rough: Array
    mean: Array
    exact_mean: Array
    scale_bounded: bool = dataclasses.field(metadata=STATIC)

    @property
    def _is_location(self) -> np.ndarray:
        return self.errors.model.layout.mask(Kind.LOCATION)

    def _parts(self, values: Array) -> tuple[Array, Array, Array]:
        """The law's entries with no location; the intercept, if any, and `coef`; `scale_coef`."""
        (law, slopes), k = self._split(values), self.k - len(self.rough)
        line = jnp.append(law[np.flatnonzero(self._is_location)], slopes[:k])
        return jnp.where(self._is_location, 0, law), line, self.rough + slopes[k:]

    def _design(self, tile: Tile) -> list[Array]:
        """What the line's entries multiply."""
        ones = [jnp.ones_like(tile.values)] if self._is_location.any() else []
        return [*ones, *columns(tile)[: -len(self.rough)]]

    def _residual(self, line: Array, slopes: Array, tile: Tile) -> Tile:
        location = combination(line, self._design(tile)) if len(line) else 0
        return _shrunk(tile, filled(tile, 0) - location, _log_stretch(slopes, tile))

    def terms(self, values: Array, tile: Tile) -> Array:
        law, line, slopes = self._parts(values)
        if tile.weights is not None:
            # The fit has not seen a row of weight zero, so its scale there may be out of range.
            size = jnp.maximum(
                jnp.abs(filled(self._residual(line, slopes, tile), 0)),
                jnp.exp(-_log_stretch(slopes, tile)),
            )
            tile = leave_out(tile, (tile.weights == 0) & ~is_within_reach(size))
        terms = log_likelihood_terms(self.errors.law(law), self._residual(line, slopes, tile))
        return jnp.where(is_missing(tile), 0, terms - _is_exact(tile) * _log_stretch(slopes, tile))

    def objective(self, values: Array) -> Array:
        return -self.errors.series.observations.total(
            lambda tile: jnp.sum(frequencies(tile) * self.terms(values, tile))
        )

    def local_objective(self, values: Array) -> Array:
        """As for the location's slopes alone, but r is not linear in these.

        With a = (1, x), −∂r is J = (a·exp(−η), z·r), and ∂²r/∂scale_coef∂(any) is z·J.
        """
        (law, *moving), m = self._parts(values), len(self.rough)
        line, slopes = lax.stop_gradient(moving)
        observations = self.errors.series.observations
        residuals = observations.viewed(lambda tile: self._residual(line, slopes, tile))

        def levers(tile: Tile) -> list[Array]:
            shrinkage, r = jnp.exp(-_log_stretch(slopes, tile)), filled(tile, 0)
            return [a * shrinkage for a in self._design(tile)] + [z * r for z in columns(tile)[-m:]]

        along_line, along_scale = moving[0] - line, moving[1] - slopes
        change = jnp.append(along_line, along_scale)
        linear, bend = self._expanded(law, residuals, change, levers, lambda t: columns(t)[-m:])
        curved = dot(jnp.append(along_line, along_scale / 2), dot(bend, along_scale))
        return linear - curved + dot(moving[1], self.exact_mean)

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        law = self.errors.coordinates(self._split(start)[0], self._split_bounds(bounds)[0])
        # The law's scale is that at z = 0, which may lie far from the data.
        axes, unit = list(law.axes), law.unit * jnp.exp(dot(self.rough, self.mean))

        def axis(part: slice | int, unit: Array, is_bounded: bool) -> LinearAxis:
            ends = Bounds._make(end[part] for end in bounds)
            return LinearAxis.about(start[part], unit, ends if is_bounded else None)

        for place in np.flatnonzero(self._is_location).tolist():
            axes[place] = axis(place, unit, LOC.name in self.errors.model.constrained)
        if self.k > (m := len(self.rough)):
            axes.append(axis(slice(-self.k, -m), unit, self.bounded))
        axes.append(axis(slice(-m, None), jnp.ones_like(unit), self.scale_bounded))
        return dataclasses.replace(law, axes=tuple(axes), free=bounds.free)

    def is_hopeless(self, values: Array) -> Array:
        law, _, slopes = self._parts(values)
        typical = dot(slopes, self.mean)
        least = typical + COLLAPSED_POWER * math.log(epsilon(values))
        collapsed = self.errors.series.observations.total(
            lambda tile: jnp.any(~is_missing(tile) & (_log_stretch(slopes, tile) < least))
        )
        is_scale = self.errors.model.layout.mask(Kind.SCALE)
        law = law * jnp.where(is_scale, jnp.exp(typical - dot(self.rough, self.mean)), 1)
        return self.errors.is_hopeless(law) | collapsed

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        errors, m = self.errors, len(self.rough)
        if not errors.series.observations.is_censored:
            return jnp.bool(False)
        law, line, slopes = self._parts(values)

        def rows(tile: Tile) -> tuple[list[Array], Array]:
            # The pilot's scale is 1 at every row.
            scales = errors.width(law) * jnp.exp(_log_stretch(values[-m:], tile))
            signs = stretch_signs(self._residual(line, slopes, tile), scales)
            return [jnp.ones_like(tile.values), *columns(tile)[-m:]], signs

        of_law = errors.log_scale_bounds(self._split_bounds(bounds)[0])
        ends = jax.tree.map(lambda first, end: jnp.append(first, end[-m:]), of_law, bounds)
        by_scale = is_separated(errors.series.observations, rows, ends)
        return by_scale | self._line_is_separated(bounds, self.k - m) if self.k > m else by_scale

    def restart(self, index: Array, bounds: Bounds) -> Array:
        errors = self._errors_with(_at_pilot(self.rough, self.errors.series))
        return RegressionProblem(errors=errors, k=self.k, bounded=self.bounded).restart(
            index, bounds
        )


def _shrunk_by(slopes: Array, observations: Observations) -> Observations:
    return observations.viewed(
        lambda tile: _shrunk(tile, filled(tile, 0), _log_stretch(slopes, tile))
    )


def _at_pilot(rough: Array, series: Series) -> Series:
    """The series with the values that its summaries describe."""
    return series._replace(observations=_shrunk_by(rough, series.observations))


def _summarised(series: Series, slopes: Array) -> Series:
    """The series in units of the spread of its values once shrunk, and with their summaries."""
    shrunk = _shrunk_by(slopes, lax.stop_gradient(series.observations))
    spread = rough_median(shrunk, lambda t: jnp.where(t.values == 0, jnp.nan, jnp.abs(t.values)))
    spread = jnp.where(jnp.isfinite(spread), spread, 1)

    def means(tile: Tile) -> list[Array]:
        r, shares = filled(tile, 0) / spread, frequencies(tile) / series.n_obs
        return add_up([shares * r, shares * jnp.abs(r), shares * r * r])

    mean, mean_size, mean_square = shrunk.total(means)
    units = series.observations.units
    assert units is not None
    observations = series.observations.in_units(units._replace(spread=units.spread * spread))
    return series._replace(
        observations=observations, mean=mean, mean_size=mean_size, mean_square=mean_square
    )


@dataclasses.dataclass(frozen=True)
class ScaleRegressionModel(RegressionModel):
    """The model `errors`, with its scales stretched by the last m of the k covariates."""

    m: int

    @classmethod
    def of_both(cls, errors: "IndependentModel", k: int, m: int) -> Self:
        """The regression of the location on k covariates, which may be none, and the scale on m."""
        layout = RegressionModel.of(errors, k).layout if k else errors.layout
        layout = Layout((*layout, Parameter(SCALE_SLOPES, Kind.SCALE_SLOPE, shape=(m,))))
        return cls(
            name=errors.name, layout=layout, one_sided=errors.one_sided, errors=errors, k=k + m, m=m
        )

    @property
    def _centred_columns(self) -> np.ndarray:
        """Centring z would mix its slopes into a scale that the caller has constrained."""
        kinds = [self._centres_covariates, self.errors.has_free_scales]
        return np.repeat(kinds, [self.k - self.m, self.m])

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """The pilots are a robust line through the values, and one through log |its residuals|."""
        survey, k = survey_covariates(observations, self._centred_columns), self.k - self.m
        units = survey.units._replace(removed=survey.units.removed[:k])
        degenerate = jnp.any(survey.constant & bounds.free[-self.k :])
        if k:
            own = survey.standard.viewed(lambda t: t._replace(covariates=covariates_of(t)[:, :k]))
            is_line = self.layout.mask(Kind.LOCATION, Kind.SLOPE)
            line = fit_line(own, Bounds._make(end[is_line] for end in bounds), units.spread[:k])
            units, degenerate = units._replace(removed=line.slopes), degenerate | line.degenerate
        series = standardise(
            observations, centred=self.is_centred, one_sided=self.one_sided, covariates=units
        )

        def log_sizes(tile: Tile) -> Tile:
            logs = Data(
                jnp.log(jnp.abs(tile.values)), tile.weights, None, covariates_of(tile)[:, k:]
            )
            return leave_out(logs, tile.values == 0)

        lower, upper = (end[-self.m :] for end in bounds)
        ends = Bounds(jnp.insert(lower, 0, -jnp.inf), jnp.insert(upper, 0, jnp.inf))
        logs = lax.stop_gradient(series.observations).viewed(log_sizes)
        stretch = fit_line(logs, ends, units.spread[k:])
        rough = jnp.clip(stretch.slopes, lower, upper)
        chosen = series.observations.units
        assert chosen is not None
        chosen = chosen._replace(covariates=units._replace(stretch=rough))
        series = series._replace(
            observations=observations.in_units(chosen),
            degenerate=series.degenerate | degenerate | stretch.collinear,
            invalid=series.invalid | survey.infinite,
        )
        return _summarised(series, rough * units.spread[k:])

    def problem(self, series: Series, bounds: Bounds) -> ScaleRegressionProblem:
        units = series.observations.units
        assert units is not None
        assert units.covariates is not None
        assert units.covariates.stretch is not None
        rough = units.covariates.stretch * units.covariates.spread[-self.m :]
        line = super().problem(_at_pilot(rough, series), bounds)

        def means(tile: Tile) -> list[Array]:
            shares, z = frequencies(tile) / series.n_obs, covariates_of(tile)[:, -self.m :]
            return [dot(shares, z), dot(shares * _is_exact(tile), z)]

        mean, exact_mean = lax.stop_gradient(series.observations).total(means)
        return ScaleRegressionProblem(
            errors=dataclasses.replace(line.errors, series=series),
            k=self.k,
            bounded=line.bounded,
            rough=rough,
            mean=mean,
            exact_mean=exact_mean,
            scale_bounded=SCALE_SLOPES in self.errors.constrained,
        )

    def starts(self, series: Series) -> list[Start]:
        # The mean of the shrunk values is in no units of the location's.
        zeros = dict.fromkeys(self.layout.named(Kind.LOCATION, Kind.SCALE_SLOPE), 0.0)
        return [
            dataclasses.replace(start, params={**start.params, **zeros})
            for start in super().starts(series)
        ]

    def standardise_on_host(self, data: Data) -> tuple[Data, StandardUnits]:
        return standardise_on_host(
            data,
            centre_values=self.is_centred,
            centre_covariates=self._centred_columns,
            scale_covariates=self.m,
        )

    def _at_rows(self, params: Params, covariates: Any) -> list[Array]:
        """The location and the scales' factor, for covariates of shape (..., rows, k)."""

        def predictor(name: str, x: Array) -> Array:
            x, slopes = common_rank(x, params[name][..., None, :])
            return (x * slopes).sum(-1)

        eta = predictor(SCALE_SLOPES, covariates[..., -self.m :])
        factor = eta.__array_namespace__().exp(eta)
        location = predictor(SLOPES, covariates[..., : -self.m]) if self.k > self.m else 0 * eta
        return common_rank(location + common_rank(self._intercept(params), factor)[0], factor)

    def _intercept(self, params: Params) -> Array:
        """With an axis for the rows. A law without a location has zero."""
        zero = 0 * params[SCALE_SLOPES][..., :1]
        return params[LOC.name][..., None] if LOC.name in params else zero

    def _about_zero(self, params: Params) -> Params:
        """The errors' parameters at `loc` = 0.

        Far from z = 0 the scale can be so small that adding `loc` to an error would erase it.
        """
        zeros = {name: 0 * params[name] for name in self.layout.named(Kind.LOCATION)}
        return {**self._of_errors(params), **zeros}

    def simulate(
        self, params: Params, key: Array, draws: int, length: int, covariates: np.ndarray | None
    ) -> np.ndarray:
        assert covariates is not None
        data = self.errors.simulate(self._about_zero(params), key, draws, length, None)
        location, factor = self._at_rows(params, covariates)
        return np.asarray(location + factor * data, data.dtype)

    def residuals(self, params: Params, data: Data) -> Array:
        location, factor = self._at_rows(params, covariates_of(data))
        return (data.values - location) / factor

    def residual_law(self, params: Params) -> UnivariateDistribution:
        return fitted_distribution(self.errors, self._about_zero(params))

    def predict(self, params: Params, covariates: Array) -> UnivariateDistribution:
        location, factor = self._at_rows(params, covariates)
        at_rows = {name: value[..., None] for name, value in self._of_errors(params).items()}
        for name in self.layout.named(Kind.SCALE):
            at_rows[name] = common_rank(at_rows[name], factor)[0] * factor
        at_rows |= dict.fromkeys(self.layout.named(Kind.LOCATION), location)
        return fitted_distribution(self.errors, at_rows)
