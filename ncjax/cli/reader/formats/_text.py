"""Decoding a text file and splitting it into cells."""

import argparse
import codecs
import csv
import io
import re
from collections.abc import Iterator

from ncjax.cli._errors import InputError, say
from ncjax.cli.reader._numbers import NUMBER_WITH_COMMAS
from ncjax.cli.reader.formats._grid import CellGrid, check_cells, padded
from ncjax.cli.reader.formats._json import is_json, read_json
from ncjax.cli.reader.formats._printed import check_whole, read_printed, undecorated

# Lines that are read to find the delimiter.
SAMPLE_LINES = 200
# Byte order marks. UTF-32's come first, since one of them starts with one of UTF-16's.
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
# A line that is no evidence of the delimiter.
COMMENT = re.compile(r"^ *(#|//|!|%(?!-?\d)|[;*] [^\W\d]|-- [^\W\d]).*\n", re.MULTILINE)


def _decode(content: bytes, encoding: str | None) -> str:
    """Decode bytes to text with Unix line endings, detecting the encoding if none is given."""
    start = content[:4096]
    found = next((name for mark, name in MARKS.items() if start.startswith(mark)), "utf-8")
    if found == "utf-8" and start.count(0) > len(start) / 4:
        found = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or found)
    except UnicodeError as error:
        if encoding or found != "utf-8":
            message = f"cannot decode the input ({error}): name its encoding with --encoding"
            raise InputError(message) from None
        # The code page changes only names and signs, so this guess cannot change a number.
        say("The input is not UTF-8, so it is read as Windows-1252 (see --encoding).")
        text = content.decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("the input is not text, xlsx, Parquet or .npy")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row, except blank rows and Markdown code fences.

    Without a delimiter there is one column. Raises `InputError` if a row cannot be split, or a
    quotation makes it span more than six lines.
    """
    reader = csv.reader(io.StringIO(text), delimiter=delimiter or "\0", skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if number < reader.line_num - 5:
                raise InputError(f"row {number} opens a quotation mark that it does not close")
            if any(cells) and not cells[0].startswith("```"):
                yield number, cells[:-1] if delimiter == " " and not cells[-1] else cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"cannot split row {number} ({error}): try --delimiter") from None


def _splits(lines: list[str], delimiter: str) -> bool:
    """Whether most lines have more than one field."""
    if 2 * sum(delimiter in line for line in lines) <= len(lines):
        return False  # A long line would be too long a field for the csv module.
    return 2 * sum(len(cells) > 1 for _, cells in _rows("\n".join(lines), delimiter)) > len(lines)


def _find_delimiter(text: str, decimal: str | None) -> str | None:
    """Guess the field delimiter from the first lines, or return None for a single column.

    A comma or space that seems to lie inside numbers is not taken. `decimal` is `--decimal`. Raises
    `InputError` if lines such as 1,5 could be one number or two.
    """
    sample = COMMENT.sub("", text[: 2**22]) + "\n"
    lines = [line.strip(" ") for line in sample.split("\n", SAMPLE_LINES)[:-1] if line.strip()]
    for delimiter in "\t;|":
        if _splits(lines, delimiter):
            return delimiter
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)]
    with_commas = [line for line in numeric if "," in line]
    if with_commas and all(NUMBER_WITH_COMMAS.fullmatch(line) for line in with_commas):
        words = lines[: lines.index(numeric[0])]
        two_names = bool(words) and "," in words[-1]
        if decimal or (words and not two_names) or any(re.search(r",0\d", x) for x in with_commas):
            return "," if two_names and decimal != "," else None
        if not words:
            raise InputError(
                f"{with_commas[0]!r} could be one number or two: give --decimal , or --decimal . "
                "for one column, or --delimiter , for two"
            )
    spaced_numbers = all(re.fullmatch(r"-?\d{1,3}( \d{3})*([.,]\d+)?", line) for line in numeric)
    decimals = all(re.fullmatch(r"[^,]*\d,\d+( +-?\d+,\d+)+", line) for line in with_commas)
    if _splits(lines, ",") and not (with_commas and decimals):
        return ","
    return " " if _splits(lines, " ") and not (numeric and spaced_numbers) else None


def read_text(content: bytes, options: argparse.Namespace) -> CellGrid:
    """Read JSON, a printed data frame or delimited text as a grid of cells.

    `options` supplies the command line's `encoding`, `delimiter`, `decimal` and `sheet`. The result
    holds the cells, indexed by row number, any header that JSON names, and the delimiter if the
    text was split at one.
    """
    text, delimiter = _decode(content, options.encoding), options.delimiter
    if not delimiter and is_json(text):
        return read_json(text, options.sheet)
    text = undecorated(text)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint.
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(text, options.decimal)
    # A stray quotation mark in a comment would swallow the lines below it.
    text = COMMENT.sub(lambda c: c[0].replace('"', "") if c[0].count('"') % 2 else c[0], text)
    check_cells(text.count("\n") + text.count(delimiter or "\0"))
    if delimiter in (" ", "|", None):
        check_whole(text)
    if delimiter in (" ", None) and (printed := read_printed(text)):
        return printed
    return CellGrid(padded(dict(_rows(text, delimiter))), None, delimiter)
