"""Rows among the records that only sum up the others.

A label proves nothing, since Max is a name and Total a company: the value must bear it out.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ncjax.cli._errors import listing
from ncjax.cli.reader._cells import CellType
from ncjax.cli.reader._layout import FilledRows
from ncjax.cli.reader._names import statistic_named
from ncjax.cli.reader._numbers import parse
from ncjax.cli.reader._roles import Column, ColumnRole

# Totals are checked in this many columns.
CHECKED_COLUMNS = 8
# The rounding of the terms may move a statistic by this share at most.
ROUNDING = 0.01
_STATISTICS: dict[str, list[Callable[[np.ndarray], float]]] = {
    "sum": [np.sum],
    "mean": [np.mean],
    "median": [np.median],
    "min": [np.min],
    "max": [np.max],
    "std": [np.std, lambda values: np.std(values, ddof=1)],
    "var": [np.var, lambda values: np.var(values, ddof=1)],
    "count": [len],
}


def _suspects(body: FilledRows, columns: list[Column]) -> dict[int, tuple[str, str]]:
    """Map the position of each row that may be a summary to its label and the statistic named.

    Such a row has a label like Total or Mean in a column that is not a numeric series. If there are
    such columns and a row is blank in all of them, it gets ("", "sum").
    """
    found: dict[int, tuple[str, str]] = {}
    labels = [
        i for i, c in enumerate(columns) if c.role not in (ColumnRole.SERIES, ColumnRole.EMPTY)
    ]
    if labels:
        blank = np.flatnonzero(~body.kinds[:, labels].any(axis=1))
        found = dict.fromkeys(blank.tolist(), ("", "sum"))
    for i in labels:
        rows = np.flatnonzero(body.kinds[:, i] == CellType.WORD)
        codes, words = pd.factorize(body.cells[rows, i])
        statistics = [statistic_named(word) for word in words]
        for row, code in zip(rows.tolist(), codes.tolist(), strict=True):
            if statistic := statistics[code]:
                found[row] = (words[code], statistic)
    return dict(sorted(found.items()))


def _equals(cell: str, value: float, terms: np.ndarray, statistic: str, mark: str) -> bool:
    """Whether `value` is the `statistic`, such as "mean", of the `terms`, to within rounding.

    `cell` is the value's text, whose digits after the decimal mark `mark` set the tolerance. NaN
    terms are skipped. A sum needs one term, and any other statistic two. Fewer terms, or an unknown
    statistic, give False.
    """
    terms = terms[~np.isnan(terms)]
    if len(terms) < (1 if statistic == "sum" else 2):
        return False
    decimals = re.search(rf"[{mark}](\d+)", cell)
    half = 0.5 * 10.0 ** -(len(decimals[1]) if decimals else 0)
    slack = min(half, 10 * ROUNDING * abs(value)) + 1e-9 * abs(value) + 1e-12
    if statistic == "sum":
        slack += min(half * np.sqrt(len(terms)), ROUNDING * abs(value))
    if statistic in ("min", "max", "count"):
        slack = min(slack, 1e-9) if not decimals else slack
    return any(abs(f(terms) - value) <= slack for f in _STATISTICS.get(statistic, []))


def find_summaries(
    body: FilledRows, columns: list[Column], mark: str
) -> tuple[list[int], list[str]]:
    """Find the data rows that only summarise the others, such as totals and means.

    Such a row has a label such as Total, or a blank one. Its values in the first eight series must
    also equal that statistic of the other rows, though one match is enough for a labelled total. A
    statistic that is not checked, such as a skew, must directly follow a summary. A label that
    fails once is kept in every row.

    Returns the rows' positions, and messages for the user on them and on totals that were kept.
    `mark` is the decimal mark.
    """
    suspects = _suspects(body, columns)
    series = [i for i, c in enumerate(columns) if c.role is ColumnRole.SERIES][:CHECKED_COLUMNS]
    if not suspects or not series:
        return [], []
    cells = body.cells[:, series]
    codes, texts = pd.factorize(cells.ravel())
    values = np.array([parse(text, mark) for text in texts], float)[codes].reshape(cells.shape)
    plain = np.ones(len(cells), bool)
    plain[list(suspects)] = False

    def holds(row: int, last: int, label: str, statistic: str) -> bool:
        filled = np.flatnonzero(~np.isnan(values[row]))
        # A total may stand beside ratios, but a tie with one maximum is chance.
        enough = any if statistic == "sum" and label else all
        # A summary may cover the rows since the last one, all rows above it, or all rows.
        spans = slice(last + 1, row), slice(row), slice(None)
        return len(filled) > 0 and any(
            len(terms) > (not label)
            and enough(
                _equals(cells[row, j], values[row, j], terms[:, j], statistic, mark) for j in filled
            )
            for terms in (values[span][plain[span]] for span in spans)
        )

    found: list[int] = []
    names: set[str] = set()  # A label that fails once is a name wherever it stands.
    for row, (label, statistic) in suspects.items():
        last = found[-1] if found else -1
        follows = statistic == "other" and bool(found) and last == row - 1
        if label not in names and (follows or holds(row, last, label, statistic)):
            found.append(row)
        else:
            plain[row] = True
            if label or len(suspects) > len(cells) // 2:
                names.add(label)
    found = [row for row in found if suspects[row][0] not in names]
    numbers = listing([str(body.numbers[row]) for row in found])
    remarks = [f"Skipped rows whose values sum up the others: {numbers}."] if found else []
    sums = (label for label, kind in dict(suspects.values()).items() if kind == "sum")
    if kept := [repr(label) for label in sums if label and label in names]:
        remarks.append(f"Kept the rows of {listing(kept)}, which are not the sum of the others.")
    return found, remarks
