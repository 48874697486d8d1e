"""Choosing the row that names the columns, among the titles and metadata above the records."""

import collections
from typing import NamedTuple

import numpy as np

from ncjax.cli._errors import InputError
from ncjax.cli.reader import _names
from ncjax.cli.reader._calendar import FIRST_YEAR, LAST_YEAR
from ncjax.cli.reader._cells import CellType, prevailing
from ncjax.cli.reader._layout import ColumnContents, FilledRows, profile_of
from ncjax.cli.reader._numbers import NUMBER_WITH_COMMAS, unmarked_years

# A cell of more words than this describes its column, and does not name it.
NAME_WORDS = 3


class Header(NamedTuple):
    """The header of a table."""

    levels: list[list[str]]  # The cells of one row, or of several that name each column together.
    positions: list[int]  # The positions of the rows that the header takes up.


def has_numbers_for_names(rows: FilledRows, prices: bool) -> bool:
    """Whether the first of the `rows`, though numeric, is a header such as 0, 1, 2 or years.

    Its numbers must be unsigned integers, with rows below. It is then a header if its first cell is
    blank above row labels, or if it counts up by one from 0 or a year above values that are seldom
    or never integers. A lone 0 is a header only if the values are `prices`.
    """
    first, below = unmarked_years(rows.cells[0]), rows.cells[1:]
    named = np.flatnonzero(rows.kinds[0] == CellType.NUMBER)
    if not len(below) or not len(named) or not all(map(str.isdecimal, first[named])):
        return False
    if first[0] == "" and all(below[:, 0]):  # The corner above an index.
        labels = below[:, 0]
        if np.all(rows.kinds[1:, 0] != CellType.NUMBER) or (
            all(map(str.isdecimal, labels)) and np.all(np.diff(labels.astype(float)) > 0)
        ):
            return True
    if len(named) == 1:  # A lone 0 may well be a return, but it is no price.
        return prices and first[named[0]] == "0" and np.count_nonzero(first) == 1
    values = first[named].astype(float)
    counts = np.all(np.diff(values) == 1) and (
        values[0] == 0 or FIRST_YEAR <= values[0] <= LAST_YEAR
    )
    whole = np.mean([cell.lstrip("-").isdecimal() for cell in below[:100, named].flat])
    return bool(counts and (whole == 0 or (len(named) > 2 and whole < 1 / len(named))))


def _names_dates(row: np.ndarray, profile: ColumnContents) -> bool:
    """Whether a row has a name such as "Date" in its first cell or above a column of dates."""
    return any(map(_names.is_date_name, [row[0], *row[profile.dates]]))


def _evidence(above: FilledRows, i: int, profile: ColumnContents) -> tuple[int, ...]:
    """A sort key that is greater the more row `i` of those `above` the data is like a header.

    What counts most is a name such as "Date", then not being metadata or units, then not running
    far past the table's width, and then the number of distinct words. `profile` says which columns
    of the data hold dates, numbers and words.
    """
    row = above.cells[i]
    names = row[profile.values]
    worded = (profile.values | profile.words) & (above.kinds[i] == CellType.WORD)
    # A row such as "Publication date" gives each column a date, and does not head the dates.
    dates = np.all(above.kinds[i, profile.values] == CellType.DATE)
    figures = dates or (not worded[profile.values].any() and " " in row[0].replace("_", " "))
    alike = len(set(names)) == 1 < len(names)
    are_facts = alike or (figures and not _names.is_plain_date_name(row[0]))
    is_key = _names.fold(row[0]) in _names.METADATA or row[0].endswith(":") or are_facts
    dated = _names_dates(row, profile) and not are_facts
    are_units = all(_names.fold(name) in _names.UNITS or name[:1] in "([-:" for name in names)
    return (
        dated and all(names),
        dated,
        not (is_key and not profile.words[0]) and not (are_units and worded.any()),
        # A title that was split at its spaces runs well past the records.
        sum(map(bool, row[profile.width :])) < max(profile.width - 1, 2),
        len(set(row[worded])),
        any(map(_names.is_close_name, names)),
        is_key and _names.fold(row[0]) == "title",
        all(len(name.split()) <= NAME_WORDS for name in names),
        # Metadata under a blank corner have keys. Otherwise titles come first and names last.
        -i if profile.dates[0] and not row[0] else i - len(above.cells) * 2,
    )


def _levels(above: FilledRows, full: list[int], profile: ColumnContents) -> list[int]:
    """The positions of two rows that name the columns together, or an empty list.

    pandas saves fields and tickers in this way. The candidates are the positions `full` among the
    rows `above` the data. If exactly two start with labels such as Price and Ticker, they are
    chosen. Otherwise the last two are, if they tell the numeric columns apart together but not
    alone.
    """
    labelled = [i for i in full if _names.fold(above.cells[i, 0]) in _names.LEVELS]
    if len(labelled) == 2:
        return labelled
    if len(full) < 2:
        return []
    upper, lower = (list(above.cells[i, profile.values]) for i in full[-2:])
    distinct = len(set(zip(upper, lower, strict=True)))
    return full[-2:] if len(upper) == distinct > max(len(set(upper)), len(set(lower))) else []


