"""The likelihood of one curve: (y − f(x))/sigma are independent draws from the noise's law.

The search and the standard errors leave out the second derivatives of f, as the Gauss–Newton method
does. The standard errors are then the usual ones of least squares, and f may hold an ODE solver.
"""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._likelihood import log_likelihood_terms
from ncjax.models._observations import Observations, StandardUnits, Tile, frequencies
from ncjax.models._parameters import Kind
from ncjax.models._series import summarise
from ncjax.models.curves._pilot import Pilot
from ncjax.models.independent._pilot import columns
from ncjax.models.independent._problem import IndependentProblem, LawCoordinates
from ncjax.optimize._coordinates import Bounds, Coordinates
from ncjax.optimize._marquardt import Residuals
from ncjax.optimize._problem import Problem, SumProblem
from ncjax.optimize._rescaling import coordinates_in_units
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import add_up, combination
from ncjax.runtime._tiles import Window
from ncjax.runtime._trees import STATIC, pytree

if TYPE_CHECKING:
    from ncjax.models.curves._model import CurveModel

# β stays above the machine epsilon to this power, which no allowed residual can tell from 0.
LEAST_BETA_POWER = 4
# Hundreds of steps along a bent ridge gain about 1e-5 in log-likelihood. Least squares takes them
# all the same, since its answers are compared with certified ones.
RIDGE_STEPS = 15


@pytree
class _CurveCoordinates(Coordinates):
    """Search coordinates: one axis for the curve, then the noise's axes except its location.

    Attributes:
        law: The coordinates of the law, in units of the pilot's scale.
        factors: The factor that takes each of the law's parameters to the caller's units.
    """

    law: LawCoordinates
    factors: Array

    def parameters_at(self, coordinates: list[Array]) -> list[Array]:
        of_curve, *of_noise = coordinates
        law = self.law.parameters_at([jnp.zeros_like(of_noise[0]), *of_noise])
        return [self.axes[0].at(of_curve), *(law[i] * self.factors[i] for i in range(1, len(law)))]


