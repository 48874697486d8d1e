"""Programs that differ by platform.

A traced function does not know where it will run: it can be exported for a GPU from a CPU, or given
data that lie on another device than the default. So the choice waits until it is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

Result = TypeVar("Result")

# The tests turn this off, to run on a CPU what an accelerator would.
TUNE_FOR_CPU = True


def lower_by_platform(primitive: Primitive, function: Callable[..., Any]) -> None:
    """Register `function(on_cpu, *operands, **parameters)` as a JAX primitive's implementation.

    `function` is written in JAX operations. It is called when the primitive is lowered, with
    `on_cpu` saying whether the target is a CPU. An eager call of the primitive goes through `jit`.
    """

    def rule(is_cpu: bool, context: Any, *operands: Any, **parameters: Any) -> Any:
        chosen = functools.partial(function, is_cpu and TUNE_FOR_CPU)
        # `function` knows nothing of meshes, so it sees a device's shard as the whole array.
        plain = context.replace(
            avals_in=[jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in],
            avals_out=[jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_out],
        )
        return mlir.lower_fun(chosen, primitive.multiple_results)(plain, *operands, **parameters)

    mlir.register_lowering(primitive, functools.partial(rule, False))
    mlir.register_lowering(primitive, functools.partial(rule, True), platform="cpu")

    @functools.lru_cache
    def compiled(**parameters: Any) -> Callable[..., Any]:
        return jax.jit(functools.partial(primitive.bind, **parameters))

    def run(*operands: Array, **parameters: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(**parameters)(*operands)

    primitive.def_impl(run)


def by_platform(
    cpu: Callable[..., Result], other: Callable[..., Result], *arguments: Any
) -> Result:
    """`cpu(*arguments)` on a CPU and `other(*arguments)` elsewhere.

    The two differ only in speed and rounding. Both are traced, and only one is compiled.
    """
    return lax.platform_dependent(*arguments, cpu=cpu if TUNE_FOR_CPU else other, default=other)
