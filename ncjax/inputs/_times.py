"""The check that observations are in order of time, for everything that depends on it."""

import datetime
import re
import sys
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ncjax.inputs._labels import Labels

if TYPE_CHECKING:
    import pandas

# Text is tried as a date if it has a year, or a day and a year about a month.
DATE_TEXT = re.compile(r"\d{4}|\d+[-/. ]\w+[-/. ]\d+")
# pandas cannot parse a month or a week like 2020M01, but such text sorts as its time does.
PERIOD_TEXT = re.compile(r"\d{4}-?[MW]\d\d")
# Numbers are times under such a name. Otherwise they may be row numbers, which `[::-1]` reverses.
TIME_NAME = re.compile(r"(?<![a-z])(date|time|year)", re.IGNORECASE)
# A day or a month as one number, by the count of its digits.
NUMBER_FORMATS = {8: "%Y%m%d", 6: "%Y%m"}
# No table has this many rows, and Unix time has been past it since 1973.
LEAST_TIMESTAMP = 10**8


def _parsed(text: "pandas.Index", **options: object) -> "pandas.Index":
    with warnings.catch_warnings(action="ignore"):  # pandas warns of each format that it guesses.
        return sys.modules["pandas"].to_datetime(text, errors="coerce", utc=True, **options)


def _numbers_are_times(numbers: "pandas.Index") -> bool:
    if TIME_NAME.search(str(numbers.name)) or numbers.min() >= LEAST_TIMESTAMP:
        return True
    form = NUMBER_FORMATS.get(len(f"{numbers[0]:.0f}"))
    return bool(form) and not _parsed(numbers, format=form).hasnans


def _readings(level: "pandas.Index") -> list["pandas.Index"]:
    """The labels as times: two ways if day and month may be swapped, and none if they are not."""
    if level.dtype.kind in "mM" or hasattr(level, "to_timestamp"):
        return [level]
    if not len(known := level.dropna()):
        return []
    first = known[0]
    if level.dtype.kind in "iuf":
        return [level] if _numbers_are_times(known) else []
    level = level.astype(object)
    if isinstance(first, datetime.date | np.datetime64):
        return [_parsed(level)]
    if not isinstance(first, str) or not DATE_TEXT.search(first):
        return []
    if PERIOD_TEXT.fullmatch(first):
        return [level]
    if not (iso := _parsed(level, format="ISO8601")).hasnans:
        return [iso]
    readings = [iso, *(_parsed(level, dayfirst=flag) for flag in (False, True))]
    most = max(reading.notna().sum() for reading in readings)
    # A few labels may be notes, such as "Total".
    return [reading for reading in readings if reading.notna().sum() == most > len(known) / 2]


def _levels(labels: Labels) -> list["pandas.Index"]:
    if labels is None or (pandas := sys.modules.get("pandas")) is None:
        return []
    index = pandas.Index(labels) if isinstance(labels, tuple) else labels
    return [index.get_level_values(level) for level in range(index.nlevels)]


def are_times(labels: Labels) -> bool:
    """Whether the labels, or any level of them, are dates or times."""
    return any(map(_readings, _levels(labels)))


def _steps(keys: list["pandas.Index"]) -> tuple[np.ndarray, np.ndarray]:
    """The places that have a time, bar the first; and the sign of the step to each.

    A key decides only where those before it are equal, as an hour does within a day.
    """
    places = np.flatnonzero(keys[0].notna())
    signs = np.zeros(max(len(places) - 1, 0), int)
    for key in keys:
        before, after = key[places[:-1]], key[places[1:]]
        signs = np.where(signs, signs, np.asarray(after > before, int) - np.asarray(after < before))
    return places[1:], signs


def check_oldest_first(name: str, labels: Labels) -> None:
    """Refuse labels whose times ever fall, and warn if one repeats. Other labels pass."""
    levels = _levels(labels)
    while levels and not (readings := _readings(levels[0])):
        del levels[0]
    if not levels or any(own.is_monotonic_increasing and own.is_unique for own in readings):
        return
    finer = [own for level in levels[1:] for own in _readings(level)[:1] or _counts(level)]
    steps = [_steps([reading, *finer]) for reading in readings]
    places, signs = min(steps, key=lambda pair: np.count_nonzero(pair[1] < 0))
    if len(falls := places[signs < 0]):
        raise ValueError(
            f"{name} must be oldest first, but the time falls at {levels[0][falls[0]]}: sort by "
            "time, as .sort_index() does with parsed dates, and give each series a column or a "
            "group of its own. A plain array is taken in its own order"
        )
    if len(repeats := places[signs == 0]):
        message = (
            f"{name} has more than one row for {levels[0][repeats[0]]}, and each counts as a "
            "step in time: drop the extra rows or, if they are meant, pass a plain array"
        )
        warnings.warn(message, stacklevel=2)


def _counts(level: "pandas.Index") -> list["pandas.Index"]:
    """The level, if it may count within a time: an hour or a month does, and a ticker does not."""
    return [level] if level.dtype.kind in "iuf" or level.inferred_type == "time" else []
