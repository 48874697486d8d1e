"""The `law_method` decorator, which converts a user's arguments and compiles a law's formula.

A user passes numbers, lists or arrays of any dtype and rank, to a law that JAX may have rebuilt
from any leaves. A formula wants floating arrays of one dtype and one rank, and valid parameters.
`law_method` converts the first to the second and compiles, so that no formula has to. A traced call
goes through `jit`, and an eager one through the programs of `runtime.eager`, which suit any shape.
"""

import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._leaves import Shape, SharedWork, at_rank, roles_of
from ncjax.distributions._names import check_same_order
from ncjax.kernels._hazard import POINTS_FOR_A_TABLE
from ncjax.runtime._arguments import argument_names, broadcast_or_explain, is_symbolic
from ncjax.runtime._debugging import debugged_as_one_step
from ncjax.runtime._devices import MOST_AT_ONCE, over_batch
from ncjax.runtime._dtypes import as_real, promote, promote_on_host
from ncjax.runtime.eager._buffers import to_device
from ncjax.runtime.eager._host import is_eager
from ncjax.runtime.eager._sweeps import sweep
from ncjax.runtime.eager._tile_loop import Operand

if TYPE_CHECKING:
    from ncjax.distributions._batch import Batch

Method = TypeVar("Method", bound=Callable[..., object])
Tree = TypeVar("Tree")

# The tile widths for a law that is costly to prepare: for a `law_method`, and for a `tail_method`.
# They are narrow, since a single point costs as much as a whole tile.
COSTLY_TILES = (2, 8)
# From this many points, a single law gets its own program for any method, with tiles this wide.
MANY_POINTS, MANY_POINTS_TILE = 2**17, 4096
# A traced call prepares costly laws in groups of this many. An accelerator takes as many groups at
# once as fit.
PREPARED_LAWS = 16


def law_method(formula: Method, set_width: int | None = None) -> Method:
    """Turn a formula whose first argument is a law into a compiled method.

    The formula receives the law and its arguments in one floating dtype and with one number of
    batch axes. Their sizes are not broadcast, so work on a shared parameter is done once. A flag
    arrives as 0.0 or 1.0. Keyword-only arguments are static, and arrive untouched.

    The formula returns an array, or a record of arrays, of shape (*batch, ...). The method
    broadcasts each to the whole batch, and makes it NaN where the law's parameters are invalid. The
    formula must treat each element of the batch alone.

    Pass `set_width` if the formula switches to a faster algorithm, such as a table, once that many
    points share their shape parameters. Otherwise an eager call would never use that algorithm.
    """
    signature = inspect.signature(formula)
    static_names = [p.name for p in signature.parameters.values() if p.kind is p.KEYWORD_ONLY]
    names = argument_names(formula)[1 : len(signature.parameters) - len(static_names)]

    @debugged_as_one_step
    @functools.wraps(formula)
    def method(law: "Batch", *args: ArrayLike, **kwargs: Hashable) -> object:
        if kwargs or len(args) != len(names):
            bound = signature.bind(law, *args, **kwargs)
            bound.apply_defaults()
            args, kwargs = bound.args[1:], bound.kwargs
        for name, value in zip(names, args, strict=False):
            check_same_order(law, name, value)
        static = tuple([(name, kwargs[name]) for name in static_names])
        leaves, structure = jax.tree_util.tree_flatten(law.for_programs())
        if not is_eager(leaves, args):
            return _compiled(formula, static, structure, True, *leaves, *map(as_real, args))
        arrays = promote_on_host(*leaves, *args)
        shapes = [array.shape for array in arrays]
        plan = _eager_plan(formula, set_width, structure, arrays[0].dtype, *shapes)
        return to_device(sweep(_apply, (formula, static, structure, False), arrays, *plan))

    return cast(Method, method)


def tail_method(formula: Method) -> Method:
    """Turn a formula for a law's tails or quantiles into a compiled method, like `law_method`.

    An eager call also groups points that share their shape parameters, if there are many, so that
    the formula can interpolate in one table for them all.
    """
    return law_method(formula, set_width=POINTS_FOR_A_TABLE)


def _apply(
    formula: Callable[..., object],
    static: tuple[tuple[str, Hashable], ...],
    structure: jax.tree_util.PyTreeDef,
    is_differentiable: bool,
    *arrays: Array,
) -> object:
    """Run `formula` on the law with this pytree structure, giving NaN where the law is invalid.

    `arrays` holds the law's leaves, then the formula's array arguments, and `static` its keyword
    arguments. Only if `is_differentiable` is a law with NaN parameters kept from spoiling the
    derivatives; an eager call is spared that work.
    """
    arrays, count = promoted(arrays), structure.num_leaves
    law, args = jax.tree.unflatten(structure, arrays[:count]), arrays[count:]
    shape = _common_batch(formula, law, args)
    law, rank = at_rank(law, len(shape)), len(shape) + len(law.event_shape)
    args = tuple(array.reshape((1,) * (rank - array.ndim) + array.shape) for array in args)

    def at(*arrays: Array) -> object:
        law, args = jax.tree.unflatten(structure, arrays[:count]), arrays[count:]
        shape = _common_batch(formula, law, args)
        filled = law.without_nan() if is_differentiable else law
        valid = filled.is_valid()
        had_nan = valid & ~law.is_valid()

        def marked(array: Array) -> Array:
            if not is_differentiable:
                return nan_unless(valid, array, shape)
            # `where` gives a law with NaN parameters zero derivatives; a product would give it NaN.
            mask = had_nan.reshape(had_nan.shape + (1,) * (array.ndim - len(shape)))
            return jnp.where(mask, jnp.nan, nan_unless(valid, array, shape))

        return jax.tree.map(marked, formula(filled, *args, **dict(static)))

    return over_batch(
        at, [*jax.tree.leaves(law), *args], len(shape), shape_leaves(law), most_sets(law)
    )


