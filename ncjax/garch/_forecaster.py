"""`Forecaster`: fitted models that are carried on from day to day."""

import contextlib
import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from ncjax._extras import import_extra
from ncjax.distributions._constraints import check_one_level
from ncjax.distributions._law_method import as_shape
from ncjax.distributions._names import with_names
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.fitting._result import FitResult
from ncjax.garch import _cautions
from ncjax.garch._arguments import (
    Books,
    SeriesLabels,
    day_labels,
    match_series,
    read_positions,
    read_rows,
)
from ncjax.garch._scenarios import (
    BookRisk,
    History,
    drawn_days,
    one_day_measures,
    simulated_measures,
)
from ncjax.inputs._containers import DataLike, Names
from ncjax.inputs._labels import are_integers, is_default
from ncjax.inputs._numbers import Numbers
from ncjax.inputs._reading import read_panel
from ncjax.inputs._times import check_later
from ncjax.models.volatility._garch import Garch, daily_variances, laws_with_variances
from ncjax.models.volatility._recursion import Dynamics, has_begun
from ncjax.numerics._recurrence import linear_recurrence
from ncjax.runtime._arguments import check_count
from ncjax.runtime._debugging import undebugged
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager

# A stored format: these are the leaves' names in order, and then the rest of a pickle.
LEAVES, LABELS = ("_model", "_variances", "_shocks", "_gaps"), ("_names", "_days")


