"""Keeping JAX's debugging switches out of ncjax's own work.

It makes NaN and ∞ on purpose, for padding and in branches that are dropped, and its loops would
take minutes to run one operation at a time. So it stays compiled and unchecked, like one of JAX's
own operations, and a user can debug the model around it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from ncjax.runtime._forks import refuse_if_forked

Function = TypeVar("Function", bound=Callable[..., object])


def is_debugging() -> bool:
    """Whether any of those switches is on."""
    settings: Any = jax.config  # Its attributes are made at run time.
    return settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs


def undebugged(function: Function) -> Function:
    """The function with the switches off. That is for one whose results hold NaN by design.

    Every public computation passes through here, so this also refuses one in a forked child.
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
    """`undebugged`, but the switches still see the results."""
    unchecked = undebugged(function)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if is_debugging():
            return jax.tree.map(lambda leaf: leaf * 1, unchecked(*args, **kwargs))
        refuse_if_forked()
        return function(*args, **kwargs)

    return cast(Function, call)
