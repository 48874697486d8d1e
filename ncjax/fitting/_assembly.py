"""From the solver's flat estimates to a `FitResult`."""

from typing import Any

import jax
import numpy as np

from ncjax.fitting._job import Job
from ncjax.fitting._recipe import Recipe
from ncjax.fitting._result import FitResult
from ncjax.fitting.inputs._panel import Panel
from ncjax.models._model import Model, fitted_distribution
from ncjax.models._units import Estimate
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._status import Status
from ncjax.runtime._sums import dot
from ncjax.runtime.eager._buffers import as_jax


def _arrays(
    model: Model, batch_shape: tuple[int, ...], weighted: bool, bounds: Bounds, estimate: Estimate
) -> dict[str, Any]:
    """A result's fields by name. With NumPy arrays, no new batch shape needs a compilation."""
    (lower, upper), estimate = jax.tree.map(
        lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), (bounds, estimate)
    )
    solution = estimate.solution
    xp = solution.values.__array_namespace__()
    layout, failed = model.layout, xp.asarray(solution.status > Status.MAX_STEPS)
    # A bound is returned as it was given, not as it comes back from other units.
    values = xp.where(
        solution.side == 0, solution.values, xp.where(solution.side < 0, lower, upper)
    )
    params = layout.unpack(xp.where(failed[..., None], xp.nan, values))

    reported = model.reported
    known = solution.interior & ~failed[..., None] & reported.reshape((1,) * failed.ndim + (-1,))
    root = xp.where(known[..., None], solution.covariance_root, 1)
    size = xp.max(xp.abs(root), axis=-1)  # The squares of tiny errors would underflow.
    stderr = size * xp.sqrt(xp.sum((root / size[..., None]) ** 2, axis=-1))
    root, shown = root[..., reported, :], known[..., reported]
    covariance = root @ root.mT if xp is np else dot(root, root.mT)

    log_likelihood = xp.where(failed, xp.nan, -solution.objective)
    free = xp.sum(lower != upper, axis=-1, dtype=values.dtype)
    return {
        "params": params,
        "stderr": layout.unpack(xp.where(known, stderr, xp.nan)),
        "covariance": xp.where(shown[..., None] & shown[..., None, :], covariance, xp.nan),
        "log_likelihood": log_likelihood,
        "aic": 2 * free - 2 * log_likelihood,
        "bic": xp.log(xp.where(failed, 1, estimate.n_obs)) * free - 2 * log_likelihood,
        "n_obs": estimate.n_obs if weighted else estimate.n_obs.astype(int),
        "steps": solution.steps,
        "status": solution.status,
        "converged": solution.status <= Status.BOUNDARY,
        "_bounds": (lower, upper),
    }


_arrays_on_device = jax.jit(_arrays, static_argnums=(0, 1, 2))


def assemble(job: Job, estimate: Estimate, panel: Panel, recipe: Recipe) -> FitResult:
    """The job's result, from arrays with one leading axis of series."""
    model, dtype, weighted = job.model, job.dtype, job.data.weights is not None
    bounds = job.constraints.bounds
    with np.errstate(all="ignore"):
        bounds, estimate = jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, (bounds, estimate)
        )
        arguments = model, panel.batch_shape, weighted, bounds, estimate
        on_host = isinstance(estimate.n_obs, np.ndarray)
        arrays = (_arrays if on_host else _arrays_on_device)(*arguments)
    distribution = fitted_distribution(model, arrays["params"])
    arrays = as_jax(arrays) if on_host else arrays
    for name in ("params", "stderr"):  # JAX sorts a dict's keys.
        arrays[name] = {key: arrays[name][key] for key in model.layout.names}
    every = [(p.name, index) for p in model.layout for index in np.ndindex(p.shape)]
    entries = tuple(every[i] for i in np.flatnonzero(model.reported))
    components = recipe.covariate_names or panel.components

    def label(name: str, index: tuple[int, ...]) -> str:
        parts = [str(components[i] if components else i) for i in index]
        return f"{name}[{','.join(parts)}]" if index else name

    return FitResult(
        **arrays,
        distribution=distribution,
        family=model.name,
        parameter_names=tuple(label(*entry) for entry in entries),
        series_names=panel.names,
        _entries=entries,
        _setting=recipe,
    )
