"""A name for a program that is the same in every process in which the program would be."""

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

import jax
import jaxlib
import numpy as np
import optax

from ncjax.runtime.eager._host import host_device
from ncjax.runtime.eager._source import PACKAGE, source_digest

# JAX's settings that change what is traced or how it is compiled. Not every version has them all.
# Those for the promotion of dtypes and ranks can only refuse a program, and never change one.
SETTINGS = (
    "jax_enable_x64",
    "jax_explicit_x64_dtypes",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
    "jax_memory_fitting_level",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_use_shardy_partitioner",
    "jax_use_simplified_jaxpr_constants",
)
# The lines of /proc/cpuinfo that say which instructions there are, on x86 and on ARM.
PROCESSOR_LINES = ("model name", "flags", "Features", "CPU part")

_logger = logging.getLogger("ncjax")


class Foreign(Exception):
    """A program holds code from outside ncjax, whose changes a name could not follow."""


@functools.cache
def _processor() -> str:
    """The CPU's features or, where they cannot be read, the machine's own name."""
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
            first = itertools.takewhile(str.strip, file)
            features = "".join(line for line in first if line.startswith(PROCESSOR_LINES))
    except OSError:
        features = ""
    return f"{sys.platform} {platform.machine()} {features or platform.node()}"


def settings() -> tuple[object, ...]:
    """The present values of SETTINGS, in this thread."""
    return tuple([getattr(jax.config, name, None) for name in SETTINGS])


def _own_name(thing: type | types.FunctionType) -> str:
    if thing.__module__.partition(".")[0] != "ncjax":
        raise Foreign(thing)
    return f"{thing.__module__}.{thing.__qualname__}"


def _spelled(thing: object) -> object:
    """`thing` as nested lists of strings. Code is named, and the source's digest stands for it."""
    if thing is None or type(thing) in (bool, int, float, str) or isinstance(thing, np.dtype):
        return repr(thing)
    if thing is tuple or thing is list or thing is dict:
        return repr(thing)
    if isinstance(thing, type):
        return _own_name(thing)
    if isinstance(thing, types.FunctionType):
        if not pathlib.Path(thing.__code__.co_filename).is_relative_to(PACKAGE):
            raise Foreign(thing)  # A wrapper may have taken the name of one of ours.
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
        parts = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    elif isinstance(thing, tuple | list | dict):
        parts = list(thing.items() if isinstance(thing, dict) else thing)
    else:
        raise Foreign(thing)
    return [_spelled(type(thing)), *map(_spelled, parts)]


def stored_name(identity: object) -> str | None:
    """A digest of `identity` and of all else that decides a program; None if there can be none."""
    if (source := source_digest()) is None:
        _logger.debug("a program is not kept: ncjax was patched or reloaded, or has no source")
        return None
    try:
        spelled = _spelled(identity)
    except Foreign as foreign:
        _logger.debug("a program is not kept: it holds %s, from outside ncjax", foreign)
        return None
    device = host_device()
    versions = [module.__version__ for module in (jax, jaxlib, np, optax)]
    backend = [device.platform, device.id, device.client.platform_version, _processor()]
    parts = [source, sys.version, versions, backend, os.environ.get("XLA_FLAGS"), settings()]
    return hashlib.sha256(repr([parts, spelled]).encode()).hexdigest()
