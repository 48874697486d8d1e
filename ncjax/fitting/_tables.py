"""Tables of estimates, as text and as DataFrames."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ncjax._extras import import_extra

if TYPE_CHECKING:
    from pandas import DataFrame, Index

# A table of more rows than this shows only its first and last rows.
MOST_ROWS = 20
# In characters: a terminal's width, and the gap between two columns of a table.
WIDTH, GAP = 80, 2
# The most characters for all of a row's labels, which leaves room for an estimate and its error.
LABELS_WIDTH = 44


def frame_of(columns: dict[str, np.ndarray], index: "Index") -> "DataFrame":
    """A pandas DataFrame with these columns and this index. pandas is imported on demand."""
    return import_extra("pandas", "pandas").DataFrame(columns, index)


def estimate_text(value: float, error: float) -> str:
    """Format an estimate with 4 to 16 significant digits: enough to resolve its standard error.

    Without a finite, positive `error`, the estimate gets 6 digits.
    """
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    digits = max(4, math.ceil(math.log10(max(abs(value), error) / error)) + 2)
    return f"{value:.{min(digits, 16)}g}"


def with_error(value: float, error: float) -> str:
    """The text "value ± error", or only the value if it is not finite or `error` is NaN or zero."""
    has_error = math.isfinite(value) and error > 0
    return estimate_text(value, error) + (f" ± {error:.3g}" if has_error else "")


def paragraph(text: str) -> str:
    """Wrap text to 80 columns, with a hanging indent."""
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _shortened(text: str, width: int) -> str:
    """Shorten text to `width` by cutting its middle, since names often differ only at one end."""
    if len(text) <= width:
        return text
    return text[: width // 2] + "…" + text[len(text) - (width - 1 - width // 2) :]


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def split_by_width(rows: Sequence[Sequence[str]], labels: int) -> list[list[list[str]]]:
    """Split a table of text cells, header first, by columns into tables of at most 80 characters.

    Each table repeats the first `labels` columns. Cells that are too wide are shortened.
    """
    most = _widths(rows)
    while sum(most[:labels]) > LABELS_WIDTH:
        most[most.index(max(most[:labels]))] -= 1
    room = WIDTH - sum(most[:labels]) - GAP * (labels - 1)
    most[labels:] = [min(width, room - GAP) for width in most[labels:]]
    groups: list[list[int]] = [[]]
    for column in range(labels, len(most)):
        if sum(most[i] + GAP for i in (*groups[-1], column)) > room:
            groups.append([])
        groups[-1].append(column)
    return [
        [[_shortened(row[i], most[i]) for i in (*range(labels), *group)] for row in rows]
        for group in groups
    ]


def text_table(
    header: list[str],
    row: Callable[[int], list[str]],
    count: int,
    most: int = MOST_ROWS,
    labels: int = 1,
) -> str:
    """Format `count` rows as aligned columns, where `row(i)` gives the cells of row i.

    With more than `most` rows, the middle ones are left out. Columns that do not fit go into a
    further table, which repeats the first `labels` columns.
    """
    if count <= most:
        rows = [row(i) for i in range(count)]
    else:
        gap = ["…"] + [""] * (len(header) - 1)
        rows = [*map(row, range(most // 2)), gap, *map(row, range(count - most // 2, count))]

    def aligned(table: list[list[str]]) -> str:
        widths = _widths(table)
        return "\n".join(
            (" " * GAP).join(map(str.ljust, cells, widths)).rstrip() for cells in table
        )

    return "\n\n".join(map(aligned, split_by_width([header, *rows], labels)))
