"""From a grid to a table: first its records, then its header, then the role of each column."""

import argparse
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader import _layout
from ncjax.cli.reader._cells import CellType, classify
from ncjax.cli.reader._comments import without_comments
from ncjax.cli.reader._header import Header, aligned, find_header, has_numbers_for_names
from ncjax.cli.reader._layout import FilledRows
from ncjax.cli.reader._missing import declared_codes
from ncjax.cli.reader._numbers import Notation, evident_mark
from ncjax.cli.reader._roles import Column, ColumnRole, find_columns
from ncjax.cli.reader._summaries import find_summaries
from ncjax.cli.reader._transposed import transposed
from ncjax.cli.reader.formats._grid import CellGrid

# The decimal mark of a file is sought in this many columns, and about this many cells of each.
SAMPLE_COLUMNS, SAMPLE_CELLS = 50, 15


class ParsedTable(NamedTuple):
    """A table's columns, with what else was learnt from its file."""

    columns: list[Column]
    notation: Notation
    codes: list[str]  # The missing-value codes that the lines above the table declare.
    remarks: list[str]  # Messages on what was left out, or may have been misread.

    def named(self, name: str) -> Column:
        """The column called `name`, ignoring case if need be.

        Failing that, "column 3" means the third. Raises `InputError` if there is no such column.
        """
        for same in (str.__eq__, lambda a, b: a.casefold() == b.casefold().strip()):
            if matches := [column for column in self.columns if same(column.name, name)]:
                return matches[0]
        for i, column in enumerate(self.columns, 1):
            if name.casefold() == f"column {i}":
                return column
        names = [repr(column.name) for column in self.columns]
        raise InputError(f"there is no column {name!r}: the columns are {listing(names, 20)}")


def _rows(grid: CellGrid, codes: list[str]) -> FilledRows:
    """The grid's non-blank rows, with each cell classified. `codes` are the values of `--na`.

    Raises `InputError` if there are none.
    """
    cells = grid.cells.to_numpy()
    if not cells.size or not (kinds := classify(cells, codes)).any():
        raise InputError("the input is empty")
    rows, filled = FilledRows(cells, kinds, grid.cells.index.to_numpy()), kinds.any(axis=1)
    return rows if filled.all() else rows.take(np.flatnonzero(filled))


def _start(rows: FilledRows, options: argparse.Namespace) -> int:
    """The position of the first row of data. A row that `--header` names must be `rows`' first.

    The result is 0 for `--header 0`. With another `--header` it is 1, unless the table has dates
    and they start later. Otherwise titles and headers, even numeric ones, are skipped, and the
    result is the number of rows if none holds data. The first row's cell types may be updated in
    place.
    """
    if options.header == 0:
        return 0
    if not np.isin(rows.kinds[0], (CellType.NUMBER, CellType.DATE)).any():
        rows.kinds[:1] = classify(rows.cells[:1], [])  # A name may equal a code of --na.
    profile = _layout.profile_of(rows)
    start = _layout.first_record(rows, profile)
    found = start < len(rows.cells)
    if options.header:  # Only dates can show that rows under the header are metadata.
        return max(start, 1) if found and profile.dates.any() else 1
    headed = start and np.count_nonzero(rows.kinds[start - 1]) >= np.count_nonzero(rows.kinds[-1])
    if found and not headed:
        start += has_numbers_for_names(rows.take(slice(start, None)), options.prices)
    return start


def _stands_apart(first: np.ndarray, below: np.ndarray) -> bool:
    """Whether the cells of the `first` row all have a form that no cell `below` has.

    The forms are an ending in K, M, B or %, like the tenor 3M, and an integer of two or more
    digits, like the ticker 7203. Either suggests a header. With no rows below, the result is False.
    """
    forms = (re.compile(form).fullmatch for form in (r".*[KMB%]", r"[1-9]\d+"))
    return len(below) > 0 and any(all(map(f, first)) and not any(map(f, below.flat)) for f in forms)


def _header_remark(rows: FilledRows, start: int, header: Header) -> list[str]:
    """A list of one message if the table's first row could be either names or values; else empty.

    That is so if the `header` is all numbers. Without a header, it is so if the first row of data,
    at position `start`, is a lone 0, or has a form such as 3M or 7203 that the rows below lack.
    """
    if not header.positions:
        row = rows.numbers[start]
        if list(rows.cells[start]) == ["0"]:
            return [f"Read the 0 in row {row} as a value. If it is a name, give --header {row}."]
        if _stands_apart(rows.cells[start], rows.cells[start + 1 : start + _layout.SAMPLE_ROWS]):
            return [f"Read row {row} as values. If it holds names, give --header {row}."]
    elif np.all(rows.kinds[header.positions[0]] == CellType.NUMBER):
        row = rows.numbers[header.positions[0]]
        return [f"Read the numbers in row {row} as names. If they are values, give --header 0."]
    return []


def _second_table(rows: FilledRows, end: int, second: int) -> str:
    """A message that only the first table was read, which says how to read the second.

    `end` is the position just after the first table's data, and `second` that of the second's first
    data row.
    """
    below = rows.take(slice(end, None))
    header = find_header(below.take(slice(second - end)), _layout.profile_of(below))
    remark = f"Read only the first table, which ends at row {rows.numbers[end - 1]}: another starts"
    if not header.positions:
        return f"{remark} at row {rows.numbers[second]}. To read it, save it on its own."
    row = below.numbers[header.positions[0]]
    return f"{remark} at row {row}. To read it, give --header {row}."


