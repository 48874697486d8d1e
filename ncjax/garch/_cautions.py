"""A forecaster's warnings. A public method calls each function, with concrete arrays."""

import warnings

import numpy as np
from jax.typing import ArrayLike

from ncjax.garch._arguments import SeriesLabels
from ncjax.inputs._panel import Panel
from ncjax.inputs._prices import describe_prices

# With fewer scenarios than this beyond the level, a value at risk is mostly noise.
FEWEST_IN_TAIL = 5
# Paths do not say how many days they drew from, so there is a warning below this share.
LEAST_SHARE_OF_DAYS = 0.9
# The first variance is as good as forgotten once its weight is below this.
FORGOTTEN = 0.01
# Shocks have a mean square of 1. Over this many days, one below the second betrays other units.
FEWEST_DAYS, LEAST_MEAN_SQUARE = 30, 0.02
# Most series do not rise by this many standard deviations in a day, but a row of prices seems to.
LARGEST_RISE = 10.0


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)


def of_history(
    panel: Panel, fitted_days: ArrayLike, decay: ArrayLike, shocks: ArrayLike, gaps: ArrayLike
) -> None:
    """Warn of returns that cannot be the fit's own, from its first day on."""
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
        _warn("returns is far smaller than the model expects: give it in the units of the fit")


def of_new_days(y: ArrayLike, variances: ArrayLike) -> None:
    """Warn of new rows, (series, days), whose first looks like prices."""
    rises = np.ravel(np.asarray(y)[:, :1] / np.sqrt(np.ravel(variances))[:, None])
    if 2 * np.sum(rises > LARGEST_RISE) > np.sum(~np.isnan(rises)):
        _warn("rows is far larger than the model expects: give returns, in the units of the fit")


def _failures(series: SeriesLabels, failed: np.ndarray) -> str:
    return f"{series.described(failed)} failed to fit, or had an infinite return"


def _lacking(series: SeriesLabels, gaps: np.ndarray) -> str:
    """For the end of a message, the series that lack the most days, if any lacks one."""
    if not (counts := gaps.sum(0)).any():
        return ""
    most = series.described(2 * counts >= counts.max())
    return f". A day counts only if every series has it; the fewest days are in {most}"


def of_paths(series: SeriesLabels, failed: ArrayLike, gaps: ArrayLike) -> None:
    """Warn of failed series, and of gaps, (days, series), that leave paths too few days."""
    failed, gaps = np.asarray(failed), np.asarray(gaps)
    if failed.any():
        _warn(f"{_failures(series, failed)}: their paths are NaN")
    if (count := np.sum(~gaps.any(1))) < LEAST_SHARE_OF_DAYS * len(gaps):
        _warn(f"the paths draw on only {count} of {len(gaps)} days{_lacking(series, gaps)}")


def of_books(
    series: SeriesLabels,
    failed: ArrayLike,
    gaps: ArrayLike,
    held: ArrayLike,
    scenarios: ArrayLike,
    level: float,
) -> None:
    """Warn of books that hold a failed series, or have too few scenarios beyond the level."""
    held = np.asarray(held)
    if (spoilt := held & np.asarray(failed)[None]).any():
        _warn(f"{_failures(series, spoilt.any(0))}: a book that holds one is NaN")
    counts = np.where(spoilt.any(1), np.inf, scenarios)
    if np.round(counts.min(initial=np.inf) * (1 - level), 4) < FEWEST_IN_TAIL:
        lacking = _lacking(series, np.asarray(gaps) & held[counts.argmin()][None])
        _warn(
            f"of {counts.min():.0f} scenarios, fewer than {FEWEST_IN_TAIL} lie beyond the level "
            f"{level:g}, so the figures are rough{lacking}"
        )
