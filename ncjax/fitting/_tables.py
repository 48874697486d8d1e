"""Tables of estimates, as text and as DataFrames."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ncjax._extras import import_extra

if TYPE_CHECKING:
    from pandas import DataFrame, Index

# A table of more rows than this shows the first and the last.
MOST_ROWS = 20
# A terminal's columns, and those between two of a table's.
WIDTH, GAP = 80, 2
# The labels of a row share this many, which leaves room for an estimate and its error.
LABELS_WIDTH = 44


def frame_of(columns: dict[str, np.ndarray], index: "Index") -> "DataFrame":
    """A row for each label."""
    return import_extra("pandas", "pandas").DataFrame(columns, index)


def estimate_text(value: float, error: float) -> str:
    """An estimate, with enough digits to show its standard error's first."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    digits = max(4, math.ceil(math.log10(max(abs(value), error) / error)) + 2)
    return f"{value:.{min(digits, 16)}g}"


def with_error(value: float, error: float) -> str:
    """An estimate ± its standard error, if it has one."""
    has_error = math.isfinite(value) and error > 0
    return estimate_text(value, error) + (f" ± {error:.3g}" if has_error else "")


def paragraph(text: str) -> str:
    """The text in lines that fit."""
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _shortened(text: str, width: int) -> str:
    """Without its middle, since names often differ only at one end."""
    if len(text) <= width:
        return text
    return text[: width // 2] + "…" + text[len(text) - (width - 1 - width // 2) :]


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def in_parts(rows: Sequence[Sequence[str]], labels: int) -> list[list[list[str]]]:
    """A table, header first, as tables that fit. Each repeats the first `labels` columns."""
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
    """Aligned columns. Of more than `most` rows, the middle is left out.

    Columns that do not fit go into a further table, after the first `labels` again.
    """
    if count <= most:
        rows = [row(i) for i in range(count)]
    else:
        gap = ["…"] + [""] * (len(header) - 1)
        rows = [*map(row, range(most // 2)), gap, *map(row, range(count - most // 2, count))]

    def aligned(part: list[list[str]]) -> str:
        widths = _widths(part)
        return "\n".join((" " * GAP).join(map(str.ljust, cells, widths)).rstrip() for cells in part)

    return "\n\n".join(map(aligned, in_parts([header, *rows], labels)))
