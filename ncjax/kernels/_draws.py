"""Exact draws from a kernel on x ≥ 0, without derivatives.

Every method is rejection. `mixture`, `t_or_normal` and `envelope` each take a kernel whose fields
have shape (elements,), and return a `Proposal`. `by_rejection` repeats that until every element has
accepted, and `draw` chooses the method. Autodiff through rejection would be biased, so a caller
attaches derivatives with `reparameterise`.

Each element has its own key. The key's own bits are one uniform draw, which is left to the caller.
Further draws come from `_substream`: those of rejection from the even numbers, and normal draws
from the odd ones.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ncjax.kernels._cut_off import NCKernel
from ncjax.kernels._kernel import Kernel
from ncjax.numerics._roots import bisect_in_log
from ncjax.runtime._dtypes import largest
from ncjax.runtime._fusion import materialise
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import ACCELERATOR_ELEMENTS, map_chunks, on_cpu

# Every proposal here is accepted at least a third of the time, so this many fail once in 10²².
MOST_ROUNDS = 128
# A chunk proposes until its unluckiest element accepts, so on a CPU it is short.
CPU_CHUNK = 1024
# The envelope's flat top ends between these distances in log x from the peak, found to 10%.
TOP_RANGE, TOP_STEPS = (0.01, 1000.0), 7

# Taylor terms that make the sine exact in float64 over a quarter turn.
SINE_TERMS = 11
# A uniform draw can round to 1. This keeps its exponential draw, and so a precision, above zero.
LEAST_EXPONENTIAL = 2.0**-64

# A proposal takes this many uniform draws on (0, 1]. It gives candidates and which of them to
# accept. All have the shape (elements,).
NOISES = 3
Proposal = Callable[[list[Array]], tuple[Array, Array]]


def seed_from(key: Array) -> Array:
    """Two words for `keys_for`, from a key of any kind."""
    return jax.random.bits(key, (2,), np.uint32)


def keys_for(seed: Array, places: Array) -> Array:
    """A key for each place. They are Philox's, which a CPU runs three times as fast as Threefry."""
    return _substream(jax.random.wrap_key_data(seed, impl="philox4x32"), places)


def _substream(keys: Array, numbers: Array) -> Array:
    """`fold_in`, for keys and uint32 numbers that broadcast."""
    shape = jnp.broadcast_shapes(keys.shape, numbers.shape)
    flat = (jnp.broadcast_to(array, shape).reshape(-1) for array in (keys, numbers))
    return jax.vmap(jax.random.fold_in)(*flat).reshape(shape)


def signed_uniform(keys: Array, dtype: DTypeLike) -> Array:
    """Each key's bits as a draw on [−1, 1], which comes within 2⁻⁶⁴ of zero but never reaches it.

    It is (i + ½)/2⁶³ for a random signed 64-bit i, which is built from two words since JAX may have
    no 64-bit types. Floats are densest near zero, so that end is the one to map to a tail.
    """
    words = lax.bitcast_convert_type(jax.random.key_data(keys), np.int32)
    high, low = words[..., 0].astype(dtype), words[..., 1].astype(dtype)
    # In float32 the low word stays signed, or it would cancel against a high word of −1.
    offset = 2.0**31 + 0.5 if dtype == np.float64 else 0.5
    return (high + (low + offset) * 2.0**-32) * 2.0**-31


def _quarter_sine(u: Array) -> Array:
    """sin(πu/2) on [−1, 1], by its Taylor series. XLA's float64 sine does not vectorise."""
    angle, total = math.pi / 2 * u, jnp.zeros_like(u)
    for k in range(SINE_TERMS - 1, -1, -1):
        total = 1 / math.factorial(2 * k + 1) - total * (angle * angle)
    return angle * total


