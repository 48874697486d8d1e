"""Which columns say when each row was observed, and the order that they give."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader import _calendar, _dates, _names
from ncjax.cli.reader._numbers import plain_values
from ncjax.cli.reader._roles import Column, ColumnRole, are_whole, is_cycle

# AM, PM and time zones. If they have a column of their own, the time of day alone is incomplete.
_QUALIFIER = re.compile(r"(?i:[ap]\.?m\.?)|[ECMP][SD]T|CES?T|BST|GMT|(GMT|UTC)?[-+]\d\d:?\d\d")
# A date with a two-digit year, as one number.
_SIX_DIGITS = r"(0[1-9]|[12]\d|3[01]){2}\d\d|\d\d(0[1-9]|1[0-2])[0-3]\d"
# A time of day, and then its zone's offset.
_OFFSET = re.compile(r"(\d:\d\d[\d:.]*) ?(?:GMT|UTC)? ?[-+]\d\d:?(?:\d\d)?\b.*")
# Fewer prices than this often only rise or only fall.
FEW_ROWS = 5


class Clock(NamedTuple):
    """The columns that together give each row's time.

    Attributes:
        columns: The columns, with the largest unit of time first.
        cyclic: Whether the times wrap around, as days without a month do, and so cannot be sorted.
        rivals: Other date columns that are as likely to date the rows. They must give the same
            order.
    """

    columns: list[Column]
    cyclic: bool
    rivals: tuple[Column, ...] = ()

    @property
    def name(self) -> str:
        """The names of the time columns, quoted and joined by commas for a message."""
        return listing([repr(column.name) for column in self.columns])

    def moments(self) -> np.ndarray:
        """An integer code for each row's time, equal for rows whose time cells have the same text.

        The codes are not in time order. A row whose first time column is missing gets -1.
        """
        codes = joint_codes([column.cells for column in self.columns])
        return np.where(self.columns[0].missing, -1, codes)


def joint_codes(keys: list[pd.Series] | list[np.ndarray], sort: bool = False) -> np.ndarray:
    """Label each row with an integer, equal for rows that agree in all the columns `keys`.

    The labels count from 0, in order of first appearance or, with `sort`, of the keys' values.
    """
    codes = np.zeros(len(keys[0]), int)
    for key in keys:
        codes = pd.factorize(codes * (len(key) + 1) + pd.factorize(key, sort)[0], sort)[0]
    return codes


def joined_cells(columns: list[Column], rows: np.ndarray) -> list[str]:
    """For each of the row positions `rows`, its cells in the `columns`, joined by spaces."""
    cells = (column.cells.to_numpy()[rows] for column in columns)
    return list(map(" ".join, zip(*cells, strict=True)))


def _is_time_of_day(column: Column) -> bool:
    """Whether a column gives the time within a day.

    It may hold clock times, or an hour or smaller part of a date. It may count repeatedly from 0 or
    1 under a name such as "Period". Under the name time, hour or minute, it may hold text or start
    with a whole number.
    """
    if column.role is ColumnRole.DATE_PART:
        return column.evidence in _calendar.SMALL_PARTS
    if column.role is ColumnRole.TIME_OF_DAY or (
        _names.names_part_of_day(column.name) and is_cycle(column)
    ):
        return True
    named = _names.fold(column.name) in ("time", "hour", "minute")
    return named and (column.role is ColumnRole.TEXT or are_whole(column.cells[:1]))


def _distinct(columns: list[Column]) -> int:
    """The number of distinct combinations of the columns' cells."""
    return int(joint_codes([column.cells for column in columns]).max()) + 1


def _date_name_score(column: Column) -> int:
    """Score from 0 to 2 how clearly a column's name says that it dates the rows.

    "Date", or no name at all, scores 2. "Maturity Date", or a column known to hold a part of a
    date, scores 1. Any other scores 0.
    """
    if _names.fold(column.name) in _names.OWN_DATES or not any(column.levels):
        return 2
    is_dated = _names.is_date_name(column.name) and not _names.date_parts_named(column.name)
    return int(column.role is ColumnRole.DATE_PART or is_dated)


