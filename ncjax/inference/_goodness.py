"""The test of Anderson and Darling (1954), with a simulated p-value.

With the values' fitted probabilities F and their upper tails S = 1 − F, each in rising order,

    A² = −n − Σ (2i − 1)·(log Fᵢ + log Sᵢ)/n.

The null distribution of A² depends on the family, the shape and what was estimated, so tables do
not apply. It is found by refitting draws from the fitted law.
"""

import dataclasses
import functools
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, final

import jax
import numpy as np
from jax import Array

from ncjax.fitting._batch import BatchLabels, Ends
from ncjax.fitting._fit import check_fit_options, read_call
from ncjax.fitting._result import FitResult, model_of
from ncjax.fitting._tables import frame_of
from ncjax.inference._blocks import measure_series, rows_of
from ncjax.inference._by_series import BySeries
from ncjax.inference._simulation import (
    check_call,
    has_frequencies,
    monte_carlo_p_value,
    refit_simulated,
    used_design,
)
from ncjax.inputs._containers import DataLike
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data
from ncjax.models._parameters import Params
from ncjax.models._registry import find_univariate_model
from ncjax.models.user._definition import Model
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import STATIC
from ncjax.runtime.eager._buffers import as_jax

if TYPE_CHECKING:
    from pandas import DataFrame


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GoodnessOfFit(BySeries):
    """Anderson–Darling tests: a pytree of arrays with the batch's shape.

    The result is indexed by label or position, as a `FitResult` is.

    Attributes:
        statistic: A², which is large if the family fits badly. It is NaN if the fit failed.
        p_value: The share of refits, and of the fit itself, whose A² is at least as large.
            It is NaN if no refit converged.
        n_converged: How many of the refits converged. The others are left out.
        series_names: The names that the data gave the series, or None.
    """

    statistic: Array
    p_value: Array
    n_converged: Array
    series_names: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC, repr=False)
    _ends: Ends | None = dataclasses.field(metadata=STATIC, repr=False)
    _numbered_ends: bool = dataclasses.field(default=False, metadata=STATIC, repr=False)

    def _batch(self) -> BatchLabels:
        return BatchLabels.of(
            self.statistic.shape, self.series_names, self._ends, self._numbered_ends
        )

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame of `statistic`, `p_value` and `n_converged`, with a row per series."""
        names = ("statistic", "p_value", "n_converged")
        return frame_of({n: np.ravel(getattr(self, n)) for n in names}, self._batch().frame_index())


def _ranked_mean(logs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The Anderson–Darling sum Σ (2i − 1)·logsᵢ/n along the last axis, and the count n.

    Here i is a value's rank from 1, in rising order, and NaNs are left out. `weights`, if given,
    are frequencies.
    """
    if weights is None:
        logs = np.sort(logs, axis=-1)
        weights = np.ones(logs.shape)
    else:
        order = np.argsort(logs, axis=-1)
        logs, weights = (np.take_along_axis(array, order, -1) for array in (logs, weights))
    weights = np.where(np.isnan(logs), 0, weights)
    # Over the w ranks that end at c, 2i − 1 adds up to w·(2c − w).
    factors, count = weights * (2 * np.cumsum(weights, axis=-1) - weights), weights.sum(axis=-1)
    return np.sum(factors * np.where(weights > 0, logs, 0), axis=-1) / count, count


def _statistic(model: BaseModel, params: Params, data: Data) -> np.ndarray:
    """Each series' Anderson–Darling statistic, for parameters and data with one axis of series."""
    with np.errstate(all="ignore"):
        (below, n), (above, _) = (
            _ranked_mean(np.asarray(logs, float), data.weights)
            for logs in model.log_tails(params, data)
        )
    return -n - below - above


def _of_draws(data: Data, result: FitResult) -> np.ndarray:
    """The Anderson–Darling statistic of each simulated series, under its own refit in `result`.

    The statistic is NaN where the refit did not converge.
    """
    statistic = _statistic(model_of(result), *rows_of(result, (result.params, data)))
    return np.where(result.converged, statistic.reshape(result.status.shape), np.nan)


@without_debug_checks
def goodness_of_fit(
    data: DataLike, family: str | Model, key: Array, *, draws: int = 1000, **fit_options: Any
) -> GoodnessOfFit:
    """Test whether each series is a sample from some law of the family.

    The statistic is Anderson and Darling's, which weighs the tails heavily. The test takes the
    values to be independent and continuous, so ties and clustered volatility count against it.

    Args:
        data: The series, in any form that `fit` takes.
        family: A univariate family, or a `Model` of your own.
        key: A JAX random key.
        draws: The number of series to simulate from each fitted law, and to refit.
        **fit_options: Any other argument of `fit`, except `censored`, `shared` and `priors`. A
            weight other than 0 or 1 counts as ties, so it warns; a regression refuses it.

    Returns:
        A `GoodnessOfFit` with the statistic and its p-value, each of the batch's shape. The p-value
        is never below 1/(`draws` + 1).

    Raises:
        TypeError: If an option is unknown or has the wrong type, `key` is not an array, or the call
            is traced.
        ValueError: If the family is multivariate, `draws` is not a positive integer, there are no
            series, an option is one that this test refuses, or `fit` rejects a value.

    Examples:
        >>> levels, key = ncjax.datasets.manaus(), jax.random.key(0)
        >>> print(f"{ncjax.goodness_of_fit(levels, 'normal', key, draws=99).p_value:.2f}")
        0.01
    """
    if not isinstance(family, Model):
        find_univariate_model(family)
    check_fit_options("goodness_of_fit", fit_options)
    progress = fit_options.pop("progress", False)
    call = read_call(data, family, **fit_options)
    check_call(call, key, draws)
    if has_frequencies(call.job):
        message = (
            "weights other than 0 and 1 count as ties, which the simulated series lack, "
            "so the p-value is not valid: it rejects a true family too often"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    result = call.result(progress)
    simulated = refit_simulated([result], key, draws, used_design(call), _of_draws)
    statistic = functools.partial(_statistic, model_of(result))
    observed = measure_series(statistic, call.job, result, call.job.dtype)
    observed = np.where(result.converged, observed, np.nan)
    p_value = monte_carlo_p_value(observed, simulated)
    return GoodnessOfFit(
        statistic=as_jax(observed.astype(call.job.dtype)),
        p_value=as_jax(p_value.astype(call.job.dtype)),
        n_converged=as_jax(np.sum(~np.isnan(simulated), axis=-1)),
        series_names=result.series_names,
        _ends=call.recipe.ends,
        _numbered_ends=call.recipe.numbered_ends,
    )
