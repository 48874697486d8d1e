"""Numbers as people and spreadsheets write them."""

import math
import re
import shlex
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ncjax.cli._errors import InputError, say

MISSING = {"", ".", "..", "-", "--", "–", "—", "?"}
MISSING |= {"na", "n/a", "#n/a", "n.a.", "nan", "<na>", "nat", "nd", "null", "none", "#nv"}
SUFFIXES = {"K": 1e3, "M": 1e6, "B": 1e9}
_CURRENCY = re.compile(r"(?:[A-Z]{1,2})?[$€£¥₹₩₽]|\b(?:USD|EUR|GBP|JPY|CHF)\b|%")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{2}})*(?:[{group} '’]\d{{3}})+|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
NUMBER_WITH_COMMAS = re.compile(
    r"[-+$€£]*(\d+(\.\d{3})*,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?)%?"
)
# Full-width letters, minus signs and spaces. Unicode's own rules would also make 102¹ of 1021.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–﹣￥￡\xa0\u2002\u2003\u2007\u2008\u2009\u200a\u202f\u3000", "---¥£" + " " * 9
)
_FOOTNOTE = r"[*†‡§ªº¹²³ʰ-˿ᴬ-ᶿ⁰-₟①-⓿]+|\^\w+|\[\w\w?\]|\(\w\w?\)"
# What stands in a number's place: a spreadsheet's error, an infinity, or a number with a mark.
_SPOILT = re.compile(
    r"#[^\s,;]+[!?]|#N/\w.*|#{3,}|#GETTING_DATA|Err:\d+|(?i:[-+]?(inf(inity)?|∞))"
    rf"|[-+−$€£]*\d[\d.,]*%? ?({_FOOTNOTE})|({_FOOTNOTE})\d[\d.,]*"
    r"|-?\d+[.,]\d+ *([abcefpr]|\(.*\)|#.*)"
)
# The most codes for a missing value that one message suggests.
SUGGESTED_CODES = 6


class Notation(NamedTuple):
    """What is known of a file's decimal mark.

    Attributes:
        given: The mark that `--decimal` gives, if any.
        evident: The mark that the file as a whole shows, if any.
        points_group: Whether a point may separate thousands in such a file, so 1.234 may be 1234.
    """

    given: str | None
    evident: str | None
    points_group: bool


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def parse(cell: str, mark: str) -> float | None:
    """The number in a cell whose decimal mark is `mark`, or None if it holds none.

    Thousands separators, currency signs and % are dropped. (5) and 5- are negative, and a suffix K,
    M or B multiplies.
    """
    text = cell.translate(_PLAIN).lstrip("='").strip('"\u200b\u200e')
    text = re.sub(r"^([-+(]) +", r"\1", _CURRENCY.sub("", text).strip())
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):
        text = "-" + text.removesuffix("-").strip("() ")
    factor = SUFFIXES.get(text[-1:], 1)
    text = text[:-1] if factor > 1 else text
    if not _FORMS[mark].fullmatch(text):
        return None
    return factor * float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_corrupt(cell: str) -> bool:
    """Whether a cell holds a spreadsheet error, an infinity, or a number with a footnote mark."""
    return bool(_SPOILT.fullmatch(cell))


def unmarked_years(row: np.ndarray) -> np.ndarray:
    """A row with footnote marks removed from its years, so that 2023* becomes 2023."""
    return np.array([re.sub(rf"^(\d{{4}}) ?({_FOOTNOTE})$", r"\1", cell) for cell in row], object)


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, "." or ",", under which more of the cells are numbers, or None on a tie."""
    votes = sum((parse(cell, ",") is None) - (parse(cell, ".") is None) for cell in cells)
    return "." if votes > 0 else "," if votes < 0 else None


def _plain(cells: np.ndarray) -> np.ndarray | None:
    """The cells as floats, by a fast path. None if any is infinite or not a plain number."""
    try:
        values = cells.astype(float)
    except ValueError:
        return None
    return None if np.isinf(values).any() or "_" in "".join(cells) else values


def plain_values(cells: np.ndarray) -> np.ndarray:
    """Parse cells of text as floats, with a point as the decimal mark and NaN where that fails."""
    values = _plain(cells)
    return np.array([parse(cell, ".") for cell in cells], float) if values is None else values


def _advice(cell: str, cells: np.ndarray, mark: str | None, top: int | None) -> str:
    """The remedy to append to the error for a `cell` that is not a number. It may be empty.

    It suggests `--decimal` for a number with the other decimal mark, and `--na` for a spreadsheet
    error or a cell without digits. For other text it suggests `--header`, if `top` gives the row's
    number. `cells` is the whole column, and `mark` its decimal mark.
    """
    if is_number(cell):
        wrong_mark = parse(cell, mark or ".") is None
        return f" with the decimal mark {mark!r} (see --decimal)" if wrong_mark else ""
    words = [text for text in dict.fromkeys(cells) if re.fullmatch(r"#.*|Err:.*|\D*", text)]
    if cell not in words:  # The cell holds a value, which --na would lose.
        return f"; if the row holds names, give --header {top}" if top else ""
    flags = [f"--na {shlex.quote(word[:40])}" for word in words][:SUGGESTED_CODES]
    return f"; if it marks a missing value or is no data, give {' '.join(flags)}"


def read_column(name: str, cells: pd.Series, notation: Notation) -> np.ndarray:
    """Parse a column's cells as numbers. Raises `InputError` if one is unreadable or ambiguous.

    The decimal mark is the one given, or else the one that the column shows, or else the file's. A
    % sign is dropped without scaling, and a note is printed if only some non-zero numbers have one.
    """
    rows, texts = cells.index, cells.to_numpy()
    given, evident, points_group = notation
    pointed = given == "." or not (given or points_group or evident == ",")
    if pointed and (values := _plain(texts)) is not None:
        return values
    mark = given or evident_mark(texts) or evident
    numbers = []
    for row, cell in zip(rows, texts, strict=True):
        value = parse(cell, mark or ".")
        if value is None or math.isinf(value):
            top = row if row == rows[0] and name.startswith("column ") else None
            raise InputError(
                f"row {row}, column {name!r}: {cell[:40]!r} is not a finite number"
                + _advice(cell, texts, mark, top)
            )
        if mark is None and ("," in cell or points_group) and parse(cell, ",") not in (None, value):
            raise InputError(
                f"row {row}, column {name!r}: {cell!r} could have a decimal mark or a thousands "
                "separator: give --decimal . or --decimal ,"
            )
        numbers.append(value)
    if len({"%" in cell for cell, value in zip(texts, numbers, strict=True) if value}) > 1:
        say(f"Only some numbers of {name!r} have a % sign. None was scaled, so check their units.")
    return np.array(numbers)
