"""Building a `FitResult` from the solver's estimates, which have one leading axis of series."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from ncjax.fitting._entries import EntryNames
from ncjax.fitting._job import Job
from ncjax.fitting._recipe import Recipe
from ncjax.fitting._result import FitResult
from ncjax.inputs._numbers import compact_broadcast_rows
from ncjax.inputs._panel import Panel
from ncjax.models._model import BaseModel, fitted_distribution
from ncjax.models._parameters import Kind
from ncjax.models._units import Estimate
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._sharing import Sharing
from ncjax.optimize._status import Status
from ncjax.runtime._devices import on_plain_arrays
from ncjax.runtime._sums import dot
from ncjax.runtime._trees import without_gradient
from ncjax.runtime.eager._buffers import as_jax


def _counted(sharing: Sharing | None, is_free: Array, failed: Array, dtype: np.dtype) -> Array:
    """Each scalar parameter's contribution to its series' parameter count, (series, scalars).

    A free scalar counts as 1 and a fixed one as 0. A shared one counts as 1/N, where N is the
    number of series that have not `failed`. `is_free` masks the scalars that are not fixed, and
    `sharing` says which are common to all series, if any.
    """
    if sharing is None:
        return is_free.astype(dtype)
    xp = is_free.__array_namespace__()
    share = 1 / xp.maximum((~failed).sum(), 1).astype(dtype)
    return xp.where(sharing.is_shared[None], share, is_free.astype(dtype))


def _corrections(
    model: BaseModel, sharing: Sharing | None, counted: Array, n_obs: Array, failed: Array
) -> Array | float:
    """The degrees-of-freedom factor on each standard error, (series, scalar parameters, 1).

    A curve's own parameters get √(n/(n − k)), for n observations and k of them estimated, unless
    the noise's scale is fixed. For a parameter that the series share, or with a shared scale, n and
    k are totals over the batch. Other parameters get 1, and a model with none to correct gets the
    scalar 1.0. `counted` is each scalar's contribution to k, and `failed` masks the series left out
    of the totals.
    """
    if not model.corrected.any():
        return 1.0
    xp, corrected = counted.__array_namespace__(), model.corrected[None]
    n_obs, used = xp.where(failed, 1, n_obs), xp.where(corrected, counted, 0).sum(axis=1)
    factors, is_scale = (
        xp.sqrt(n_obs / xp.maximum(n_obs - used, 1))[:, None],
        model.layout.mask(Kind.SCALE),
    )
    if sharing is not None:
        points, used = (xp.where(failed, 0, each).sum() for each in (n_obs, used))
        is_pooled = sharing.is_shared | np.any(sharing.is_shared & is_scale)
        whole = xp.sqrt(xp.maximum(points, 1) / xp.maximum(points - used, 1))
        factors = xp.where(is_pooled[None], whole, factors)
    is_estimated = xp.any((counted > 0) & is_scale[None], axis=1)
    return xp.where(corrected & is_estimated[:, None], factors, 1)[..., None]


def _fields(
    model: BaseModel, sharing: Sharing | None, weighted: bool, bounds: Bounds, estimate: Estimate
) -> dict[str, Any]:
    """The array fields of a `FitResult` by name, with one leading axis of series.

    They come from the solver's `estimate`. `sharing` says which parameters are common to all
    series, and `weighted` whether the data had weights, so that `n_obs` stays a float. NumPy inputs
    are processed in NumPy, which avoids a compilation.
    """
    solution, presample = estimate.solution, estimate.presample
    xp = solution.values.__array_namespace__()
    lower, upper = (xp.broadcast_to(end, solution.values.shape) for end in bounds)
    layout, failed = model.layout, xp.asarray(solution.status > Status.MAX_STEPS)
    # An estimate on a bound takes the caller's exact value, without rounding from the units.
    ends = xp.where(solution.side < 0, lower, upper)
    if sharing is not None and len(ends):  # A shared entry keeps within every series' bounds.
        common = xp.where(solution.side[0] < 0, lower.max(axis=0), upper.min(axis=0))
        ends = sharing.put(ends, sharing.take(common))
    values = xp.where(solution.side == 0, solution.values, ends)
    params = layout.unpack(xp.where(failed[..., None], xp.nan, values))

    reported = model.reported
    known = solution.interior & ~failed[..., None] & reported[None]
    counted = _counted(sharing, lower != upper, failed, values.dtype)
    root = solution.covariance_root * _corrections(model, sharing, counted, estimate.n_obs, failed)
    root = xp.where(known[..., None], root, 1)
    # Each row is divided by its size, since the squares of tiny errors would underflow. The size is
    # held constant: a maximum's derivative is 0/0 if XLA rounds two copies of a value differently.
    size = without_gradient(xp.max(xp.abs(root), axis=-1))
    stderr = size * xp.sqrt(xp.sum((root / size[..., None]) ** 2, axis=-1))
    root, shown = root[..., reported, :], known[..., reported]
    covariance = xp.where(shown[..., None] & shown[..., None, :], dot(root, root.mT), xp.nan)
    stderr = xp.where(known, stderr, xp.nan)
    if solution.undetermined is not None:
        lost = solution.undetermined & ~failed[..., None]
        fill = np.where(np.eye(len(reported)), np.inf, np.nan).astype(values.dtype)[None]
        covariance = xp.where(lost[..., None] | lost[..., None, :], fill, covariance)
        stderr = xp.where(lost, xp.inf, stderr)

    log_likelihood = xp.where(failed, xp.nan, -solution.objective)
    free = counted.sum(axis=-1)
    return {
        "params": params,
        "stderr": layout.unpack(stderr),
        "covariance": covariance,
        "log_likelihood": log_likelihood,
        "aic": 2 * free - 2 * log_likelihood,
        "bic": xp.log(xp.where(failed, 1, estimate.n_obs)) * free - 2 * log_likelihood,
        "n_obs": estimate.n_obs if weighted else estimate.n_obs.astype(int),
        "steps": solution.steps,
        "status": solution.status,
        "converged": solution.status <= Status.BOUNDARY,
        "_bounds": (lower, upper),
        "state": {} if presample is None else {"start": xp.where(failed, xp.nan, presample)},
    }


def _in_batch_shape(shape: tuple[int, ...], fields: dict[str, Any]) -> dict[str, Any]:
    """Reshape the leading axis of every field to the batch shape `shape`."""
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), fields)


@jax.jit(static_argnums=(0, 1, 2, 3))
def _on_device(
    shape: tuple[int, ...], model: BaseModel, sharing: Sharing | None, weighted: bool, *arrays: Any
) -> dict[str, Any]:
    """Compute the array fields of a `FitResult` under `jit`, by name, in the batch shape `shape`.

    `arrays` are the parameters' `Bounds` and the solver's `Estimate`. `sharing` says which
    parameters are common to all series, and `weighted` whether the data had weights.
    """
    leaves, structure = jax.tree.flatten(arrays)

    def fields(*leaves: Array) -> dict[str, Any]:
        return _fields(model, sharing, weighted, *jax.tree.unflatten(structure, leaves))

    return _in_batch_shape(shape, on_plain_arrays(fields, leaves, rank=1))


def assemble(job: Job, estimate: Estimate, panel: Panel, recipe: Recipe) -> FitResult:
    """Build the job's `FitResult` from an estimate with one leading axis of series.

    `panel` supplies the batch's shape and labels, and `recipe` the call's settings, which the
    result keeps for refits.
    """
    model, dtype, weighted = job.model, job.dtype, job.data.weights is not None
    bounds, on_host = job.constraints.bounds, isinstance(estimate.n_obs, np.ndarray)
    bounds = bounds if on_host else jax.tree.map(compact_broadcast_rows, bounds)
    with np.errstate(all="ignore"):
        bounds, estimate = jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, (bounds, estimate)
        )
        arguments = model, job.method.sharing, weighted, bounds, estimate
        if on_host:
            arrays = _in_batch_shape(panel.batch_shape, _fields(*arguments))
        else:
            arrays = _on_device(panel.batch_shape, *arguments)
    distribution = fitted_distribution(model, arrays["params"] | arrays.pop("state"))
    arrays = as_jax(arrays)
    for name in ("params", "stderr"):  # JAX sorts a dict's keys.
        arrays[name] = {key: arrays[name][key] for key in model.layout.names}
    entries = tuple(itertools.compress(model.layout.entries, model.reported))
    names = EntryNames(
        model, recipe.covariate_names, recipe.scale_covariate_names, panel.components
    )
    return FitResult(
        **arrays,
        distribution=distribution,
        family=model.name,
        parameter_names=tuple(map(names.label, entries)),
        series_names=panel.names,
        _entries=entries,
        _setting=recipe,
    )
