"""Backtests of daily value at risk, expected shortfall and density forecasts against returns."""

import math
import warnings
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from ncjax.distributions._constraints import check_one_level
from ncjax.distributions._names import names_of
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.finance._backtest_result import Backtest
from ncjax.finance._risk import loss_at_level, mean_loss_beyond
from ncjax.inputs._alignment import align
from ncjax.inputs._containers import DataLike
from ncjax.inputs._numbers import as_numbers
from ncjax.inputs._panel import Panel
from ncjax.inputs._reading import read_panel
from ncjax.inputs._views import padded
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._dtypes import promote, with_leading_axes
from ncjax.runtime._trees import is_traced, without_gradient
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager
from ncjax.runtime.eager._sweeps import elementwise_call


def _likelihood_ratio(*cells: tuple[Array, Array]) -> Array:
    """The likelihood-ratio statistic 2·Σ O·log(O/E) of a table of counts.

    Each of `cells` is a pair (O, O − E), where O is the observed count and E the expected one.
    """
    terms = [jnp.where(o > 0, o * jnp.log1p(excess / (o - excess)), 0) for o, excess in cells]
    return jnp.maximum(2 * jnp.stack(terms).sum(0), 0)


def _tests(
    tail: Array,
    days: Array,
    count: Array,
    depth: Array,
    pairs: Array,
    firsts: Array,
    seconds: Array,
    both: Array,
) -> dict[str, Array]:
    """The p-values of four backtests of value at risk and shortfall, from one series' counts.

    The tests are Kupiec's (1995) of the number of exceedances, Christoffersen's (1998) of
    independence and of conditional coverage, and Du and Escanciano's (2017) of the shortfall. An
    exceedance is a loss beyond the value at risk. Gradients are stopped. The result's keys are
    the names of `Backtest`'s fields.

    Args:
        tail: The tail probability a = 1 − level.
        days: The number of days with both a return and a forecast.
        count: The number of exceedances.
        depth: The sum over the days of max(a − F(y), 0)/a, where F(y) is the forecast cdf at the
            return. Each term should have the mean a/2 and the variance a·(1/3 − a/4).
        pairs: The number of pairs of consecutive days.
        firsts: The number of pairs with an exceedance on the first day.
        seconds: The number of pairs with an exceedance on the second day.
        both: The number of pairs with an exceedance on both days.
    """
    tail, days, count, depth, pairs, firsts, seconds, both = jax.lax.stop_gradient(
        promote(tail, days, count, depth, pairs, firsts, seconds, both)
    )
    surplus, excess = count - tail * days, both - firsts * seconds / pairs
    frequency = _likelihood_ratio((count, surplus), (days - count, -surplus))
    independence = _likelihood_ratio(
        (both, excess),
        (firsts - both, -excess),
        (seconds - both, -excess),
        (pairs - firsts - seconds + both, excess),
    )
    independence = jnp.where(pairs > 0, independence, jnp.nan)
    z = (depth - days * tail / 2) / jnp.sqrt(days * tail * (1 / 3 - tail / 4))
    tests = {
        "kupiec_p": special.erfc(jnp.sqrt(frequency / 2)),  # χ² with one degree of freedom.
        "independence_p": special.erfc(jnp.sqrt(independence / 2)),
        "coverage_p": jnp.exp(-(frequency + independence) / 2),  # χ² with two degrees of freedom.
        "shortfall_p": special.erfc(jnp.abs(z) / math.sqrt(2)),
    }
    return {name: jnp.where(days > 0, p_value, jnp.nan) for name, p_value in tests.items()}


def _broadcasts_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    """Whether an array of `shape` can be broadcast to the shape `whole`."""
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(own in (1, size) for own, size in pairs)


def _day_axis(name: str, own: tuple[int, ...], shape: tuple[int, ...], axis: int) -> int:
    """Which axis of an array of forecasts holds the days, as a negative index.

    `own` is the forecasts' shape. `shape` is that of the returns, once their days have been moved
    from `axis` to the last place. If the shapes do not match or are ambiguous, this raises a
    ValueError that calls the forecasts `name`.
    """
    axis = axis % len(shape) - len(shape)
    given = np.moveaxis(np.broadcast_to(False, shape), -1, axis).shape
    if axis != -1 and math.prod(own) > 1 and _broadcasts_to(own, given):
        if _broadcasts_to(own, shape):
            raise ValueError(
                f"the days of {name} of shape {own} could lie along either axis: "
                f"pass the returns as an array with the days last, and {name} likewise"
            )
        return axis
    pairs = zip(own[-2::-1], shape[-2::-1], strict=False)
    if _broadcasts_to(own[-1:], shape) and all(a == b or 1 in (a, b) for a, b in pairs):
        return -1
    remedy = "there must be a forecast for each day, or one for all the days of a series"
    if own[-1:] == (shape[-1] + 1,):
        remedy = f"leave out tomorrow's, with {name}[..., :-1]"
    elif own == shape[:-1]:
        remedy = f"for one forecast to each series, pass {name}[..., None]"
    raise ValueError(f"{name} of shape {own} do not match returns of shape {given}: {remedy}")


