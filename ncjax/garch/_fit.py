"""`garch.fit`, and the choice of the variance before the first day."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from ncjax.fitting._fit import Call, read_call
from ncjax.fitting._result import FitResult
from ncjax.fitting.reading._options import Pair
from ncjax.fitting.reading._priors import PriorLike
from ncjax.inputs._containers import DataLike
from ncjax.inputs._numbers import stays_on_device
from ncjax.inputs._panel import Rows
from ncjax.inputs._prices import describe_prices
from ncjax.inputs._views import padded
from ncjax.models.volatility._model import find_garch
from ncjax.runtime._debugging import without_debug_checks

# The `arch` package's backcast averages this many first days, with weights that decay at this rate.
BACKCAST_DAYS, BACKCAST_DECAY = 75, 0.94
# Windows overlap in memory, so only this many series are copied at once.
BACKCAST_SERIES = 1024


@without_debug_checks
def fit(
    data: DataLike,
    family: str = "nc2",
    *,
    leverage: bool = False,
    axis: int = -1,
    fixed: Mapping[str, DataLike] | None = None,
    bounds: Mapping[str, Pair] | None = None,
    init: Mapping[str, DataLike] | None = None,
    cov_type: str = "observed",
    window: int | None = None,
    step: int = 1,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    priors: Mapping[str, PriorLike] | None = None,
    start: DataLike | str | None = None,
) -> FitResult:
    """Fit a `Garch` to each series of returns by maximum likelihood, in any units.

    The parameters are `mu`, `omega`, `arch`, `garch`, `leverage` if asked for, and then those of
    `beta`, `df` and `skew` that the shock has. The estimates keep arch + leverage/2 + garch ≤ 1. A
    fit that converges to that limit, or to an `arch` of 0, has the status `BOUNDARY`. In all else
    this behaves as `ncjax.fit` does.

    Args:
        data: Returns, oldest first, in any form that `ncjax.fit` takes. NaN is a missing day.
            A series that looks like prices gets a `RuntimeWarning`.
        family: The distribution of the standardised shocks: `"normal"`; or `"t"`, `"nc1"` to
            `"nc100"` or `"normal-t"`, each of which may have the prefix `"two-piece-"`.
        leverage: Whether a fall may raise the variance by more than a rise, as in GJR.
        axis: The axis of an array that holds the days.
        fixed: Values at which to hold parameters, by name.
        bounds: `(lower, upper)` by name. By default the t's df is in [2.05, 200].
        init: Starting values by name. Giving one for `omega`, `arch`, `garch` or `leverage` turns
            off the restarts from other points.
        cov_type: `"observed"`, or `"robust"` for the sandwich covariance, which holds even if the
            shocks are not of this family.
        window: Fit each rolling window of this many days. The batch gains a last axis of windows.
        step: The number of days between the starts of consecutive windows.
        optimizer: Any optax optimiser; the default is `newton()`.
        max_steps: The most steps from one start.
        tol: Stop when the log-likelihood is predicted to rise by less than this.
        mesh: A `jax.sharding.Mesh` over whose devices to share out the series.
        progress: Show a progress bar on standard error.
        priors: By name, a law or a function that gives a log density, as for `ncjax.fit`.
        start: The variance before the first day. By default it is the mean of (y − mu)². Give a
            number, one for each series as in `fixed`, or `"backcast"` for the `arch` package's
            weighted mean over the first 75 days. If given, it becomes a fixed last parameter.

    Returns:
        A `FitResult` with the data's batch shape, whose `distribution` is a `Garch`. Its `family`
            is the shock's with the prefix `"garch-"`, or `"gjr-"` with a leverage.

    Raises:
        ValueError: If `family` or `start` is not one of the above, the data are not oldest first,
            `fixed`, `bounds` or `init` rule out arch + leverage/2 + garch ≤ 1 or
            arch + leverage ≥ 0, or another argument is invalid for `ncjax.fit`.
        TypeError: If `leverage` is not a bool.

    Examples:
        >>> returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0)
        >>> result = ncjax.garch.fit(returns, axis=0)
        >>> print(result.distribution.forecast(returns.T, 10).shape, result.converged.all())
        (4, 10) True
    """
    call = read_garch_call(
        data,
        family,
        leverage=leverage,
        start=start,
        axis=axis,
        fixed=fixed,
        bounds=bounds,
        init=init,
        cov_type=cov_type,
        window=window,
        step=step,
        optimizer=optimizer,
        max_steps=max_steps,
        tol=tol,
        mesh=mesh,
        priors=priors,
    )
    return call.result(progress)


def read_garch_call(
    data: DataLike,
    family: str,
    *,
    leverage: bool = False,
    start: DataLike | str | None = None,
    fixed: Mapping[str, DataLike] | None = None,
    **options: Any,
) -> Call:
    """Check the arguments of `garch.fit`, and return the fit as a `Call` that is ready to run.

    A given `start`, the variance before the first day, becomes a fixed parameter. For "backcast"
    its value is computed from each series, or each window. Warns if the data look like prices.
    """
    model, is_backcast = find_garch(family, leverage), isinstance(start, str)
    if is_backcast and start != "backcast":
        raise ValueError(f"start must be None, 'backcast' or a variance, but is {start!r}")
    if start is not None:
        model = model.with_parameters(["start"])
        fixed = {**({} if fixed is None else fixed), "start": 1.0 if is_backcast else start}
    call = read_call(data, model, fixed=fixed, **options)
    if advice := describe_prices(call.panel):
        warnings.warn(advice, RuntimeWarning, stacklevel=4)
    if not is_backcast or not len(call.panel.rows):
        return call
    # Only now are the series laid out, with a row for each window.
    xp: Any = jnp if stays_on_device(call.job.arrays) else np
    starts, is_start = _backcasts(call.panel.rows, xp)[:, None], model.layout.mask("start")[None]
    lower, upper = (xp.where(is_start, starts, end) for end in call.job.constraints.bounds)
    constraints = call.job.constraints._replace(lower=lower, upper=upper)
    return call._replace(job=call.job._replace(constraints=constraints))


def _backcasts(rows: Rows, xp: Any) -> Array:
    """Each series' backcast, an estimate of its variance before the first day, shape (series,).

    The backcast is an exponentially weighted mean of the first 75 squared deviations from the
    series' mean, skipping missing days. It is 1 where that mean is not positive, as for an empty or
    constant series. `xp` is `numpy` or `jax.numpy`.
    """
    backcasts = []
    for first in range(0, len(rows), BACKCAST_SERIES):
        y = padded(rows[first : first + BACKCAST_SERIES], float, xp)
        present = xp.isfinite(y).astype(y.dtype)
        y, days = xp.where(present > 0, y, 0), xp.cumsum(present, axis=1)
        mean = y.sum(1, keepdims=True) / xp.maximum(present.sum(1, keepdims=True), 1)
        weights = xp.where(days <= BACKCAST_DAYS, present * BACKCAST_DECAY ** (days - 1), 0)
        backcasts.append((weights * (y - mean) ** 2).sum(1) / xp.maximum(weights.sum(1), 1))
    starts = xp.concatenate(backcasts)
    return xp.where(starts > 0, starts, 1)  # An empty or a constant series gets its usual status.
