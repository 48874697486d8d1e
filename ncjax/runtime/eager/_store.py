"""The folder in which compiled programs are kept.

Loading a program runs its code, so only a folder and files that no other user can write are read.
An entry is a checksum and then its contents. It is written under another name and then renamed, so
that no reader sees half of one. Nothing here raises: a folder that cannot be used only costs time.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pathlib
import stat
import tempfile
from collections.abc import Iterator

SUFFIX = ".program"
# Room for some hundreds of programs. Beyond it, those that were used longest ago are deleted.
MOST_BYTES = 256 * 2**20
CHECKSUM_BYTES = hashlib.sha256().digest_size

_logger = logging.getLogger("ncjax")
_default_parent: str | None = None


@contextlib.contextmanager
def default_parent(path: str | None) -> Iterator[None]:
    """Meanwhile, put the folder in `path` and not in the user's cache folder."""
    global _default_parent
    before, _default_parent = _default_parent, path
    try:
        yield
    finally:
        _default_parent = before


def _folder() -> pathlib.Path | None:
    if (chosen := os.environ.get("NCJAX_CACHE_DIR")) is not None:
        return pathlib.Path(chosen).expanduser() if chosen else None
    parent = _default_parent or os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return pathlib.Path(parent or pathlib.Path.home() / ".cache", "ncjax")


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True  # Windows has no such owner or mode, and a user's own folders are private.
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_once(folder: pathlib.Path) -> None:
    _logger.warning(
        "ncjax keeps no compiled programs in %s, since another user owns it or can write to it: "
        "run chmod 700 on it, or set NCJAX_CACHE_DIR",
        folder,
    )


def _private_folder(create: bool) -> pathlib.Path | None:
    try:
        if (folder := _folder()) is None:
            return None
        if create:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
        _warn_once(folder)
    except (OSError, RuntimeError) as error:  # The second is for a user without a home.
        _logger.debug("no folder for compiled programs: %s", error)
    return None


def _checksum(name: str, contents: bytes) -> bytes:
    """The name is included, so that one entry cannot stand in for another."""
    return hashlib.sha256(name.encode() + contents).digest()


def read(name: str) -> bytes | None:
    """The contents of an entry, if it is there, whole and private."""
    if (folder := _private_folder(create=False)) is None:
        return None
    path = folder / (name + SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, contents = file.read(CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return contents if checksum == _checksum(name, contents) else None


def can_write() -> bool:
    """Whether there is a folder to keep entries in. This creates it."""
    folder = _private_folder(create=True)
    if folder is not None and not os.access(folder, os.W_OK):
        _logger.debug("a program is not kept: %s is read-only", folder)
        return False
    return folder is not None


def write(name: str, contents: bytes) -> None:
    """Keep an entry, if there is a folder and room in it."""
    if (folder := _private_folder(create=True)) is None:
        return
    draft = None
    try:
        # With the same suffix, a draft that a killed process leaves is trimmed like any entry.
        handle, draft = tempfile.mkstemp(suffix=SUFFIX, prefix="draft-", dir=folder)
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(name, contents) + contents)
        os.replace(draft, folder / (name + SUFFIX))
    except OSError as error:
        _logger.debug("a compiled program was not kept: %s", error)
        if draft is not None:
            with contextlib.suppress(OSError):
                os.unlink(draft)
    _trim(folder)


def delete(name: str) -> None:
    """Delete an entry, if it is there."""
    if (folder := _private_folder(create=False)) is not None:
        with contextlib.suppress(OSError):
            (folder / (name + SUFFIX)).unlink()


def _trim(folder: pathlib.Path) -> None:
    """Delete the oldest entries until the rest fit. Another process may be doing the same."""
    entries = []
    with contextlib.suppress(OSError):
        for path in folder.glob("*" + SUFFIX):
            with contextlib.suppress(OSError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
