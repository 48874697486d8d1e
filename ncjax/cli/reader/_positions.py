"""Reading a book (a portfolio): rows of name and amount, or one row of amounts under names."""

import re
from argparse import Namespace

import numpy as np

from _ncjax_command import parse_options
from ncjax.cli._errors import InputError, counted, listing, say
from ncjax.cli.reader._names import AMOUNTS, INSTRUMENTS, NOT_AMOUNTS, SIDES, fold
from ncjax.cli.reader._numbers import read_column
from ncjax.cli.reader._roles import Column, ColumnRole
from ncjax.cli.reader._table import ParsedTable, read_table
from ncjax.cli.reader.formats._files import read_grid


def _series_named(name: str, series: list[str]) -> str | None:
    """The one series that `name` refers to, or None if it fits none or several.

    An exact match comes first, then one that ignores case, and then a series with `name` as a word,
    as "Close AAPL" has AAPL.
    """
    word = re.compile(rf"(.*[ _])?{re.escape(name)}([ _].*)?", re.IGNORECASE)
    for matches in (name.__eq__, lambda own: own.casefold() == name.casefold(), word.fullmatch):
        if len(found := list(filter(matches, series))) == 1:
            return found[0]
    return None


def _amounts(column: Column, table: ParsedTable) -> np.ndarray:
    for row in column.cells.index[column.missing][:1]:
        raise InputError(f"row {row}, column {column.name!r}: give an amount, or 0")
    return read_column(column.name, column.cells, table.notation)


def _amount_column(columns: list[Column]) -> Column:
    """Choose the column of a portfolio's amounts, by its name or as the only plausible one.

    Names such as "Amount" come first, then "Weight", and then "Position". Failing those, any
    numeric column not named like shares or a price will do. Raises `InputError` unless the first
    kind that is found has exactly one column.
    """
    named = [[column for column in columns if fold(column.name) in words] for words in AMOUNTS]
    numeric = [column for column in columns if column.role is ColumnRole.SERIES] or columns
    possible = [column for column in numeric if fold(column.name) not in NOT_AMOUNTS]
    if len(found := next(filter(None, [*named, possible]), [])) != 1:
        raise InputError(
            "beside the names there must be one column of values or weights, not of shares or "
            f"prices, but found {listing([repr(c.name) for c in columns]) or 'none'}: "
            "give the header name,amount"
        )
    return found[0]


def _splits_the_book(column: Column, names: Column) -> bool:
    """Whether portfolio rows that differ in `column` cannot be added up.

    That holds for a currency, and for a date if any of the positions' `names` repeats.
    """
    is_snapshot = column.role is ColumnRole.DATES and names.cells.duplicated().any()
    return is_snapshot or fold(column.name) in ("currency", "ccy")


def _pairs(table: ParsedTable, series: list[str]) -> list[tuple[str, float]]:
    """Each position in a portfolio's table, as its name in the file and its signed amount.

    The table has a row for each position, or one row of amounts under their names. `series` holds
    the names of the return series, by which the positions' names are recognised. In the first form,
    "short" or "sell" in a column of sides makes an amount negative, and the columns used and
    skipped are printed. Raises `InputError` if the amounts are unclear or missing, or mix
    currencies or several days' portfolios.
    """
    columns = [column for column in table.columns if column.role is not ColumnRole.EMPTY]
    known = {name.casefold() for name in series}

    def claim(column: Column) -> tuple[bool, ...]:
        has_names = not known.isdisjoint(column.cells.str.casefold())
        return has_names, fold(column.name) in INSTRUMENTS, column.role is ColumnRole.TEXT

    names = max(columns, key=claim)
    numeric = [c for c in columns if c.role in (ColumnRole.SERIES, ColumnRole.ROW_NUMBERS)]
    is_wide = any(_series_named(column.name, series) for column in numeric)
    if is_wide and not claim(names)[0]:
        if len(names.cells) > 1:
            raise InputError("there are several rows of amounts: keep the one that is the book")
        return [(column.name, _amounts(column, table)[0]) for column in numeric]
    others = [column for column in columns if column is not names]
    amounts = _amount_column(others)
    say(f"Read {counted(len(names.cells), 'position')} from {names.name!r} and {amounts.name!r}.")
    values = _amounts(amounts, table)
    for column in [column for column in others if column is not amounts]:
        if (sides := column.cells.str.casefold().map(SIDES)).notna().all():
            say(f"Took the positions' signs from {column.name!r}.")
            values = np.where(sides < 0, -np.abs(values), values)
        elif column.cells.nunique() > 1 and _splits_the_book(column, names):
            raise InputError(
                f"the rows differ in {column.name!r}: give one day's book, in one currency"
            )
        else:
            say(f"Skipped the positions' column {column.name!r}.")
    return list(zip(names.cells, values, strict=True))


def read_positions(options: Namespace, series: list[str]) -> dict[str, float]:
    """Read the file of `--positions`, as the amount held in each of the `series` that it names.

    Zero amounts are dropped, and several in one series are added up. Raises `InputError` if a name
    matches no series, an amount is unreadable, or nothing is held.
    """
    # The other flags describe the file of returns alone, and so keep their defaults.
    own = parse_options(["risk", "-"])
    own.file, own.encoding, own.decimal = options.positions, options.encoding, options.decimal
    try:
        table = read_table(grid := read_grid(own), own)
        pairs = _pairs(table, series)
    except InputError as error:
        # The flags that the reader suggests are for the file of returns.
        problem = re.sub(r": give [^;]*--.*", ": give the header name,amount", str(error))
        raise InputError(f"in the positions, {problem}") from None
    # A row without a readable amount looks like a header or a footnote.
    unread = {name.casefold() for name in series} - {name.casefold() for name, _ in pairs}
    for cell in grid.cells.to_numpy().flat:
        if str(cell).strip().casefold() in unread:
            raise InputError(f"in the positions, {cell!r} has no amount that can be read")
    for remark in table.remarks:
        say(f"In the positions: {remark}")
    matched = [(name, _series_named(name, series), amount) for name, amount in pairs if amount]
    if unknown := [repr(name) for name, found, _ in matched if found is None]:
        raise InputError(f"no series is named {listing(unknown)}: the series are {listing(series)}")
    book: dict[str, float] = {}
    for written, name, amount in matched:
        assert name is not None
        if written.casefold() != name.casefold():
            say(f"Took the position {written!r} to be in {name!r}.")
        if name in book:
            say(f"Added up the positions in {name}.")
        book[name] = book.get(name, 0.0) + float(amount)
    if not book:
        raise InputError("the positions hold nothing")
    return book
