"""∫ f(x)·p(x) dx, by Gauss–Legendre panels between a law's edges.

A power tail can outlast any range: 57% of the second moment of t(2.01) lies beyond 2⁸⁰. There
g(d) = d·f·p, at the distance d from the centre, is a power d^(−r), so the rest is
∫ g d(log d) = g/r. Both g and the rate r are measured at three probes beyond each end.

Building the rule and applying f are separate steps, so that a user's f is never traced into
a law's compiled program.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions.integrals._edges import LogDensity, clipped, within
from ncjax.numerics._derivatives import constant_where
from ncjax.numerics._quadrature import unit_panel
from ncjax.runtime._dtypes import common_rank, epsilon, is_double
from ncjax.runtime._trees import is_traced

if TYPE_CHECKING:
    from ncjax.distributions._univariate import UnivariateDistribution

Integrand = Callable[[Array], ArrayLike]

# Nodes in a panel. They leave about a rounding error if its ends differ by a factor of 3.
DOUBLE_NODES, SINGLE_NODES = 16, 8
# The first probe lies just beyond an end, so that a support which ends there hides it. The others
# follow in steps of this ratio: far enough apart that rounding hardly moves the rate.
PROBES, FIRST_PROBE, PROBE_RATIO = 3, 1 + 2.0**-8, 4.0
# The two steps' rates must agree this well for g to count as a power. It allows a factor log d.
RATE_AGREEMENT = 0.02
# A rate below this many epsilons counts as zero, and the integral diverges.
RATE_ROUNDINGS = 1000


class ExpectationRule(NamedTuple):
    """A quadrature rule for an expectation: nodes, and weights that include the density.

    Attributes:
        nodes: The points, of shape (*batch, n + 6): the panels' n nodes in order, then three probes
            of the tail below them and three above.
        weights: The nodes' weights, of the same shape. A probe's weight is its distance from the
            centre times the density, or zero beyond a limit.
    """

    nodes: Array
    weights: Array


def panel_nodes(like: Array) -> int:
    """The number of Gauss–Legendre nodes in each quadrature panel, for the dtype of `like`."""
    return DOUBLE_NODES if is_double(like) else SINGLE_NODES


def scaled_rule(
    log_density: LogDensity, edges: Array, low: Array, high: Array
) -> tuple[ExpectationRule, Array]:
    """Quadrature nodes and weights for the density divided by exp(size), and that `size`.

    The rule is Gauss–Legendre on the panels between the sorted `edges`, and its weights include the
    density. `size` is chosen so that no weight overflows. `low` and `high` are the limits that the
    edges were found for, and lie in the support.
    """
    shares, gauss = (a.astype(edges.dtype)[None] for a in unit_panel(panel_nodes(edges)))
    lengths, fixed = jnp.diff(edges)[:, None], lax.stop_gradient(edges)
    middle = fixed[len(fixed) // 2]
    ratios = FIRST_PROBE * PROBE_RATIO ** np.arange(PROBES, dtype=edges.dtype)
    offsets = ((jnp.stack([fixed[0], fixed[-1]]) - middle)[:, None] * ratios[None]).ravel()
    probes = middle + offsets
    distances = jnp.where((probes > low) & (probes < high), jnp.abs(offsets), 0)
    nodes = within(jnp.append(edges[:-1, None] + lengths * shares, probes), low, high)
    steps = jnp.append(lengths * gauss, distances)

    # The density alone may underflow where its product with a long step does not. An empty panel
    # is kept, since it may have a derivative.
    units = lax.stop_gradient(jnp.where(steps > 0, steps, jnp.min(jnp.where(steps > 0, steps, 1))))
    logs = log_density(nodes) + jnp.log(units)
    size = lax.stop_gradient(jnp.max(logs))
    size = jnp.where(size == -jnp.inf, 0, size)
    weights = steps / units * jnp.exp(logs - size)
    # Where p has vanished a node moves to the heaviest, at which f is surely finite.
    heaviest = lax.stop_gradient(nodes)[jnp.argmax(weights)]
    is_past_limit = jnp.append(np.zeros(len(nodes) - 2 * PROBES, bool), distances == 0)
    has_vanished = (jnp.exp(logs - size) == 0) | is_past_limit
    return ExpectationRule(nodes=jnp.where(has_vanished, heaviest, nodes), weights=weights), size


def limits_within(
    law: "UnivariateDistribution", low: ArrayLike, high: ArrayLike
) -> tuple[Array, Array]:
    """The ends of the intersection of (low, high) with the law's support; equal if it is empty."""
    first, last = (jnp.asarray(end, law.constant(0).dtype) for end in law.support)
    low, high = clipped(low, first, last), clipped(high, first, last)
    return low, jnp.where(high < low, low, high)


