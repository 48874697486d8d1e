"""`Forecaster`: fitted GARCH models that are updated with each new day's returns."""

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
from ncjax.models.volatility._garch import Garch, daily_variances, dynamics_of, laws_with_variances
from ncjax.models.volatility._recursion import Dynamics, has_begun
from ncjax.numerics._recurrence import linear_recurrence
from ncjax.runtime._arguments import check_count
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager

# Pickles and checkpoints depend on these names and their order: the leaves, then the static labels.
LEAVES, LABELS = ("_model", "_variances", "_shocks", "_gaps"), ("_names", "_days")


@final
@jax.tree_util.register_pytree_with_keys_class
class Forecaster:
    """Fitted GARCH models as of one day, which give next-day laws, joint paths and portfolio risk.

    A forecaster holds each series' next variance and all its past shocks, so a new day costs no
    pass over the history. It is an immutable pytree, and pickles. The parameters stay as fitted.

    Args:
        result: A result of `garch.fit`, or a `Garch`, for one series or a flat batch of them.
        returns: The returns from the fit's first day on, in any form that `fit` takes, with an
            array's days last. Named series are matched to their fits by name, and may be fewer
            than were fitted.

    Raises:
        ValueError: If the series do not match those fitted, have different days, or are not
            oldest first; or if the fit has windows or more than one batch axis.
        TypeError: If `result` is neither a `Garch` nor a fit of one.

    Examples:
        >>> returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0).T
        >>> past, today = returns[:, :-1], returns[:, -1]
        >>> forecaster = ncjax.garch.Forecaster(ncjax.garch.fit(past), past).update(today)
        >>> risk = forecaster.risk([0.4, 0.1, 0.2, 0.3])
        >>> print(f"{risk.value_at_risk:.1f} {risk.scenarios}")
        3.3 1859
    """

    _model: Garch  # Its batch shape is (series,), or () for a single one.
    _variances: Array  # The next day's variances, in the batch shape. A failed series has NaN.
    _shocks: Array  # (days, series), with zero for a gap.
    _gaps: Array  # (days, series), true where a series had no return.
    _names: Names | None
    _days: Names  # Each day's label, or None for a day that had none.

    @without_debug_checks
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
            _cautions.warn_of_history(panel, counts, model.garch, self._shocks, self._gaps)

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        """For JAX: the forecaster's leaves with their keys, and its series and day labels."""
        leaves = [(GetAttrKey(name), getattr(self, name)) for name in LEAVES]
        return leaves, tuple(getattr(self, name) for name in LABELS)

    @classmethod
    def tree_unflatten(cls, labels: tuple, leaves: Iterable) -> Self:
        """For JAX: rebuild a forecaster from its flattened form, without checks.

        Args:
            labels: The series' names and the days' labels, from `tree_flatten_with_keys`.
            leaves: The model, variances, shocks and gaps, in that order.

        Returns:
            The forecaster with those labels and leaves.
        """
        forecaster = object.__new__(cls)
        vars(forecaster).update(zip(LEAVES + LABELS, (*leaves, *labels), strict=True))
        return forecaster

    def __repr__(self) -> str:
        return f"Forecaster({self._series.size} series, {len(self._days)} days, as_of={self.as_of})"

    @property
    def series_names(self) -> Names | None:
        """The series' names, in the order of `laws` and of every series axis; None if unnamed."""
        return self._names

    @property
    def as_of(self) -> Hashable:
        """The label of the last day seen. Forecasts are for the days after it.

        If no day had a label, this is the last day's position, counted from 0. If only earlier days
        had labels, it is None.
        """
        if all(day is None for day in reversed(self._days)):
            return len(self._days) - 1
        return self._days[-1]

    @property
    def laws(self) -> UnivariateDistribution:
        """The distribution of each series' next return, as a batch of shape `(series,)`.

        A single series without a batch axis gives the shape `()`. The law is NaN for a series whose
        fit failed, or that had an infinite return.
        """
        variances = (np if is_eager(self) else jnp).asarray(self._variances)
        laws = laws_with_variances(self._model, variances[..., None])[..., 0]
        return with_names(laws, series=self._names if variances.ndim else None)

    @property
    def _series(self) -> SeriesLabels:
        return SeriesLabels(np.shape(self._variances), self._names)

    def _arrays(self, xp: Any) -> tuple[Dynamics, Array, Array, Array]:
        """The forecaster's state as arrays of `xp`, which is `numpy` or `jax.numpy`.

        Returns:
            The GARCH parameters and the next day's variances, each (series,); then the past
            standardised shocks and the mask of missing returns, each (days, series).
        """
        given = *dynamics_of(self._model), self._variances
        *dynamics, variances = (xp.asarray(array).reshape(self._series.size) for array in given)
        return Dynamics(*dynamics), variances, xp.asarray(self._shocks), xp.asarray(self._gaps)

    def _after(self, y: Numbers, days: Names | None) -> Self:
        """A new forecaster that has also seen the returns `y`, (series, days), labelled `days`."""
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
        return self.tree_unflatten(labels, (self._model, *as_jax(state)))

    @without_debug_checks
    def update(self, rows: DataLike) -> "Forecaster":
        """Advance the forecaster by one or more days of returns, in the units of the fit.

        Each row counts as one day, whatever its date, so give every day since `as_of`. A
        `RuntimeWarning` says if the first date follows `as_of` by a longer gap than any before.

        Args:
            rows: One day, as a pandas Series by name whose own name is the date, as a dict of
                numbers, or as an array of shape `(series,)`. Or several days, as a data frame or
                any other form of `returns`. NaN, or a name that is left out, is a missing return.

        Returns:
            A new forecaster that has also seen these days. The original is unchanged.

        Raises:
            ValueError: If `rows` does not match the series in names or number, or a day's label is
                not after `as_of`. A day without a label cannot be checked.
        """
        y, days = read_rows(rows, self._series)
        seen = tuple(day for day in self._days if day is not None)
        # pandas' default index 0, 1, 2… labels days only if the earlier labels are integers.
        if days and is_default(days) and not (seen and are_integers(seen)):
            days = None
        if days:
            check_later("rows", days, seen)
            _cautions.warn_of_skipped_days(days[0], self._days)
        if not is_traced(self, y):
            _cautions.warn_of_new_days(y, self._variances)
        return self._after(y, days)

    def _history(self, xp: Any) -> tuple[History, Array, Array]:
        """The inputs to a simulation, as arrays of `xp`, which is `numpy` or `jax.numpy`.

        Returns:
            A `History` of the parameters, next variances and past shocks, with finite placeholders
            for any series whose variance is NaN; the mask of those failed series, (series,); and
            the mask of the other series' missing returns, (days, series).
        """
        dynamics, variances, shocks, gaps = self._arrays(xp)
        failed = xp.isnan(variances)
        dynamics = Dynamics._make(xp.where(failed, 0, each)[None] for each in dynamics)
        history = History(dynamics, xp.where(failed, 1, variances)[None], shocks)
        return history, failed, gaps & ~failed[None]

    @without_debug_checks
    def sample(self, key: Array, steps: int, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draw joint paths of all the series' future returns, by filtered historical simulation.

        Each step takes the standardised shocks of one past day, drawn from those on which every
        series had a return. A series whose fit failed is ignored in that choice, and its paths are
        NaN, as all are if no day qualifies. Outside tracing, a `RuntimeWarning` names any failed
        series, and says if over a tenth of the days are left out.

        Args:
            key: A JAX random key.
            steps: The number of days in a path.
            sample_shape: How many paths to draw.

        Returns:
            The simulated returns, of shape `(*sample_shape, series, steps)`. A forecaster of a
                single series without a batch axis gives no series axis.

        Raises:
            ValueError: If `steps` is not a Python int of at least 0.
        """
        shape, steps = as_shape(sample_shape), check_count("steps", steps, least=0)
        xp: Any = np if is_eager(self, key) else jnp
        history, failed, gaps = self._history(xp)
        usable = ~gaps.any(1)
        if not is_traced(usable, failed):
            _cautions.warn_of_paths(self._series, failed, gaps)
        words = jax.random.bits(key, (math.prod(shape), steps), np.uint32)
        paths = history.paths(drawn_days(words, usable))
        paths = xp.where((failed | ~usable.any())[None, :, None], xp.nan, paths)
        paths = paths.reshape(*shape, *self._series.shape, steps)
        return as_jax(paths)

    @without_debug_checks
    def risk(
        self,
        positions: DataLike,
        level: float = 0.99,
        *,
        horizon: int = 1,
        key: Array | None = None,
        paths: int = 10_000,
    ) -> BookRisk:
        """The value at risk and expected shortfall of a book (a portfolio) of positions.

        A book's return is the sum of its positions times the series' returns. The scenarios are the
        standardised shocks of the past days on which every series in the book had a return, scaled
        to the current volatilities. The figures are differentiable in the positions. They are NaN
        for a book that has no scenario, or holds a series whose fit failed. Outside tracing, a
        `RuntimeWarning` names such series, and says if fewer than five scenarios lie beyond the
        level.

        Args:
            positions: Amounts by name, in a dict or a pandas Series, where a name left out is not
                held; or an array of shape `(series,)`. For several books, give a table with one
                in each row, or a list or a dict of books.
            level: The confidence level, one probability such as 0.99.
            horizon: The number of days whose returns are added up. A horizon of one day uses each
                scenario once.
            key: A JAX random key, for a horizon of more than one day.
            paths: How many paths to draw for a horizon of more than one day, as `sample` does.

        Returns:
            A `BookRisk` with the value at risk, the expected shortfall and the number of scenarios,
                each of shape `(*books,)`, and each series' contribution to the shortfall,
                `(*books, series)`.

        Raises:
            ValueError: If the positions do not match the series or are not finite; `level`,
                `horizon` or `paths` is out of range; a needed key is missing; or the forecaster has
                seen no day.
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
        scenarios, holds_failure = usable.sum(1), (held & failed[None]).any(1)
        if not is_traced(held, usable, level):
            drawn = np.minimum(scenarios, paths) if horizon > 1 else scenarios
            _cautions.warn_of_books(self._series, failed, gaps, held, drawn, float(level))
        if not len(gaps):
            raise ValueError("the forecaster has seen no day, and so has no scenarios")
        if horizon == 1 or key is None:
            figures = one_day_measures(history, amounts, usable, 1 - level)
        else:
            words = jax.random.bits(key, (paths, horizon), np.uint32)
            figures = simulated_measures(history, amounts, usable, words, 1 - level)
        # Multiplying by NaN, unlike selecting it, makes such a book's gradient NaN too.
        factor = xp.where(holds_failure | (scenarios == 0), xp.nan, 1).astype(dtype)
        shape = books.amounts.shape[:-1]
        risk = BookRisk(
            value_at_risk=(factor * figures[0]).reshape(shape),
            expected_shortfall=(factor * figures[1]).reshape(shape),
            contributions=(factor[:, None] * figures[2]).reshape(books.amounts.shape),
            scenarios=scenarios.reshape(shape),
        )
        return _labelled(as_jax(risk), books, self._names)


def _labelled(risk: BookRisk, books: Books, names: Names | None) -> BookRisk:
    """`risk` with its arrays as pandas objects, labelled by portfolio and by the series' `names`.

    A single portfolio's scalars stay as they are. `risk` is returned unchanged if the positions in
    `books` were not given by name, if it is traced, or if pandas is not installed.
    """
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
