"""What every law shares: being an immutable pytree of broadcasting parameters.

A law holds its parameters and nothing else: no shape and no normaliser. JAX rebuilds a pytree
from leaves of its own choosing, so anything stored beside them would go stale under `vmap`.
Parameters are kept at one rank, so that `vmap` keeps them aligned, but not at one size, so that
a million locations with one β cost one normaliser.
"""

import functools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from types import EllipsisType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike

from ncjax.distributions._constraints import Interval
from ncjax.distributions._law_method import as_shape
from ncjax.distributions._leaves import (
    SharedWork,
    at_rank,
    leaf_batch_shapes,
    map_leaves,
    promote_law,
    replace,
)
from ncjax.distributions._names import names_at, names_of, with_names
from ncjax.runtime._arguments import broadcast_or_explain, is_symbolic
from ncjax.runtime._dtypes import with_leading_axes
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._arrays import PromotedArrays

AxisIndex = ArrayLike | slice | list | EllipsisType | None

# A repr spells out a parameter of up to this many values, which fit on a line.
MOST_SHOWN = 6
# The stand-in for a NaN parameter. It is valid for any parameter without an upper limit, and as df
# it gives a finite variance.
HARMLESS = 3.0


class Batch:
    """An immutable pytree of parameters and parts (other laws) that broadcast to `batch_shape`.

    A subclass's methods can be decorated with `law_method`.
    """

    # A subclass declares its attributes here. Checkpoints depend on their names and order.
    # The array parameters, each with its range.
    _ranges: ClassVar[dict[str, Interval]]
    # Python values that belong to the pytree's structure, such as NC's n.
    _static: ClassVar[tuple[str, ...]] = ()
    # Children that are laws themselves. Their leaves come first.
    _parts: ClassVar[tuple[str, ...]] = ()
    # How many last axes of a parameter or a part are not batch axes: 1 for a vector, 2 for a
    # matrix.
    event_ranks: ClassVar[dict[str, int]] = {}
    # The parameters that only shift or rescale the law, and the parts whose own location and scale
    # do no more than that. An eager call does the costly work on the other parameters once for each
    # of their values. This affects speed alone.
    placement: ClassVar[frozenset[str]] = frozenset({"loc", "scale"})

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[object], tuple[Hashable, ...]]:
        children = [getattr(self, name) for name in (*self._parts, *self._ranges)]
        return children, tuple([getattr(self, name) for name in self._static])

    def _with_keys(self) -> tuple[list[tuple[GetAttrKey, object]], tuple[Hashable, ...]]:
        (children, static), names = self._flatten(), (*self._parts, *self._ranges)
        return list(zip(map(GetAttrKey, names), children, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[Hashable, ...], children: Iterable[object]) -> Self:
        """Rebuild a law without checks or conversion, since JAX may pass placeholder leaves.

        `static` is the pytree's auxiliary data, and `children` holds its parameters and inner laws.
        """
        law = object.__new__(cls)
        names = (*cls._static, *cls._parts, *cls._ranges)
        vars(law).update(zip(names, (*static, *children), strict=True))
        return law

    def _batch_axes(self, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The batch axes of `shape`, which is the shape of the parameter or inner law `name`.

        The trailing event axes, such as a vector's one or a matrix's two, are dropped.
        """
        return shape[: len(shape) - self.event_ranks.get(name, 0)]

    def _store(self, **parameters: ArrayLike) -> None:
        """For `__init__`: check the parameters' ranges, and set them as attributes.

        They are converted to one dtype, and given the same number of batch axes.
        """
        converted = PromotedArrays.from_values(parameters)
        for name, value in parameters.items():
            self._ranges[name].check(name, value)
        arrays = dict(zip(parameters, converted.arrays, strict=True))
        shapes = {name: self._batch_axes(name, array.shape) for name, array in arrays.items()}
        rank = len(broadcast_or_explain(shapes))
        ranked = [with_leading_axes(arrays[name], rank - len(shapes[name])) for name in arrays]
        vars(self).update(zip(arrays, converted.to_jax(ranked), strict=True))

    def _store_parts(self, **parts: "Batch") -> None:
        """For `__init__`, after `_store`: set the laws that this one is built from as attributes.

        All the leaves, theirs and this law's, get one dtype and the same number of batch axes.
        """
        shapes = {name: part.batch_shape for name, part in parts.items()}
        shapes |= {name: getattr(self, name).shape for name in self._ranges}
        broadcast_or_explain({name: self._batch_axes(name, own) for name, own in shapes.items()})
        converted, law = promote_law(replace(self, **parts))
        vars(self).update(vars(converted.to_jax(at_rank(law, 0))))

    @property
    def sharing(self) -> SharedWork:
        """For implementers: how much work is shared when one law is evaluated at many points.

        The answer selects how calls are batched and compiled, and affects speed alone.
        """
        return max(
            (getattr(self, name).sharing for name in self._parts), default=SharedWork.A_TABLE
        )

    def prepared(self) -> Any:
        """For implementers: an equal law, with the costly work that its methods share precomputed.

        The result is for use within one formula. It may be of another class, and hold tables as
        leaves.
        """
        return replace(self, **{name: getattr(self, name).prepared() for name in self._parts})

    def for_programs(self) -> Any:
        """For implementers: an equal law in a form that lets more laws share compiled code.

        A subclass may turn a static value into a pytree leaf, as `Sum` does with n. By default only
        the laws that this one is built from are converted.
        """
        parts = {name: getattr(self, name).for_programs() for name in self._parts}
        return replace(self, **parts) if parts else self

    def without_nan(self) -> Self:
        """For implementers: the law with each NaN parameter replaced by a valid placeholder.

        A failed fit gives NaN parameters. A formula is run on the replacements, since 0·NaN would
        spoil the derivatives of the batch's other laws.
        """
        children: dict[str, Any] = {name: getattr(self, name).without_nan() for name in self._parts}
        for name, within in self._ranges.items():
            if (value := getattr(self, name)) is not None:
                children[name] = jnp.where(jnp.isnan(value), min(HARMLESS, within.upper / 2), value)
        return replace(self, **children)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable: build a new one to change {name}"
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def is_valid(self) -> Array:
        """For implementers: a boolean mask of the laws in the batch whose parameters are valid.

        Traced parameters cannot raise, so results are made NaN by this mask. A law extends it
        with any rule that ties two parameters together.
        """
        masks = [getattr(self, name).is_valid() for name in self._parts]
        for name, within in self._ranges.items():
            event = tuple(range(-self.event_ranks.get(name, 0), 0))
            masks.append(jnp.all(within.contains(getattr(self, name)), axis=event))
        return functools.reduce(jnp.logical_and, masks)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the parameters broadcast."""
        shapes = set(leaf_batch_shapes(self))
        return shapes.pop() if len(shapes) == 1 else jnp.broadcast_shapes(*shapes)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return ()

    def broadcast(self, shape: int | Sequence[int] | None = None) -> Self:
        """The same laws with every leaf at the full batch shape, as `vmap` and `scan` need.

        A parameter that was shared is then copied to each law, so each computes its own normaliser.

        Args:
            shape: A batch shape to which the law's own broadcasts. By default it is the law's own.

        Returns:
            A law of the same class, whose every leaf starts with the axes `shape`.

        Raises:
            ValueError: If the law's batch does not broadcast to `shape`.

        Examples:
            >>> law = ncjax.NC(2, 0.1, loc=[0.0, 1.0, 2.0])
            >>> law.beta.shape, law.broadcast().beta.shape
            ((1,), (3,))
        """
        own = self.batch_shape
        whole = own if shape is None else as_shape(shape)
        if broadcast_or_explain({"the law's batch": own, "shape": whole}) != whole:
            raise ValueError(f"the law's batch {own} does not broadcast to the shape {whole}")
        converted, law = promote_law(self)
        law = map_leaves(
            lambda leaf, rank: converted.xp.broadcast_to(leaf, whole + leaf.shape[rank:]), law
        )
        series, components = names_of(self)
        keeps_series = len(own) == len(whole) and own[:1] == whole[:1]
        series = series if keeps_series else None
        return with_names(converted.to_jax(law), series=series, components=components)

    def __getitem__(self, index: AxisIndex | tuple[AxisIndex, ...]) -> Self:
        """The laws at `index` of the batch, by NumPy's rules.

        Args:
            index: Any NumPy index into an array of shape `batch_shape`.

        Returns:
            A law of the same class, whose batch has the shape of the indexed array.

        Raises:
            IndexError: If a concrete index is out of range.
        """
        shape = self.batch_shape
        given = index if isinstance(index, tuple) else (index,)
        axes: tuple = tuple(np.asarray(item) if isinstance(item, list) else item for item in given)
        if not is_traced(axes) and not is_symbolic(*shape):
            axes = tuple(np.asarray(item) if isinstance(item, Array) else item for item in axes)
            np.broadcast_to(False, shape)[axes]  # JAX would clamp an index that is out of range.
        converted, law = promote_law(self, also=axes)

        def pick(leaf: Array, rank: int) -> Array:
            event = leaf.shape[rank:]
            return converted.xp.broadcast_to(leaf, shape + event)[
                axes + (slice(None),) * len(event)
            ]

        picked = converted.to_jax(map_leaves(pick, law))
        return with_names(picked, **names_at(self, axes)._asdict())

    def __iter__(self) -> Iterator[Self]:
        """Iterate over the laws along the batch's first axis; a `TypeError` if there is none."""
        if not self.batch_shape:
            raise TypeError("a distribution without batch axes cannot be iterated over")
        return (self[index] for index in range(self.batch_shape[0]))

    def __repr__(self) -> str:
        names = (*self._static, *self._parts, *self._ranges)
        fields = (f"{name}={_show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(fields)})"


def _show(value: object) -> str:
    """Format an attribute for a repr: a few values in full, and many by their dtype and shape."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, Array | np.ndarray):
        return repr(value)
    if value.size == 1:
        return f"{value.item():.6g}"
    if value.size <= MOST_SHOWN:
        text = np.array2string(
            np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format}
        )
        return " ".join(text.split())
    return f"<{value.dtype}{list(value.shape)}>"
