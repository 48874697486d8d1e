"""Pictures of laws against data, with matplotlib (the extra `plot`).

Each function takes one series, draws on `ax` or on a new figure, and returns the axes. All but
`curve` and `value_at_risk` take either a law, a fit of that series, a comparison, or a dict of laws
by label. They refuse a regression and a censored fit, whose data are not a sample of one law.
"""

import datetime
import statistics
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.distributions._constraints import Interval
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.finance._backtest import day_axis
from ncjax.finance._risk import value_at_risk as _value_at_risk
from ncjax.fitting._result import FitResult, recipe_of
from ncjax.inference._compare import Comparison
from ncjax.inputs._containers import DataLike
from ncjax.inputs._labels import Labels, read_labelled
from ncjax.inputs._times import check_oldest_first
from ncjax.interop._host import HostLaw
from ncjax.models.curves._definition import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["curve", "density", "qq", "tails", "value_at_risk"]

_Law = UnivariateDistribution | FitResult
_Laws = _Law | Comparison | Mapping[str, _Law]

# Enough for a smooth curve.
_CURVE_POINTS = 256
# Of more observations than this, the crowded middle is thinned out.
_MOST_MARKERS = 1000
# Greys, which leave the colours to the laws.
_DATA_COLOUR, _RETURNS_COLOUR, _HISTOGRAM_COLOUR = "0.3", "0.6", "0.85"
# A histogram spans these quantiles, since a fat tail's extremes would squeeze it into one bar.
_HISTOGRAM_RANGE = (0.005, 0.995)
# The bars grow in number as the square root of the count, until they would be too thin to see.
_BARS_PER_ROOT, _MOST_BARS = 1.2, 80
# The share of the data in a tail plot. Points nearest the median would only stretch its log axis.
_TAIL_SHARE = 0.8
# A tail plot's vertical axis runs this factor below the rarest point, to show the laws diverge.
_TAIL_MARGIN = 30
# Laws often coincide. Each has its own dashes or marker, and is thinner than the one below it.
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv"
_THINNEST_LINE, _SMALLEST_MARKER, _MOST_THICKENING = 1.5, 2.5, 2.4
# A point is discounted if it lowers the log-likelihood by less than this share of what it would
# under the normal law that matches the noise's centre.
_DISCOUNT = 0.5
# For each `side` of a tail plot: the signs of the offsets that count, and the label of its axis.
_SIDES = {
    "both": ((-1, 1), "distance from the median"),
    "lower": ((-1,), "distance below the median"),
    "upper": ((1,), "distance above the median"),
}


def _one_series(data: DataLike, name: str) -> tuple[np.ndarray, Labels]:
    """The values of one series as a float vector, and their labels or None.

    The series may be a table's only row or column. More raise a ValueError that calls them `name`.
    """
    table = read_labelled(data, name)
    values = np.atleast_1d(np.squeeze(np.asarray(table.values, float)))
    if values.ndim != 1:
        raise ValueError(f"{name} must be one series, but has shape {values.shape}")
    return values, table.axes[np.argmax(table.values.shape)] if table.axes else None


def _series(data: ArrayLike) -> np.ndarray:
    """One series' values without its NaNs, sorted, of shape (observations,).

    Raises ValueError unless they are finite and at least two differ.
    """
    values = _one_series(data, "data")[0]
    values = np.sort(values[~np.isnan(values)])
    if len(values) < 2 or values[0] == values[-1] or np.isinf(values).any():
        raise ValueError("data must be finite, with at least two different values")
    return values


