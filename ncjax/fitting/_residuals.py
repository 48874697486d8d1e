"""Evaluating a fitted model on data: new rows' covariates, each row's law, and normal scores."""

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._batch import Batch
from ncjax.distributions._names import with_names
from ncjax.fitting._batch import BatchLabels
from ncjax.fitting._recipe import Recipe
from ncjax.inputs._alignment import align_covariates, joined_covariates
from ncjax.inputs._containers import DataLike, Names, columns_of_frame, is_pandas, name_of
from ncjax.inputs._labels import Labelled, read_labelled, same_labels
from ncjax.inputs._numbers import Numbers
from ncjax.inputs._panel import Panel, Rows
from ncjax.inputs._reading import read_multivariate_panel, read_panel
from ncjax.inputs._views import padded
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data
from ncjax.models._parameters import Params
from ncjax.models.curves._definition import Curve
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._dtypes import promote
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager
from ncjax.runtime.eager._sweeps import elementwise_function
from ncjax.special._normal import erfcx, log_ndtr

# Below this log p, the quantile's asymptote is good to 10⁻³. Above it, p is a normal float32.
FAR_LOG_P = -60.0
# Newton's method squares that error, so these steps leave none.
QUANTILE_STEPS = 2


def _fitted_columns(value: DataLike, names: Names | None) -> DataLike:
    """Keep only the columns in `names` of a data frame, whose others may hold anything.

    A value that is not a frame with all those columns is returned unchanged.
    """
    if (
        not names
        or not (frame := columns_of_frame(value))
        or not set(names) <= set(frame.names or ())
    ):
        return value
    return {name: frame.items[(frame.names or ()).index(name)] for name in names}


def new_covariates(
    recipe: Recipe, covariates: DataLike | None, scale_covariates: DataLike | None
) -> Numbers:
    """Check the covariates of new rows, and join them as one array, (..., rows, columns).

    The location's columns come first and then the scale's, each in the order of the fit that
    `recipe` describes. A curve's scale covariate, sigma, is 1 by default.
    """
    arrays = {}
    if isinstance(recipe.definition, Curve) and recipe.design.scale_covariates:
        scale_covariates = 1.0 if scale_covariates is None else scale_covariates
    for argument, value, k, names in recipe.regressors(covariates, scale_covariates):
        table = read_labelled(_fitted_columns(value, names), argument)
        if table.values.ndim == 1 and k == 1 and not isinstance(value, Mapping):
            # A Series is a column, which its name labels, unless it is one row of the frame.
            is_column = name_of(value) is not None and not same_labels(table.axes[0], names)
            own = (name_of(value),) if is_column else None
            x = Labelled(table.values[:, None], (None, own)).arranged((names,), argument)
        else:
            x = table.arranged((names,), argument)
        if x.ndim < 2 or x.shape[-1] != k:
            raise ValueError(f"{argument} must have shape (rows, {k}), not {x.shape}")
        arrays[argument] = x
    shape = broadcast_or_explain(
        {f"the rows of {name}": x.shape[:-1] for name, x in arrays.items()}
    )
    xp = jnp if is_traced(arrays) else np
    whole = [xp.broadcast_to(x, (*shape, x.shape[-1])).astype(float) for x in arrays.values()]
    return xp.concatenate(whole, axis=-1)


@elementwise_function
def _normal_score(log_below: Array, log_above: Array) -> Array:
    """The standard normal quantile of a probability F, given log F and log(1 − F).

    The quantile is solved for from the smaller tail's logarithm, so it stays accurate far out.
    """
    log_below, log_above = promote(log_below, log_above)
    is_low = log_below < log_above
    log_p = jnp.where(is_low, log_below, log_above)
    is_finite = jnp.isfinite(log_p)
    target = jnp.where(is_finite, log_p, -1)
    present = lax.stop_gradient(target)
    # As z → −∞, z² = −2·log p − log(−4π·log p) + o(1).
    far = -jnp.sqrt(-2 * present - jnp.log(-4 * math.pi * present))
    z = jnp.where(present < FAR_LOG_P, far, jax.scipy.special.ndtri(jnp.exp(present)))
    for _ in range(QUANTILE_STEPS):
        z -= (log_ndtr(z) - target) * math.sqrt(math.pi / 2) * erfcx(-z * math.sqrt(0.5))
    z = jnp.where(is_finite, z, lax.stop_gradient(log_p))
    return jnp.where(is_low, z, -z)


def _aligned_covariates(
    panel: Panel, recipe: Recipe, covariates: DataLike | None, scale_covariates: DataLike | None
) -> Rows | None:
    """The location's and scale's covariates, aligned with the panel's series and joined by column.

    The columns are in the order of the fit that `recipe` describes. The result is None if that fit
    had no covariates.
    """
    kinds = []
    for argument, value, k, names in recipe.regressors(covariates, scale_covariates, panel):
        rows, own = align_covariates(panel, _fitted_columns(value, names), argument)
        arrays: list[Numbers] = rows if isinstance(rows, list) else [rows]
        arrays = [Labelled(x, (own,)).arranged((names,), argument) for x in arrays]
        if arrays[0].shape[-1] != k:
            raise ValueError(f"{argument} must have {k} columns, not {arrays[0].shape[-1]}")
        kinds.append(arrays if isinstance(rows, list) else arrays[0])
    return joined_covariates(*kinds)


