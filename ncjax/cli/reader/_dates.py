"""Dates, which serve only to put prices in order."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError
from ncjax.cli.reader._numbers import is_missing

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMERIC = r"^(\d{1,4})([-/.年]) ?(\d{1,2})(?:\2|月) ?(\d{1,4})[.日]?(?:[ T,]+(\d{1,2}:\d\d.*))?$"
_PERIOD = r"\d{4}[-/ ]?[QM]\d\d?|\d{4}[-/:]\d\d?|\d\d?/\d{4}"
_OTHER = rf"(?:{_PERIOD}|(?=.*\d\d).*(?<![a-z]){_MONTH}(?![a-z]).*)"
_DATE = re.compile(rf"{_NUMERIC}|^{_OTHER}$", re.IGNORECASE)
_WORDS = re.compile(
    rf"{_MONTH}|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|[ap]m|utc|gmt|st|nd|rd|th|[tzqm]",
    re.IGNORECASE,
)
_POSITIONS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
# Two-digit years that lie this close on both sides of today are one run.
RUN_YEARS = 5


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell)) and all(
        _WORDS.fullmatch(word) for word in re.findall(r"[a-zA-Z]+", cell)
    )


def full_years(years: pd.Series) -> pd.Series:
    """Two-digit years lie in the past, so 65 is 1965, unless they run on into the future."""
    latest = datetime.date.today().year + 1
    past = np.unique(latest - (latest - years) % 100)
    gaps = np.diff(past, append=past[0] + 100)
    if gaps[-1] <= RUN_YEARS < gaps.max():
        latest = past[gaps.argmax()] + 100
    return latest - (latest - years) % 100


def _with_centuries(times: pd.Series, short: pd.Series) -> pd.Series:
    years = times[short & times.notna()].dt.year
    if years.empty:
        return times
    shifts = (full_years(years) - years).reindex(times.index, fill_value=0)
    for shift in set(shifts) - {0}:
        times = times.where(shifts != shift, times + pd.DateOffset(years=int(shift)))
    return times


def _by_pandas(cells: pd.Series) -> pd.Series:
    text = cells.str.replace(r"^(\d{4})(?:[- ]?M|:)(\d+)$", r"\1-\2", regex=True)
    text = text.str.replace(r"^([A-Za-z]+)[- ](\d\d)$", r"1 \1 \2", regex=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(text, errors="coerce", utc=True, format="mixed")


def times_of_day(cells: pd.Series) -> pd.Series:
    return _by_pandas("2000-01-01 " + cells.astype(str)).where(cells != "")


def _reading(cells: pd.Series, order: str) -> pd.Series:
    """The times, with NaT for a cell that is no date in this order of day, month and year."""
    parts = cells.str.extract(_NUMERIC)
    fields, numeric = parts[[0, 2, 3]].fillna("0"), parts[0].notna()
    iso = fields[0].str.len() == 4
    year, month, day = (
        fields.iloc[:, position].where(~iso, fields.iloc[:, fixed])
        for position, fixed in zip(_POSITIONS[order], _POSITIONS["ymd"], strict=True)
    )
    text = (
        year.where(year.str.len() > 2, "20" + year.str.zfill(2))
        + "-"
        + month.str.zfill(2)
        + "-"
        + day.str.zfill(2)
    )
    times = pd.to_datetime(text, errors="coerce", utc=True, format="%Y-%m-%d")
    timed = times.notna() & parts[4].notna()
    if timed.any():
        times = times.where(
            ~timed, _by_pandas(times[timed].dt.strftime("%Y-%m-%d ") + parts[4][timed])
        )
    if not numeric.all():
        times = times.where(numeric, _by_pandas(cells[~numeric]))
    if iso.all():
        return times
    # Four digits after a time of day are its fraction or its zone.
    dates = cells.str.replace(r"\b\d\d?:\d\d[\d:.]*( ?[-+]\d{4})?", "", regex=True)
    return _with_centuries(times, ~dates.str.contains(r"\d{4}"))


def are_sorted(times: pd.Series, groups: np.ndarray) -> bool:
    """Whether the times only rise or only fall within each of the groups, which come in blocks."""
    steps = np.diff(times.rank().to_numpy())[np.diff(groups) == 0]
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def to_times(name: str, cells: pd.Series, groups: np.ndarray, date_order: str | None) -> pd.Series:
    """The times in a column. Of two readings of 01/02/03, one that leaves the rows sorted wins."""
    codes, distinct = pd.factorize(cells)

    def read(order: str) -> pd.Series:
        return _reading(pd.Series(distinct, dtype=str), order).iloc[codes].set_axis(cells.index)

    readings = [read(order) for order in ([date_order] if date_order else ["dmy", "mdy"])]
    whole = [times for times in readings if times.notna().all()]
    if not date_order and not any(are_sorted(times, groups) for times in whole):
        times = read("ymd")
        if times.notna().all() and (not whole or are_sorted(times, groups)):
            whole = [times]
    if not whole:
        row = max(readings, key=lambda times: times.count()).isna().idxmax()
        found = (
            "the date is missing"
            if is_missing(cells[row])
            else f"{cells[row][:40]!r} is not a date"
        )
        raise InputError(
            f"row {row}, column {name!r}: {found}; mend it, or give --date-order or --order"
        )
    if len(whole) == 2 and not whole[0].rank().equals(whole[1].rank()):
        row = (whole[0] != whole[1]).idxmax()
        whole = [times for times in whole if are_sorted(times, groups)]
        if len(whole) != 1:
            raise InputError(
                f"row {row}, column {name!r}: {cells[row]!r} could start with the day or the "
                "month: give --date-order dmy or --date-order mdy"
            )
    return whole[0]
