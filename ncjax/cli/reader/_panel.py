"""Splitting a long panel, whose rows belong to several instruments.

The evidence is a column that makes repeated dates unique, or one that is named like a ticker.
"""

import itertools
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, listing, say
from ncjax.cli.reader._clock import joint_codes
from ncjax.cli.reader._names import INSTRUMENTS, fold
from ncjax.cli.reader._roles import Column, Role, are_whole

# Whole numbers may be counts. As keys they must fill this share of the table of keys by dates.
DENSE = 0.8
# Keys of two columns are sought among this many.
PAIRED_COLUMNS = 6


class Split(NamedTuple):
    keys: list[Column]
    groups: np.ndarray  # Each row's group, numbered in order of appearance.

    def names(self) -> list[str]:
        firsts = np.unique(self.groups, return_index=True)[1]
        return [" ".join(key.cells.iloc[row] for key in self.keys) for row in firsts]


def _spelled_alike(cells: pd.Series) -> np.ndarray:
    """Unicode has several ways to write the same letters."""
    codes, names = pd.factorize(cells)
    return np.array([unicodedata.normalize("NFKC", name) for name in names], object)[codes]


def split_by(keys: list[Column]) -> Split:
    for key in keys:
        if (blank := key.cells == "").any():
            raise InputError(
                f"row {blank.idxmax()} has no {key.name!r}, so its series is unknown: fill it in"
            )
    split = Split(keys, joint_codes([_spelled_alike(key.cells) for key in keys]))
    plain: dict[str, str] = {}
    for name in split.names():
        if (twin := plain.setdefault(name.casefold().strip(" .*"), name)) != name:
            say(f"Kept {twin!r} and {name!r} apart. If they are one series, spell them alike.")
    return split


def _recurs(column: Column) -> bool:
    """Whether it has several values, and most rows share theirs with another row."""
    cells = column.cells[column.cells != ""]
    return cells.nunique() > 1 and cells.duplicated(keep=False).mean() > 0.5


def label_columns(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.role in (Role.TEXT, Role.IDENTIFIERS) and _recurs(c)]


def _is_instrument(column: Column) -> bool:
    return fold(column.name) in INSTRUMENTS


def _is_key(keys: list[Column], moments: np.ndarray) -> bool:
    """Whether the keys make the dates unique, and not by chance."""
    dated = moments >= 0
    groups, moments = joint_codes([key.cells[dated] for key in keys]), moments[dated]
    if joint_codes([groups, moments]).max() + 1 < len(groups):
        return False
    count = groups.max() + 1
    in_blocks = np.count_nonzero(np.diff(groups)) + 1 == count
    if any(key.role is Role.SERIES for key in keys):
        shared = len(groups) >= DENSE * count * len(np.unique(moments))
    else:
        shared = pd.Series(moments).duplicated(keep=False).mean() >= 0.5
    if any(_is_instrument(key) or key.role is Role.IDENTIFIERS for key in keys):
        return True
    return (shared or in_blocks) and all((key.cells != "").all() for key in keys)


def _candidates(columns: list[Column], moments: np.ndarray, spare: bool) -> list[list[Column]]:
    labels = label_columns(columns)
    codes = [
        column
        for column in columns
        if spare and column.role is Role.SERIES and are_whole(column.cells) and _recurs(column)
    ]
    for options in (
        [[column] for column in labels if _is_instrument(column)],
        [[column] for column in labels],
        [[column] for column in codes],
        list(map(list, itertools.combinations(labels[:PAIRED_COLUMNS], 2))),
    ):
        if found := [keys for keys in options if _is_key(keys, moments)]:
            return found
    return []


def have_repeats(moments: np.ndarray | None) -> bool:
    return moments is not None and bool(pd.Series(moments[moments >= 0]).duplicated().any())


def find_split(
    columns: list[Column], moments: np.ndarray | None, spare: bool, prices: bool
) -> Split | None:
    """How the rows part into instruments, if they do.

    `spare` says whether a series would be left if a column of numbers were the key.
    """
    found = []
    if moments is not None and have_repeats(moments):
        found = _candidates(columns, moments, spare)
    # A few undated rows for each of many tickers are a cross-section, and no panel.
    found = found or [
        [column]
        for column in label_columns([column for column in columns if _is_instrument(column)])
        if prices or moments is not None or column.cells.nunique() ** 2 <= len(column.cells)
    ]
    if not found:
        return None
    first, *others = (joint_codes([key.cells for key in keys]) for keys in found)
    if not all(np.array_equal(first, other) for other in others):
        names = dict.fromkeys(repr(key.name) for keys in found for key in keys)
        raise InputError(
            f"the rows hold several series, which {listing(list(names))} part in different ways: "
            "choose with --by"
        )
    return split_by(min(found, key=lambda keys: keys[0].role is not Role.TEXT))
