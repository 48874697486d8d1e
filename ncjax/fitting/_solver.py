"""The fit of one series."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ncjax.distributions._base import Distribution
from ncjax.distributions._symmetric import Symmetric
from ncjax.fitting._coordinates import Chart, chart_about
from ncjax.fitting._families import Family, Stage
from ncjax.fitting._likelihood import fast_objective, has_fast_objective, plain_objective
from ncjax.fitting._minimise import Minimum, expand, minimise
from ncjax.fitting._parameters import Kind, of_kind, units
from ncjax.fitting._sample import Sample, standardise
from ncjax.fitting._status import Status
from ncjax.numerics._dtypes import epsilon, smallest
from ncjax.numerics._elimination import conjugate, restrict
from ncjax.numerics._fusion import once
from ncjax.special._cut_off import NormalTKernel

# A law whose centre is narrower than this, in median deviations, has collapsed onto a point.
COLLAPSED_WIDTH = 1e-5
# With this share of ties, and enough of them for a pole, it is doomed much sooner.
MANY_TIES, DOOMED_WIDTH = 0.1, 0.03
# Stages only choose where the full fit starts, so they stop this close to their maxima.
STAGE_TOLERANCE = 1e-4
# A parameter is on its bound if it is this near in coordinates, and the log-likelihood would
# change by less than SNAP_COST times the tolerance.
SNAP_DISTANCE, SNAP_COST = 0.03, 10.0


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that is static in a fit: a new plan means a new compilation."""

    family: Family
    stages: tuple[Stage, ...]
    optimizer: optax.GradientTransformation
    constrained: frozenset[str]  # The parameters that the caller fixed or bounded.


class Series(NamedTuple):
    """The arguments of one fit. A fixed parameter has equal bounds; NaN in `init` means none."""

    values: Any
    weights: Any
    lower: Any
    upper: Any
    init: Any


class Limits(NamedTuple):
    max_steps: Any
    tolerance: Any


class Estimate(NamedTuple):
    """The outcome of one fit. `side` is −1 or 1 for a parameter on its lower or upper bound."""

    values: Any
    side: Any
    stderr: Any
    correlation: Any
    log_likelihood: Any
    count: Any
    steps: Any
    status: Any


def law_at(family: Family, values: Any) -> Distribution:
    return family.law(**dict(zip(family.names, values, strict=True)))


def _has_collapsed(law: Distribution, sample: Sample) -> Array:
    assert isinstance(law, Symmetric)
    kernel = law._kernel
    assert isinstance(kernel, NormalTKernel)
    ties = sample.tied_share
    # The likelihood grows without limit as the width shrinks if ties outweigh the rest's tails.
    pole = (ties > MANY_TIES) & (ties > (1 - ties) * kernel.df)
    curvature = kernel.beta + (jnp.abs(kernel.df + 1) + 1) * (1 - kernel.beta)
    return law._unit**2 < curvature * jnp.where(pole, DOOMED_WIDTH**2, COLLAPSED_WIDTH**2)


class _Problem(NamedTuple):
    """The likelihood of one sample, in the coordinates of one chart."""

    sample: Sample
    chart: Chart
    may_collapse: Array

    @property
    def origin(self) -> Array:
        return jnp.zeros(len(self.chart.free), self.sample.mean.dtype)

    def _objective_and_collapse(self, position: Array) -> tuple[Array, Array]:
        law = law_at(self.chart.family, self.chart.at(position))
        value = (fast_objective if has_fast_objective(law) else plain_objective)(law, self.sample)
        return value, self.may_collapse & _has_collapsed(lax.stop_gradient(law), self.sample)

    def objective(self, position: Array) -> Array:
        return self._objective_and_collapse(position)[0]

    def evaluate(self, position: Array) -> tuple[Array, Array, Array, Array]:
        value, gradient, hessian, collapsed = expand(self._objective_and_collapse, position, jax.jacfwd)
        return value, gradient, restrict(hessian, self.chart.free), collapsed


