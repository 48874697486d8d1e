"""Choosing the series of a table, and turning prices into returns."""

import argparse
import re

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, listing, say
from ncjax.cli.reader._dates import oldest_first
from ncjax.cli.reader._numbers import read_column
from ncjax.cli.reader._table import DATE_NAME, Column, Table

# The price of a one-instrument export, best first, and the columns that come with it.
CLOSES = (
    r"adj(usted)?clos(e|ing)(price)?|closeadj(usted)?|adjusted",
    r"clos(e|ing)(last|price)?|schluss(kurs)?",
    r"(px)?last(price)?|price|zuletzt",
)
COMPANIONS = r"(adj)?(open|high|low|vol|volume)(price)?|change|eröffnung|erster|hoch|tief|volumen"
# Prices wander, so each is close to the one before.
PRICE_LIKE_CORRELATION = 0.9


def _has_field(column: Column, pattern: str) -> bool:
    fields = (re.sub(r"[\W\d_]|\(.*\)", "", level.lower()) for level in column.levels)
    suffixes = (level.lower().rpartition(".")[2] for level in column.levels)  # As in AAPL.Close.
    return any(re.fullmatch(pattern, field) for field in (*fields, *suffixes))


def _closes(columns: list[Column]) -> list[Column]:
    """The best closing price of each instrument, or every column if this is no such export."""
    ranked = [[column for column in columns if _has_field(column, pattern)] for pattern in CLOSES]
    found = [group for group in ranked if group]
    companions = sum(_has_field(column, COMPANIONS) for column in columns)
    if not found and companions > 2:
        raise InputError("this export has no closing price: choose a column with --column")
    return found[0] if len(found) > 1 or (found and companions) else columns


def _named(table: Table, name: str) -> Column:
    for same in (str.__eq__, lambda a, b: a.casefold() == b.casefold().strip()):
        if matches := [column for column in table.columns if same(column.name, name)]:
            return matches[0]
    names = [repr(column.name) for column in table.columns]
    raise InputError(f"there is no column {name!r}: the columns are {listing(names, 20)}")


def _choose(table: Table, options: argparse.Namespace) -> list[Column]:
    if options.column:
        return list(
            {
                column.name: column for column in (_named(table, name) for name in options.column)
            }.values()
        )
    numeric = [column for column in table.columns if column.kind == "numbers"]
    if not numeric:
        kinds = listing([f"{column.name[:30]!r} ({column.kind})" for column in table.columns])
        raise InputError(
            f"no column holds a series of numbers: found {kinds}; see --column and --delimiter"
        )
    return _closes(numeric) if options.prices else numeric


def _in_time_order(prices: pd.DataFrame, table: Table, options: argparse.Namespace) -> pd.DataFrame:
    if options.order:
        return prices if options.order == "oldest-first" else prices[::-1]
    others = [
        column for column in table.columns if column.name not in prices and column.kind != "empty"
    ]
    dated = [c for c in others if c.kind == "dates"] or [
        c for c in others if c.kind == "text" and DATE_NAME.fullmatch(c.name)
    ]
    if not dated:
        say("There are no dates, so the rows are taken as oldest first (see --order).")
        return prices
    dates = max(dated, key=lambda column: column.cells.nunique())
    cells = dates.cells
    parts = {column.name.lower(): column.cells for column in others}
    if {"year", "month"} <= set(parts):
        cells = parts["year"] + "-" + parts["month"] + "-" + parts.get("day", "1")
    elif "time" in parts and dates.name.lower() != "time":
        cells = cells + " " + parts["time"]
    order = oldest_first(dates.name, cells[prices.index], options.date_order)
    if np.any(np.diff(order) < 0):
        say(f"Sorted the rows by {dates.name!r}, oldest first.")
    return prices.iloc[order]


def _returns(
    prices: pd.DataFrame, table: Table, options: argparse.Namespace
) -> dict[str, np.ndarray]:
    for row, column in np.argwhere(prices.to_numpy() <= 0)[:1]:
        raise InputError(
            f"row {prices.index[row]}, column {prices.columns[column]!r}: the price "
            f"{prices.iat[row, column]:g} is not positive; leave out --prices if these are returns"
        )
    ordered = (
        _in_time_order(prices.dropna(how="all"), table, options) if prices.count().any() else prices
    )
    columns = zip(ordered.columns, ordered.to_numpy().T, strict=True)
    return {str(name): 100 * np.diff(np.log(column[~np.isnan(column)])) for name, column in columns}


def _looks_like_prices(values: np.ndarray) -> bool:
    if len(values) < 10 or values.min() <= 0:
        return False
    logs = np.log(values)
    return bool(np.mean(np.diff(logs) ** 2) < 2 * (1 - PRICE_LIKE_CORRELATION) * np.var(logs))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _report(table: Table, frame: pd.DataFrame, noun: str) -> None:
    rows, columns = _counted(len(frame), "row"), _counted(frame.shape[1], "column")
    say(f"Read {rows} of {columns}: {listing(list(frame.columns))}.")
    unused = [
        column.name + f" ({column.kind})" * (column.kind != "numbers")
        for column in table.columns
        if column.name not in frame and (column.kind != "empty" or any(column.levels))
    ]
    if unused:
        say(f"Skipped columns: {listing(unused)}.")
    if table.skipped_rows:
        say(f"Skipped rows that are titles or notes: {listing([*map(str, table.skipped_rows)])}.")
    if gaps := int(frame.isna().to_numpy().sum()):
        say(f"Skipped {_counted(gaps, 'row' if frame.shape[1] == 1 else 'cell')} without a {noun}.")


def read_series(table: Table, options: argparse.Namespace) -> dict[str, np.ndarray]:
    """The series by name, without gaps. It says on standard error what it read and skipped."""
    chosen, marks = _choose(table, options), (options.decimal, table.decimal, table.points_group)
    columns = {column.name: read_column(column.name, column.cells, *marks) for column in chosen}
    frame = pd.DataFrame(columns, index=chosen[0].cells.index)
    _report(table, frame, "price" if options.prices else "value")
    if options.prices:
        series = _returns(frame, table, options)
        count = _counted(sum(map(len, series.values())), "return")
        say(f"Turned the prices into {count}, as 100 x log ratios.")
        return series
    series = {name: column[~np.isnan(column)] for name, column in columns.items()}
    if priced := [name for name, values in series.items() if _looks_like_prices(values)]:
        say(f"Hint: these look like prices: {listing(priced)}. Add --prices to fit their returns.")
    return series
