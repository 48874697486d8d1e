"""Refitting series that are drawn from fitted laws."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from ncjax.fitting._fit import Call, read_call
from ncjax.fitting._job import Job
from ncjax.fitting._recipe import Recipe
from ncjax.fitting._result import (
    FitResult,
    batch_of,
    bounds_of,
    model_of,
    params_and_state,
    recipe_of,
)
from ncjax.inference._blocks import blocks_of, rows_of
from ncjax.inputs._alignment import (
    align_covariates,
    covariates_of_each,
    joined_covariates,
    read_covariates,
)
from ncjax.inputs._containers import DataLike, Names
from ncjax.inputs._panel import Panel
from ncjax.inputs._views import padded, take_rows
from ncjax.models._observations import Data
from ncjax.models._parameters import Kind
from ncjax.models._registry import find_model
from ncjax.runtime._arguments import check_count
from ncjax.runtime._trees import is_traced

Kept = TypeVar("Kept")
# A function from series' flat indices to their covariates, (series, length, k), with NaN in unused
# rows.
DesignOf = Callable[[np.ndarray], np.ndarray]

# Values simulated at once: 64 MB of float64.
BLOCK_VALUES = 2**23


def _refitter(result: FitResult) -> Callable[[Data, np.ndarray], FitResult]:
    """A function that fits simulated data with the settings that gave `result`.

    The function takes data, (draws, series, length, ...), and those series' flat indices in
    `result`. It returns their `FitResult`, of batch shape (draws, series).
    """
    layout, recipe = model_of(result).layout, recipe_of(result)
    search, names = recipe.search_options(), recipe.constrained
    # A user's own start may not suit a simulated series, but its true parameters always do.
    starts = {name: result.params[name] for name in layout.named(Kind.UNKNOWN)}

    def refit(data: Data, rows: np.ndarray) -> FitResult:
        lower, upper = map(layout.unpack, rows_of(result, bounds_of(result), rows))
        fixed = {name: lower[name] for name in names if np.all(lower[name] == upper[name])}
        bounds = {name: (lower[name], upper[name]) for name in names - set(fixed)}
        x = z = None
        if data.covariates is not None:
            kinds = np.split(data.covariates, [recipe.design.covariates], axis=-1)
            x, z = (kind if kind.shape[-1] else None for kind in kinds)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* series failed to fit", RuntimeWarning)
            call = read_call(
                data.values,
                recipe.definition or find_model(result.family).with_parameters(result.params),
                covariates=x,
                scale_covariates=z,
                fixed=fixed,
                bounds=bounds,
                init=rows_of(result, starts, rows),
                **search,
            )
            return call.result(progress=False)

    return refit


def _of_one_kind(
    source: FitResult, covariates: DataLike, argument: str, names: Names | None
) -> np.ndarray:
    """Read the location's or the scale's covariates for the fit `source`, as (series, length, k).

    The array is padded with NaN, and is in the fit's order of series and of its k columns, whose
    labels are `names`. `argument` names the covariates in errors.
    """
    count = source.status.size
    panel = Panel(
        rows=np.empty((count, 0)),
        batch_shape=source.status.shape,
        names=source.series_names,
        indices=[None] * count,
    )
    if tables := covariates_of_each(panel, covariates, argument):
        return padded([table.arranged((names,), argument) for table in tables], np.dtype(float))
    array = read_covariates(covariates, argument).arranged((names,), argument)
    panel = dataclasses.replace(panel, rows=np.broadcast_to(0.0, (count, array.shape[-2])))
    return np.asarray(align_covariates(panel, array, argument)[0], float)


def _counts(source: FitResult) -> np.ndarray:
    """Each series' number of observations, rounded to an integer, (series,); 0 if not finite."""
    return np.nan_to_num(np.round(rows_of(source, source.n_obs)), posinf=0).astype(int)


