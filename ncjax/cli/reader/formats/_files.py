"""From a file of any kind to a grid of text cells, labelled by row number."""

import argparse
import contextlib
import io
import sys
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from _ncjax_command import SIZE_LIMIT
from ncjax._extras import import_extra
from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader.formats._archives import GZIP, ZIP, is_workbook, unpacked
from ncjax.cli.reader.formats._grid import CellGrid, check_cells, padded
from ncjax.cli.reader.formats._text import read_text

# A workbook's XML takes about this many times the space of the same table as text.
XML_EXPANSION = 4
UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file: save it as xlsx or CSV",
    GZIP: "compressed twice: unpack it first",
    b"%PDF": "a PDF file, not a table",
}


@contextlib.contextmanager
def _damage_reported(path: str) -> Iterator[None]:
    """Turn any error while reading `path`, except an `ImportError`, into an `InputError`."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None


def _content(path: str) -> bytes:
    """The unpacked bytes of a file, or of standard input for "-".

    Raises `InputError` if they cannot be read, or are over the size limit.
    """
    with _damage_reported(path):
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            content = file.read(SIZE_LIMIT + 1)
        if len(content) <= SIZE_LIMIT:
            content = unpacked(content, SIZE_LIMIT + 1)
    if len(content) > SIZE_LIMIT:
        limit = f"{SIZE_LIMIT >> 20} MB"
        raise InputError(f"the input is over the limit of {limit}: use ncjax.fit on a memory map")
    return content


def _with_names(frame: pd.DataFrame) -> CellGrid:
    """A data frame as a grid of text with a header. The conversion loses no digits."""
    levels = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    values = np.where(frame.notna(), frame.astype(object), "")
    cells = np.frompyfunc(lambda cell: str(cell).strip(), 1, 1)(values)
    header = [list(map(str, level)) for level in zip(*levels, strict=True)]
    return CellGrid(pd.DataFrame(cells, range(1, len(frame) + 1), dtype=object), header)


def _shown(value: Any) -> str:
    """A workbook's cell as text. A superscript gets a ^, or a footnote would pass for a digit."""
    if isinstance(value, list):
        runs = ((getattr(run, "font", None), str(run)) for run in value)
        return "".join("^" * bool(font and font.vertAlign) + text for font, text in runs).strip()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).strip()


def _sheet_rows(page: Any) -> dict[int, list[str]]:
    check_cells((page.max_row or 1) * (page.max_column or 1))
    if hasattr(page, "reset_dimensions"):  # Some programs state too small a size.
        page.reset_dimensions()
    return {i: list(map(_shown, row)) for i, row in enumerate(page.values, 1)}


def _read_workbook(content: bytes, sheet: str | None) -> CellGrid:
    """Read the named sheet of an xlsx workbook, or else the one with over three numbers.

    The result is its cells as text. Any cell that ends in a digit counts as a number. If no sheet
    has so many, the first is read, and if several do, `InputError` is raised. pandas would read a
    cell such as #DIV/0! as a blank, so openpyxl is called directly.
    """
    load = import_extra("openpyxl", "cli").load_workbook
    archive, limit = zipfile.ZipFile(io.BytesIO(content)), XML_EXPANSION * SIZE_LIMIT
    if not is_workbook(content):
        raise InputError("this archive is not an xlsx workbook: unpack it, or save it as xlsx")
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise InputError(f"the workbook unpacks to more than the limit of {limit >> 20} MB")
    # Only the slower of openpyxl's two modes keeps all superscripts apart.
    raised = any(b'"superscript"' in archive.read(name) for name in archive.namelist())
    book = load(io.BytesIO(content), read_only=not raised, data_only=True, rich_text=raised)
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"there is no sheet {sheet!r}: the sheets are {listing(book.sheetnames)}")
    pages = {p.title: _sheet_rows(p) for p in book.worksheets if sheet in (None, p.title)}
    numeric = [n for n in pages if sum(c[-1:].isdigit() for r in pages[n].values() for c in r) > 3]
    if len(numeric) > 1:
        names = listing(numeric)
        raise InputError(f"several sheets hold numbers ({names}): choose one with --sheet")
    return CellGrid(padded(pages[(numeric or list(pages))[0]]))


def _read_parquet(content: bytes) -> CellGrid:
    shape = import_extra("pyarrow.parquet", "cli").read_metadata(io.BytesIO(content))
    check_cells(shape.num_rows * shape.num_columns)
    frame = pd.read_parquet(io.BytesIO(content))
    counts = isinstance(frame.index, pd.RangeIndex) and frame.index.step > 0
    return _with_names(frame.reset_index(drop=counts))


def _read_npy(content: bytes) -> CellGrid:
    array: Any = np.load(io.BytesIO(content), allow_pickle=False)
    check_cells(array.size)
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        found = f"{array.dtype}{list(array.shape)}"
        raise InputError(f"the array must be real, with a column for each series, but is {found}")
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    names = array.dtype.names or [f"column {i + 1}" for i in range(frame.shape[1])]
    return _with_names(frame.set_axis(list(names), axis=1))


def read_grid(options: argparse.Namespace) -> CellGrid:
    """Read `options.file` as a grid of text, telling its format from its content.

    The result holds the cells, indexed by row number, the header rows if the format itself names
    the columns, and the delimiter if the text was split at one.
    """
    content = _content(options.file)
    for magic, what in UNREADABLE.items():
        if content.startswith(magic):
            raise InputError(f"the input is {what}")
    readers = {
        ZIP: lambda content: _read_workbook(content, options.sheet),
        b"PAR1": _read_parquet,
        b"\x93NUMPY": _read_npy,
    }
    for magic, reader in readers.items():
        if content.startswith(magic) and (magic != b"PAR1" or content.endswith(magic)):
            with _damage_reported(options.file), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # openpyxl warns about styles that it drops.
                return reader(content)
    return read_text(content, options)
