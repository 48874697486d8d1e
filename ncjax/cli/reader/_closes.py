"""Picking the closing prices from an export that also has other prices, volumes and the like."""

import itertools
import re
from collections.abc import Callable

import numpy as np

from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader._names import ACTIVITY, CLOSES, RANGES, fold
from ncjax.cli.reader._numbers import Notation, parse
from ncjax.cli.reader._roles import Column

# A table of more columns than this is not searched for the four prices of a bar.
EXPORT_COLUMNS = 16
SAMPLE_ROWS = 100
# A random walk's range is about two of its moves. Different instruments lie much further apart.
BAR_MOVES = 5
_OTHER_DAY = re.compile(r"prev|prior|pre[ _]|time", re.IGNORECASE)

_Fields = dict[str, set[str]]  # What each column's name may mean.


def _whole_names(column: Column) -> set[str]:
    suffixes = (level.rpartition(".")[2] for level in column.levels)  # As in AAPL.Close.
    return set(map(fold, (*column.levels, *suffixes)))


def _affixes(column: Column) -> set[str]:
    """The leading and trailing words of a name such as AAPL_adj_close or Volume BTC."""
    if _OTHER_DAY.search(column.name):
        return set()
    words = re.split(r"[ _.:-]+", column.name)
    cuts = range(1, len(words))
    return {fold("".join(part)) for i in cuts for part in (words[:i], words[i:])}


def _is_range(field: str) -> bool:
    return field.removeprefix("adj").removesuffix("price") in RANGES


def _is_activity(field: str) -> bool:
    return field.removeprefix("adj") in ACTIVITY


def _having(fields: _Fields, test: Callable[[str], bool]) -> set[str]:
    return {name for name, meanings in fields.items() if any(map(test, meanings))}


def _ranked(columns: list[Column], fields: _Fields) -> list[list[Column]]:
    groups = [[column for column in columns if fields[column.name] & names] for names in CLOSES]
    return [group for group in groups if group]


def _is_bar(low: np.ndarray, high: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two prices stay within a range, and behave as an open and a close do."""
    if not np.all((low <= np.minimum(first, second)) & (np.maximum(first, second) <= high)):
        return False
    move = np.mean(np.abs(np.diff(second)))
    if np.mean(high - low) > BAR_MOVES * move:
        return False
    swaps = np.mean(np.diff(np.sign(first - second)) != 0)
    night = min(np.mean(np.abs(a[1:] - b[:-1])) for a, b in ((first, second), (second, first)))
    return bool(swaps > 1 / 3 or 2 * night < move)


def _holds_bars(columns: list[Column], notation: Notation) -> bool:
    """Whether four neighbouring columns are an open, high, low and close, whatever their names."""
    if not 4 <= len(columns) <= EXPORT_COLUMNS:
        return False
    mark = notation.given or notation.evident or "."
    sample = np.array(
        [[parse(cell, mark) for cell in column.cells.iloc[:SAMPLE_ROWS]] for column in columns],
        float,
    )
    for start in range(len(columns) - 3):
        four = sample[start : start + 4]
        four = four[:, np.all(four > 0, axis=0)]
        if four.shape[1] > 2 and any(_is_bar(*order) for order in itertools.permutations(four)):
            return True
    return False


def closing_prices(columns: list[Column], notation: Notation) -> list[Column]:
    """The best close of each instrument, or every column if the table is no such export."""
    whole = {column.name: _whole_names(column) for column in columns}
    fields = {column.name: whole[column.name] | _affixes(column) for column in columns}
    companions = _having(whole, _is_range) | _having(whole, _is_activity)
    named = _ranked(columns, whole)
    if named and (len(named) > 1 or companions):
        return named[0]
    ranges, activity = _having(fields, _is_range), _having(fields, _is_activity)
    affixed = _ranked([c for c in columns if c.name not in ranges | activity], fields)
    if affixed and (len(ranges) > 1 or activity):
        return affixed[0]
    # LOW is also a ticker, and "Low Vol" a fund, so a few such names prove nothing.
    traded = _having(whole, _is_activity) or _having(fields, "volume".__eq__)
    is_export = len(companions) > 2 or (traded and 1 < len(columns) <= EXPORT_COLUMNS)
    if not (is_export or _holds_bars(columns, notation)):
        return columns
    if affixed:
        return affixed[0]
    raise InputError(
        "cannot tell which column is the closing price: choose with --column, "
        f"among {listing([repr(column.name) for column in columns], 20)}"
    )
