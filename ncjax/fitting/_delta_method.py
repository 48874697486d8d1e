"""The delta method: a function f of the estimates has the variance J·C·Jᵀ, where J is ∂f/∂θ."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._constraints import unchecked
from ncjax.models._model import BaseModel
from ncjax.models._parameters import Params
from ncjax.models.user._laws import NamedParams, explaining_tracers
from ncjax.optimize._coordinates import Bounds
from ncjax.runtime._sums import dot
from ncjax.runtime.eager._sweeps import map_user_function


def _error(jacobian: Array, covariance: Array, reported: np.ndarray, free: Array) -> Array:
    """√(J·C·Jᵀ) for each row of J, (count, entries). C covers the entries that are `reported`."""
    is_unreported = jnp.any((jacobian != 0) & (free & ~reported)[None], axis=1)
    variances, slopes = jnp.diagonal(covariance), jacobian[:, reported]
    is_infinite = jnp.any((slopes != 0) & (variances == jnp.inf)[None], axis=1)
    # An entry without a variance is known, and its slope may be infinite, as in β at 0.
    has_error = jnp.isfinite(variances)
    slopes = jnp.where(has_error[None], slopes, 0)
    covariance = jnp.where(has_error[:, None] & has_error[None], covariance, 0)
    variance = jnp.sum(dot(slopes, covariance) * slopes, axis=1)
    error = jnp.sqrt(jnp.maximum(variance, 0))
    return jnp.where(is_infinite, jnp.inf, jnp.where(is_unreported, jnp.nan, error))


def value_and_error(
    function: Callable[[Params], Any],
    model: BaseModel,
    rank: int,
    params: Params,
    covariance: Array,
    bounds: Bounds,
) -> tuple[Any, Any]:
    """`FitResult.delta_method`, for arrays with this many batch axes."""

    def of_vector(values: Array) -> tuple[Any, Any]:
        with explaining_tracers("the function"):
            result = function(NamedParams(model.layout.unpack(values)))
        return (jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(values.dtype), result),) * 2

    def of_series(params: Params, covariance: Array, bounds: Bounds) -> tuple[Any, Any]:
        values = model.layout.pack(params)
        has_failed = jnp.isnan(values).any()
        jacobians, result = jax.jacfwd(of_vector, has_aux=True)(values)

        def error(jacobian: Array) -> Array:
            rows = jacobian.reshape(-1, len(values))
            errors = _error(rows, covariance, model.reported, bounds.free)
            return jnp.where(has_failed, jnp.nan, errors).reshape(jacobian.shape[:-1])

        return result, jax.tree.map(error, jacobians)

    with unchecked():
        return map_user_function(of_series, rank, params, covariance, bounds)