def _fitted_law(result: FitResult, count: int) -> object:
    """The law that `result` fitted. Raises for a censored fit, or one with a law for each row.

    Warns if the fit's weights do not add up to `count`, the number of values to be plotted.
    """
    design = recipe_of(result).design
    if design.censored:  # First, since a censored regression's residuals are no remedy.
        raise ValueError(
            "censored values would be drawn as if they were exact: "
            "plot only an uncensored sample, against the fit's .distribution"
        )
    if design.has_covariates or result.distribution is None:
        raise ValueError(
            "a regression, or a model with a state, has another law at each row: "
            "plot the fit's .residuals(...) against the standard normal law, ncjax.Normal()"
        )
    totals = np.asarray(result.n_obs)
    if totals.dtype.kind == "f" and not np.allclose(totals, count):  # Only weights make it a float.
        message = "the fit has weights and the plot has none: repeat each value by its weight"
        warnings.warn(message, stacklevel=4)
    return result.distribution


def _laws(laws: _Laws, count: int) -> Iterator[tuple[str, HostLaw]]:
    """Yield (label, law) for each law to plot, from a law, a fit, a comparison or a dict of them.

    Each law is stripped of its batch axes, and a batch of several raises. `count` is the number of
    values plotted, against which a fit's weights are checked.
    """
    if isinstance(laws, Comparison):
        laws = {family: laws.fits[family] for family in laws.families}
    elif not isinstance(laws, Mapping):
        laws = {laws.family if isinstance(laws, FitResult) else type(laws).__name__: laws}
    for label, given in laws.items():
        law = _fitted_law(given, count) if isinstance(given, FitResult) else given
        if not isinstance(law, UnivariateDistribution):
            raise TypeError(
                f"a plot needs one of ncjax's univariate laws, or its fit, not {type(law).__name__}"
            )
        if np.prod(law.batch_shape) != 1:
            raise ValueError(
                f"a plot needs one law, not a batch {law.batch_shape}: "
                "pick one, as in dist[0] or result['AAPL']"
            )
        yield str(label), HostLaw(law[(0,) * len(law.batch_shape)])


def _axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    """Label the axes and add a legend that shows each label as it was written.

    Left to itself, matplotlib drops a label that starts with "_" and reads "$" as mathematics.
    It names an artist that has no label "_child<n>".
    """
    ax.set(xlabel=xlabel, ylabel=ylabel)
    handles = [*ax.patches, *ax.lines]
    handles = [handle for handle in handles if not str(handle.get_label()).startswith("_child")]
    labels = [str(handle.get_label()) for handle in handles]
    for text in ax.legend(handles, labels, frameon=False).get_texts():
        text.set_parse_math(False)
    return ax


def _thickening(place: int, count: int) -> float:
    """The factor on the line width or marker size of the law at `place` among `count` laws.

    The last law has 1 and earlier ones more, so that laws that coincide all stay visible.
    """
    return min(1.4 ** (count - 1), _MOST_THICKENING) ** (1 - place / max(count - 1, 1))


def _line_style(place: int, count: int) -> dict[str, Any]:
    """The dashes and line width of the curve at `place` among `count` curves."""
    width = _THINNEST_LINE * _thickening(place, count)
    return {"linestyle": _DASHES[place % len(_DASHES)], "linewidth": width}


def _extreme_ranks(count: int) -> np.ndarray:
    """Which of the ranks 0 to `count` − 1 get a marker in a plot, where 0 is the most extreme.

    Up to 1,000 ranks are all kept. More are thinned geometrically, which keeps all the lowest.
    """
    if count <= _MOST_MARKERS:
        return np.arange(count)
    return np.unique(np.geomspace(1, count, _MOST_MARKERS).round().astype(int)) - 1