def given_design(
    source: FitResult, covariates: DataLike | None, scale_covariates: DataLike | None
) -> DesignOf | None:
    """Check the covariates that a caller gives again for the fit `source`, and return a look-up.

    The look-up maps series' flat indices to their location and scale covariates, joined as (series,
    length, columns). The result is None if the fit had no covariates. A ValueError is raised unless
    the columns, and each series' rows without NaN, are as many as the fit used.
    """
    kinds = recipe_of(source).regressors(covariates, scale_covariates)
    if not kinds:
        return None
    if batch_of(source).ends is not None:
        raise ValueError("each window has its own covariates: pick one, as in result[..., -1]")
    arrays = [_of_one_kind(source, value, argument, names) for argument, value, _, names in kinds]
    if len({array.shape[:2] for array in arrays}) > 1:
        raise ValueError("covariates and scale_covariates must have the same rows")
    design = np.asarray(joined_covariates(*arrays))
    columns = sum(count for _, _, count, _ in kinds)
    complete = np.sum(~np.isnan(design).any(axis=2), axis=1)
    if design.shape[2] != columns or np.any(complete != _counts(source)):
        raise ValueError(
            "covariates must hold just the columns and rows that the fit used: "
            "put NaN in the rows that were left out, and repeat those with weights"
        )
    return design.__getitem__


def _is_used(data: Data) -> np.ndarray:
    """A mask of univariate data's non-missing values whose weight, if any, is positive."""
    is_present = ~np.isnan(data.values)
    return is_present if data.weights is None else is_present & (data.weights > 0)


def has_frequencies(job: Job) -> bool:
    """Whether any of the job's non-missing values has a positive, finite weight other than 1."""
    if job.data.weights is None:
        return False
    for _, data in blocks_of(job, float):
        weights = np.asarray(data.weights)[_is_used(data)]
        if np.any(np.isfinite(weights) & (weights != 1)):
            return True
    return False


def used_design(call: Call) -> DesignOf | None:
    """A function from series' flat indices to their covariates, or None if the call has none.

    The covariates are (series, length, columns), with NaN in rows whose value is missing or whose
    weight is not positive.
    """
    job = call.job
    if job.data.covariates is None:
        return None
    length = int(job.lengths.max())

    def design_of(series: np.ndarray) -> np.ndarray:
        chosen = (take_rows(rows, series) for rows in job.data)
        copies = (rows if rows is None else padded(rows, float, length=length) for rows in chosen)
        data: Data[np.ndarray] = Data._make(copies)
        return np.where(_is_used(data)[..., None], np.asarray(data.covariates), np.nan)

    return design_of


def check_simulation(arrays: object, recipe: Recipe, count: int, key: Array, draws: int) -> None:
    """Raise unless new series can be simulated from a fit of `count` series, and refitted.

    Neither the pytree `arrays` nor `key` may be traced, `draws` and `count` must be positive, and
    the fit's settings, `recipe`, must have no censoring, priors or shared parameters.
    """
    if is_traced(arrays, key):
        raise TypeError("simulation works in blocks from the host, so it cannot be traced")
    if not isinstance(key, Array | np.ndarray):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
    check_count("draws", draws)
    recipe.refuse_shared_or_priors("simulating and refitting")
    if recipe.design.censored:
        raise ValueError(
            "a censored fit cannot be simulated, since it does not model the censoring"
        )
    if not count:
        raise ValueError("there are no series to simulate")


def check_call(call: Call, key: Array, draws: int) -> None:
    """Raise unless series can be simulated from the call's fit, without first running that fit.

    Tracing, censoring, priors, shared parameters, an empty batch, a bad `key` or `draws`, and a
    regression with weights other than 0 and 1 are refused.
    """
    job = call.job
    arrays = job.data, job.constraints, job.settings
    check_simulation(arrays, call.recipe, len(job.lengths), key, draws)
    if job.data.covariates is not None and has_frequencies(job):
        raise ValueError(
            "a regression is simulated once for each row, so its weights must be 0 or 1: "
            "repeat the rows instead"
        )


