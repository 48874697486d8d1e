"""The role of each column, from its name and its cells."""

import enum
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from _ncjax_command import COLUMN_LIMIT
from ncjax.cli._errors import InputError
from ncjax.cli.reader._calendar import date_evidence, date_parts, is_monotone
from ncjax.cli.reader._cells import CellType, prevailing
from ncjax.cli.reader._header import column_names
from ncjax.cli.reader._layout import FilledRows
from ncjax.cli.reader._names import COUNTERS, fold, is_close_name, is_identifier, may_name_times
from ncjax.cli.reader._numbers import is_corrupt, plain_values

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?", re.IGNORECASE)
# What pandas and R call an index that had no name.
_INDEX = re.compile(r"Unnamed: \d+|(__index_)?level_\d+(__)?|\.\.\.\d+")
_WHOLE = re.compile(r"\d+(\.0*)?")


class ColumnRole(enum.Enum):
    SERIES = "numbers"
    DATES = "dates"
    DATE_PART = "part of the date"
    TIME_OF_DAY = "times of day"
    ROW_NUMBERS = "row numbers"
    IDENTIFIERS = "identifiers"
    TEXT = "text"
    EMPTY = "empty"


_ROLES = {CellType.WORD: ColumnRole.TEXT, CellType.DATE: ColumnRole.DATES}


class Column(NamedTuple):
    """One column of a table's records.

    Attributes:
        name: A name that no other column has.
        levels: The column's cell in each header row.
        role: What the column holds.
        evidence: Why its numbers are not a series, or which part of the date they are.
        cells: The text of its cells, indexed by their row numbers in the file.
        missing: A mask of the cells that are blank or mark a missing value.
    """

    name: str
    levels: tuple[str, ...]
    role: ColumnRole
    evidence: str
    cells: pd.Series
    missing: np.ndarray

    def describe(self) -> str:
        """The column's name for a message, with what it holds unless that is a series."""
        reason = ": ".join(filter(None, (self.role.value, self.evidence)))
        return self.name if self.role is ColumnRole.SERIES else f"{self.name} ({reason})"


def are_whole(cells: Iterable[str]) -> bool:
    return all(map(_WHOLE.fullmatch, cells))


def is_cycle(column: Column) -> bool:
    """Whether a column holds every whole number from 0 or 1 up to some limit, and nothing else.

    It must have at least two distinct values and a repeat. Their order does not matter.
    """
    if not are_whole(column.cells):
        return False
    values = np.unique(column.cells.to_numpy(float))
    in_turn = values[0] <= 1 and np.all(np.diff(values) == 1)
    return bool(in_turn and 1 < len(values) < len(column.cells))


def _role_of_numbers(name: str, cells: np.ndarray, leads: bool) -> tuple[ColumnRole, str]:
    """Decide whether a numeric column is a series, dates, row numbers or identifiers.

    Row numbers are three or more integers that strictly rise or fall, in steps of one or under a
    name such as "Index". Identifiers are whole numbers under a name such as "ID". Fractions can be
    dates only if the name suggests times, or the column is the first of several (`leads`). Also
    returns a short reason, which may be empty.
    """
    timed = may_name_times(name)
    if leads or timed:  # One spoilt date must not make a series of the others.
        cells = cells[[cell.isdecimal() or not is_corrupt(cell) for cell in cells]]
    whole = len(cells) > 0 and are_whole(cell.lstrip("-") for cell in cells)
    if not (whole or leads or timed) or (is_close_name(name) and not leads):
        return ColumnRole.SERIES, ""
    values = plain_values(cells)
    evidence = date_evidence(name, values, leads)
    # pandas may write "Price" above an index of dates.
    if is_close_name(name) and evidence in (None, "years"):
        return ColumnRole.SERIES, ""
    if evidence:
        return ColumnRole.DATES, evidence
    if whole and len(values) > 2 and is_monotone(values, strictly=True):
        # Under a name of its own, a count must come first or start where counts do.
        placed = leads or not name or values.min() <= 1
        counts = placed and np.all(np.abs(np.diff(values)) == 1)
        if all(map(str.isdecimal, cells)) and (counts or name == "#" or fold(name) in COUNTERS):
            return ColumnRole.ROW_NUMBERS, ""
    if whole and is_identifier(name):
        return ColumnRole.IDENTIFIERS, "by its name"
    return ColumnRole.SERIES, ""


def _counts_steps(column: Column, columns: list[Column]) -> bool:
    """Whether `column` is a time step, such as t, in a table of several series.

    Its whole numbers must repeat, and go up by one, or down by one, within each label of another of
    the `columns`. Those labels must have at least two rows each on average.
    """
    is_whole = column.role is ColumnRole.SERIES and are_whole(column.cells)
    if not is_whole or column.cells.is_unique:
        return False
    values = column.cells.astype(float)
    for other in columns:
        if other is not column and (other.role is ColumnRole.TEXT or are_whole(other.cells)):
            steps = values.groupby(other.cells).diff().dropna()
            if 2 * len(steps) >= len(values) and set(steps) in ({1}, {-1}):
                return True
    return False


def find_columns(body: FilledRows, header: list[list[str]]) -> list[Column]:
    """Split the data rows into named columns, each with its role: series, dates, text and so on.

    Raises `InputError` if there are more than `COLUMN_LIMIT` columns.
    """
    if body.cells.shape[1] > COLUMN_LIMIT:
        raise InputError(f"the table is over the limit of {COLUMN_LIMIT:,} columns: use ncjax.fit")
    frame = pd.DataFrame(body.cells, body.numbers, dtype=object)
    series = [column for _, column in frame.items()]
    kinds = prevailing(body.kinds)
    levels = [tuple(row[i] for row in header) for i in range(len(kinds))]
    given = [level[0] if level else "" for level in levels]
    parts = date_parts(given, series)
    first = np.flatnonzero(kinds)[:-1][:1]
    columns = []
    for i, name in enumerate(column_names(header, len(kinds))):
        cells = body.cells[body.kinds[:, i] == kinds[i], i]
        if i in parts:
            role, evidence = ColumnRole.DATE_PART, parts[i]
        elif kinds[i] == CellType.NUMBER:
            role, evidence = _role_of_numbers(given[i], cells, i in first)
        elif kinds[i] == CellType.WORD and all(map(_TIME_OF_DAY.fullmatch, cells)):
            role, evidence = ColumnRole.TIME_OF_DAY, ""
        else:
            role, evidence = _ROLES.get(kinds[i], ColumnRole.EMPTY), ""
        in_corner = header and given[i] in ("", "index") and not any(given[:i])
        if role is ColumnRole.SERIES and (in_corner or _INDEX.fullmatch(name)):
            role = ColumnRole.ROW_NUMBERS if all(map(str.isdecimal, body.cells[:, i])) else role
        missing = body.kinds[:, i] <= CellType.MISSING
        columns.append(Column(name, levels[i], role, evidence, series[i], missing))
    for i, c in enumerate([] if any(c.role is ColumnRole.DATES for c in columns) else columns):
        timed = may_name_times(c.name) or fold(c.name) in ("obs", "step")
        if timed and _counts_steps(c, columns):
            columns[i] = c._replace(role=ColumnRole.DATES, evidence="steps")
    return columns
