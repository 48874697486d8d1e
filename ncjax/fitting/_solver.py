"""The fit of a batch of univariate series: standardise, screen, search and report."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.fitting._coordinates import Chart
from ncjax.fitting._implicit import with_implicit_derivatives
from ncjax.fitting._minimise import Minimum
from ncjax.fitting._parameters import Kind, Layout
from ncjax.fitting._records import Constraints, Estimate, Limits, Plan
from ncjax.fitting._regression import remove_pilot
from ncjax.fitting._sample import Data, Sample, standardise, with_gaps
from ncjax.fitting._search import search
from ncjax.fitting._status import Status, first_status
from ncjax.fitting._units import units_of
from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.runtime._dtypes import smallest

# A parameter is on its bound if it is this near in coordinates, and the log-likelihood would
# change by less than SNAP_COST times the tolerance.
SNAP_DISTANCE, SNAP_COST = 0.03, 10.0


def solve(plan: Plan, limits: Limits, data: Data, constraints: Constraints) -> Estimate:
    """It never raises or stalls: each status says what happened."""
    family, slopes = plan.family, None
    free = constraints.lower != constraints.upper
    data = jax.vmap(with_gaps)(data)
    degenerate = invalid = jnp.bool(False)
    if data.covariates is not None:
        data, slopes, degenerate, invalid = jax.vmap(functools.partial(remove_pilot, plan))(
            data, constraints
        )
    samples, centre, spread = jax.vmap(lambda data: standardise(data, family.one_sided))(data)
    units = units_of(family.layout, centre, spread, slopes)
    constraints = units.standard(constraints)
    screened = first_status(
        (Status.INVALID_DATA, invalid | samples.invalid | has_bad_bounds(constraints)),
        (Status.TOO_FEW, samples.n_obs <= jnp.sum(free, axis=1, dtype=samples.n_obs.dtype)),
        (Status.DEGENERATE, degenerate | samples.degenerate),
    )

    fixed, bounds, limits = lax.stop_gradient((samples, constraints, limits))
    max_steps = jnp.where(screened == Status.CONVERGED, limits.max_steps, -1)
    found = search(plan, fixed, bounds, limits._replace(max_steps=max_steps))
    report = functools.partial(_report, limits.tolerance)
    estimates = jax.vmap(report)(fixed, bounds, free, screened, *found)
    return units.restore(with_implicit_derivatives(family, estimates, samples.data, constraints))


def has_bad_bounds(constraints: Constraints) -> Array:
    """Under tracing, a bound that would have raised is NaN or out of order."""
    return ~jnp.all(constraints.lower <= constraints.upper, axis=1)


def _without_effect(layout: Layout, values: Array) -> Array:
    """At β = 1 the power law is gone, whatever its degrees of freedom."""
    return jnp.any(layout.mask(Kind.BETA) & (values == 1)) & layout.mask(Kind.DEGREES)


def _covariance_root(jacobian: Array, point: Minimum, interior: Array) -> Array:
    model = factor_quadratic(
        jnp.zeros(len(interior), jacobian.dtype), restrict(point.hessian, interior)
    )
    # Along a flat ridge, rounding may leave a maximum's curvature just below zero.
    flat = jnp.maximum(jnp.abs(model.curvatures), smallest(jacobian) ** 0.5)
    axes = model.directions * lax.rsqrt(jnp.where(point.converged, flat, model.curvatures))[:, None]
    root = jnp.sum(jnp.where(interior[None], jacobian, 0)[:, None, :] * axes[None], axis=-1)
    return jnp.where(interior[:, None], root, 0)


def _report(
    tolerance: Array,
    sample: Sample,
    bounds: Constraints,
    free: Array,
    screened: Array,
    chart: Chart,
    point: Minimum,
) -> Estimate:
    side, distance = chart.nearest_bound(point.position)
    curvatures = jnp.sum(jnp.where(np.eye(len(free), dtype=bool), point.hessian, 0), axis=1)
    cost = sample.n_obs * curvatures * distance**2 / 2
    on_bound = free & (distance < SNAP_DISTANCE) & (cost < SNAP_COST * tolerance)
    side = jnp.where(on_bound, side, jnp.where(free, 0, -1)).astype(jnp.int8)
    values = chart.vector_at(point.position)
    values = jnp.where(side == 0, values, jnp.where(side < 0, bounds.lower, bounds.upper))
    interior = (side == 0) & ~_without_effect(chart.family.layout, values)
    root = _covariance_root(jax.jacfwd(chart.vector_at)(point.position), point, interior)
    status = first_status(
        (screened, screened != Status.CONVERGED),
        (Status.DEGENERATE, point.abandoned),
        (Status.MAX_STEPS, ~point.converged),
        (Status.BOUNDARY, jnp.any(on_bound)),
    )
    root, log_likelihood = root * lax.rsqrt(sample.n_obs), -sample.n_obs * point.value
    return Estimate(
        values,
        side,
        interior,
        root,
        log_likelihood,
        sample.n_obs,
        sample.n_obs,
        point.steps,
        status,
    )
