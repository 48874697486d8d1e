"""What every law shares: being an immutable pytree of broadcasting parameters."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._constraints import POSITIVE, REAL, Interval, require
from ncjax.kernels._draws import fast_key
from ncjax.runtime._dtypes import as_real, common_rank, promote
from ncjax.runtime._trees import is_traced

F = TypeVar("F", bound=Callable[..., Array])


class Distribution(abc.ABC):
    """The base of every law: an immutable pytree whose leaves are its parameters."""

    # The pytree's children, in order, with their ranges. Checkpoints depend on names and order.
    _ranges: ClassVar[dict[str, Interval]]
    _static: ClassVar[tuple[str, ...]] = ()
    _parts: ClassVar[tuple[str, ...]] = ()  # Children that are laws themselves; they come first.
    _event_ranks: ClassVar[dict[str, int]] = {}

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        names = (*self._parts, *self._ranges)
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], children: Any) -> Self:
        law = object.__new__(cls)
        names = (*cls._static, *cls._parts, *cls._ranges)
        vars(law).update(zip(names, (*static, *children), strict=True))
        return law

    def _store(self, **parameters: Any) -> None:
        """Check the parameters, and keep them in one dtype and at one rank."""
        arrays = {name: as_real(value, name) for name, value in parameters.items()}
        for name, value in parameters.items():
            self._ranges[name].check(name, value)
        vars(self).update(zip(arrays, promote(*arrays.values()), strict=True))
        shapes = {name: self._batch_part(name, array.shape) for name, array in arrays.items()}
        rank = len(broadcast_or_explain(shapes))
        for name, shape in shapes.items():
            array = getattr(self, name)
            vars(self)[name] = array.reshape((1,) * (rank - len(shape)) + array.shape)

    def _batch_part(self, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[: len(shape) - self._event_ranks.get(name, 0)]

    def _promoted(self) -> Self:
        """The same law with floating arrays of one firm dtype, whatever it was unflattened from."""
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, [a.astype(a.dtype) for a in promote(*leaves)])

    def _replace(self, **parameters: Any) -> Self:
        law = object.__new__(type(self))
        vars(law).update(vars(self), **parameters)
        return law

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable: build a new one to change {name}"
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _is_valid(self) -> Array:
        masks = []
        for name, within in self._ranges.items():
            event = tuple(range(-self._event_ranks.get(name, 0), 0))
            masks.append(jnp.all(within.contains(getattr(self, name)), axis=event))
        return functools.reduce(jnp.logical_and, masks)

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        """The batch shape of each leaf."""
        leaves = jax.tree.leaves_with_path(self)
        return [self._batch_part(path[-1].name, jnp.shape(leaf)) for path, leaf in leaves]

    def _map_batch(self, function: Callable[[Array, int], Array]) -> Self:
        """Apply `function(leaf, its batch rank)` to each leaf."""
        leaves, structure = jax.tree.flatten(self)
        ranks = map(len, self._batch_shapes())
        return jax.tree.unflatten(structure, map(function, leaves, ranks))

    def _at_rank(self, rank: int) -> Self:
        """The same law with at least `rank` batch axes."""
        rank = max(rank, len(self.batch_shape))
        return self._map_batch(lambda leaf, own: leaf.reshape((1,) * (rank - own) + leaf.shape))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the parameters broadcast."""
        return jnp.broadcast_shapes(*self._batch_shapes())

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return ()

    def __getitem__(self, index: Any) -> Self:
        """The laws at `index` of the batch, by NumPy's rules."""
        shape = self.batch_shape
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
        if not any(isinstance(part, jax.core.Tracer) for part in index):
            np.broadcast_to(False, shape)[index]  # JAX would clamp an index that is out of range.

        def pick(leaf: Array, rank: int) -> Array:
            event = leaf.shape[rank:]
            return jnp.broadcast_to(leaf, shape + event)[index + (slice(None),) * len(event)]

        return self._map_batch(pick)

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError("a distribution without batch axes cannot be iterated over")
        return (self[index] for index in range(self.batch_shape[0]))

    def __repr__(self) -> str:
        names = (*self._static, *self._parts, *self._ranges)
        fields = (f"{name}={_show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(fields)})"

    @abc.abstractmethod
    def log_prob(self, x: Any) -> Array:
        """The logarithm of the density at `x`."""

    def prob(self, x: Any) -> Array:
        """The density at `x`."""
        return jnp.exp(self.log_prob(x))

    @abc.abstractmethod
    def _unchecked_draws(self, key: Array, side_key: Array, shape: tuple[int, ...]) -> Array:
        """Draws from a law of promoted parameters at the rank of `shape`."""

    @jax.jit(static_argnums=2)
    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws for a `shape` to which the batch's broadcasts."""
        law = self._promoted()._at_rank(len(shape))
        key, side_key = jax.random.split(fast_key(key))
        draws = law._unchecked_draws(key, side_key, shape)
        return nan_unless(law._is_valid(), draws, shape)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `sample_shape + batch_shape + event_shape`.

        They are differentiable in every parameter, and their gradients are unbiased.
        """
        return self._draw(key, as_shape(sample_shape) + self.batch_shape)

    @abc.abstractmethod
    def log_mgf(self, t: Any) -> Array:
        """The logarithm of the moment generating function."""

    def mgf(self, t: Any) -> Array:
        """The moment generating function. Use `log_mgf` where it overflows."""
        return jnp.exp(self.log_mgf(t))

    @abc.abstractmethod
    def _spread(self) -> Array:
        """The standard deviation of each component."""

    @abc.abstractmethod
    def _with_moments(self, mean: Array, factor: Array) -> Self:
        """The law stretched by `factor` and moved to `mean`. Both have the result's rank."""

    def with_moments(self, mean: Any = 0.0, stddev: Any = 1.0) -> Self:
        """The law of the same shape with this mean and standard deviation, in each component."""
        REAL.check("mean", mean)
        POSITIVE.check("stddev", stddev)
        leaves, structure = jax.tree.flatten(self)
        mean, stddev, *leaves = promote(as_real(mean, "mean"), as_real(stddev, "stddev"), *leaves)
        law = jax.tree.unflatten(structure, leaves)
        spread = law._spread()
        if not is_traced(spread, stddev):
            shown = np.asarray(spread)
            rule = "with_moments needs a finite standard deviation (raise beta or df)"
            require(np.isfinite(shown) | ~np.all(law._is_valid()), rule, shown)
        broadcast_or_explain({"the law": spread.shape, "mean": mean.shape, "stddev": stddev.shape})
        mean, stddev, spread = common_rank(mean, stddev, spread)
        return law._with_moments(mean, stddev / spread)


def as_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"a shape must be a tuple of whole numbers >= 0, but is {shape!r}")
    return tuple(map(int, sizes))


