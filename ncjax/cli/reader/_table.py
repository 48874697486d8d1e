"""Finding the header, the body and the kind of each column in a grid of cells."""

import collections
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError
from ncjax.cli.reader._dates import is_date
from ncjax.cli.reader._numbers import evident_mark, is_missing, is_number
from ncjax.cli.reader._text import Grid

# Cells of a column that are read to tell its kind.
SAMPLE_CELLS = 15
DATE_NAME = re.compile(
    r"(.*[ _.])?(date|datetime|timestamp|datum|fecha)([ _.(].*)?"
    r"|tradedate|year|month|day|week|quarter|period|time|unix|epoch|yyyymm(dd)?",
    re.IGNORECASE,
)
COUNTER_NAME = re.compile(
    r"|#|id|idx|index|row|rownames|n|no\.?|nr\.?|obs|t|unnamed: \d+", re.IGNORECASE
)
FOOTER = re.compile(r"(grand )?totals?:?|sum|summe|mean|average", re.IGNORECASE)
FAILED_NUMBER = re.compile(r"[-+]?inf(inity)?|#[a-z/0]+[!?]", re.IGNORECASE)
LEVEL_NAMES = {"price", "ticker", "attributes", "symbols"}


class Column(NamedTuple):
    name: str
    levels: tuple[str, ...]  # The parts of a name that spans several header rows.
    kind: str  # "numbers", "dates", "row numbers", "text" or "empty"
    cells: pd.Series


class Table(NamedTuple):
    columns: list[Column]
    skipped_rows: list[int]
    decimal: str | None  # The mark that the file as a whole shows.
    points_group: bool


