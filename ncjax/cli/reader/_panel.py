"""Splitting a long-format table, whose rows belong to several instruments.

A key is a column that says which instrument each row belongs to. The evidence for one is that it
makes repeated dates unique, is named like a ticker, or has labels that come in runs.
"""

import itertools
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, listing, say
from ncjax.cli.reader._clock import Clock, joined_cells, joint_codes
from ncjax.cli.reader._names import HOLDINGS, INSTRUMENTS, PERMANENT, fold, names_part_of_day
from ncjax.cli.reader._roles import Column, ColumnRole, are_whole, is_cycle

# Whole numbers may be counts. As keys they must fill this share of the table of keys by dates.
DENSE = 0.8
# Keys of two columns are sought among this many.
PAIRED_COLUMNS = 6
# A key may leave one date repeated, or this share of them, as when rows were entered twice.
DOUBLED = 0.05
# A jump in log price is this many times the largest move within a series, and at least this large.
JUMP_MOVES, LEAST_JUMP = 2, 0.1


class RowGroups(NamedTuple):
    """A split of the rows into groups, by the values in the columns `keys`.

    Without keys, all rows are one group, whose name is empty.
    """

    keys: list[Column]
    groups: np.ndarray  # Each row's group, numbered in order of appearance.

    def names(self) -> list[str]:
        """Each group's name: its cells in the columns that define the groups, joined by spaces."""
        return joined_cells(self.keys, np.unique(self.groups, return_index=True)[1]) or [""]


def split_by(keys: list[Column]) -> RowGroups:
    """Group the rows that agree in all the columns `keys`. A blank in one raises `InputError`.

    Groups whose names differ only in case, or in outer dots or stars, stay apart, with a printed
    note.
    """
    for key in keys:
        for row in key.cells.index[key.cells == ""][:1]:
            raise InputError(f"row {row} has no {key.name!r}, so its series is unknown: fill it in")
    # Unicode has several ways to write the same letters.
    split = RowGroups(keys, joint_codes([key.cells.str.normalize("NFKC") for key in keys]))
    plain: dict[str, str] = {}
    for name in split.names():
        if (twin := plain.setdefault(name.casefold().strip(" .*"), name)) != name:
            say(f"Kept {twin!r} and {name!r} apart. If they are one series, spell them alike.")
    return split


def _recurs(column: Column) -> bool:
    """Whether a column's non-blank cells have several values, and most of those cells recur."""
    cells = column.cells[column.cells != ""]
    return cells.nunique() > 1 and cells.duplicated(keep=False).mean() > 0.5


def label_columns(columns: list[Column]) -> list[Column]:
    """The columns of text or identifiers that could name the series.

    Each has several distinct values, and over half of its non-blank cells share theirs with
    another.
    """
    return [
        c for c in columns if c.role in (ColumnRole.TEXT, ColumnRole.IDENTIFIERS) and _recurs(c)
    ]


def _is_instrument(column: Column) -> bool:
    return fold(column.name) in INSTRUMENTS


def _is_constant(column: Column) -> bool:
    return not column.missing.any() and column.cells.nunique() == 1


def count_repeats(moments: np.ndarray, groups: np.ndarray | None = None) -> int:
    """The number of rows whose time repeats an earlier one, within their group if there are any.

    `moments` has an integer code for each row's time, or -1 if it is missing.
    """
    codes = moments if groups is None else joint_codes([groups, moments])
    return int(pd.Series(codes[moments >= 0]).duplicated().sum())


