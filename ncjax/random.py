"""The two samplers of Baker's paper, for location 0 and scale 1.

A law's `sample` chooses among these and others.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._law_method import as_shape
from ncjax.distributions._nc import NC
from ncjax.distributions._sampling import draws_of
from ncjax.kernels import _draws
from ncjax.kernels._kernel import Kernel
from ncjax.kernels._noise import Keys, signed_uniform
from ncjax.kernels._quantiles import reparameterise
from ncjax.runtime._arguments import broadcast_or_explain

__all__ = ["nc1_mixture", "nc_rejection"]

# A rejection sampler: it makes the proposal for a kernel.
_Method = Callable[[Kernel], _draws.Proposal]


def nc1_mixture(key: Array, beta: ArrayLike, shape: int | Sequence[int] | None = None) -> Array:
    """Draw from NC(1, β) as a normal draw divided by a truncated normal one (Robert's method).

    At least 76% of the proposals are accepted, for every β.

    Args:
        key: A JAX random key.
        beta: The weight β of the cut-off, in [0, 1]. The draws are differentiable in it, and have
            its dtype.
        shape: The result's shape, to which `beta` must broadcast; by default that of `beta`.

    Returns:
        Independent draws of that shape, with location 0 and scale 1.

    Raises:
        ValueError: If a concrete `beta` is outside [0, 1], or `shape` is not a shape to which
            `beta` broadcasts.

    Examples:
        >>> ncjax.random.nc1_mixture(jax.random.key(0), 0.3, shape=(4,)).shape
        (4,)
    """
    return _checked(_draws.mixture, key, NC(1, beta), shape)


def nc_rejection(
    key: Array, n: int, beta: ArrayLike, shape: int | Sequence[int] | None = None
) -> Array:
    """Draw from NC(n, β) by rejection, with a t or a normal proposal, whichever accepts more.

    The density is proportional to exp(−βx²/2)·(1 + (1−β)x²)^(−n).

    Args:
        key: A JAX random key.
        n: The power, a Python int of at least 1.
        beta: The weight β of the cut-off, in [0, 1]. The draws are differentiable in it, and have
            its dtype.
        shape: The result's shape, to which `beta` must broadcast; by default that of `beta`.

    Returns:
        Independent draws of that shape, with location 0 and scale 1.

    Raises:
        ValueError: If `n` is not a Python int of at least 1, a concrete `beta` is outside [0, 1],
            or `shape` is not a shape to which `beta` broadcasts.

    Examples:
        >>> ncjax.random.nc_rejection(jax.random.key(0), 2, jnp.array([0.1, 0.9])).shape
        (2,)
    """
    return _checked(_draws.t_or_normal, key, NC(n, beta), shape)


def _checked(method: _Method, key: Array, law: NC, shape: int | Sequence[int] | None) -> Array:
    """Draw from `law` by the rejection `method`, in the given shape or else the law's batch shape.

    Raises a ValueError unless the batch shape broadcasts to `shape`.
    """
    shape = law.batch_shape if shape is None else as_shape(shape)
    if broadcast_or_explain({"beta": law.batch_shape, "shape": shape}) != shape:
        raise ValueError(f"beta of shape {law.batch_shape} must broadcast to the shape {shape}")
    return draws_of(_sample, (method,), law, key, shape)


def _sample(method: _Method, law: NC, keys: Keys) -> Array:
    """One draw of `law` at location 0 and scale 1 for each key, by the rejection `method`.

    It draws a magnitude, and gives it a random sign. Autodiff through rejection is biased, so a
    magnitude is differentiated as a quantile at a fixed probability.
    """
    kernel = law.kernel
    size = reparameterise(kernel, kernel.origin, _draws.by_rejection(method, keys, kernel))
    return jnp.where(signed_uniform(keys, size.dtype) > 0, size, -size)
