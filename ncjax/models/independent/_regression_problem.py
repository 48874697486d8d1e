"""The likelihood of a regression, and its fast path.

With the location's covariates x and the scale's z, either of which may be absent, the residuals

    r = (y − loc − x·coef)·exp(−η),        η = z·scale_coef,

are independent draws from another model's law, centred at zero. An exact value's log-likelihood is
the law's at r, less η. For a law of lifetimes this is the accelerated failure time model.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._likelihood import Likelihood
from ncjax.models._observations import (
    Tile,
    filled,
    is_missing,
    leave_out,
)
from ncjax.models._parameters import LOC, Kind
from ncjax.models._series import Series, is_within_reach
from ncjax.models.independent._pilot import columns, with_ones
from ncjax.models.independent._problem import IndependentProblem
from ncjax.models.independent._separation import codes_of, is_separated, stretch_signs
from ncjax.optimize._coordinates import Bounds, Coordinates, LinearAxis
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import combination, dot
from ncjax.runtime._trees import pytree

SLOPES, SCALE_SLOPES = "coef", "scale_coef"
# A row whose scale is below this power of ε times the typical one's has collapsed onto its value.
COLLAPSED_POWER = 2 / 3


def is_exact(tile: Tile) -> Array:
    """0 for each censored value of `tile`, and 1 for every other, even a missing one."""
    ones = jnp.ones_like(tile.values)
    return ones if tile.censored is None else jnp.where(tile.censored == 0, ones, 0)


def _linear(slopes: Array, design: Array) -> Array:
    """`slopes` times the last len(slopes) rows of `design`, summed over those rows; 0 if empty."""
    return combination(slopes, design[-len(slopes) :]) if len(slopes) else slopes.sum()


def _shrunk(tile: Tile, offsets: Array, slopes: Array) -> Tile:
    """A copy of `tile` with the values offsets·exp(−z·slopes), for the scale's covariates z.

    Missing rows stay NaN. `offsets` must hold no NaN, which would reach the slopes' gradient.
    """
    values = offsets * jnp.exp(-_linear(slopes, columns(tile)))
    return tile._replace(values=jnp.where(is_missing(tile), jnp.nan, values))


def shrunk_by(slopes: Array, series: Series) -> Series:
    """The series with each value divided by exp(z·slopes), for its covariates z of the scale.

    The series' summary statistics are not updated.
    """
    shrunk = series.observations.viewed(lambda tile: _shrunk(tile, filled(tile, 0), slopes))
    return series._replace(observations=shrunk) if len(slopes) else series


@pytree
class RegressionProblem(Likelihood):
    """Minus the log-likelihood of one regression. Its entries are the law's, then the slopes.

    Attributes:
        errors: The problem of the law's entries, as it is when the slopes are zero.
        rough: The pilot's slopes of the scale, from which the entries of `scale_coef` are measured,
            (m,).
        mean: The mean of the scale's covariates z, (m,).
        exact_mean: The mean of z with zero for each censored row, (m,).
    """

    errors: IndependentProblem
    rough: Array
    mean: Array
    exact_mean: Array

    @property
    def _law_size(self) -> int:
        return len(self.errors.model.layout)

    @property
    def _is_intercept(self) -> np.ndarray:
        """A mask over the error law's parameters, marking the location if it serves as intercept.

        The location does so only if the scale has covariates. Otherwise the mask is all false, and
        the law keeps its location.
        """
        return self.errors.model.layout.mask(Kind.LOCATION) & bool(len(self.rough))

    def _law_bounds(self, bounds: Bounds) -> Bounds:
        return Bounds._make(end[: self._law_size] for end in bounds)

    def _parts(self, values: Array) -> tuple[Array, Array, Array]:
        """Split a parameter vector into the error law's, the regression line's and the scale's.

        The line's are any intercept, which is then zeroed among the law's, followed by `coef`. The
        scale's are the slopes of its logarithm, with the preliminary estimates `rough` added back.
        """
        law, slopes, of_scale = jnp.split(values, [self._law_size, len(values) - len(self.rough)])
        line = jnp.append(law[np.flatnonzero(self._is_intercept)], slopes)
        return jnp.where(self._is_intercept, 0, law), line, self.rough + of_scale

    def _columns(self, tile: Tile) -> tuple[Array, Array]:
        """The covariates in `tile`, one to a row: those of the location, and those of the scale."""
        every = columns(tile)
        return every[: len(every) - len(self.rough)], every[len(every) - len(self.rough) :]

    def _design(self, tile: Tile) -> Array:
        """The transposed design matrix: ones for any intercept, then the location's covariates."""
        x = self._columns(tile)[0]
        return with_ones(x) if self._is_intercept.any() else x

    def _residual(self, line: Array, slopes: Array, tile: Tile) -> Tile:
        """A copy of `tile` with its values y replaced by (y − x·line)·exp(−z·slopes).

        Here x is any intercept's 1 and the location's covariates, and z the scale's covariates.
        `line` and `slopes` are their coefficients.
        """
        return _shrunk(tile, filled(tile, 0) - _linear(line, self._design(tile)), slopes)

    def _errors_with(self, series: Series) -> IndependentProblem:
        return dataclasses.replace(self.errors, series=series)

    def terms(self, values: Array, tile: Tile) -> Array:
        law, line, slopes = self._parts(values)
        if tile.weights is not None and len(slopes):
            # The fit has not seen a row of weight zero, so its scale there may be out of range.
            size = jnp.maximum(
                jnp.abs(filled(self._residual(line, slopes, tile), 0)),
                jnp.exp(-_linear(slopes, columns(tile))),
            )
            tile = leave_out(tile, (tile.weights == 0) & ~is_within_reach(size))
        terms = self.errors.terms(law, self._residual(line, slopes, tile))
        return jnp.where(
            is_missing(tile), 0, terms - is_exact(tile) * _linear(slopes, columns(tile))
        )

    def local_objective(self, values: Array) -> Array:
        """Minus the mean log-likelihood, valid only up to second derivatives at `values`.

        This is quicker than autodiff, since the slopes act only through the residuals r. With
        covariates x of the location and z of the scale, and η = z·scale_coef, −∂r is
        J = ((1, x)·exp(−η), z·r), and ∂²r/∂scale_coef∂(any coefficient) is z·J.
        """
        law, *moving = self._parts(values)
        line, slopes = lax.stop_gradient(moving)
        residuals = self.series.observations.viewed(lambda t: self._residual(line, slopes, t))

        def jacobian(tile: Tile) -> Array:
            if not len(slopes):
                return self._design(tile)
            shrinkage, r = jnp.exp(-_linear(slopes, columns(tile))), filled(tile, 0)
            of_line = self._design(tile) * shrinkage[None]
            return jnp.vstack([of_line, self._columns(tile)[1] * r[None]])

        along_line, along_scale = moving[0] - line, moving[1] - slopes
        errors = self._errors_with(self.series._replace(observations=residuals))
        change = jnp.append(along_line, along_scale)
        linear, bend = errors.objective_with_slopes(
            law, change, jacobian, lambda tile: self._columns(tile)[1]
        )
        curved = dot(jnp.append(along_line, along_scale / 2), dot(bend, along_scale))
        return linear - curved + dot(moving[1], self.exact_mean)

    def search_bounds(self, bounds: Bounds) -> Bounds:
        inner = self.errors.search_bounds(self._law_bounds(bounds))
        return jax.tree.map(lambda own, end: jnp.append(own, end[len(own) :]), inner, bounds)

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        law = self.errors.coordinates(start[: self._law_size], self._law_bounds(bounds))
        # The law's scale is that at z = 0, which may lie far from the data.
        unit, layout = law.unit * jnp.exp(dot(self.rough, self.mean)), self.model.layout
        units = {LOC.name: unit, SLOPES: unit, SCALE_SLOPES: jnp.ones_like(unit)}
        starts, lower, upper = map(layout.unpack, (start, *bounds))
        axes = dict(zip(layout.names, law.axes, strict=False))
        for name in layout.named(Kind.LOCATION, Kind.SLOPE, Kind.SCALE_SLOPE):
            ends = Bounds(lower[name], upper[name])
            is_bounded = name in self.errors.model.constrained
            axes[name] = LinearAxis.about(starts[name], units[name], ends if is_bounded else None)
        return dataclasses.replace(law, axes=tuple(axes.values()), free=bounds.free)

    def is_diverging(self, values: Array) -> Array:
        law, _, slopes = self._parts(values)
        if not len(slopes):
            return self.errors.is_diverging(law)
        typical = dot(slopes, self.mean)
        least = typical + COLLAPSED_POWER * math.log(epsilon(values))
        collapsed = self.series.observations.total(
            lambda tile: jnp.any(~is_missing(tile) & (_linear(slopes, columns(tile)) < least))
        )
        is_scale = self.errors.model.layout.mask(Kind.SCALE)
        law = law * jnp.where(is_scale, jnp.exp(typical - dot(self.rough, self.mean)), 1)
        return self.errors.is_diverging(law) | collapsed

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        """Whether censoring lets the likelihood rise for ever as the scale or the line diverges."""
        errors, observations, layout = self.errors, self.series.observations, self.model.layout
        if not observations.is_censored:
            return jnp.bool(False)
        law, line, slopes = self._parts(values)

        def of_scale(tile: Tile) -> tuple[Array, Array]:
            # The pilot's scale is 1 at every row.
            scales = errors.width(law) * jnp.exp(_linear(slopes - self.rough, columns(tile)))
            signs = stretch_signs(errors.centred(law, self._residual(line, slopes, tile)), scales)
            return with_ones(self._columns(tile)[1]), signs

        def of_line(tile: Tile) -> tuple[Array, Array]:
            return with_ones(self._columns(tile)[0]), codes_of(tile)

        def bounds_of(*kinds: Kind) -> Bounds:
            return Bounds._make(end[layout.mask(*kinds)] for end in bounds)

        of_law = errors.log_scale_bounds(self._law_bounds(bounds))
        ends = jax.tree.map(jnp.append, of_law, bounds_of(Kind.SCALE_SLOPE))
        separated = is_separated(observations, of_scale, ends)
        if SLOPES in layout.names:
            separated |= is_separated(observations, of_line, bounds_of(Kind.LOCATION, Kind.SLOPE))
        return separated

    @property
    def restarts(self) -> int:
        return self.errors.restarts

    def may_have_several_minima(self) -> Array:
        return self.errors.may_have_several_minima()

    def is_doubtful(self, values: Array, covariance_root: Array) -> Array:
        return self.errors.is_doubtful(values[: self._law_size], covariance_root)

    def restart(self, index: Array, bounds: Bounds) -> Array:
        errors = self._errors_with(shrunk_by(self.rough, self.series))
        law = errors.restart(index, self._law_bounds(bounds))
        return jnp.append(law, jnp.clip(0, *bounds)[len(law) :])

    def without_effect(self, values: Array) -> Array:
        of_law = self.errors.without_effect(values[: self._law_size])
        return jnp.pad(of_law, (0, len(values) - len(of_law)))
