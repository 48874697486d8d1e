"""Backtests: whether each day's forecast law foresaw that day's losses."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from ncjax.distributions._names import names_of
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.finance._risk import value_at_risk
from ncjax.fitting._batch import BatchLabels
from ncjax.fitting._result import is_printable
from ncjax.fitting._tables import frame_of, paragraph, text_table
from ncjax.inputs._containers import DataLike
from ncjax.inputs._panel import Panel
from ncjax.inputs._reading import read_panel
from ncjax.inputs._views import padded
from ncjax.runtime._debugging import undebugged
from ncjax.runtime._dtypes import promote, with_leading_axes
from ncjax.runtime._trees import STATIC
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager
from ncjax.runtime.eager._sweeps import elementwise_call

if TYPE_CHECKING:
    from pandas import DataFrame

# Basel's zones begin where a right model has no more exceedances with these probabilities.
YELLOW, RED = 0.95, 0.9999
# A probability this near a limit is on it, as that of one exceedance in two days at 99% is.
ROUNDING = 1e-13
P_VALUES = ("kupiec_p", "independence_p", "coverage_p", "shortfall_p")
SCORES = ("quantile_loss", "log_score")


@functools.lru_cache(maxsize=1024)
def _zone(days: int, count: int, level: float) -> str:
    """Basel's zone, from the binomial probability of no more exceedances, in float64."""
    if not days:
        return "none"
    # In a few days a right model too has no exceedance, and that is no cause for alarm.
    if not count:
        return "green"
    # P(k + 1)/P(k) = (days − k)/(k + 1)·(1 − level)/level.
    k = np.arange(days)
    log_p = np.append(0, np.cumsum(np.log((days - k) / (k + 1) * (1 - level) / level)))
    p = np.exp(log_p - log_p.max())
    at_most = p[: count + 1].sum() / p.sum() + ROUNDING
    return "green" if at_most < YELLOW else "yellow" if at_most < RED else "red"


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """What `backtest` found: a pytree whose arrays have the batch's shape.

    A small p-value speaks against the forecasts. A series without days has NaN for each figure.

    Attributes:
        n_obs: The days that had both a return and a law.
        exceedances: Those on which the loss passed the value at risk.
        kupiec_p: Kupiec's test that their share is 1 − `level`.
        independence_p: Christoffersen's test that one is no more or less likely after another.
        coverage_p: Christoffersen's test of both at once.
        shortfall_p: Du and Escanciano's two-sided test of how deep in the tail they lie.
        quantile_loss: The mean pinball loss of the value at risk, in the returns' units. Lower
            is better.
        log_score: The mean log density of the returns. Higher is better.
        level: That of the value at risk, a scalar.
        series_names: The names that the data gave the series, or None.
    """

    n_obs: Array
    exceedances: Array
    kupiec_p: Array
    independence_p: Array
    coverage_p: Array
    shortfall_p: Array
    quantile_loss: Array
    log_score: Array
    level: Array
    _at_most: Array  # Checkpoints hold this leaf. In float32 it is too coarse for `zone`.
    series_names: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC)

    @property
    def zone(self) -> Any:
        """Basel's "green", "yellow" or "red", or "none" without days, as NumPy strings.

        For 250 days at 99%, it is green up to 4 exceedances and yellow up to 9.
        """
        # A level's shortest decimal is the one that the caller wrote, even in float32.
        days, level = np.asarray(self.n_obs), np.asarray(self.level).astype(str).astype(float)
        level = level.reshape(level.shape + (1,) * (days.ndim - level.ndim))  # After a `vmap`.
        return np.vectorize(_zone, otypes=[str])(days, np.asarray(self.exceedances), level)[()]

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row for each series."""
        return frame_of(backtest_columns(self), self._batch.frame_index())

    @property
    def _batch(self) -> BatchLabels:
        return BatchLabels.of(self.n_obs.shape, self.series_names, None)

    def summary(self) -> str:
        """A text table within 80 columns, with the exceedances' share and each zone's count."""
        columns, batch = backtest_columns(self), self._batch

        def row(i: int) -> list[str]:
            return [*batch.cells(i), *(cell_text(name, columns[name][i]) for name in columns)]

        levels = ", ".join(f"{100 * level:.6g}%" for level in np.unique(np.asarray(self.level)))
        days, count = columns["n_obs"].sum(), columns["exceedances"].sum()
        zones = zip(*np.unique(columns["zone"], return_counts=True), strict=True)
        total = f"{count} exceedances in {days} days ({100 * count / max(days, 1):.3g}%)"
        return "\n".join(
            [
                paragraph(f"Backtest of {batch.size} series at {levels}"),
                text_table([*batch.headings, *columns], row, batch.size),
                paragraph("; ".join([total, *(f"{n} {zone}" for zone, n in zones)])),
            ]
        )

    def __repr__(self) -> str:
        if is_printable(self):
            return self.summary()
        return f"Backtest(n_obs={self.n_obs!r}, exceedances={self.exceedances!r})"


def backtest_columns(result: Backtest) -> dict[str, np.ndarray]:
    """Vectors with an entry for each series, under the names that `to_frame` gives."""
    names = ("n_obs", "exceedances", "zone", *P_VALUES, *SCORES)
    return {name: np.ravel(np.asarray(getattr(result, name))) for name in names}


def cell_text(name: str, value: Any) -> str:
    """An entry of one of those columns."""
    return f"{value:.3f}" if name in P_VALUES else f"{value:#.5g}" if name in SCORES else str(value)


class _Tests(NamedTuple):
    """The p-values, and the chance that a right model has no more exceedances."""

    kupiec_p: Array
    independence_p: Array
    coverage_p: Array
    shortfall_p: Array
    at_most: Array


def _likelihood_ratio(*cells: tuple[Array, Array]) -> Array:
    """2·Σ O·log(O/E) over the cells of a table, from each count O and its excess O − E."""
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
) -> _Tests:
    """The tests of Kupiec (1995), Christoffersen (1998), and Du and Escanciano (2017).

    Args:
        tail: a = 1 − level.
        days: How many there are.
        count: The exceedances.
        depth: The sum of H = max(a − F(y), 0)/a, whose mean is a/2 and variance a·(1/3 − a/4).
        pairs: The pairs of neighbouring days.
        firsts: Those with an exceedance on the first day.
        seconds: Those with one on the second.
        both: Those with one on both.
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
    # The binomial P(X ≤ k) is 1 − Iₐ(k + 1, n − k).
    more = special.betainc(count + 1, jnp.maximum(days - count, 1), tail)
    tests = _Tests(
        kupiec_p=special.erfc(jnp.sqrt(frequency / 2)),  # χ² with one degree of freedom.
        independence_p=special.erfc(jnp.sqrt(independence / 2)),
        coverage_p=jnp.exp(-(frequency + independence) / 2),  # And with two.
        shortfall_p=special.erfc(jnp.abs(z) / math.sqrt(2)),
        at_most=jnp.where(count < days, 1 - more, 1),
    )
    return _Tests._make(jnp.where(days > 0, each, jnp.nan) for each in tests)