def mixture(kernel: Kernel) -> Proposal:
    """NC(1) as a normal draw over a truncated normal one, itself drawn by Robert's method.

    As 1/(1 + (1−β)x²) = ∫₀^∞ exp(−w·(1 + (1−β)x²)) dw, NC(1) is a normal law with a random
    precision. Its root is √(1−β)·Z, for a standard normal Z beyond √α, where α = β/(1−β).

    Robert (1995, "Simulation of truncated normal variables") proposes Z = √α + E/λ, with E standard
    exponential and λ = (√α + √(α + 4))/2. He accepts with the chance exp(−(Z − λ)²/2), and Z − λ =
    (E − 1)/λ. Here `rate` is √(1−β)·λ, which is finite at β = 1.

    The candidates are the reciprocals of the root precision: `by_rejection` multiplies those that
    it keeps by normal draws.
    """
    assert isinstance(kernel, NCKernel)
    beta = kernel.beta
    rate = (jnp.sqrt(beta) + jnp.sqrt(4 - 3 * beta)) / 2

    def propose(noise: list[Array]) -> tuple[Array, Array]:
        exponential, uniform = LEAST_EXPONENTIAL - log(noise[0]), noise[1]
        root_precision = jnp.sqrt(beta) + (1 - beta) * exponential / rate
        candidate = 1 / root_precision
        chance = jnp.exp((beta - 1) / (2 * rate**2) * (exponential - 1) ** 2)
        return candidate, uniform <= chance

    return propose


def t_or_normal(kernel: Kernel) -> Proposal:
    """NC(n) by proposing from one factor of its density and accepting by the other.

    Each factor is at most 1, so it serves as a chance. Each is also one coordinate of a circular
    law in the plane, so it is drawn as a radius times the sine of a uniform angle. With E standard
    exponential, the squared radius is 2E for exp(−x²/2), as in Box and Muller's method. For (1 +
    x²)^(−n) it is exp(2E/(2n − 1)) − 1 (Bailey, 1994, "Polar generation of random variates with the
    t-distribution").
    """
    assert isinstance(kernel, NCKernel)
    n, beta, c = kernel.n, kernel.beta, 1 - kernel.beta
    # The factor with the smaller mass accepts more. The masses are t_mass/√c and √(2π/β).
    t_mass = math.pi * (math.comb(2 * n - 2, n - 1) / 4 ** (n - 1))
    from_t = t_mass**2 * beta < 2 * math.pi * c
    unit = lax.rsqrt(jnp.where(from_t, c, beta))

    def propose(noise: list[Array]) -> tuple[Array, Array]:
        exponential = materialise(-log(noise[0]))
        square = jnp.where(from_t, jnp.expm1(exponential * (2 / (2 * n - 1))), 2 * exponential)
        x = materialise(jnp.sqrt(square) * (unit * _quarter_sine(noise[1])))
        chance = jnp.where(from_t, jnp.exp(-(beta / 2 * x) * x), (1 + c * x * x) ** -n)
        return x, noise[2] <= chance

    return propose