_compiled = jax.jit(_apply, static_argnums=(0, 1, 2, 3))


def shape_leaves(law: "Batch") -> list[int]:
    """The indices of the law's pytree leaves that set its shape, and not just location or scale."""
    return [place for place, role in enumerate(roles_of(law)) if not role.is_placement]


def most_sets(law: "Batch") -> int:
    """The most laws of this kind, with different shape parameters, to process at once when traced.

    The limit is low for a law with costly precomputation, since each may hold a table of 100 kB.
    """
    return PREPARED_LAWS if law.sharing is SharedWork.MOST_OF_THE_WORK else MOST_AT_ONCE


def operands_of(law: "Batch", leaves: list[np.ndarray]) -> list[Operand]:
    """Describe each of the law's `leaves` for `sweep`, which runs eager calls of any shape.

    Each `Operand` has the leaf's event shape and dtype. It is marked `early`, for work that many
    points share, unless the leaf only shifts or rescales the law.
    """
    return [
        Operand(leaf.shape[leaf.ndim - role.event_rank :], leaf.dtype, early=not role.is_placement)
        for role, leaf in zip(roles_of(law), leaves, strict=True)
    ]


@functools.lru_cache
def _eager_plan(
    formula: Callable, set_width: int | None, structure: Any, dtype: np.dtype, *shapes: Shape
) -> tuple[tuple[Operand, ...], int | None, bool, bool]:
    """Check the shapes in an eager call of a law's method, and plan how `sweep` batches it.

    `structure` is the law's pytree structure, and `shapes` are those of its leaves and then of the
    arguments of the method's `formula`. The result is four arguments of `sweep`: `operands`, which
    describe the arrays; `set_width`, the number of points to evaluate together for one set of shape
    parameters, or None; `always_by_set`, whether to group points so even when there are fewer; and
    `may_be_narrow`, which is true for tails and quantiles.
    """
    arrays = [np.broadcast_to(np.zeros((), dtype), shape) for shape in shapes]
    leaves, points = arrays[: structure.num_leaves], arrays[structure.num_leaves :]
    law = jax.tree.unflatten(structure, leaves)
    shape = _common_batch(formula, law, points)
    operands = (*operands_of(law, leaves), *[Operand(law.event_shape, dtype)] * len(points))
    if law.sharing is SharedWork.MOST_OF_THE_WORK and points:
        return operands, COSTLY_TILES[set_width is not None], True, False
    is_one_law = math.prod(law.batch_shape) == 1 and law.sharing is SharedWork.A_TABLE
    if is_one_law and set_width is None and math.prod(shape) >= MANY_POINTS:
        # Even the work on its scale, such as a logarithm, is then worth doing once.
        shared = (operand._replace(early=True) for operand in operands[: len(leaves)])
        return (*shared, *operands[len(leaves) :]), MANY_POINTS_TILE, True, False
    set_width = set_width if law.sharing is SharedWork.A_TABLE else None
    return operands, set_width, False, set_width == POINTS_FOR_A_TABLE


def _common_batch(
    formula: Callable, law: "Batch", arguments: Sequence[Array | np.ndarray]
) -> Shape:
    """The shape to which the law's batch and the arguments' leading axes broadcast.

    Each argument must end in the law's event shape. Otherwise, or if they do not broadcast, a
    ValueError names the argument, from the signature of `formula`.
    """
    event_rank, shapes = len(law.event_shape), {"the law's batch": law.batch_shape}
    for name, array in zip(argument_names(formula)[1:], arguments, strict=False):
        if array.shape[max(array.ndim - event_rank, 0) :] != law.event_shape:
            raise ValueError(
                f"the shape of {name} must end in {law.event_shape}, but is {array.shape}"
            )
        shapes[name] = array.shape[: array.ndim - event_rank]
    return broadcast_or_explain(shapes)


def nan_unless(valid: Array, value: Array, shape: Shape) -> Array:
    """`value` with its leading axes broadcast to `shape`, and NaN where `valid` is false.

    Any axes of `value` after the first `len(shape)` are kept.
    """
    event = value.shape[len(shape) :]
    valid = valid.reshape(valid.shape + (1,) * len(event))
    # A product, unlike `where`, also makes that element's derivatives NaN.
    poison = jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    return jnp.broadcast_to(value * poison, shape + event)


def promoted(tree: Tree) -> Tree:
    """`tree`, with every leaf an array of one floating dtype that is not weakly typed."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [leaf.astype(leaf.dtype) for leaf in promote(*leaves)])


def as_shape(shape: int | Sequence[int]) -> Shape:
    """Convert a size or sizes to a tuple of Python ints; symbolic sizes pass through.

    Raise a ValueError if any other size is not a whole number ≥ 0.
    """
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(is_symbolic(n) or (isinstance(n, int | np.integer) and n >= 0) for n in sizes):
        raise ValueError(f"a shape must be a tuple of whole numbers >= 0, but is {shape!r}")
    return tuple(size if is_symbolic(size) else int(size) for size in sizes)
