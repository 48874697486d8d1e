"""A batch of laws from another library.

`vmap` puts the batch's axes in front of every leaf of a law. ncjax's laws allow for that. Another
law may have leaves of several ranks, which would then line up wrongly, or may store its shape.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._batch import Batch
from ncjax.distributions._law_method import as_shape
from ncjax.models.user._laws import draw
from ncjax.runtime._dtypes import with_leading_axes
from ncjax.runtime._trees import STATIC, pytree

Shape = tuple[int, ...]


@pytree
class LawBatch:
    """A batch of laws of one class, which maps their methods and attributes over the batch.

    A method's arguments are values, which broadcast against `batch_shape`.

    Attributes:
        stacked: One law, with the mapped axes in front of each of its leaves.
        least_rank: The least rank among that law's leaves, without those axes. No one leaf could
            serve, since NumPyro orders them differently in each process.
        own_shape: The batch shape of that law itself, which follows the mapped axes.
    """

    stacked: Any
    least_rank: int = dataclasses.field(metadata=STATIC)
    own_shape: Shape = dataclasses.field(metadata=STATIC)

    @property
    def mapped_shape(self) -> Shape:
        """The shape of the leading axes that `vmap` has added."""
        shape = min(map(jnp.shape, jax.tree.leaves(self.stacked)), key=len)
        return shape[: len(shape) - self.least_rank]

    @property
    def batch_shape(self) -> Shape:
        """The shape of the whole batch."""
        return self.mapped_shape + self.own_shape

    def _map(self, function: Callable[..., Any], axis: int, laws: Any, *arrays: Array) -> Any:
        """Apply `function(law, *arrays)` to each of the stacked `laws`, by nested `vmap`.

        The mapped axes come first in the laws' leaves, and start at `axis` in `arrays` and the
        result.
        """
        for _ in self.mapped_shape:
            function = jax.vmap(function, (0, *[axis] * len(arrays)), axis)
        return function(laws, *arrays)

    def _call(self, name: str, *values: ArrayLike) -> Any:
        """Call each law's method of this name, with `values` broadcast against the batch."""
        shape = jnp.broadcast_shapes(self.batch_shape, *map(jnp.shape, values))
        axis, rank = len(shape) - len(self.batch_shape), len(self.mapped_shape)
        laws = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, shape[axis : axis + rank] + leaf.shape[rank:]),
            self.stacked,
        )
        arrays = (jnp.broadcast_to(value, shape) for value in values)
        return self._map(lambda law, *own: getattr(law, name)(*own), axis, laws, *arrays)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "stacked":  # `pickle` and NumPy probe for these.
            raise AttributeError(name)
        if callable(getattr(type(self.stacked), name, None)):
            return functools.partial(self._call, name)
        return self._map(lambda law: getattr(law, name), 0, self.stacked)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Independent draws, of shape `(*sample_shape, *batch_shape)`."""
        shape, mapped = as_shape(sample_shape), self.mapped_shape
        places = jnp.arange(math.prod(mapped)).reshape(mapped)

        def of_law(law: Any, place: Array) -> Array:
            return draw(law, jax.random.fold_in(key, place.reshape(())), shape)

        return self._map(of_law, len(shape), self.stacked, with_leading_axes(places, len(shape)))


def is_pytree(law: object) -> bool:
    """Whether JAX can see the law's parameters, as it must to make a batch of such laws."""
    structure: Any = jax.tree.structure(law)
    return not jax.tree_util.treedef_is_leaf(structure) and structure.num_leaves > 0


def for_mapping(law: Any, batch_shape: Shape) -> Any:
    """Wrap another library's law in a `LawBatch`, so that it stays usable when `vmap` adds axes.

    `batch_shape` is the law's own. One of ncjax's laws is returned unchanged.
    """
    if isinstance(law, Batch):
        return law
    return LawBatch(law, min(map(jnp.ndim, jax.tree.leaves(law))), batch_shape)


def unwrapped(laws: Any) -> Any:
    """Convert a `LawBatch` to its laws' own class, if that class can hold the batch.

    Most of NumPyro's classes can. Anything else is returned unchanged.
    """
    if not isinstance(laws, LawBatch):
        return laws
    if not laws.mapped_shape:
        return laws.stacked
    numpyro = sys.modules.get("numpyro.distributions")
    parts: Any = jax.tree.structure(laws.stacked)
    is_nested = any(part.num_nodes > 1 for part in parts.children())
    if numpyro is None or not isinstance(laws.stacked, numpyro.Distribution) or is_nested:
        return laws
    from numpyro.distributions.batch_util import promote_batch_shape

    promoted = promote_batch_shape(laws.stacked)
    return promoted if promoted.batch_shape == laws.batch_shape else laws
