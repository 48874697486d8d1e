"""Unpacking a compressed file, in memory."""

import gzip
import io
import zipfile

from ncjax.cli._errors import InputError, listing

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"


def _is_clutter(member: zipfile.ZipInfo) -> bool:
    """Whether an item of an archive is a folder, or a hidden file that macOS added."""
    return member.is_dir() or member.filename.rpartition("/")[2].startswith(("._", ".DS_Store"))


def is_workbook(content: bytes) -> bool:
    """Whether a zip archive is an Excel workbook."""
    names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    return any(name.startswith("xl/") for name in names)


def unpacked(content: bytes, most: int) -> bytes:
    """Up to `most` bytes of the one file in a gzip or zip archive.

    An Excel workbook, and content that is no archive, are returned whole. Raises `InputError`
    unless a zip holds exactly one file, stored or deflated.
    """
    if content.startswith(GZIP):
        with gzip.open(io.BytesIO(content)) as stream:
            return stream.read(most)
    if not content.startswith(ZIP) or is_workbook(content):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [member for member in archive.infolist() if not _is_clutter(member)]
    if len(members) != 1:
        raise InputError(
            f"the archive holds {len(members)} files ({listing([m.filename for m in members])}): "
            "unpack it and name one, or save the table as xlsx or CSV"
        )
    # For other methods, zipfile expands all that it has read before it applies a limit.
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the archive is not compressed with deflate: unpack it first")
    with archive.open(members[0]) as file:
        return file.read(most)
