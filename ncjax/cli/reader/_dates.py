"""Reading the dates in a column, to put its rows in order."""

import datetime
import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError
from ncjax.cli.reader._calendar import MONTHS
from ncjax.cli.reader._names import month_number
from ncjax.cli.reader._numbers import is_missing

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMERIC = re.compile(
    r"(\d{1,4})([-/.年]) ?(\d{1,2})(?:\2|月) ?(\d{1,4})[.日]?(?:[ T,]+(\d{1,2}:\d\d.*))?$"
)
# Half-years, quarters, months and weeks, as in 2024 Q2, 2024-W05, Q2 2024 and 2Q24.
_PERIOD = re.compile(r"(?i)(\d{4})[-/:._ ]?[HQMW]\d\d?|(?:[HQ]\d[-/' ]+|\d[HQ][-/' ]*)(\d{4}|\d\d)")
_DAYS = {"H": 182, "Q": 91, "M": 31, "W": 7}
_OTHER = re.compile(rf"\d{{4}}[-/:]\d\d?|\d\d?/\d{{4}}|(?=.*\d\d).*(?<![a-z]){_MONTH}(?![a-z]).*")
# The words that a date may have besides its month.
_WORDS = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|[ap]m|utc|gmt|st|nd|rd|th|t|z")
# A month's name in any language, as in "lundi 3 févr. 2024", "3 de mayo de 2024" or "out/24".
_WORDED = re.compile(
    r"(?:(?:[^\W\d]+[., ]+)?(?P<day>\d\d?)(?:er)?[-./ ]+(?:de )?)?(?P<month>[^\W\d]{3,})"
    r"\.?[-/ ]+(?:de )?(?P<year>\d{4}|\d\d)(?: г\.)?(?(day)(?P<time>,? \d\d?:\d\d.*)?)"
)
# pandas takes GMT-0400 to be four hours ahead, and cannot read the name that JavaScript adds.
_ZONE = re.compile(r" ?(?:GMT|UTC?) ?([-+−])(\d\d?):?(\d\d)?\b(?: \(.*\))?", re.IGNORECASE)
_TIME = re.compile(r"\b\d\d?:\d\d[\d:.]*( ?(GMT|UTC)? ?[-+]\d{4})?")
_POSITIONS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
# Two-digit years that lie this close on both sides of today are one run.
RUN_YEARS = 5
AS_THEY_STAND = "if the rows are in order, give --order oldest-first or --order newest-first"


def _respelled(cell: str, order: str) -> str:
    """Rewrite a date so that pandas parses it correctly. A quarter or week becomes a day in it.

    `order`, such as "dmy", says how to read an all-numeric date that does not start with a
    four-digit year. Such a date gives "" if its fields are out of range.
    """
    if period := _PERIOD.fullmatch(cell):
        start, end = period.span(period.lastindex or 0)
        rest = (cell[:start] + cell[end:]).upper()
        days = _DAYS[re.sub("[^A-Z]", "", rest)] * (int(re.sub(r"\D", "", rest)) - 1)
        day = datetime.date(2001, 1, 1) + datetime.timedelta(days)
        return f"{day.day} {MONTHS[day.month - 1]} {cell[start:end]}" if day.year == 2001 else cell
    cell = _ZONE.sub(lambda z: f" {'-+'[z[1] == '+']}{z[2]:0>2}{z[3] or '00'}", cell)
    if numeric := _NUMERIC.match(cell):
        fields = numeric.group(1, 3, 4)
        year, mm, dd = (fields[i] for i in _POSITIONS["ymd" if len(fields[0]) == 4 else order])
        year = year if len(year) > 2 else f"20{year:0>2}"
        valid = len(year) == 4 and int(mm) <= 12 and int(dd) <= 31  # Or pandas would swap them.
        return f"{year}-{mm:0>2}-{dd:0>2} {numeric[5] or ''}".strip() if valid else ""
    worded = _WORDED.fullmatch(cell)
    if not worded or not (month := month_number(worded["month"])):
        return re.sub(r"^(\d{4}):(\d+)$", r"\1-\2", cell)
    return f"{worded['day'] or 1} {MONTHS[month - 1]} {worded['year']}{worded['time'] or ''}"


