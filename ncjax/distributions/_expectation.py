"""∫ f(x)·p(x) dx for any univariate law, from its density p and a few of its quantiles.

The range is split at a centre c, and each side is integrated in s = log(1 + |x − c|/width), in
which a power tail is an exponential and is smooth over any number of decades. Gauss–Legendre
panels lie between equally spaced edges, which resolve the tail, and edges at quantiles, which
follow the mass wherever it is.

The nodes are held fixed under differentiation, so derivatives come from p and f under the
integral sign. Only a finite limit moves them, which gives the boundary term of Leibniz's rule.

A power tail can outlast any range: 64% of the second moment of t(2.01) lies beyond 2⁶⁴. There
g(d) = d·f·p, at the distance d from c, is a power d^(−r), so the rest is ∫ g d(log d) = g/r.
The rate r is measured from g at three probes.

Building the rule and applying f are separate steps, so that a user's f never becomes a part of
a law's compiled program.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.runtime._dtypes import epsilon, is_double

Integrand = Callable[[Array], ArrayLike]

# A panel is then at most 1.4 long in s, and a t's poles lie about 0.8 from the real axis, which
# leaves an error near 1e-13.
EQUAL_PANELS, PANEL_NODES = 32, 16
# The tail probabilities whose quantiles are further edges: even in the body, then ever faster.
EDGE_PROBABILITIES = (0.5, 0.4, 0.3, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-5, 1e-8, 1e-12)
# A side ends at this tail probability, in float64 and in float32. An f with a mean grows more
# slowly than its reciprocal, so neither f nor a weight leaves the dtype's range.
LAST_PROBABILITY = (1e-200, 1e-25)
# Or it ends this many widths out, which is past the cut-off for the smallest β of the domain.
LONGEST_REACH = (2.0**64, 2.0**48)
# The probes lie at a side's end and at two steps of this ratio inside it: far enough apart that
# rounding hardly moves the rate, and near enough that all lie in the power tail.
PROBE_RATIO = 4.0
# The two steps' rates must agree this well for g to count as a power. It allows a factor log d.
RATE_AGREEMENT = 0.02
# A rate of fewer roundings than this is zero, and the integral diverges.
RATE_ROUNDINGS = 1000


class ExpectationRule(NamedTuple):
    """Points, and weights that include the density. The side below the centre comes first.

    Attributes:
        nodes: Of shape (*batch, 2, n + 3): each side's n nodes, then its probes, going outward.
        weights: Of the same shape. A probe's is d·p, or zero on a side that ends at a limit.
    """

    nodes: Array
    weights: Array


def expectation_rule(
    log_prob: Callable[[Array], Array],
    quantile: Callable[[Array, Array], Array],
    centre: Array,
    width: Array,
    limits: tuple[Array, Array],
) -> ExpectationRule:
    """The rule for a law between two limits.

    Args:
        log_prob: The law's, for points of shape (..., *batch).
        quantile: The law's, taking p and `lower` of that shape, and without derivatives.
        centre: Where to split, which must be at the density's kink if it has one.
        width: The distance from the centre over which the density changes appreciably.
        limits: The lower and the upper, inside the support or at its ends. They may be infinite.
            All four arrays have the batch's rank.
    """
    centre, width, low, high = jnp.broadcast_arrays(*lax.stop_gradient((centre, width)), *limits)
    dtype, precision = centre.dtype, 0 if is_double(centre) else 1

    def along(axis: int, values: ArrayLike | tuple[float, ...]) -> Array:
        """Constants along the points (0) or the sides (1) of an array (points, 2, *batch)."""
        shape = ((-1, 1) if axis == 0 else (1, -1)) + (1,) * centre.ndim
        return jnp.asarray(np.reshape(values, shape), dtype)

    centre = jnp.where(centre >= high, high, jnp.where(centre <= low, low, centre))
    sign, ends, width = along(1, (-1, 1)), jnp.stack([low, high])[None], width[None, None]
    start = centre[None, None]
    levels = along(0, (*EDGE_PROBABILITIES, LAST_PROBABILITY[precision]))
    quantiles = quantile(levels, sign < 0)
    marks = jnp.maximum(sign * (quantiles - lax.stop_gradient(start)), 0)
    # The side's length, (1, 2, *batch). A limit near the last quantile is taken in its place.
    reach = jnp.minimum(marks[-1:], width * LONGEST_REACH[precision])
    to_limit = sign * (jnp.where(jnp.isinf(ends), 0, ends) - start)
    limited = ~jnp.isinf(ends) & ~(to_limit > 2 * reach)
    reach = jnp.where(limited, jnp.maximum(to_limit, 0), reach)

    # The rule on [0, 1], as fractions of the reach. The floor keeps an empty side finite.
    span = jnp.maximum(lax.stop_gradient(reach) / width, epsilon(centre))
    equal = jnp.log1p(span) * along(0, np.linspace(0, 1, EQUAL_PANELS + 1))
    at_marks = jnp.log1p(jnp.minimum(marks[:-1] / width, span))
    edges = jnp.sort(jnp.concatenate([equal, at_marks]), axis=0)
    first, length = (jnp.repeat(a, PANEL_NODES, 0) for a in (edges[:-1], jnp.diff(edges, axis=0)))
    roots, gauss = (
        np.tile(a, len(edges) - 1) for a in np.polynomial.legendre.leggauss(PANEL_NODES)
    )
    s = first + length * along(0, (roots + 1) / 2)
    fractions, steps = jnp.expm1(s) / span, length * along(0, gauss / 2) * jnp.exp(s) / span

    probes = reach * along(0, PROBE_RATIO ** np.arange(-2.0, 1))
    distances = jnp.concatenate([reach * fractions, probes])
    steps = jnp.concatenate([reach * steps, jnp.where(limited, 0, probes)])
    # A node without weight moves to the median, where both p and f are surely finite.
    unused = steps == 0
    nodes = jnp.where(unused, quantiles[:1], start + sign * distances)
    # The density alone may underflow where its product with a long step does not.
    weights = jnp.exp(jnp.log(jnp.where(unused, 1, steps)) + log_prob(nodes))
    nodes, weights = (
        jnp.moveaxis(a, (0, 1), (-1, -2)) for a in (nodes, jnp.where(unused, 0, weights))
    )
    return ExpectationRule(nodes=nodes, weights=weights)


def integrate(rule: ExpectationRule, f: Integrand) -> Array:
    """∫ f·p, for an f that takes one point for each law, of shape (*batch,).

    The result's shape is that of f's value broadcast against the batch.
    """

    def at_every_node(x: Array) -> Array:
        return jnp.asarray(f(x))

    for _ in ("nodes", "sides"):
        at_every_node = jax.vmap(at_every_node, in_axes=-1, out_axes=-1)
    return _weighted_sum(rule.weights, at_every_node(rule.nodes))


@jax.jit
def normalised(rule: ExpectationRule) -> ExpectationRule:
    """A rule over the whole support, scaled to a mass of exactly 1.

    Nodes far from zero are rounded, and a large constant part of f would magnify that error.
    """
    mass = _weighted_sum(rule.weights, jnp.ones_like(rule.weights))
    return ExpectationRule(nodes=rule.nodes, weights=rule.weights / mass[..., None, None])


@jax.jit
def _weighted_sum(weights: Array, values: Array) -> Array:
    """The sum over the last two axes, (2, n + 3), with what lies beyond each side's end."""
    if jnp.iscomplexobj(values):
        return lax.complex(_weighted_sum(weights, values.real), _weighted_sum(weights, values.imag))
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(weights.dtype)
    weights, values = jnp.broadcast_arrays(weights, values)
    terms = weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)
    inside, probes = terms[..., :-3], terms[..., -3:]
    size = jnp.sum(jnp.abs(inside), axis=(-2, -1))[..., None]
    return jnp.sum(inside, axis=(-2, -1)) + jnp.sum(_remainder(probes, size), axis=-1)


def _remainder(probes: Array, size: Array) -> Array:
    """g/r beyond each side's end, from g at the probes, (..., 2, 3), and ∫|f|·p, (..., 1).

    It is infinite if g does not fall, and NaN if g is too large to drop and is not a power.
    """
    last, rounding = probes[..., -1], epsilon(probes)
    matters = jnp.abs(last) > rounding * size
    usable = matters & jnp.all(jnp.sign(probes) == jnp.sign(last)[..., None], axis=-1)
    g = jnp.where(usable[..., None], probes, 1)
    inner, rate = (jnp.log(g[..., i] / g[..., i + 1]) / math.log(PROBE_RATIO) for i in (0, 1))
    is_power = usable & (jnp.abs(inner - rate) < RATE_AGREEMENT)
    falls = rate > RATE_ROUNDINGS * rounding
    infinite = jnp.where(last > 0, jnp.inf, -jnp.inf)
    rest = jnp.where(falls, g[..., -1] / jnp.where(falls, rate, 1), infinite)
    unknown = jnp.abs(last) > math.sqrt(rounding) * size
    return jnp.where(is_power, rest, jnp.where(unknown, jnp.nan, 0))