def _with_positive_beta(family: Family, sample: Sample, series: Series) -> Series:
    """β stays just above zero, where its derivatives are finite. The data cannot tell."""
    least = epsilon(sample.mean) ** 2 / (sample.count * sample.mean_square)
    least = jnp.maximum(least, 100 * smallest(sample.mean))
    least = jnp.where(of_kind(family.parameters, Kind.BETA), least, -jnp.inf)
    return series._replace(
        lower=jnp.maximum(series.lower, least), upper=jnp.maximum(series.upper, least)
    )


def _first_values(family: Family, stage: Stage, sample: Sample, series: Series) -> Array:
    start = stage.start(sample)
    values = jnp.stack([jnp.asarray(start[name], sample.mean.dtype) for name in family.names])
    values = jnp.where(jnp.isnan(series.init), values, series.init)
    return once(jnp.clip(values, series.lower, series.upper))


def _search(plan: Plan, samples: Sample, batch: Series, limits: Limits) -> tuple[Chart, Minimum]:
    """Run each stage, then the full fit from the best of them, in one compiled loop."""
    family = plan.family
    # A positive lower bound on the scale or on β removes the poles.
    guards = of_kind(family.parameters, Kind.SCALE, Kind.BETA)[None]
    may_collapse = family.has_poles & ~jnp.any(guards & (batch.lower > 0), axis=1)
    batch = jax.vmap(functools.partial(_with_positive_beta, family))(samples, batch)

    def pose(sample: Sample, series: Series, start: Array, held: Array) -> Chart:
        bounds = jnp.where(held, start, series.lower), jnp.where(held, start, series.upper)
        return chart_about(family, plan.constrained, start, *bounds, sample.mean_square)

    def run(starts: Array, held: Any, tolerance: Array) -> tuple[Chart, Minimum]:
        charts = jax.vmap(pose, (0, 0, 0, None))(samples, batch, starts, held)
        problems = _Problem(samples, charts, may_collapse)
        return charts, minimise(problems, plan.optimizer, limits.max_steps, tolerance / samples.count)

    starts = [
        jax.vmap(functools.partial(_first_values, family, stage))(samples, batch)
        for stage in plan.stages
    ]
    nothing = np.zeros(len(family.names), bool)
    if len(starts) == 1:
        return run(starts[0], nothing, limits.tolerance)

    def next_stage(best: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[Any, Any]:
        (best_value, best_values), (start, held, last) = best, stage
        tolerance = jnp.maximum(limits.tolerance, jnp.where(last, 0, STAGE_TOLERANCE))
        charts, minima = run(jnp.where(last, best_values, start), held, tolerance)
        better = ~minima.abandoned & (minima.value < best_value)
        found = jnp.stack(jax.vmap(Chart.at)(charts, minima.position), axis=1)
        best_values = jnp.where(better[:, None], found, best_values)
        return (jnp.where(better, minima.value, best_value), best_values), (charts, minima)

    held = np.array([np.isin(family.names, stage.held) for stage in plan.stages] + [nothing])
    stages = jnp.stack([*starts, starts[0]]), held, np.arange(len(held)) == len(starts)
    _, history = lax.scan(next_stage, (jnp.full_like(samples.mean, jnp.inf), starts[0]), stages)
    return jax.tree.map(lambda leaf: leaf[-1], history)


def _without_effect(family: Family, values: Array) -> Array:
    """At β = 1 the law is normal, whatever its degrees of freedom."""
    at_normal = jnp.any(of_kind(family.parameters, Kind.BETA) & (values == 1))
    return at_normal & of_kind(family.parameters, Kind.DEGREES)


def _errors(jacobian: Array, information: Array, free: Array) -> tuple[Array, Array]:
    """Standard errors and correlations of the parameters, from the information in coordinates."""
    model = conjugate(jnp.zeros(len(free), jacobian.dtype), restrict(information, free))
    directions, curvatures = model.directions, model.curvatures
    jacobian = jnp.where(free[None, :], jacobian, 0)
    factor = jnp.sum(jacobian[:, None, :] * (directions * lax.rsqrt(curvatures)[:, None])[None], -1)
    size = jnp.max(jnp.abs(factor), axis=1)  # Squares of tiny errors would underflow.
    factor = factor / size[:, None]
    length = jnp.sqrt(jnp.sum(factor**2, axis=1))
    factor = jnp.where(free[:, None], factor / length[:, None], jnp.nan)
    return jnp.where(free, size * length, jnp.nan), jnp.sum(factor[:, None] * factor[None], -1)


def _screen(sample: Sample, series: Series, free: Array) -> Array:
    """The status of a series that cannot be fitted, or else CONVERGED."""
    invalid = sample.invalid | ~jnp.all(series.lower <= series.upper)
    too_few = sample.count <= jnp.sum(free, dtype=sample.count.dtype)
    statuses = Status.INVALID_DATA, Status.TOO_FEW, Status.DEGENERATE
    return _first((invalid, too_few, sample.mean_size == 0), statuses)


def _first(conditions: tuple[Array, ...], statuses: tuple[Any, ...]) -> Array:
    status = jnp.int32(Status.CONVERGED)
    for condition, candidate in zip(conditions[::-1], statuses[::-1], strict=True):
        status = jnp.where(condition, jnp.int32(candidate), status)
    return status


def in_units(family: Family, series: Series, centre: Any, spread: Any) -> Series:
    """The bounds and start in units of `spread` about `centre`."""
    offset, factor = units(family.parameters, centre, spread)
    lower, upper, init = ((a - offset) / factor for a in (series.lower, series.upper, series.init))
    return series._replace(lower=lower, upper=upper, init=init)


def from_units(family: Family, estimate: Estimate, centre: Any, spread: Any) -> Estimate:
    """The estimate for the data as they were before `in_units`."""
    offset, factor = units(family.parameters, centre, spread)
    log_jacobian = estimate.count * centre.__array_namespace__().log(spread)
    return estimate._replace(
        values=offset + factor * estimate.values,
        stderr=factor * estimate.stderr,
        log_likelihood=estimate.log_likelihood - log_jacobian,
    )


def solve(plan: Plan, limits: Limits, batch: Series) -> Estimate:
    """Fit a batch of series. It never raises or stalls: each status says what happened."""
    samples = jax.vmap(standardise)(batch.values, batch.weights)
    free = batch.lower != batch.upper
    batch = in_units(plan.family, batch, samples.centre, samples.spread)
    screened = jax.vmap(_screen)(samples, batch, free)
    max_steps = jnp.where(screened == Status.CONVERGED, limits.max_steps, -1)
    charts, minima = _search(plan, samples, batch, limits._replace(max_steps=max_steps))
    report = functools.partial(_report, limits.tolerance)
    estimates = jax.vmap(report)(samples, batch, free, screened, charts, minima)
    return from_units(plan.family, estimates, samples.centre, samples.spread)


def _report(
    tolerance: Array, sample: Sample, series: Series, free: Array, screened: Array, chart: Chart, point: Minimum
) -> Estimate:
    family, unfit = chart.family, screened != Status.CONVERGED
    side, distance = chart.nearest_bound(point.position)
    cost = sample.count * jnp.sum(jnp.where(np.eye(len(free), dtype=bool), point.hessian, 0), axis=1) * distance**2 / 2
    on_bound = free & (distance < SNAP_DISTANCE) & (cost < SNAP_COST * tolerance)
    side = jnp.where(on_bound, side, jnp.where(free, 0, -1))

    def locate(position: Array) -> Array:
        return jnp.stack(chart.at(position))

    values = locate(point.position)
    values = jnp.where(on_bound, jnp.where(side < 0, series.lower, series.upper), values)
    interior = free & ~on_bound & ~_without_effect(family, values)
    stderr, correlation = _errors(jax.jacfwd(locate)(point.position), point.hessian, interior)

    status = _first(
        (unfit, point.abandoned, ~point.converged, jnp.any(on_bound)),
        (screened, Status.DEGENERATE, Status.MAX_STEPS, Status.BOUNDARY),
    )
    failed = status > Status.MAX_STEPS
    values, stderr, correlation, log_likelihood = (
        jnp.where(failed, jnp.nan, result)
        for result in (values, stderr / jnp.sqrt(sample.count), correlation, -sample.count * point.value)
    )
    side = jnp.where(failed, 0, side).astype(jnp.int8)
    return Estimate(values, side, stderr, correlation, log_likelihood, sample.count, point.steps, status)