def find_header(above: FilledRows, profile: ColumnContents) -> Header:
    """Choose the row, or pair of rows, that names the columns, among those `above` the data.

    A row qualifies if it fills over half the numeric columns, or has a name such as "Date" and a
    filled cell after its first. So does the last row, if dates come first and it has one name for
    each of several numeric columns. The most header-like wins, and the result is empty if none
    qualifies. `profile` says which columns hold dates, numbers and words.
    """
    count, last = profile.values.sum(), len(above.cells) - 1
    full = [
        i
        for i, row in enumerate(above.cells)
        # The corner above an index may be blank, or left out.
        if 2 * np.count_nonzero(row[profile.values]) > profile.values[int(not row[0]) :].sum()
        or (_names_dates(row, profile) and any(row[1:]))
        or (i == last and profile.dates[0] and np.count_nonzero(row) == count > 1)
    ]
    if not full:
        return Header([], [])
    if levels := _levels(above, full, profile):
        positions = list(range(levels[0], len(above.cells)))
        return Header([list(above.cells[i]) for i in levels], positions)
    # A blank line separates the titles from the header.
    near = max((i for i in range(full[-1] + 1) if above.follows_blank(i)), default=0)
    rivals = [i for i in full if i >= near or _names_dates(above.cells[i], profile)]
    best = max(rivals, key=lambda i: _evidence(above, i, profile))
    return Header([list(above.cells[best])], [best])


def _rejoined(words: list[str]) -> list[str]:
    """Rejoin names such as Adj Close in a header split at spaces, padding the end with blanks."""
    names: list[str] = []
    for word in words:
        left, right = _names.fold(names[-1] if names else ""), _names.fold(word)
        if left and right and left + right in _names.ACTIVITY.union(*_names.CLOSES):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names + [""] * (len(words) - len(names))


def aligned(header: list[list[str]], body: FilledRows, delimiter: str | None) -> list[list[str]]:
    """The header's rows, adjusted so that each name stands above its column of the data, `body`.

    Names that were split at spaces are rejoined if they outnumber the fields, and a header with no
    cell above the row labels is shifted right. Any other row with more fields than there are names
    raises `InputError`. Without a `delimiter`, or without names, the header is returned unchanged.
    """
    if not header or not delimiter or not any(header[0]):
        return header
    names, corner = header[0], header[0][0]
    named = max(i + 1 for i, name in enumerate(names) if name)
    if delimiter == " " and not body.kinds[:, named - 1 :].any():
        return [_rejoined(names), *header[1:]]
    extra = np.count_nonzero(body.kinds[:, named:], axis=1) > 0
    if not extra.any():
        return header
    # R and pandas may write no corner above row names. A comma may instead be inside a number.
    dated = profile_of(body).dates[0]
    if (extra.mean() > 0.5 if dated else extra.all()) and not body.kinds[:, named + 1 :].any():
        first, last = prevailing(body.kinds[:, [0, named]])
        counts = list(body.cells[:, 0]) == [str(i + 1) for i in range(len(extra))]
        labels = first != CellType.NUMBER or counts or dated
        if delimiter == ",":
            pairs = (row[:-1] + "," + row[1:] for row in body.cells[extra])
            may_be_split = all(any(map(NUMBER_WITH_COMMAS.fullmatch, row)) for row in pairs)
            labels = dated and not may_be_split and not _names.may_name_times(corner)
        heads_dates = _names.is_date_name(corner) or (dated and _names.is_plain_date_name(corner))
        if labels and last == CellType.NUMBER and not heads_dates:
            return [["", *names[:-1]]]
    raise InputError(
        f"row {body.numbers[extra.argmax()]} has more fields than the header has names: name every "
        "field, quote any number or date that holds the delimiter, or see --delimiter and "
        "--header; if the header is a comment, give --header 0 to skip it"
    )


def column_names(header: list[list[str]], width: int) -> list[str]:
    """A name for each of `width` columns, made by joining its cells in the header's rows.

    A row whose cells after the first are all alike is left out, but the last is used if all are so.
    A blank name becomes "column 3" or the like, and a repeated one gets a suffix such as " (2)".
    """
    varied = [row for row in header if len(set(row[1:])) > 1] or header[-1:]
    seen: collections.Counter[str] = collections.Counter()
    names = []
    for i in range(width):
        name = " ".join(" ".join(row[i] for row in varied).split()) or f"column {i + 1}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