def broadcast_or_explain(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast together, but do not: {listing}") from None


def _show(value: Any) -> str:
    if isinstance(value, jax.core.Tracer) or not isinstance(value, Array | np.ndarray):
        return repr(value)
    if value.size == 1:
        return f"{value.item():.6g}"
    if value.size <= 6:
        text = np.array2string(
            np.asarray(value), separator=", ", formatter={"all": "{:.6g}".format}
        )
        return " ".join(text.split())
    return f"<{value.dtype}{list(value.shape)}>"


def law_method(method: F) -> F:
    """Make a public method of a formula that takes valid arrays of one dtype and rank.

    The method is compiled, takes anything array-like, and is NaN where a parameter is invalid.
    """

    @jax.jit
    def compiled(law: Distribution, *args: Array, **kwargs: Array) -> Array:
        leaves, structure = jax.tree.flatten((law, args, kwargs))
        leaves = [leaf.astype(leaf.dtype) for leaf in promote(*leaves)]
        law, args, kwargs = jax.tree.unflatten(structure, leaves)
        event = len(law.event_shape)
        for array in (*args, *kwargs.values()):
            if array.shape[max(array.ndim - event, 0) :] != law.event_shape:
                raise ValueError(
                    f"the argument's shape must end in {law.event_shape}, but is {array.shape}"
                )
        shapes = [a.shape[: a.ndim - event] for a in (*args, *kwargs.values())]
        named = {f"argument {i + 1}": shape for i, shape in enumerate(shapes)}
        shape = broadcast_or_explain({"the batch": law.batch_shape} | named)
        law = law._at_rank(len(shape))
        args, kwargs = jax.tree.map(
            lambda a: a.reshape((1,) * (len(shape) + event - a.ndim) + a.shape), (args, kwargs)
        )
        return nan_unless(law._is_valid(), method(law, *args, **kwargs), shape)

    @functools.wraps(method)
    def public(law: Distribution, *args: Any, **kwargs: Any) -> Array:
        return compiled(law, *map(as_real, args), **{k: as_real(v, k) for k, v in kwargs.items()})

    return cast(F, public)


def nan_unless(valid: Array, value: Array, shape: tuple[int, ...]) -> Array:
    """`value`, broadcast to `shape` and its own event axes, and NaN where not `valid`."""
    event = value.shape[len(shape) :]
    valid = valid.reshape(valid.shape + (1,) * len(event))
    # A product, unlike a selection, also makes that element's derivatives NaN.
    poison = jnp.where(valid, 1, jnp.nan).astype(value.dtype)
    return jnp.broadcast_to(value * poison, shape + event)
