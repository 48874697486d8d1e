"""Random numbers that depend only on a seed, a draw's index and a stream's number.

They are the words of Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), JAX's own generator, with
the index (in `Keys.places`) and the stream as its counter. It is written out here because JAX runs
its rounds as a loop on a CPU, at a third of the speed. JAX's Philox is as fast, but does not
compile for several devices.

Stream 0 is left to the caller. Rejection takes the other even ones, and normal draws the odd ones.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ncjax.runtime._fusion import materialise
from ncjax.runtime._logarithm import log
from ncjax.runtime._trigonometry import quarter_sine

# Threefry's constants: the rotations of its twenty rounds, and the parity word of its key.
ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24)) * 2 + ((13, 15, 26, 6),)
PARITY = np.uint32(0x1BD11BDA)
# The stream that gives further seeds. No draw gets this far.
SEED_STREAM = np.uint32(2**32 - 1)


class Keys(NamedTuple):
    """A source of random numbers for each of an array of draws.

    Attributes:
        seed: Two uint32 words, which all the draws share.
        places: A distinct uint32 index for each draw.
        are_many: Whether enough draws share their shape parameters for a table to be faster. It is
            decided for the whole call, of which these draws may be one block. With None, it is
            decided from these draws alone.
    """

    seed: Array
    places: Array
    are_many: bool | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    def derived(self, label: Array | int) -> "Keys":
        """Keys for the same array of draws, with an independent seed for each value of `label`.

        A law that is built from other laws uses one label for each of them.
        """
        words = threefry(self.seed, jnp.asarray(label, np.uint32), jnp.asarray(SEED_STREAM))
        return Keys(seed=jnp.stack(words), places=self.places, are_many=False)


def seed_from(key: Array) -> Array:
    """Two uint32 seed words from a JAX random key of any implementation."""
    return jax.random.bits(key, (2,), np.uint32)


def threefry(seed: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The Threefry-2x32 generator: two random words for each counter (first, second).

    `seed` is two words. All are uint32, and `first` and `second` broadcast.
    """
    schedule = seed[0], seed[1], seed[0] ^ seed[1] ^ PARITY
    first, second = jnp.broadcast_arrays(first + schedule[0], second + schedule[1])
    for group, rotations in enumerate(ROTATIONS, start=1):
        for bits in map(np.uint32, rotations):
            first = lax.add(first, second)
            rotated = lax.shift_left(second, bits), lax.shift_right_logical(second, 32 - bits)
            second = lax.bitwise_xor(lax.bitwise_or(*rotated), first)
        first = lax.add(first, schedule[group % 3])
        second = lax.add(second, schedule[(group + 1) % 3] + np.uint32(group))
    return first, second


def uniform_from(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """Turn two random words into a uniform draw on [−1, 1] that is never zero.

    It is (i + ½)/2⁶³ for their signed 64-bit i, which is built in floats since JAX may have no
    64-bit integers. It comes within 2⁻⁶⁴ of zero. Floats are densest near zero, so that end is the
    one to map to a tail.
    """
    high, low = (lax.bitcast_convert_type(word, np.int32).astype(dtype) for word in (high, low))
    # In float32 the low word stays signed, or it would cancel against a high word of −1.
    offset = 2.0**31 + 0.5 if dtype == np.float64 else 0.5
    return (high + (low + offset) * 2.0**-32) * 2.0**-31


def signed_uniform(keys: Keys, dtype: DTypeLike, stream: Array | int = 0) -> Array:
    """A uniform draw on [−1, 1], never zero, for each key.

    Each number `stream` gives independent draws from the same keys, with which it broadcasts.
    """
    words = threefry(keys.seed, keys.places, jnp.asarray(stream, np.uint32))
    return materialise(uniform_from(*words, dtype))


def normal(keys: Keys, dtype: DTypeLike, each: tuple[int, ...] = ()) -> Array:
    """Standard normal draws, of shape (*keys.shape, *each), by Box and Muller's method.

    They reach √(−2·log 2⁻⁶⁴) = 9.4, where `jax.random.normal` stops at 5.4 in float32.
    """
    places = keys.places.reshape((1, *keys.shape) + (1,) * len(each))
    streams = 2 * jnp.arange(2 * math.prod(each), dtype=np.uint32) + 1
    streams = streams.reshape((2,) + (1,) * len(keys.shape) + each)
    radius, angle = signed_uniform(keys._replace(places=places), dtype, streams)
    return jnp.sqrt(-2 * log(jnp.abs(radius))) * quarter_sine(angle)