def _stretches_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(own in (1, size) for own, size in pairs)


def day_axis(laws: object, shape: tuple[int, ...], axis: int = -1) -> int:
    """Where the laws have their days, counted from the end. Laws that do not match raise.

    `shape` is that of the returns, once their days have been moved from `axis` to the last place.
    """
    if not isinstance(laws, UnivariateDistribution):
        raise TypeError(
            "laws must be a univariate ncjax law with an entry for each day, such as "
            f"model.predict(returns)[..., :-1], not {type(laws).__name__}"
        )
    own, axis = laws.batch_shape, axis % len(shape) - len(shape)
    given = np.moveaxis(np.broadcast_to(False, shape), -1, axis).shape
    if axis != -1 and math.prod(own) > 1 and _stretches_to(own, given):
        if _stretches_to(own, shape):
            raise ValueError(
                f"the days of laws of shape {own} could lie along either axis: "
                "pass the returns as an array with the days last, and the laws likewise"
            )
        return axis
    pairs = zip(own[-2::-1], shape[-2::-1], strict=False)
    if _stretches_to(own[-1:], shape) and all(a == b or 1 in (a, b) for a, b in pairs):
        return -1
    remedy = "there must be a law for each day, or one for all the days of a series"
    if own[-1:] == (shape[-1] + 1,):
        remedy = "leave out tomorrow's, with laws[..., :-1]"
    elif own == shape[:-1]:
        remedy = "for one law to each series, pass laws[..., None]"
    raise ValueError(f"laws of shape {own} do not match returns of shape {given}: {remedy}")


