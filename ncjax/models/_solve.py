"""The fit of any model to a batch of series: prepare, screen, search, differentiate."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ncjax.models._model import Model
from ncjax.models._observations import Observations, Tile, frequencies
from ncjax.models._parameters import Constraints
from ncjax.models._series import Series
from ncjax.models._units import ChangeOfUnits, Estimate
from ncjax.optimize._implicit import with_implicit_derivatives
from ncjax.optimize._minimise import Limits
from ncjax.optimize._status import Status, first_status


def estimate_batch(
    model: Model,
    optimizer: optax.GradientTransformation,
    limits: Limits,
    observations: Observations,
    constraints: Constraints,
    differentiable: bool = True,
) -> Estimate:
    """The estimates of a batch, in the caller's units.

    It never raises or stalls: each status says what happened. If it is to be `differentiable` in
    the data and the bounds, their window must be static.
    """
    free = jnp.sum(constraints.bounds.free, axis=1, dtype=observations.dtype)
    series = jax.vmap(model.prepare)(observations, lax.stop_gradient(constraints.bounds))
    assert series.observations.units is not None, "`prepare` must choose standard units"
    change = ChangeOfUnits.of(model.layout, series.observations.units)
    constraints = change.to_standard(constraints)
    # Under tracing, a bound that would have raised is NaN or out of order.
    bad_bounds = ~jnp.all(constraints.lower <= constraints.upper, axis=1)
    screened = first_status(
        (Status.INVALID_DATA, series.invalid | bad_bounds),
        (Status.TOO_FEW, model.has_too_few(series.n_obs, free)),
        (Status.DEGENERATE, series.degenerate),
    )

    problems = jax.vmap(model.problem)(series, constraints.bounds)
    constant = lax.stop_gradient((series, problems, constraints))
    solutions = model.maximise(*constant, screened, optimizer, lax.stop_gradient(limits))
    if differentiable:
        solutions = jax.vmap(with_implicit_derivatives)(problems, constraints.bounds, solutions)
    n_obs, n_exact = jax.vmap(_counts)(series)
    return change.from_standard(Estimate(solution=solutions, n_obs=n_obs, n_exact=n_exact))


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
