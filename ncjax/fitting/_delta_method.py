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
from ncjax.runtime.eager._user_functions import trace


def _error(jacobian: Array, covariance: Array, reported: np.ndarray, is_known: Array) -> Array:
    """The delta-method standard error √(J·C·Jᵀ) for each row J of `jacobian`, shape (outputs,).

    `jacobian` is (outputs, scalar parameters), and the `covariance` C covers only the parameters in
    the mask `reported`. A parameter that `is_known`, being fixed or on a bound, contributes
    nothing. An output's error is infinite if it depends on a parameter of infinite variance, and
    otherwise NaN if it depends on one that has no variance.
    """
    # A known entry's slope may be infinite, as in β at 0.
    jacobian = jnp.where(is_known[None], 0, jacobian)
    variances, slopes = jnp.diagonal(covariance), jacobian[:, reported]
    has_error = jnp.isfinite(variances)
    is_infinite = jnp.any((slopes != 0) & (variances == jnp.inf)[None], axis=1)
    lacks_error = jnp.any((slopes != 0) & ~has_error[None], axis=1)
    lacks_error |= jnp.any((jacobian != 0) & ~reported[None], axis=1)
    covariance = jnp.where(has_error[:, None] & has_error[None], covariance, 0)
    variance = jnp.sum(dot(slopes, covariance) * slopes, axis=1)
    error = jnp.sqrt(jnp.maximum(variance, 0))
    return jnp.where(is_infinite, jnp.inf, jnp.where(lacks_error, jnp.nan, error))


def value_and_error(
    function: Callable[[Params], Any],
    model: BaseModel,
    rank: int,
    params: Params,
    covariance: Array,
    bounds: Bounds,
) -> tuple[Any, Any]:
    """The value of `function(params)` for each series, and its delta-method standard error.

    The arrays have `rank` batch axes. Both results are shaped like the function's, with those axes
    in front. A parameter on one of its `bounds` counts as known.
    """

    def of_vector(values: Array) -> tuple[Any, Any]:
        with explaining_tracers("the function"):
            result = function(NamedParams(model.layout.unpack(values)))
        return (jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(values.dtype), result),) * 2

    def of_series(params: Params, covariance: Array, bounds: Bounds) -> tuple[Any, Any]:
        values = model.layout.pack(params)
        has_failed = jnp.isnan(values).any()
        is_known = (values == bounds.lower) | (values == bounds.upper)
        traced = trace(lambda values: of_vector(values)[0], values).function
        differentiate = jax.jacrev if traced.is_reverse_only else jax.jacfwd
        jacobians, result = differentiate(of_vector, has_aux=True)(values)

        def error(jacobian: Array) -> Array:
            rows = jacobian.reshape(-1, len(values))
            errors = _error(rows, covariance, model.reported, is_known)
            return jnp.where(has_failed, jnp.nan, errors).reshape(jacobian.shape[:-1])

        return result, jax.tree.map(error, jacobians)

    with unchecked():
        return map_user_function(of_series, rank, params, covariance, bounds)
