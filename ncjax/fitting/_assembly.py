"""From the solver's flat estimates to a `FitResult`."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.fitting._elliptical_errors import reported_entries
from ncjax.fitting._families import Family
from ncjax.fitting._records import Constraints, Estimate
from ncjax.fitting._result import FitResult, Setting
from ncjax.fitting._status import Status


@jax.jit(static_argnums=(0, 1, 2))
def _arrays(
    family: Family,
    batch_shape: tuple[int, ...],
    weighted: bool,
    bounds: tuple[Array, Array],
    estimate: Estimate,
) -> dict[str, Any]:
    (lower, upper), estimate = jax.tree.map(
        lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), (bounds, estimate)
    )
    layout, failed = family.layout, estimate.status > Status.MAX_STEPS
    # A bound is returned as it was given, not as it comes back from other units.
    values = jnp.where(
        estimate.side == 0, estimate.values, jnp.where(estimate.side < 0, lower, upper)
    )
    params = layout.unpack(jnp.where(failed[..., None], jnp.nan, values))

    reported = reported_entries(family)
    known = estimate.interior & ~failed[..., None] & reported.reshape((1,) * failed.ndim + (-1,))
    root = jnp.where(known[..., None], estimate.root, 1)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(root), axis=-1))  # Tiny squares would underflow.
    stderr = size * jnp.sqrt(jnp.sum((root / size[..., None]) ** 2, axis=-1))
    root, shown = root[..., reported, :], known[..., reported]
    covariance = jnp.matmul(root, root.mT, precision=jax.lax.Precision.HIGHEST)

    log_likelihood = jnp.where(failed, jnp.nan, estimate.log_likelihood)
    free = jnp.sum(lower != upper, axis=-1, dtype=values.dtype)
    return {
        "distribution": family.law(params),
        "params": params,
        "stderr": layout.unpack(jnp.where(known, stderr, jnp.nan)),
        "covariance": jnp.where(shown[..., None] & shown[..., None, :], covariance, jnp.nan),
        "log_likelihood": log_likelihood,
        "aic": 2 * free - 2 * log_likelihood,
        "bic": jnp.log(jnp.where(failed, 1, estimate.n_obs)) * free - 2 * log_likelihood,
        "n_obs": estimate.n_obs if weighted else estimate.n_obs.astype(int),
        "steps": estimate.steps,
        "status": estimate.status,
        "converged": estimate.status <= Status.BOUNDARY,
        "_bounds": (lower, upper),
    }


def assemble(
    family: Family,
    estimate: Estimate,
    constraints: Constraints,
    dtype: np.dtype,
    batch_shape: tuple[int, ...],
    weighted: bool,
    series_names: tuple[Hashable, ...] | None,
    component_names: tuple[Hashable, ...] | None,
    setting: Setting,
) -> FitResult:
    """`component_names` label the entries of vector parameters: the covariates or the columns."""
    bounds, estimate = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf,
        (constraints[:2], estimate),
    )
    arrays = _arrays(family, batch_shape, weighted, tuple(bounds), estimate)
    for name in ("params", "stderr"):  # JAX sorts a dict's keys.
        arrays[name] = {key: arrays[name][key] for key in family.layout.names}
    every = [(p.name, index) for p in family.parameters for index in np.ndindex(p.shape)]
    entries = tuple(every[i] for i in np.flatnonzero(reported_entries(family)))

    def label(name: str, index: tuple[int, ...]) -> str:
        parts = [str(component_names[i] if component_names else i) for i in index]
        return f"{name}[{','.join(parts)}]" if index else name

    return FitResult(
        **arrays,
        family=family.name,
        parameter_names=tuple(label(*entry) for entry in entries),
        series_names=series_names,
        _entries=entries,
        _setting=setting,
    )