def day_axis(laws: object, shape: tuple[int, ...], axis: int = -1) -> int:
    """The negative index of the days' axis in the batch of `laws`, for returns of this shape.

    `shape` has the days last, and `axis` is where the caller had them. Raises a TypeError if `laws`
    is not a univariate law, and a ValueError if its batch does not match the returns.
    """
    if not isinstance(laws, UnivariateDistribution):
        raise TypeError(
            "laws must be a univariate ncjax law with a batch axis of days, such as "
            f"model.predict(returns)[..., :-1], not {type(laws).__name__}. "
            "For numbers, use backtest(returns, value_at_risk=numbers)"
        )
    return _day_axis("laws", laws.batch_shape, shape, axis)


class _Forecasts(NamedTuple):
    """Each day's forecast. The arrays broadcast against the returns, with the days last.

    Attributes:
        value_at_risk: The value at risk, with a loss positive.
        shortfall: The expected shortfall, or NaN if it is unknown.
        below: F(y) for the day's return y, or NaN if it is unknown.
        log_density: The log density at y, or NaN if it is unknown.
    """

    value_at_risk: Array
    shortfall: Array
    below: Array
    log_density: Array


def _days_last(array: Array, axis: int, rank: int) -> Array:
    """`array` with leading axes added up to `rank`, and its days moved from `axis` to the end."""
    array = with_leading_axes(array, max(rank - array.ndim, 0))
    return array.__array_namespace__().moveaxis(array, axis, -1)


def _forecasts_from_laws(
    panel: Panel, y: Array, laws: UnivariateDistribution, level: ArrayLike
) -> _Forecasts:
    """Each day's value at risk and shortfall under `laws`, and their cdf and log density at `y`.

    `y` holds the returns with the days last, as the results do. `panel` says where the caller had
    the days' axis.
    """
    xp, axis = y.__array_namespace__(), day_axis(laws, y.shape, panel.axis)
    known = xp.moveaxis(xp.where(xp.isnan(y), 0, y), -1, axis)  # A NaN would reach the gradient.
    # Like the tests, the shortfall's ratio has no derivative.
    held = jax.lax.stop_gradient((laws, level)) if is_traced(laws, level) else (laws, level)
    losses = loss_at_level(laws, level), mean_loss_beyond(*held)
    arrays = *losses, laws.cdf(known), laws.log_prob(known)
    return _Forecasts._make(_days_last(xp.asarray(array), axis, y.ndim) for array in arrays)


def _laid_out(panel: Panel, y: Array, numbers: DataLike, name: str) -> Array:
    """The forecasts `numbers` as an array that broadcasts against the returns `y`, days last.

    Numbers with labels are matched to the returns' labels in `panel`. A plain array may be laid out
    as the caller's returns were, or with the days last. Errors call the numbers `name`.
    """
    xp = y.__array_namespace__()
    if not isinstance(numbers, np.ndarray | Array) and not np.isscalar(numbers):
        return padded(align(panel, numbers, name), y.dtype, xp).reshape(y.shape)
    array = xp.asarray(as_numbers(numbers, name))
    if array.shape == (*y.shape, 1):  # A frame's one column.
        array = array[..., 0]
    return _days_last(array, _day_axis(name, array.shape, y.shape, panel.axis), y.ndim)


def _forecasts_from_numbers(
    panel: Panel, y: Array, at_risk: DataLike, shortfall: DataLike | None
) -> _Forecasts:
    """The caller's daily value at risk and shortfall, shaped to broadcast against the returns `y`.

    The cdf and log density are unknown and so NaN, as is a `shortfall` of None. Outside tracing,
    this warns if the value at risk is mostly negative, or mostly above the shortfall.
    """
    unknown = y.__array_namespace__().full((1,) * y.ndim, np.nan, y.dtype)
    at_risk = _laid_out(panel, y, at_risk, "value_at_risk").astype(y.dtype)
    if shortfall is not None:
        shortfall = _laid_out(panel, y, shortfall, "expected_shortfall").astype(y.dtype)
    forecasts = _Forecasts(at_risk, unknown if shortfall is None else shortfall, unknown, unknown)
    if not is_traced(forecasts):
        at_risk, shortfall = map(np.asarray, forecasts[:2])
        if np.sum(at_risk < 0) > np.sum(at_risk > 0):
            message = "value_at_risk is mostly negative, but a loss is positive: change its sign"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        elif np.sum(shortfall < at_risk) > np.sum(shortfall >= at_risk):
            message = "expected_shortfall is mostly below value_at_risk, but is the larger loss"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
    return forecasts


