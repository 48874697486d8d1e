"""Which columns say when each row was observed, and the order that they give."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader._calendar import are_days, part_values
from ncjax.cli.reader._dates import are_sorted, full_years, times_of_day, to_times
from ncjax.cli.reader._names import DATE_PARTS, fold, is_date_name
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
    if column.role is Role.DATE_PART:
        return column.evidence in _SMALL_PARTS
    if column.role is Role.TIME_OF_DAY:
        return True
    named = fold(column.name) in ("time", "hour", "minute")
    return named and (column.role is Role.TEXT or are_whole(column.cells[:1]))


def _distinct(columns: list[Column]) -> int:
    return int(joint_codes([column.cells for column in columns]).max()) + 1


def find_clock(columns: list[Column]) -> Clock | None:
    """The columns that tell the most rows apart. A time of day counts where dates repeat."""
    by_part = {column.evidence: column for column in columns if column.role is Role.DATE_PART}
    parts = [by_part[part] for part in DATE_PARTS if part in by_part]
    rivals = [[column] for column in columns if column.role is Role.DATES]
    rivals += [parts] if "year" in by_part else []
    rivals = rivals or [[c] for c in columns if c.role is Role.TEXT and is_date_name(c.name)]
    if not rivals:
        cyclic = parts + [column for column in columns if column.role is Role.TIME_OF_DAY][:1]
        return Clock(cyclic, True) if cyclic else None
    dates = max(rivals, key=_distinct)
    if _distinct(dates) == len(dates[0].cells):
        return Clock(dates, False)
    taken = {column.name for column in dates}
    return Clock(dates + [c for c in columns if c.name not in taken and _is_time_of_day(c)], False)


def _key(column: Column, rows: np.ndarray, groups: np.ndarray, order: str | None) -> pd.Series:
    """Values that sort as the times in a column do."""
    cells = column.cells.iloc[rows]
    if column.role is Role.DATE_PART:
        key = part_values(cells)
        key = full_years(key) if column.evidence == "year" and key.max() < 100 else key
    elif column.role is Role.TIME_OF_DAY:
        key = times_of_day(cells)
    elif column.role is Role.TEXT or (column.role is Role.DATES and not column.evidence):
        return to_times(column.name, cells, groups, order)
    else:  # Serial numbers, Unix times and 20240131 all sort as numbers, but 31012024 does not.
        key = pd.to_numeric(cells, errors="coerce")
        if _end_with_years(key.to_numpy(float)):
            text = cells.str.zfill(8).str.replace(r"^(..)(..)", r"\1/\2/", regex=True)
            return to_times(column.name, text, groups, order)
    if key.isna().any():
        row = key.isna().idxmax()
        raise InputError(
            f"row {row}, column {column.name!r}: {cells[row][:40]!r} is not a date; "
            "mend it, or give --order"
        )
    return key


def _end_with_years(values: np.ndarray) -> bool:
    """Whether the numbers are dates such as 31012024, and cannot be read as yyyymmdd."""
    if not np.all((values > 1e6) & (values < 3.2e7)) or are_days(values):
        return False
    return bool(np.all(np.abs(values % 10_000 - 2000) <= 100))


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
            "add it, or if they are in order, give --order oldest-first or --order newest-first"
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
