"""Dropping comment lines, except those whose words line up with the columns as a header's do."""

import re

import numpy as np

from ncjax.cli.reader import _names
from ncjax.cli.reader._cells import CellType, classify, prevailing
from ncjax.cli.reader._layout import SAMPLE_ROWS, FilledRows
from ncjax.cli.reader._roles import Column, ColumnRole, are_whole, find_columns

_MARK = re.compile(r"(?:#+|%+|//+|!+|;+|(?:\*+|--+)(?= |$)) *")
# Below the top, #ERROR is a value, and a star marks a footnote.
_AMONG_RECORDS = re.compile(r"[#%/!;]+( |$|-?\d)")
_TIME = re.compile(r"\d\d?:\d\d")
_PROSE = re.compile(r"of|the|in|for|from|and|by|is|are|with|per|.*:")
# Dates and row numbers are sought among this many columns.
LEADING_COLUMNS = 8


def _are_comments(rows: FilledRows) -> np.ndarray:
    """A mask of the rows that are comments, which start with a mark such as #, %, // or ;.

    A marked cell that may be data does not count, such as #N/A, or %1.5 among percentages. Below
    the opening run of marked rows, fewer marks count, and most need a space or digit after them.
    """
    marked = np.fromiter(map(bool, map(_MARK.match, rows.cells[:, 0])), bool)
    on_top = np.logical_and.accumulate(marked)
    # Among labels, #1 and % are labels too, and among percentages, %1.5 is one.
    labelled = prevailing(rows.kinds[~marked, :1])[0] == CellType.WORD
    numbers = np.count_nonzero(rows.kinds[marked, 0] == CellType.NUMBER)
    most = 2 * numbers >= np.count_nonzero(~marked)
    in_percent = labelled or most or "%" in "".join(rows.cells[~marked, 0])
    for i in np.flatnonzero(marked):
        cell, (kind, *others) = rows.cells[i, 0], rows.kinds[i]
        if kind != CellType.WORD and cell[0] == "%":
            marked[i] = not in_percent
        elif kind != CellType.WORD:  # A row of hashes may be a banner, or a value that did not fit.
            prose = others.count(CellType.NUMBER) < max(others.count(CellType.WORD), 1)
            marked[i] = on_top[i] and _MARK.fullmatch(cell) and prose
        elif not on_top[i]:
            marked[i] = cell[:2] in ("#", "# ", "##") if labelled else _AMONG_RECORDS.match(cell)
    return marked


def _as_names(
    row: np.ndarray,
    columns: list[Column],
    width: int,
    delimiter: str | None,
    named: bool,
    given: bool,
) -> list[str]:
    """The cells of a comment `row` as column names, or an empty list if it is not a header.

    It is a header if `--header` names it (`given`), or if its mark stands above a column of labels,
    as in "#,Date,Close". Otherwise it must have no prose words such as "the", and either name the
    date columns or have one non-numeric name for each column. The latter needs a time's name over
    the dates if another row may be the header (`named`), or if spaces delimit dated rows. `columns`
    are the table's first few columns, and `width` is the usual number of cells in a data row.
    """
    first = _MARK.sub("", row[0], count=1)
    if row[0][0] == "%" and first and not _names.is_date_name(first):
        first = row[0]  # As in "% change".
    names = [first, *row[1:]][int(not first) : len(np.trim_zeros(row != "", "b"))] or [""]
    dates = [i for i, c in enumerate(columns) if c.role in (ColumnRole.DATES, ColumnRole.DATE_PART)]
    lead, spaced = columns[0], delimiter == " "
    labels = lead.role is not ColumnRole.SERIES or are_whole(lead.cells)
    is_corner = lead.role is ColumnRole.ROW_NUMBERS or (labels and (given or not spaced))
    shifted = 0 in dates and _names.may_name_times(names[0])
    if not first and len(names) == width - 1 and is_corner and not shifted:
        return [row[0], *names]  # The mark names a column, as in "#,Date,Close".
    end = max(dates, default=0) + 1
    after, name = columns[min(end, len(columns) - 1)], "".join(names[end : end + 1])
    is_named = _names.may_name_times(name) or _names.names_part_of_day(name)
    if spaced and len(names) < width and _TIME.match(after.cells.iloc[0]) and not is_named:
        names.insert(end, "time")  # One name stands for both the date and its time of day.
    above = [names[i] if i < len(names) else "" for i in dates or [0]]
    dated = all(map(_names.is_plain_date_name, above)) and (len(names) <= width or not spaced)
    timed = all(map(_names.may_name_times, above))
    exact = len(names) == width and (timed or not (named or (spaced and dates)))
    worded = np.all(classify(np.array(names, object), []) != CellType.NUMBER)
    if given or ((dated or (exact and worded)) and not any(map(_PROSE.fullmatch, names))):
        # The unnamed fields may not be the last: 1,5 may be 1.5, and 4 Mar 2024 one date.
        date_ends = after.role is ColumnRole.SERIES and not are_whole(after.cells.str.lstrip("+-"))
        are_last = date_ends if spaced else given or delimiter != ","
        unnamed = range(len(names), width if are_last else 0)
        return names + [f"column {i + 1}" for i in unnamed]
    return []


def without_comments(rows: FilledRows, delimiter: str | None, header: int | None) -> FilledRows:
    """Drop the comment rows, but keep any that may be the header, rewritten as column names.

    `header` is the row number that `--header` gives. If it is None, any comment above the first row
    with a number may be the header. If no row outside the comments, and after any `header`, holds a
    number, nothing is dropped.
    """
    comments = _are_comments(rows)
    are_candidates = ~comments & (rows.numbers > (header or 0))
    numeric = are_candidates & (rows.kinds == CellType.NUMBER).any(axis=1)
    if not comments.any() or not numeric.any():
        return rows
    body = rows.take(np.flatnonzero(numeric)[:SAMPLE_ROWS])
    width, lead = int(np.median(body.widths())), np.s_[:, :LEADING_COLUMNS]
    columns = find_columns(FilledRows(body.cells[lead], body.kinds[lead], body.numbers), [])
    above = rows.numbers == header if header is not None else rows.numbers < body.numbers[0]
    named = bool(np.any(rows.take(above & ~comments).widths() == width))
    kept = rows.take(np.arange(len(comments)))
    for i in np.flatnonzero(comments & above):
        if names := _as_names(rows.cells[i], columns, width, delimiter, named, bool(header)):
            kept.cells[i] = names + [""] * (rows.cells.shape[1] - len(names))
            kept.kinds[i], comments[i] = classify(kept.cells[i], []), False
    return kept.take(~comments)