def _is_key(keys: list[Column], moments: np.ndarray, nearly: bool) -> bool:
    """Whether the columns `keys` plausibly split the rows into series in which no time repeats.

    `moments` has an integer code for each row's time, or -1 if it is missing. With `nearly`, one
    repeat or 5% of the rows may remain, if most repeats are gone. Unless a key is a ticker or an
    identifier, the keys must also have no blanks, and the series must either be unbroken runs of
    rows or largely share their times.
    """
    dated = moments >= 0
    groups, moments = joint_codes([key.cells[dated] for key in keys]), moments[dated]
    left = count_repeats(moments, groups)
    few = 0 < left <= max(1, DOUBLED * len(groups)) and 2 * left < count_repeats(moments)
    if left and not (nearly and few):
        return False
    count = groups.max() + 1
    in_blocks = np.count_nonzero(np.diff(groups)) + 1 == count
    if any(_is_instrument(key) or key.role is ColumnRole.IDENTIFIERS for key in keys):
        return True
    shared = pd.Series(moments).duplicated(keep=False).mean() >= 0.5
    if any(key.role is ColumnRole.SERIES for key in keys):
        shared = len(groups) >= DENSE * count * len(np.unique(moments))
    return (shared or in_blocks) and all((key.cells != "").all() for key in keys)


def _candidates(columns: list[Column], moments: np.ndarray, spare: bool) -> list[list[Column]]:
    """The likeliest ways to split the rows into series without repeated times, or an empty list.

    Each is a list of one or two columns. Only the first kind that works is returned: permanent
    identifiers such as ISIN (with any ticker that agrees), tickers, other labels, whole numbers if
    `spare`, and then pairs of labels. A few repeats are allowed if no split removes them all.
    `moments` has an integer code for each row's time, and the list is empty if none repeats.
    """
    labels = label_columns(columns)
    whole = (c for c in columns if spare and c.role is ColumnRole.SERIES and are_whole(c.cells))
    ranked = (
        [[column] for column in labels if fold(column.name) in PERMANENT],
        [[column] for column in labels if _is_instrument(column)],
        [[column] for column in labels],
        [[column] for column in whole if _recurs(column)],
        list(map(list, itertools.combinations(labels[:PAIRED_COLUMNS], 2))),
    )
    for nearly, options in itertools.product((False, True), ranked):
        if nearly and options is ranked[0]:  # A row that is copied whole says nothing of the key.
            cells = [c.cells for c in columns if c.role is not ColumnRole.ROW_NUMBERS]
            moments = np.where(pd.Series(joint_codes([moments, *cells])).duplicated(), -1, moments)
        if count_repeats(moments) and (
            found := [k for k in options if _is_key(k, moments, nearly)]
        ):
            if options is ranked[0]:  # A ticker that gives the same groups has better names.
                groups = joint_codes([found[0][0].cells])
                found += [k for k in ranked[1] if np.array_equal(joint_codes([k[0].cells]), groups)]
            return found
    return []


def _undecided(column: Column, other: str) -> InputError:
    """The error for a column that may name several series, or else name `other`, a phrase."""
    return InputError(
        f"{column.name!r} may name several series, or {other}: "
        f"give --by {shlex.quote(column.name)} to split the rows, or --by none for one series"
    )


def _may_be_times(column: Column) -> bool:
    """Whether a column that seems to name series could instead number the parts of a day.

    It could if it has a name such as "Hour" or "Period", or if it counts repeatedly from 0 or 1 and
    has no name such as "Company".
    """
    unnamed = column.role is ColumnRole.SERIES and fold(column.name) not in HOLDINGS
    return names_part_of_day(column.name) or (unnamed and is_cycle(column))


def with_periods(clock: Clock, columns: list[Column]) -> Clock:
    """Add to a single series' time columns, `clock`, one that counts the periods within each date.

    The clock is unchanged unless dates repeat, such a column makes them unique, and another numeric
    column is left to fit.
    """
    moments = clock.moments()
    if count_repeats(moments) and sum(column.role is ColumnRole.SERIES for column in columns) > 1:
        for c in columns:
            if c.role is ColumnRole.SERIES and is_cycle(c) and _is_key([c], moments, False):
                return clock._replace(columns=[*clock.columns, c])
    return clock


