"""From a file of any kind to a grid of text cells, labelled by row number."""

import argparse
import contextlib
import io
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ncjax._extras import import_extra
from ncjax.cli._arguments import SIZE_LIMIT
from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader.formats._archives import GZIP, ZIP, is_workbook, unpacked
from ncjax.cli.reader.formats._grid import Grid, check_cells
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
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"cannot read {path}: {error}") from None


def _content(path: str) -> bytes:
    too_large = InputError(
        f"the input is over the limit of {SIZE_LIMIT >> 20} MB: use ncjax.fit on a memory map"
    )
    try:
        if path == "-":
            content = sys.stdin.buffer.read(SIZE_LIMIT + 1)
        elif os.path.getsize(path) > SIZE_LIMIT:
            raise too_large
        else:
            with open(path, "rb") as file:
                content = file.read(SIZE_LIMIT + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) <= SIZE_LIMIT:
        with _damage_reported(path):
            content = unpacked(content, SIZE_LIMIT + 1)
    if len(content) > SIZE_LIMIT:
        raise too_large
    return content


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Typed cells as text, which loses no digits, so that one reader serves every format."""
    cells = frame.astype({c: float for c in frame if frame[c].dtype == np.float32}).astype(object)
    return cells.where(frame.notna(), "").map(lambda cell: str(cell).strip()).astype(object)


def _with_names(frame: pd.DataFrame) -> Grid:
    levels = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    cells = _as_text(frame.set_axis(range(frame.shape[1]), axis=1)).set_axis(
        range(1, len(frame) + 1)
    )
    return Grid(cells, [list(map(str, level)) for level in zip(*levels, strict=True)])


def _read_workbook(content: bytes, sheet: str | None) -> Grid:
    import_extra("openpyxl", "cli")
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if not is_workbook(content):
        raise InputError(
            "this archive is not an xlsx workbook: unpack it, or save it as xlsx or CSV"
        )
    if sum(member.file_size for member in members) > XML_EXPANSION * SIZE_LIMIT:
        raise InputError(
            f"the workbook unpacks to more than the limit of {XML_EXPANSION * SIZE_LIMIT >> 20} MB"
        )
    with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
        names = list(map(str, book.sheet_names))
        if sheet is not None and sheet not in names:
            raise InputError(f"there is no sheet {sheet!r}: the sheets are {listing(names)}")
        for page in book.book.worksheets:
            if sheet in (None, page.title):
                check_cells((page.max_row or 1) * (page.max_column or 1))
        frames = {
            name: book.parse(name, header=None, dtype=object, na_filter=False)
            for name in ([sheet] if sheet else names)
        }
    grids = {name: _as_text(frame).set_axis(frame.index + 1) for name, frame in frames.items()}
    numeric = [
        name
        for name, cells in grids.items()
        if sum(c[-1:].isdigit() for c in cells.to_numpy().flat) > 3
    ]
    if len(numeric) > 1:
        raise InputError(
            f"several sheets hold numbers ({listing(numeric)}): choose one with --sheet"
        )
    return Grid(grids[(numeric or list(grids))[0]])


def _read_parquet(content: bytes) -> Grid:
    shape = import_extra("pyarrow.parquet", "cli").read_metadata(io.BytesIO(content))
    check_cells(shape.num_rows * shape.num_columns)
    frame = pd.read_parquet(io.BytesIO(content))
    return _with_names(frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index())


def _read_npy(content: bytes) -> Grid:
    array: Any = np.load(io.BytesIO(content), allow_pickle=False)
    check_cells(array.size)
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        raise InputError(
            "the array must be real, with a column for each series, "
            f"but is {array.dtype}{list(array.shape)}"
        )
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    return _with_names(
        frame if array.dtype.names else frame.rename(columns=lambda i: f"column {i + 1}")
    )


def read_grid(options: argparse.Namespace) -> Grid:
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
                warnings.simplefilter("ignore")  # openpyxl's, about styles that it drops.
                return reader(content)
    return read_text(content, options)
