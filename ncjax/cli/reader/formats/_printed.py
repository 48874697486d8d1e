"""A data frame as it is printed, where position and not a delimiter parts the fields.

The evidence is a line of names that each end just where a column of the lines below it ends.
"""

import collections
import itertools
import re

import numpy as np

from ncjax.cli._errors import InputError
from ncjax.cli.reader.formats._grid import Grid, check_cells, padded

_ELISION = re.compile(r"^[ |]*(\.{2,3}|…)([ |]+(\.\.\.|…))+[ |]*$| (\.\.\.|…) .*\d$|  \\$", re.M)
_RULE = re.compile(r"^[┌╞├└].*$|^shape: \([\d_]+, \d+\)$", re.M)
_TIME = re.compile(r" \d\d:\d\d")


def without_boxes(text: str) -> str:
    """A frame that is drawn in boxes, as polars prints it, with plain bars for delimiters."""
    if "┆" not in text:
        return text
    return _RULE.sub("", text).replace("┆", "|").replace("│", "|")


def check_whole(text: str) -> None:
    """A long or wide frame is printed with its middle left out, or wrapped."""
    if ("..." in text or "…" in text or "\\" in text) and (found := _ELISION.search(text)):
        row = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"row {row} shows that the printed table is cut short or wrapped: save it whole, as CSV"
        )


def _column_ends(lines: list[str]) -> list[int]:
    """Where the columns end. A time of day belongs to the date just before it."""
    letters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    inked = np.append((letters > ord(" ")).any(axis=0), False)
    ends = np.flatnonzero(inked[:-1] & ~inked[1:]) + 1
    return [int(end) for end in ends if not _TIME.match(lines[0], end)]


def _split(line: str, ends: list[int]) -> list[str]:
    return [line[start:end].strip() for start, end in itertools.pairwise([0, *ends])]


def read_printed(text: str) -> Grid | None:
    """The frame, or None if the text is not one or if spaces alone would split it rightly."""
    lines = {i: line.rstrip() for i, line in enumerate(text.split("\n"), 1) if line.strip()}
    widths = collections.Counter(len(line) for line in lines.values() if " " in line)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    top, *body = (i for i, line in lines.items() if len(line) == width)
    # Only the names of the index come between the header and the body.
    if not body or body[0] > top + 2 or any(len(line) > width for line in lines.values()):
        return None
    header, ends = lines[top], _column_ends([lines[i] for i in body])
    word_ends = {word.end() for word in re.finditer(r"\S+", header)}
    index = [end for end in ends if not header[:end].strip()]
    named = [end for end in ends if end in word_ends]
    if not named or not (index or len(word_ends) != len(lines[body[0]].split())):
        return None
    check_cells(len(ends) * len(body))
    rows = {i: _split(lines[i], index + named) for i in (top, *body)}
    if any(re.search(r"  |^[-\d.]+ [-\d.]+$", cell) for row in rows.values() for cell in row):
        return None
    if index and top + 1 in lines and top + 1 not in rows:
        names = lines.pop(top + 1).split(maxsplit=len(index) - 1)
        rows[top][: len(names)] = names
    if any(i not in rows for i in lines if top < i < body[-1]):
        return None
    for above, row in itertools.pairwise(rows[i] for i in body):
        for level in range(len(index) - 1):  # An outer label is printed only when it changes.
            row[level] = row[level] or above[level]
    notes = {i: [line] for i, line in lines.items() if i not in rows}
    if any(i > top and not re.search(r"[^\W\d]{3}", note) for i, (note,) in notes.items()):
        return None
    return Grid(padded(dict(sorted((rows | notes).items()))))