def find_split(
    columns: list[Column], clock: Clock | None, is_chosen: bool, prices: bool
) -> RowGroups | None:
    """Group the rows by instrument, or return None if no column seems to name several.

    Columns that make repeated times unique come first. Failing those, a column named like a ticker
    is used, unless a permanent identifier such as ISIN is constant. Without dates or `prices`, it
    also needs at least as many rows per ticker, on average, as there are tickers.

    `clock` holds the time columns. A column of numbers may name the instruments only if that leaves
    one to fit: another of the `columns`, or one that `is_chosen` already by `--column`. Raises
    `InputError` if the grouping is ambiguous.
    """
    found = []
    if clock and count_repeats(moments := clock.moments()):
        spare = is_chosen or sum(column.role is ColumnRole.SERIES for column in columns) > 1
        found = _candidates(columns, moments, spare)
        if found and (doubtful := list(filter(_may_be_times, found[0]))):
            raise _undecided(doubtful[0], "the parts of a day")
    if not found and any(fold(c.name) in PERMANENT and _is_constant(c) for c in columns):
        return None
    named = label_columns([column for column in columns if _is_instrument(column)])
    # A few undated rows for each of many tickers are a cross-section, not time series.
    found = found or [
        [column]
        for column in [c for c in named if fold(c.name) in PERMANENT] or named
        if prices or clock or column.cells.nunique() ** 2 <= len(column.cells)
    ]
    if not found:
        return None
    first, *others = (joint_codes([key.cells for key in keys]) for keys in found)
    if not all(np.array_equal(first, other) for other in others):
        names = dict.fromkeys(repr(key.name) for keys in found for key in keys)
        raise InputError(
            f"the rows hold several series, which {listing(list(names))} split in different ways: "
            "choose with --by"
        )
    return split_by(min(found, key=lambda keys: keys[0].role is not ColumnRole.TEXT))


def _jumps(groups: np.ndarray, prices: pd.DataFrame) -> np.ndarray:
    """For each row where the label in `groups` changes, whether any column of prices jumps.

    A jump is a change in log price that exceeds both 0.1 and twice the column's largest move within
    a group. Rows without a positive price are skipped.
    """
    logs = np.log(prices.where(prices > 0)).dropna(how="all")
    groups = groups[prices.index.get_indexer(logs.index)]
    largest = logs.groupby(groups).diff().abs().max().fillna(0)
    jumps = logs.ffill().diff().abs() > np.maximum(JUMP_MOVES * largest, LEAST_JUMP)
    return jumps.any(axis=1).to_numpy()[1:][np.diff(groups) != 0]


def split_runs(
    columns: list[Column], frame: pd.DataFrame, dated: bool, prices: bool
) -> RowGroups | None:
    """Group the rows by a column of labels where repeated dates gave no grouping, or return None.

    The labels may name successive instruments, or phases of one. With `prices`, the values in
    `frame` must jump at every change of label, or at any if the column has a name such as
    "Company". Such a name without a jump, or only some jumps between runs of labels, raises
    `InputError`. Without `prices`, the rows must be `dated`, and the labels must come in runs under
    such a name.

    A constant ticker column prevents any split. If a plausible column is left unused, a printed
    note suggests `--by`.
    """
    single = any(_is_instrument(column) and _is_constant(column) for column in columns)
    labels = sorted(label_columns(columns), key=lambda column: fold(column.name) not in HOLDINGS)
    unused = []
    for column in labels:
        groups = joint_codes([column.cells])
        in_runs = np.count_nonzero(np.diff(groups)) == groups.max()
        named = fold(column.name) in HOLDINGS
        if prices and not single:
            jumps = _jumps(groups, frame)
            if len(jumps) and (jumps.all() or (named and jumps.any())):
                return split_by([column])
            if named or (in_runs and jumps.any()):
                raise _undecided(column, "the phases of one")
        elif named and in_runs and dated and not single:
            return split_by([column])
        if in_runs or named:
            unused.append(column.name)
    for name in unused[:1]:
        say(f"Kept the rows together. If {name!r} names series, give --by {shlex.quote(name)}.")
    return None