def is_date(cell: str) -> bool:
    """Whether a cell has the form of a date, such as 2024-01-31, 3 May 2024 or 2024 Q2.

    The fields' ranges are not checked. A bare number, such as 20240131, gives False.
    """
    if _PERIOD.fullmatch(cell):
        return True
    cell = _ZONE.sub(" +0000", cell)
    if worded := _WORDED.fullmatch(cell):
        day, full = worded["day"], len(worded["year"]) == 4
        # The whole form is a date even in an unknown language, but "Set 12" is none.
        if (day and full) or (month_number(worded["month"]) and (day or full or " " not in cell)):
            return True
    words = re.findall(r"[a-z]+", cell.lower())
    known = all(word in MONTHS or month_number(word) or _WORDS.fullmatch(word) for word in words)
    return known and bool(_NUMERIC.match(cell) or _OTHER.fullmatch(cell.lower()))


def full_years(years: pd.Series) -> pd.Series:
    """Expand two-digit years to four digits, as the latest that are not after next year.

    So 65 is 1965. Years that run on from the present into the future, with gaps of at most five
    years, stay in the future, provided that a longer gap ends the run.
    """
    latest = datetime.date.today().year + 1
    past = np.unique(latest - (latest - years) % 100)
    gaps = np.diff(past, append=past[0] + 100)
    if gaps[-1] <= RUN_YEARS < gaps.max():
        latest = past[gaps.argmax()] + 100
    return latest - (latest - years) % 100


