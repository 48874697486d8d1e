"""The folder in which compiled programs are kept.

Loading a program runs its code, so only a folder and files that no other user can write are read.
Each file holds a checksum and then its contents. It is written under another name and then renamed,
so that no reader sees half of one. Nothing here raises: a folder that cannot be used only costs
time.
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
    """A context in which the folder of programs defaults to `path`/ncjax, if `path` is given."""
    global _default_parent
    before, _default_parent = _default_parent, path
    try:
        yield
    finally:
        _default_parent = before


def _folder() -> pathlib.Path | None:
    """The path of the folder of programs, or None if an empty NCJAX_CACHE_DIR turns storing off."""
    if (chosen := os.environ.get("NCJAX_CACHE_DIR")) is not None:
        return pathlib.Path(chosen).expanduser() if chosen else None
    parent = _default_parent or os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return pathlib.Path(parent or pathlib.Path.home() / ".cache", "ncjax")


def _is_private(status: os.stat_result) -> bool:
    """Whether a file or folder belongs to this user, and no other can write to it."""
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
    """The folder of programs, or None if it is turned off, missing or not private."""
    try:
        if (folder := _folder()) is None:
            return None
        if create:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
        _warn_once(folder)
    except (OSError, RuntimeError) as error:  # RuntimeError: the user has no home folder.
        _logger.debug("no folder for compiled programs: %s", error)
    return None


def _checksum(name: str, contents: bytes) -> bytes:
    """A checksum of a file's name and contents, so that one file cannot stand in for another."""
    return hashlib.sha256(name.encode() + contents).digest()


def read(name: str) -> bytes | None:
    """The contents stored under `name`, or None if the file is missing, corrupt or not private."""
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
    """Whether programs can be stored. The folder is created if it does not exist."""
    folder = _private_folder(create=True)
    if folder is not None and not os.access(folder, os.W_OK):
        _logger.debug("a program is not kept: %s is read-only", folder)
        return False
    return folder is not None


def write(name: str, contents: bytes) -> None:
    """Store `contents` under `name` if possible, and then trim the folder to MOST_BYTES."""
    if (folder := _private_folder(create=True)) is None:
        return
    draft = None
    try:
        # With the same suffix, a draft that a killed process leaves is trimmed like any file.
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
    """Delete the file stored under `name`, if there is one."""
    if (folder := _private_folder(create=False)) is not None:
        with contextlib.suppress(OSError):
            (folder / (name + SUFFIX)).unlink()


def _trim(folder: pathlib.Path) -> None:
    """Delete the least recently used files until the rest fit. Other processes may do so too."""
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
