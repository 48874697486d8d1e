"""A law for NumPy code, which computes in float64 even while JAX's 64-bit mode is off.

A law that was built with that mode off holds float32 parameters, and their lost digits stay lost.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ncjax.distributions._base import Distribution

# The size of a Threefry key.
KEY_BYTES = 8


def check_law(dist: object) -> None:
    """Raise a TypeError unless `dist` is an ncjax law. The usual mistake is to pass a fit."""
    if not isinstance(dist, Distribution):
        raise TypeError(
            f"dist must be an ncjax law, such as a fit's .distribution, not {type(dist).__name__}"
        )


def _widen(leaf: Array | np.ndarray) -> np.ndarray:
    """One of a law's parameter arrays, converted to a float64 NumPy array."""
    array = np.asarray(leaf)
    # A Python number such as 0.3 was rounded to float32; its shortest decimal brings it back
    # if it had at most six digits.
    typed = getattr(leaf, "weak_type", False) and array.size == 1
    return (array.astype(str) if typed else array).astype(np.float64)


class HostLaw:
    """Calls a law's methods by name, in float64. A result without axes is a NumPy scalar.

    Attributes:
        law: The law, with NumPy leaves, which stay float64 while JAX's 64-bit mode is off.
    """

    def __init__(self, law: Distribution) -> None:
        self.law: Distribution = jax.tree.map(_widen, law)

    def call(self, method: str, *args: object) -> np.ndarray:
        """Call the law's named method with these arguments, and return the result in NumPy."""
        with jax.enable_x64(True):
            return np.array(getattr(self.law, method)(*args))[()]

    def at(self, method: str, x: ArrayLike) -> np.ndarray:
        """Call the law's named method at the points x, converted to float64."""
        return self.call(method, np.asarray(x, np.float64))

    def draw(self, random_bytes: Callable[[int], bytes], shape: tuple[int, ...]) -> np.ndarray:
        """Random draws from the law, of shape (*shape, *event). `shape` includes the batch shape.

        The JAX key comes from `random_bytes`, a NumPy generator's `bytes` method, so that the
        generator's seed governs the draws.
        """
        words = jax.device_put(np.frombuffer(random_bytes(KEY_BYTES), np.uint32))
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        with jax.enable_x64(True):
            return np.array(self.law.draw(key, shape))[()]
