"""The search for the ends of a profile-likelihood interval.

With ℓ(θ) the log-likelihood at the best values of the other parameters, the interval is where the
root of the deviance, r(θ) = √(2·(ℓ(θ̂) − ℓ(θ))), stays below the normal quantile. r is nearly
linear on each side of θ̂, so a cubic through four points of a grid finds where it crosses.

Both ends are found at once. An axis of `sides` has two rows for each series: first for the values
below its estimate, and then for those above. Each row runs outwards from the estimate.
"""

import warnings
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ncjax.inference._parameter_grid import ParameterGrid
from ncjax.inputs._numbers import Numbers
from ncjax.models._parameters import Kind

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


def _offsets(grid: ParameterGrid, progress: bool) -> Numbers:
    """The distances of the profile's grid points from the estimate, (sides, 1 + POINTS).

    They start at 0, and are on the grid's transformed scale. The spacing widens towards the
    parameter's bound, or towards a cap on the distance. If the caller bounded a parameter other
    than a shape, one refit without those bounds supplies any missing standard error.
    """
    xp, kind, width, name = grid.xp, grid.kind, grid.width, grid.entry[0]
    if kind not in SHAPES and name in grid.call.recipe.constrained:
        # An estimate on the caller's bound has no error, but one without that bound does.
        lower, upper = (
            xp.full_like(width, e) for e in grid.call.job.model.layout.find(name).bounds
        )
        freed = ParameterGrid.of(grid.call, grid.refit(lower, upper, progress), grid.entry)
        width = xp.where(xp.isnan(width), freed.width, width)
    of = grid.coordinate.of
    reach = xp.abs(of(xp.concatenate([grid.lower, grid.upper], axis=1)) - of(grid.estimate))
    if kind in SHAPES:
        width = xp.where(xp.isnan(width), FINEST_SHARE * reach, width)
    elif kind is Kind.UNKNOWN:
        widest = FARTHEST**2 * xp.maximum(xp.abs(grid.estimate), 1)
        reach = xp.minimum(reach, xp.where(xp.isnan(width), widest, FARTHEST * width))
        width = xp.where(xp.isnan(width), UNKNOWN_SHARE * reach, width)
    else:
        size = 1 if kind is Kind.SCALE else xp.abs(grid.estimate)  # A logarithm has no units.
        width = xp.where(xp.isnan(width), size * grid.rough_width, width)
        reach = xp.minimum(reach, FARTHEST * width)
        reach = xp.minimum(reach, FARTHEST_LOG) if kind is Kind.SCALE else reach
    width = xp.where(width > 0, width, 1)[..., None]
    shares = np.linspace(0, 1, 1 + POINTS)[None, None]
    return (width * xp.sinh(shares * xp.arcsinh(reach[..., None] / width))).reshape(-1, 1 + POINTS)


def _values_at(grid: ParameterGrid, offsets: Numbers) -> Numbers:
    """The parameter's values at the distances `offsets` from its estimate, both (sides, points)."""
    points = offsets.shape[1]
    signed = offsets.reshape(-1, 2 * points) * np.repeat([-1.0, 1.0], points)[None]
    return grid.values_at(signed).reshape(-1, points)


class _Crossing(NamedTuple):
    """Where the square root of the deviance first passes its limit, on one side of the estimate.

    A field is (sides, 1) unless it says otherwise.

    Attributes:
        offset: The crossing's distance from the estimate, on the grid's transformed scale.
        is_missing: Whether no successful refit passes the limit, so that the interval ends at the
            bound.
        is_rough: Whether the refit just before the crossing failed, so that the offset is the next
            point's. If the crossing is missing: whether the farthest refit failed, so that the end
            may not be open.
        is_unsettled: Whether a finer grid might move the offset.
        bracket: The offsets of the grid points before and after the crossing, (sides, 2).
        falls: The log-likelihood's fall from its maximum at those two points, (sides, 2).
    """

    offset: Numbers
    is_missing: Numbers
    is_rough: Numbers
    is_unsettled: Numbers
    bracket: Numbers
    falls: Numbers


def _cubic_root(x: Numbers, y: Numbers, start: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers]:
    """The root in [0, 1] of the rising cubic through four points (x, y), and an error estimate.

    `x` and `y` are (sides, 4), and Newton's method runs from `start`. The error is in y: the size
    of the cubic term, plus Newton's residual. Both results are (sides, 1).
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
    """Find each end of a profile-likelihood interval: where √(2·`fall`) first passes `limit`.

    `fall` is the log-likelihood's fall from its maximum at each of `offsets`, the distances from
    the estimate, (sides, points). It is NaN where a refit failed. The result holds each side's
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