class _LocatedTable(NamedTuple):
    """A table's records and header, before its columns have roles."""

    body: FilledRows
    header: list[list[str]]
    remarks: list[str]
    titles: Column | None = None  # The title of each record's section.


def _transposed_table(
    rows: FilledRows, grid: CellGrid, options: argparse.Namespace
) -> _LocatedTable | None:
    """The table with rows and columns swapped, if it holds prices whose dates run along the header.

    Prices need an order in time, so each row of such a table must be a series. The result is None
    without `--prices`, with `--header 0`, or without two or more dates above numbers. It is also
    None if the rows have dates of their own, or if a first column of labels neither looks like
    names nor has a header such as "Ticker".
    """
    if not options.prices or options.header == 0:
        return None
    if grid.header:
        names = np.array(grid.header[-1:], object)
        cells, kinds = np.vstack([names, rows.cells]), np.vstack([classify(names, []), rows.kinds])
        rows = FilledRows(cells, kinds, np.append(0, rows.numbers))
    elif options.header in rows.numbers:
        rows = rows.take(rows.numbers >= options.header)
    remark = "The dates run along the header, so rows and columns were swapped."
    return _LocatedTable(*found, [remark]) if (found := transposed(rows)) else None


def _title_column(rows: FilledRows, records: np.ndarray, titles: _layout.Titles) -> Column | None:
    """A column that gives each data row the title of its section, or None if there is one section.

    `records` holds the positions of the data rows.
    """
    blocks = np.searchsorted(titles.positions, records)
    if blocks[0] == blocks[-1]:
        return None
    names = np.array(["untitled", *rows.cells[titles.positions, 0]], object)
    cells = pd.Series(names[blocks], rows.numbers[records], dtype=object)
    name = "block" if titles.are_names else "section"
    return Column(name, (name,), ColumnRole.TEXT, "titles", cells, np.zeros(len(cells), bool))


def _locate(
    rows: FilledRows, numbers: np.ndarray, grid: CellGrid, options: argparse.Namespace
) -> _LocatedTable:
    """Find the first table's data rows and header, with messages on what was left out.

    `numbers` holds the file's row numbers for all non-blank rows, comments too. Raises `InputError`
    if there are no data, or `--header` names no row.
    """
    if grid.header:
        return _LocatedTable(rows, grid.header, [])
    if options.header:
        if options.header not in rows.numbers:
            raise InputError(f"--header names row {options.header}, which is empty or past the end")
        rows = rows.take(rows.numbers >= options.header)
    start = _start(rows, options)
    records, second = _layout.find_records(rows, start, profile := _layout.profile_of(rows))
    while second is not None and len(records) == 1 and options.header is None:
        start = second  # One row is no table, but a title with a number in it.
        records, second = _layout.find_records(rows, start, profile)
    if not len(records):
        raise InputError("the input has no rows of numbers")
    end = records[-1] + 1
    if options.header:
        header = Header([list(rows.cells[0])], [0])
    else:
        header = find_header(rows.take(slice(start)), _layout.profile_of(rows.take(slice(end))))
    remarks = []
    if second is not None:
        remarks, numbers = [_second_table(rows, end, second)], numbers[numbers < rows.numbers[end]]
    used = np.append(rows.numbers[records], rows.numbers[header.positions])
    if skipped := list(map(str, numbers[~np.isin(numbers, used)])):
        remarks.append(f"Skipped rows that are titles or notes: {listing(skipped)}.")
    if options.header is None:
        remarks += _header_remark(rows, start, header)
    titles = _title_column(rows, records, _layout.block_titles(rows, start, profile))
    body = rows.take(records)
    return _LocatedTable(body, aligned(header.levels, body, grid.delimiter), remarks, titles)


def _file_mark(body: FilledRows, columns: list[Column]) -> str | None:
    """The decimal mark that a sample of the numeric cells favours, or None on a tie."""
    series = [i for i, column in enumerate(columns) if column.role is ColumnRole.SERIES]
    found = (body.cells[body.kinds[:, i] == CellType.NUMBER, i] for i in series[:SAMPLE_COLUMNS])
    return evident_mark(c for cells in found for c in cells[:: max(len(cells) // SAMPLE_CELLS, 1)])


def read_table(grid: CellGrid, options: argparse.Namespace) -> ParsedTable:
    """Find the first table in a grid, and return its columns without any summary rows."""
    every = _rows(grid, options.na)
    rows = every if grid.header else without_comments(every, grid.delimiter, options.header)
    found = _transposed_table(rows, grid, options) or _locate(rows, every.numbers, grid, options)
    body, header, remarks, titles = found
    columns = find_columns(body, header)
    mark = _file_mark(body, columns)
    summaries, notes = find_summaries(body, columns, options.decimal or mark or ".")
    remarks += notes
    if summaries:
        body = body.take(np.delete(np.arange(len(body.cells)), summaries))
        columns = find_columns(body, header)
    if titles:
        cells = titles.cells[body.numbers]
        columns.append(titles._replace(cells=cells, missing=titles.missing[: len(cells)]))
    codes = declared_codes(every.cells[every.numbers < body.numbers[0]])
    return ParsedTable(
        columns, Notation(options.decimal, mark, grid.delimiter == ";"), codes, remarks
    )
