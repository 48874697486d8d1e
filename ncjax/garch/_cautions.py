"""A forecaster's warnings. A public method calls each `warn_of_` function, on concrete arrays."""

import datetime
import itertools
import warnings
from typing import TypeGuard

import numpy as np
from jax.typing import ArrayLike

from ncjax.garch._arguments import SeriesLabels
from ncjax.inputs._containers import Names
from ncjax.inputs._panel import Panel
from ncjax.inputs._prices import describe_prices

# With fewer scenarios than this beyond the level, a value at risk is mostly noise.
FEWEST_IN_TAIL = 5
# `sample` does not report how many past days it drew from, so it warns below this share of them.
LEAST_SHARE_OF_DAYS = 0.9
# The initial variance no longer matters once its weight in the current one is below this.
FORGOTTEN = 0.01
# Shocks should have a mean square of 1. One below LEAST_MEAN_SQUARE, over at least FEWEST_DAYS,
# suggests that the returns are in other units than the fit's.
FEWEST_DAYS, LEAST_MEAN_SQUARE = 30, 0.02
# Most series do not rise by this many standard deviations in a day, but a row of prices seems to.
LARGEST_RISE = 10.0


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)


def warn_of_history(
    panel: Panel, fitted_days: ArrayLike, decay: ArrayLike, shocks: ArrayLike, gaps: ArrayLike
) -> None:
    """Warn if a new forecaster's returns look like prices, or are too few or too small for its fit.

    Too few means fewer than were fitted, and so few that the initial variance still matters. At
    most one warning is given.

    Args:
        panel: The returns.
        fitted_days: The number of returns to which each model was fitted.
        decay: Each model's `garch`, the daily factor on the initial variance's weight.
        shocks: The standardised returns, (days, series).
        gaps: A mask of the missing returns, (days, series).
    """
    days, squares = np.sum(~np.asarray(gaps), 0), np.sum(np.asarray(shocks) ** 2, 0)
    is_small = (days >= FEWEST_DAYS) & (squares > 0) & (squares < LEAST_MEAN_SQUARE * days)
    if advice := describe_prices(panel):
        _warn(advice)
    elif np.any((days < np.ravel(fitted_days)) & (np.ravel(decay) ** days > FORGOTTEN)):
        _warn(
            "returns has fewer days than the fit, and is taken to begin on the fit's first day: "
            "give all the returns since then, and add later days with update"
        )
    elif 2 * is_small.sum() > len(days):
        _warn("the returns are far smaller than the model expects: give them in the fit's units")


def warn_of_new_days(y: ArrayLike, variances: ArrayLike) -> None:
    """Warn if the first day of the new returns `y`, (series, days), looks like prices.

    The test is that most series rise by over ten standard deviations, given that day's forecast
    `variances`.
    """
    rises = np.ravel(np.asarray(y)[:, :1] / np.sqrt(np.ravel(variances))[:, None])
    if 2 * np.sum(rises > LARGEST_RISE) > np.sum(~np.isnan(rises)):
        _warn("the new rows are far larger than expected: give returns, in the fit's units")


def _is_date(label: object) -> TypeGuard[datetime.date]:
    return isinstance(label, datetime.date) and label == label  # pandas' NaT equals nothing.


def warn_of_skipped_days(first: object, seen: Names) -> None:
    """Warn if the date `first` follows the dates `seen` by more than any of them followed another.

    The calendar is not known, so a shorter gap may be a holiday. Labels other than dates pass, and
    so does a history of under FEWEST_DAYS, which may not yet hold its usual gaps.
    """
    if len(seen) < FEWEST_DAYS or not all(map(_is_date, (first, *seen[-2:]))):
        return
    ordinals = (day.toordinal() for day in (first, *seen[::-1]) if _is_date(day))
    gaps = (later - earlier for later, earlier in itertools.pairwise(ordinals))
    if (newest := next(gaps)) > 1 and all(newest > gap for gap in gaps):
        _warn(
            f"the new rows begin {newest} days after {seen[-1]}, a longer gap than any before, and "
            "count as the next day: give every day since then, with NaN for a missing return"
        )


def _failures(series: SeriesLabels, failed: np.ndarray) -> str:
    """The start of a warning that some series failed to fit or had an infinite return.

    `failed` is the mask of those series, and `series` gives their names.
    """
    return f"{series.described(failed)} failed to fit, or had an infinite return"


def _lacking(series: SeriesLabels, gaps: np.ndarray) -> str:
    """A sentence to append to a warning, naming the series with the most missing days.

    Every series that lacks at least half as many days as the worst counts. `gaps` is the mask of
    missing returns, (days, series). If none is missing, the result is "".
    """
    if not (counts := gaps.sum(0)).any():
        return ""
    most = series.described(2 * counts >= counts.max())
    return f". A day counts only if every series has it; the fewest days are in {most}"


def warn_of_paths(series: SeriesLabels, failed: ArrayLike, gaps: ArrayLike) -> None:
    """Warn if simulated paths will be NaN for some series, or are drawn from too few past days.

    `failed` is the mask of series that failed to fit or had an infinite return, and `gaps` that of
    missing returns, (days, series). The days are too few if under 90% of them have no missing
    return.
    """
    failed, gaps = np.asarray(failed), np.asarray(gaps)
    if failed.any():
        _warn(f"{_failures(series, failed)}: their paths are NaN")
    if (count := np.sum(~gaps.any(1))) < LEAST_SHARE_OF_DAYS * len(gaps):
        _warn(f"the paths draw on only {count} of {len(gaps)} days{_lacking(series, gaps)}")


def warn_of_books(
    series: SeriesLabels,
    failed: ArrayLike,
    gaps: ArrayLike,
    held: ArrayLike,
    scenarios: ArrayLike,
    level: float,
) -> None:
    """Warn if a book (a portfolio) has a NaN risk, or under five scenarios in its tail.

    The risk is NaN if the book holds a series that failed to fit or had an infinite return.

    Args:
        series: The series' names.
        failed: A mask of the series that failed to fit or had an infinite return, (series,).
        gaps: A mask of the missing returns, (days, series).
        held: A mask of the non-zero positions, (books, series).
        scenarios: The number of scenarios behind each book's risk, (books,).
        level: The confidence level. The tail is the worst 1 − `level` of the scenarios.
    """
    held = np.asarray(held)
    if (held_failures := held & np.asarray(failed)[None]).any():
        _warn(f"{_failures(series, held_failures.any(0))}: a book that holds one is NaN")
    counts = np.where(held_failures.any(1), np.inf, scenarios)
    if np.round(counts.min(initial=np.inf) * (1 - level), 4) < FEWEST_IN_TAIL:
        lacking = _lacking(series, np.asarray(gaps) & held[counts.argmin()][None])
        _warn(
            f"of {counts.min():.0f} scenarios, fewer than {FEWEST_IN_TAIL} lie beyond the level "
            f"{level:g}, so the figures are rough{lacking}"
        )
