"""From the solver's flat estimates to a `FitResult`."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from ncjax.fitting._elliptical_errors import reported_entries
from ncjax.fitting._families import Family
from ncjax.fitting._records import Constraints, Estimate
from ncjax.fitting._result import FitResult, Setting
from ncjax.fitting._status import Status
from ncjax.runtime._sums import dot


@jax.jit(static_argnums=0)
def _law(family: Family, params: dict[str, Array]) -> Any:
    """Compiled, so that the NaN of a failed series does not raise."""
    return family.law(params)


def _arrays(
    family: Family, batch_shape: tuple[int, ...], weighted: bool, bounds: Any, estimate: Estimate
) -> dict[str, Any]:
    """It takes NumPy arrays too, for which no new batch shape needs a compilation."""
    (lower, upper), estimate = jax.tree.map(
        lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), (bounds, estimate)
    )
    xp = estimate.values.__array_namespace__()
    layout, failed = family.layout, xp.asarray(estimate.status > Status.MAX_STEPS)
    # A bound is returned as it was given, not as it comes back from other units.
    values = xp.where(
        estimate.side == 0, estimate.values, xp.where(estimate.side < 0, lower, upper)
    )
    params = layout.unpack(xp.where(failed[..., None], xp.nan, values))

    reported = reported_entries(family)
    known = estimate.interior & ~failed[..., None] & reported.reshape((1,) * failed.ndim + (-1,))
    root = xp.where(known[..., None], estimate.root, 1)
    size = xp.max(xp.abs(root), axis=-1)  # The squares of tiny errors would underflow.
    stderr = size * xp.sqrt(xp.sum((root / size[..., None]) ** 2, axis=-1))
    root, shown = root[..., reported, :], known[..., reported]
    covariance = root @ root.mT if xp is np else dot(root, root.mT)

    log_likelihood = xp.where(failed, xp.nan, estimate.log_likelihood)
    free = xp.sum(lower != upper, axis=-1, dtype=values.dtype)
    return {
        "params": params,
        "stderr": layout.unpack(xp.where(known, stderr, xp.nan)),
        "covariance": xp.where(shown[..., None] & shown[..., None, :], covariance, xp.nan),
        "log_likelihood": log_likelihood,
        "aic": 2 * free - 2 * log_likelihood,
        "bic": xp.log(xp.where(failed, 1, estimate.n_obs)) * free - 2 * log_likelihood,
        "n_obs": estimate.n_obs if weighted else estimate.n_obs.astype(int),
        "steps": estimate.steps,
        "status": estimate.status,
        "converged": estimate.status <= Status.BOUNDARY,
        "_bounds": (lower, upper),
    }


_arrays_on_device = jax.jit(_arrays, static_argnums=(0, 1, 2))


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
    with np.errstate(all="ignore"):
        bounds, estimate = jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf,
            (constraints[:2], estimate),
        )
        arguments = family, batch_shape, weighted, bounds, estimate
        on_host = isinstance(estimate.values, np.ndarray)
        arrays = jax.device_put(_arrays(*arguments)) if on_host else _arrays_on_device(*arguments)
    for name in ("params", "stderr"):  # JAX sorts a dict's keys.
        arrays[name] = {key: arrays[name][key] for key in family.layout.names}
    every = [(p.name, index) for p in family.parameters for index in np.ndindex(p.shape)]
    entries = tuple(every[i] for i in np.flatnonzero(reported_entries(family)))

    def label(name: str, index: tuple[int, ...]) -> str:
        parts = [str(component_names[i] if component_names else i) for i in index]
        return f"{name}[{','.join(parts)}]" if index else name

    return FitResult(
        **arrays,
        distribution=_law(family, arrays["params"]),
        family=family.name,
        parameter_names=tuple(label(*entry) for entry in entries),
        series_names=series_names,
        _entries=entries,
        _setting=setting,
    )