@final
@jax.tree_util.register_pytree_with_keys_class
class Forecaster:
    """Fitted GARCH models as of one day: the next day's laws, joint paths, and a book's risk.

    It holds each series' next variance and all its past shocks, so a new day costs no pass over the
    history. It is an immutable pytree, and pickles. The parameters stay as they were fitted.

    Args:
        result: A result of `garch.fit`, or a `Garch`, for one series or a flat batch of them.
        returns: The returns from the fit's first day on, in any form that `fit` takes, with an
            array's days last. Named series meet their own fits, and may be fewer than were fitted.

    Raises:
        ValueError: If a name is unknown, the series have different days, or the times fall.

    Examples:
        >>> returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0).T
        >>> past, today = returns[:, :-1], returns[:, -1]
        >>> forecaster = ncjax.garch.Forecaster(ncjax.garch.fit(past), past).update(today)
        >>> risk = forecaster.risk([0.4, 0.1, 0.2, 0.3])
        >>> print(f"{risk.value_at_risk:.1f} {risk.scenarios}")
        3.3 1859
    """

    _model: Garch  # Of the series' shape: (series,), or () for a single one.
    _variances: Array  # The next day's, in that shape. A failed series has NaN.
    _shocks: Array  # (days, series), with zero for a gap.
    _gaps: Array  # Which of those a series had no return on.
    _names: Names | None
    _days: Names  # Each day's label, or None for a day that had none.

    @undebugged
    def __init__(self, result: FitResult | Garch, returns: DataLike) -> None:
        panel = read_panel(returns, -1, "returns")
        panel.check_oldest_first("returns")
        days, (model, places, names) = day_labels(panel, "returns"), match_series(result, panel)
        nothing: Any = np.zeros((0, len(panel.rows)), model.omega.dtype)
        first, counts = daily_variances(model, nothing.ravel())[..., 0], np.zeros(())
        if isinstance(result, FitResult):
            xp = first.__array_namespace__()
            counts, converged = (
                xp.asarray(a).ravel()[places] for a in (result.n_obs, result.converged)
            )
            first = xp.where(converged, first, xp.nan)
        vars(self).update(_model=model, _variances=first, _shocks=nothing, _gaps=nothing > 0)
        vars(self).update(_names=names, _days=())
        vars(self).update(vars(self._after(panel.rows, days)))
        if not is_traced(self):
            _cautions.of_history(panel, counts, model.garch, self._shocks, self._gaps)

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        """For JAX: the leaves by name, and the labels."""
        leaves = [(GetAttrKey(name), getattr(self, name)) for name in LEAVES]
        return leaves, tuple(getattr(self, name) for name in LABELS)

    @classmethod
    def tree_unflatten(cls, labels: tuple, leaves: Iterable) -> Self:
        """For JAX: the forecaster with these labels and leaves, which are not checked."""
        forecaster = object.__new__(cls)
        vars(forecaster).update(zip(LEAVES + LABELS, (*leaves, *labels), strict=True))
        return forecaster

    def __repr__(self) -> str:
        return f"Forecaster({self._series.size} series, {len(self._days)} days, as_of={self.as_of})"

    @property
    def series_names(self) -> Names | None:
        """The series' names, in the order of `laws` and of any array's series; or None."""
        return self._names

    @property
    def as_of(self) -> Hashable:
        """The label of the last day seen. Forecasts are for the days after it.

        If no day had a label, it is the last day's position from 0; if only others had, None.
        """
        if all(day is None for day in reversed(self._days)):
            return len(self._days) - 1
        return self._days[-1]

    @property
    def laws(self) -> UnivariateDistribution:
        """Each series' law for the next day, as one batch. A failed series' law is NaN."""
        variances = (np if is_eager(self) else jnp).asarray(self._variances)
        laws = laws_with_variances(self._model, variances[..., None])[..., 0]
        return with_names(laws, series=self._names if variances.ndim else None)

    @property
    def _series(self) -> SeriesLabels:
        return SeriesLabels(np.shape(self._variances), self._names)

    def _arrays(self, xp: Any) -> tuple[Dynamics, Array, Array, Array]:
        """The parameters and the variances, each (series,); the shocks; and the gaps."""
        given = *(getattr(self._model, name) for name in Dynamics._fields), self._variances
        *dynamics, variances = (xp.asarray(array).reshape(self._series.size) for array in given)
        return Dynamics(*dynamics), variances, xp.asarray(self._shocks), xp.asarray(self._gaps)

    def _after(self, y: Numbers, days: Names | None) -> Self:
        """The forecaster that has also seen the returns y, (series, days)."""
        xp: Any = np if is_eager(self, y) else jnp
        dynamics, first, shocks, gaps = self._arrays(xp)
        dynamics, y = Dynamics._make(a[:, None] for a in dynamics), xp.asarray(y, first.dtype)
        with np.errstate(all="ignore"):
            move = dynamics.transition(y, has_begun(y) | ~gaps.all(0)[:, None])
            variances = linear_recurrence(first[:, None], move.slopes, move.steps)
            variances = xp.where(variances < xp.inf, variances, xp.nan)
            new = (move.errors / xp.sqrt(variances[:, :-1])).T
        state = (
            variances[:, -1].reshape(self._series.shape),
            xp.concatenate([shocks, xp.where(xp.isfinite(new), new, 0)]),
            xp.concatenate([gaps, xp.isnan(y).T]),
        )
        labels = self._names, self._days + ((None,) * y.shape[1] if days is None else days)
        return self.tree_unflatten(labels, (self._model, *(as_jax(state) if xp is np else state)))

    @undebugged
    def update(self, rows: DataLike) -> "Forecaster":
        """A new forecaster that has also seen these days. This one is unchanged.

        Args:
            rows: One day, as a pandas Series by name whose own name is the date, as a dict of
                numbers, or as an array of shape `(series,)`. Or several days, as a data frame or
                any other form of `returns`. NaN, or a name that is left out, is a gap.

        Raises:
            ValueError: If a name is unknown, or a day's label is not after `as_of`. A day without
                a label cannot be checked.
        """
        y, days = read_rows(rows, self._series)
        seen = tuple(day for day in self._days if day is not None)
        # The 0, 1, 2… that pandas gives to rows without labels name no days among dates.
        if days and is_default(days) and not (seen and are_integers(seen)):
            days = None
        if days:
            check_later("rows", days, seen)
        if not is_traced(self, y):
            _cautions.of_new_days(y, self._variances)
        return self._after(y, days)

    def _history(self, xp: Any) -> tuple[History, Array, Array]:
        """The history, without NaN; which series failed; and the gaps of the others."""
        dynamics, variances, shocks, gaps = self._arrays(xp)
        failed = xp.isnan(variances)
        dynamics = Dynamics._make(xp.where(failed, 0, each)[None] for each in dynamics)
        history = History(dynamics, xp.where(failed, 1, variances)[None], shocks)
        return history, failed, gaps & ~failed[None]

    @undebugged
    def sample(self, key: Array, steps: int, sample_shape: int | Sequence[int] = ()) -> Array:
        """Joint paths of the next days' returns, of shape `(*sample_shape, series, steps)`.

        Each step takes the shocks of one past day, drawn from those on which every series had a
        return. A `RuntimeWarning` says if that leaves out over a tenth of the days, and names any
        failed series, whose paths are NaN.

        Args:
            key: A JAX random key.
            steps: The days in a path.
            sample_shape: How many paths to draw.
        """
        shape, steps = as_shape(sample_shape), check_count("steps", steps, least=0)
        xp: Any = np if is_eager(self, key) else jnp
        history, failed, gaps = self._history(xp)
        usable = ~gaps.any(1)
        if not is_traced(usable, failed):
            _cautions.of_paths(self._series, failed, gaps)
        words = jax.random.bits(key, (math.prod(shape), steps), np.uint32)
        paths = history.paths(drawn_days(words, usable))
        paths = xp.where((failed | ~usable.any())[None, :, None], xp.nan, paths)
        paths = paths.reshape(*shape, *self._series.shape, steps)
        return as_jax(paths) if xp is np else paths

    @undebugged
    def risk(
        self,
        positions: DataLike,
        level: float = 0.99,
        *,
        horizon: int = 1,
        key: Array | None = None,
        paths: int = 10_000,
    ) -> BookRisk:
        """The risk of a book, whose return is the sum of its positions times the series' returns.

        The scenarios are the past days on which every series in the book had a return. A
        `RuntimeWarning` says if fewer than five of them lie beyond the level, and names any failed
        series that is held; its book's figures are NaN. All are differentiable in the positions.

        Args:
            positions: Amounts by name, in a dict or a pandas Series, where a name left out is not
                held; or an array of shape `(series,)`. For several books, give a table with one
                in each row, or a list or a dict of books.
            level: A probability such as 0.99.
            horizon: The days whose returns are added up. One day uses each scenario once.
            key: A JAX random key, for a horizon of more than one day.
            paths: How many paths to draw for such a horizon, as `sample` does.

        Returns:
            The value at risk, the expected shortfall, each series' contribution to the shortfall,
                and the number of scenarios.

        Raises:
            ValueError: If a name is unknown, an amount is not finite, or a needed key is missing.
        """
        check_one_level(level)
        check_count("paths", paths)
        if check_count("horizon", horizon) > 1 and key is None:
            raise ValueError("a horizon of several days is simulated: give key=jax.random.key(0)")
        books = read_positions(positions, self._series)
        xp: Any = np if is_eager(self, books.amounts, level, key) else jnp
        history, failed, gaps = self._history(xp)
        dtype = history.shocks.dtype
        amounts = xp.asarray(books.amounts, dtype).reshape(-1, self._series.size)
        held = amounts != 0
        usable = held.astype(np.float32) @ gaps.T.astype(np.float32) == 0
        scenarios, is_spoilt = usable.sum(1), (held & failed[None]).any(1)
        if not is_traced(held, usable, level):
            drawn = np.minimum(scenarios, paths) if horizon > 1 else scenarios
            _cautions.of_books(self._series, failed, gaps, held, drawn, float(level))
        if not len(gaps):
            raise ValueError("the forecaster has seen no day, and so has no scenarios")
        if horizon == 1 or key is None:
            figures = one_day_measures(history, amounts, usable, 1 - level)
        else:
            words = jax.random.bits(key, (paths, horizon), np.uint32)
            figures = simulated_measures(history, amounts, usable, words, 1 - level)
        # A factor, and not a choice, so that such a book's gradient is NaN too.
        factor = xp.where(is_spoilt | (scenarios == 0), xp.nan, 1).astype(dtype)
        shape = books.amounts.shape[:-1]
        risk = BookRisk(
            value_at_risk=(factor * figures[0]).reshape(shape),
            expected_shortfall=(factor * figures[1]).reshape(shape),
            contributions=(factor[:, None] * figures[2]).reshape(books.amounts.shape),
            scenarios=scenarios.reshape(shape),
        )
        return _labelled(as_jax(risk) if xp is np else risk, books, self._names)


def _labelled(risk: BookRisk, books: Books, names: Names | None) -> BookRisk:
    """The figures of named positions as pandas objects, if pandas is installed."""
    if not books.is_named or is_traced(risk):
        return risk
    with contextlib.suppress(ImportError):
        pandas, index = import_extra("pandas", "pandas"), books.labels
        series = None if names is None else pandas.Index(list(names))
        contributions = np.array(risk.contributions)
        if contributions.ndim == 1:
            return dataclasses.replace(risk, contributions=pandas.Series(contributions, series))
        index = list(index) if isinstance(index, tuple) else index
        by_book = {
            name: pandas.Series(np.array(getattr(risk, name)), index, name=name)
            for name in ("value_at_risk", "expected_shortfall", "scenarios")
        }
        return BookRisk(**by_book, contributions=pandas.DataFrame(contributions, index, series))
    return risk