@pytree
class CurveProblem(SumProblem):
    """Minus the log-likelihood of one curve. The entries are the curve's and then the noise's.

    Attributes:
        model: The model of the curve and its noise.
        captured: The traced values that f closes over.
        data: The points, with NaN in `values` for each that is left out, and no NaN elsewhere.
        sigma: The factor on each point's scale, or None.
        bounds: The bounds on the entries.
        pilot: The preliminary fit at which the search begins, or None until it has been found.
        tangent: The parameters, curve and slopes of a linear approximation that replaces f, or
            None.
    """

    model: "CurveModel" = dataclasses.field(metadata=STATIC)
    captured: list[Array]
    data: Tile
    sigma: Array | None
    bounds: Bounds
    pilot: Pilot | None = None
    tangent: tuple[Array, Array, list[Array]] | None = None

    @property
    def count(self) -> Array:
        return jnp.sum(frequencies(self.data))

    def split(self, values: Array) -> tuple[Array, Array]:
        """Split a parameter vector into the curve's parameters and the noise law's.

        The noise's location is not in `values`, so a 0 is put first among the noise's parameters.
        """
        size = len(self.model.curve.names)
        return values[:size], jnp.pad(values[size:], (1, 0))

    def curve(self, parameters: Array) -> Array:
        """The user's curve at every data point, (observations,), for these curve parameters.

        In a linearised problem, the stored tangent approximation is evaluated instead.
        """
        if self.tangent is not None:
            centre, curve, slopes = self.tangent
            return curve + combination(parameters - centre, slopes)
        assert self.model.function is not None
        return self.model.function(self.captured, [*parameters], self.data.covariates)[0]

    def curve_and_slopes(self, parameters: Array) -> tuple[Array, list[Array]]:
        """The user's curve at every data point, and a list of its derivatives in each parameter.

        A derivative of NaN counts as zero: it is 0·∞ where the curve has reached a limit, as at a
        dose of zero. In a linearised problem, both results come from the stored tangent.
        """
        if self.tangent is not None:
            return self.curve(parameters), self.tangent[2]
        function, x = self.model.function, self.data.covariates
        assert function is not None

        def of_each(*parameters: Array) -> Array:
            return function(self.captured, parameters, x)[0]

        if function.is_reverse_only:
            curve, pull_back = jax.vjp(of_each, *parameters)
            slopes = list(jax.vmap(pull_back)(jnp.eye(len(curve), dtype=curve.dtype)))
        elif "while" in function.primitives or "scan" in function.primitives:
            curve, slopes = of_each(*parameters), list(jax.jacfwd(self.curve)(parameters).T)
        else:  # Taken alone, a slope has no terms for other parameters. XLA merges the curves.
            curve, given = of_each(*parameters), range(len(parameters))
            slopes = [jax.jacfwd(of_each, i)(*parameters) for i in given]
        return curve, [jnp.where(jnp.isnan(slope), 0, slope) for slope in slopes]

    def over_sigma(self, lengths: Array) -> Array:
        """Divide each data point's value in `lengths` by its sigma, if any; 0 if it is missing."""
        lengths = jnp.where(jnp.isnan(self.data.values), 0, lengths)
        return lengths if self.sigma is None else lengths * (1 / self.sigma)

    def log_sigmas(self) -> Array | float:
        """The log of each point's sigma, to subtract from its log density.

        The result is zero for a censored point, and a single 0.0 if no sigma was given.
        """
        if self.sigma is None:
            return 0.0
        logs = jnp.log(self.sigma)
        return logs if self.data.censored is None else jnp.where(self.data.censored == 0, logs, 0)

    def terms(self, values: Array) -> tuple[Array, Array]:
        parameters, of_law = self.split(values)
        noise = self.model.noise
        residuals = self.over_sigma(self.data.values - self.curve(parameters))
        law = noise.distribution(noise.layout.unpack(of_law))
        terms = log_likelihood_terms(law, self.data._replace(values=residuals))
        return self.log_sigmas() - terms, frequencies(self.data)

    def linearised(self, values: Array) -> Self:
        parameters, _ = self.split(values)
        return dataclasses.replace(self, tangent=(parameters, *self.curve_and_slopes(parameters)))

    def factors(self, unit: Array) -> Array:
        """The unit of each parameter of the noise's law: `unit` for a scale, and otherwise 1."""
        return jnp.where(self.model.noise.layout.mask(Kind.SCALE), unit, 1)

    def errors(
        self, curve: Array, unit: Array, jacobian: Array | None = None
    ) -> IndependentProblem:
        """The problem of fitting the noise's law alone to the residuals (y − curve)/(sigma·unit).

        `jacobian` holds the curve's derivatives in its parameters, (observations, parameters),
        which become that problem's covariates.
        """
        residuals = self.over_sigma(self.data.values - curve) * (1 / unit)
        residuals = jnp.where(jnp.isnan(self.data.values), jnp.nan, residuals)
        tile = self.data._replace(values=residuals, covariates=jacobian)
        observations = Observations(tile._replace(covariates=None), Window(len(curve), 1)).viewed(
            lambda _: tile
        )
        series = summarise(observations, StandardUnits(centre=0 * unit, spread=jnp.ones_like(unit)))
        # The curve is the centre, and tied values of y do not give tied residuals.
        series = series._replace(mean=0 * unit, tied_share=0 * unit)
        ends = Bounds._make(self.split(end)[1] for end in self.bounds)
        return self.model.noise.problem(series, ends)

    def local_objective(self, values: Array) -> Array:
        (parameters, of_law), problem = self.split(values), lax.stop_gradient(self)
        present, is_scale = lax.stop_gradient(parameters), self.model.noise.layout.mask(Kind.SCALE)
        unit = lax.stop_gradient(jnp.min(of_law[is_scale]))
        curve, slopes = problem.curve_and_slopes(present)
        # Each slope is divided by its mean size, so that no square overflows.
        slopes = [problem.over_sigma(slope) for slope in slopes]
        sizes = jnp.stack(add_up([jnp.abs(slope) for slope in slopes])) / len(curve)
        sizes = jnp.where(sizes > 0, sizes, 1)
        jacobian = jnp.stack([slope * (1 / sizes[i]) for i, slope in enumerate(slopes)]).T
        objective, _ = problem.errors(curve, unit, jacobian).objective_with_slopes(
            of_law / self.factors(unit),
            (parameters - present) * (sizes / unit),
            columns,
            lambda tile: columns(tile)[:0],
        )
        weights, codes = frequencies(problem.data), problem.data.censored
        exact = problem.count if codes is None else jnp.sum(jnp.where(codes == 0, weights, 0))
        logs = exact * jnp.log(unit) + jnp.sum(weights * problem.log_sigmas())
        return objective + logs / problem.count

    def search_bounds(self, bounds: Bounds) -> Bounds:
        is_cut_off = self.model.layout.mask(Kind.CUT_OFF)
        least = epsilon(bounds.lower) ** LEAST_BETA_POWER
        return Bounds._make(jnp.where(is_cut_off, jnp.maximum(end, least), end) for end in bounds)

    def about_pilot(self) -> tuple[Pilot, IndependentProblem]:
        """The curve's preliminary fit, and the problem of fitting the noise to its residuals.

        The residuals are divided by the preliminary fit's scale.
        """
        assert self.pilot is not None
        return self.pilot, self.errors(self.curve(self.pilot.values), self.pilot.scale)

    @property
    def has_partial_hessian(self) -> bool:
        return True

    @property
    def ridge_steps(self) -> int | None:
        return RIDGE_STEPS if self.model.noise.has_poles else None

    @property
    def rounding(self) -> Array:
        assert self.pilot is not None
        return jnp.sqrt(self.count) * self.pilot.resolution / self.pilot.scale

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        pilot, errors = self.about_pilot()
        factors = self.factors(pilot.scale)
        of_curve, of_law = zip(*map(self.split, (start, *bounds)), strict=True)
        law = errors.coordinates(of_law[0] / factors, Bounds(*(e / factors for e in of_law[1:])))
        curve = coordinates_in_units(of_curve[0], pilot.units, Bounds(*of_curve[1:]))
        return _CurveCoordinates((*curve.axes, *law.axes[1:]), bounds.free, law, factors)

    def is_diverging(self, values: Array) -> Array:
        pilot, errors = self.about_pilot()
        return errors.is_diverging(self.split(values)[1] / self.factors(pilot.scale))

    def without_effect(self, values: Array) -> Array:
        parameters, of_law = self.split(values)
        of_noise = self.about_pilot()[1].without_effect(of_law)[1:]
        return jnp.pad(of_noise, (len(parameters), 0))


@dataclasses.dataclass(frozen=True)
class CurveResiduals(Residuals):
    """A curve's residuals, over their sigmas, as a function of the curve's parameters alone.

    Attributes:
        problem: The curve's likelihood.
        posterior: The curve's likelihood together with any priors.
    """

    problem: CurveProblem
    posterior: Problem

    @property
    def weights(self) -> Array:
        return frequencies(self.problem.data)

    def at(self, values: Array) -> Array:
        return self.problem.over_sigma(self.problem.data.values - self.problem.curve(values))

    def with_slopes(self, values: Array) -> tuple[Array, Array, list[Array]]:
        problem = self.problem
        curve, slopes = problem.curve_and_slopes(values)
        errors, curve, *slopes = map(
            problem.over_sigma, [problem.data.values - curve, curve, *slopes]
        )
        return errors, curve, slopes

    def penalties(self, values: Array) -> Array:
        padded = jnp.pad(values, (0, len(self.problem.bounds.lower) - len(values)))
        return self.posterior.penalties(padded)[: len(values)]
