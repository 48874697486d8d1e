"""Parametric bootstrap intervals."""

import dataclasses
import warnings
from typing import final

import jax
import numpy as np
from jax import Array

from ncjax.distributions._constraints import Interval
from ncjax.fitting._result import FitResult, recipe_of
from ncjax.inference._simulation import check_simulation, given_design, refit_simulated
from ncjax.inputs._containers import DataLike
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import STATIC


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BootstrapResult:
    """Percentile intervals, as dicts by parameter name of NumPy arrays with the batch in front.

    Attributes:
        lower: The lower end of each interval.
        upper: The upper end of each interval.
        stderr: The standard deviation of the refitted estimates.
        n_converged: How many of the refits converged. The others are left out.
        estimates: Every refit's estimates, of shape `(*batch, draws, ...)`; NaN if it did not
            converge.
        level: The intervals' nominal coverage.
    """

    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    n_converged: np.ndarray
    estimates: dict[str, np.ndarray] = dataclasses.field(repr=False)
    level: float = dataclasses.field(metadata=STATIC)


@without_debug_checks
def bootstrap(
    result: FitResult,
    key: Array,
    draws: int = 1000,
    *,
    level: float = 0.95,
    covariates: DataLike | None = None,
    scale_covariates: DataLike | None = None,
) -> BootstrapResult:
    """Parametric bootstrap intervals, from refitting series drawn from each fitted law.

    The intervals stay within the parameters' bounds, but their coverage is too low near a bound, as
    for a small β: use `profile` there. The refits keep the fit's length, `fixed`, `bounds`,
    `optimizer`, `tol` and `max_steps`. A series that did not converge gets NaN.

    Args:
        result: The result of `fit`. The fit must not be censored.
        key: A JAX random key.
        draws: The number of series to simulate from each law.
        level: The intervals' nominal coverage.
        covariates: For a regression, its covariates, with NaN in any row that was left out.
        scale_covariates: The scale's covariates, if the fit had any, in the same form.

    Returns:
        A `BootstrapResult` of percentile intervals and standard errors by parameter name, each
        shaped like that parameter in `result.params`, and every refit's estimates.

    Raises:
        TypeError: If `result` is not a `FitResult`, `key` is not an array, or either is traced.
        ValueError: If `level` or `draws` is out of range; the fit is empty, censored, or had
            `shared` or `priors`; or the covariates are not the ones that the fit used.

    Examples:
        >>> result = ncjax.fit(ncjax.StudentT(4.0).sample(jax.random.key(0), 500), "t")
        >>> intervals = ncjax.bootstrap(result, jax.random.key(1), draws=50)
        >>> print(intervals.lower["df"] < result.params["df"] < intervals.upper["df"])
        True
    """
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be what ncjax.fit returns, not {type(result).__name__}")
    Interval(0, 1).check("level", level)
    check_simulation(result, recipe_of(result), result.status.size, key, draws)
    design = given_design(result, covariates, scale_covariates)
    params, converged = refit_simulated(
        [result], key, draws, design, lambda _, refit: (refit.params, refit.converged)
    )
    axis, estimates = result.status.ndim, {}
    for name in result.params:
        estimates[name] = np.array(params[name])
        estimates[name][~converged] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, for a series with no refits.
        lower, upper = (
            {name: np.nanquantile(values, q, axis) for name, values in estimates.items()}
            for q in ((1 - level) / 2, (1 + level) / 2)
        )
        stderr = {name: np.nanstd(values, axis, ddof=1) for name, values in estimates.items()}
    return BootstrapResult(
        lower=lower,
        upper=upper,
        stderr=stderr,
        n_converged=converged.sum(axis),
        estimates=estimates,
        level=float(level),
    )