def _days(panel: Panel, laws: UnivariateDistribution, level: ArrayLike, xp: Any) -> list[Array]:
    """Each day's return, quantile, F(y) and log density, of one shape with the days last."""
    y = padded(panel.rows, panel.dtype, xp)
    y = y.reshape(*panel.batch_shape, y.shape[-1])
    # An infinite return voids every forecast after it, and what is left must not pass for a test.
    y = xp.where(xp.isinf(y).any(-1, keepdims=True), xp.nan, y)
    axis = day_axis(laws, y.shape, panel.axis)
    y = xp.moveaxis(y, -1, axis)
    known = xp.where(xp.isnan(y), 0, y)  # A NaN would reach the gradient.
    quantile = -xp.asarray(value_at_risk(laws, level))
    arrays = [y, quantile, xp.asarray(laws.cdf(known)), xp.asarray(laws.log_prob(known))]
    shape, dtype = arrays[-1].shape, arrays[-1].dtype
    ranked = (with_leading_axes(a.astype(dtype), len(shape) - a.ndim) for a in arrays)
    return [xp.moveaxis(xp.broadcast_to(array, shape), axis, -1) for array in ranked]


@undebugged
def backtest(
    returns: DataLike, laws: UnivariateDistribution, level: ArrayLike = 0.99, *, axis: int = -1
) -> Backtest:
    """Test forecasts of each day's return against what came.

    A day whose return or law is NaN is left out, and so are the pairs of days that it is in. An
    infinite return leaves out its whole series. The p-values are asymptotic, and take the laws as
    given: none may have seen its own day.

    Args:
        returns: Gains, oldest first, in any form that `ncjax.fit` takes.
        laws: Each day's forecast. Their batch broadcasts against the returns, either as those are
            laid out or with the days last. From a `Garch`, pass `model.predict(returns)[..., :-1]`.
            Named series meet their own laws, if a fit or `predict` gave those names.
        level: That of the value at risk and the shortfall: one probability, such as 0.99.
        axis: The axis of an array that holds the days.

    Returns:
        The counts, tests and scores of each series. The scores are differentiable.

    Examples:
        >>> returns = np.where(np.arange(250) % 50 == 0, -3.0, 0.1)
        >>> result = ncjax.finance.backtest(returns, ncjax.NC(1, 1.0))
        >>> print(result.exceedances, result.zone, f"{result.kupiec_p:.3f}")
        5 yellow 0.162
    """
    if np.ndim(level):
        raise ValueError(f"level must be one number, but has the shape {np.shape(level)}")
    panel = read_panel(returns, axis, "returns")
    panel.check_oldest_first("returns")
    if isinstance(laws, UnivariateDistribution):
        places = panel.places_among(names_of(laws).series, "laws")
        laws = laws if places is None else laws[places]
    xp: Any = np if is_eager(panel.rows, laws, level) else jnp
    with np.errstate(all="ignore"):
        y, quantile, below, log_density = _days(panel, laws, level, xp)
        dtype, present = y.dtype, ~(xp.isnan(y) | xp.isnan(quantile))
        tail, hit = xp.asarray(1 - level).astype(dtype), present & (y < quantile)
        gap = xp.where(present, y, 0) - xp.where(present, quantile, 0)
        masks = {
            "days": present,
            "count": hit,
            "pairs": present[..., :-1] & present[..., 1:],
            "firsts": hit[..., :-1] & present[..., 1:],
            "seconds": present[..., :-1] & hit[..., 1:],
            "both": hit[..., :-1] & hit[..., 1:],
        }
        days, count, *transitions = (mask.sum(-1) for mask in masks.values())
        depth = xp.where(present & (below < tail), 1 - below / tail, 0).sum(-1)
        totals = [total.astype(dtype) for total in (days, count, depth, *transitions)]
        tests: Any = elementwise_call(cast(Any, _tests), (), tail, *totals)
        own = {
            "n_obs": days,
            "exceedances": count,
            "quantile_loss": (gap * xp.where(hit, tail - 1, tail)).sum(-1) / totals[0],
            "log_score": xp.where(present, log_density, 0).sum(-1) / totals[0],
            "level": xp.asarray(level).astype(dtype),
        }
    return Backtest(
        **(as_jax(own) if xp is np else own),
        **{name: getattr(tests, name) for name in P_VALUES},
        _at_most=tests.at_most,
        series_names=panel.names,
    )
