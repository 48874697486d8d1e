"""The day of each value, for forecasts: where each series ends, and how several line up."""

import contextlib
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError


class Timeline(NamedTuple):
    """The distinct times in a file, oldest first.

    Attributes:
        labels: Each time as it is written, or else the number of its row.
        dates: Each time on the calendar, or None if the file does not say.
        is_shared: Whether one time means the same for every series.
    """

    labels: list[str]
    dates: pd.DatetimeIndex | None
    is_shared: bool

    def last_as_of(self, text: str) -> int:
        """The index of the last time to use, given `text`, the value of `--as-of`.

        That is the last time written exactly as `text`. Failing that, if the file has calendar
        dates, it is the last on or before the day `text`, given as yyyy-mm-dd. Raises `InputError`
        if there is none, or if there are several series that no dates line up.
        """
        if not self.is_shared:
            raise InputError("--as-of needs dates that order the rows, and no --order")
        if written := [i for i, label in enumerate(self.labels) if label == text]:
            return written[-1]
        day = None
        with contextlib.suppress(ValueError):
            day = pd.to_datetime(text, format="%Y-%m-%d")
        if self.dates is None or day is None:
            example = "a day such as 2024-01-31, or " * (self.dates is not None)
            raise InputError(
                f"no row has the time {text!r}: --as-of takes {example}a row's time as it is in "
                f"the file, such as {self.labels[-1]!r}"
            )
        if not len(before := np.flatnonzero(self.dates.normalize() <= day)):
            raise InputError(f"--as-of is {text}, but the file begins on {self.labels[0]}")
        return int(before[-1])


class DatedSeries(NamedTuple):
    """Series in order of time.

    Attributes:
        values: Each series by name, without gaps.
        times: For each of a series' values, its position in the timeline.
        timeline: The times of the whole file.
    """

    values: dict[str, np.ndarray]
    times: dict[str, np.ndarray]
    timeline: Timeline

    def last_day(self, name: str) -> str | None:
        """The time of a series' last value as the file writes it, or None if the series is empty.

        Without dates, the result is a row number such as "row 12".
        """
        return self.timeline.labels[self.times[name][-1]] if len(self.times[name]) else None

    def only(self, names: list[str]) -> Self:
        """A copy that holds only the named series."""
        values, times = ({name: each[name] for name in names} for each in self[:2])
        return self._replace(values=values, times=times)

    def lined_up(self, are_from_prices: bool) -> tuple[np.ndarray, str]:
        """The series as one array of (series, days), with NaN for gaps, and the last day's label.

        If the returns `are_from_prices`, one that follows a gap is NaN too, since it spans more
        days than the other series' returns. Raises `InputError` if the series have no dates to line
        up by, or no values.
        """
        if not self.timeline.is_shared:
            raise InputError("a book needs dates to line up its series by, and no --order")
        days = np.unique(np.concatenate(list(self.times.values())))
        if not len(days):
            raise InputError("the book's series have no returns")
        table = np.full((len(self.values), len(days)), np.nan)
        for row, (name, values) in zip(table, self.values.items(), strict=True):
            row[places := np.searchsorted(days, self.times[name])] = values
            if are_from_prices:
                row[places[1:][np.diff(places) > 1]] = np.nan
        return table, self.timeline.labels[days[-1]]
