"""Exact draws from a kernel on x ≥ 0, without derivatives.

Every method is rejection sampling. `mixture`, `t_or_normal` and `envelope` each take a kernel whose
fields have shape (elements,), and return a `Proposal`. `by_rejection` repeats that until every
element has accepted, and `draw` chooses the method. Autodiff through rejection would be biased, so
a caller attaches derivatives with `reparameterise`.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.kernels._cut_off import NCKernel
from ncjax.kernels._kernel import Kernel
from ncjax.kernels._noise import Keys, normal, signed_uniform
from ncjax.numerics._roots import bisect_in_log
from ncjax.runtime._dtypes import largest
from ncjax.runtime._fusion import materialise
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import largest_in_batch, map_chunks
from ncjax.runtime._trigonometry import quarter_sine

# Every proposal here is accepted at least a third of the time, so this many fail once in 10²².
MOST_ROUNDS = 128
# A chunk proposes until its unluckiest element accepts, so on a CPU it is short.
CPU_CHUNK = 1024
# The envelope's flat top ends between these distances in log x from the peak, found to 10%.
TOP_RANGE, TOP_STEPS = (0.01, 1000.0), 7

# A uniform draw can round to 1. This keeps its exponential draw, and so a precision, above zero.
LEAST_EXPONENTIAL = 2.0**-64

# A proposal takes this many uniform draws on (0, 1]. It gives candidates and which of them to
# accept. All have the shape (elements,).
NOISES = 3
Proposal = Callable[[list[Array]], tuple[Array, Array]]


def mixture(kernel: Kernel) -> Proposal:
    """Build the rejection sampler's proposal for the NC(1) law, by Robert's method.

    The result maps a list of uniform draws to candidates and a mask of those accepted. A final draw
    is a normal one divided by a truncated normal one.

    NC(1) has the density exp(−βx²/2)/(1 + (1−β)x²), up to a constant. As 1/(1 + (1−β)x²) = ∫₀^∞
    exp(−w·(1 + (1−β)x²)) dw, NC(1) is a normal law with a random precision. The precision's square
    root is √(1−β)·Z, for a standard normal Z beyond √α, where α = β/(1−β).

    Robert (1995, "Simulation of truncated normal variables") proposes Z = √α + E/λ, with E standard
    exponential and λ = (√α + √(α + 4))/2. He accepts with probability exp(−(Z − λ)²/2), and Z − λ =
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
    """Build the rejection sampler's proposal for the NC(n) law, from a t or a normal law.

    The result maps a list of uniform draws to candidates x ≥ 0 and a mask of those accepted. It
    draws from one factor of the density exp(−βx²/2)·(1 + (1−β)x²)^(−n), and accepts by the other.

    Each factor is at most 1, so it serves as an acceptance probability. Each is also one coordinate
    of a circular law in the plane, so it is drawn as a radius times the sine of a uniform angle.
    With E standard exponential, the squared radius is 2E for exp(−x²/2), as in Box and Muller's
    method. For (1 + x²)^(−n) it is exp(2E/(2n − 1)) − 1 (Bailey, 1994, "Polar generation of random
    variates with the t-distribution").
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
        x = materialise(jnp.sqrt(square) * (unit * quarter_sine(noise[1])))
        chance = jnp.where(from_t, jnp.exp(-(beta / 2 * x) * x), (1 + c * x * x) ** -n)
        return x, noise[2] <= chance

    return propose


def envelope(kernel: Kernel) -> Proposal:
    """Build a rejection sampler's proposal for any unnormalised density k = `kernel` on x ≥ 0.

    The result maps a list of uniform draws to candidates and a mask of those accepted. In log x,
    its envelope has a flat top and exponential sides. The log density of s = log x is s + log
    k(eˢ), called the height. The envelope is level with the height's peak, out to an edge on each
    side where the height has fallen by about one. Beyond an edge it follows the chord from the peak
    through that edge, which a concave height stays below.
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
        """How far from its peak the log density of log x has fallen by about one, and how fast.

        Returns the distance, to the left if `sign` is −1, and the mean rate of fall over it.
        """
        least, most = (jnp.full_like(top, end) for end in TOP_RANGE)
        edge = bisect_in_log(lambda d: height(peak + sign * d) > top - 1, least, most, TOP_STEPS)
        # A gentler slope only raises the envelope, so the cap, which keeps it finite, is safe.
        return edge, jnp.minimum((top - height(peak + sign * edge)) / edge, 1 / TOP_RANGE[0])

    (left, left_rate), (right, right_rate) = side(-1), side(1)
    # The height is concave, except on a short-tailed kernel's left side, which is never flatter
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


def by_rejection(method: Callable[[Kernel], Proposal], keys: Keys, kernel: Kernel) -> Array:
    """One draw for each key from the unnormalised density `kernel`, by rejection sampling.

    `method` builds the proposal. The kernel broadcasts to the keys' shape, and its gradients are
    stopped. Each round proposes for many elements at once, and an element keeps the first candidate
    that it accepts, or the last after `MOST_ROUNDS`. A NaN candidate also ends its search, so an
    invalid parameter does not hold up the others.
    """
    dtype, shape = kernel.origin.dtype, keys.shape

    def chunk(rows: tuple[Array, Kernel]) -> Array:
        places, kernels = rows
        propose = method(kernels)

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            rounds, _, done = state
            return largest_in_batch(~jnp.all(done)) & (rounds < MOST_ROUNDS)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rounds, x, done = state
            streams = 2 * (NOISES * rounds + np.arange(1, NOISES + 1, dtype=np.uint32))
            noise = signed_uniform(Keys(keys.seed, places[None]), dtype, streams[:, None])
            candidate, accepted = propose(list(jnp.abs(noise)))
            return rounds + 1, jnp.where(done, x, candidate), done | accepted | jnp.isnan(candidate)

        start = jnp.uint32(0), jnp.zeros(places.shape, dtype), jnp.zeros(places.shape, bool)
        _, x, _ = lax.while_loop(unfinished, attempt, start)
        return x

    if keys.places.size == 0:
        return jnp.zeros(shape, dtype)
    kernels = jax.tree.map(lambda a: jnp.broadcast_to(a, shape).ravel(), lax.stop_gradient(kernel))
    x = map_chunks(chunk, (keys.places.ravel(), kernels), CPU_CHUNK).reshape(shape)
    return x * jnp.abs(normal(keys, dtype)) if method is mixture else x


def draw(keys: Keys, kernel: Kernel) -> Array:
    """One draw x ≥ 0 for each key from the unnormalised density `kernel`, gradients stopped.

    It uses the rejection method that suits the kernel's class.
    """
    if isinstance(kernel, NCKernel):
        return by_rejection(mixture if kernel.n == 1 else t_or_normal, keys, kernel)
    return by_rejection(envelope, keys, kernel)