def _sample(cells: np.ndarray) -> list[str]:
    present = cells[cells != ""]
    spread = present[:: max(len(present) // SAMPLE_CELLS, 1)]
    return [c for c in spread if not is_missing(c)] or [c for c in present if not is_missing(c)][
        :SAMPLE_CELLS
    ]


def _kind(cells: np.ndarray) -> str:
    sample = _sample(cells)
    dates = [is_date(cell) for cell in sample]
    numbers = sum(is_number(cell) for cell, date in zip(sample, dates, strict=True) if not date)
    if not sample:
        return "empty"
    if 2 * sum(dates) >= len(sample) and sum(dates) >= numbers:
        return "dates"
    return "numbers" if 3 * numbers >= len(sample) else "text"


def _is_body(row: np.ndarray, before: np.ndarray, dates: np.ndarray, numbers: np.ndarray) -> bool:
    if row[0].startswith("# "):
        return False
    if dates.any():
        return any(map(is_date, row[dates])) and any(row[numbers])
    cells = [cell for cell in row[numbers] if not is_missing(cell)]
    if not cells:
        return any(row[numbers]) and is_missing(row[0])
    # A stray word in the first row must be reported, and not be taken for a header.
    found = sum(is_number(cell) or bool(FAILED_NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * found > len(cells) or (found > 0 and all(before[numbers]))


def _body_start(rows: np.ndarray, dates: np.ndarray, numbers: np.ndarray) -> int:
    pairs = enumerate(zip(rows, [np.full(rows.shape[1], ""), *rows[:-1]], strict=True))
    start = next((i for i, pair in pairs if _is_body(*pair, dates, numbers)), len(rows))
    if start == len(rows):
        return start
    # pandas names unnamed columns 0, 1, 2 and so on; a name such as "date" marks numeric names.
    first = list(rows[start][1:] if rows[start][0] == "" else rows[start])
    counts = first == [str(i) for i in range(len(first))] and any("." in c for c in rows[-1])
    return start + int(counts or bool(DATE_NAME.fullmatch(rows[start][0])))


def _header(above: np.ndarray, numbers: np.ndarray) -> tuple[list[list[str]], list[int]]:
    """The rows that name the columns, and their positions."""
    full = [
        i
        for i, row in enumerate(above)
        if 2 * np.count_nonzero(row[numbers] != "") > numbers.sum()
        or (row[0] and DATE_NAME.fullmatch(row[0]) and any(row[1:]))
    ]
    levels = [i for i in full if above[i][0].lower() in LEVEL_NAMES]
    if len(levels) == 2:  # As yfinance and pandas-datareader save them.
        return [list(above[i]) for i in levels], list(range(levels[0], len(above)))
    # A row of units repeats itself, and does not start with a name such as "date".
    varied = [
        i for i in full if len(set(above[i][numbers])) > 1 or DATE_NAME.fullmatch(above[i][0])
    ]
    chosen = (
        [i for i in varied if DATE_NAME.fullmatch(above[i][0]) and all(above[i][numbers])]
        or varied
        or full
    )[-1:]
    return [[above[i][0].removeprefix("# "), *above[i][1:]] for i in chosen], chosen


def _body_end(rows: np.ndarray, dates: np.ndarray, numbers: np.ndarray) -> int:
    def is_footer(row: np.ndarray) -> bool:
        if FOOTER.fullmatch(row[0]) or (row[0].startswith("#") and row[0][1:2] in " #"):
            return True
        if any(map(is_date, row[dates])) or any(map(is_number, row[numbers])):
            return False
        # One word at the end of a column of numbers is a stray, but a sentence is a note.
        return bool(dates.any()) or not numbers[0] or " " in row[0]

    end = len(rows)
    while end and is_footer(rows[end - 1]):
        end -= 1
    return end


def _counts_or_dates(name: str, cells: np.ndarray) -> str:
    """The kind of a column of numbers, some of which only label the rows."""
    named = bool(DATE_NAME.fullmatch(name))
    if not named and not all(map(str.isdecimal, cells)):
        return "numbers"
    values = pd.to_numeric(pd.Series(cells), errors="coerce").dropna().to_numpy(float)
    steps = np.diff(values)
    if len(values) < 3:
        return "dates" if named else "numbers"
    monotone = np.all(steps >= 0) or np.all(steps <= 0)
    whole = np.all(values == np.round(values))
    if all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell) for cell in cells
    ):
        return "dates"
    if (
        named
        and (name.lower() != "time" or np.all(steps > 0) or np.all(steps < 0))
        and (monotone or whole)
    ):
        return "dates"
    counts = np.all(np.abs(steps) == 1) or COUNTER_NAME.fullmatch(name)
    return "row numbers" if monotone and counts and np.all(steps) else "numbers"


def _names(header: list[list[str]], width: int) -> list[tuple[str, tuple[str, ...]]]:
    varied = [row for row in header if len(set(row[1:])) > 1] or header[-1:]
    seen: collections.Counter[str] = collections.Counter()
    names = []
    for i in range(width):
        name = " ".join(" ".join(row[i] for row in varied).split()) or f"column {i + 1}"
        seen[name] += 1
        names.append(
            (name if seen[name] == 1 else f"{name} ({seen[name]})", tuple(row[i] for row in header))
        )
    return names


def read_table(grid: Grid, header_row: int | None) -> Table:
    cells = grid.cells[(grid.cells != "").any(axis=1)]
    if header_row and header_row not in cells.index:
        raise InputError(f"--header names row {header_row}, which is empty or past the end")
    rows, header = cells.to_numpy(), grid.header
    # The kinds come from the later rows, where no title or header is.
    kinds = np.array([_kind(column) for column in rows[min(len(rows) // 4, 20) :].T], str)
    dates, numbers = kinds == "dates", kinds == "numbers"
    if not len(rows):
        raise InputError("the input is empty")
    start, end = 0, len(rows)
    used: list[int] = []
    if header is None:
        if header_row is None:
            start = _body_start(rows, dates, numbers)
            header, used = _header(rows[:start], numbers)
        else:
            start = int(np.sum(cells.index <= header_row))
            header, used = ([list(rows[start - 1])], [start - 1]) if header_row else ([], [])
        end = _body_end(rows, dates, numbers)
    keep = np.zeros(len(rows), bool)
    keep[start:end] = True
    if used:  # Files that were joined repeat their header.
        keep &= ~(rows == rows[used[0]]).all(axis=1)
    keep &= ~np.array([row[0].startswith("# ") for row in rows])
    body = cells[keep]
    if body.empty:
        raise InputError("the input has no rows of numbers")
    _check_width(body, header, grid)

    columns = []
    for i, (name, levels) in enumerate(_names(header, rows.shape[1])):
        column = body.iloc[:, i]
        kind = _kind(column.to_numpy())
        if kind == "numbers":
            kind = _counts_or_dates(levels[0] if levels else name, column.to_numpy())
        columns.append(Column(name, levels, kind, column))
    samples = [
        cell for c in columns[:50] if c.kind == "numbers" for cell in _sample(c.cells.to_numpy())
    ]
    skipped = [row for i, row in enumerate(cells.index) if not keep[i] and i not in used]
    return Table(columns, skipped, evident_mark(samples), grid.delimiter == ";")


def _check_width(body: pd.DataFrame, header: list[list[str]], grid: Grid) -> None:
    """A comma inside an unquoted number would shift the cells after it."""
    if header and grid.delimiter and body.shape[1] > 1:
        named = (
            max(i + 1 for i, cell in enumerate(header[0]) if cell)
            if any(header[0])
            else body.shape[1]
        )
        extra = (body.iloc[:, named:] != "").any(axis=1)
        if extra.any():
            raise InputError(
                f"row {extra.idxmax()} has more fields than the header has names: "
                "quote any number that holds the delimiter, or see --delimiter and --header"
            )
