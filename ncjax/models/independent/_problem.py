"""The plain likelihood of independent draws, and the coordinates in which it is searched."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._likelihood import Likelihood, log_likelihood_terms
from ncjax.models._observations import Tile, filled, frequencies
from ncjax.models._parameters import Kind, Parameter, Params
from ncjax.models.independent._clusters import Clusters
from ncjax.models.independent._restarts import has_lopsided_sides, restart_values
from ncjax.models.independent._separation import is_separated, stretch_signs
from ncjax.optimize._coordinates import Axis, Bounds, Coordinates, LinearAxis, LogAxis, OddsAxis
from ncjax.optimize._taylor import Expansion, Neighbourhood
from ncjax.runtime._dtypes import epsilon, smallest
from ncjax.runtime._fusion import materialise
from ncjax.runtime._sums import add_up, combination, dot, gram, symmetric_gram
from ncjax.runtime._trees import STATIC, pytree

if TYPE_CHECKING:
    from ncjax.models.independent._model import IndependentModel

Result = TypeVar("Result")
# Gives a number for each observation of a tile, under a law.
Terms = Callable[[UnivariateDistribution, Tile], Array]
# Gives several numbers for each observation of a tile, (count, width).
Columns = Callable[[Tile], Array]

# Degrees of freedom move as 1/(df − lower + this), in which the likelihood is nearly quadratic.
DEGREES_KNEE = 2.0
# A unit step turns a shape's angle by this much: a third of its range.
SHAPE_RATE = 0.5
# Data whose root mean square exceeds this many scales slow β's angle down in proportion.
OUTLIER_SCALES = 4.0
# β stays this many times above the smallest number, so that products with it do not vanish.
UNDERFLOW_MARGIN = 100.0


@pytree
class LawCoordinates(Coordinates):
    """Coordinates in which the scales follow the shape, so that the centre's width stays put.

    Attributes:
        unit: The least of the starting scales: a unit step of a location.
        names: The names of the parameters on the first axes.
        log_sharpness: Gives about minus the log of the centre's width at a scale of one, from the
            parameters. None if the scales do not follow the shape.
        tie: The indices of two axes, of which the second, while it is held, moves with the first;
            or None.
    """

    unit: Array
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    log_sharpness: Callable[[Params], Array] | None = dataclasses.field(metadata=STATIC)
    tie: tuple[int, int] | None = dataclasses.field(metadata=STATIC)

    def parameters_at(self, coordinates: list[Array]) -> list[Array]:
        if self.tie is not None:
            (first, second), coordinates = self.tie, list(coordinates)
            coordinates[second] += jnp.where(self.free[second], 0, coordinates[first])
        if self.log_sharpness is None:
            return Coordinates.parameters_at(self, coordinates)
        pairs = list(zip(self.axes, coordinates, strict=True))
        starts = [axis.start for axis in self.axes]
        others = [axis.start if isinstance(axis, LogAxis) else axis.at(u) for axis, u in pairs]
        now, before = (dict(zip(self.names, each, strict=False)) for each in (others, starts))
        following = self.log_sharpness(now) - self.log_sharpness(before)
        return [
            axis.at(u, following) if isinstance(axis, LogAxis) else other
            for (axis, u), other in zip(pairs, others, strict=True)
        ]


@pytree
class IndependentProblem(Likelihood):
    """Minus the log-likelihood of one series, through the law's interface alone.

    Attributes:
        may_collapse: Whether the bounds let the search reach a pole of the likelihood.
        clusters: The series' clusters, if the model has restarts.
    """

    model: "IndependentModel" = dataclasses.field(metadata=STATIC)
    may_collapse: Array
    clusters: Clusters | None

    def law(self, values: Array) -> UnivariateDistribution:
        """The law at a vector of parameters."""
        return self.model.distribution(self.model.layout.unpack(values))

    def total(self, function: Callable[[Terms, Tile], Result]) -> Result:
        """The sum of `function(terms, tile)` over tiles of rows that hold each observation once.

        `terms(law, tile)` gives each row's log-likelihood. A subclass may pass a quicker version,
        which is right only up to second derivatives and drops whatever does not depend on the
        observed values.
        """
        return self.series.observations.total(lambda tile: function(log_likelihood_terms, tile))

    def neighbourhood(self, values: Array) -> Neighbourhood:
        """Local coordinates about the parameters `values`, for a Taylor expansion of the objective.

        The cut-off parameter β moves in units of √β, in which no derivative overflows or underflows
        as β → 0. The other parameters move in units of 1.
        """
        is_cut_off = self.model.layout.mask(Kind.CUT_OFF)
        return Neighbourhood.of(values, jnp.where(is_cut_off, jnp.sqrt(jnp.abs(values)), 1))

    def local_objective(self, values: Array) -> Array:
        near = self.neighbourhood(values)
        observations = lax.stop_gradient(self.series.observations)
        share = functools.partial(self.expanded_share, near, log_likelihood_terms)
        return observations.total(share).at(near.step)

    def expanded_share(self, near: Neighbourhood, terms: Terms, tile: Tile) -> Expansion:
        """The second-order Taylor expansion, about `near`, of one tile's share of the objective.

        That share is minus the weighted sum of the log-likelihoods `terms(law, tile)` over the
        tile's rows, divided by the series' number of observations.
        """
        shares = frequencies(tile) / self.count
        return near.expand(lambda values: -jnp.sum(shares * terms(self.law(values), tile)))

    def tile_sums(self, values: Array, tile: Tile) -> Any:
        """Sums over the rows of `tile` from which `objective_from` can compute the objective.

        A caller that is already passing over the data can add these up, and so save a pass. This
        base version returns None, which means that `objective_from` reads the data itself.
        """
        return None

    def objective_from(self, values: Array, sums: Any) -> Array:
        """Minus the mean log-likelihood, as `local_objective` gives it, from precomputed `sums`.

        `sums` is the total of `tile_sums` over the series. This base version ignores it.
        """
        return self.local_objective(values)

    def slopes(self, terms: Terms, law: UnivariateDistribution, tile: Tile) -> Array:
        """The derivative of each row's log-likelihood, `terms(law, tile)`, in its observed value.

        The tile's values must hold no NaN.
        """
        point, direction = (tile.values,), (jnp.ones_like(tile.values),)
        return jax.jvp(lambda at: terms(law, tile._replace(values=at)), point, direction)[1]

    def objective_with_slopes(
        self, values: Array, change: Array, jacobian: Columns, others: Columns
    ) -> tuple[Array, Array]:
        """Minus the mean log-likelihood of residuals, to second order in the law and coefficients.

        The series holds residuals r, and `values` the law's parameters. A `change` Δ in some
        regression coefficients lowers each r by Δ·J, where `jacobian(tile)` gives J. With ψ = ∂ℓ/∂r
        for one row's log-likelihood ℓ, and s the step in the law's parameters, the objective gains

            Δ·mean(J·(ψ + s·∂ψ/∂s)) − Δᵀ·mean(JJᵀ·∂ψ/∂r)·Δ/2,

        at O(observations·k²) for k coefficients, where autodiff would take every term along every
        pair of parameters. The second result is mean(J·ψ·zᵀ), for z = `others(tile)`.
        """
        near, problem = self.neighbourhood(values), lax.stop_gradient(self)

        def totals(terms: Terms, tile: Tile) -> tuple[Any, ...]:
            def scores(step: Array, at: Array) -> Array:
                return self.slopes(terms, self.law(near.at(step)), tile._replace(values=at))

            tile = tile._replace(values=materialise(tile.values))
            r, shares, x = filled(tile, 0), frequencies(tile) * (1 / problem.count), jacobian(tile)
            ones = jnp.ones_like(r)
            score, along = jax.linearize(scores, jnp.zeros_like(near.centre), r)
            directions = np.eye(1 + len(near.centre), dtype=r.dtype)
            by_residual, *by_step = (along(each[1:], each[0] * ones) for each in directions)
            pulls = gram(x, [shares * each for each in (score, *by_step)])
            curvature = symmetric_gram(shares * by_residual, x)
            moments = add_up([shares * r, shares * r * r])
            rest = dot(x, (shares * score)[:, None] * others(tile).T)
            return moments, pulls, curvature, rest, problem.tile_sums(near.centre, tile)

        (mean, mean_square), pulls, curvature, rest, sums = problem.total(totals)
        series = problem.series._replace(mean=mean, mean_square=mean_square)
        gradient = pulls[:, 0] + combination(near.step, jnp.unstack(pulls[:, 1:], axis=1))
        own = dataclasses.replace(problem, series=series).objective_from(values, sums)
        return own + dot(change, gradient - dot(curvature, change) / 2), rest

    def search_bounds(self, bounds: Bounds) -> Bounds:
        """The bounds, with any cut-off parameter β kept just above zero, for finite derivatives.

        With standardised values z, the likelihood changes by about β·Σz² through the data, and as
        √β through the normaliser. At the floor β = ε²/Σz², for the machine epsilon ε, both are lost
        in rounding.
        """
        series = self.series
        least = epsilon(series.mean) ** 2 / jnp.maximum(series.n_obs * series.mean_square, 1)
        least = jnp.maximum(least, UNDERFLOW_MARGIN * smallest(series.mean))
        least = jnp.where(self.model.layout.mask(Kind.CUT_OFF), least, -jnp.inf)
        return Bounds._make(jnp.maximum(end, least) for end in bounds)

    def coordinates(self, start: Array, bounds: Bounds) -> LawCoordinates:
        model, layout = self.model, self.model.layout
        starts, lower, upper = (layout.unpack(vector) for vector in (start, *bounds))
        unit = jnp.min(jnp.stack([starts[name] for name in layout.named(Kind.SCALE)]))
        return LawCoordinates(
            axes=tuple(
                self._axis(p, starts[p.name], Bounds(lower[p.name], upper[p.name]), unit)
                for p in layout
            ),
            free=bounds.free,
            unit=unit,
            names=layout.names,
            log_sharpness=model.log_sharpness if model.has_free_scales else None,
            tie=model.tied_sides,
        )

    def _axis(self, parameter: Parameter, start: Array, bounds: Bounds, unit: Array) -> Axis:
        """The map from an unbounded search coordinate to one parameter, chosen by its kind.

        The map is set up about `start`, and `unit` is the length of a unit step in a location.
        """
        one = jnp.ones((), start.dtype)
        given = bounds if parameter.name in self.model.constrained else None
        if parameter.kind is Kind.LOCATION:
            return LinearAxis.about(start, unit, given)
        if parameter.kind is Kind.SCALE:
            return LogAxis.about(start, given)
        if parameter.kind is Kind.SHAPE:
            return LinearAxis.about(start, one, bounds)
        if parameter.kind is Kind.DEGREES:
            # With this warp, sin²θ is linear in 1/(df − lower + DEGREES_KNEE).
            warp = DEGREES_KNEE / (DEGREES_KNEE + bounds.upper - bounds.lower)
            rate, reflected = SHAPE_RATE * one, jnp.bool(False)
        else:
            # An outlier confines β to values of order scale²/E[z²].
            slowing = OUTLIER_SCALES * unit * lax.rsqrt(self.series.mean_square)
            warp, rate = self.model.typical_df * one, SHAPE_RATE * jnp.minimum(1, slowing)
            # Near β = 1 a change of β only rescales, so the likelihood is stationary there.
            reflected = bounds.upper == 1
        return OddsAxis.about(start, bounds, warp=warp, rate=rate, reflected=reflected)

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        """Whether censoring lets the likelihood rise for ever as the scale goes to 0 or infinity.

        `standardise` has already made this check for the location.
        """
        if not self.series.observations.is_censored:
            return jnp.bool(False)

        def rows(tile: Tile) -> tuple[Array, Array]:
            signs = stretch_signs(self.centred(values, tile), self.width(values))
            return jnp.ones_like(tile.values)[None], signs

        return is_separated(self.series.observations, rows, self.log_scale_bounds(bounds))

    def centred(self, values: Array, tile: Tile) -> Tile:
        """A copy of `tile` less the location, if there is one, in the parameter vector `values`."""
        centre = jnp.sum(jnp.where(self.model.layout.mask(Kind.LOCATION), values, 0))
        return tile._replace(values=tile.values - centre)

    def width(self, values: Array) -> Array:
        """The rough width of the density's peak, on its narrower side, at parameters `values`."""
        layout, log_sharpness = self.model.layout, self.model.log_sharpness
        scale = jnp.min(values[layout.mask(Kind.SCALE)])
        return scale * jnp.exp(-log_sharpness(layout.unpack(values))) if log_sharpness else scale

    def log_scale_bounds(self, bounds: Bounds) -> Bounds:
        """The logs of the scales' largest lower bound and smallest upper bound, each (1,)."""
        lower, upper = (jnp.log(end[self.model.layout.mask(Kind.SCALE)]) for end in bounds)
        return Bounds(jnp.max(lower, keepdims=True), jnp.min(upper, keepdims=True))

    @property
    def restarts(self) -> int:
        return len(self.model.restarts)

    def may_have_several_minima(self) -> Array:
        return jnp.bool(False) if self.clusters is None else self.clusters.are_likely

    def is_doubtful(self, values: Array, covariance_root: Array) -> Array:
        return has_lopsided_sides(values[self.model.layout.mask(Kind.SCALE)])

    def restart(self, index: Array, bounds: Bounds) -> Array:
        assert self.clusters is not None
        return restart_values(self.model, self.series, self.clusters, index, bounds)

    def without_effect(self, values: Array) -> Array:
        """A mask of the parameters that do not affect the likelihood at `values`.

        The mask marks the degrees of freedom if β = 1, which removes the density's power-law
        factor, and otherwise nothing.
        """
        layout = self.model.layout
        return jnp.any(layout.mask(Kind.CUT_OFF) & (values == 1)) & layout.mask(Kind.DEGREES)
