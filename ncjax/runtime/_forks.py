"""Refusing to compute in a process that was forked after JAX had started.

A forked child has none of XLA's threads, and would wait for them for ever. A child that is forked
before JAX's first computation starts its own, and works.
"""

import os

try:  # No public function says whether JAX has started without starting it.
    from jax._src.xla_bridge import backends_are_initialized as _has_started
except ImportError:
    _has_started = None  # type: ignore[assignment]


def _has_one_thread() -> bool:
    """Whether the process is known to have only one thread, which only Linux reveals."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


# The fork may have come before this import.
_has_lost_threads = _has_started is not None and _has_started() and _has_one_thread()
_started_before_fork = False


def _before_fork() -> None:
    """Record, in the parent process just before a fork, whether JAX has started.

    The child cannot ask JAX itself, since that takes a lock that it may never get.
    """
    global _started_before_fork
    # If JAX cannot be asked, a child is refused rather than left to hang.
    _started_before_fork = _has_started is None or _has_started()


def _in_child() -> None:
    global _has_lost_threads
    _has_lost_threads = _started_before_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def refuse_if_forked() -> None:
    """Raise a RuntimeError if this process was forked after JAX had started, and so could hang."""
    if _has_lost_threads:
        raise RuntimeError(
            "ncjax cannot compute in a process that was forked after JAX had started, since JAX "
            'would hang: use spawn, as in multiprocessing.get_context("spawn")'
        )
