"""`walk_forward`: out-of-sample forecasts of each day, from refits on a rolling window."""

import dataclasses
import inspect
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from ncjax.distributions._names import with_names
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.fitting._result import batch_of
from ncjax.garch._fit import fit, read_garch_call
from ncjax.inputs._containers import DataLike
from ncjax.inputs._reading import read_panel
from ncjax.inputs._views import shared_index, window_ends
from ncjax.models.volatility._garch import daily_variances, laws_with_variances
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._host import is_eager

# The windows overlap, so only about this many of their days are copied at once: 8 MB.
BLOCK_VALUES = 2**20
# A refit needs this many returns, or half of its window. A fit to a new listing's first ten days
# gives a value at risk that is exceeded four times too often.
FEWEST_DAYS = 100


@without_debug_checks
def walk_forward(
    returns: DataLike, family: str = "nc2", *, window: int, step: int, **fit_options: Any
) -> UnivariateDistribution:
    """Forecast the law of each return after the first `window` days, from earlier days alone.

    Every `step` days the model is fitted afresh to the last `window`. Between refits its variance
    follows each new return. A refit fails if it does not converge, or if its window has fewer than
    100 returns and is over half gaps. Its laws are then NaN, which `backtest` leaves out, and one
    `RuntimeWarning` counts such refits.

    Args:
        returns: T days of each series, oldest first, in any form that `fit` takes.
        family: The distribution of the standardised shocks, as for `fit`.
        window: The number of days to which each model is fitted.
        step: The number of days between refits. The last model may be used for fewer.
        **fit_options: Any other argument of `fit`, such as `leverage` or `axis`.

    Returns:
        Laws with the batch shape `(*batch, T − window)`, which keep the series' names.

    Raises:
        ValueError: If the series differ in length, are not oldest first, or have no day after the
            first window; or if an argument is invalid for `fit`.
        TypeError: If `fit_options` holds a name that `fit` does not take.

    Examples:
        >>> returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0).T
        >>> laws = ncjax.garch.walk_forward(returns, window=1000, step=250)
        >>> print(ncjax.finance.backtest(returns[:, 1000:], laws).n_obs)
        [859 859 859 859]
    """
    inspect.signature(fit).bind(returns, **fit_options)  # An unknown option raises here.
    panel = read_panel(returns, fit_options.pop("axis", -1), "returns")
    panel.check_oldest_first("returns")
    if window_ends(panel, window, step) is None or window == panel.rows.shape[1]:
        raise ValueError(f"window must leave a day to forecast, but is {window}")
    # No fit is needed for the day after the last.
    index, progress = shared_index(panel), fit_options.pop("progress", False)
    seen = dataclasses.replace(
        panel, rows=panel.rows[:, :-1], index=None if index is None else index[:-1], indices=None
    )
    call = read_garch_call(seen, family, window=window, step=step, **fit_options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* series failed to fit", RuntimeWarning)
        refits = call.result(progress)

    xp: Any = np if is_eager(refits, seen.rows) else jnp
    y, days = xp.asarray(seen.rows), panel.rows.shape[1] - window
    y, step = y.reshape(*panel.batch_shape, y.shape[1]), min(step, days)
    # Each refit reads its window, and then all but the last of the days that it forecasts. Days
    # past the end of the data are not used.
    starts, offsets = np.arange(0, days, step)[:, None], np.arange(window + step - 1)
    block = max(BLOCK_VALUES // max(len(seen.rows) * (window + step), 1), 1) if xp is np else days
    variance_blocks = []
    for first in range(0, len(starts), block):
        chosen = slice(first, first + block)
        span = y[..., np.minimum(starts[chosen] + offsets, y.shape[-1] - 1)]
        variance_blocks.append(
            daily_variances(refits.distribution[..., chosen], span)[..., window:]
        )
    has_enough = xp.asarray(refits.n_obs) >= min(FEWEST_DAYS, window / 2)
    is_sound = has_enough & xp.asarray(refits.converged)
    if not is_traced(is_sound) and len(failed := np.flatnonzero(~is_sound)):
        first_failed = " up to ".join(batch_of(refits).cells(failed[0]))
        message = (
            f"{len(failed)} of {is_sound.size} windows failed to fit or had too few returns, so "
            f"their laws are NaN. The first is that of series {first_failed}; garch.fit with the "
            "same window and step gives each status"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    variances = xp.where(is_sound[..., None], xp.concatenate(variance_blocks, axis=-2), xp.nan)
    laws = laws_with_variances(refits.distribution, variances)
    laws = laws[..., *np.divmod(np.arange(days), step)]
    return with_names(laws, series=panel.names if len(panel.batch_shape) == 1 else None)
