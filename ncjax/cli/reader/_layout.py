"""Finding the table in a grid: where its records start and end, and which rows are notes.

A record is a row that holds what most rows hold: a date where they have dates, or else numbers
where they have numbers. A doubtful row counts as a record, so that it is reported and not dropped.
Where other rows or blank lines interrupt the records, the table ends if a new header follows, or
if the dates start again or change their form.
"""

import re
from typing import NamedTuple

import numpy as np

from ncjax.cli.reader._calendar import date_evidence
from ncjax.cli.reader._cells import CellType, prevailing
from ncjax.cli.reader._names import METADATA, fold, is_date_name, month_number, statistic_named
from ncjax.cli.reader._numbers import plain_values

# The most rows at the top that are left out when telling what the columns hold.
TOP_ROWS = 20
# Dates that are written as numbers are sought in this many rows and columns.
SAMPLE_ROWS, LEADING_COLUMNS = 200, 3
_NOTE = re.compile(r"[*†].*|.*[^\W\d]{2}.* .*|.* .*[^\W\d]{2}.*", re.DOTALL)


class FilledRows(NamedTuple):
    """The rows of a grid that are not blank.

    Attributes:
        cells: The text of each cell, shape (rows, columns).
        kinds: The `CellType` of each cell, shape (rows, columns).
        numbers: Each row's number in the file, as the user counts them.
    """

    cells: np.ndarray
    kinds: np.ndarray
    numbers: np.ndarray

    def take(self, which: slice | np.ndarray) -> "FilledRows":
        return FilledRows(self.cells[which], self.kinds[which], self.numbers[which])

    def widths(self) -> np.ndarray:
        """The number of cells in each row, up to the last that is not blank."""
        return self.kinds.shape[1] - (self.kinds[:, ::-1] > CellType.BLANK).argmax(axis=1)

    def follows_blank(self, i: int) -> bool:
        """Whether the file has a blank or dropped line just before row `i`."""
        return i > 0 and bool(self.numbers[i] > self.numbers[i - 1] + 1)


class ColumnContents(NamedTuple):
    """Masks of the columns that hold dates, numeric values and words, and the table's width."""

    dates: np.ndarray
    numeric_dates: np.ndarray  # The date columns that are written as numbers.
    values: np.ndarray
    words: np.ndarray
    width: int  # The number of cells in a typical row.


def _same_length(dates: np.ndarray) -> int:
    """The number of leading dates before a final run of shorter ones, as when years follow months.

    The dates are strings of digits, of which the first must have 6 or 8. Both runs need at least
    two dates. Otherwise the result is the number of all of them.
    """
    lengths = np.fromiter(map(len, dates), int, len(dates))
    count = int(np.argmax(lengths != lengths[0]))
    shorter = lengths[0] in (6, 8) and set(lengths[count:]) < {4, 6} and dates[-1].isdecimal()
    return count if shorter and 1 < count < len(dates) - 1 else len(dates)


def _holds_numeric_dates(rows: FilledRows, column: int, leads: bool) -> bool:
    """Whether a column's numbers are dates. `leads` says that no filled column comes before it.

    Only the first run of two or more numbers in the top 200 rows is judged, since a second table
    may have other dates. Without such a run, the result is False.
    """
    cells, kinds = rows.cells[:SAMPLE_ROWS, column], rows.kinds[:SAMPLE_ROWS, column]
    positions = np.flatnonzero(kinds == CellType.NUMBER)
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    run = next((run for run in runs if len(run) > 1), None)
    if run is None:
        return False
    name = next((cell for cell in cells[: run[0]] if is_date_name(cell)), "")
    return bool(date_evidence(name, plain_values(cells[run[: _same_length(cells[run])]]), leads))


