"""Prices whose dates run along the header, with a row for each instrument."""

import numpy as np

from ncjax.cli.reader._calendar import date_evidence
from ncjax.cli.reader._cells import CellType
from ncjax.cli.reader._layout import TOP_ROWS, FilledRows
from ncjax.cli.reader._names import is_date_name, is_identifier
from ncjax.cli.reader._numbers import plain_values, unmarked_years


def _dates_in(cells: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The positions of the dates in one row, given its cells and their `CellType`s.

    The row's numbers are taken, in place of any dates written as text, if there are at least two,
    they look like dates (such as consecutive years), and the row's first cell is not a number.
    """
    numbers = np.flatnonzero(kinds == CellType.NUMBER)
    if len(numbers) > 1 and numbers[0] and date_evidence("", plain_values(cells[numbers]), True):
        return numbers
    return np.flatnonzero(kinds == CellType.DATE)


def transposed(rows: FilledRows) -> tuple[FilledRows, list[list[str]]] | None:
    """Transpose a table whose dates run along its top, giving the new data rows and header.

    The result is None unless the first row of about full width has at least two dates, with a
    number under one in the next row. It is also None if dates stand under those dates, or if a
    first column before them neither looks like names nor has a header such as "Ticker". Rows
    without a number under any date are dropped.
    """
    widths = np.count_nonzero(rows.kinds[:TOP_ROWS], axis=1)
    top = int(np.argmax(widths >= max(widths.max() - 1, 2)))  # Its corner may be blank.
    header = unmarked_years(rows.cells[top])
    dates = _dates_in(header, rows.kinds[top])
    below = rows.take(slice(top + 1, None))
    if len(dates) < 2 or not np.any(below.kinds[:1, dates] == CellType.NUMBER):
        return None
    below = below.take((below.kinds[:, dates] == CellType.NUMBER).any(axis=1))
    names = below.cells[:, 0] if dates[0] else [""] * len(below.cells)
    # Dates above a table that has its own are maturities or the like.
    labels, corner = below.kinds[:, 0], rows.cells[top, 0]
    worded = np.mean(labels == CellType.WORD)
    named = CellType.DATE not in labels and worded >= (1 if is_date_name(corner) else 0.5)
    if dates[0] and not (named or is_identifier(corner)):
        return None
    if np.any(below.kinds[:, dates] == CellType.DATE):
        return None
    cells = np.vstack([header, below.cells])[:, dates].T
    kinds = np.vstack([rows.kinds[top], below.kinds])[:, dates].T
    return FilledRows(cells, kinds, dates + 1), [["date", *names]]
