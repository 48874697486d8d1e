"""What follows from a law's log tails: the mass between two points, and the quantile.

The functions here take whole batches, whose arrays broadcast and have one rank.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions.integrals._edges import within
from ncjax.distributions.integrals._expectation import limits_within
from ncjax.numerics._crossing import Chart, find_crossing
from ncjax.numerics._quadrature import unit_panel
from ncjax.runtime._dtypes import is_double
from ncjax.runtime._logarithm import log, one_minus_exp

if TYPE_CHECKING:
    from ncjax.distributions._univariate import UnivariateDistribution

# If a range holds less than this share of its tail, a difference of tails would lose digits. The
# density is then integrated over it, with this many nodes.
SHORT_SHARE, SHORT_NODES = 0.1, 8
# That integral is accepted if it agrees with the difference to within the error of a log tail.
DOUBLE_TAIL_ERROR, SINGLE_TAIL_ERROR = 2e-11, 1e-5


def log_mass_between(law: "UnivariateDistribution", low: Array, high: Array) -> Array:
    """log P(low < X ≤ high), which is accurate however far out or short the range is."""
    low, high = limits_within(law, low, high)
    centre, is_empty = lax.stop_gradient(law.centre_and_width()[0]), low >= high
    low, high = jnp.broadcast_arrays(
        jnp.where(is_empty, centre, low), jnp.where(is_empty, jnp.inf, high)
    )
    lower = high < centre
    ends = jnp.stack([jnp.where(lower, high, low), jnp.where(lower, low, high)])
    whole, beyond = law.log_tail(ends, lower[None])
    is_empty |= whole == -jnp.inf
    whole = jnp.where(is_empty, 0, whole)
    share = one_minus_exp(whole - jnp.where(is_empty, -1, beyond))

    is_short = (share < SHORT_SHARE) & jnp.isfinite(high - low)
    start, length = jnp.where(is_short, low, centre), jnp.where(is_short, high - low, 0)
    nodes, weights = (
        a.astype(low.dtype).reshape((-1,) + (1,) * low.ndim) for a in unit_panel(SHORT_NODES)
    )
    logs = law.log_prob(start[None] + length[None] * nodes) - whole[None]
    height = jnp.sum(weights * jnp.exp(jnp.where(is_short[None], logs, 0)), axis=0)
    error = (DOUBLE_TAIL_ERROR if is_double(low) else SINGLE_TAIL_ERROR) * jnp.maximum(1, -whole)
    is_short &= (jnp.abs(length * height - share) < error) & (height > 0)
    is_empty |= ~is_short & (share <= 0)
    share = jnp.where(is_short, length * height, share)
    return jnp.where(is_empty, -jnp.inf, whole + log(jnp.where(is_empty, 1, share)))


def _solve(law: "UnivariateDistribution", level: Array, lower: Array) -> Array:
    """The least x with −log P(X ≤ x) = `level` where `lower`, else with −log P(X > x) = `level`.

    Newton's method counts outward, towards that tail's end, so that its function rises.
    """
    low, high = limits_within(law, -jnp.inf, jnp.inf)
    centre, width = law.centre_and_width()
    width = jnp.minimum(width, (high - low) / 2)
    centre = jnp.clip(centre, low + width, high - width)
    sign = jnp.where(lower, -1, 1).astype(level.dtype)
    chart = Chart(sign * centre, width, jnp.where(lower, -high, low), jnp.where(lower, -low, high))

    def hazard(outward: Array) -> tuple[Array, Array]:
        log_tail, log_density = law.tail_and_density(sign * outward, lower)
        return -log_tail, jnp.exp(log_tail - log_density)

    level = jnp.broadcast_to(level, jnp.broadcast_shapes(level.shape, lower.shape, law.batch_shape))
    guess = jnp.log(jnp.sqrt(level) + 0.2)
    return sign * find_crossing(hazard, level, chart, guess, takes_last=lower)


def solve_quantile(law: "UnivariateDistribution", p: Array, lower: ArrayLike) -> Array:
    """The least x with P(X ≤ x) = p where `lower` holds, and elsewhere with P(X > x) = p.

    Newton's method solves for the smaller tail. At p = 0 or 1 the result is an end of the support,
    and outside [0, 1] it is NaN.
    """
    is_large = p > 0.5
    p, lower = jnp.where(is_large, 1 - p, p), jnp.not_equal(lower, is_large)
    level = -log(jnp.where(p > 0, p, 0.5))
    x = _solve(*lax.stop_gradient((law, level)), lower)
    low, high = limits_within(law, -jnp.inf, jnp.inf)
    x = jnp.where(p == 0, jnp.where(lower, low, high), at_level(law, level, lower, x))
    return jnp.where(p >= 0, x, jnp.nan)


def at_level(law: "UnivariateDistribution", level: Array, lower: Array, x: Array) -> Array:
    """Return `x`, with the derivatives of the quantile defined by −log tail(x) = `level`.

    The tail is P(X ≤ x) where `lower` holds, and elsewhere P(X > x). The value of `level` is never
    read, only its derivatives, so a draw that was made in another way can use this function. An `x`
    on or beyond an end of the support is replaced by that end.
    """
    low, high = limits_within(law, -jnp.inf, jnp.inf)
    x, centre = lax.stop_gradient((x, law.centre_and_width()[0]))
    # A point that has rounded onto an end has no tail beyond it, and moves with that end.
    is_inside = (x > low) & (x < high)
    flags = lower.astype(x.dtype), is_inside.astype(x.dtype)
    inner = _implicit(law, level, *flags, jnp.where(is_inside, x, centre))
    return jnp.where(is_inside, inner, within(x, low, high))


@jax.custom_jvp
def _implicit(
    law: "UnivariateDistribution", level: Array, lower: Array, is_inside: Array, x: Array
) -> Array:
    """Return `x`, with derivatives by implicit differentiation of −log tail(x) = `level`.

    The tail is the law's P(X ≤ x) where `lower` is nonzero, and elsewhere P(X > x). `is_inside` is
    nonzero where x lies strictly within the support.
    """
    return x


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A quantile x and its tangent, by implicit differentiation of −log T(x) = level.

    With T the tail and p the density, d log T = −d level gives dx = ±(d level + ∂ log T)·T/p.
    """
    # x comes through `_implicit` again, so that higher derivatives follow the same rule.
    (law, _, lower, is_inside, _), x = primals, _implicit(*primals)
    (log_tail, log_density), (change, _) = jax.jvp(
        lambda law: law.tail_and_density(x, lower), (law,), (tangents[0],)
    )
    log_ratio = jnp.where((is_inside != 0) & (log_density > -jnp.inf), log_tail - log_density, 0)
    return x, jnp.where(lower != 0, -1, 1) * (tangents[1] + change) * jnp.exp(log_ratio)