def profile_of(rows: FilledRows) -> ColumnContents:
    """Find which columns hold dates, numbers or words, and how many cells a typical row has.

    The columns are judged without the top quarter of the rows (at most 20), which may be titles.
    Only if no column has dates as text are the first three numeric columns, except the table's
    last, tested for dates written as numbers.
    """
    kinds = prevailing(rows.kinds[min(len(rows.kinds) // 4, TOP_ROWS) :])
    dates, values = kinds == CellType.DATE, kinds == CellType.NUMBER
    numeric = np.zeros_like(dates)
    if not dates.any():
        for column in np.flatnonzero(values)[:-1][:LEADING_COLUMNS]:
            numeric[column] = _holds_numeric_dates(rows, column, not kinds[:column].any())
    sample = rows.take(slice(None, None, max(len(rows.kinds) // SAMPLE_ROWS, 1)))
    width = int(np.ceil(np.median(sample.widths())))
    return ColumnContents(
        dates | numeric, numeric, values & ~numeric, kinds == CellType.WORD, width
    )


def _are_dated(rows: FilledRows, profile: ColumnContents) -> np.ndarray:
    """A mask of the rows that have a date in a date column."""
    dated = (rows.kinds[:, profile.dates] == CellType.DATE).any(axis=1)
    return dated | (rows.kinds[:, profile.numeric_dates] == CellType.NUMBER).any(axis=1)


def _have_numbers(rows: FilledRows, profile: ColumnContents) -> np.ndarray:
    """A mask of the rows that have a number in a column of values."""
    return (rows.kinds[:, profile.values] == CellType.NUMBER).any(axis=1)


def _opens_table(rows: FilledRows, i: int, profile: ColumnContents) -> bool:
    """Whether row `i` could be the table's first row of data, and not a title or a header.

    In a table with dates, it needs a date and a non-blank value, or a mistyped date and only
    numbers as values. Without dates, its values must be mostly numbers, or include a number under a
    full row, or all be missing in a row with no label. Metadata and split sentences then give
    False. A row that starts with a name such as "Date" always does.
    """
    row, kinds = rows.cells[i], rows.kinds[i, profile.values]
    if is_date_name(row[0]):
        return False
    if profile.dates.any():
        if _are_dated(rows.take(slice(i, i + 1)), profile)[0]:
            return bool(kinds.any())
        mistyped = any(2 * sum(map(str.isdigit, cell)) > len(cell) for cell in row[profile.dates])
        return mistyped and bool(np.all(kinds == CellType.NUMBER))
    if profile.values[0] and (fold(row[0]) in METADATA or row[0].endswith(":")):
        return False
    words = rows.kinds[i] == CellType.WORD
    if words[profile.width :].any() and (words & profile.values).any():
        return False  # A sentence that was split at its spaces or commas.
    present = kinds > CellType.MISSING
    if not present.any():
        return bool(kinds.any() and rows.kinds[i, 0] <= CellType.MISSING)
    found = np.count_nonzero(kinds == CellType.NUMBER)
    # Under a full header, a stray word in the first record must not make it a second header.
    headed = i > 0 and rows.kinds[i - 1, profile.values].all()
    return bool(2 * found > present.sum() or (found and headed))


def _is_heading(rows: FilledRows, i: int, profile: ColumnContents) -> bool:
    """Whether row `i` has no number, and mostly distinct words, in the table's numeric columns."""
    kinds, cells = rows.kinds[i, profile.values], rows.cells[i, profile.values]
    words = set(cells[kinds == CellType.WORD])
    return 2 * len(words) > len(cells) and not np.any(kinds == CellType.NUMBER)


def first_record(rows: FilledRows, profile: ColumnContents) -> int:
    """The position of the first row of data, or the number of rows if there is none.

    Numbers in the very first row are passed over as a title if the second or third row is a header
    after a blank line, and data follow.
    """
    count = len(rows.cells)
    records = (i for i in range(count) if _opens_table(rows, i, profile))
    first = next(records, count)
    # A row or two at the very top, set off from a header, are a title with numbers in it.
    if first == 0 and any(
        rows.follows_blank(i) and _is_heading(rows, i, profile) for i in (1, 2) if i < count - 2
    ):
        return next((i for i in records if rows.kinds[i - 1].max() == CellType.WORD), first)
    return first


def _date_resolution(date: str) -> int:
    """A date's resolution: 1 for a year, 2 for a month, and 3 for a day or finer."""
    if date.isdecimal():
        return {4: 1, 6: 2}.get(len(date), 3)
    return min(len(re.findall(r"\d+|[^\W\d]+", date)), 3)


class _Labels:
    """The dates and names of the records so far, to tell whether later ones carry on from them."""

    def __init__(self, first: FilledRows, profile: ColumnContents) -> None:
        codes = np.array([cell.isdecimal() for cell in first.cells[0]])
        codes[codes] = (first.cells[:, codes] == first.cells[0, codes]).all(axis=0)
        self.columns = profile.dates | profile.words | (codes & (len(first.cells) > 1))
        self.date = int(profile.dates.argmax())
        self.form = _date_resolution(first.cells[-1, self.date])
        self.seen = set(map(tuple, first.cells[:, self.columns]))

    def carry_on(self, block: np.ndarray) -> bool:
        """Remember the dates and names in `block`, a run of rows; return whether the table goes on.

        The table does not go on if the run has several distinct labels and most were seen before,
        or if its dates change resolution, as from months to years.
        """
        labels = set(map(tuple, block[:, self.columns]))
        start_again = len(labels) > 1 and 2 * len(labels & self.seen) > len(labels)
        self.seen |= labels
        date = block[0, self.date]
        return not start_again and (not date or _date_resolution(date) == self.form)


def _is_summary(rows: FilledRows, i: int, profile: ColumnContents) -> bool:
    """Whether row `i` starts with a label such as Total, in a first column of dates or numbers."""
    misplaced = (profile.dates | profile.values)[0] and rows.kinds[i, 0] == CellType.WORD
    return bool(misplaced and statistic_named(rows.cells[i, 0]))


def _interruptions(
    rows: FilledRows, profile: ColumnContents, above: set[tuple[str, ...]]
) -> np.ndarray:
    """A mask of the rows that are not data, such as notes, totals and repeated headers.

    In a table with dates, these are rows with neither a date nor a value, and runs of undated,
    labelled rows that include a label such as Total. In any table, they are copies of the rows
    before it, whose cells `above` holds, unless dated or all numeric. If `above` is not empty, a
    new header after a blank line counts too, with its titles.
    """
    dated, numeric = _are_dated(rows, profile), _have_numbers(rows, profile)
    other = ~dated & ~numeric & profile.dates.any()
    if profile.dates.any():
        # One known label makes a summary of its neighbours, unless they hold a mistyped date.
        worded = np.flatnonzero(~dated & numeric & (rows.kinds[:, 0] == CellType.WORD))
        worded = worded[[not re.search(r"\d\D+\d", cell) for cell in rows.cells[worded, 0]]]
        for run in np.split(worded, np.flatnonzero(np.diff(worded) > 1) + 1):
            other[run] |= any(_is_summary(rows, i, profile) for i in run.tolist())
    # Concatenated files repeat their header. An all-numeric one could equally be a record.
    filled = profile.dates | profile.values | profile.words
    suspects = ~dated & (rows.kinds[:, filled] != CellType.NUMBER).any(axis=1)
    firsts = {row[0] for row in above}
    for i in np.flatnonzero(suspects & ~other):
        other[i] = rows.cells[i, 0] in firsts and tuple(rows.cells[i]) in above
    if above:
        worded = (rows.kinds == CellType.WORD).any(axis=1)
        for i in np.flatnonzero(worded & ~dated & ~numeric & ~other)[::-1]:
            # Without a gap before it, a word among numbers is a stray and not a header.
            titled = i > 1 and rows.follows_blank(i - 1) and not numeric[i - 1]
            heading = _is_heading(rows, i, profile) and (rows.follows_blank(i) or titled)
            other[i] = heading or other[i + 1 : i + 2].any()  # A title stands above a heading.
    return other


def _names_period(title: str) -> bool:
    """Whether a title names a period of time, such as March, Q1 or "Week 3".

    A month in capitals, such as MAR, does not count, since it may be a ticker.
    """
    is_month = bool(month_number(title)) and not title.isupper()
    return is_month or fold(title) in ("q", "h") or is_date_name(fold(title))


class Titles(NamedTuple):
    """The one-cell title rows that stand above sections of records.

    Attributes:
        positions: The positions of the title rows.
        are_names: Whether the titles may name series: every section has one, and they are not
            months or the like.
    """

    positions: np.ndarray
    are_names: bool


def block_titles(rows: FilledRows, start: int, profile: ColumnContents) -> Titles:
    """Find the one-cell title rows that stand above sections of data, from row `start - 1` on.

    A title is a lone word cell in the first column, directly above a row with numbers. None is
    found unless that column holds dates, or is one of several numeric columns.
    """
    lone = (rows.kinds[:, 0] == CellType.WORD) & ~rows.kinds[:, 1:].any(axis=1)
    # Where the first column holds names, a lone one is a record without its value.
    lone &= profile.dates[0] or (profile.values[0] and profile.values.sum() > 1)
    found = np.flatnonzero(lone[:-1] & _have_numbers(rows, profile)[1:])
    found = found[found >= start - 1]
    names = set(rows.cells[found, 0])
    are_names = len(names) > 1 and found[0] <= start and not all(map(_names_period, names))
    return Titles(found, are_names)


def _next_table(
    rows: FilledRows,
    other: np.ndarray,
    titles: np.ndarray,
    profile: ColumnContents,
    above: set[tuple[str, ...]],
) -> tuple[int, int] | None:
    """The positions just after the first table's data and at the start of a second's, or None.

    A second table starts at a break in the data that holds a header and is more than a copy of the
    rows before the first table, whose cells `above` holds. One also starts where the dates change
    resolution, or start again after a break that has no section title. `other` masks the rows that
    are not data, and `titles` holds the section titles' positions. None means one table.
    """
    records = np.flatnonzero(~other)
    seams = np.flatnonzero(np.diff(rows.numbers[records]) > 1) + 1
    if profile.numeric_dates.any() and len(records):
        count = _same_length(rows.cells[records, profile.numeric_dates.argmax()])
        seams = np.union1d(seams, [count]) if count < len(records) else seams
    if not len(seams):
        return None
    blocks = np.split(records, seams)
    labels = _Labels(rows.take(blocks[0]), profile) if profile.dates.any() else None
    end = blocks[0][-1] + 1
    for block in blocks[1:]:
        between = range(end, block[0])
        if labels and block[0] - 1 in titles:
            labels.seen.clear()  # Each titled section has its own dates.
        known = {i for i in between if tuple(rows.cells[i]) in above}
        headed = known or any(_is_header_like(rows, i, profile) for i in between)
        is_new = len(known) < len(between)
        if (is_new and headed) or (labels and not labels.carry_on(rows.cells[block])):
            return end, block[0]
        end = block[-1] + 1
    return None


def _is_header_like(rows: FilledRows, i: int, profile: ColumnContents) -> bool:
    """Whether row `i` could head a new table, and is not just a remark among dated rows of data.

    It must start with a name such as "Date", or else have no number in the numeric columns and
    distinct words in over half of them. In a table with dates, a lone phrase or footnote in those
    columns is a remark.
    """
    cells = [cell for cell in rows.cells[i, profile.values] if cell]
    is_remark = len(cells) == 1 and profile.dates.any() and _NOTE.fullmatch(cells[0])
    return is_date_name(rows.cells[i, 0]) or (not is_remark and _is_heading(rows, i, profile))


def _without_footer(rows: FilledRows, end: int, profile: ColumnContents) -> int:
    """Return `end`, the position after a table's last row, moved back past notes and summaries.

    A dated row always stays. A row with numbers goes only if it starts with a label such as Total,
    or lies past a blank line that follows the last dated row. Any other row goes, unless the table
    is undated and starts with a numeric column: then it must look like a note or a total.
    """
    dated, numeric = _are_dated(rows, profile), _have_numbers(rows, profile)
    last_dated = np.flatnonzero(dated[:end])[-1] if dated[:end].any() else end

    def is_footer(i: int) -> bool:
        row, kinds = rows.cells[i], rows.kinds[i]
        if dated[i]:
            return False
        if _is_summary(rows, i, profile):
            return True
        if numeric[i]:  # A summary has no date at all, and stands apart.
            undated = i > last_dated and not re.search(r"\d", "".join(row[profile.dates]))
            return bool(undated and rows.follows_blank(last_dated + 1))
        if profile.dates.any() or not profile.values[0]:
            return True
        # One word at the end of a lone column is a stray, but a sentence is a note.
        words = row[kinds == CellType.WORD]
        return any(map(_NOTE.match, words)) or (len(words) == 1 and kinds[0] == CellType.BLANK)

    while end and is_footer(end - 1):
        end -= 1
    return end


def find_records(
    rows: FilledRows, start: int, profile: ColumnContents
) -> tuple[np.ndarray, int | None]:
    """The positions of the first table's data rows from `start` on, and of a second table's first.

    The second result is None if there is only one table.
    """
    above = set(map(tuple, rows.cells[:start]))
    positions, are_names = block_titles(rows, start, profile)
    titles = positions - start if are_names else positions[:0]
    rows = rows.take(slice(start, None))
    other = _interruptions(rows, profile, above)
    other[titles[titles >= 0]] = True
    other[_without_footer(rows, len(other), profile) :] = True
    end, second = _next_table(rows, other, titles, profile, above) or (len(other), None)
    if second is not None:
        end = _without_footer(rows, end, profile)
    return start + np.flatnonzero(~other[:end]), None if second is None else start + second