def find_clock(columns: list[Column], given: Column | None = None) -> Clock | None:
    """Choose the columns that together give each row's time, or return None if none can.

    `given`, the column that `--date-column` names, always wins. Otherwise the choice is the date
    column, or the year with its other parts, that tells the most rows apart, or failing those a
    text column named like a date. Times of day are added if the dates repeat. The result is marked
    `cyclic` (unsortable) if it has only times of day or parts of a date without a year, or if its
    times of day have a varying AM/PM or zone in a separate column.
    """
    by_part = {column.evidence: column for column in columns if column.role is ColumnRole.DATE_PART}
    parts = [by_part[part] for part in _names.DATE_PARTS if part in by_part]
    rivals = [[column] for column in columns if column.role is ColumnRole.DATES]
    if "year" in by_part:
        rivals.append([c for c in parts if c.evidence not in _calendar.SMALL_PARTS])
    rivals = rivals or [
        [c] for c in columns if c.role is ColumnRole.TEXT and _names.is_date_name(c.name)
    ]
    if given and given.role in (ColumnRole.SERIES, ColumnRole.IDENTIFIERS):
        given = given._replace(role=ColumnRole.DATES, evidence=_calendar.BY_NAME)
    rivals = [[given]] if given else rivals
    if not rivals:
        times = parts + [column for column in columns if column.role is ColumnRole.TIME_OF_DAY][:1]
        times.sort(key=lambda column: column.evidence in _calendar.SMALL_PARTS)
        return Clock(times, True) if times else None
    rivals = [dates for dates in rivals if not _is_time_of_day(dates[0])] or rivals
    dates = max(rivals, key=lambda dates: (_distinct(dates), _date_name_score(dates[0])))
    cyclic = False
    if _distinct(dates) < len(dates[0].cells):
        # Where a column gives the hour and the minute, only smaller parts can follow it.
        times = [c for c in columns if c.role is not ColumnRole.DATE_PART] + parts
        dates = dates + [c for c in times if c.name != dates[0].name and _is_time_of_day(c)]
        words = (set(c.cells) for c in columns if c.role is ColumnRole.TEXT and len(dates) > 1)
        cyclic = any(len(w) > 1 and all(map(_QUALIFIER.fullmatch, w)) for w in words)
    taken = {column.name for column in dates}
    # Dates between two series may belong to the second series, whatever their name.
    series = [i for i, column in enumerate(columns) if column.role is ColumnRole.SERIES] or [0]
    between = {column.name for column in columns[series[0] : series[-1]]}
    others = (c for c, *rest in rivals if not rest and c.name not in taken)
    strong = tuple(
        c for c in others if _date_name_score(c) >= _date_name_score(dates[0]) or c.name in between
    )
    return Clock(dates, cyclic, strong)


def _sort_key(column: Column, rows: np.ndarray, groups: np.ndarray, order: str | None) -> pd.Series:
    """Parse a time column's cells at the positions `rows`, as numbers or times to sort by.

    `groups` numbers the series of each of those rows, and `order` is `--date-order`. Raises
    `InputError` if a cell is unreadable or the dates are ambiguous.
    """
    cells = column.cells.iloc[rows]
    has_text_dates = column.role is ColumnRole.DATES and not column.evidence
    if column.role is ColumnRole.DATE_PART:
        key = _calendar.part_values(cells)
        key = _dates.full_years(key) if column.evidence == "year" and key.max() < 100 else key
    elif column.role is ColumnRole.TIME_OF_DAY:
        key = _dates.times_of_day(cells)
    elif column.role is ColumnRole.TEXT or has_text_dates:
        return _dates.to_times(column.name, cells, groups, order)
    else:
        key = pd.to_numeric(cells, errors="coerce")
    if key.isna().any():
        raise _dates.unreadable(column.name, cells, key.isna().idxmax())
    if column.evidence == "years" and (key % 1).any() and not _dates.are_sorted(key, groups):
        raise _dates.unclear(column.name, cells)  # 2024.10 may come after 2024.9.
    if column.evidence == _calendar.MONTH_DOT_YEAR:
        return pd.Series(_calendar.dotted_months(key.to_numpy()))
    if column.evidence in (_calendar.BY_NAME, _calendar.YEAR_LAST) and not _is_time_of_day(column):
        return _dates.digits_to_times(column.name, cells, groups, order)
    return key


def _disagrees(rival: Column, rows: np.ndarray, groups: np.ndarray, order: str | None) -> bool:
    """Whether a second date column, `rival`, ever goes backwards within a series.

    `rows` holds row positions in the proposed order, `groups` numbers the series of each, and
    `order` is `--date-order`. Missing dates are skipped, and an unreadable column gives False.
    """
    if not (dated := ~rival.missing[rows]).any():
        return False
    try:
        ranks = _sort_key(rival, rows[dated], groups[dated], order).rank()
    except InputError:
        return False  # Unreadable dates cannot contradict the order.
    return bool(np.any((np.diff(ranks) < 0) & (np.diff(groups[dated]) == 0)))


