"""What every law shares: being an immutable pytree of broadcasting parameters.

A law holds its parameters and nothing else: no shape and no normaliser. JAX rebuilds a pytree
from leaves of its own choosing, so anything stored beside them would go stale under `vmap`.
Parameters are kept at one rank, so that `vmap` keeps them aligned, but not at one size, so that
a million locations with one β cost one normaliser.
"""

import abc
import functools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from types import EllipsisType
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL, Interval, require
from ncjax.distributions._law_method import (
    as_shape,
    batch_part,
    law_method,
    leaf_batch_shapes,
    map_leaves,
)
from ncjax.distributions._sampling import draws_of
from ncjax.kernels._hazard import POINTS_FOR_A_TABLE
from ncjax.kernels._noise import Keys
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._dtypes import common_rank, with_leading_axes
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._arrays import Workbench

AxisIndex = ArrayLike | slice | list | EllipsisType | None

# A repr spells out a parameter of up to this many values, which fit on a line.
MOST_SHOWN = 6


class Distribution(abc.ABC):
    """The base of every law: an immutable pytree whose leaves are its parameters.

    A law is a batch, of shape `batch_shape`. An argument has the shape (..., *event_shape), and
    its leading axes broadcast against the batch to give the result's shape.

    `event_ranks`, `placement`, `is_valid` and `draw` are for implementers, and outside the public
    contract.

    Examples:
        >>> law = ncjax.NC(2, beta=[0.1, 0.5, 1.0])
        >>> law.batch_shape, law.event_shape
        ((3,), ())
        >>> law[1]
        NC(n=2, beta=0.5, loc=0, scale=1)
    """

    # A subclass declares its attributes here. Checkpoints depend on their names and order.
    # The array parameters, each with its range.
    _ranges: ClassVar[dict[str, Interval]]
    # Python values that belong to the pytree's structure, such as NC's n.
    _static: ClassVar[tuple[str, ...]] = ()
    # Children that are laws themselves. Their leaves come first.
    _parts: ClassVar[tuple[str, ...]] = ()
    # How many last axes of a parameter are not batch axes: 1 for a vector, 2 for a matrix.
    event_ranks: ClassVar[dict[str, int]] = {}
    # The parameters that only move or stretch the law. An eager call does the costly work on the
    # others once for each of their values. This affects speed alone.
    placement: ClassVar[frozenset[str]] = frozenset({"loc", "scale", "left_scale", "right_scale"})
    # From this many draws with one shape, sampling changes its method.
    _draws_set_width: ClassVar[int] = POINTS_FOR_A_TABLE

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[GetAttrKey, object]], tuple[Hashable, ...]]:
        names = (*self._parts, *self._ranges)
        children = [(GetAttrKey(name), getattr(self, name)) for name in names]
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[Hashable, ...], children: Iterable[object]) -> Self:
        """It neither checks nor converts, since JAX also passes placeholders for leaves."""
        law = object.__new__(cls)
        names = (*cls._static, *cls._parts, *cls._ranges)
        vars(law).update(zip(names, (*static, *children), strict=True))
        return law

    def _store(self, **parameters: ArrayLike) -> None:
        """For `__init__`: check the parameters, and keep them in one dtype and at one rank."""
        bench = Workbench.for_values(parameters)
        for name, value in parameters.items():
            self._ranges[name].check(name, value)
        arrays = dict(zip(parameters, bench.arrays, strict=True))
        shapes = {name: batch_part(self, name, array.shape) for name, array in arrays.items()}
        rank = len(broadcast_or_explain(shapes))
        ranked = [with_leading_axes(arrays[name], rank - len(shapes[name])) for name in arrays]
        vars(self).update(zip(arrays, bench.finished(ranked), strict=True))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable: build a new one to change {name}"
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def is_valid(self) -> Array:
        """For implementers: which laws of the batch have valid parameters.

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

    def __getitem__(self, index: AxisIndex | tuple[AxisIndex, ...]) -> Self:
        """The laws at `index` of the batch, by NumPy's rules."""
        shape = self.batch_shape
        given = index if isinstance(index, tuple) else (index,)
        axes: tuple = tuple(np.asarray(part) if isinstance(part, list) else part for part in given)
        leaves, structure = jax.tree.flatten(self)
        if not is_traced(axes):
            axes = tuple(np.asarray(part) if isinstance(part, Array) else part for part in axes)
            np.broadcast_to(False, shape)[axes]  # JAX would clamp an index that is out of range.
        bench = Workbench.for_values(dict(enumerate(leaves)), also=axes)

        def pick(leaf: Array, rank: int) -> Array:
            event = leaf.shape[rank:]
            return bench.xp.broadcast_to(leaf, shape + event)[axes + (slice(None),) * len(event)]

        return bench.finished(map_leaves(pick, jax.tree.unflatten(structure, bench.arrays)))

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError("a distribution without batch axes cannot be iterated over")
        return (self[index] for index in range(self.batch_shape[0]))

    def __repr__(self) -> str:
        names = (*self._static, *self._parts, *self._ranges)
        fields = (f"{name}={_show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(fields)})"

    @abc.abstractmethod
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`."""

    @law_method
    def prob(self, x: ArrayLike) -> Array:
        """The density at `x`."""
        return jnp.exp(self.log_prob(x))

    @abc.abstractmethod
    def entropy(self) -> Array:
        """The differential entropy, in nats."""

    @abc.abstractmethod
    def mean(self) -> Array:
        """The mean, of shape (*batch_shape, *event_shape)."""

    @abc.abstractmethod
    def log_mgf(self, t: ArrayLike) -> Array:
        """The logarithm of the moment generating function."""

    @law_method
    def mgf(self, t: ArrayLike) -> Array:
        """The moment generating function, E[exp(tX)]. Use `log_mgf` where it overflows."""
        return jnp.exp(self.log_mgf(t))

    @abc.abstractmethod
    def _draws(self, keys: Keys) -> Array:
        """A draw for each key, (*keys.shape, *event), from parameters at the keys' rank."""

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """For implementers: `sample`, for a `shape` to which the batch's own broadcasts."""
        sampler = type(self)._draws  # noqa: SLF001
        return draws_of(sampler, (), self, key, shape, self._draws_set_width)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `sample_shape + batch_shape + event_shape`.

        They are differentiable in every parameter, and their gradients are unbiased.

        Examples:
            >>> ncjax.NC(2, [0.1, 0.5]).sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        return self.draw(key, as_shape(sample_shape) + self.batch_shape)

    @abc.abstractmethod
    def _component_stddev(self) -> Array:
        """The standard deviation of each component, of shape (*batch, *event)."""

    def _with_mean(self, mean: Array, factor: Array) -> Self:
        """The law of mean + factor·(X − E X).

        Both arrays have the result's rank. They and the leaves are all NumPy's, or all JAX's.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot be moved or stretched")

    def with_moments(self, mean: ArrayLike = 0.0, stddev: ArrayLike = 1.0) -> Self:
        """The law of the same shape with this mean and standard deviation, in each component.

        Examples:
            >>> print(f"{ncjax.StudentT(4.0).with_moments(stddev=1.0).scale:.4f}")
            0.7071
        """
        REAL.check("mean", mean)
        POSITIVE.check("stddev", stddev)
        leaves, structure = jax.tree.flatten(self)
        bench = Workbench.for_values({"mean": mean, "stddev": stddev} | dict(enumerate(leaves)))
        mean, stddev, *leaves = bench.arrays
        law: Self = jax.tree.unflatten(structure, leaves)
        spread = bench.xp.asarray(law._component_stddev())
        if not is_traced(spread, stddev):
            shown = np.asarray(spread)
            rule = "with_moments needs a finite standard deviation (raise beta or df)"
            if not np.isfinite(shown).all():
                require(np.isfinite(shown) | ~np.all(law.is_valid()), rule, shown)
        broadcast_or_explain({"the law": spread.shape, "mean": mean.shape, "stddev": stddev.shape})
        mean, stddev, spread = common_rank(mean, stddev, spread)
        with np.errstate(all="ignore"):
            return bench.finished(law._with_mean(mean, stddev / spread), weak=False)


def _show(value: object) -> str:
    """An attribute for a repr: a few values in full, and many by their dtype and shape."""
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