def envelope(kernel: Kernel) -> Proposal:
    """Any kernel, from a flat top with exponential sides over the density of s = log x.

    That density's logarithm is the height s + log k(eˢ). The envelope is level with its peak, out
    to an edge on each side where the height has fallen by about one. Beyond an edge it follows the
    chord from the peak through that edge, which a concave height stays below.
    """
    peak = log(kernel.peak())
    last_safe = math.log(largest(peak)) / 2 - 2

    def height(s: Array) -> Array:
        # Past the square root of the largest number, only a power tail has any mass.
        beyond = jnp.where(s > last_safe, (s - last_safe) * kernel.tail_power, 0)
        s = jnp.minimum(s, last_safe)
        return s + kernel.log(jnp.exp(s)) - beyond

    top = height(peak)

    def side(sign: int) -> tuple[Array, Array]:
        """The distance to where the height has fallen by about one, and the slope to there."""
        least, most = (jnp.full_like(top, end) for end in TOP_RANGE)
        edge = bisect_in_log(lambda d: height(peak + sign * d) > top - 1, least, most, TOP_STEPS)
        # A gentler slope only raises the envelope, so the cap, which keeps it finite, is safe.
        return edge, jnp.minimum((top - height(peak + sign * edge)) / edge, 1 / TOP_RANGE[0])

    (left, left_rate), (right, right_rate) = side(-1), side(1)
    # The height is concave, but for a short-tailed kernel's left side, which is never flatter
    # than at zero.
    left_fall, right_fall = left * left_rate, right * right_rate
    left_rate = jnp.minimum(left_rate, kernel.dimension)
    left_mass, right_mass = jnp.exp(-left_fall) / left_rate, jnp.exp(-right_fall) / right_rate

    def propose(noise: list[Array]) -> tuple[Array, Array]:
        # The envelope's area is laid out as [left side | top | right side], with zero at the peak.
        # A place on the top is the offset itself. On a side, an exponential draw gives the offset.
        place = noise[0] * (left_mass + left + right + right_mass) - left_mass - left
        below, above = place < -left, place > right
        exponential = materialise(-log(noise[1]))
        outward = jnp.where(
            below, -left - exponential / left_rate, right + exponential / right_rate
        )
        s = materialise(peak + jnp.where(below | above, outward, place))
        # The envelope's logarithm at s is top − fall.
        fall = jnp.where(below | above, jnp.where(below, left_fall, right_fall) + exponential, 0)
        return jnp.exp(s), noise[2] <= jnp.exp(height(s) - top + fall)

    return propose


def by_rejection(method: Callable[[Kernel], Proposal], keys: Array, kernel: Kernel) -> Array:
    """A draw for each key, from `method`'s proposals. The kernel broadcasts to the keys' shape.

    Each round proposes for a whole chunk, and an element keeps the first candidate that it accepts.
    A NaN candidate also ends its search, so an invalid parameter does not hold up the others.
    """
    dtype, shape = kernel.origin.dtype, keys.shape

    def chunk(rows: tuple[Array, Kernel]) -> Array:
        keys, kernels = rows
        propose = method(kernels)

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            rounds, _, done = state
            return ~jnp.all(done) & (rounds < MOST_ROUNDS)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rounds, x, done = state
            numbers = (2 * (NOISES * rounds + i) for i in range(NOISES))
            noise = [
                materialise(jnp.abs(signed_uniform(_substream(keys, n), dtype))) for n in numbers
            ]
            candidate, accepted = propose(noise)
            return rounds + 1, jnp.where(done, x, candidate), done | accepted | jnp.isnan(candidate)

        start = jnp.uint32(0), jnp.zeros(len(keys), dtype), jnp.zeros(len(keys), bool)
        _, x, _ = lax.while_loop(unfinished, attempt, start)
        return x

    if keys.size == 0:
        return jnp.zeros(shape, dtype)
    kernels = jax.tree.map(lambda a: jnp.broadcast_to(a, shape).ravel(), lax.stop_gradient(kernel))
    rows = keys.reshape(-1), kernels
    x = map_chunks(chunk, rows, CPU_CHUNK if on_cpu() else ACCELERATOR_ELEMENTS).reshape(shape)
    return x * jnp.abs(normal(keys, dtype)) if method is mixture else x


def normal(keys: Array, dtype: DTypeLike, each: tuple[int, ...] = ()) -> Array:
    """Standard normal draws, of shape (*keys.shape, *each), by Box and Muller's method.

    They reach √(−2·log 2⁻⁶⁴) = 9.4, where `jax.random.normal` stops at 5.4 in float32.
    """
    keys = keys.reshape(keys.shape + (1,) * len(each))
    numbers = 4 * jnp.arange(math.prod(each), dtype=np.uint32).reshape(each)
    radius, angle = (signed_uniform(_substream(keys, numbers + odd), dtype) for odd in (1, 3))
    return jnp.sqrt(-2 * log(jnp.abs(radius))) * _quarter_sine(angle)


def draw(keys: Array, kernel: Kernel) -> Array:
    """A draw for each key, by the method that suits the kernel."""
    if isinstance(kernel, NCKernel):
        return by_rejection(mixture if kernel.n == 1 else t_or_normal, keys, kernel)
    return by_rejection(envelope, keys, kernel)