def monte_carlo_p_value(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """The Monte Carlo p-value (1 + b)/(1 + n), where b of n simulated statistics reach `observed`.

    The simulations lie along the last axis, and NaNs are left out. The p-value is NaN if `observed`
    is, or if n is 0. Counting the observed statistic as one more draw makes the p-value valid.
    """
    extreme = np.sum(simulated >= observed[..., None], axis=-1)
    count = np.sum(~np.isnan(simulated), axis=-1)
    is_known = ~np.isnan(observed) & (count > 0)
    return np.where(is_known, (1 + extreme) / (1 + count), np.nan).astype(observed.dtype)


def _length(source: FitResult, counts: np.ndarray) -> int:
    """The length at which to simulate from the fit `source`, whose series have `counts` values.

    The fit has no covariates. The length is the largest count, and for a user's model at least the
    length that was fitted. A ValueError is raised if such a model's law may depend on position and
    values were missing.
    """
    recipe, longest = recipe_of(source), max(int(counts.max()), 1)
    if recipe.definition is None:
        return longest
    is_by_place = source.distribution is None and not model_of(source).is_ordered
    if is_by_place and np.any((counts != recipe.length) & (counts > 0)):
        raise ValueError(
            "this model's law may differ among the observations, and a result does not know which "
            "were missing: pass what it depends on, such as the time, as covariates. If the "
            "observations share one law, make its class a pytree"
        )
    return max(longest, recipe.length)  # The fit's own length needs no new program.


def refit_simulated(
    fits: Sequence[FitResult],
    key: Array,
    draws: int,
    design_of: DesignOf | None,
    keep: Callable[..., Kept],
) -> Kept:
    """Simulate series from the first of `fits`, and refit them, in bounded memory.

    Call `check_simulation` first.

    Args:
        fits: The fits to repeat on every simulated series, each with its own family and settings.
        key: A JAX random key.
        draws: The number of series to simulate from each law.
        design_of: The look-up of each series' covariates, or None.
        keep: A function of the simulated `Data` and then one refit for each of `fits`. It returns
            the arrays to keep.

    Returns:
        The arrays that `keep` returned, each with shape (*batch, draws, ...).
    """
    source = fits[0]
    counts = np.where(rows_of(source, source.converged), _counts(source), 0)
    length = _length(source, counts) if design_of is None else design_of(np.arange(1)).shape[1]
    event_shape = recipe_of(source).design.event_shape
    # A block is `n_draws` draws from each of `n_series` series. All blocks have one shape.
    room = max(BLOCK_VALUES // (length * math.prod(event_shape)), 1)
    n_draws = math.ceil(draws / math.ceil(draws / room))
    n_series = min(max(room // n_draws, 1), len(counts))
    model, refitters = model_of(source), [_refitter(result) for result in fits]
    dtype, numbers = source.aic.dtype, itertools.count()

    def block(first: int) -> Kept:
        rows = np.arange(first, first + n_series) % len(counts)
        params = rows_of(source, params_and_state(source), rows)
        x = None if design_of is None else design_of(rows)
        values = np.broadcast_to(np.array(np.nan, dtype), (n_series, length, *event_shape))
        blank = Data(values, covariates=x if x is None else x.astype(dtype))
        data = model.simulate(params, jax.random.fold_in(key, next(numbers)), n_draws, blank)
        if x is None:
            data[:, np.arange(length) >= counts[rows, None]] = np.nan
        else:
            data[:, counts[rows] == 0] = np.nan
            x = np.broadcast_to(x, (n_draws, *x.shape))
        drawn = Data(values=data, covariates=x)
        return jax.device_get(keep(drawn, *(refit(drawn, rows) for refit in refitters)))

    def join(axis: int, pieces: list[Kept]) -> Kept:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *pieces)

    def all_draws(first: int) -> Kept:
        return join(0, [block(first) for _ in range(0, draws, n_draws)])

    def arrange(leaf: np.ndarray) -> np.ndarray:
        leaf = leaf[:draws, : len(counts)].swapaxes(0, 1)
        return leaf.reshape(source.status.shape + leaf.shape[1:])

    kept = join(1, [all_draws(first) for first in range(0, len(counts), n_series)])
    return jax.tree.map(arrange, kept)