def _likelihoods(grid: ParameterGrid, values: Numbers, progress: bool) -> Numbers:
    """The profile log-likelihood at each of `values`, (sides, points), or NaN on failure.

    Each is the better of two searches, from the usual start and from the fit's estimates, since a
    missed maximum would cut the interval short.
    """
    xp, per_series = grid.xp, 2 * values.shape[1]
    twice = xp.tile(values.reshape(-1, per_series), (1, 2))
    fits = grid.refit(twice, twice, progress, is_warm=np.repeat([False, True], per_series))
    found = xp.where(xp.asarray(fits.converged), xp.asarray(fits.log_likelihood), -np.inf)
    cold, warm = xp.split(found, 2, axis=1)
    best = xp.where(warm > cold, warm, cold)
    return xp.where(best > -np.inf, best, np.nan).reshape(values.shape)


def _falls(grid: ParameterGrid, likelihoods: Numbers) -> Numbers:
    """How far each of `likelihoods`, (sides, points), lies below its series' maximum."""
    peak = grid.flat(grid.result.log_likelihood).repeat(2, axis=0)
    return (peak - likelihoods).astype(float)


def _refined(grid: ParameterGrid, old: _Crossing, limit: float, progress: bool) -> _Crossing:
    """Locate a profile-likelihood interval's ends more precisely than `old` does, by more refits.

    Each end that is marked unsettled gets a finer grid between the points around it, and the others
    are unchanged. `limit` is the square root of the deviance at an end.
    """
    xp, shares = grid.xp, np.linspace(0, 1, FINER_POINTS + 2)[None]
    offsets = old.bracket[:, :1] * (1 - shares) + old.bracket[:, 1:] * shares
    values = xp.where(old.is_unsettled, _values_at(grid, offsets[:, 1:-1]), np.nan)
    falls = _falls(grid, _likelihoods(grid, values, progress))
    falls = xp.concatenate([old.falls[:, :1], falls, old.falls[:, 1:]], axis=1)
    pairs = zip(_crossing(offsets, falls, limit, xp), old, strict=True)
    return _Crossing._make(xp.where(old.is_unsettled, *pair) for pair in pairs)


def _warn_of_doubts(falls: Numbers, crossing: _Crossing, limit: float, converged: Numbers) -> None:
    """Warn if the profile likelihood exceeds the fit's maximum, or refits failed near a limit.

    `falls` are the log-likelihood's falls along the grid, (sides, points), and `crossing` holds the
    interval's ends. A rise counts only inside the interval. `limit` is the square root of the
    deviance at an end, and `converged` masks the series whose original fit converged.
    """
    is_within = np.cumsum(falls > limit**2 / 2, axis=1) == 0
    doubts = {
        "the likelihood rises above the fit's": np.any(is_within & (falls < -HIGHER), axis=1),
        "fits near an end failed": crossing.is_rough,
    }
    for reason, by_side in doubts.items():
        if count := np.count_nonzero(np.any(by_side.reshape(-1, 2) & converged, axis=1)):
            outcome = "so the interval may be too wide: look at log_likelihood"
            message = f"for {count} of {len(converged)} series {reason}, {outcome}"
            warnings.warn(message, RuntimeWarning, stacklevel=5)


def find_intervals(grid: ParameterGrid, limit: float, progress: bool) -> dict[str, Numbers]:
    """Profile the grid's parameter in each series, and find where the deviance's root is `limit`.

    Returns the arrays of a `ProfileResult` by name, each with one axis of series in front. Outside
    tracing, this warns of any interval that is in doubt.
    """
    xp, result, (name, index) = grid.xp, grid.result, grid.entry
    peak, converged = grid.flat(result.log_likelihood), grid.flat(result.converged)
    offsets = _offsets(grid, progress)
    values = _values_at(grid, offsets[:, 1:])
    likelihoods = _likelihoods(grid, values, progress)
    falls = xp.pad(_falls(grid, likelihoods), ((0, 0), (1, 0)))  # The estimate itself comes first.
    crossing = _crossing(offsets, falls, limit, xp)
    for _ in range(REFINEMENTS):
        if xp is not np or crossing.is_unsettled.any():
            crossing = _refined(grid, crossing, limit, progress)
    if xp is np:
        _warn_of_doubts(falls, crossing, limit, converged)

    def reported(array: Numbers) -> Numbers:
        return xp.where(converged, array, np.nan).astype(peak.dtype)

    def in_order(sides: Numbers, centre: Numbers) -> Numbers:
        below, above = xp.split(sides.reshape(-1, 2 * POINTS), 2, axis=1)
        return reported(xp.concatenate([below[:, ::-1], centre, above], axis=1))

    bounds = xp.concatenate([grid.lower, grid.upper], axis=1).reshape(-1, 1)
    ends = xp.where(crossing.is_missing, bounds, _values_at(grid, crossing.offset))
    lower, upper = reported(ends.reshape(-1, 2)).T
    is_open = (crossing.is_missing & ~crossing.is_rough).reshape(-1, 2) & converged
    return {
        "estimate": reported(grid.flat(xp.asarray(result.params[name])[..., *index]))[:, 0],
        "lower": lower,
        "upper": upper,
        "open_below": is_open[:, 0],
        "open_above": is_open[:, 1],
        "grid": in_order(values, grid.estimate),
        "log_likelihood": in_order(likelihoods, peak),
    }
