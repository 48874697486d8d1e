"""Programs that differ by platform.

A traced function does not know where it will run: it can be exported for a GPU from a CPU, or given
data that lie on another device than the default. So the choice waits until it is lowered. Unlike
`lax.platform_dependent`, this traces only the version that is used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Result = TypeVar("Result")

# The tests turn this off, to run on a CPU what an accelerator would.
TUNE_FOR_CPU = True


def outline_beside(operand: Any, shape: tuple[int, ...], dtype: Any) -> jax.core.ShapedArray:
    """A result's type: on the operand's mesh, unsharded, and varying in `shard_map` as it does."""
    scalar = operand.update(shape=(), sharding=operand.sharding.update(spec=jax.P()))
    return scalar.update(shape=shape, dtype=dtype, weak_type=False)


def batched_like(results: list[Array], operands: Sequence[Array], axes: Sequence) -> tuple:
    """What a batching rule returns, for results with `vmap`'s axis first: sharded as it came."""
    pairs = zip(operands, axes, strict=True)
    sharding, axis = next((jax.typeof(a).sharding, i) for a, i in pairs if i is not None)
    if sharding.spec[axis] is not None:
        results = jax.sharding.reshard(results, sharding.update(spec=jax.P(sharding.spec[axis])))
    return results, [0] * len(results)


def lower_by_platform(primitive: Primitive, function: Callable[..., Any]) -> None:
    """Lower the primitive as `function(on_cpu, *operands, **parameters)`."""

    def rule(is_cpu: bool, context: Any, *operands: Any, **parameters: Any) -> Any:
        chosen = functools.partial(function, is_cpu and TUNE_FOR_CPU)
        # The function knows nothing of meshes: to it, a device's share is all that there is.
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


_choice = Primitive("by_platform")
_choice.multiple_results = True


# With these two cached, equal calls have equal parameters, and JAX lowers only the first.
@functools.lru_cache
def _flat(function: Callable, takes: jax.tree_util.PyTreeDef) -> Callable[..., list[Array]]:
    return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(takes, leaves)))


_batched = functools.lru_cache(jax.vmap)


def by_platform(
    cpu: Callable[..., Result], other: Callable[..., Result], *arguments: Any
) -> Result:
    """`cpu(*arguments)` on a CPU and `other(*arguments)` elsewhere, without derivatives.

    The two differ only in speed and rounding, and close over no traced value.
    """
    leaves, takes = jax.tree.flatten(arguments)
    outlines, gives = jax.tree.flatten(jax.eval_shape(other, *arguments))

    results = tuple((outline.shape, outline.dtype) for outline in outlines)
    return jax.tree.unflatten(
        gives,
        _choice.bind(*leaves, cpu=_flat(cpu, takes), other=_flat(other, takes), results=results),
    )


def _batch_choice(
    operands: list[Array], axes: list[int | None], *, cpu: Callable, other: Callable, results: tuple
) -> tuple[list[Array], list[int]]:
    pairs = zip(operands, axes, strict=True)
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    cpu, other = (_batched(function, tuple(axes)) for function in (cpu, other))
    results = tuple(((size, *shape), dtype) for shape, dtype in results)
    return batched_like(
        _choice.bind(*operands, cpu=cpu, other=other, results=results), operands, axes
    )


_choice.def_abstract_eval(
    lambda first, *_, cpu, other, results: [outline_beside(first, *each) for each in results]
)
batching.primitive_batchers[_choice] = _batch_choice
lower_by_platform(
    _choice, lambda on_cpu, *operands, cpu, other, results: (cpu if on_cpu else other)(*operands)
)
