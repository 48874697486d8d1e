"""The model of a user's curve and the noise about it."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._model import BaseModel, Design, fitted_distribution
from ncjax.models._observations import Data, Observations, leave_out
from ncjax.models._parameters import LOC, Constraints, Kind, Layout, Parameter, Params
from ncjax.models._series import Series
from ncjax.models._whole_series import WholeSeriesModel
from ncjax.models.curves._definition import NOISE_PREFIX, Curve
from ncjax.models.curves._pilot import find_pilot
from ncjax.models.curves._problem import CurveProblem, CurveResiduals
from ncjax.models.independent._model import IndependentModel
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._problem import Problem
from ncjax.optimize._rescaling import moved_inside
from ncjax.optimize._schedule import Stage
from ncjax.optimize._search import solve
from ncjax.optimize._solution import Solution
from ncjax.optimize._status import Status, first_status
from ncjax.runtime._dtypes import common_rank, epsilon
from ncjax.runtime._mapping import largest_in_batch
from ncjax.runtime.eager._sweeps import map_user_function
from ncjax.runtime.eager._user_functions import TracedFunction, trace

# A point is on an exact curve if it lies within this many rounding errors of it.
ON_CURVE_RESOLUTIONS = 16.0


def _is_curve(node: object) -> bool:
    return isinstance(node, CurveProblem)


def _likelihood(problem: Problem) -> CurveProblem:
    """The problem itself or, if it has priors, the likelihood within it."""
    return jax.tree.leaves(problem, _is_curve)[0]


def _filled(x: Array) -> Array:
    """`x` with each NaN or infinite number replaced from its last row that is wholly finite.

    The last row is used so that padding never makes a column of times run backwards.
    """
    is_complete = jnp.all(jnp.isfinite(x), axis=1)
    last = lax.stop_gradient(x[len(x) - 1 - jnp.argmax(is_complete[::-1]), None])
    return jnp.where(jnp.isfinite(x), x, last)


@dataclasses.dataclass(frozen=True)
class CurveModel(WholeSeriesModel):
    """A curve with noise. The covariates' columns are x and then, if it was given, sigma.

    Attributes:
        curve: The user's function. It is not compared, since its trace is.
        noise: The model of the residuals, whose location stays at zero.
        has_sigma: Whether each point has a sigma, which multiplies the noise's scale.
        function: The function's trace, for a model that is about to be fitted.
    """

    curve: Curve = dataclasses.field(compare=False)
    noise: IndependentModel
    has_sigma: bool = False
    function: TracedFunction | None = None

    @classmethod
    def of(cls, curve: Curve, noise: BaseModel) -> Self:
        """The model of a curve whose residuals follow the model `noise`.

        Raises ValueError unless `noise` is of independent univariate draws, and has a location.
        """
        if not isinstance(noise, IndependentModel) or noise.layout[0] != LOC:
            raise ValueError(
                f"the noise about a curve needs a univariate family with a location, such as "
                f"'nc2', 't' or 'normal', not {noise.name!r}"
            )
        own = (Parameter(name, Kind.UNKNOWN) for name in curve.names)
        of_noise = (dataclasses.replace(p, name=NOISE_PREFIX + p.name) for p in noise.layout[1:])
        noise = dataclasses.replace(noise, restarts=())
        return cls(noise.name, Layout((*own, *of_noise)), curve, noise)

    @property
    def fits_series_singly(self) -> bool:
        """Whether to fit one series at a time: true if the curve's function has a while loop.

        Such a function, an ODE solver for example, is costly to run on the padding of a batch.
        """
        return self.function is not None and "while" in self.function.primitives

    def for_design(self, design: Design) -> Self:
        return dataclasses.replace(self, has_sigma=bool(design.scale_covariates))

    def for_series(self, design: Design, length: int, dtype: np.dtype) -> tuple[Self, list]:
        if not length:
            raise ValueError("a curve needs at least one observation")
        parameters = [jax.ShapeDtypeStruct((), dtype)] * len(self.curve.names)
        x = jax.ShapeDtypeStruct((length, design.covariates), dtype)
        function, captured, _ = trace(self.curve.at, parameters, x)
        model = dataclasses.replace(self.for_design(design), length=length, function=function)
        return model, captured

    def _of_noise(self, params: Params) -> Params:
        """The noise law's parameters among `params`, with "noise_" removed from their names."""
        names = self.noise.layout.names[1:]
        return {name: params[key] for name in names if (key := NOISE_PREFIX + name) in params}

    def check_together(self, given: Params) -> None:
        self.noise.check_together(self._of_noise(given))

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        def of_noise(names: frozenset[str]) -> frozenset[str]:
            return frozenset(n.removeprefix(NOISE_PREFIX) for n in names - set(self.curve.names))

        # The curve's last entry takes the place of the law's location.
        own = Constraints._make(table[:, len(self.curve.names) - 1 :] for table in constraints)
        noise = self.noise.for_constraints(own, of_noise(constrained), of_noise(initialised))
        return dataclasses.replace(self, noise=noise)

    def distribution(self, params: Params) -> None:
        """Return None: a curve fit has no single law, since each point has its own."""

    # The fit.

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """Summarise one series without rescaling it, and flag invalid values, x or sigma."""
        series = super().prepare(observations, bounds)
        if not self.has_sigma:
            return series
        y, _, _, x = self.data_of(series)
        assert x is not None
        return series._replace(invalid=series.invalid | jnp.any((x[:, -1] <= 0) & ~jnp.isnan(y)))

    def has_too_few(self, n_obs: Array, free: Array) -> Array:
        """Whether there are no data points, or fewer than the `free` parameters to estimate.

        Equal numbers are enough, since one point is then left for the noise's scale.
        """
        return (n_obs < free) | (n_obs == 0)

    def problem(self, series: Series, bounds: Bounds) -> CurveProblem:
        data = self.data_of(series)
        assert data.covariates is not None
        is_missing = ~jnp.isfinite(data.values) | jnp.any(jnp.isnan(data.covariates), axis=1)
        x, sigma = data.covariates[:, : self.curve.columns], data.covariates[:, -1]
        data = leave_out(data, is_missing)._replace(covariates=_filled(x))
        given = jnp.where(is_missing, 1, sigma) if self.has_sigma else None
        return CurveProblem(self, series.observations.captured, data, given, bounds)

    def maximise(
        self,
        series: Series,
        problems: Problem,
        constraints: Constraints,
        screened: Array,
        settings: SearchSettings,
    ) -> Solution:
        size, is_scale = len(self.curve.names), self.layout.mask(Kind.SCALE)

        def with_pilot(problem: Problem, constraints: Constraints, screened: Array) -> Problem:
            bounds = Bounds._make(end[:size] for end in constraints.bounds)
            pilot = find_pilot(
                CurveResiduals(_likelihood(problem), problem),
                bounds,
                moved_inside(constraints.init[:size], bounds),
                jnp.max(constraints.init[is_scale]),
                jnp.where(screened == Status.CONVERGED, settings.max_steps, 0),
                settings.tolerance,
                self.noise.has_poles,
            )
            add = functools.partial(dataclasses.replace, pilot=pilot)
            return jax.tree.map(lambda n: add(n) if _is_curve(n) else n, problem, is_leaf=_is_curve)

        problems = jax.vmap(with_pilot)(problems, constraints, screened)
        curves = _likelihood(problems)
        starts, held, status = jax.vmap(self._after_pilot)(series, curves, constraints, screened)
        bounds = Bounds._make(jnp.where(held, starts[0], end) for end in constraints.bounds)
        stages = [
            Stage(start, self.layout.mask(*[NOISE_PREFIX + n for n in r.held]), r.is_last_resort)
            for start, r in zip(starts, self.noise.start_rules, strict=True)
        ]
        never = jnp.zeros(screened.shape, bool)
        found = solve(problems, bounds, stages, status, never, settings)
        assert curves.pilot is not None
        undetermined = jnp.pad(curves.pilot.undetermined, [(0, 0), (0, len(is_scale) - size)])
        return found._replace(
            side=jnp.where(held, 0, found.side),
            steps=found.steps + curves.pilot.steps,
            undetermined=undetermined & (held | (found.side == 0)),
        )

    def _after_pilot(
        self, series: Series, problem: CurveProblem, constraints: Constraints, screened: Array
    ) -> tuple[list[Array], Array, Array]:
        """Set up one curve's main search from its preliminary (pilot) fit.

        Returns the starting parameter vectors, a mask of the parameters to fix at their values in
        the first of them, and the status so far. A redundant parameter is fixed, so that the others
        keep their standard errors. So is the noise about an exact fit, whose scale would otherwise
        shrink for ever. `screened` is the status from the checks on the data.
        """
        (pilot, errors), noise = problem.about_pilot(), self.noise
        y, factors = problem.data.values, problem.factors(pilot.scale)
        residuals = problem.over_sigma(y - problem.curve(pilot.values))
        is_off = jnp.abs(residuals) > ON_CURVE_RESOLUTIONS * pilot.resolution
        is_exact = pilot.is_exact & (errors.may_collapse | ~jnp.any(is_off))
        # A curve that meets only tied values, as on a baseline of zeros, has collapsed onto them.
        on_curve = jnp.where(is_off, jnp.nan, y)
        is_tied = is_exact & jnp.any(is_off) & (jnp.nanmin(on_curve) == jnp.nanmax(on_curve))

        def start_of(params: Any) -> Array:
            law = noise.layout.pack(params).astype(y.dtype)
            plain = noise.layout.pack({p.name: p.plain_value for p in noise.layout}, xp=np)
            law = jnp.where(
                jnp.isfinite(law) & (errors.series.mean_size > 0), law, plain.astype(y.dtype)
            )
            given = problem.split(constraints.init)[1]
            law = jnp.where(jnp.isnan(given), law * factors, given)
            return jnp.clip(jnp.append(pilot.values, law[1:]), *constraints.bounds)

        starts = [start_of(start.params) for start in noise.starts(errors.series)]
        held = jnp.append(pilot.redundant, jnp.full(len(factors) - 1, is_exact))
        status = first_status(
            (screened, screened != Status.CONVERGED),
            (
                Status.INVALID_START,
                ~jnp.all(jnp.isfinite(residuals)) | self._mixes_rows(series, problem),
            ),
            (Status.INVALID_DATA, errors.series.invalid),
            (Status.DEGENERATE, is_tied),
        )
        return starts, held & constraints.bounds.free, status

    def _mixes_rows(self, series: Series, problem: CurveProblem) -> Array:
        """Whether the user's function combines points, as `x.mean()` does, while some x are NaN.

        The test is whether filling those NaNs changes the curve at any point that is being fitted.
        """
        x: Any = self.data_of(series).covariates
        x, pilot = x[:, : self.curve.columns], problem.pilot
        assert pilot is not None

        def curve_at(x: Array) -> Array:
            data = problem.data._replace(covariates=x)
            return problem.over_sigma(dataclasses.replace(problem, data=data).curve(pilot.values))

        def differs() -> Array:
            filled, gapped = jax.vmap(curve_at)(jnp.array([problem.data.covariates, x]))
            slack = epsilon(x) ** 0.5 * jnp.max(jnp.abs(filled))
            return ~jnp.all(jnp.abs(filled - gapped) <= slack)

        # An unused lane has no x at all.
        has_gaps = jnp.any(jnp.isnan(x)) & (problem.count > 0)
        return has_gaps & lax.cond(largest_in_batch(has_gaps), differs, lambda: jnp.bool(False))

    @property
    def corrected(self) -> np.ndarray:
        return self.layout.mask(Kind.UNKNOWN)

    def remedy(self, status: Status) -> str | None:
        return {
            Status.MAX_STEPS: "Give a better init, bound what diverges, or raise max_steps",
            Status.DEGENERATE: (
                "The noise's scale collapsed onto some of the points, as it can in a short curve "
                "or on tied values: give the scale a lower bound, share or fix the noise's shape, "
                "or use family='normal'"
            ),
            Status.TOO_FEW: "A curve needs as many points as it and its noise have free parameters",
            Status.INVALID_DATA: (
                "Replace infinite values in x and y with NaN, to leave them out. sigma must be "
                "positive and finite, and weights at least 0. In float32, rescale a y beyond 1e15"
            ),
            Status.INVALID_START: (
                "f is NaN or infinite at the start: give another init. An f that mixes points, as "
                "x.mean() does, needs curves of one length, without gaps in x"
            ),
        }[status]

    # After the fit.

    def curve_at(self, params: Params, x: Array) -> Array:
        """Each series' curve at x, (*batch, length), for x of shape (*batch, length, columns).

        The curve is NaN at a point whose x has a NaN.
        """

        def of_series(parameters: list[Array], x: Array) -> Array:
            return jnp.where(
                jnp.isnan(x).any(axis=1), jnp.nan, self.curve.at(parameters, _filled(x))
            )

        parameters = [params[name] for name in self.curve.names]
        return map_user_function(of_series, x.ndim - 2, parameters, x[..., : self.curve.columns])

    def laws(self, params: Params, data: Data) -> UnivariateDistribution:
        x = data.covariates
        assert x is not None
        at_rows = {name: value[..., None] for name, value in self._of_noise(params).items()}
        for name in self.noise.layout.named(Kind.SCALE) if self.has_sigma else ():
            at_rows[name] = common_rank(at_rows[name], x[..., -1])[0] * x[..., -1]
        return fitted_distribution(self.noise, at_rows | {LOC.name: self.curve_at(params, x)})
