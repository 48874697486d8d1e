"""Cache keys for stored programs: a name that is equal wherever the program would be the same."""

import dataclasses
import enum
import functools
import hashlib
import itertools
import logging
import os
import pathlib
import platform
import sys
import types
from collections.abc import Hashable

import jax
import jaxlib
import numpy as np
import optax
from jax.extend.backend import get_compile_options

from ncjax.runtime.eager._host import host_device
from ncjax.runtime.eager._source import PACKAGE, source_digest

# Every JAX setting is assumed to affect a program, unless its name starts with "jax_" and one of
# these. A harmless setting that is missing here costs a compilation, but one that is listed wrongly
# gives wrong numbers.
HARMLESS_SETTINGS = (
    # Logs, dumps and tracebacks.
    *("log_checkpoint", "log_compiles", "logging", "debug_log", "compiler_detailed_logging"),
    *("dump_ir", "include_debug_info", "explain_cache", "pprint", "captured_constants"),
    *("traceback", "tracer_error", "include_full_tracebacks", "send_traceback", "source_url"),
    "hlo_source_file",
    # Checks, which can refuse a program but never change one.
    *("transfer_guard", "thread_guard", "array_garbage", "numpy_dtype_promotion", "no_tracing"),
    *("numpy_rank_promotion", "check_tracer_leaks", "enable_checks", "legacy_prng_key"),
    # JAX's own cache of programs.
    *("compilation_cache", "enable_compilation_cache", "persistent_cache", "raise_persistent"),
    # Which devices there are. A program's own device is in its name.
    *("default_device", "platform_name", "platforms", "num_cpu_devices", "cuda_visible"),
    *("rocm_visible", "cpu_enable_async_dispatch"),
    # Communication between hosts.
    *("cross_host", "distributed", "mtls", "share_binary", "cpu_get_", "cpu_collectives"),
    # Parts of JAX that no program of ours uses. Some define their settings only when imported.
    *("pallas", "mosaic", "export", "serialization_version", "bcoo", "ragged_dot"),
)
SETTINGS = sorted(
    name
    for name in jax.config.values
    if not name.removeprefix("jax_").startswith(HARMLESS_SETTINGS)
)
# The lines of /proc/cpuinfo that say which instructions there are, on x86 and on ARM.
PROCESSOR_LINES = ("model name", "flags", "Features", "CPU part")

_logger = logging.getLogger("ncjax")


class ForeignCodeError(Exception):
    """Raised for code from outside ncjax, whose changes a stored program's name cannot track."""


@functools.cache
def _processor() -> str:
    """Text that identifies the operating system, the architecture and the CPU's features.

    Where the features cannot be read, the machine's host name stands in for them.
    """
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
            first = itertools.takewhile(str.strip, file)
            features = "".join(line for line in first if line.startswith(PROCESSOR_LINES))
    except OSError:
        features = ""
    return f"{sys.platform} {platform.machine()} {features or platform.node()}"


def settings() -> str:
    """This thread's values of the JAX settings that may affect a compiled program, as one string.

    They are returned as text, since some may not be hashable.
    """
    values = jax.config.values
    return repr([values[name] for name in SETTINGS])


try:  # The settings that `jax.jit` keys its own programs by. No public function gives them.
    from jax._src.config import trace_context as _trace_context
except ImportError:
    _trace_context = settings


@functools.lru_cache
def _settings_within(_: Hashable) -> str:
    """The JAX settings that affect compilation, as text. The argument is only the cache's key."""
    return settings()


def remembered_settings() -> str:
    """The JAX settings that affect compilation, as text, from a cache to keep small calls quick.

    They are read again when JAX's trace context changes, as when `jax.jit` would retrace. If this
    JAX does not reveal that context, they are read at every call.
    """
    return _settings_within(_trace_context())


def _xla_flags() -> object:
    """A pair: the flags that XLA is using, serialised, and the present XLA_FLAGS or None.

    XLA reads that environment variable once, so the two can differ. The present value matters since
    ncjax leaves alone any compiler option that it names.
    """
    # Blank options hold XLA's flags alone. JAX's also hold harmless settings, such as its folders.
    blank = type(get_compile_options(num_replicas=1, num_partitions=1))()
    return blank.SerializeAsString(), os.environ.get("XLA_FLAGS")


def _own_name(thing: type | types.FunctionType) -> str:
    """The qualified name of a class or function of ncjax. Any other raises `ForeignCodeError`."""
    if thing.__module__.partition(".")[0] != "ncjax":
        raise ForeignCodeError(thing)
    return f"{thing.__module__}.{thing.__qualname__}"


def _spelled(thing: object) -> object:
    """`thing` as nested lists of strings that are the same in every process.

    Classes and functions appear by name, since the source's digest covers their code. Anything that
    cannot be written in this way raises `ForeignCodeError`.
    """
    if thing is None or type(thing) in (bool, int, float, str) or isinstance(thing, np.dtype):
        return repr(thing)
    if thing is tuple or thing is list or thing is dict:
        return repr(thing)
    if isinstance(thing, type):
        return _own_name(thing)
    if isinstance(thing, types.FunctionType):
        if not pathlib.Path(thing.__code__.co_filename).is_relative_to(PACKAGE):
            raise ForeignCodeError(thing)  # A wrapper may have taken the name of one of ours.
        enclosed = [cell.cell_contents for cell in thing.__closure__ or ()]
        bound = enclosed, thing.__defaults__, thing.__kwdefaults__
        return [_own_name(thing), str(thing.__code__.co_firstlineno), _spelled(bound)]
    if isinstance(thing, functools.partial):
        return _spelled((thing.func, thing.args, thing.keywords))
    if isinstance(thing, jax.tree_util.PyTreeDef):
        return _spelled((thing.node_data(), thing.children()))
    if isinstance(thing, frozenset):
        return sorted(repr(_spelled(item)) for item in thing)
    if isinstance(thing, enum.Enum):
        parts: list[object] = [thing.name]
    elif dataclasses.is_dataclass(thing):
        parts = [getattr(thing, field.name) for field in dataclasses.fields(thing) if field.compare]
    elif isinstance(thing, tuple | list | dict):
        parts = list(thing.items() if isinstance(thing, dict) else thing)
    else:
        raise ForeignCodeError(thing)
    return [_spelled(type(thing)), *map(_spelled, parts)]


def stored_name(identity: object) -> str | None:
    """The name under which a compiled program is kept on disk: a SHA-256 digest in hexadecimal.

    It covers `identity`, which says what is compiled, and also ncjax's source, the libraries'
    versions, the processor and the settings. Returns None if no reliable name exists, as when ncjax
    was patched or `identity` holds code from outside it. The program is then not stored.
    """
    if (source := source_digest()) is None:
        _logger.debug("a program is not kept: ncjax was patched or reloaded, or has no source")
        return None
    try:
        spelled = _spelled(identity)
    except ForeignCodeError as foreign:
        _logger.debug("a program is not kept: it holds %s, from outside ncjax", foreign)
        return None
    try:
        flags = _xla_flags()
    except Exception as error:
        _logger.debug("a program is not kept: XLA's flags could not be read: %r", error)
        return None
    device = host_device()
    versions = [module.__version__ for module in (jax, jaxlib, np, optax)]
    backend = [device.platform, device.id, device.client.platform_version, _processor()]
    parts = [source, sys.version, versions, backend, flags, SETTINGS, settings()]
    return hashlib.sha256(repr([parts, spelled]).encode()).hexdigest()