def _scored(panel: Panel, y: Array, forecasts: _Forecasts, level: ArrayLike) -> Backtest:
    """The `Backtest` of `forecasts` against the returns `y`: its counts, p-values and scores.

    `forecasts` holds each day's value at risk and shortfall at the confidence `level`, and the cdf
    and log density at `y`, all with the days last. `panel` supplies the series' names.
    """
    xp: Any = y.__array_namespace__()
    dtype, rank = forecasts.log_density.dtype, max(array.ndim for array in forecasts)
    ranked = (with_leading_axes(a.astype(dtype), rank - a.ndim) for a in (y, *forecasts))
    y, at_risk, shortfall, below, log_density = xp.broadcast_arrays(*ranked)
    present = ~(xp.isnan(y) | xp.isnan(at_risk))
    tail, hit = xp.asarray(1 - level).astype(dtype), present & (y < -at_risk)
    gap = xp.where(present, y, 0) + xp.where(present, at_risk, 0)
    masks = {
        "days": present,
        "count": hit,
        "pairs": present[..., :-1] & present[..., 1:],
        "firsts": hit[..., :-1] & present[..., 1:],
        "seconds": present[..., :-1] & hit[..., 1:],
        "both": hit[..., :-1] & hit[..., 1:],
    }
    days, count, *transitions = (mask.sum(-1) for mask in masks.values())
    depth = xp.where(present & ~(below >= tail), 1 - below / tail, 0).sum(-1)
    totals = [total.astype(dtype) for total in (days, count, depth, *transitions)]
    tests: Any = elementwise_call(cast(Any, _tests), (), tail, *totals)
    lost, foreseen = (xp.where(hit, loss, 0).sum(-1) for loss in (-y, shortfall))
    ratio = without_gradient(lost / foreseen)
    own = {
        "n_obs": days,
        "exceedances": count,
        "quantile_loss": (gap * xp.where(hit, tail - 1, tail)).sum(-1) / totals[0],
        "log_score": xp.where(present, log_density, 0).sum(-1) / totals[0],
        "level": xp.asarray(level).astype(dtype),
        "_at_most": xp.where(ratio > 0, -ratio, xp.nan),
    }
    return Backtest(**as_jax(own), **tests, series_names=panel.names)


@without_debug_checks
def backtest(
    returns: DataLike,
    laws: UnivariateDistribution | None = None,
    level: ArrayLike = 0.99,
    *,
    value_at_risk: DataLike | None = None,
    expected_shortfall: DataLike | None = None,
    axis: int = -1,
) -> Backtest:
    """Test forecasts of each day's return against the realised returns.

    A day whose return or forecast is NaN is left out, and so are the pairs of days that it is in.
    An infinite return leaves out its whole series. The p-values are asymptotic, and take the
    forecasts as given: none may have seen its own day.

    Args:
        returns: Gains, oldest first, in any form that `ncjax.fit` takes.
        laws: Each day's forecast. Their batch broadcasts against the returns, either as those are
            laid out or with the days last. From a `Garch`, pass `model.predict(returns)[..., :-1]`.
            Named series are matched to their laws by name, if a fit or `predict` named the laws.
        level: The level of the value at risk and the shortfall: one probability, such as 0.99.
        value_at_risk: In place of laws, each day's value at risk, with a loss positive. An array
            broadcasts as laws do, and a pandas object is matched to the returns by its labels.
            `shortfall_p` and `log_score` are then NaN.
        expected_shortfall: Each day's expected shortfall, given as `value_at_risk` is. Without it
            or laws, `shortfall_ratio` is NaN.
        axis: The axis of an array that holds the days.

    Returns:
        A `Backtest` with each series' counts, p-values and scores, as arrays of the batch's shape.
            The scores are differentiable.

    Raises:
        ValueError: If the forecasts are missing, do not match the returns, or are both laws and
            numbers; if the returns are not oldest first; or if `level` is not one probability.
        TypeError: If `laws` is not a univariate ncjax law.

    Examples:
        >>> returns = np.where(np.arange(250) % 50 == 0, -3.0, 0.1)
        >>> result = ncjax.finance.backtest(returns, value_at_risk=2.3, expected_shortfall=2.5)
        >>> print(result.exceedances, result.zone, f"{result.shortfall_ratio:.2f}")
        5 yellow 1.20
    """
    check_one_level(level)
    has_numbers = value_at_risk is not None or expected_shortfall is not None
    if has_numbers if laws is not None else value_at_risk is None:
        raise ValueError("give either laws, or value_at_risk with or without expected_shortfall")
    panel = read_panel(returns, axis, "returns")
    panel.check_oldest_first("returns")
    if isinstance(laws, UnivariateDistribution):
        places = panel.places_among(names_of(laws).series, "laws")
        laws = laws if places is None else laws[places]
    xp: Any = np if is_eager(panel.rows, laws, level, value_at_risk, expected_shortfall) else jnp
    with np.errstate(all="ignore"):
        y = padded(panel.rows, panel.dtype, xp)
        y = y.reshape(*panel.batch_shape, y.shape[-1])
        # An infinite return voids every later forecast, and testing only the rest would mislead.
        y = xp.where(xp.isinf(y).any(-1, keepdims=True), xp.nan, y)
        if laws is None:
            forecasts = _forecasts_from_numbers(panel, y, value_at_risk, expected_shortfall)
        else:
            forecasts = _forecasts_from_laws(panel, y, laws, level)
        return _scored(panel, y, forecasts, level)