def rule_between(law: "UnivariateDistribution", low: ArrayLike, high: ArrayLike) -> ExpectationRule:
    """Quadrature nodes and weights for E[f(X); low < X ≤ high], where X has this single law."""
    low, high = limits_within(law, low, high)
    is_empty = jnp.isinf(low) & (low == high)
    low, high = jnp.where(is_empty, 0, low), jnp.where(is_empty, 0, high)
    rule, size = scaled_rule(law.log_prob, law.edges(low, high), low, high)
    return rule._replace(weights=rule.weights * jnp.exp(size))


def whole_rule(law: "UnivariateDistribution") -> ExpectationRule:
    """Quadrature nodes and weights for E[f(X)], where X has this single law."""
    return normalised(rule_between(law, -jnp.inf, jnp.inf))


def integrate(rule: ExpectationRule, f: Integrand) -> Array:
    """The integral of f times the density, by a quadrature `rule` for each law of a batch.

    The rule's weights include the density. f takes one point for each law, of shape (*batch,). The
    result's shape is that of f's value broadcast against the batch.
    """
    # A NaN law must not reach the gradient of what f closes over.
    nodes = jnp.where(jnp.isnan(rule.nodes), 1, rule.nodes)
    values = jax.vmap(lambda x: jnp.asarray(f(x)), in_axes=-1, out_axes=-1)(nodes)
    if is_traced(values):
        values = constant_where(*common_rank(jnp.isnan(rule.weights), values))
    return weighted_sum(rule.weights, values)


@jax.jit
def normalised(rule: ExpectationRule) -> ExpectationRule:
    """A quadrature rule over a law's whole support, with its weights scaled to a total mass of 1.

    Nodes far from zero are rounded, and a large constant part of an integrand would magnify that
    error.
    """
    mass = weighted_sum(rule.weights, jnp.ones_like(rule.weights))
    return ExpectationRule(nodes=rule.nodes, weights=rule.weights / mass[..., None])


@jax.jit
def weighted_sum(weights: Array, values: Array) -> Array:
    """Σ weights·values over the last axis of a quadrature rule, plus the tails beyond its ends.

    The last 2·PROBES terms lie beyond the ends. They are not added, but used to extrapolate each
    tail as a power. The result is infinite if a tail diverges, and NaN if one matters and is not a
    power.
    """
    if jnp.iscomplexobj(values):
        return lax.complex(weighted_sum(weights, values.real), weighted_sum(weights, values.imag))
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(weights.dtype)
    weights, values = jnp.broadcast_arrays(weights, values)
    inside, probes = split_probes(
        weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)
    )
    size = jnp.sum(jnp.abs(inside), axis=-1, keepdims=True)
    beyond = jnp.sum(remainder(probes, size)[0], axis=-1)
    return jnp.sum(inside, axis=-1) + jnp.where(jnp.isinf(size[..., 0]), 0, beyond)


def split_probes(terms: Array) -> tuple[Array, Array]:
    """Split a quadrature rule's terms into its n ordinary ones and those that probe the tails.

    The shapes are (..., n) and (..., 2, PROBES). The probes lie beyond the lower and the upper end
    of the panels, and are the last along the axis.
    """
    inside, probes = terms[..., : -2 * PROBES], terms[..., -2 * PROBES :]
    return inside, probes.reshape(*terms.shape[:-1], 2, PROBES)


def remainder(probes: Array, size: Array) -> tuple[Array, Array]:
    """The part of ∫ f·p beyond each end of a quadrature rule, and its decay rate, each (..., 2).

    `probes` holds g = distance·f·p, for the integrand f and the density p, at a few points beyond
    each end, (..., 2, PROBES). `size` is ∫|f|·p, (..., 1). If g is a power distance^(−r), the rate
    is r and the part is g/r, or infinite if g does not fall. Otherwise the part is 0 if g is
    negligible against `size`, and NaN if it is not.
    """
    first, rounding = probes[..., 0], epsilon(probes)
    matters = jnp.abs(first) > rounding * size
    usable = matters & jnp.all(jnp.sign(probes) == jnp.sign(first)[..., None], axis=-1)
    g = jnp.where(usable[..., None], probes, 1)
    # Each g is differentiated as a share of itself, since the square of a tiny one would underflow.
    fixed = lax.stop_gradient(g)
    falls_by = jnp.log(fixed[..., :-1] / fixed[..., 1:]) - jnp.diff(jnp.log(g / fixed))
    rate, outer = jnp.unstack(falls_by / math.log(PROBE_RATIO), axis=-1)
    is_power = usable & (jnp.abs(outer - rate) < RATE_AGREEMENT)
    falls = rate > RATE_ROUNDINGS * rounding
    infinite = jnp.where(first > 0, jnp.inf, -jnp.inf)
    rest = jnp.where(falls, g[..., 0] * FIRST_PROBE**rate / jnp.where(falls, rate, 1), infinite)
    unknown = jnp.abs(first) > math.sqrt(rounding) * size
    return jnp.where(is_power, rest, jnp.where(unknown, jnp.nan, 0)), rate
