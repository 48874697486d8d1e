"""The law of the next observation, with the shape's uncertainty averaged in.

The prior is uniform in the coordinate u of `_parameter_grid.py`: β's fourth root, or 1/df. With
L(u) the likelihood at the best location and scale for that shape, the predictive density is

    ∫ L(u)·f(y | u) du / ∫ L(u) du,

by the midpoint rule in t, where u = û + w·sinh t. So a part's weight is L(u)·cosh t.
"""

from typing import Any

import numpy as np

from ncjax.distributions._constraints import unchecked
from ncjax.distributions.composite._mixture import Mixture
from ncjax.fitting._fit import Call, check_fit_options, read_call
from ncjax.fitting._result import model_of
from ncjax.inference._parameter_grid import ParameterGrid, require_plain_likelihood
from ncjax.inputs._containers import DataLike
from ncjax.inputs._numbers import Numbers
from ncjax.models._parameters import Kind
from ncjax.runtime._debugging import without_debug_checks

# With this many, the parts near the estimate are at most 1.5 standard errors apart in a series of
# a million values, and the midpoint rule is good to a thousandth.
PARTS = 16
# The grid's width w, in standard errors.
WIDTH = 2.0
# A part's weight needs its log-likelihood only to this tolerance, which saves a step of each
# search.
TOLERANCE = 1e-3
# By default the prior leaves out laws that have no mean.
LEAST_DF = 1.0
# If every part's log-likelihood is this far below the fit's, the grid has stepped over the peak.
MISSED = 3.0


def _shape_name(call: Call) -> str:
    """The name of the tail-shape parameter, β or df, over which `predictive` averages.

    A ValueError is raised unless the model is built-in and univariate, without covariates, and has
    one such parameter to choose.
    """
    model = call.job.model
    if call.recipe.definition is not None:
        raise ValueError("predictive needs a built-in family: for a Model, use its fit's .fitted")
    if model.event_rank:
        raise ValueError(f"predictive needs a univariate family, not {model.name!r}")
    if call.recipe.design.has_covariates:
        raise ValueError(
            "a regression has another law at each row, so predictive takes no covariates: "
            "use the fit's .predict(...)"
        )
    names = model.layout.named(Kind.CUT_OFF) or model.layout.named(Kind.DEGREES, Kind.SHAPE)
    if len(names) > 1:
        raise ValueError(
            f"predictive averages over one shape, and {model.name!r} has {' and '.join(names)}: "
            "use its fit's .distribution"
        )
    if not names:
        raise ValueError(
            f"predictive averages over β, or over the t's df, and {model.name!r} has neither: "
            "use its fit's .distribution"
        )
    return names[0]


def _shapes(grid: ParameterGrid) -> tuple[Numbers, Numbers]:
    """The tail-shape values of the predictive mixture's components, and their log prior weights.

    Each array is (series, components). The values are densest near the estimate, and the weights
    are not normalised.
    """
    xp, of, lower = grid.xp, grid.coordinate.of, grid.lower
    if grid.kind is Kind.DEGREES:
        lower = xp.maximum(lower, xp.minimum(LEAST_DF, grid.estimate / 2))
    width = WIDTH * xp.where(xp.isnan(grid.width), grid.rough_width, grid.width)
    first, last = (xp.arcsinh((of(end) - of(grid.estimate)) / width) for end in (lower, grid.upper))
    t = first + (last - first) * ((np.arange(PARTS)[None] + 0.5) / PARTS)
    return grid.values_at(width * xp.sinh(t)), xp.log(xp.cosh(t))


@without_debug_checks
def predictive(data: DataLike, family: str = "nc2", **fit_options: Any) -> Mixture:
    """The predictive distribution of each series' next value, averaged over the tail shape.

    The result mixes fits along a grid of the shape, β or the t's df, weighted by their likelihoods.
    A law with one estimated β gives almost no probability to values much larger than the sample's
    largest, and so scores very badly when one comes. Averaging over β avoids that.

    The prior is uniform in β^¼ within β's `bounds`. For a t it is uniform in 1/df, and leaves out
    df below 1, or below half the estimate if that is less. The other parameters take their best
    values at each point. As the prior reaches down to β = 0, E[exp X] is infinite under it, and the
    mixture's value of it is set by its smallest β. So give β a positive lower bound before you
    price with it or take its high moments.

    Args:
        data: The series, in any form that `fit` takes.
        family: A univariate family that has a β, or `"t"` or `"two-piece-t"`.
        **fit_options: Any other argument of `fit`, except covariates, `shared`, `priors` and
            `cov_type="robust"`.

    Returns:
        A mixture of 16 laws, with the batch's shape. It is NaN for a series whose fit failed.
        A law has no labels: index it by position, in the data's order.

    Raises:
        TypeError: If an option is unknown or has the wrong type.
        ValueError: If the family is not a built-in univariate family of independent draws with one
            shape to average over, an option is one of those excepted, or `fit` rejects a value.

    Examples:
        >>> levels = ncjax.datasets.manaus()
        >>> averaged, fitted = ncjax.predictive(levels), ncjax.fit(levels).distribution
        >>> print(f"{averaged.log_prob(40.0):.0f} {fitted.log_prob(40.0):.0f}")
        -26 -83
    """
    check_fit_options("predictive", fit_options)
    progress = fit_options.pop("progress", False)
    call = read_call(data, family, **fit_options)
    require_plain_likelihood(call, "predictive")
    name = _shape_name(call)
    result = call.result(progress)
    grid = ParameterGrid.of(call, result, (name, ()))
    xp, shape = grid.xp, (*result.status.shape, PARTS)
    with unchecked():
        shapes, log_prior = _shapes(grid)
        fits = grid.refit(shapes, shapes, progress, TOLERANCE)
        peak, converged = grid.flat(result.log_likelihood), grid.flat(result.converged)
        gains = xp.asarray(fits.log_likelihood) - peak
        gains = xp.where(xp.asarray(fits.converged), gains, -np.inf)
        # If the grid missed the peak, the fit itself replaces the best part.
        best = xp.argmax(gains, axis=1, keepdims=True)
        is_best = best == np.arange(PARTS, dtype=best.dtype)[None]
        is_fit = is_best & (gains < -MISSED) & converged
        logits = xp.where(is_fit, 0, gains) + log_prior.astype(gains.dtype)
        params = {
            key: xp.where(is_fit, grid.flat(result.params[key]), xp.asarray(values))
            for key, values in fits.params.items()
        }
        parts = model_of(result).distribution({k: v.reshape(shape) for k, v in params.items()})
        return Mixture(parts, xp.where(converged, logits, np.nan).reshape(shape))
