"""The day of each value, for forecasts: where each series ends, and how several line up."""

import contextlib
from argparse import Namespace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError
from ncjax.cli.reader._clock import Clock, calendar_times, time_ranks


class Timeline(NamedTuple):
    """The distinct times in a file, oldest first.

    Attributes:
        labels: Each time as it is written, or else the number of its row.
        dates: Each time on the calendar, or None if the file does not say.
        is_shared: Whether one time means the same for every series.
    """

    labels: np.ndarray
    dates: pd.DatetimeIndex | None
    is_shared: bool

    @classmethod
    def of(
        cls,
        clock: Clock | None,
        numbers: pd.Index,
        rows: np.ndarray,
        groups: np.ndarray,
        options: Namespace,
    ) -> tuple[Self, np.ndarray]:
        """Collect the distinct times of the `rows`, and each row's index among them.

        `rows` holds row positions, in time order within each series, and `groups` numbers their
        series. Without time columns (`clock`), or with `--order`, each row is a time of its own.
        `numbers` holds the file's row numbers for all the table's data rows.
        """
        labels, ranks, dates = "row " + numbers[rows].astype(str), np.arange(len(rows)), None
        if clock:
            first, *rest = (column.cells.iloc[rows] for column in clock.columns)
            labels = first.str.cat(rest, sep=" ") if rest else first
        if is_dated := bool(clock and not options.order and len(rows)):
            assert clock is not None
            ranks = time_ranks(clock, rows, groups, options.date_order)
            dates = calendar_times(clock, rows, groups, options.date_order)
        firsts = np.unique(ranks, return_index=True)[1]
        dates = None if dates is None else pd.DatetimeIndex(dates.iloc[firsts])
        return cls(np.asarray(labels)[firsts], dates, is_dated or not groups.any()), ranks

    def last_as_of(self, text: str) -> int:
        """The index of the last time to use, given `text`, the value of `--as-of`.

        That is the last time written exactly as `text`. Failing that, if the file has calendar
        dates, it is the last on or before the day `text`, given as yyyy-mm-dd. Raises `InputError`
        if there is none, or if there are several series that no dates line up.
        """
        if not self.is_shared:
            raise InputError("--as-of needs dates that order the rows, and no --order")
        if len(written := np.flatnonzero(self.labels == text)):
            return int(written[-1])
        day = None
        with contextlib.suppress(ValueError):
            day = pd.to_datetime(text, format="%Y-%m-%d")
        if self.dates is None or day is None:
            example = "a day such as 2024-01-31, or " * (self.dates is not None)
            raise InputError(
                f"--as-of takes {example}a time as it is in the file, such as "
                f"{self.labels[-1]!r}, but is {text!r}"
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
        return str(self.timeline.labels[self.times[name][-1]]) if len(self.times[name]) else None

    def only(self, names: list[str]) -> Self:
        """A copy that holds only the named series."""
        values, times = ({name: each[name] for name in names} for each in self[:2])
        return self._replace(values=values, times=times)

    def lined_up(self, are_from_prices: bool) -> tuple[np.ndarray, np.ndarray]:
        """The series as one array of (series, days), with NaN for gaps, and those days' labels.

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
        return table, self.timeline.labels[days]
