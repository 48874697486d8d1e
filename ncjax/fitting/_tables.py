"""Plain-text tables of estimates."""

import math
from collections.abc import Callable


def with_error(value: float, error: float) -> str:
    """An estimate ± its standard error, with enough digits to show the error's first."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    digits = max(4, math.ceil(math.log10(max(abs(value), error) / error)) + 2)
    return f"{value:.{min(digits, 16)}g} ± {error:.3g}"


def layout(header: list[str], row: Callable[[int], list[str]], count: int, most: int) -> str:
    """Aligned columns. Of more than `most` rows, the middle is left out."""
    if count <= most:
        rows = [row(i) for i in range(count)]
    else:
        gap = ["…"] + [""] * (len(header) - 1)
        rows = [*map(row, range(most // 2)), gap, *map(row, range(count - most // 2, count))]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in (header, *rows))
    return "\n".join(lines)
