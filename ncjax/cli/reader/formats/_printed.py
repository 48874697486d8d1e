"""Reading a printed data frame, whose fields are separated by position and not by a delimiter.

The evidence is a line of names that each end just where a column of the lines below it ends.
"""

import collections
import itertools
import re

import numpy as np

from ncjax.cli._errors import InputError
from ncjax.cli.reader.formats._grid import CellGrid, check_cells, padded

_ELISION = re.compile(
    r"^[ |]*(\.{2,3}|…)([ |]+(\.\.\.|…))+[ |]*$"  # Rows are left out.
    r"|^ {3,}\.\.\. *$"  # The same, in a series.
    r"|\d +\.\.\. +-?\d"  # Columns are left out.
    r"|  \\$",
    re.MULTILINE,
)
_RULE = re.compile(r"^[┌╞├└].*$|^shape: \([\d_]+, \d+\)$", re.MULTILINE)
_SERIES_FOOTER = re.compile(r"^((Name|Freq|Length): .*)?dtype: \w+$", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?[\d.][-\d.,:/e]*")
_TIME = re.compile(r" \d\d:\d\d")


def undecorated(text: str) -> str:
    """Remove the boxes that polars draws, or the line that pandas prints under a series."""
    if "┆" in text:
        return _RULE.sub("", text).replace("┆", "|").replace("│", "|")
    return _SERIES_FOOTER.sub("", text) if "dtype: " in text else text


def check_whole(text: str) -> None:
    """Raise `InputError` if a printed frame is wrapped, or has rows or columns left out.

    The evidence is an ellipsis in place of rows or between numbers, or a backslash that ends a line
    after two spaces.
    """
    if ("..." in text or "…" in text or "\\" in text) and (found := _ELISION.search(text)):
        row = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"row {row} shows that the printed table is cut short or wrapped: save it whole, as CSV"
        )


def _column_ends(lines: list[str]) -> list[int]:
    """The character offsets at which the columns of fixed-width `lines` end.

    A time of day belongs to the date just before it.
    """
    letters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    inked = np.append((letters > ord(" ")).any(axis=0), False)
    ends = np.flatnonzero(inked[:-1] & ~inked[1:]) + 1
    return [end for end in ends.tolist() if not _TIME.match(lines[0], end)]


def _split(line: str, ends: list[int]) -> list[str]:
    return [line[start:end].strip() for start, end in itertools.pairwise([0, *ends])]


def _is_prose(line: str) -> bool:
    """Whether fewer than half of a line's words are numbers or dates."""
    words = line.split()
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) < len(words)


def _ends_of_fields(header: str, body: list[str]) -> tuple[list[int], int] | None:
    """The offsets at which a printed data frame's fields end, and how many fields are its index.

    The header is blank above the index. The result is None if no name ends where a column of the
    `body` does, or if there is no index and the header has as many words as the first line of
    `body`, so that splitting at spaces would do.
    """
    ends = _column_ends(body)
    word_ends = {word.end() for word in re.finditer(r"\S+", header)}
    index = [end for end in ends if not header[:end].strip()]
    named = [end for end in ends if end in word_ends]
    if not named or not (index or len(word_ends) != len(body[0].split())):
        return None
    return index + named, len(index)


def read_printed(text: str) -> CellGrid | None:
    """Read a data frame that was printed in fixed-width columns, as a grid of text cells.

    The grid has a row for each non-blank line, including the header, into which a line of index
    names is merged. The result is None if the text does not look like such a frame, or if it has no
    index and as many header words as fields, so that splitting at spaces suffices.
    """
    lines = {i: line.rstrip() for i, line in enumerate(text.split("\n"), 1) if line.strip()}
    widths = collections.Counter(len(line) for line in lines.values() if " " in line)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    top, *full = (i for i, line in lines.items() if len(line) == width)
    # Only the names of the index come between the header and the body.
    if not full or full[0] > top + 2 or not all(_is_prose(lines[i]) for i in lines if i < top):
        return None
    body = [i for place, i in enumerate(full) if i - place == full[0]]
    found = _ends_of_fields(lines[top], [lines[i] for i in body])
    if not found or not _is_prose(lines.get(body[-1] + 1, "end")):
        return None
    ends, levels = found
    check_cells(len(ends) * len(lines))
    rows = {i: _split(lines[i], ends) for i in (top, *body)}
    if any(re.search(r"  |^[-\d.]+ [-\d.]+$", cell) for row in rows.values() for cell in row):
        return None
    if levels and top + 1 in lines and top + 1 not in rows:
        names = lines.pop(top + 1).split(maxsplit=levels - 1)
        rows[top][: len(names)] = names
    for above, row in itertools.pairwise(rows[i] for i in body):
        for level in range(levels - 1):  # An outer label is printed only when it changes.
            row[level] = row[level] or above[level]
    for i, line in lines.items():  # Titles, notes and further tables.
        if i not in rows:
            fits = len(line) == width and all(line[end : end + 1] in " " for end in ends)
            words = [line.strip()] if _is_prose(line) else line.split()
            rows[i] = _split(line, ends) if fits else words
    return CellGrid(padded(dict(sorted(rows.items()))))