def check_undated(columns: list[Column], rows: np.ndarray, groups: np.ndarray) -> None:
    """Raise `InputError` if, in a table with no known dates, some column may still hold times.

    The rows could then not safely be taken as oldest first. Suspect columns are text whose distinct
    values mostly have digits or are months, and row numbers or other labels that ever fall. So is
    the first or last numeric series, unless named like a close, if it looks like a counter, years
    or six-digit dates. Only the positions `rows` are checked, and `groups` numbers the series of
    each.
    """
    series = [column for column in columns if column.role is ColumnRole.SERIES]
    ends = [c for c in series[:1] + series[-1:] if not _names.is_close_name(c.name)]
    labels = [c for c in columns if c.role not in (ColumnRole.SERIES, ColumnRole.EMPTY)]
    for column in labels + ends:
        cells = column.cells.iloc[rows]
        steps = np.diff(plain_values(cells.to_numpy()))[np.diff(groups) == 0]
        steps = steps[np.abs(steps) > 0]
        doubtful = bool(np.any(steps < 0))
        if column.role is ColumnRole.TEXT:
            timed = [bool(re.search(r"\d", c) or _names.month_number(c)) for c in cells.unique()]
            doubtful = 2 * sum(timed) > len(timed) > 1
        elif column.role is ColumnRole.SERIES:
            steady = len(steps) > 1 and abs(np.sign(steps).mean()) == 1
            even = steady and np.isclose(steps, np.median(steps), rtol=0.1).mean() > 0.5
            counts = len(steps) >= FEW_ROWS - 1 and (even or np.all(steps % 1 == 0))
            doubtful = bool(steady and (counts or cells.str.match(r"(19|20)\d\d").all()))
            digits = cells.str.zfill(6) if _names.may_name_times(column.name) else cells
            doubtful = doubtful or digits.str.fullmatch(_SIX_DIGITS).all()
        if doubtful:
            raise InputError(
                f"{column.name!r} may give the order of the rows, but holds no known kind of date: "
                f"name it with --date-column if it does, or {_dates.AS_THEY_STAND}"
            )


def calendar_times(
    clock: Clock, rows: np.ndarray, groups: np.ndarray, date_order: str | None
) -> pd.DatetimeIndex | None:
    """The local date and time, without a time zone, of each row at the positions `rows`.

    The result is None unless every row has a date as text, as packed digits with a day, or as
    columns of year, month and perhaps day. So bare years, yyyymm, Unix times and step counts give
    None. `clock` holds the time columns, and `groups` numbers each row's series. A time of day in a
    separate column is ignored.
    """
    first = clock.columns[0]
    if first.role is ColumnRole.DATE_PART:
        parts = {c.evidence: _sort_key(c, rows, groups, date_order) for c in clock.columns}
        if not {"year", "month"} <= set(parts):
            return None
        fields = {name: parts.get(name, 1) for name in ("year", "month", "day")}
        times = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    else:
        local = first._replace(cells=first.cells.str.replace(_OFFSET, r"\1", regex=True))
        times = _sort_key(local, rows, groups, date_order)
        if times.dtype.kind != "M":
            digits = times.astype(str).str.removesuffix(".0")
            times = pd.to_datetime(
                digits.where(digits.str.len() == 8), format="%Y%m%d", errors="coerce"
            )
    return pd.DatetimeIndex(times).tz_localize(None) if times.notna().all() else None


def oldest_first(
    clock: Clock, rows: np.ndarray, groups: np.ndarray, date_order: str | None, labels: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the row positions `rows` by series, as numbered in `groups`, and then by time.

    The result is the sorted positions, and the rank of each one's time among the distinct times.

    Raises `InputError` if the times in `clock` are unreadable or ambiguous, if they wrap around and
    are not already sorted, or if another date column orders the rows differently. It is also raised
    if a time repeats within a series, and then suggests the column names `labels` for `--by`.
    """
    keys = [_sort_key(column, rows, groups, date_order) for column in clock.columns]
    ranks = joint_codes(keys, sort=True)
    in_order = _dates.are_sorted(pd.Series(ranks), groups)
    if clock.cyclic and not in_order:
        raise InputError(
            f"{clock.name} cannot order the rows without the rest of the date: "
            f"add it, or {_dates.AS_THEY_STAND}"
        )
    order = np.lexsort((ranks, groups))
    for rival in clock.rivals:
        if _disagrees(rival, rows[order], groups[order], date_order):
            raise InputError(
                f"{clock.name} and {rival.name!r} order the rows differently: name the one that "
                "dates the prices with --date-column, and if each has its own prices, add --column"
            )
    repeats = np.flatnonzero((np.diff(ranks[order]) == 0) & (np.diff(groups[order]) == 0))
    if not len(repeats):
        return rows[order], ranks[order]
    remedy = "delete one of them"
    if labels:
        remedy += f", or name the instrument's column with --by, among {listing(labels)}"
    if in_order:  # Otherwise the rows as they stand are no sequence of prices.
        falling = np.any(np.diff(ranks[groups == groups[order[repeats[0]]]]) < 0)
        direction = "newest-first" if falling else "oldest-first"
        remedy += f"; if they are successive prices of one instrument, give --order {direction}"
    elif not labels:
        remedy += ", or add a column that names each row's instrument"
    first, second = clock.columns[0].cells.index[rows[order[repeats[0] : repeats[0] + 2]]]
    date = " ".join(column.cells[second] for column in clock.columns)
    raise InputError(f"rows {first} and {second} have the same date, {date!r}: {remedy}")
