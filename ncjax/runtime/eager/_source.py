"""Which code is running: a digest of the source, for as long as it can be trusted.

The files say what was imported. A patch or a reload changes the code and not the digest, and a
program that was stored then would give wrong numbers in later processes. So the package's
namespaces are recorded after its import, and the digest is withdrawn once any of them changes.
"""

import hashlib
import pathlib
import sys
from collections.abc import Iterator, Mapping

PACKAGE = pathlib.Path(__file__).parents[2]
# These modules keep state in their globals, and none of their code is traced.
STATEFUL = (
    "ncjax.runtime._forks",
    *(f"{__package__}.{name}" for name in ("_source", "_store", "_naming", "_programs")),
)


def _digest_of_files() -> str | None:
    """A digest of the package's source files, or None if they cannot be read, as when frozen."""
    # An editor's lock file has a name such as ".#plot.py".
    digest, paths = hashlib.sha256(), sorted(PACKAGE.rglob("[!.]*.py"))
    try:
        for path in paths:
            digest.update(f"{path.relative_to(PACKAGE)}\0".encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Taken now: by the first call, a checkout may no longer hold the code that is running.
_digest = _digest_of_files()
# Each module's or class's live namespace, whether it is a class's, and its contents at import.
_records: list[tuple[Mapping[str, object], bool, dict[str, tuple[object, object]]]] = []


def _namespaces() -> Iterator[tuple[Mapping[str, object], bool]]:
    """Yield the namespace of each imported ncjax module and class, and whether it is a class's.

    The modules in STATEFUL, whose globals change in normal use, are left out.
    """
    for name, module in list(sys.modules.items()):
        if name.startswith("ncjax.") and name not in STATEFUL:
            yield vars(module), False
            for value in vars(module).values():
                if isinstance(value, type) and value.__module__ in (name, "ncjax"):
                    yield vars(value), True


def _contents(namespace: Mapping[str, object]) -> dict[str, tuple[object, object]]:
    """A snapshot of a namespace, which maps each name to (value, its `__code__` or None).

    Names that start with two underscores are left out. The code is recorded since IPython's
    autoreload replaces it in place.
    """
    items = [item for item in list(namespace.items()) if not item[0].startswith("__")]
    return {name: (value, getattr(value, "__code__", None)) for name, value in items}


def record_namespaces() -> None:
    """Record the package's namespaces, to detect later patches. A second call does nothing."""
    if not _records:
        _records.extend((space, is_class, _contents(space)) for space, is_class in _namespaces())


def _is_unchanged() -> bool:
    """Whether no ncjax module or class has been patched or reloaded since `record_namespaces`.

    It is False if that has not been called.
    """
    for namespace, is_class, before in _records:
        now = _contents(namespace)
        # A module gains names as others are imported. A class's new name may be an override.
        if is_class and len(now) != len(before):
            return False
        for name, (value, code) in before.items():
            if name not in now or now[name][0] is not value or now[name][1] is not code:
                return False
    return bool(_records)


def source_digest() -> str | None:
    """A digest of ncjax's source, or None if the code was patched or reloaded, or has no files.

    It is also None if `record_namespaces` has not been called. Once None it stays None, since JAX
    may have kept a trace of the changed code.
    """
    global _digest
    if _digest is not None and not _is_unchanged():
        _digest = None
    return _digest
