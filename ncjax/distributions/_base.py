"""The methods of every law, univariate or not."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._batch import Batch
from ncjax.distributions._constraints import POSITIVE, REAL, require
from ncjax.distributions._law_method import as_shape, law_method
from ncjax.distributions._leaves import promote_law
from ncjax.distributions._sampling import draws_of
from ncjax.kernels._hazard import POINTS_FOR_A_TABLE
from ncjax.kernels._noise import Keys
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._dtypes import common_rank
from ncjax.runtime._trees import is_traced


class Distribution(Batch, abc.ABC):
    """The base of every law: an immutable pytree whose leaves are its parameters.

    A law is a batch, of shape `batch_shape`. An argument has the shape (..., *event_shape), and
    its leading axes broadcast against the batch to give the result's shape.

    `event_ranks`, `placement`, `sharing`, `is_valid`, `prepared`, `draw` and `draws_for` are for
    implementers, and outside the public contract.

    Examples:
        >>> law = ncjax.NC(2, beta=[0.1, 0.5, 1.0])
        >>> law.batch_shape, law.event_shape
        ((3,), ())
        >>> law[1]
        NC(n=2, beta=0.5, loc=0, scale=1)
    """

    # Once this many draws share their shape parameters, sampling switches to a faster algorithm.
    _draws_set_width: ClassVar[int] = POINTS_FOR_A_TABLE

    @abc.abstractmethod
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`.

        Args:
            x: Points, of shape (..., *event_shape).

        Returns:
            The log density, of the shape to which the leading axes of `x` and the batch broadcast.

        Raises:
            ValueError: If the shape of `x` does not end in `event_shape`, its other axes do not
                broadcast against the batch, or its labels name the fitted series or components in a
                different order.
        """

    @law_method
    def prob(self, x: ArrayLike) -> Array:
        """The density at `x`.

        Args:
            x: Points, of shape (..., *event_shape).

        Returns:
            The density, of the shape to which the leading axes of `x` and the batch broadcast.

        Raises:
            ValueError: If the shape of `x` does not end in `event_shape`, its other axes do not
                broadcast against the batch, or its labels name the fitted series or components in a
                different order.
        """
        return jnp.exp(self.log_prob(x))

    @abc.abstractmethod
    def entropy(self) -> Array:
        """The differential entropy in nats, of shape `batch_shape`."""

    @abc.abstractmethod
    def mean(self) -> Array:
        """The mean, of shape (*batch_shape, *event_shape)."""

    @abc.abstractmethod
    def log_mgf(self, t: ArrayLike) -> Array:
        """The logarithm of the moment generating function, log E[exp(t·X)].

        Args:
            t: Points, of shape (..., *event_shape).

        Returns:
            An array of the shape to which the leading axes of `t` and the batch broadcast. It is ∞
            where the expectation diverges.

        Raises:
            ValueError: If the shape of `t` does not end in `event_shape`, its other axes do not
                broadcast against the batch, or its labels name the fitted series or components in a
                different order.
        """

    @law_method
    def mgf(self, t: ArrayLike) -> Array:
        """The moment generating function, E[exp(t·X)]. Use `log_mgf` where it overflows.

        Args:
            t: Points, of shape (..., *event_shape).

        Returns:
            An array of the shape to which the leading axes of `t` and the batch broadcast. It is ∞
            where the expectation diverges.

        Raises:
            ValueError: If the shape of `t` does not end in `event_shape`, its other axes do not
                broadcast against the batch, or its labels name the fitted series or components in a
                different order.
        """
        return jnp.exp(self.log_mgf(t))

    @abc.abstractmethod
    def _draws(self, keys: Keys) -> Array:
        """One random draw from the law for each key, of shape (*keys.shape, *event_shape).

        The law's parameters must already have as many batch axes as the keys.
        """

    def draws_for(self, keys: Keys) -> Array:
        """For implementers: one random draw for each key, of shape (*keys.shape, *event_shape).

        A law that is built from this one, such as a mixture, calls this method to sample from it.
        """
        return self._draws(keys)

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """For implementers: random draws from the law, of shape (*shape, *event_shape).

        Unlike `sample_shape`, `shape` includes the batch axes: `batch_shape` must broadcast to it.
        """
        return draws_of(Distribution.draws_for, (), self, key, shape, self._draws_set_width)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact random draws from the law.

        The draws are differentiable in every parameter, and their gradients are unbiased.

        Args:
            key: A JAX random key.
            sample_shape: The number of draws from each law of the batch, or their shape.

        Returns:
            Draws of shape `sample_shape + batch_shape + event_shape`.

        Raises:
            ValueError: If a size in `sample_shape` is not a whole number ≥ 0, or there would be
                more than 2³² draws.

        Examples:
            >>> ncjax.NC(2, [0.1, 0.5]).sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        return self.draw(key, as_shape(sample_shape) + self.batch_shape)

    @abc.abstractmethod
    def _component_stddev(self) -> Array:
        """The standard deviation of each component, of shape (*batch, *event)."""

    def _with_mean(self, mean: Array, factor: Array) -> Self:
        """The law of mean + factor·(X − E X), where X has this law.

        Both arrays have the result's rank. They and the law's leaves are either all NumPy arrays or
        all JAX arrays. Unless a subclass overrides it, this method raises `NotImplementedError`.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot be moved or stretched")

    def with_moments(self, mean: ArrayLike = 0.0, stddev: ArrayLike = 1.0) -> Self:
        """The law, shifted and rescaled to have a given mean and standard deviation.

        Args:
            mean: The new mean of each component. It broadcasts against (*batch_shape,
                *event_shape).
            stddev: The new standard deviation of each component, which is positive and broadcasts
                in the same way.

        Returns:
            A law with the same shape parameters, whose batch is broadcast against the arguments.

        Raises:
            ValueError: If the shapes do not broadcast or, for concrete values, if `mean` is not
                finite, `stddev` is not positive and finite, or the law's own standard deviation is
                not finite.

        Examples:
            >>> print(f"{ncjax.StudentT(4.0).with_moments(stddev=1.0).scale:.4f}")
            0.7071
        """
        REAL.check("mean", mean)
        POSITIVE.check("stddev", stddev)
        converted, promoted = promote_law(self, mean=mean, stddev=stddev)
        law: Self = promoted
        mean, stddev = converted.arrays
        spread = converted.xp.asarray(law._component_stddev())
        if not is_traced(spread, stddev):
            shown = np.asarray(spread)
            rule = "with_moments needs a finite standard deviation (raise beta or df)"
            if not np.isfinite(shown).all():
                require(np.isfinite(shown) | ~np.all(law.is_valid()), rule, shown)
        broadcast_or_explain({"the law": spread.shape, "mean": mean.shape, "stddev": stddev.shape})
        mean, stddev, spread = common_rank(mean, stddev, spread)
        with np.errstate(all="ignore"):
            return converted.to_jax(law._with_mean(mean, stddev / spread), weak=False)
