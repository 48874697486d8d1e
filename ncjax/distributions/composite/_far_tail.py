"""The decay of a sum's tail beyond where its characteristic function can be inverted.

A large sum y can come from many ordinary draws, as for a normal law, from one huge draw, as for a
power tail, or from any number in between. Chernoff's exponent covers them all, once the draws are
truncated at y itself (Fuk and Nagaev, 1971):

    Λ(y) = max over θ of  θ·y − n·log E[exp(θX) | X ≤ y].

Minus the log of the tail differs from Λ by a term that grows only as log Λ. So the estimate is
matched to the inverted tail where the inversion ends, and only Λ's rise from there is used. Within
the size of that term, the tail then follows a single draw's tail, which is exact for a power.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.integrals._expectation import limits_within
from ncjax.numerics._roots import bisect_in_log
from ncjax.runtime._dtypes import epsilon, is_double, largest

# The expectation is a trapezoid sum in asinh x, whose last node moves with y.
NODES = 256
# Bisection steps that find θ to about the square root of epsilon, in float64 and in float32.
DOUBLE_STEPS, SINGLE_STEPS = 40, 24
# θ·y is at least this, since the tail is small.
LEAST_EXPONENT = 1e-2
# Λ's rise understates the log tail's fall by at most this many times the rise of log Λ.
MOST_LAG = 1.5


def chernoff_exponent(base: UnivariateDistribution, n: Array, y: Array) -> Array:
    """Chernoff's estimate of minus the log tail probability at y, for a sum of n draws from `base`.

    The estimate is the maximum over θ of θ·y − n·log E[exp(θX)], where the draw X is truncated at
    ±y. The tail is the lower one if y < 0, and otherwise the upper. The sum must be centred near
    zero.
    """
    sign, distance = jnp.where(y < 0, -1, 1).astype(y.dtype), jnp.abs(y)
    centre, width = lax.stop_gradient(base.centre_and_width())
    low, high = limits_within(base, -jnp.inf, jnp.inf)
    # From here on, x counts outward. The nodes stay just inside the support, whatever the rounding.
    ends = jnp.where(y < 0, -jnp.stack([high, low]), jnp.stack([low, high]))
    ends = jnp.clip(ends, -distance, distance)
    first, last = jnp.arcsinh((ends - sign * centre) / width)
    margin = epsilon(y) ** 0.5
    # A share of a long range would leave the last node short of y, and so overstate Λ.
    inset = margin * jnp.minimum(last - first, 1)
    u = first + inset + (last - first - 2 * inset) * np.linspace(0, 1, NODES, dtype=y.dtype)
    x = sign * centre + width * jnp.sinh(u)
    halves = np.log(np.pad(np.ones(NODES - 2), 1, constant_values=0.5)).astype(y.dtype)
    # Very far out the nodes are sparse, so one of small weight is added at y/n, for equal draws.
    each = jnp.minimum(distance / n, x[-1] - margin * width)
    x, log_steps = jnp.append(x, each), jnp.append(jnp.logaddexp(u, -u) + halves, math.log(margin))
    log_masses = jax.nn.log_softmax(base.log_prob(sign * x) + log_steps)
    offsets = (x - each) / distance

    def tilted(exponent: Array) -> tuple[Array, Array]:
        """The nodes' probabilities after tilting by exp(θx), and their mean offset from y/n.

        `exponent` is θ·y. The mean offset is 0 at the θ that maximises Chernoff's exponent.
        """
        shares = jax.nn.softmax(log_masses + exponent * offsets)
        return shares, jnp.sum(shares * offsets)

    limits = jnp.full_like(y, LEAST_EXPONENT), jnp.full_like(y, largest(y) ** 0.9)
    steps = DOUBLE_STEPS if is_double(y) else SINGLE_STEPS
    best = lax.stop_gradient(
        bisect_in_log(lambda at: lax.stop_gradient(tilted(at)[1]) < 0, *limits, steps)
    )
    # The best θ depends on the other inputs. That changes no first derivative, and `moving`, whose
    # value is zero, supplies its effect on the second.
    shares, mean = tilted(best)
    variance = lax.stop_gradient(jnp.sum(shares * offsets**2))
    moving = (mean - lax.stop_gradient(mean)) ** 2 / (2 * jnp.maximum(variance, epsilon(y) ** 2))
    return n * (moving - jax.nn.logsumexp(log_masses + best * offsets))


def far_fall(base: UnivariateDistribution, n: Array, start: Array, y: Array, gaps: Array) -> Array:
    """An estimate of how far the log tail probability of a sum falls from `start` to each y.

    The sum is of n draws from `base`, and the result has y's shape, (points,). Near a finite end of
    the support no quadrature nodes are fine enough, but there the tail is proportional to gapⁿ.
    `gaps` are the points' distances to that end as fractions of the start's distance, or ones if
    the end is infinite.
    """
    points = jnp.append(y, start)
    exponents = jax.vmap(lambda at: chernoff_exponent(base, n, at))(points)
    least = jnp.maximum(exponents[:-1] - exponents[-1], 0)
    most = least + MOST_LAG * jnp.log1p(least / jnp.maximum(exponents[-1], 1))
    heights = base.log_prob(points) + jnp.log(jnp.abs(points))
    by_one_draw = jnp.where(heights[:-1] == -jnp.inf, jnp.inf, heights[-1] - heights[:-1])
    return jnp.maximum(jnp.clip(by_one_draw, least, most), n * (gaps - 1 - jnp.log(gaps)))


def log_tail_near_end(base: UnivariateDistribution, n: Array, end: Array, gaps: Array) -> Array:
    """An upper bound on log P(a sum of n draws from `base` is within a gap of n·`end`).

    `end` is a finite end of the base's support. `gaps` and the result have the shape (points,).
    Every draw must be within the gap of `end`, so the mass is at most (f·gap)ⁿ/n!, where f is the
    highest density there. The bound becomes exact as the gap closes, and is ∞ if no positive f is
    found.
    """
    inward = lax.stop_gradient(base.centre_and_width()[0] - end)
    # Rounding may leave the end itself outside the support.
    shares = jnp.append(lax.stop_gradient(gaps) / jnp.abs(inward), 0)
    heights = base.log_prob(end + inward * jnp.clip(shares, epsilon(end) ** 0.5, 1))
    highest = jnp.maximum(heights[:-1], heights[-1])
    is_found = highest > -jnp.inf
    bound = n * (jnp.where(is_found, highest, 0) + jnp.log(gaps)) - lax.lgamma(n + 1)
    return jnp.where(is_found, bound, jnp.inf)
