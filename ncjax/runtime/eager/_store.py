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
    """A context in which compiled programs are cached in `path`/ncjax, unless `path` is None.

    The environment variable NCJAX_CACHE_DIR still takes precedence.
    """
    global _default_parent
    before, _default_parent = _default_parent, path
    try:
        yield
    finally:
        _default_parent = before


def _folder() -> pathlib.Path | None:
    """The path of the cache folder for compiled programs, or None if NCJAX_CACHE_DIR is empty.

    That variable gives the path if it is set. Otherwise the folder is `ncjax`, within the path
    given to `default_parent` or else the user's cache folder.
    """
    if (chosen := os.environ.get("NCJAX_CACHE_DIR")) is not None:
        return pathlib.Path(chosen).expanduser() if chosen else None
    parent = _default_parent or os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return pathlib.Path(parent or pathlib.Path.home() / ".cache", "ncjax")


def _is_private(status: os.stat_result) -> bool:
    """Whether a file or folder belongs to this user, and no other can write to it.

    On Windows, which has no such owner or mode, the answer is always True.
    """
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
    """The cache folder for compiled programs, which is first made if `create` is true.

    Returns None if caching is turned off, or the folder is missing or cannot be reached. If another
    user owns it or can write to it, the result is None too, and one warning is logged.
    """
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
    """The bytes of the compiled program that is cached on disk under `name`, or None.

    The result is None if caching is off, the file is missing, unreadable or corrupt, or another
    user owns or can write to the file or its folder. Reading marks the file as recently used.
    """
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
    """Whether there is a private, writable cache folder in which to store compiled programs.

    The folder is created if it is missing, unless caching is turned off.
    """
    folder = _private_folder(create=True)
    if folder is not None and not os.access(folder, os.W_OK):
        _logger.debug("a program is not kept: %s is read-only", folder)
        return False
    return folder is not None


def write(name: str, contents: bytes) -> None:
    """Store a compiled program's `contents` in the cache folder under `name`, if possible.

    The least recently used files are then deleted until the folder holds at most MOST_BYTES.
    """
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
    """Delete the compiled program that is cached on disk under `name`, if there is one."""
    if (folder := _private_folder(create=False)) is not None:
        with contextlib.suppress(OSError):
            (folder / (name + SUFFIX)).unlink()


def _trim(folder: pathlib.Path) -> None:
    """Delete the least recently used compiled programs in `folder`, to leave at most MOST_BYTES.

    Errors are ignored, since other processes may be doing the same.
    """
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
