"""From a table to its series: the columns to fit, their instruments and, for prices, returns."""

import functools
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, counted, listing, say
from ncjax.cli.reader import _clock, _panel
from ncjax.cli.reader._clock import Clock
from ncjax.cli.reader._closes import closing_prices, has_close
from ncjax.cli.reader._missing import blank_codes
from ncjax.cli.reader._numbers import read_column
from ncjax.cli.reader._panel import RowGroups
from ncjax.cli.reader._roles import Column, ColumnRole
from ncjax.cli.reader._table import ParsedTable, read_table
from ncjax.cli.reader._timeline import DatedSeries, Timeline
from ncjax.cli.reader.formats._files import read_grid
from ncjax.inputs._prices import looks_like_prices

# A few prices may be negative, as oil's was, or zero in place of a gap.
POSITIVE_SHARE = 0.75


def _without(columns: list[Column], others: list[Column]) -> list[Column]:
    names = {column.name for column in others}
    return [column for column in columns if column.name not in names]


def _named(table: ParsedTable, names: list[str]) -> list[Column]:
    """The columns with these names, each once."""
    return list({column.name: column for column in map(table.named, names)}.values())


def _numeric(table: ParsedTable, free: list[Column]) -> list[Column]:
    """The `free` (not yet used) columns that hold numbers to fit.

    Raises `InputError` if there are none.
    """
    if numeric := [column for column in free if column.role is ColumnRole.SERIES]:
        return numeric
    roles = listing([f"{column.name[:30]!r} ({column.role.value})" for column in table.columns])
    raise InputError(
        f"no column holds a series of numbers: found {roles}; see --column, --delimiter and --na"
    )


def _values(table: ParsedTable, chosen: list[Column], options: Namespace) -> pd.DataFrame:
    """Parse the chosen columns as numbers, with NaN for gaps and missing-value codes.

    Empty columns are dropped, unless `--column` chose them or all are empty.
    """
    columns = {c.name: np.full(len(c.cells), np.nan) for c in chosen}
    for c in chosen:
        columns[c.name][~c.missing] = read_column(c.name, c.cells[~c.missing], table.notation)
    blank_codes(columns, options.na, table.codes, table.notation)
    filled = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    return pd.DataFrame(columns if options.column else filled or columns, chosen[0].cells.index)


def _report(table: ParsedTable, frame: pd.DataFrame, split: RowGroups, noun: str) -> None:
    """Say on standard error what was read, skipped and split."""
    rows, columns = counted(len(frame), "row"), counted(frame.shape[1], "column")
    say(f"Read {rows} of {columns}: {listing(list(frame.columns))}.")
    unused = [
        column.describe()
        for column in _without(table.columns, split.keys)
        if column.name not in frame and (column.role is not ColumnRole.EMPTY or any(column.levels))
    ]
    if unused:
        say(f"Skipped columns: {listing(unused)}.")
    for remark in table.remarks:
        say(remark)
    if gaps := int(frame.isna().to_numpy().sum()):
        say(f"Skipped {counted(gaps, 'row' if frame.shape[1] == 1 else 'cell')} without a {noun}.")
    if split.keys:
        keys = listing([repr(key.name) for key in split.keys])
        say(f"Split the rows by {keys} into {listing(split.names())} (see --by).")


def _check_positive(prices: pd.DataFrame) -> None:
    for row, column in np.argwhere(prices.to_numpy() <= 0)[:1]:
        values = prices.iloc[:, column]
        price = values.iloc[row]
        remedy = "leave out --prices if these are returns"
        if positive := [repr(name) for name in prices if prices[name].min() > 0]:
            remedy = f"choose the prices with --column, among {listing(positive, 20)}"
        if values[values <= 0].nunique() == 1:
            remedy = f"give --na {price:.12g} if it marks a missing price, or {remedy}"
        raise InputError(
            f"row {prices.index[row]}, column {values.name!r}: "
            f"the price {price:g} is not positive; {remedy}"
        )


