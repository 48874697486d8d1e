"""Numbers that stand for a missing value."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from ncjax.cli._errors import counted, listing, say
from ncjax.cli.reader._numbers import Notation, parse

# The code in Kenneth French's data library. As a return in per cent, it would be a total loss.
USUAL_CODE = -99.99
# Other codes are only pointed out, if they are this many times the size of every other value.
OUTLYING = 3
_NINES = re.compile(r"-99+(\.9+)?|999+(\.9+)?")


def _is_nines(value: float) -> bool:
    """Whether a value is all nines like a missing-value code: -99, -99.9 or 999, but not 99."""
    return bool(_NINES.fullmatch(f"{value:.7g}"))


def declared_codes(titles: np.ndarray) -> list[str]:
    """The missing-value codes, such as "-99.99", that the rows above a table declare.

    Only negative numbers made of nines are found, and only in a row with the word "missing".
    """
    lines = [line for line in map(" ".join, titles) if "missing" in line.lower()]
    return re.findall(r"(?<![\w.])-99+(?:\.9+)?(?!\.?\d)", " ".join(lines))


def _given_values(codes: Sequence[str], notation: Notation) -> list[float]:
    """The numbers among the missing-value `codes` of `--na`, as floats.

    A code may use a decimal point, whatever mark the file uses.
    """
    mark = notation.given or notation.evident or "."
    readings = ((parse(code, m) for m in (mark if "," in code else ".", ",")) for code in codes)
    found = (next((value for value in pair if value is not None), None) for pair in readings)
    return [value for value in found if value is not None]


def _equal(values: np.ndarray, code: float) -> np.ndarray:
    """A mask of the values that equal `code` or, if it is not whole, its rounding to float32."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(code))
    return (values == code) | (values == (code if code.is_integer() else rounded))


def _suspects(values: np.ndarray) -> list[float]:
    """The values that may be missing-value codes, such as -999, among the minimum and maximum.

    Each counts if it is written with nines alone (-99 or 999, but not 99), and is over three times
    the size of every other value. Without other values, the result is empty.
    """
    ends = [end for end in (np.fmin.reduce(values), np.fmax.reduce(values)) if _is_nines(end)]
    rest = np.abs(values[~np.isnan(values) & ~np.isin(values, ends)]) if ends else values[:0]
    return [end for end in ends if len(rest) and abs(end) > OUTLYING * rest.max()]


def blank_codes(
    columns: dict[str, np.ndarray], given: list[str], declared: list[str], notation: Notation
) -> None:
    """Replace missing-value codes by NaN, in place, and print hints on values that may be codes.

    The codes are those `given` with `--na` and those `declared` in the file. -99.99 is one too,
    except in a column with lower values that are not themselves all nines. A hint is for an outlier
    made of nines, such as -999, which is kept. Notes also say what was replaced without `--na`, and
    where -99.99 was kept.
    """
    codes, stated = _given_values(given, notation), list(map(float, declared))
    blanked: collections.Counter[float] = collections.Counter()
    kept, suspects = [], set()
    for name, values in columns.items():
        for code in codes:
            values[_equal(values, code)] = np.nan
        for code in (*stated, USUAL_CODE):
            if not (found := _equal(values, code)).any():
                continue
            # Where the data reach further down, the usual code is a value like any other.
            if code in stated or all(map(_is_nines, np.unique(values[values < code]))):
                values[found] = np.nan
                blanked[code] += int(found.sum())
            else:
                kept.append(name)
        suspects.update(_suspects(values))
    for code, count in blanked.items():
        say(f"Read {code:.7g} as a missing value, in {counted(count, 'cell')}.")
    if kept:
        say(
            f"Kept {USUAL_CODE} in {listing(kept)}, where there are lower values. "
            f"If it marks a missing value, give --na {USUAL_CODE}."
        )
    for value in sorted(suspects):
        say(f"Hint: if {value:.7g} marks a missing value, give --na {value:.7g}.")
