"""A law for NumPy code: float64 in and out, whatever JAX's setting."""

from typing import Any

import jax
import numpy as np

from ncjax.distributions._base import Distribution

# Arguments are padded to a power of this, so that few of their lengths need a compilation.
PADDING_BASE = 4


def check_law(dist: Any) -> None:
    if not isinstance(dist, Distribution):
        raise TypeError(
            f"dist must be an ncjax law, such as a fit's .distribution, not {type(dist).__name__}"
        )


def _widen(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    # A Python number such as 0.3 was rounded to float32; its shortest decimal brings it back.
    typed = getattr(leaf, "weak_type", False) and array.size == 1
    return (array.astype(str) if typed else array).astype(np.float64)


class HostLaw:
    def __init__(self, law: Any) -> None:
        self.law = jax.tree.map(_widen, law)

    def call(self, member: str, *args: Any) -> Any:
        with jax.enable_x64(True):
            return np.array(getattr(self.law, member)(*args))[()]

    def at(self, member: str, x: Any) -> Any:
        x = np.asarray(x, np.float64)
        if self.law.batch_shape or self.law.event_shape or not x.size:
            return self.call(member, x)
        size = 1
        while size < x.size:
            size *= PADDING_BASE
        return self.call(member, np.resize(x, size))[: x.size].reshape(x.shape)[()]

    def draw(
        self, generator: np.random.Generator | np.random.RandomState, shape: tuple[int, ...]
    ) -> Any:
        """`shape` includes the batch's."""
        words: Any = np.frombuffer(generator.bytes(8), np.uint32)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        with jax.enable_x64(True):
            return np.array(self.law._draw(key, shape))[()]
