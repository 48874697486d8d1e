"""Dates, which serve only to put prices in order."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError
from ncjax.cli.reader._numbers import is_missing, parse

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMERIC = r"^(\d{1,4})([-/.年]) ?(\d{1,2})(?:\2|月) ?(\d{1,4})[.日]?(?:[ T,]+(\d{1,2}:\d\d.*))?$"
_PERIOD = r"\d{4}[-/ ]?[QM]\d\d?|\d{4}[-/]\d\d?|\d\d?/\d{4}"
_OTHER = rf"(?:{_PERIOD}|(?=.*\d\d).*(?<![a-z]){_MONTH}(?![a-z]).*)"
_DATE = re.compile(rf"{_NUMERIC}|^{_OTHER}$", re.IGNORECASE)
_WORDS = re.compile(
    rf"{_MONTH}|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|[ap]m|utc|gmt|st|nd|rd|th|[tzqm]",
    re.IGNORECASE,
)
_POSITIONS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell)) and all(
        _WORDS.fullmatch(word) for word in re.findall(r"[a-zA-Z]+", cell)
    )


def _in_the_past(times: pd.Series) -> pd.Series:
    """With a two-digit year, 65 is 1965."""
    return times.where(
        times.dt.year <= datetime.date.today().year + 1, times - pd.DateOffset(years=100)
    )


def _by_pandas(cells: pd.Series) -> pd.Series:
    text = cells.str.replace(r"^(\d{4})[- ]?M(\d+)$", r"\1-\2", regex=True)
    text = text.str.replace(r"^([A-Za-z]+)[- ](\d\d)$", r"1 \1 \2", regex=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _in_the_past(pd.to_datetime(text, errors="coerce", utc=True, format="mixed"))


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
    times = times.where(year.str.len() > 2, _in_the_past(times))
    timed = times.notna() & parts[4].notna()
    if timed.any():
        times = times.where(
            ~timed, _by_pandas(times[timed].dt.strftime("%Y-%m-%d ") + parts[4][timed])
        )
    return times if numeric.all() else times.where(numeric, _by_pandas(cells[~numeric]))


def _is_sorted(times: pd.Series) -> bool:
    return times.is_monotonic_increasing or times.is_monotonic_decreasing


def _times(name: str, cells: pd.Series, date_order: str | None) -> pd.Series:
    numbers = pd.Series([parse(cell, ".") for cell in cells], cells.index, dtype=float)
    if numbers.notna().all():  # Serial numbers, timestamps, years and 20240131 all sort as numbers.
        return numbers
    readings = [
        _reading(cells, order) for order in ([date_order] if date_order else ["dmy", "mdy"])
    ]
    whole = [times for times in readings if times.notna().all()]
    if not whole and not date_order:
        whole = [times for times in [_reading(cells, "ymd")] if times.notna().all()]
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
        whole = [times for times in whole if _is_sorted(times)]
        if len(whole) != 1:
            raise InputError(
                f"row {row}, column {name!r}: {cells[row]!r} could start with the day or the "
                "month: give --date-order dmy or --date-order mdy"
            )
    return whole[0]


def oldest_first(name: str, cells: pd.Series, date_order: str | None) -> np.ndarray:
    """The positions that sort a column of dates."""
    times = _times(name, cells.astype(str), date_order)
    if (repeated := times.duplicated()).any():
        row = repeated.idxmax()
        raise InputError(
            f"rows {(times == times[row]).idxmax()} and {row} have the same date, {cells[row]!r}: "
            "give each instrument a column of its own, or take the rows as they stand with --order"
        )
    return np.asarray(times.argsort())
