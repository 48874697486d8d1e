"""Compiled programs: made once, and kept in memory and on disk.

A caller describes what it needs as `build(*arguments)`: a function that returns a `Program`, or a
record that holds several. `cached_build` finds that in memory, or else on disk, or else calls it.
So the arguments must be hashable, and must be all that the programs depend on.

A stored program can load and then fail when it is run. It is then deleted, and the caller, which is
marked `repeated_after_eviction`, starts again with one that is compiled afresh.
"""

import contextlib
import contextvars
import enum
import functools
import gc
import logging
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from ncjax.runtime._forks import refuse_if_forked
from ncjax.runtime.eager import _store
from ncjax.runtime.eager._host import (
    allowing_transfers,
    cores,
    host_device,
    in_background,
    synchronous_device,
)
from ncjax.runtime.eager._naming import remembered_settings, stored_name

Built = TypeVar("Built")
Function = TypeVar("Function", bound=Callable[..., object])

# A program maps some hundreds of regions of memory, and XLA crashes at Linux's limit of 65,530.
# A program that is dropped from memory is loaded again from the disk.
MOST_IN_MEMORY = 96

_logger = logging.getLogger("ncjax")
_is_to_be_stored = contextvars.ContextVar("is_to_be_stored", default=False)


class Optimisation(enum.Enum):
    """How hard XLA optimises a program, which trades its speed against the time to compile it."""

    FULL = enum.auto()  # For a short loop that runs over many points.
    REDUCED = enum.auto()  # Halves the compile time, and slows most programs little.
    LEAST = enum.auto()  # Compiles quicker still, for a large program of many small operations.

    @property
    def options(self) -> dict[str, Any]:
        """XLA's CPU compiler options for this level, except any that are named in XLA_FLAGS."""
        flags = os.environ.get("XLA_FLAGS", "")
        return {name: value for name, value in self._wanted().items() if name not in flags}

    def _wanted(self) -> dict[str, Any]:
        """XLA's CPU compiler options for this level, even those that XLA_FLAGS also sets."""
        # Each further module costs LLVM time to set up, and helps only if a core is idle.
        options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32)}
        # Each operation that is moved out of a loop is a kernel more to compile, and saves little.
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
        # A CPU that has vectors of this many bits is about a sixth quicker with them than with 256.
        options["xla_cpu_prefer_vector_width"] = 512
        if self is Optimisation.FULL:
            return options
        if has_older_emitters := jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
        # With the newer emitters, a lower level would halve a fit's speed and save little time.
        if self is (Optimisation.LEAST if has_older_emitters else Optimisation.REDUCED):
            options["xla_backend_optimization_level"] = 1
        if self is Optimisation.LEAST:  # The host's threads already keep the cores busy.
            options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
        return options


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector, which takes a tenth of tracing's time and finds little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _noting(failure: str) -> Iterator[None]:
    """Suppress any exception in the `with` statement, and log it after the text `failure`."""
    try:
        yield
    except Exception as error:
        _logger.debug("%s: %r", failure, error)


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile `lowered` with XLA's `options`, which affect only speed, dropping any that fail.

    After an error it tries again without the options that the error names, or without any if it
    names none. An error with no options left is raised.
    """
    try:
        return lowered.compile(options)
    except Exception as error:
        if not options:
            raise
        _logger.debug("XLA did not compile with the options %s: %r", options, error)
        others = {name: value for name, value in options.items() if name not in str(error)}
    # If the error names no option, any of them may be its cause.
    return compile_with(lowered, others if len(others) < len(options) else {})


class _Evicted(Exception):
    """A stored program failed when it was run, and `cached_build` will now compile it afresh."""


def repeated_after_eviction(function: Function) -> Function:
    """Wrap a function that runs cached compiled programs, to call it again if one from disk fails.

    The failed program's file is deleted, and it is compiled afresh. The failure of a freshly
    compiled program is raised, so a real error comes out in the end.
    """

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        while True:
            try:
                return function(*args, **kwargs)
            except _Evicted as evicted:
                _logger.debug("a stored program failed, and is deleted: %r", evicted.__cause__)

    return cast(Function, call)


def _lowered(
    function: Callable[..., Any], avals: tuple, donate: int | tuple[int, ...]
) -> tuple[jax.Device, jax.stages.Lowered]:
    """A device, and `function` lowered for it: the `synchronous_device`, if the function allows.

    A user's function does not if it names one of JAX's own devices, as in a sharding constraint.
    """
    with jax.core.eval_context():
        place = allowing_transfers(jax.device_put, np.int32(0), synchronous_device()).sharding
    jitted = jax.jit(function, in_shardings=place, out_shardings=place, donate_argnums=donate)
    try:
        return synchronous_device(), jitted.lower(*avals)
    except ValueError as error:
        if "incompatible devices" not in str(error):
            raise
    return host_device(), jax.jit(function, donate_argnums=donate).lower(*avals)


class Program:
    """`function`, compiled for arguments with the shapes and dtypes of `avals`.

    The function is traced at once, and compiled or loaded in another thread, so that the caller can
    trace the next program meanwhile. It takes NumPy arrays, or arrays on its `device`. Its results
    are on that device too, and must be copied before they reach a user.

    Attributes:
        device: The CPU device that runs the program.
        evict: For a program that came from the disk, what to call if it fails.
    """

    evict: Callable[[], None] | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        *avals: object,
        donate: int | tuple[int, ...] = (),
        optimisation: Optimisation = Optimisation.REDUCED,
    ) -> None:
        if _is_to_be_stored.get():
            # An executable that came out of JAX's own cache serialises without its machine code,
            # and fails only when it is run. A unique name ensures a miss in that cache.
            name = f"{function.__name__}_{uuid.uuid4().hex[:12]}"
            function = functools.partial(function)
            vars(function)["__name__"] = name
        with _without_garbage_collection():
            self.device, lowered = _lowered(function, avals, donate)
        self._compiled = in_background(
            functools.partial(compile_with, lowered, optimisation.options)
        )

    def wait(self) -> jax.stages.Compiled:
        """The executable, once it has been compiled."""
        return self._compiled()

    def __call__(self, *arguments: object) -> Any:
        try:
            results = allowing_transfers(self._compiled(), *arguments)
            for result in jax.tree_util.tree_leaves(results):
                result.block_until_ready()  # A failure may only show now.
            return results
        except Exception as error:
            if self.evict is None:
                raise
            self.evict()
            raise _Evicted from error

    def __getstate__(self) -> tuple:
        return *serialize_executable.serialize(self.wait()), self.device is host_device()

    def __setstate__(self, state: tuple) -> None:
        code, takes, gives, is_on_host_device = state
        self.device = host_device() if is_on_host_device else synchronous_device()
        if b"lapack_" in code:
            # JAX finds LAPACK when it lowers a call to it. Without that, this program would crash.
            jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        load = serialize_executable.deserialize_and_load
        self._compiled = in_background(
            functools.partial(load, code, takes, gives, self.device.client, [self.device])
        )


def _programs_in(value: object) -> list[Program]:
    return [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, Program)]


class _Entry(Generic[Built]):
    """One builder's cached result, loaded from the disk or else compiled and stored.

    JAX's API for storing programs is experimental, so any error in loading or storing is caught.
    """

    def __init__(self, build: Callable[..., Built], arguments: tuple[Hashable, ...]) -> None:
        self._build = functools.partial(build, *arguments)
        self._name, self._lock = stored_name((build, arguments)), threading.Lock()
        self._is_ready = self._is_loaded = self._has_failed = False
        self._start_loading()
        if not self._is_loaded:
            self._start_compiling()

    def _start_loading(self) -> None:
        with _noting("a stored program did not load"):
            if self._name and (contents := _store.read(self._name)):
                self._value: Built = pickle.loads(contents)
                self._is_loaded = True

    def _start_compiling(self) -> None:
        self._name = self._name if self._name and _store.can_write() else None
        token = _is_to_be_stored.set(self._name is not None)
        try:
            self._value, self._is_loaded = self._build(), False
        finally:
            _is_to_be_stored.reset(token)

    def _evict(self) -> None:
        """Delete the file from which failing compiled programs were loaded, so `ready` recompiles.

        This does nothing if they have been compiled afresh already.
        """
        with self._lock:
            if self._is_loaded and self._name:  # Another thread may have replaced it already.
                _store.delete(self._name)
                self._is_ready, self._has_failed = False, True

    def _finish(self) -> None:
        """Wait for this cache entry's executables to load from disk or, failing that, to compile.

        Newly compiled ones are then written to disk, if they can be.
        """
        if self._is_loaded and not self._has_failed:
            with _noting("a stored program did not load"):
                for program in _programs_in(self._value):
                    program.wait()
                    program.evict = self._evict
                return
        if self._is_loaded:
            self._start_compiling()
        for program in _programs_in(self._value):
            program.wait()
        if self._name:
            with _noting("a program could not be stored"):
                _store.write(self._name, pickle.dumps(self._value))

    def ready(self) -> Built:
        """The cached result of `build(*arguments)`, once all the executables in it can be run.

        The first call waits for them to load from disk, or else to compile and, if possible, be
        stored.
        """
        with self._lock:
            if not self._is_ready:
                self._finish()
                self._is_ready = True
            return self._value


@functools.lru_cache(MOST_IN_MEMORY)
def _entry(build: Callable[..., Built], arguments: tuple, settings: Hashable) -> _Entry[Built]:
    """The in-memory cache entry for the compiled programs that `build(*arguments)` returns.

    A new entry starts to load or compile them. `settings`, the JAX settings as text, serves only as
    part of the cache's key.
    """
    return _Entry(build, arguments)


def start_building(build: Callable[..., object], *arguments: Hashable) -> None:
    """Start to load or compile the programs of `build(*arguments)`, without waiting for XLA.

    A later call of `cached_build` with the same arguments returns them.
    """
    refuse_if_forked()
    _entry(build, arguments, remembered_settings())


def cached_build(build: Callable[..., Built], *arguments: Hashable) -> Built:
    """The result of `build(*arguments)`, which holds compiled programs, ready to run.

    It comes from memory or the disk if it is cached there. Otherwise `build` is called, and the
    result is cached.
    """
    refuse_if_forked()
    return _entry(build, arguments, remembered_settings()).ready()
