"""Checking that observations are in time order, for the models and tests that depend on it.

Labels that can be parsed as times must never decrease. Other labels only look like times, such as
"Q1 20" or numbers named `date`, and may decrease at each new year. Those are refused if most of
their steps decrease.
"""

import collections
import datetime
import itertools
import re
import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ncjax.inputs._containers import Names
from ncjax.inputs._labels import Labels, are_integers, listed

if TYPE_CHECKING:
    import pandas

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
FIELD = re.compile("|".join([r"\d+", *MONTHS]))
# Numbers under such a name look like times. Others may be row numbers, which `[::-1]` reverses.
TIME_NAME = re.compile(r"(date|time|timestamp|year|month|day)$", re.IGNORECASE)
# A day or a month as one number, by the count of its digits.
NUMBER_FORMATS = {8: "%Y%m%d", 6: "%Y%m"}
# No table has this many rows, and Unix time has been past it since 1973.
LEAST_TIMESTAMP = 10**8
# Newest first, quarters like "Q1 20" fall on three steps in four. Random labels fall on half.
MOST_FALLS = 2 / 3
# This many labels are enough to tell newest-first labels from random ones.
SAMPLE = 256


def _parsed(labels: "pandas.Index", form: str | None = None) -> "pandas.Index":
    """The labels as UTC times in the format `form`, with NaT for any that do not parse."""
    return sys.modules["pandas"].to_datetime(labels, errors="coerce", utc=True, format=form)


def _text_formats(text: str) -> set[str]:
    """The date formats with a four-digit year that `text` may be written in."""
    guess = sys.modules["pandas"].tseries.api.guess_datetime_format
    with warnings.catch_warnings(action="ignore"):  # pandas warns if `dayfirst` does not fit.
        forms = {guess(text, dayfirst=flag) for flag in (False, True)}
    return {form for form in forms if form and "%Y" in form}


