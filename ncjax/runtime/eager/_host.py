"""The host's side of an eager call: whether it is one, and its threads."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import find_top_trace

from ncjax.runtime._debugging import is_debugging
from ncjax.runtime._dtypes import has_x64

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread, _lock = threading.local(), threading.Lock()
_PROBE = np.zeros((), np.float32)


def host_device() -> jax.Device:
    """JAX's first local device, which holds the results of untraced calls."""
    return jax.local_devices()[0]


def synchronous_device() -> jax.Device:
    """A CPU device that runs a compiled program in the calling thread.

    JAX's own client hands each program to another thread, and waking that can take twice as long as
    all the rest of a small call. So this device has a client of its own, without that step.
    """
    with _lock:
        return _make_synchronous_device()


@functools.cache
def _make_synchronous_device() -> jax.Device:
    """The device of a new synchronous CPU client or, if jaxlib's API has changed, JAX's own."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (ImportError, TypeError):
        return host_device()


def has_eager_programs() -> bool:
    """Whether JAX's settings let untraced calls use ncjax's compiled programs for any shape.

    They do if the default device is the first CPU, no mesh is set, and `jax_disable_jit`,
    `jax_debug_nans` and `jax_debug_infs` are off.
    """
    settings: Any = jax.config  # Its attributes are made at run time.
    return (
        jax.default_backend() == "cpu"
        and settings.jax_default_device in (None, "cpu", host_device())
        and not is_debugging()
        and jax.sharding.get_abstract_mesh().empty
    )


def allowing_transfers(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, with JAX's transfer guard lifted, since on a CPU nothing is moved."""
    settings: Any = jax.config
    if settings.jax_transfer_guard_host_to_device is None:
        return function(*arguments)
    with jax.transfer_guard_host_to_device("allow"):
        return function(*arguments)


def _is_staging() -> bool:
    """Whether a caller's `jit` or loop is being traced, which records even concrete operations."""
    if type(find_top_trace(())).__name__ == "EvalTrace":  # Nothing at all is being transformed.
        return False
    # Naming a value is an operation that, outside a trace, compiles nothing.
    return isinstance(checkpoint_name(_PROBE, "probe"), jax.core.Tracer)


def is_eager(*trees: object) -> bool:
    """Whether a call on these pytrees can be run at once, through NumPy and compiled CPU programs.

    It cannot if a leaf is traced or committed to another device, or if a caller's `jit` is being
    traced. Nor can it if JAX's default device is not the first CPU, a mesh is set, or a debugging
    switch such as `jax_debug_nans` is on.
    """
    for leaf in jax.tree_util.tree_leaves(trees):
        if isinstance(leaf, jax.core.Tracer):
            return False
        if isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != {host_device()}:
            return False
    return not _is_staging() and has_eager_programs()


def cores() -> int:
    """The number of CPU cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _start(pool: ThreadPoolExecutor, task: Callable[[], Result]) -> Callable[[], Result]:
    """Start a task, and return a function that waits for its result.

    Once the main thread has ended, Python's pools take no more work. The thread that waits then
    runs the task itself.
    """
    try:
        return pool.submit(task).result
    except RuntimeError:
        return functools.cache(task)


def in_background(task: Callable[[], Result]) -> Callable[[], Result]:
    """Start a task in a thread of its own, and return a function that waits for its result.

    If no thread can start, as when Python is exiting, that function runs the task itself.
    """
    pool = ThreadPoolExecutor(1)
    wait = _start(pool, task)
    pool.shutdown(wait=False)
    return functools.cache(wait)


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield `function(item)` for each item in order, computed in a pool of threads.

    There is one more thread than there are cores, which keeps them busy while one runs Python. A
    single item, or a call from within such a pool, runs in the calling thread.
    """
    if len(items) <= 1 or getattr(_thread, "is_worker", False):
        yield from map(function, items)
        return
    x64 = has_x64()

    def work(item: Item) -> Result:
        with jax.enable_x64(x64):  # Settings belong to threads.
            return function(item)

    pool = ThreadPoolExecutor(cores() + 1, initializer=lambda: setattr(_thread, "is_worker", True))
    try:
        for wait in [_start(pool, functools.partial(work, item)) for item in items]:
            yield wait()
    finally:
        pool.shutdown(cancel_futures=True)
