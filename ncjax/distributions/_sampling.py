"""Turns a user's random key into a law's draws, eagerly or under tracing.

Each draw's random numbers come from the user's key and its index in the result. So a draw does not
depend on how the result is cut into tiles, and an eager call gives the same ones as a traced call.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._law_method import (
    most_sets,
    nan_unless,
    operands_of,
    promoted,
    shape_leaves,
)
from ncjax.distributions._leaves import Shape, SharedWork, at_rank
from ncjax.kernels._noise import Keys, seed_from
from ncjax.runtime._arguments import is_symbolic
from ncjax.runtime._debugging import debugged_as_one_step
from ncjax.runtime._devices import over_batch
from ncjax.runtime._dtypes import promote_on_host, with_leading_axes
from ncjax.runtime.eager._buffers import to_device
from ncjax.runtime.eager._host import is_eager
from ncjax.runtime.eager._programs import Program, cached_build, repeated_after_eviction
from ncjax.runtime.eager._sweeps import sweep
from ncjax.runtime.eager._tile_loop import Operand

if TYPE_CHECKING:
    from ncjax.distributions._base import Distribution

# A sampler takes any static arguments, a law at the keys' rank, and a key for each draw.
Sampler = Callable[..., Array]

# A draw's index is a uint32.
MOST_DRAWS = 2**32
# The draws in a tile, for a law that is prepared once. With fewer, the loop is mostly overhead.
PREPARED_DRAWS = 256


@debugged_as_one_step
@repeated_after_eviction
def draws_of(
    sampler: Sampler,
    static: tuple[Hashable, ...],
    law: "Distribution",
    key: Array,
    shape: Shape,
    set_width: int | None = None,
) -> Array:
    """Random draws from `law`, of shape (*shape, *event_shape), and NaN where the law is invalid.

    They are made by `sampler(*static, law, keys)`, with one key for each draw. The law's batch must
    broadcast to `shape`. `set_width` is the number of draws that must share their shape parameters
    for the sampler to switch to a faster algorithm, if it has one. More than 2³² draws raise a
    ValueError.
    """
    if not is_symbolic(*shape) and math.prod(shape) > MOST_DRAWS:
        raise ValueError(f"one key gives at most 2**32 draws, not {shape}: split the key")
    set_width = set_width if law.sharing is SharedWork.A_TABLE else None
    if not is_eager(law, key):
        return _compiled(sampler, static, shape, set_width, law, key)
    leaves, structure = jax.tree.flatten(law)
    arrays = promote_on_host(*leaves)
    words = np.asarray(jax.random.key_data(key))
    seed = cached_build(_seed_program, jax.random.key_impl(key), words.shape)(words)
    places = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    operands = (
        Operand(event_shape=seed.shape, dtype=seed.dtype, early=True),
        Operand(event_shape=(), dtype=places.dtype),
        *operands_of(law, arrays),
    )
    arrays = [np.asarray(seed), places, *arrays]
    by_set = law.sharing is SharedWork.MOST_OF_THE_WORK
    route = PREPARED_DRAWS if by_set else set_width, by_set
    return to_device(sweep(_at, (sampler, static, structure, None), arrays, operands, *route))


def _seed_program(impl: str, shape: Shape) -> Program:
    """A function, ready to compile, from a JAX random key's raw data to two uint32 seed words.

    `impl` is the key's PRNG implementation, and `shape` is the shape of its data.
    """
    return Program(
        lambda words: seed_from(jax.random.wrap_key_data(words, impl=impl)),
        np.zeros(shape, np.uint32),
    )


def _at(
    sampler: Sampler,
    static: tuple[Hashable, ...],
    structure: jax.tree_util.PyTreeDef,
    are_many: bool | None,
    seed: Array,
    places: Array,
    *leaves: Array,
) -> Array:
    """The random draws that belong at the flat indices `places` of a whole sample.

    `sampler`, whose first arguments are `static`, makes them from `seed`, for the law with this
    pytree structure and these leaves. They are NaN where the law is invalid. `are_many` tells the
    sampler whether enough draws share their shape parameters to repay a table; with None it decides
    for itself.
    """
    law = at_rank(promoted(jax.tree.unflatten(structure, leaves)), places.ndim)
    return nan_unless(
        law.is_valid(), sampler(*static, law, Keys(seed.reshape(2), places, are_many)), places.shape
    )


@jax.jit(static_argnums=(0, 1, 2, 3))
def _compiled(
    sampler: Sampler,
    static: tuple[Hashable, ...],
    shape: Shape,
    set_width: int | None,
    law: "Distribution",
    key: Array,
) -> Array:
    """Random draws from `law` by `sampler`, of shape (*shape, *event_shape), in one jitted call.

    This is the path that `draws_of` takes under tracing, and has the same arguments. The draws are
    `sampler(*static, law, keys)`, with one key for each. `set_width` is how many must share their
    shape parameters for the sampler to use a faster algorithm.
    """
    leaves, structure = jax.tree.flatten(at_rank(promoted(law), len(shape)))
    places = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    arrays = with_leading_axes(seed_from(key), len(shape)), places, *leaves
    early = shape_leaves(law)
    sets = math.prod(jnp.broadcast_shapes(*(leaves[i].shape[: len(shape)] for i in early)))
    set_width = None if is_symbolic(*shape) else set_width
    are_many = set_width is not None and math.prod(shape) >= set_width * sets > 0
    at = functools.partial(_at, sampler, static, structure, are_many)
    return over_batch(at, arrays, len(shape), [2 + place for place in early], most_sets(law))
