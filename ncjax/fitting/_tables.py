"""Tables of estimates, as text and as DataFrames."""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np

from ncjax._extras import import_extra

if TYPE_CHECKING:
    from pandas import DataFrame

# A table of more rows than this shows the first and the last.
MOST_ROWS = 20


def series_labels(names: tuple[Hashable, ...] | None, shape: tuple[int, ...]) -> list[Hashable]:
    """The series' names or, without any, their indices in the batch."""
    if names is not None and len(names) == math.prod(shape):
        return list(names)
    return list(np.ndindex(shape)) if len(shape) > 1 else list(range(math.prod(shape)))


def frame_of(columns: dict[str, np.ndarray], labels: list[Hashable]) -> "DataFrame":
    """A row for each label."""
    pandas = import_extra("pandas", "pandas")
    index = pandas.Index(labels)
    return pandas.DataFrame(columns, index.rename("series") if index.nlevels == 1 else index)


def with_error(value: float, error: float) -> str:
    """An estimate ± its standard error, with enough digits to show the error's first."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    digits = max(4, math.ceil(math.log10(max(abs(value), error) / error)) + 2)
    return f"{value:.{min(digits, 16)}g} ± {error:.3g}"


def text_table(
    header: list[str], row: Callable[[int], list[str]], count: int, most: int = MOST_ROWS
) -> str:
    """Aligned columns. Of more than `most` rows, the middle is left out."""
    if count <= most:
        rows = [row(i) for i in range(count)]
    else:
        gap = ["…"] + [""] * (len(header) - 1)
        rows = [*map(row, range(most // 2)), gap, *map(row, range(count - most // 2, count))]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in (header, *rows))
    return "\n".join(lines)
