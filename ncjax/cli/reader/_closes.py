"""Picking the closing prices from an export of market data, among other prices and volumes.

A bar is one period's open, high, low and close.
"""

import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from ncjax.cli._errors import InputError, listing, say
from ncjax.cli.reader._names import ACTIVITY, CLOSES, RANGES, fold
from ncjax.cli.reader._numbers import Notation, parse
from ncjax.cli.reader._roles import Column, are_whole

# A table of more columns than this is not searched for the four prices of a bar.
EXPORT_COLUMNS = 16
SAMPLE_ROWS = 100
# A random walk's range is about two of its moves. Different instruments lie much further apart.
BAR_MOVES = 5
# An open is nearer to the close before it than a close is to the open before it, by this factor.
NIGHT_SHARE = 2 / 3
_OTHER_DAY = re.compile(r"prev|prior|pre[ _]|time", re.IGNORECASE)

_RANGES = {f"{a}{name}{b}" for name in RANGES for a in ("", "adj") for b in ("", "price")}
_ACTIVITY = {prefix + name for name in ACTIVITY for prefix in ("", "adj")}
_Fields = dict[str, set[str]]  # What each column's name may mean.


def _whole_names(column: Column) -> set[str]:
    """A column's name in each header row, and what follows its last dot, as lower-case letters."""
    suffixes = (level.rpartition(".")[2] for level in column.levels)  # As in AAPL.Close.
    return set(map(fold, (*column.levels, *suffixes)))


def _affixes(column: Column) -> set[str]:
    """Each leading and each trailing run of words in a column's name, as lower-case letters.

    AAPL_adj_close gives aapl, aapladj, adjclose and close. A name that suggests a previous day or a
    time, such as Prev Close, gives none.
    """
    if _OTHER_DAY.search(column.name):
        return set()
    words = re.split(r"[ _.:-]+", column.name)
    cuts = range(1, len(words))
    return {fold("".join(part)) for i in cuts for part in (words[:i], words[i:])}


def _having(fields: _Fields, names: set[str]) -> set[str]:
    """The names of the columns whose possible meanings, in `fields`, include one of `names`."""
    return {name for name, meanings in fields.items() if meanings & names}


def _ranked(columns: list[Column], fields: _Fields) -> list[list[Column]]:
    """Group the columns named like a closing price: adjusted closes, closes, then last prices.

    `fields` maps each column's name to its possible meanings. Empty groups are left out.
    """
    groups = [[column for column in columns if fields[column.name] & names] for names in CLOSES]
    return [group for group in groups if group]


def has_close(columns: list[Column]) -> bool:
    """Whether any column is named like a closing price."""
    return bool(_ranked(columns, {c.name: _whole_names(c) | _affixes(c) for c in columns}))


def _overnight_gap(opens: np.ndarray, closes: np.ndarray) -> float:
    """The mean absolute gap between each close and the next period's open."""
    return float(np.mean(np.abs(opens[1:] - closes[:-1])))


def _is_bar(prices: Sequence[np.ndarray], named: bool) -> bool:
    """Whether four price series behave as a low, a high and, in either order, an open and a close.

    The last two must always lie between the first two, whose mean range must be at most five times
    the last's mean absolute step. If the columns have a header (`named`), the last two must also
    cross in over a third of the periods, or each open must on average lie within half such a step
    of the previous close. A period whose low equals its high counts as a crossing.
    """
    low, high, first, second = prices
    if not np.all((low <= np.minimum(first, second)) & (np.maximum(first, second) <= high)):
        return False
    move = _overnight_gap(second, second)
    night = min(_overnight_gap(first, second), _overnight_gap(second, first))
    crosses = np.mean((np.diff(np.sign(first - second)) != 0) | (low == high)[1:]) > 1 / 3
    return np.mean(high - low) <= BAR_MOVES * move and (not named or crosses or 2 * night < move)


def _bars(columns: list[Column], notation: Notation, rows: np.ndarray) -> np.ndarray | None:
    """Find four adjacent columns that behave as an open, high, low and close, in any order.

    Returns their prices, shape (4, periods), in those of the first 100 `rows` where all four are
    positive. The result is None if no four qualify over at least three such rows, or if there are
    more than 16 columns to search.
    """
    mark, named = notation.given or notation.evident or ".", bool(columns[0].levels)
    for start in range(len(columns) - 3 if len(columns) <= EXPORT_COLUMNS else 0):
        cells = (column.cells.iloc[rows[:SAMPLE_ROWS]] for column in columns[start : start + 4])
        four = np.array([[parse(cell, mark) for cell in column] for column in cells], float)
        four = four[:, np.all(four > 0, axis=0)]
        if four.shape[1] > 2 and any(_is_bar(p, named) for p in itertools.permutations(four)):
            return four
    return None


def _ends_in_close(four: np.ndarray | None) -> bool:
    """Whether prices of shape (4, periods), oldest first, have the open first and the close last.

    The middle two must be every period's high and low. The first must also lie near the previous
    period's last, as an open does: on average, under 2/3 as far as the last lies from the previous
    first. Identical first and last series pass that test too. None gives False.
    """
    if four is None:
        return False
    spanned = np.array_equal(np.ptp(four[1:3], axis=0), np.ptp(four, axis=0))
    follows = _overnight_gap(four[0], four[3]) < NIGHT_SHARE * _overnight_gap(four[3], four[0])
    return spanned and (follows or np.array_equal(four[0], four[3]))


def closing_prices(
    columns: list[Column], notation: Notation, in_order: Callable[[np.ndarray], np.ndarray]
) -> list[Column]:
    """Pick the closing prices from columns of market data, such as open, high, low and volume.

    Such data are recognised by their names, or by four columns that move as those prices do.
    Otherwise all the columns are returned. The close is found by name, adjusted closes first.
    Without a header, the fourth column is taken, with a printed note, if the table behaves as open,
    high, low, close and at most a volume. Failing both, `InputError` is raised. `in_order` sorts
    row positions by time.
    """
    whole = {column.name: _whole_names(column) for column in columns}
    fields = {column.name: whole[column.name] | _affixes(column) for column in columns}
    companions = _having(whole, _RANGES | _ACTIVITY)
    named = _ranked(columns, whole)
    if named and (len(named) > 1 or companions):
        return named[0]
    ranges, activity = _having(fields, _RANGES), _having(fields, _ACTIVITY)
    affixed = _ranked([c for c in columns if c.name not in ranges | activity], fields)
    if affixed and (len(ranges) > 1 or activity):
        return affixed[0]
    # LOW is also a ticker, and "Low Vol" a fund, so a few such names prove nothing.
    traded = _having(whole, _ACTIVITY) or _having(fields, {"volume"})
    is_export = len(companions) > 2 or (traded and 1 < len(columns) <= EXPORT_COLUMNS)
    rows = np.flatnonzero(~columns[0].missing)
    if not is_export and _bars(columns, notation, rows) is None:
        return columns
    if affixed:
        return affixed[0]
    # A further price may be the adjusted close, so only a volume may follow.
    bare = len(columns) == 4 or (len(columns) == 5 and are_whole(columns[4].cells))
    bare = bare and not columns[0].levels
    if bare and _ends_in_close(_bars(columns[:4], notation, in_order(rows))):
        say(f"The prices behave as an open, high, low and close, so {columns[3].name!r} is taken.")
        return columns[3:4]
    raise InputError(
        "cannot tell which column is the closing price: choose with --column, "
        f"among {listing([repr(column.name) for column in columns], 20)}"
    )