def density(data: ArrayLike, laws: _Laws, ax: "Axes | None" = None) -> "Axes":
    """Plot the density of each law over a histogram of the data's central 99%.

    If that range is a single value, the histogram spans all the data.

    Args:
        data: One series. NaN is left out.
        laws: A univariate law, a fit of the series, a `Comparison`, or a dict of laws or fits by
            label.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `data` is not one finite series with at least two different values, a law is
            a batch of several, or a fit is censored or has a different law for each row.
        TypeError: If a law is not a univariate ncjax law or a fit of one.
    """
    values = _series(data)
    named, ax = list(_laws(laws, len(values))), _axes(ax)
    ends = np.quantile(values, _HISTOGRAM_RANGE, method="nearest")
    first, last = ends if ends[0] < ends[1] else values[[0, -1]]
    edges = np.linspace(first, last, min(int(_BARS_PER_ROOT * len(values) ** 0.5), _MOST_BARS) + 2)
    heights = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=_HISTOGRAM_COLOUR, label="data")
    x = np.linspace(edges[0], edges[-1], _CURVE_POINTS)
    for place, (label, law) in enumerate(named):
        ax.plot(x, law.at("prob", x), label=label, **_line_style(place, len(named)))
    return _finish(ax, "value", "density")


def qq(data: ArrayLike, laws: _Laws, ax: "Axes | None" = None) -> "Axes":
    """Plot the sorted data against each law's quantiles. A good law follows the diagonal.

    Args:
        data: One series. NaN is left out.
        laws: A univariate law, a fit of the series, a `Comparison`, or a dict of laws or fits by
            label.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes drawn on. Of n values, the i-th smallest is at the law's quantile (i − ½)/n.

    Raises:
        ValueError: If `data` is not one finite series with at least two different values, a law is
            a batch of several, or a fit is censored or has a different law for each row.
        TypeError: If a law is not a univariate ncjax law or a fit of one.
    """
    values = _series(data)
    named, ax = list(_laws(laws, len(values))), _axes(ax)
    half = _extreme_ranks((len(values) + 1) // 2)
    ranks = np.union1d(half, len(values) - 1 - half)
    ax.axline((values[0],) * 2, slope=1, color=_DATA_COLOUR, linewidth=0.8)
    for place, (label, law) in enumerate(named):
        ax.plot(
            law.at("icdf", (ranks + 0.5) / len(values)),
            values[ranks],
            _MARKERS[place % len(_MARKERS)],
            markersize=_SMALLEST_MARKER * _thickening(place, len(named)),
            markeredgewidth=0,
            label=label,
        )
    return _finish(ax, "quantile of the law", "quantile of the data")


def tails(data: ArrayLike, laws: _Laws, ax: "Axes | None" = None, *, side: str = "both") -> "Axes":
    """Plot the probability of exceeding each distance from the data's median, on log-log axes.

    A power tail is a straight line here, and a tail that is cut off, as an `NC` law's is, bends
    away below it.

    Args:
        data: One series. NaN is left out.
        laws: A univariate law, a fit of the series, a `Comparison`, or a dict of laws or fits by
            label.
        ax: The axes to draw on. By default a new figure is made.
        side: `"lower"` counts only values below the median, which for returns are the losses,
            `"upper"` only those above it, and `"both"` all of them.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `side` is unknown or has no values, `data` is not one finite series with at
            least two different values, a law is a batch of several, or a fit is censored or has a
            different law for each row.
        TypeError: If a law is not a univariate ncjax law or a fit of one.
    """
    if side not in _SIDES:
        raise ValueError(f"side must be 'both', 'lower' or 'upper', but is {side!r}")
    values, (signs, xlabel) = _series(data), _SIDES[side]
    named, centre = list(_laws(laws, len(values))), np.median(values)
    offsets = np.concatenate([sign * (values - centre) for sign in signs])
    distances = np.sort(offsets[offsets > 0])[::-1]
    if not len(distances):
        raise ValueError(f"no value lies on the {side} side of the median")
    most = max(int(_TAIL_SHARE * len(values) * len(signs) / 2), 1)
    ranks, ax = _extreme_ranks(min(len(distances), most)), _axes(ax)
    shares = (ranks + 0.5) / len(values)
    ax.loglog(
        distances[ranks], shares, ".", markersize=4, color=_DATA_COLOUR, label="data", zorder=3
    )
    x = np.geomspace(distances[ranks[-1]], 2 * distances[0], _CURVE_POINTS)
    for place, (label, law) in enumerate(named):
        chances = (
            law.at("cdf" if sign < 0 else "survival_function", centre + sign * x) for sign in signs
        )
        ax.loglog(x, sum(chances), label=label, **_line_style(place, len(named)))
    ax.set_ylim(shares[0] / _TAIL_MARGIN, 1.2)
    return _finish(ax, xlabel, "chance of a larger distance")


def _curve_and_error(result: FitResult, definition: Curve, x: np.ndarray) -> np.ndarray:
    """The fitted curve at `x` and its delta-method standard error, stacked as (2, points)."""
    covariates: Any = x.astype(result.aic.dtype)[:, None]

    def at(params: Mapping[str, Any]) -> Any:
        return definition.at([params[name] for name in definition.names], covariates)

    return np.array(result.delta_method(at)).reshape(2, -1)


def _smooth_curve(result: FitResult, definition: Curve, x: np.ndarray) -> np.ndarray:
    """Sorted x values to draw, the fitted curve at them and its standard error, (3, points).

    Points are added between the data's `x` for smoothness. Only the data's own are used if the
    curve fails on the finer grid, or gives other values there at the data's `x`.
    """
    own, order = _curve_and_error(result, definition, x), np.argsort(x)
    known = np.unique(x)
    subdivisions = -(-_CURVE_POINTS // len(known))
    fine = np.interp(
        np.arange((len(known) - 1) * subdivisions + 1) / subdivisions, np.arange(len(known)), known
    )
    try:
        smooth = _curve_and_error(result, definition, fine)
    except (TypeError, ValueError, IndexError):  # The curve takes only x of the data's length.
        smooth = np.full((2, len(fine)), np.nan)
    again = smooth[0, subdivisions * np.searchsorted(known, x)]
    if np.allclose(again, own[0], rtol=0, atol=1e-3 * np.ptp(own[0])):
        return np.vstack([fine, smooth])
    return np.vstack([x, own])[:, order]


def _is_discounted(laws: UnivariateDistribution, y: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """A mask of the points `y` that a fat-tailed curve fit treated as outliers.

    `laws` holds each point's fitted distribution, and `centres` the curve's value there. A point is
    marked if its absolute residual is above the median one, and lowers the log density by less than
    half as much as under a normal law that matches the fitted one near its centre.
    """
    residuals = y - centres
    typical = np.nanmedian(np.abs(residuals))
    near = np.copysign(typical / 4, residuals)
    peak, at_near, at_y = np.asarray(laws.log_prob(np.array([centres, centres + near, y])))
    is_slight = (peak - at_y) * near**2 < _DISCOUNT * (peak - at_near) * residuals**2
    return is_slight & (np.abs(residuals) > typical)


def curve(
    x: DataLike,
    y: DataLike,
    result: FitResult,
    ax: "Axes | None" = None,
    *,
    sigma: DataLike | None = None,
    level: float = 0.95,
) -> "Axes":
    """Plot one curve's data and fit, with a confidence band, and mark the fit's outliers.

    Args:
        x: The one predictor, as it was given to `curve_fit`.
        y: The data of one curve.
        result: The curve's fit, from `curve_fit`. Pick one from a batch, as in `result[0]`.
        ax: The axes to draw on. By default a new figure is made.
        sigma: Each point's error scale, as it was given to `curve_fit`.
        level: The confidence level of the band, which is for the curve itself and comes from
            `delta_method`.

    Returns:
        The axes drawn on. An outlier is labelled "discounted". It is a point whose absolute
            residual is above the median one, and which lowers the log-likelihood by less than half
            as much as it would if the noise's tails were as thin as its centre suggests.

    Raises:
        ValueError: If the fit is a batch or failed; `x`, `y` and `sigma` are not single series of
            one length; `sigma` is given to only one of the fit and the plot; or `level` is not
            between 0 and 1.
        TypeError: If `result` is not from `curve_fit`, or its curve has several predictors.
    """
    definition = recipe_of(result).definition if isinstance(result, FitResult) else None
    if not isinstance(definition, Curve) or definition.columns != 1:
        raise TypeError("plot.curve needs the result of curve_fit for a curve of one predictor")
    if result.status.ndim:
        raise ValueError(f"a plot needs one curve, not a batch {result.status.shape}: pick one")
    if np.isnan(result.aic):
        raise ValueError("this curve's fit failed, so there is nothing to draw: see its status")
    if bool(recipe_of(result).design.scale_covariates) != (sigma is not None):
        raise ValueError("sigma must be given if the fit had it, and only then")
    Interval(0, 1).check("level", level)
    given = {"x": x, "y": y} | ({} if sigma is None else {"sigma": sigma})
    columns = [_one_series(values, name)[0] for name, values in given.items()]
    if len({len(column) for column in columns}) > 1:
        raise ValueError(f"{' and '.join(given)} must have the same length")
    x, y, *sigmas = np.array(columns)[:, ~np.isnan(columns[0])]
    grid, fitted, errors = _smooth_curve(result, definition, x)
    width, ax = statistics.NormalDist().inv_cdf((1 + level) / 2) * errors, _axes(ax)
    laws = result.predict(x, scale_covariates=sigmas[0] if sigmas else None)
    is_out = _is_discounted(laws, y, np.ravel(laws.loc))
    (line,) = ax.plot(grid, fitted, label=f"{result.family} fit, with its {100 * level:.6g}% band")
    ax.fill_between(grid, fitted - width, fitted + width, color=line.get_color(), alpha=0.2, lw=0)
    ax.plot(x[~is_out], y[~is_out], ".", color=_DATA_COLOUR, label="data")
    if is_out.any():
        ax.plot(x[is_out], y[is_out], "x", color="C3", label="discounted")
    return _finish(ax, "x", "y")


def value_at_risk(
    returns: DataLike,
    laws: UnivariateDistribution | Mapping[str, UnivariateDistribution],
    level: float = 0.99,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a series of returns and minus each day's value at risk, with the exceedances marked.

    Args:
        returns: One series, oldest first. A pandas Series is drawn against its index.
        laws: A forecast for each day, as for `finance.backtest`, or a dict of them by label.
        level: The confidence level of the value at risk, such as 0.99.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `returns` is not one series with the oldest first, the laws do not match its
            days or are for several series, or `level` is not between 0 and 1.
        TypeError: If a forecast is not a univariate ncjax law.
    """
    values, index = _one_series(returns, "returns")
    check_oldest_first("returns", index)
    named = laws if isinstance(laws, Mapping) else {f"{100 * level:.6g}% value at risk": laws}
    limits = {}
    for label, law in named.items():
        day_axis(law, values.shape)
        if np.prod(law.batch_shape[:-1]) != 1:
            raise ValueError(f"a plot needs one series' laws, not a batch {law.batch_shape}")
        limits[label] = np.broadcast_to(
            -np.ravel(np.asarray(_value_at_risk(law, level))), values.shape
        )
    days, ax = np.arange(len(values)) if index is None else np.asarray(index), _axes(ax)
    if days.dtype == object and not (len(days) and isinstance(days[0], datetime.date)):
        days = np.arange(len(values))  # Text would get a tick for every day.
    ax.plot(days, values, color=_RETURNS_COLOUR, linewidth=0.6)
    for label, limit in limits.items():
        hit, known = values < limit, ~np.isnan(values + limit)
        tally = f"{hit.sum()} exceedances, {(1 - level) * known.sum():.1f} expected"
        (line,) = ax.plot(days, limit, linewidth=1, label=f"{label}: {tally}")
        ax.plot(days[hit], values[hit], "v", markersize=6, color=line.get_color(), mec="black")
    return _finish(ax, "day", "return")
