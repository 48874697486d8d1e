"""The fit of any model to a batch of series: prepare, screen, search, differentiate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ncjax.models._model import BaseModel
from ncjax.models._observations import Observations, Tile, frequencies
from ncjax.models._parameters import Constraints
from ncjax.models._series import Series, with_weightless
from ncjax.models._units import ChangeOfUnits, Estimate
from ncjax.optimize._implicit import with_implicit_derivatives
from ncjax.optimize._minimise import Limits
from ncjax.optimize._problem import Problem
from ncjax.optimize._sandwich import with_robust_covariance
from ncjax.optimize._solution import Solution
from ncjax.optimize._status import Status, first_status


class Fitted(NamedTuple):
    """The fits of a batch.

    Attributes:
        estimate: In the caller's units.
        standard: The solutions in standard units, from which derivatives are taken.
    """

    estimate: Estimate
    standard: Solution


def fit_batch(
    model: BaseModel,
    optimizer: optax.GradientTransformation,
    limits: Limits,
    observations: Observations,
    constraints: Constraints,
    robust: bool = False,
) -> Fitted:
    """The fits, without derivatives. It never raises or stalls: each status says what happened.

    If `robust`, the estimate has the sandwich covariance.
    """
    series, change, standard = _standardised(model, observations, constraints)
    free = jnp.sum(constraints.bounds.free, axis=1, dtype=observations.dtype)
    # Under tracing, a bound that would have raised is NaN or out of order.
    bad_bounds = ~jnp.all(standard.lower <= standard.upper, axis=1)
    screened = first_status(
        (Status.INVALID_DATA, series.invalid | bad_bounds),
        (Status.TOO_FEW, model.has_too_few(series.n_obs, free)),
        (Status.DEGENERATE, series.degenerate),
    )
    problems = jax.vmap(model.problem)(series, standard.bounds)
    solutions = model.maximise(series, problems, standard, screened, optimizer, limits)
    return Fitted(_estimate(model, series, problems, change, solutions, robust), solutions)


def differentiable_estimate(
    model: BaseModel,
    observations: Observations,
    constraints: Constraints,
    solutions: Solution,
    robust: bool,
) -> Estimate:
    """The estimate for `Fitted.standard`, as a function of the data and the bounds.

    Their window must be static.
    """
    series, change, standard = _standardised(model, observations, constraints)
    series = with_weightless(series, model.one_sided)
    problems = jax.vmap(model.problem)(series, standard.bounds)
    bounds = model.searched(standard.bounds)
    solutions = jax.vmap(with_implicit_derivatives)(problems, bounds, solutions)
    return _estimate(model, series, problems, change, solutions, robust)


def _estimate(
    model: BaseModel,
    series: Series,
    problems: Problem,
    change: ChangeOfUnits,
    solutions: Solution,
    robust: bool,
) -> Estimate:
    if robust:
        solutions = jax.vmap(with_robust_covariance)(problems, solutions)
    estimate = Estimate(solutions, *jax.vmap(_counts)(series))
    return change.from_standard(jax.vmap(model.finished)(problems, estimate))


def _standardised(
    model: BaseModel, observations: Observations, constraints: Constraints
) -> tuple[Series, ChangeOfUnits, Constraints]:
    series = jax.vmap(model.prepare)(observations, lax.stop_gradient(constraints.bounds))
    assert series.observations.units is not None, "`prepare` must choose standard units"
    change = ChangeOfUnits.of(model.layout, series.observations.units)
    return series, change, change.to_standard(constraints)


def _counts(series: Series) -> tuple[Array, Array]:
    """The number of observations and of the exact ones, differentiable in the weights."""
    observations = series.observations
    if observations.arrays.weights is None and not observations.is_censored:
        return series.n_obs, series.n_obs

    def counts(tile: Tile) -> tuple[Array, Array]:
        weights = frequencies(tile)
        exact = weights if tile.censored is None else jnp.where(tile.censored == 0, weights, 0)
        return jnp.sum(weights), jnp.sum(exact)

    return observations.total(counts)