def _by_pandas(cells: pd.Series) -> pd.Series:
    """Parse dates of any format as UTC times, with NaT for a non-date or one without a year."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(cells.astype(str), errors="coerce", utc=True, format="mixed")
    return times.where(times.dt.year > 1)  # pandas puts a date without a year in the year 1.


def times_of_day(cells: pd.Series) -> pd.Series:
    """Parse times of day as times on one arbitrary date, for sorting, with NaT where that fails."""
    return _by_pandas("2000-01-01 " + cells.astype(str)).where(cells != "")


def are_sorted(times: pd.Series, groups: np.ndarray) -> bool:
    """Whether the times never fall within any group, or never rise within any.

    `groups` numbers each row's group, and a group's rows must be adjacent.
    """
    steps = np.diff(times.rank().to_numpy())[np.diff(groups) == 0]
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _read(cells: pd.Series, order: str) -> pd.Series:
    """Parse dates whose fields are in `order`, such as "dmy", with NaT for a cell that fails."""
    codes, distinct = pd.factorize(cells)
    times = _by_pandas(pd.Series([_respelled(cell, order) for cell in distinct]))
    # Four digits after a time of day may be its fraction or its zone.
    short = times.notna() & np.array([not re.search(r"\d{4}", _TIME.sub("", c)) for c in distinct])
    if short.any():
        years = times[short].dt.year
        shifts = (full_years(years) - years).reindex(times.index, fill_value=0)
        for shift in set(shifts) - {0}:
            times = times.where(shifts != shift, times + pd.DateOffset(years=int(shift)))
    return times.iloc[codes].set_axis(cells.index)


def unreadable(name: str, cells: pd.Series, row: int, remedy: str = "") -> InputError:
    """The error for a date that is missing or cannot be parsed."""
    cell, remedy = cells[row], remedy or f"mend it, or {AS_THEY_STAND}"
    found = "the date is missing" if is_missing(cell) else f"{cell[:40]!r} is not a date"
    return InputError(f"row {row}, column {name!r}: {found}; {remedy}")


def unclear(name: str, cells: pd.Series) -> InputError:
    """The error for a column of dates whose format is ambiguous."""
    return InputError(
        f"cannot tell what date {cells.iloc[0][:40]!r} in column {name!r} is: "
        f"write the dates as 2024-01-31, or {AS_THEY_STAND}"
    )


def _choose_reading(
    name: str, cells: pd.Series, readings: dict[str, pd.Series], groups: np.ndarray
) -> pd.Series:
    """Choose among `readings`, a column's parsed dates for each possible order such as "dmy".

    If all sort the rows alike, the first is returned. Otherwise only those are kept under which
    each series, as numbered in `groups`, is already sorted, either way round. If none is left, or
    they still disagree, an `InputError` asks for `--date-order`.
    """
    every = list(readings.values())
    for rivals in (every, [times for times in every if are_sorted(times, groups)]):
        if rivals and all(times.rank().equals(rivals[0].rank()) for times in rivals[1:]):
            return rivals[0]
    row = (every[0] != every[-1]).idxmax()
    flags = " or ".join(f"--date-order {order}" for order in readings if order)
    if "" in readings:
        flags += f"; for serial numbers, sort the rows, and {AS_THEY_STAND}"
    raise InputError(
        f"row {row}, column {name!r}: {cells[row]!r} can be read as several dates: give {flags}"
    )


def _readings(cells: pd.Series, orders: Iterable[str]) -> dict[str, pd.Series]:
    """Parse the cells in each of the `orders`, such as "dmy", keeping those that read them all."""
    readings = {order: _read(cells, order) for order in orders}
    return {order: times for order, times in readings.items() if times.notna().all()}


def to_times(name: str, cells: pd.Series, groups: np.ndarray, date_order: str | None) -> pd.Series:
    """Parse the column `name`, of dates written as text, as UTC times.

    Without a `date_order` such as "dmy", the order of the fields is inferred, with a two-digit year
    first as the last resort. `groups` numbers each row's series. Raises `InputError` if a date is
    unreadable or the rows' order is ambiguous.
    """
    whole = _readings(cells, [date_order] if date_order else ["dmy", "mdy"])
    if not date_order and not any(are_sorted(times, groups) for times in whole.values()):
        last = _readings(cells, ["ymd"])
        if last and (not whole or are_sorted(last["ymd"], groups)):
            whole = last
    if whole:
        times = _choose_reading(name, cells, whole, groups)
        # "Jan 24" may be a day, so only rows that are in order show that it is a month.
        if are_sorted(times, groups) or not cells.str.fullmatch(r"\D+[0-3]\d").all():
            return times
        raise unclear(name, cells)
    tried = (_read(cells, order) for order in ([date_order] if date_order else _POSITIONS))
    row = max(tried, key=lambda times: times.count()).isna().idxmax()
    others = " or ".join(f"--date-order {order}" for order in _readings(cells, _POSITIONS))
    raise unreadable(name, cells, row, others and f"give {others}")


def digits_to_times(
    name: str, cells: pd.Series, groups: np.ndarray, date_order: str | None
) -> pd.Series:
    """Values to sort by, for the column `name`, whose numbers are known to stand for dates.

    Packed dates such as 310124 become times. Other numbers stay numbers if they are already sorted
    within each series, as numbered in `groups`, or look like counts (as Excel's serial day 45321
    does), or start with a four-digit year. Raises `InputError` otherwise, or if the possible
    readings leave the rows' order in doubt.
    """
    values = pd.to_numeric(cells)
    digits = values.astype("int64").astype(str)
    width, in_order = digits.str.len().max(), are_sorted(values, groups)
    padded = cells.str.match(r"0\d").any()
    width = max(width, cells.str.len().max()) if padded else width
    whole = bool((values % 1 == 0).all())
    counts = not padded and (width == 5 or (whole and width < 5))
    if whole and 5 <= width <= 8 and (date_order or not (counts and in_order)):
        text = digits.str.zfill(width + width % 2).str.replace(r"^(..)(..)", r"\1/\2/", regex=True)
        if width < 7 or (values % 10_000).between(1900, 2100).all():
            orders = [date_order] if date_order else list(_POSITIONS)[: 3 if width < 7 else 2]
            if readings := _readings(text, orders):
                serial = {"": values} if counts and not date_order else {}
                return _choose_reading(name, cells, readings | serial, groups)
    year_first = width != 6 and digits.str.match(r"(19|20)\d\d").all()
    if in_order or counts or year_first:
        return values
    raise unclear(name, cells)
