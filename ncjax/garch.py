"""Returns whose variance follows their past: GARCH(1,1) and GJR, for many series at once.

For any other volatility model, use the shocks of `ncjax.interop.arch` in the `arch` package.
"""

import warnings
from collections.abc import Mapping

import optax
from jax.sharding import Mesh

from ncjax.fitting._fit import read_call
from ncjax.fitting._options import Pair
from ncjax.fitting._priors import PriorLike
from ncjax.fitting._result import FitResult
from ncjax.inputs._containers import DataLike
from ncjax.inputs._prices import describe_prices
from ncjax.models.volatility._garch import Garch
from ncjax.models.volatility._model import find_garch
from ncjax.runtime._debugging import undebugged

__all__ = ["Garch", "fit"]

# A pickle names a class by its module, which must be the public one.
Garch.__module__ = __name__


@undebugged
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
) -> FitResult:
    """Fit a `Garch` to each series of returns by maximum likelihood, in any units.

    The parameters are `mu`, `omega`, `arch`, `garch`, `leverage` if asked for, and then those of
    `beta`, `df` and `skew` that the shock has. The estimates keep arch + leverage/2 + garch ≤ 1. A
    fit at that limit, or with an `arch` of 0, has the status `BOUNDARY`. The variance before the
    first day is the mean of (y − mu)². In all else this behaves as `ncjax.fit` does.

    Args:
        data: Returns, oldest first, in any form that `ncjax.fit` takes. NaN is a missing day.
            A series that looks like prices gets a `RuntimeWarning`.
        family: That of the shocks: `"normal"`; or `"t"`, `"nc1"` to `"nc100"` or `"normal-t"`, each
            also after `"two-piece-"`.
        leverage: Whether a fall may raise the variance by more than a rise, as in GJR.
        axis: The axis of an array that holds the days.
        fixed: Values at which to hold parameters, by name.
        bounds: `(lower, upper)` by name. By default the t's df is in [2.05, 200].
        init: Starting values by name. One for the recursion turns off the further starts.
        cov_type: `"observed"`, or `"robust"` for the sandwich, which holds for other shocks too.
        window: Fit each run of this many days. The batch gains a last axis of windows.
        step: The distance from one window's start to the next's.
        optimizer: Any optax optimiser; the default is `newton()`.
        max_steps: The most steps from one start.
        tol: Stop when the log-likelihood is predicted to rise by less than this.
        mesh: A `jax.sharding.Mesh` over whose devices to share out the series.
        progress: Show a bar on standard error.
        priors: By name, a law or a function that gives a log density, as for `ncjax.fit`.

    Returns:
        A `FitResult` whose `distribution` is a `Garch`. Its `family` is the shock's after
            `"garch-"`, or with a leverage after `"gjr-"`.

    Examples:
        >>> returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0)
        >>> result = ncjax.garch.fit(returns, axis=0)
        >>> print(result.distribution.forecast(returns.T, 10).shape, result.converged.all())
        (4, 10) True
    """
    call = read_call(
        data,
        find_garch(family, leverage),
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
    if advice := describe_prices(call.panel):
        warnings.warn(advice, RuntimeWarning, stacklevel=3)
    return call.result(progress)
