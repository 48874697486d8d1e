"""Which columns say when each row was observed, and the order that they give."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader._calendar import are_days, part_values
from ncjax.cli.reader._dates import are_sorted, times_of_day, to_times
from ncjax.cli.reader._names import DATE_PARTS, fold, is_date_name
from ncjax.cli.reader._numbers import parse
from ncjax.cli.reader._roles import Column, Role, are_whole

_SMALL_PARTS = ("hour", "minute", "second")


class Clock(NamedTuple):
    columns: list[Column]  # The largest unit first.
    cyclic: bool  # As days without a month are, which cannot be sorted.

    @property
    def name(self) -> str:
        return listing([repr(column.name) for column in self.columns])

    def moments(self) -> np.ndarray:
        """A code for each distinct date as it is written, or -1 where there is none."""
        codes = joint_codes([column.cells for column in self.columns])
        return np.where(self.columns[0].missing, -1, codes)


def joint_codes(keys: list[pd.Series] | list[np.ndarray]) -> np.ndarray:
    """Numbers for the distinct rows of several keys, in order of appearance."""
    codes = np.zeros(len(keys[0]), int)
    for key in keys:
        codes = pd.factorize(codes * (len(key) + 1) + pd.factorize(key)[0])[0]
    return codes


def _is_time_of_day(column: Column) -> bool:
    if column.role is Role.TIME_OF_DAY:
        return True
    if column.role is Role.DATE_PART:
        return column.evidence in _SMALL_PARTS
    numeric = column.role is not Role.TEXT and are_whole(column.cells.to_numpy()[:1])
    return fold(column.name) in ("time", "hour") and (numeric or column.role is Role.TEXT)


def find_clock(columns: list[Column]) -> Clock | None:
    by_part = {column.evidence: column for column in columns if column.role is Role.DATE_PART}
    parts = [by_part[part] for part in DATE_PARTS if part in by_part]
    dates = [column for column in columns if column.role is Role.DATES]
    best = max(dates, key=lambda column: column.cells.nunique(), default=None)
    if "year" in by_part and (best is None or len(parts) > 1):
        whole = Clock(parts, False)
        if best is None or whole.moments().max() >= best.cells.nunique():
            dates, best = parts, None
    if best is not None:
        dates = [best]
    elif "year" not in by_part:
        dates = [c for c in columns if c.role is Role.TEXT and is_date_name(c.name)][:1]
        if not dates:
            cyclic = parts + [c for c in columns if c.role is Role.TIME_OF_DAY][:1]
            return Clock(cyclic, True) if cyclic else None
    clock = Clock(dates, False)
    if clock.moments().max() + 1 == len(dates[0].cells):
        return clock
    taken = {column.name for column in dates}
    times = [column for column in columns if column.name not in taken and _is_time_of_day(column)]
    return Clock(dates + times, False)


def _numeric_times(column: Column, cells: pd.Series) -> pd.Series | None:
    """Serial numbers, Unix times, years and 20240131 all sort as numbers, but 31012024 does not."""
    if parse(cells.iloc[0], ".") is None and column.role is not Role.DATE_PART:
        return None
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.isna().any():
        numbers = pd.Series([parse(cell, ".") for cell in cells], cells.index, dtype=float)
    return numbers


def _key(column: Column, rows: np.ndarray, groups: np.ndarray, order: str | None) -> pd.Series:
    cells = column.cells.iloc[rows]
    if column.role is Role.DATE_PART:
        key = part_values(cells)
    elif column.role is Role.TIME_OF_DAY:
        key = times_of_day(cells)
    elif (numbers := _numeric_times(column, cells)) is None:
        return to_times(column.name, cells, groups, order)
    elif _end_with_years(numbers.to_numpy(float)):
        text = cells.str.zfill(8).str.replace(r"^(..)(..)", r"\1/\2/", regex=True)
        return to_times(column.name, text, groups, order)
    elif numbers.isna().any() and not column.evidence:
        return to_times(column.name, cells, groups, order)
    else:
        key = numbers
    if key.isna().any():
        row = key.isna().idxmax()
        raise InputError(
            f"row {row}, column {column.name!r}: {cells[row][:40]!r} is not a date; "
            "mend it, or give --order"
        )
    return key


def _end_with_years(values: np.ndarray) -> bool:
    in_range = (values > 1e6) & (values < 3.2e7) & (np.abs(values % 10_000 - 2000) <= 100)
    return bool(in_range.all()) and not are_days(values)


def _repeat_error(clock: Clock, rows: np.ndarray, remedy: str) -> InputError:
    first, second = clock.columns[0].cells.index[rows]
    date = " ".join(column.cells[second] for column in clock.columns)
    return InputError(f"rows {first} and {second} have the same date, {date!r}: {remedy}")


def oldest_first(
    clock: Clock, rows: np.ndarray, groups: np.ndarray, date_order: str | None, labels: list[str]
) -> np.ndarray:
    """The `rows`, sorted by group and then by time. `labels` name what else might part them."""
    keys = [_key(column, rows, groups, date_order) for column in clock.columns]
    ranks = np.zeros(len(rows), int)
    for key in keys:
        ranks = pd.factorize(ranks * len(key) + pd.factorize(key, sort=True)[0], sort=True)[0]
    in_order = are_sorted(pd.Series(ranks), groups)
    if clock.cyclic and not in_order:
        raise InputError(
            f"{clock.name} cannot order the rows without the rest of the date: "
            "give --order oldest-first or --order newest-first"
        )
    order = np.lexsort((ranks, groups))
    repeats = np.flatnonzero((np.diff(ranks[order]) == 0) & (np.diff(groups[order]) == 0))
    if not len(repeats):
        return rows[order]
    remedy = "delete one of them"
    if labels:
        remedy += f", or name the instrument's column with --by, among {listing(labels)}"
    if in_order:  # Otherwise the rows as they stand are no sequence of prices.
        falling = np.any(np.diff(ranks[groups == groups[order[repeats[0]]]]) < 0)
        direction = "newest-first" if falling else "oldest-first"
        remedy += f"; if they are successive prices of one instrument, give --order {direction}"
    elif not labels:
        remedy += ", or add a column that names each row's instrument"
    raise _repeat_error(clock, rows[order[repeats[0] : repeats[0] + 2]], remedy)
