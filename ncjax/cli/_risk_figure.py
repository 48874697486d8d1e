"""The picture that `ncjax risk --plot` saves."""

import numpy as np
from matplotlib.figure import Figure

from ncjax import plot
from ncjax.cli._errors import printable, say
from ncjax.cli._figure import MOST_SERIES, save
from ncjax.cli._risk import Answer, Question, seen_days


def save_figure(
    path: str, series: dict[str, np.ndarray], answer: Answer, question: Question
) -> None:
    """The backtest of each of the first series that has one."""
    tested = [place for place, row in enumerate(answer.rows) if row["backtest_days"]]
    if not tested:
        say(f"No series has a backtest, so {path} was not saved.")
        return
    shown, names = tested[:MOST_SERIES], list(series)
    figure = Figure(figsize=(12, 3.2 * len(shown)), layout="constrained")
    for place, (ax,) in zip(shown, figure.subplots(len(shown), squeeze=False), strict=True):
        values = series[names[place]]
        seen = seen_days(values)
        laws = answer.held_out.distribution[place].predict(values)[seen:-1]
        plot.value_at_risk(values[seen:], {question.family: laws}, question.level, ax)
        ax.set_title(printable(names[place])[:80], loc="left", parse_math=False)
        ax.set_xlabel(f"days after the {seen:,} that were fitted")
    save(figure, path, len(tested))