def _in_time_order(
    groups: np.ndarray,
    clock: Clock | None,
    free: list[Column],
    options: Namespace,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the row positions `rows` by series, as numbered in `groups`, and then oldest first.

    `--order` decides if it is given, or else the time columns in `clock`. With neither, the file's
    order is kept, but `InputError` is raised if one of the unused columns, `free`, may hold times.

    Returns the sorted positions, and the rank of each one's time. Unless the `clock` decides, each
    row is a time of its own.
    """
    rows = rows[np.lexsort((-rows if options.order == "newest-first" else rows, groups[rows]))]
    if len(rows) and not options.order:
        if clock:
            labels = [repr(column.name) for column in _panel.label_columns(free)]
            return _clock.oldest_first(clock, rows, groups[rows], options.date_order, labels)
        _clock.check_undated(free, rows, groups[rows])
    return rows, np.arange(len(rows))


def _gather(frame: pd.DataFrame, rows: np.ndarray, split: RowGroups) -> dict[str, np.ndarray]:
    """Cut `frame` into one named series for each column and group of rows, dropping NaN.

    `rows` holds the positions to take, sorted by group. A series is named by its column and any
    group, or just by its group if there is only one column.
    """
    labels = split.names()
    starts = np.searchsorted(split.groups[rows], range(1, len(labels)))
    series: dict[str, np.ndarray] = {}
    for name, values in zip(frame.columns, frame.to_numpy()[rows].T, strict=True):
        for label, part in zip(labels, np.split(values, starts), strict=True):
            title = label if split.keys and frame.shape[1] == 1 else f"{name} {label}".strip()
            if title in series:
                raise InputError(f"two series would be named {title!r}: rename one of them")
            series[title] = part[~np.isnan(part)]
    return series


def _may_be_prices(values: np.ndarray) -> bool:
    """Whether at least three quarters of the values are positive, and those wander like prices."""
    positive = values[values > 0]
    return len(positive) >= POSITIVE_SHARE * len(values) and looks_like_prices(positive)


def _note_prices(series: dict[str, np.ndarray], columns: list[Column], asked_for: bool) -> None:
    """Print a hint on series that look like prices, but are about to be fitted as returns.

    If such a series has a value ≤ 0 and its column is named like a closing price, `InputError` is
    raised, unless it was `asked_for` with `--column`. Among several `columns`, a series with a
    value ≤ 0 gets no hint, since it is more often a rate or a volume.
    """
    priced = [name for name, values in series.items() if _may_be_prices(values)]
    for name in [name for name in priced if series[name].min() <= 0]:
        own = [c for c in columns if len(columns) == 1 or f"{name} ".startswith(f"{c.name} ")]
        if has_close(own) and not asked_for:
            raise InputError(
                f"{name!r} holds prices, but {series[name].min():g} has no log return: give "
                "--prices and --na to leave it out, or --column to fit the values as they are"
            )
        if len(columns) > 1:  # Beside other columns, it is more often a rate or a volume.
            priced.remove(name)
    if priced:
        say(f"Hint: these look like prices: {listing(priced)}. Add --prices to fit their returns.")


class _Read(NamedTuple):
    """The columns to fit, and how their rows make series.

    Attributes:
        columns: The chosen columns.
        frame: The chosen columns' values, with NaN for gaps.
        rows: The positions of the rows with any value, group by group.
        ranks: The rank of each of those rows' times or, if they were not sorted, its position.
        split: The rows' groups, one for each instrument.
        clock: The columns that date the rows, if there are any.
    """

    columns: list[Column]
    frame: pd.DataFrame
    rows: np.ndarray
    ranks: np.ndarray
    split: RowGroups
    clock: Clock | None


def _read(options: Namespace, in_time_order: bool) -> _Read:
    """Read the file, choose the columns to fit, and group and order the rows.

    Prices are always sorted oldest first, and other values only if `in_time_order`. What was read,
    skipped and sorted is printed. A price that is not positive raises `InputError`.
    """
    table = read_table(read_grid(options), options)
    chosen = _named(table, options.column or [])
    free = _without(table.columns, chosen)
    given = table.named(options.date_column) if options.date_column else None
    clock = _clock.find_clock(free, given)
    # `--by none` keeps the rows together, unless a column has that name.
    is_one_series = options.by == ["none"] and all(c.name != "none" for c in table.columns)
    if clock and is_one_series:
        clock = _panel.with_periods(clock, free + chosen)
    free = _without(free, clock.columns if clock else [])
    split = RowGroups([], np.zeros(len(table.columns[0].cells), int))
    if not options.by:
        split = _panel.find_split(free, clock, bool(chosen), options.prices) or split
    elif not is_one_series:
        split = _panel.split_by(_named(table, options.by))
    free = _without(free, split.keys)
    chosen = chosen or _numeric(table, free)
    if options.prices and not options.column:
        order = functools.partial(_in_time_order, split.groups, clock, free, options)
        chosen = closing_prices(chosen, table.notation, lambda rows: order(rows)[0])
    frame = _values(table, chosen, options)
    if not split.keys and not options.by:
        split = _panel.split_runs(free, frame, clock is not None, options.prices) or split
    _report(table, frame, split, "price" if options.prices else "value")

    written = np.flatnonzero(frame.notna().any(axis=1))
    written = written[np.argsort(split.groups[written], kind="stable")]
    rows, ranks = written, np.arange(len(written))
    if options.prices:
        _check_positive(frame)
    if options.prices or in_time_order:
        rows, ranks = _in_time_order(split.groups, clock, free, options, written)
        if not options.order and not clock:
            say("There are no dates, so the rows are taken as oldest first (see --order).")
        elif not options.order and clock and not np.array_equal(rows, written):
            say(f"Sorted the rows by {clock.name}, oldest first.")
    elif clock and not is_one_series and _panel.count_repeats(clock.moments(), split.groups):
        say("Some dates appear twice in one series, and both rows were kept (see --by).")
    return _Read(chosen, frame, rows, ranks, split, clock)


def _returns(read: _Read, options: Namespace) -> dict[str, np.ndarray]:
    """The series to fit, by name: the values or, with `--prices`, 100 times their log returns.

    A note is printed on the conversion, or else on values that look like prices. Such values may
    raise `InputError` if they are named like a closing price and one is not positive.
    """
    series = _gather(read.frame, read.rows, read.split)
    if not options.prices:
        _note_prices(series, read.columns, bool(options.column))
        return series
    series = {name: 100 * np.diff(np.log(values)) for name, values in series.items()}
    count = counted(sum(map(len, series.values())), "return")
    say(f"Turned the prices into {count}, as 100 x log ratios.")
    return series


def read_series(options: Namespace) -> dict[str, np.ndarray]:
    """Read the file that the options name, as the series to fit, by name and without gaps.

    With `--prices` they are 100 times the log returns. What was read and skipped is said on
    standard error.
    """
    return _returns(_read(options, in_time_order=False), options)


def _timeline(read: _Read, options: Namespace) -> Timeline:
    """The distinct times of the rows that were `read` in time order.

    Without time columns, or with `--order`, each row is a time of its own.
    """
    _, frame, rows, ranks, split, clock = read
    groups, firsts = split.groups[rows], np.unique(ranks, return_index=True)[1]
    if clock:
        labels = _clock.joined_cells(clock.columns, rows[firsts])
    else:
        labels = [f"row {number}" for number in frame.index[rows]]
    if not clock or options.order or not len(rows):
        return Timeline(labels, None, is_shared=not groups.any())
    dates = _clock.calendar_times(clock, rows, groups, options.date_order)
    return Timeline(labels, None if dates is None else dates[firsts], is_shared=True)


def read_dated_series(options: Namespace) -> DatedSeries:
    """Read the file's series oldest first and up to any `--as-of`, with the time of each value.

    With `--prices` they are 100 times the log returns.
    """
    read = _read(options, in_time_order=True)
    frame, rows, timeline = read.frame, read.rows, _timeline(read, options)
    times = np.zeros(len(frame))
    times[rows] = read.ranks
    if options.as_of is not None and len(rows):
        rows = rows[read.ranks <= timeline.last_as_of(options.as_of)]
    stamps = pd.DataFrame(np.where(frame.isna(), np.nan, times[:, None]), columns=frame.columns)
    first = int(options.prices)  # A return has the day of its later price.
    stamped = _gather(stamps, rows, read.split)
    by_series = {name: own[first:].astype(int) for name, own in stamped.items()}
    return DatedSeries(_returns(read._replace(rows=rows), options), by_series, timeline)
