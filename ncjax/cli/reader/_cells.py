"""Classifying each cell as a number, date, word or gap. Every later step relies on the result."""

import enum
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ncjax.cli.reader._dates import is_date
from ncjax.cli.reader._numbers import is_corrupt, is_missing, is_number

# Cells that are classified at once. It bounds the memory.
BLOCK_CELLS = 2**18
_ALL_ONES = bytes.maketrans(b"0123456789", b"1" * 10)


class CellType(enum.IntEnum):
    """What a cell holds. CORRUPT is a damaged number, such as #DIV/0! or one with a footnote."""

    BLANK = 0
    MISSING = 1
    NUMBER = 2
    DATE = 3
    WORD = 4
    CORRUPT = 5  # `classify` turns this into NUMBER, so that it is reported and never skipped.


def _kind(cell: str) -> CellType:
    if is_missing(cell):
        return CellType.MISSING if cell else CellType.BLANK
    if is_date(cell):
        return CellType.DATE
    if is_number(cell):
        return CellType.NUMBER
    return CellType.CORRUPT if is_corrupt(cell) else CellType.WORD


def _kinds_by_pattern(cells: np.ndarray) -> np.ndarray:
    """The `CellType` of each cell of a flat array of text.

    For speed, every digit is replaced by 1, which seldom affects the type, and each of the few
    distinct patterns is classified once.
    """
    joined = "\0".join(cells.tolist()).encode(errors="replace").translate(_ALL_ONES)
    patterns = joined.split(b"\0")
    if len(patterns) != len(cells):  # A cell holds the separator.
        return np.array([_kind(cell) for cell in cells], np.int8)
    kinds = {pattern: int(_kind(pattern.decode())) for pattern in set(patterns)}
    return np.fromiter(map(kinds.__getitem__, patterns), np.int8, len(cells))


def classify(cells: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """The `CellType` of each cell of an array of text, as integers in the same shape.

    A cell that is neither a number nor a date is MISSING if it is among the missing-value `codes`,
    ignoring case. Any other damaged number, such as #DIV/0!, is a NUMBER.
    """
    flat = cells.ravel()
    blocks = (flat[start : start + BLOCK_CELLS] for start in range(0, len(flat), BLOCK_CELLS))
    kinds = np.concatenate([_kinds_by_pattern(block) for block in blocks])
    if codes:
        words = np.flatnonzero(kinds >= CellType.WORD)
        folded = pd.Series(flat[words], dtype=object).str.casefold()
        kinds[words[folded.isin([code.casefold() for code in codes])]] = CellType.MISSING
    kinds[kinds == CellType.CORRUPT] = CellType.NUMBER
    return kinds.reshape(cells.shape)


def prevailing(kinds: np.ndarray) -> np.ndarray:
    """One `CellType` for each column, given the types of its cells, shape (rows, columns).

    Blank and missing cells are ignored, and a column with no others is BLANK. A column is DATE if
    at least half are dates; else NUMBER if at least a third are numbers, so that stray words in it
    get reported; else WORD.
    """
    numbers, dates, words = (
        np.count_nonzero(kinds == kind, axis=0)
        for kind in (CellType.NUMBER, CellType.DATE, CellType.WORD)
    )
    present = numbers + dates + words
    return np.select(
        [present == 0, 2 * dates >= present, 3 * numbers >= present],
        [CellType.BLANK, CellType.DATE, CellType.NUMBER],
        CellType.WORD,
    )
