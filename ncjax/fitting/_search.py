"""Finding the maximum for a batch of standardised samples."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.distributions._two_piece import TwoPiece
from ncjax.fitting._coordinates import Chart, chart_about
from ncjax.fitting._families import Family, Stage
from ncjax.fitting._likelihood import objective
from ncjax.fitting._minimise import Minimum, minimise
from ncjax.fitting._parameters import Kind
from ncjax.fitting._records import Constraints, Limits, Plan
from ncjax.fitting._sample import Sample
from ncjax.fitting._taylor import expand
from ncjax.kernels._cut_off import CutOffKernel
from ncjax.numerics._elimination import restrict
from ncjax.runtime._dtypes import epsilon, smallest
from ncjax.runtime._fusion import materialise

# A law whose centre is narrower than this, in median deviations, has collapsed onto a point.
COLLAPSED_WIDTH = 1e-5
# With this share of ties, and enough of them for a pole, it is doomed much sooner.
MANY_TIES, DOOMED_WIDTH = 0.1, 0.03
# A two-piece law that expects fewer observations than this on one side has lost that side.
EMPTY_SIDE = 0.05
# Stages only choose where the full fit starts, so they stop this close to their maxima.
STAGE_TOLERANCE = 1e-4


def _has_collapsed(law: KernelDistribution, sample: Sample, free_scales: bool) -> Array:
    kernel, ties, units = law.kernel, sample.tied_share, jnp.stack(law.units)
    width = jnp.max(units) * kernel.central_width
    collapsed = width < COLLAPSED_WIDTH
    if free_scales and isinstance(law, TwoPiece):
        collapsed |= sample.n_obs * jnp.min(units) < EMPTY_SIDE * jnp.sum(units)
    if not isinstance(kernel, CutOffKernel):
        return collapsed
    # The likelihood grows without limit as the width shrinks if ties outweigh the rest's tails.
    pole = (ties > MANY_TIES) & (ties > (1 - ties) * kernel.df)
    return collapsed | (pole & (width < DOOMED_WIDTH))


class _Problem(NamedTuple):
    """The likelihood of one sample, in the coordinates of one chart."""

    sample: Sample
    chart: Chart
    may_collapse: Array

    @property
    def origin(self) -> Array:
        return jnp.zeros(len(self.chart.free), self.sample.mean.dtype)

    def _objective_and_collapse(self, position: Array) -> tuple[Array, Array]:
        named = self.chart.at(position)
        law = self.chart.family.law(named)
        collapsed = _has_collapsed(lax.stop_gradient(law), self.sample, self.chart.scales_follow)
        return objective(law, named.get("coef"), self.sample), self.may_collapse & collapsed

    def objective(self, position: Array) -> Array:
        return self._objective_and_collapse(position)[0]

    def evaluate(self, position: Array) -> tuple[Array, Array, Array, Array]:
        value, gradient, hessian, collapsed = expand(self._objective_and_collapse, position)
        return value, gradient, restrict(hessian, self.chart.free), collapsed


def _with_positive_beta(family: Family, sample: Sample, bounds: Constraints) -> Constraints:
    """β stays just above zero, where its derivatives are finite. The data cannot tell."""
    least = epsilon(sample.mean) ** 2 / (sample.n_obs * sample.mean_square)
    least = jnp.maximum(least, 100 * smallest(sample.mean))
    least = jnp.where(family.layout.mask(Kind.BETA), least, -jnp.inf)
    return Constraints(
        jnp.maximum(bounds.lower, least), jnp.maximum(bounds.upper, least), bounds.init
    )


def _first_values(family: Family, stage: Stage, sample: Sample, bounds: Constraints) -> Array:
    start = {"coef": 0.0} | stage.start(sample)
    values = family.layout.pack(
        {k: jnp.asarray(v, sample.mean.dtype) for k, v in start.items()}, jnp
    )
    values = jnp.where(jnp.isnan(bounds.init), values, bounds.init)
    return materialise(jnp.clip(values, bounds.lower, bounds.upper))


def search(
    plan: Plan, samples: Sample, bounds: Constraints, limits: Limits
) -> tuple[Chart, Minimum]:
    """Run each stage, then the full fit from the best of them, in one compiled loop."""
    family, layout = plan.family, plan.family.layout
    # A positive lower bound on every scale, or on β, removes the poles.
    positive = bounds.lower > 0
    scales, beta = (layout.mask(kind)[None] for kind in (Kind.SCALE, Kind.BETA))
    guarded = jnp.all(positive | ~scales, axis=1) | jnp.any(positive & beta, axis=1)
    may_collapse = family.has_poles & ~guarded
    bounds = jax.vmap(functools.partial(_with_positive_beta, family))(samples, bounds)

    def pose(sample: Sample, bounds: Constraints, start: Array, held: Array) -> Chart:
        ends = jnp.where(held, start, bounds.lower), jnp.where(held, start, bounds.upper)
        return chart_about(family, plan.constrained, start, *ends, sample.mean_square)

    def run(starts: Array, held: Any, tolerance: Array) -> tuple[Chart, Minimum]:
        charts = jax.vmap(pose, (0, 0, 0, None))(samples, bounds, starts, held)
        problems = _Problem(samples, charts, may_collapse)
        return charts, minimise(
            problems, plan.optimizer, limits.max_steps, tolerance / samples.n_obs
        )

    starts = [
        jax.vmap(functools.partial(_first_values, family, stage))(samples, bounds)
        for stage in plan.stages
    ]
    if len(starts) == 1:
        return run(starts[0], layout.mask(), limits.tolerance)

    def next_stage(best: tuple[Array, Array], stage: Any) -> tuple[Any, Any]:
        (best_value, best_values), (start, held, last) = best, stage
        tolerance = jnp.maximum(limits.tolerance, jnp.where(last, 0, STAGE_TOLERANCE))
        charts, minima = run(jnp.where(last, best_values, start), held, tolerance)
        better = ~minima.abandoned & (minima.value < best_value)
        found = jax.vmap(Chart.vector_at)(charts, minima.position)
        best_values = jnp.where(better[:, None], found, best_values)
        return (jnp.where(better, minima.value, best_value), best_values), (charts, minima)

    held = np.array([layout.mask(*stage.held) for stage in plan.stages] + [layout.mask()])
    stages = jnp.stack([*starts, starts[0]]), held, np.arange(len(held)) == len(starts)
    _, history = lax.scan(next_stage, (jnp.full_like(samples.mean, jnp.inf), starts[0]), stages)
    return jax.tree.map(lambda leaf: leaf[-1], history)
