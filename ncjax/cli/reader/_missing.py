"""Numbers that stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from ncjax.cli._errors import listing, say
from ncjax.cli.reader._numbers import Notation, parse

# Kenneth French's code. As a return in per cent, it would be the loss of everything.
USUAL_CODE = -99.99
# Other codes are only pointed out, if they are this many times the size of every other value.
OUTLYING = 3
_NINES = re.compile(r"-99+(\.9+)?|999+(\.9+)?")


def _is_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}"))


def _given_values(codes: Sequence[str], notation: Notation) -> list[float]:
    """A code may be typed with a decimal point, whatever the file has."""
    mark = notation.given or notation.evident or "."
    readings = ((parse(code, m) for m in (mark if "," in code else ".", ",")) for code in codes)
    found = (next((value for value in pair if value is not None), None) for pair in readings)
    return [value for value in found if value is not None]


def _equal(values: np.ndarray, code: float) -> np.ndarray:
    """Equal to the code as it is written, or as float32 rounds it."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(code))
    return (values == code) | (values == (code if code.is_integer() else rounded))


def _suspects(values: np.ndarray) -> list[float]:
    if np.isnan(values).all():
        return []
    ends = [end for end in (np.nanmin(values), np.nanmax(values)) if _is_nines(end)]
    rest = np.abs(values[~np.isnan(values) & ~np.isin(values, ends)]) if ends else []
    return [end for end in ends if len(rest) and abs(end) > OUTLYING * max(rest)]


def blank_codes(columns: dict[str, np.ndarray], codes: Sequence[str], notation: Notation) -> None:
    """Put NaN in place of the `codes` that are numbers, and of the usual one."""
    given, blanked, kept, suspects = _given_values(codes, notation), 0, [], set()
    for name, values in columns.items():
        for code in given:
            values[_equal(values, code)] = np.nan
        if (usual := _equal(values, USUAL_CODE)).any():
            # Where the data reach further down, it is a value like any other.
            if all(map(_is_nines, np.unique(values[values < USUAL_CODE]))):
                values[usual] = np.nan
                blanked += int(usual.sum())
            else:
                kept.append(name)
        suspects.update(_suspects(values))
    if blanked:
        say(f"Read {USUAL_CODE} as a missing value, in {blanked:,} cell{'s' * (blanked > 1)}.")
    if kept:
        say(
            f"Kept {USUAL_CODE} in {listing(kept)}, where there are lower values. "
            f"If it marks a missing value, give --na {USUAL_CODE}."
        )
    for value in sorted(suspects):
        say(f"Hint: if {value:.7g} marks a missing value, give --na {value:.7g}.")
