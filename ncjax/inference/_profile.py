"""Profile-likelihood intervals.

With ℓ(θ) the log-likelihood at the best values of the other parameters, the interval is where the
root of the deviance, r(θ) = √(2·(ℓ(θ̂) − ℓ(θ))), stays below the normal quantile. r is nearly
linear on each side of θ̂, so a cubic through four points of a grid finds where it crosses.
"""

import dataclasses
import statistics
import warnings
from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, final

import jax
import numpy as np
from jax import Array

from ncjax.distributions._constraints import Interval
from ncjax.fitting._batch import BatchLabels, Ends
from ncjax.fitting._entries import EntryNames
from ncjax.fitting._fit import Call, check_fit_options, read_call
from ncjax.fitting._tables import frame_of
from ncjax.inference._by_series import BySeries
from ncjax.inference._parameter_grid import ParameterGrid, require_plain_likelihood
from ncjax.inputs._containers import DataLike
from ncjax.inputs._numbers import Numbers
from ncjax.models._parameters import Entry, Kind
from ncjax.models.user._definition import Model
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import STATIC, is_traced
from ncjax.runtime.eager._buffers import as_jax

if TYPE_CHECKING:
    from pandas import DataFrame

# The grid's points on each side of the estimate. Near an end of a 95% interval they are half a
# standard error apart.
POINTS = 32
# The grid of a location or a scale stops this many standard errors out.
FARTHEST = 1000.0
# A scale's logarithm moves by at most this much, which keeps the scale's square within float32.
FARTHEST_LOG = 20.0
# A shape without a standard error starts with steps of this share of the way to its bound.
FINEST_SHARE = 1e-4
# A `Model`'s parameter may have any units, so without a standard error its first steps are this
# share of the grid's reach.
UNKNOWN_SHARE = 1e-16
# Newton's method starts on the chord, within a hundredth of a step of the cubic's root.
ROOT_STEPS = 3
# The largest |(x + 1)·x·(x − 1)| in [0, 1]. Times the leading coefficient, it is the size of the
# cubic term.
CUBIC_SIZE = 0.385
# If r may be off by more than `SETTLED` at an interval's end, as at a kink, a grid of
# `FINER_POINTS` is added between the end's two neighbours, up to `REFINEMENTS` times.
SETTLED, FINER_POINTS, REFINEMENTS = 0.002, 7, 2
# A point whose log-likelihood exceeds the fit's by this much belongs to another maximum.
HIGHER = 0.05
SHAPES = (Kind.CUT_OFF, Kind.DEGREES, Kind.SHAPE)


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ProfileResult(BySeries):
    """Profile-likelihood intervals: a pytree whose arrays have the batch's shape in front.

    The result is indexed by label or position, as a `FitResult` is.

    Attributes:
        estimate: The maximum-likelihood estimate. It and the ends are NaN if the fit failed.
        lower: The interval's lower end.
        upper: The interval's upper end.
        open_below: Whether, on the lower side, the likelihood never falls far enough. `lower` is
            then the parameter's bound, which may be infinite, and the data set no limit of their
            own. If the refits fail before it falls, `lower` is that bound too, but this flag is
            False.
        open_above: Whether, on the upper side, the likelihood never falls far enough, so that
            `upper` is the parameter's bound. The flag is False if the refits fail before it falls.
        grid: The values at which the parameter was fixed, in rising order, `(*batch, 65)`.
        log_likelihood: The greatest log-likelihood at each value in `grid`; NaN where that fit
            failed.
        name: The parameter's name.
        level: The intervals' nominal coverage.
        series_names: The names that the data gave the series, or None.
    """

    estimate: Array
    lower: Array
    upper: Array
    open_below: Array
    open_above: Array
    grid: Array = dataclasses.field(repr=False)
    log_likelihood: Array = dataclasses.field(repr=False)
    name: str = dataclasses.field(metadata=STATIC)
    level: float = dataclasses.field(metadata=STATIC)
    series_names: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC, repr=False)
    _ends: Ends | None = dataclasses.field(metadata=STATIC, repr=False)
    _numbered_ends: bool = dataclasses.field(default=False, metadata=STATIC, repr=False)

    def _batch(self) -> BatchLabels:
        return BatchLabels.of(self.lower.shape, self.series_names, self._ends, self._numbered_ends)

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row per series: the estimate, the ends, and which are open."""
        names = ("estimate", "lower", "upper", "open_below", "open_above")
        return frame_of({n: np.ravel(getattr(self, n)) for n in names}, self._batch().frame_index())


def _entry(call: Call, name: str) -> Entry:
    """The scalar parameter that `name` refers to, as (parameter name, index within it).

    A ValueError is raised if the name is unknown, or is of several numbers or of a multivariate
    location or scale.
    """
    model, recipe = call.job.model, call.recipe
    labels = recipe.covariate_names, recipe.scale_covariate_names, call.panel.components
    names = EntryNames(model, *labels)
    whole, index = names.find(name, "profile")
    parameter = model.layout.find(whole)
    if not parameter.boundable:
        raise ValueError(f"a multivariate {whole} cannot be profiled: its shape can")
    if parameter.shape and not index:
        index = (0,) * len(parameter.shape)
        if parameter.size > 1:
            raise ValueError(f"name one entry of {whole}, such as {names.label((whole, index))!r}")
    return whole, index


def _offsets(parameter_grid: ParameterGrid, progress: bool) -> tuple[Numbers, Numbers]:
    """The distances of the profile's grid points below the estimate, and those above it.

    Each array is (series, points), starts at 0 and is on the grid's transformed scale. The spacing
    widens towards the parameter's bound, or towards a cap on the distance. If the caller bounded a
    parameter other than a shape, one refit without those bounds supplies any missing standard
    error.
    """
    xp, kind, width = parameter_grid.xp, parameter_grid.kind, parameter_grid.width
    if kind not in SHAPES and parameter_grid.entry[0] in parameter_grid.call.recipe.constrained:
        # An estimate on the caller's bound has no error, but one without that bound does.
        widest = parameter_grid.call.job.model.layout.find(parameter_grid.entry[0]).bounds
        lower, upper = (xp.full_like(width, end) for end in widest)
        freed = ParameterGrid.of(
            parameter_grid.call, parameter_grid.refit(lower, upper, progress), parameter_grid.entry
        )
        width = xp.where(xp.isnan(width), freed.width, width)
    of, shares = parameter_grid.coordinate.of, np.linspace(0, 1, 1 + POINTS)[None]

    def towards(bound: Numbers) -> Numbers:
        reach = xp.abs(of(bound) - of(parameter_grid.estimate))
        if kind in SHAPES:
            own = xp.where(xp.isnan(width), FINEST_SHARE * reach, width)
        elif kind is Kind.UNKNOWN:
            widest = FARTHEST**2 * xp.maximum(xp.abs(parameter_grid.estimate), 1)
            reach = xp.minimum(reach, xp.where(xp.isnan(width), widest, FARTHEST * width))
            own = xp.where(xp.isnan(width), UNKNOWN_SHARE * reach, width)
        else:
            own = xp.where(xp.isnan(width), _rough_width(parameter_grid), width)
            reach = xp.minimum(reach, FARTHEST * own)
            reach = xp.minimum(reach, FARTHEST_LOG) if kind is Kind.SCALE else reach
        own = xp.where(own > 0, own, 1)
        return own * xp.sinh(shares * xp.arcsinh(reach / own))

    return towards(parameter_grid.lower), towards(parameter_grid.upper)


def _rough_width(parameter_grid: ParameterGrid) -> Numbers:
    """A stand-in for a missing standard error on the grid's transformed scale, (series, 1).

    For n observations it is |estimate|/√(n + 1), or 1/√(n + 1) for the logarithm of a scale.
    """
    size = (
        1 if parameter_grid.kind is Kind.SCALE else parameter_grid.xp.abs(parameter_grid.estimate)
    )
    return size / parameter_grid.xp.sqrt(
        parameter_grid.flat(parameter_grid.result.n_obs).astype(float) + 1
    )


class _Crossing(NamedTuple):
    """Where the square root of the deviance first passes its limit, on one side of the estimate.

    A field is (series, 1) unless it says otherwise.

    Attributes:
        offset: The crossing's distance from the estimate, on the grid's transformed scale.
        is_missing: Whether no successful refit passes the limit, so that the interval ends at the
            bound.
        is_rough: Whether the refit just before the crossing failed, so that the offset is the next
            point's. If the crossing is missing: whether the farthest refit failed, so that the end
            may not be open.
        is_unsettled: Whether a finer grid might move the offset.
        bracket: The offsets of the grid points before and after the crossing, (series, 2).
        falls: The log-likelihood's fall from its maximum at those two points, (series, 2).
    """

    offset: Numbers
    is_missing: Numbers
    is_rough: Numbers
    is_unsettled: Numbers
    bracket: Numbers
    falls: Numbers


def _cubic_root(x: Numbers, y: Numbers, start: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers]:
    """The root in [0, 1] of the rising cubic through four points (x, y), and an error estimate.

    `x` and `y` are (series, 4), and Newton's method runs from `start`. The error is in y: the size
    of the cubic term, plus Newton's residual. Both results are (series, 1).
    """
    coefficients = [y[:, :1]]
    for order in range(1, 4):
        y = (y[:, 1:] - y[:, :-1]) / (x[:, order:] - x[:, :-order])
        coefficients.append(y[:, :1])
    for _ in range(ROOT_STEPS):
        value, slope = coefficients[3], 0
        for i in (2, 1, 0):
            gap = start - x[:, i : i + 1]
            value, slope = value * gap + coefficients[i], slope * gap + value
        start = xp.clip(start - value / xp.where(slope > 0, slope, np.inf), 0, 1)
    return start, xp.abs(coefficients[3]) * CUBIC_SIZE + xp.abs(value)


def _crossing(offsets: Numbers, fall: Numbers, limit: float, xp: ModuleType) -> _Crossing:
    """Find one end of a profile-likelihood interval: where √(2·`fall`) first passes `limit`.

    `fall` is the log-likelihood's fall from its maximum at each of `offsets`, the distances from
    the estimate, (series, points). It is NaN where a refit failed. The result holds each series'
    distance to the crossing, the offsets and falls of the two grid points around it, and masks of
    where it is missing, is next to a failed refit, or needs a finer grid.
    """
    failed, has_fallen, last = xp.isnan(fall), fall > 0, fall.shape[1] - 1
    excess = xp.where(has_fallen, xp.sqrt(2 * xp.where(has_fallen, fall, 1)), 0) - limit
    is_missing = ~xp.any(excess > 0, axis=1, keepdims=True)
    outer = xp.where(is_missing, last, xp.argmax(excess > 0, axis=1, keepdims=True))
    two = outer + np.arange(-1, 1, dtype=outer.dtype)[None]
    four = xp.clip(outer - 2, 0, last - 3) + np.arange(4, dtype=outer.dtype)[None]

    def at(array: Numbers, places: Numbers) -> Numbers:
        return xp.take_along_axis(array, places, axis=1)

    near, step = at(offsets, outer - 1), at(offsets, outer) - at(offsets, outer - 1)
    inside, outside = at(excess, outer - 1), xp.where(is_missing, 1, at(excess, outer))
    chord, x = inside / (inside - outside), (at(offsets, four) - near) / xp.where(step > 0, step, 1)
    cubic, error = _cubic_root(
        xp.where(step > 0, x, four.astype(x.dtype)), at(excess, four), chord, xp
    )
    has_gap, is_rough = xp.any(at(failed, four), axis=1, keepdims=True), at(failed, outer - 1)
    return _Crossing(
        offset=near + step * xp.where(is_rough, 1, xp.where(has_gap, chord, cubic)),
        is_missing=is_missing,
        is_rough=xp.where(is_missing, failed[:, -1:] & (offsets[:, -1:] > 0), is_rough),
        is_unsettled=(has_gap | (error > SETTLED)) & ~is_missing,
        bracket=at(offsets, two),
        falls=at(fall, two),
    )


def _likelihoods(parameter_grid: ParameterGrid, grid: Numbers, progress: bool) -> Numbers:
    """The profile log-likelihood at each value in `grid`, (series, points), or NaN on failure.

    Each is the better of two searches, from the usual start and from the fit's estimates, since a
    missed maximum would cut the interval short.
    """
    xp, is_warm = parameter_grid.xp, np.repeat([False, True], grid.shape[1])
    twice = xp.concatenate([grid, grid], axis=1)
    fits = parameter_grid.refit(twice, twice, progress, is_warm=is_warm)
    found = xp.where(xp.asarray(fits.converged), xp.asarray(fits.log_likelihood), -np.inf)
    cold, warm = xp.split(found, 2, axis=1)
    best = xp.where(warm > cold, warm, cold)
    return xp.where(best > -np.inf, best, np.nan)


def _refined(
    parameter_grid: ParameterGrid, crossings: list[_Crossing], limit: float, progress: bool
) -> list[_Crossing]:
    """Locate a profile-likelihood interval's lower and upper ends more precisely, by more refits.

    Each of the two `crossings` that is marked unsettled gets a finer grid between the points around
    it, and the others are unchanged. `limit` is the square root of the deviance at an end. The
    result is the two updated crossings, lower first.
    """
    xp, shares = parameter_grid.xp, np.linspace(0, 1, FINER_POINTS + 2)[None]
    offsets = [c.bracket[:, :1] * (1 - shares) + c.bracket[:, 1:] * shares for c in crossings]
    grids = [
        xp.where(crossing.is_unsettled, parameter_grid.values_at(sign * own[:, 1:-1]), np.nan)
        for sign, crossing, own in zip((-1, 1), crossings, offsets, strict=True)
    ]
    peak = parameter_grid.flat(parameter_grid.result.log_likelihood)
    falls = (peak - _likelihoods(parameter_grid, xp.concatenate(grids, 1), progress)).astype(float)

    def finer(old: _Crossing, own: Numbers, fall: Numbers) -> _Crossing:
        fall = xp.concatenate([old.falls[:, :1], fall, old.falls[:, 1:]], axis=1)
        pairs = zip(_crossing(own, fall, limit, xp), old, strict=True)
        return _Crossing._make(xp.where(old.is_unsettled, *pair) for pair in pairs)

    return list(map(finer, crossings, offsets, xp.split(falls, 2, axis=1)))


def _warn_of_doubts(
    falls: list[Numbers], crossings: list[_Crossing], limit: float, converged: Numbers
) -> None:
    """Warn if the profile likelihood exceeds the fit's maximum, or refits failed near a limit.

    `falls` are the log-likelihood's falls along the grid, and `crossings` the interval's ends, each
    for below and above the estimate. A rise counts only inside the interval. `limit` is the square
    root of the deviance at an end, and `converged` masks the series whose original fit converged.
    """

    def is_higher(fall: Numbers) -> Numbers:
        is_within = np.cumsum(fall > limit**2 / 2, axis=1) == 0
        return np.any(is_within & (fall < -HIGHER), axis=1)

    doubts = {
        "the likelihood rises above the fit's": is_higher(falls[0]) | is_higher(falls[1]),
        "fits near an end failed": (crossings[0].is_rough | crossings[1].is_rough) & converged,
    }
    for reason, holds in doubts.items():
        if count := np.count_nonzero(holds):
            outcome = "so the interval may be too wide: look at log_likelihood"
            message = f"for {count} of {len(holds)} series {reason}, {outcome}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)


@without_debug_checks
def profile(
    data: DataLike, family: str | Model, name: str, *, level: float = 0.95, **fit_options: Any
) -> ProfileResult:
    """Profile-likelihood intervals: a parameter's values that a likelihood-ratio test accepts.

    Unlike an estimate ± its error, or the bootstrap, this interval stays reliable near a bound such
    as β = 0. After the fit, every series is refitted at 64 fixed values, all in one batch. Only
    where the profile bends sharply at an end are more values added. The interval is the stretch
    around the estimate, and never passes the parameter's `bounds`.

    Args:
        data: The series, in any form that `fit` takes.
        family: A family's name, or a `Model` of your own.
        name: A scalar parameter or one entry of a vector, such as `"beta"` or `"coef[size]"`.
        level: The intervals' nominal coverage.
        **fit_options: Any other argument of `fit`, except `shared`, `priors` and
            `cov_type="robust"`.

    Returns:
        A `ProfileResult` of the intervals, which of their ends are open, and the profile itself,
        with the batch's shape in front.

    Raises:
        TypeError: If an option is unknown or has the wrong type.
        ValueError: If `level` is not strictly between 0 and 1; `name` is unknown, fixed, a whole
            vector, or a multivariate location or scale; an option is one of those excepted; or
            `fit` rejects a value.

    Examples:
        >>> found = ncjax.profile(ncjax.datasets.manaus(), "t", "df")
        >>> print(f"{found.lower:.1f} {found.upper:.1f}", found.open_above)
        4.6 10.0 False
    """
    Interval(0, 1).check("level", level)
    limit = statistics.NormalDist().inv_cdf((1 + float(level)) / 2)
    check_fit_options("profile", fit_options)
    progress = fit_options.pop("progress", False)
    call = read_call(data, family, **fit_options)
    require_plain_likelihood(call, "profile")
    entry = _entry(call, name)
    result = call.result(progress)
    parameter_grid = ParameterGrid.of(call, result, entry)
    if not is_traced(parameter_grid.lower) and np.any(parameter_grid.lower == parameter_grid.upper):
        raise ValueError(f"{name} is fixed, so it has no profile")
    xp, converged = parameter_grid.xp, parameter_grid.flat(result.converged)

    with np.errstate(all="ignore"):
        below, above = offsets = _offsets(parameter_grid, progress)
        grid = parameter_grid.values_at(xp.concatenate([-below[:, :0:-1], above[:, 1:]], axis=1))
        found = _likelihoods(parameter_grid, grid, progress)
        peak = parameter_grid.flat(result.log_likelihood)
        curve = xp.concatenate([found[:, :POINTS], peak, found[:, POINTS:]], axis=1)
        falls = [(peak - side).astype(float) for side in (curve[:, POINTS::-1], curve[:, POINTS:])]
        crossings = [_crossing(*side, limit, xp) for side in zip(offsets, falls, strict=True)]
        for _ in range(REFINEMENTS):
            if xp is not np or any(crossing.is_unsettled.any() for crossing in crossings):
                crossings = _refined(parameter_grid, crossings, limit, progress)
        low, high = crossings
        numbers = {
            "estimate": parameter_grid.flat(xp.asarray(result.params[entry[0]])[..., *entry[1]]),
            "lower": xp.where(
                low.is_missing, parameter_grid.lower, parameter_grid.values_at(-low.offset)
            ),
            "upper": xp.where(
                high.is_missing, parameter_grid.upper, parameter_grid.values_at(high.offset)
            ),
            "grid": xp.concatenate(
                [grid[:, :POINTS], parameter_grid.estimate, grid[:, POINTS:]], axis=1
            ),
            "log_likelihood": curve,
        }
        arrays = {k: xp.where(converged, v, np.nan).astype(peak.dtype) for k, v in numbers.items()}
    if xp is np:
        _warn_of_doubts(falls, crossings, limit, converged)
    for side, crossing in (("open_below", low), ("open_above", high)):
        arrays[side] = crossing.is_missing & ~crossing.is_rough & converged
    shape = result.status.shape
    arrays = {k: v.reshape(shape + v.shape[1:] * (v.shape[1] > 1)) for k, v in arrays.items()}
    return ProfileResult(
        **(as_jax(arrays) if xp is np else arrays),
        name=name,
        level=float(level),
        series_names=result.series_names,
        _ends=call.recipe.ends,
        _numbered_ends=call.recipe.numbered_ends,
    )
