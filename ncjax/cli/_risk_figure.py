"""The picture that `ncjax risk --plot` saves."""

import pandas as pd
from matplotlib.figure import Figure

from ncjax import plot
from ncjax.cli._errors import printable, say
from ncjax.cli._figure import MOST_SERIES, save
from ncjax.cli._risk import RiskReport, RiskRequest, seen_days
from ncjax.cli.reader._timeline import DatedSeries


def save_figure(path: str, series: DatedSeries, answer: RiskReport, question: RiskRequest) -> None:
    """Plot backtested returns against their value at risk, and save the figure to `path`.

    The figure shows the first confidence level, for up to `MOST_SERIES` series. Nothing is saved if
    no series has a backtest.
    """
    tested = [place for place, own in enumerate(answer.rows) if own[0]["backtest_days"]]
    if not tested:
        say(f"No series has a backtest, so {path} was not saved.")
        return
    shown, names = tested[:MOST_SERIES], list(series.values)
    figure = Figure(figsize=(12, 3.2 * len(shown)), layout="constrained")
    for place, (ax,) in zip(shown, figure.subplots(len(shown), squeeze=False), strict=True):
        values, dates = series.values[names[place]], series.timeline.dates
        seen = seen_days(values)
        laws = answer.first_half.distribution[place].predict(values)[seen:-1]
        days = None if dates is None else dates[series.times[names[place]][seen:]]
        # Where the time of day has a column of its own, the dates repeat.
        days = (
            days if days is not None and days.is_unique and days.is_monotonic_increasing else None
        )
        unseen, level = pd.Series(values[seen:], days), question.levels[0]
        plot.value_at_risk(unseen, {f"{question.family} at {100 * level:.6g}%": laws}, level, ax)
        ax.set_title(printable(names[place])[:80], loc="left", parse_math=False)
        ax.set_xlabel(f"days after the {seen:,} that were fitted" if days is None else "")
    save(figure, path, len(tested))