def _pairs(batch: BatchLabels, panel: Panel) -> tuple[np.ndarray, ...]:
    """Match a batch of fits to the panel's series, by name or else by broadcasting.

    The result is two arrays of one shape: each pair's flat index among the fits, and among the
    series.
    """
    fits = np.arange(batch.size).reshape(batch.shape)
    has_choice = batch.shape or panel.batch_shape  # One fit takes one series of any name.
    if has_choice and (places := panel.places_among(batch.names, "the fit")) is not None:
        fits = fits.ravel()[places]
    try:
        broadcast_or_explain({"the fit's batch": fits.shape, "the data's": panel.batch_shape})
    except ValueError as error:
        raise ValueError(f"{error}. If each column is a series, pass axis=0") from None
    return np.broadcast_arrays(fits, np.arange(len(panel.rows)).reshape(panel.batch_shape))


def _like(data: DataLike, panel: Panel, scores: Numbers) -> Any:
    """Rearrange `scores`, (*batch, length), into the layout and labels of the caller's `data`.

    `panel` is `data` as it was read. If the scores' batch shape is not the panel's, they stay a
    plain array with the observations last.
    """
    is_alike = scores.shape[:-1] == panel.batch_shape
    pandas = None if is_traced(scores) else sys.modules.get("pandas")
    if is_alike and (panel.ragged or (panel.indices and panel.names)):
        rows = []
        for row, own, index in zip(scores, panel.rows, panel.indices or (), strict=True):
            row = row[: len(own)]
            rows.append(as_jax(row) if index is None or not pandas else pandas.Series(row, index))
        is_list = isinstance(data, list | tuple)
        return rows if is_list else dict(zip(panel.names or (), rows, strict=True))
    if is_alike:
        scores = scores.__array_namespace__().moveaxis(scores, -1, panel.axis)
    if is_alike and pandas and is_pandas(data):
        if data.ndim == 1:
            return pandas.Series(scores, data.index, name=data.name)
        return pandas.DataFrame(scores, data.index, data.columns)
    return as_jax(np.ascontiguousarray(scores)) if isinstance(scores, np.ndarray) else scores


class Paired(NamedTuple):
    """Series of data, each paired with its fit. The arrays have their common batch in front.

    Attributes:
        panel: The data as they were read.
        params: The estimates, and any state before the first observation.
        data: The values and the covariates, padded with NaN to one length.
    """

    panel: Panel
    params: Params
    data: Data


def pair_with_fits(
    model: BaseModel,
    params: Params,
    batch: BatchLabels,
    recipe: Recipe,
    data: DataLike,
    axis: int,
    covariates: DataLike | None,
    scale_covariates: DataLike | None,
) -> Paired:
    """Read the data, and match their series to a result's by name, or else by broadcasting.

    `model`, `params`, `batch` and `recipe` are the result's model, estimates, batch shape and
    labels, and call settings. The returned record holds the data and covariates as read, with the
    estimates matched to each series.
    """
    if batch.ends is not None:
        raise ValueError("each window has its own law: pick one first, as in result[..., -1]")
    panel = (read_multivariate_panel if model.event_rank else read_panel)(data, axis)
    if model.is_ordered:
        panel.check_oldest_first("data")
    given = Data(
        panel.rows, covariates=_aligned_covariates(panel, recipe, covariates, scale_covariates)
    )
    fits, series = _pairs(batch, panel)
    xp, rank = np if is_eager(params, given) else jnp, len(batch.shape)
    params = {
        name: xp.asarray(value).reshape(batch.size, *value.shape[rank:])[fits, ...]
        for name, value in params.items()
    }
    dtype = next(iter(params.values())).dtype
    chosen = (None if rows is None else padded(rows, dtype, xp)[series] for rows in given)
    return Paired(panel, params, Data._make(chosen))


def fitted_laws(model: BaseModel, paired: Paired, components: Names | None) -> Any:
    """Each observation's fitted distribution, with the batch shape (*batch, observations).

    `paired` holds the data as read, with each series' estimates. `components` are the names of a
    multivariate fit's columns. Another library's distribution is returned as the model built it, so
    its last batch axis may have length 1.
    """
    laws, shape = model.laws(paired.params, paired.data), paired.data.values.shape
    if not isinstance(laws, Batch):
        return laws
    if laws.batch_shape != (shape := shape[: len(shape) - model.event_rank]):
        laws = laws[..., np.zeros(shape[-1], int)]
    is_named = len(shape) == 2 and shape[:1] == paired.panel.batch_shape
    series = paired.panel.names if is_named else None
    return with_names(laws, series=series, components=components)


def normal_scores(model: BaseModel, paired: Paired, data: DataLike) -> Any:
    """The normal score Φ⁻¹(F(y)) of each observation y, laid out like `data`.

    F is the observation's fitted CDF, and Φ the standard normal's. `paired` holds the data as read,
    with each series' estimates.
    """
    scores = _normal_score(*model.log_tails(paired.params, paired.data))
    return _like(data, paired.panel, np.array(scores) if is_eager(scores) else scores)
