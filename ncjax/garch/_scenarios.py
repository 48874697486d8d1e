"""Filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).

A scenario takes a whole past day of standardised shocks, so it keeps the dependence between the
series on that day, and scales each shock by its own series' current volatility.

Everything here takes NumPy and JAX arrays alike.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, final

import jax
import numpy as np
from jax import Array

from ncjax.models.volatility._recursion import Dynamics
from ncjax.numerics._recurrence import linear_recurrence
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._mapping import map_chunks
from ncjax.runtime._sums import dot
from ncjax.runtime.eager._host import in_threads

# Paths are run in groups of about this many returns, which stay in a core's cache.
GROUP_VALUES = 2**17


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BookRisk:
    """The risk of a book (a portfolio), or of each in a table: a pytree. A loss is positive.

    The units are those of a position times a return. Every field except `contributions` has the
    shape `(*books,)`. If the positions had names, a field with an axis is a pandas object, unless
    it is traced.

    Attributes:
        value_at_risk: Minus the 1 − level quantile of the scenarios, as `numpy.quantile` gives it.
        expected_shortfall: The mean loss over the scenarios at or beyond the value at risk.
        contributions: Each series' mean loss over the tail scenarios, `(*books, series)`. They
            add up to the shortfall, and a hedge's contribution is negative.
        scenarios: The number of past days behind the figures: those on which every series in the
            book had a return.
    """

    value_at_risk: Any
    expected_shortfall: Any
    contributions: Any
    scenarios: Any


class History(NamedTuple):
    """The state of a forecaster from which scenarios are made, with no NaN in it.

    Attributes:
        dynamics: Each series' parameters, (1, series).
        variances: Each series' variance for the next day, (1, series).
        shocks: The past standardised shocks, (days, series), with zero where a series had none.
    """

    dynamics: Dynamics
    variances: Array
    shocks: Array

    def paths(self, days: Array, is_summed: bool = False) -> Array:
        """Simulate future GARCH returns, with the shocks of the past days that `days` indexes.

        `days` has the shape (paths, steps). The result is (paths, series, steps) or, if
        `is_summed`, its sum over the steps.
        """
        xp, shocks = self.shocks.__array_namespace__(), self.shocks
        growth = self.dynamics.growth(shocks)
        first, omega, mu = (
            a[..., None] for a in (self.variances, self.dynamics.omega, self.dynamics.mu)
        )

        def run(days: Array) -> Array:
            # Each step's values lie together in memory, as the recurrence reads them.
            z, slopes = (xp.moveaxis(table[days.T], 0, -1) for table in (shocks, growth))
            errors = xp.sqrt(linear_recurrence(first, slopes, omega)[..., :-1]) * z
            return errors.sum(-1) + days.shape[1] * mu[..., 0] if is_summed else errors + mu

        group = max(GROUP_VALUES // max(days.shape[1] * shocks.shape[1], 1), 1)
        if not isinstance(shocks, np.ndarray):
            return map_chunks(run, days, group)
        groups: list[Any] = np.split(days, range(group, len(days), group))
        return xp.concatenate(list(in_threads(run, groups)))


def drawn_days(words: Array, usable: Array) -> Array:
    """Draw past days uniformly from the mask `usable`: an index for each random uint32 in `words`.

    If no day is usable, every index is 0.
    """
    xp = usable.__array_namespace__()
    count = xp.maximum(usable.sum(), 1).astype(np.uint32)
    return xp.argsort(~usable, stable=True)[xp.asarray(words) % count]


def _tail_measures(
    amounts: Array, returns: Array, usable: Array, tail: Any, mu: Any = 0, factor: Any = 1
) -> tuple[Array, ...]:
    """Each book's (portfolio's) value at risk and expected shortfall over scenarios of returns.

    The result is those two, each (books,), and each series' contribution to the shortfall, (books,
    series). A loss is positive.

    Args:
        amounts: The positions, (books, series).
        returns: The returns in each scenario, (scenarios, series), before `mu` and `factor`.
        usable: The scenarios that count for each book, (books, scenarios).
        tail: 1 − level.
        mu: A shift added to each series' returns. Applying it here saves a pass over them.
        factor: A scale by which each series' returns are multiplied before the shift.
    """
    xp, dtype = returns.__array_namespace__(), returns.dtype
    gains = dot(amounts * factor, returns.T) + (amounts * mu).sum(1, keepdims=True)
    order = xp.argsort(xp.where(usable, gains, xp.inf), axis=1, stable=True)
    last = xp.maximum(usable.sum(1, keepdims=True) - 1, 0)
    place = last.astype(dtype) * xp.asarray(tail).astype(dtype)
    # 1 − level is rounded, so a rank that should be a whole number may fall just short.
    whole = xp.floor(place + 4 * epsilon(returns) * last.astype(dtype))
    below = whole.astype(last.dtype)
    at = functools.partial(xp.take_along_axis, axis=1)
    lower, upper = (at(gains, at(order, xp.minimum(i, last))) for i in (below, below + 1))
    quantile = lower + xp.maximum(place - whole, 0) * (upper - lower)
    is_in_tail = xp.argsort(order, axis=1) <= below
    means = dot(is_in_tail.astype(dtype) / (whole + 1), returns)
    contributions = -amounts * (mu + factor * means)
    return -quantile[:, 0], contributions.sum(1), contributions + 0  # No −0 for what is not held.


def one_day_measures(
    history: History, amounts: Array, usable: Array, tail: Any
) -> tuple[Array, ...]:
    """Each book's (portfolio's) one-day risk, with each past day's shocks as a scenario.

    Args:
        history: The GARCH parameters, the next day's variances and the past standardised shocks.
        amounts: The positions, (books, series).
        usable: A mask of the past days that count for each book, (books, days).
        tail: The tail probability, 1 − level.

    Returns:
        The value at risk and the expected shortfall, each (books,), and each series' contribution
        to the shortfall, (books, series).
    """
    volatilities = amounts.__array_namespace__().sqrt(history.variances)
    return _tail_measures(amounts, history.shocks, usable, tail, history.dynamics.mu, volatilities)


def simulated_measures(
    history: History, amounts: Array, usable: Array, words: Array, tail: Any
) -> tuple[Array, ...]:
    """Each book's (portfolio's) risk over several days, from the summed returns of simulated paths.

    Args:
        history: The GARCH parameters, the next day's variances and the past standardised shocks.
        amounts: The positions, (books, series).
        usable: A mask of the past days from which each book may draw shocks, (books, days).
        words: Random uint32 values that pick the day for each step, (paths, steps).
        tail: The tail probability, 1 − level.

    Returns:
        The value at risk and the expected shortfall, each (books,), and each series' contribution
        to the shortfall, (books, series).
    """
    xp = amounts.__array_namespace__()

    def measures_of_books(history: History, amounts: Array, usable: Array) -> tuple[Array, ...]:
        returns = history.paths(drawn_days(words, usable), is_summed=True)
        return _tail_measures(amounts, returns, xp.ones((len(amounts), len(words)), bool), tail)

    if xp is not np:
        figures = jax.lax.map(
            lambda b: measures_of_books(history, b[0][None], b[1]), (amounts, usable)
        )
        return tuple(figure[:, 0] for figure in figures)
    # On the host, books with the same days share their paths, and only held series are simulated.
    at_risk, shortfall = np.zeros((2, len(amounts)), amounts.dtype)
    contributions: Any = np.zeros_like(amounts)
    for days in np.unique(usable, axis=0):
        books = np.flatnonzero((usable == days).all(1))
        held = np.flatnonzero(amounts[books].any(0))
        own = jax.tree.map(lambda a, held=held: a.take(held, 1), history)
        cells = np.ix_(books, held)
        at_risk[books], shortfall[books], contributions[cells] = measures_of_books(
            own, amounts[cells], days
        )
    return at_risk, shortfall, contributions
