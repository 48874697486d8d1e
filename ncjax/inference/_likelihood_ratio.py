"""The likelihood-ratio test of the normal-t against Student's t, which is its case β = 0."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.fitting._fit import Call
from ncjax.fitting._result import FitResult, bounds_of, model_of, recipe_of
from ncjax.inference._simulation import monte_carlo_p_value, refit_simulated, used_design
from ncjax.inputs._numbers import Numbers
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager

# A likelihood ratio this small is within the optimiser's tolerance: the N-t fit is the t.
ZERO_RATIO = 1e-3
# The error of a log-likelihood, in units in the last place of its terms' total size.
ROUNDING = 32


def _contains(normal_t: FitResult, student: FitResult, xp: ModuleType) -> Numbers:
    """Whether, for each series, the bounds of the fit `normal_t` admit the fitted Student t.

    That t is the normal-t distribution with β = 0 and the t's scale times √df. Both fits have the
    same bounds on the other parameters.
    """
    layout, (scale, df) = model_of(normal_t).layout, (student.params[n] for n in ("scale", "df"))
    lower, upper = (layout.unpack(xp.asarray(end)) for end in bounds_of(normal_t))
    scale = xp.multiply(scale, xp.sqrt(df))
    return (lower["beta"] == 0) & (lower["scale"] <= scale) & (scale <= upper["scale"])


def likelihood_ratio(student: FitResult, normal_t: FitResult) -> Array:
    """Each series' likelihood ratio statistic: twice the log-likelihood gain of normal-t over t.

    The statistic is NaN if either fit did not converge, the normal-t's bounds exclude the fitted t,
    or the gain is negative by more than the tolerance. A smaller negative gain gives 0.
    """
    xp = np if is_eager(student.aic, normal_t.aic) else jnp
    ratio = 2 * xp.subtract(normal_t.log_likelihood, student.log_likelihood)
    size = xp.add(xp.abs(student.log_likelihood), xp.asarray(student.n_obs).astype(ratio.dtype))
    slack = ZERO_RATIO + 4 * recipe_of(normal_t).search.get("tol", 0)
    slack += ROUNDING * np.finfo(ratio.dtype).eps * size
    both = xp.logical_and(student.converged, normal_t.converged)
    is_valid = both & _contains(normal_t, student, xp) & (ratio > -slack)
    return as_jax(xp.where(is_valid, xp.maximum(ratio, 0), np.nan))


def simulated_p_value(pair: list[FitResult], key: Array, draws: int, call: Call) -> Array:
    """Each series' Monte Carlo p-value for the likelihood ratio of normal-t against Student t.

    `pair` holds the t fit and then the normal-t fit. Both are repeated on `draws` series simulated
    from the fitted t. `call` is the checked call of `fit`, which supplies any covariates.
    """
    simulated = refit_simulated(
        pair, key, draws, used_design(call), lambda _, *refits: likelihood_ratio(*refits)
    )
    observed = np.asarray(likelihood_ratio(*pair))
    return as_jax(monte_carlo_p_value(observed, np.asarray(simulated) + ZERO_RATIO))