def _readings(level: "pandas.Index") -> list["pandas.Index"]:
    """Each way to parse the labels as times: several if ambiguous, and none if not times."""
    if level.dtype.kind in "mM" or hasattr(level, "to_timestamp"):
        return [level]
    if not len(known := level.dropna()):
        return []
    if isinstance(first := known[0], datetime.date | np.datetime64):
        return [_parsed(level.astype(object))]
    if level.dtype.kind in "iuf" or str(first).isdigit():
        if not (form := NUMBER_FORMATS.get(len(str(first).removesuffix(".0")))):
            return []
        times = _parsed(level.astype(str).str.removesuffix(".0"), form)
        return [times] if times.notna().sum() == len(known) else []
    if not isinstance(first, str):
        return []
    forms = _text_formats(first) or _text_formats(str(known[len(known) // 2]))
    readings = [_parsed(level.astype(object), form) for form in forms and ("ISO8601", *forms)]
    most = max((reading.notna().sum() for reading in readings), default=0)
    # A few labels may be notes, such as "Total".
    return [reading for reading in readings if reading.notna().sum() == most > len(known) / 2]


def _fields(label: object) -> list[int]:
    """A label's numbers as a sort key: any four-digit year, then any named month, then the rest."""
    fields = FIELD.findall(str(label).lower())
    fields.sort(key=lambda field: (len(field) != 4, field.isdigit()))
    return [int(field) if field.isdigit() else MONTHS.index(field) for field in fields]


def _rough_times(level: "pandas.Index") -> list[Any]:
    """Sort keys for the first `SAMPLE` labels, which resemble times but need not parse as dates.

    The keys mostly rise with time. The list is empty if the labels do not resemble times.
    """
    if not len(known := level.dropna()[:SAMPLE]):
        return []
    if level.dtype.kind in "iuf":
        is_time = TIME_NAME.search(str(level.name)) or known.min() >= LEAST_TIMESTAMP
        return list(known) if is_time else []
    is_time = len(_fields(known[0])) > 1 or re.fullmatch(r"\d{4}|\d{6}|\d{8}", str(known[0]))
    return [_fields(label) for label in known] if is_time else []


def _levels(labels: Labels) -> list["pandas.Index"]:
    """Each level of the labels as a pandas index, with intervals replaced by their left ends.

    The list is empty if there are no labels, or pandas has not been imported.
    """
    if labels is None or (pandas := sys.modules.get("pandas")) is None:
        return []
    index = pandas.Index(labels) if isinstance(labels, tuple) else labels
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return [getattr(level, "left", level).infer_objects() for level in levels]


def are_times(labels: Labels) -> bool:
    """Whether the labels, or any level of them, can be read as times."""
    return any(map(_readings, _levels(labels)))


def _falls(times: "pandas.Index") -> np.ndarray:
    """The positions whose time is earlier than the previous non-missing time."""
    places = np.flatnonzero(times.notna())
    return places[1:][np.asarray(times[places[1:]] < times[places[:-1]])]


def _repeats(times: "pandas.Index", levels: list["pandas.Index"]) -> np.ndarray:
    """The positions in `times` that repeat an earlier time.

    `levels` holds all levels of the same index. One whose first label starts with a digit, such as
    an hour, tells rows apart. A ticker does not.
    """
    if times.is_unique:
        return np.zeros(0, int)
    keys = [level for level in levels if re.match(r"\d", str(level[0]))]
    is_repeat = sys.modules["pandas"].MultiIndex.from_arrays([times, *keys]).duplicated()
    return np.flatnonzero(is_repeat & times.notna())


def check_oldest_first(name: str, labels: Labels) -> None:
    """Raise `ValueError` if time labels go backwards, and warn if a time repeats.

    Labels that only resemble times, such as "Q1 20", are refused only if over two thirds of their
    steps go backwards. Other labels pass. Messages call the data `name`.
    """
    levels = _levels(labels)
    remedy = (
        "parse the labels with pandas.to_datetime if they are not dates yet, use .sort_index(), "
        "and give each series a column or a group of its own. An array is taken in its own order"
    )
    for level in levels:
        if readings := _readings(level):
            falls, times = min(((_falls(own), own) for own in readings), key=lambda p: len(p[0]))
            if len(falls):
                rule = f"{name} must be oldest first"
                raise ValueError(f"{rule}, but the time falls at {level[falls[0]]}: {remedy}")
            if len(repeats := _repeats(times, levels)):
                message = (
                    f"{name} has more than one row for {level[repeats[0]]}, and each counts as a "
                    "step in time: drop the extra rows or, if they are meant, pass an array"
                )
                warnings.warn(message, stacklevel=2)
            return
    for level in levels:
        if steps := [b < a for a, b in itertools.pairwise(_rough_times(level)) if a != b]:
            if np.mean(steps) > MOST_FALLS:
                raise ValueError(f"{name} must be oldest first, but the labels fall: {remedy}")
            return


def _calendar_day(label: Any) -> Any:
    """A datetime's date in its own time zone. Any other label, and NaT, is returned unchanged."""
    return label.date() if isinstance(label, datetime.datetime) and label == label else label


def check_later(name: str, labels: Names, seen: Names) -> None:
    """Raise `ValueError` unless new rows' `labels` strictly rise, from the last label `seen`.

    Labels that are neither times nor integers need only be distinct and not among those `seen`. The
    message calls the rows `name`.
    """
    every, count = (*seen, *labels), len(labels) + bool(seen)
    if seen and all(isinstance(day, datetime.datetime) and not day.hour for day in seen[-3:]):
        # Among whole days, a later hour or another time zone makes no new day.
        every = tuple(map(_calendar_day, every[-count:]))
    copies = collections.Counter(every)
    wrong = [label for label in every[-len(labels) :] if copies[label] > 1]
    readings = next(filter(None, map(_readings, _levels(every))), [])
    if not readings and are_integers(every):
        readings = [np.array(every)]
    if readings and not wrong:
        steps = [np.asarray(t[len(t) - count + 1 :] > t[len(t) - count : -1]) for t in readings]
        wrong = list(itertools.compress(every[len(every) - count + 1 :], ~max(steps, key=np.sum)))
    if wrong:
        last = f" The last day seen is {seen[-1]}." if seen else ""
        raise ValueError(
            f"{name} must be new days, oldest first, and labelled like those already seen, which "
            f"rules out {listed(wrong)}.{last}"
        )
