"""Recognising columns of numbers that are dates or parts of dates, and not series."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ncjax.cli.reader import _names

FIRST_YEAR, LAST_YEAR = 1800, 2199
# Unix times from 1973 to 2103, and the units that they come in, per second.
FIRST_SECOND, LAST_SECOND = 1e8, 4.2e9
TICKS, DAY = (1, 1e3, 1e6, 1e9), 86_400
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
BY_NAME, MONTH_DOT_YEAR, YEAR_LAST = "by its name", "mm.yyyy", "mmddyyyy or ddmmyyyy"
SMALL_PARTS = ("hour", "minute", "second", "fraction")
_SEASON = re.compile(rf"q0?[1-4]|m(0[1-9]|1[0-2])|{'|'.join(MONTHS)}", re.IGNORECASE)


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(np.all((low <= values) & (values <= high)))


def is_monotone(values: np.ndarray, strictly: bool = False) -> bool:
    """Whether the values never fall or never rise. If `strictly`, they may not repeat either."""
    steps = np.diff(values)
    return bool((np.all(steps >= 0) or np.all(steps <= 0)) and (not strictly or np.all(steps)))


def _are_months(values: np.ndarray) -> bool:
    """Whether every value reads as yyyymm, with a year from `FIRST_YEAR` to `LAST_YEAR`."""
    return _within(values // 100, FIRST_YEAR, LAST_YEAR) and _within(values % 100, 1, 12)


def are_days(values: np.ndarray) -> bool:
    """Whether every value is a plausible yyyymmdd."""
    return _are_months(values // 100) and _within(values % 100, 1, 31)


def dotted_months(values: np.ndarray) -> np.ndarray:
    """Convert months written as mm.yyyy to yyyymm, so that 11.2023 becomes 202311."""
    return 100 * np.round(values % 1 * 10_000, 4) + values // 1


def _is_unix(values: np.ndarray, named: bool, corner: bool) -> bool:
    """Whether a column's numbers seem to be Unix times, in seconds, ms, µs or ns.

    Values from 1973 to 2103 count if the column's name suggests times (`named`), or if it is first
    and unnamed (`corner`) and has three or more sorted values that vary. Otherwise three or more
    distinct values must step by whole hours, or regularly by whole minutes, as trading volumes do
    not. Outside those years, they must step by whole days in seconds.
    """
    steps = np.diff(np.unique(values))
    tick = next((t for t in TICKS if _within(values / t, FIRST_SECOND, LAST_SECOND)), None)
    if tick is None:  # Around 1970 and before, their size says nothing, but whole days do.
        return len(steps) > 1 and bool(np.all(steps % DAY == 0))
    if named or (corner and len(values) > 2 and is_monotone(values) and values[0] != values[-1]):
        return True
    if len(steps := steps / tick) < 2:
        return False
    regular = 2 * np.count_nonzero(steps == steps.min()) > len(steps)
    hourly = np.all(steps % 3600 == 0) or np.all(steps * tick % (1000 * DAY) == 0)
    return bool(hourly or (regular and np.mean(steps % 60 == 0) > 0.9))


def date_evidence(name: str, values: np.ndarray, leads: bool) -> str | None:
    """A short reason to take a column's numbers as dates, such as "yyyymmdd", or None.

    The numbers may be Unix times, packed dates or years, or merely stand under a date's name.
    `name` is the column's header, and `leads` says that the column is the first of several. Either
    lowers the evidence needed. An empty column, or any non-finite value, gives None.
    """
    if not len(values) or not np.isfinite(values).all():
        return None
    named, whole, corner = _names.is_date_name(name), _is_whole(values), leads and not name
    timed = _names.may_name_times(name)
    if _is_unix(values, timed, corner):
        return "Unix times"
    steps = np.diff(np.unique(values))
    if whole and are_days(values) and (len(values) > 2 or named or leads):
        return "yyyymmdd"
    year, a, b = values % 10_000, values // 10**6, values // 10_000 % 100
    days = 10_000 * year + 100 * np.minimum(a, b) + np.maximum(a, b)
    if whole and are_days(days) and a.max() <= 31 and len(steps) > (not (timed or leads)):
        return YEAR_LAST
    monthly = len(steps) > 1 and np.median(steps) in (1, 3, 100)
    if whole and _are_months(values) and (corner or monthly or timed):
        return "yyyymm"
    quarters = _within(values // 10, FIRST_YEAR, LAST_YEAR) and _within(values % 10, 1, 4)
    if whole and quarters and set(steps) in ({1}, {1, 7}) and (leads or timed):
        return "yyyyq"
    if _within(values, FIRST_YEAR, LAST_YEAR):
        yearly = whole and len(steps) and np.all(steps == 1) and is_monotone(values, strictly=True)
        if named or (leads and yearly) or (whole and "year" in _names.date_parts_named(name)):
            return "years"
    if (named or "month" in _names.date_parts_named(name)) and _within(values, 1, 13):
        months = dotted_months(values)
        if _is_whole(months) and _are_months(months):
            return MONTH_DOT_YEAR
    if _names.fold(name) == "time":  # Such a column could equally hold durations.
        named = len(values) < 3 or is_monotone(values, strictly=True)
    certain = _names.fold(name) in _names.OWN_DATES
    return BY_NAME if named and (certain or whole or is_monotone(values)) else None


def part_values(cells: pd.Series) -> pd.Series:
    """Convert cells that hold a part of a date, such as 3, March, M03 or Q3, to numbers.

    A month's name, or its start, must open with the three letters of the English one. Other cells
    that are not numbers give NaN.
    """
    codes, texts = pd.factorize(cells)
    plain = [
        _names.month_number(text) if text[:3] in MONTHS and text.isalpha() else text.lstrip("qm")
        for text in (cell.lower().rstrip(".") for cell in texts)
    ]
    numbers = pd.to_numeric(pd.Series(plain, dtype=object), errors="coerce").to_numpy(float)
    return pd.Series(numbers[codes], cells.index)


def _can_be_date_part(part: str, cells: pd.Series, greatest: int | None = None) -> bool:
    """Whether a column's cells could be the given `part` of a date, such as "month".

    `part_values` must read over half of them. All that it reads must lie from 0 to `greatest`, by
    default the part's own limit, and be whole unless they are seconds.
    """
    values = part_values(cells).dropna().to_numpy()
    in_range = _within(values, 0, greatest or _names.DATE_PARTS[part][0])
    return 2 * len(values) > len(cells) and (_is_whole(values) or part == "second") and in_range


def _named_parts(names: Sequence[str], cells: list[pd.Series]) -> dict[str, int]:
    """Map each part of a date, such as "month", to the index of the column that holds it.

    A column qualifies if its name means the part and its cells fit. "Date" may mean the day. Beside
    a year, a column of labels such as Q1 or Jan is the "period", whatever its name. A lone unit of
    the time of day is dropped, except an hour beside a day, a second beside hh:mm times, or a
    fraction beside hh:mm:ss times.
    """
    found: dict[str, int] = {}
    tops = [column.to_numpy()[0] for column in cells]
    for i, name in enumerate(names):
        is_minute = i > 0 and f"{names[i - 1]}:{name}".lower() in ("hh:mm", "h:m")
        part = "minute" if is_minute else next(iter(_names.date_parts_named(name)), "")
        of_year = 366 if part == "day" and "year" in found and "month" not in found else None
        if part and part not in found and _can_be_date_part(part, cells[i], of_year):
            found[part] = i
        elif _names.fold(name) == "date" and _can_be_date_part("day", cells[i]):
            found["day"] = i
        elif _SEASON.fullmatch(tops[i]) and all(map(_SEASON.fullmatch, cells[i])):
            found.setdefault("period", i)
    if "year" not in found:  # Then periods need not repeat.
        found.pop("period", None)
    # "HR" is an hour, "min" a minute and "second" a second only beside other parts of the time.
    if len(small := [part for part in found if part in SMALL_PARTS]) == 1:
        colons = [cell.count(":") for cell in tops if re.search(r"\d:\d\d$", cell)]
        hour = "day" in found and not re.fullmatch(r"(?i)h|.*s", names[found[small[0]]])
        if not {"hour": hour, "second": 1 in colons, "fraction": 2 in colons}.get(small[0]):
            del found[small[0]]
    return found


def _unnamed_parts(cells: list[pd.Series]) -> dict[str, int]:
    """Map "year", "month" and perhaps "day" to column indices, judging by the cells alone.

    The result is empty unless the first two or three columns make valid dates that strictly rise or
    strictly fall, with at least two rows a year on average, and another column follows them.
    """
    values = []
    for i in range(min(3, len(cells) - 1)):
        if not all(map(str.isdecimal, cells[i])):
            break
        values.append(part_values(cells[i]).to_numpy())
    for places in (*itertools.permutations(range(3)), (0, 1), (1, 0)):
        if max(places) >= len(values):
            continue
        year, month, *day = (values[i] for i in places)
        days = 10_000 * year + 100 * month + (day[0] if day else 1)
        valid = _within(month, 1, 12) and all(_within(d, 1, 31) for d in day) and are_days(days)
        if valid and is_monotone(days, strictly=True) and 2 * len(set(year)) <= len(year):
            return dict(zip(("year", "month", "day"), places, strict=False))
    return {}


def date_parts(names: Sequence[str], cells: list[pd.Series]) -> dict[int, str]:
    """Map the index of each column that holds a part of the date to that part, such as "year".

    The columns' `names` are tried first. If they give no year with another part, the leading
    columns' `cells` may show the parts. A part that is found alone counts only if it is an hour or
    smaller, or has a clear name such as "Year".
    """
    found = _named_parts(names, cells)
    if "year" not in found or len(found) < 2:
        found = _unnamed_parts(cells) or found
    alone = [p for p, i in found.items() if p in SMALL_PARTS or _names.is_date_name(names[i])]
    return {i: part for part, i in found.items() if len(found) > 1 or alone}
