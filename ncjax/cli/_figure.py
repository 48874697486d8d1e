"""The pictures that `--plot` saves."""

import contextlib
import pathlib
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ncjax import plot
from ncjax.cli._errors import InputError, printable, say
from ncjax.cli._risk import RiskReport, RiskRequest, seen_days
from ncjax.cli.reader._timeline import DatedSeries
from ncjax.fitting._result import FitResult

MOST_SERIES = 6
PANELS = (plot.density, plot.qq, plot.tails)


def check_target(path: str) -> None:
    """Raise `InputError` unless `path` has an image suffix and its folder exists."""
    target = pathlib.Path(path)
    if target.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"--plot needs a name that ends in .png, .svg or .pdf, not {path!r}")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")


@contextlib.contextmanager
def _figure(path: str, names: list[str], columns: int, height: float) -> Iterator[np.ndarray]:
    """Give axes to draw on, a row for each of the first `MOST_SERIES` names, and then save them.

    Each row has `columns` axes, is `height` inches high, and is titled with its series' name. The
    user is told that `path` was saved, and if it shows only some of the series.
    """
    shown = names[:MOST_SERIES]
    figure = Figure(figsize=(12, height * len(shown)), layout="constrained")
    axes = figure.subplots(len(shown), columns, squeeze=False)
    yield axes
    for name, ax in zip(shown, axes[:, 0], strict=True):
        ax.set_title(printable(name)[:80], loc="left", parse_math=False)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure.savefig(path, dpi=110)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot write {path}: {error}") from None
    rest = f" for the first {MOST_SERIES} of {len(names):,} series (see --column)"
    say(f"Saved {path}{rest * (len(names) > MOST_SERIES)}.")


def save_fits(path: str, series: dict[str, np.ndarray], fits: list[FitResult]) -> None:
    """Save density, Q-Q and tail plots for the first `MOST_SERIES` series with a converged fit.

    Each series gets a row of plots. `fits` holds one batched result for each family.
    """
    is_fitted = np.any([result.converged for result in fits], axis=0)
    fitted = {name: place for place, name in enumerate(series) if is_fitted[place]}
    with _figure(path, list(fitted), len(PANELS), height=3.6) as rows:
        for (name, place), axes in zip(fitted.items(), rows, strict=False):
            laws = {fit.family: fit.distribution[place] for fit in fits if fit.converged[place]}
            for draw, ax in zip(PANELS, axes, strict=True):
                draw(series[name], laws, ax)


def save_backtests(
    path: str, series: DatedSeries, answer: RiskReport, question: RiskRequest
) -> None:
    """Plot backtested returns against their value at risk, and save the figure to `path`.

    The figure shows the first confidence level, for up to `MOST_SERIES` series. Nothing is saved if
    no series has a backtest.
    """
    tested = {own[0]["series"]: i for i, own in enumerate(answer.rows) if own[0]["backtest_days"]}
    if not tested:
        say(f"No series has a backtest, so {path} was not saved.")
        return
    level, dates = question.levels[0], series.timeline.dates
    label = f"{question.family} at {100 * level:.6g}%"
    with _figure(path, list(tested), 1, height=3.2) as rows:
        for (name, place), (ax,) in zip(tested.items(), rows, strict=False):
            values = series.values[name]
            seen = seen_days(values)
            laws = answer.first_half.distribution[place].predict(values)[seen:-1]
            days = None if dates is None else dates[series.times[name][seen:]]
            # Where the time of day has a column of its own, the dates repeat.
            if days is not None and not (days.is_unique and days.is_monotonic_increasing):
                days = None
            plot.value_at_risk(pd.Series(values[seen:], days), {label: laws}, level, ax)
            ax.set_xlabel(f"days after the {seen:,} that were fitted" if days is None else "")
