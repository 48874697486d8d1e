"""Keeping JAX's debugging switches out of ncjax's own work.

The switches are `jax_disable_jit`, `jax_debug_nans` and `jax_debug_infs`. ncjax makes NaN and ∞ on
purpose, for padding and in branches that are dropped, and its loops would take minutes to run one
operation at a time. So it stays compiled and unchecked, like one of JAX's own operations, and a
user can debug the model around it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from ncjax.runtime._forks import refuse_if_forked

Function = TypeVar("Function", bound=Callable[..., object])


def is_debugging() -> bool:
    """Whether any of `jax_disable_jit`, `jax_debug_nans` and `jax_debug_infs` is on."""
    settings: Any = jax.config  # Its attributes are made at run time.
    return settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs


def without_debug_checks(function: Function) -> Function:
    """Wrap a function whose results hold NaN by design, to run with JAX's debugging switches off.

    The switches are `jax_disable_jit`, `jax_debug_nans` and `jax_debug_infs`. The wrapper also
    raises a RuntimeError in a process that was forked after JAX had started.
    """

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        refuse_if_forked()
        if not is_debugging():
            return function(*args, **kwargs)
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            return function(*args, **kwargs)

    return cast(Function, call)


def debugged_as_one_step(function: Function) -> Function:
    """Wrap a function so that `jax_debug_nans` and `jax_debug_infs` check only its results.

    Inside the function, those and `jax_disable_jit` are off. The wrapper raises a RuntimeError in a
    process that was forked after JAX had started.
    """
    unchecked = without_debug_checks(function)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if is_debugging():
            return jax.tree.map(lambda leaf: leaf * 1, unchecked(*args, **kwargs))
        refuse_if_forked()
        return function(*args, **kwargs)

    return cast(Function, call)
