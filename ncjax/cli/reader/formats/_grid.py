"""The grid of text cells that every file format is read into."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from _ncjax_command import CELL_LIMIT
from ncjax.cli._errors import InputError


class CellGrid(NamedTuple):
    """Cells of text, indexed by the row numbers that the user sees."""

    cells: pd.DataFrame
    header: list[list[str]] | None = None  # Set if the format itself names the columns.
    delimiter: str | None = None


def check_cells(count: int) -> None:
    """Raise `InputError` if a table of `count` cells is over the limit."""
    if count > CELL_LIMIT:
        raise InputError(f"the table has more than the limit of {CELL_LIMIT:,} cells")


def padded(rows: dict[int, list[str]]) -> pd.DataFrame:
    """A frame of rows, indexed by their numbers, with short rows padded by blank cells."""
    width = max(map(len, rows.values()), default=0)
    check_cells(width * len(rows))
    cells = np.array([row + [""] * (width - len(row)) for row in rows.values()], object)
    return pd.DataFrame(cells, index=list(rows), dtype=object)
