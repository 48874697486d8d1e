"""Scores by quadrature: the CRPS, and the divergence of one law from another."""

from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.distributions._batch import Batch
from ncjax.distributions._law_method import law_method
from ncjax.distributions._leaves import each_law
from ncjax.distributions.integrals._edges import LogDensity, graded_edges, merged
from ncjax.distributions.integrals._expectation import (
    ExpectationRule,
    limits_within,
    normalised,
    panel_nodes,
    remainder,
    scaled_rule,
    split_probes,
    weighted_sum,
)
from ncjax.numerics._derivatives import with_value
from ncjax.numerics._quadrature import shares_beyond, unit_panel
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot

if TYPE_CHECKING:
    from ncjax.distributions._univariate import UnivariateDistribution

# A tail whose mass is below the machine epsilon to this power is negligible in a score.
NEGLIGIBLE_POWER = 0.75


def crps_by_quadrature(
    law: "UnivariateDistribution", y: Array, log_density: LogDensity | None = None
) -> Array:
    """The continuous ranked probability score of a single law, for a finite scalar outcome y.

    The score is ∫ F² below y plus ∫ S² above it, for the cdf F and the survival function S. At
    every node both come from one pass over the density, by Gauss collocation. `log_density`, if
    given, is a quicker form of the law's `log_prob`.
    """
    low, high = limits_within(law, -jnp.inf, jnp.inf)
    own = law.score_edges()
    place, places = jnp.sum(own < y), jnp.arange(len(own) + 1)
    # This is `jnp.insert`, whose scatter is slow.
    edges = jnp.where(places > place, jnp.pad(own, (1, 0)), jnp.pad(own, (0, 1)))
    edges = jnp.where(places == place, y, edges)
    rule, _ = scaled_rule(
        log_density or law.log_prob, edges, jnp.where(y < low, y, low), jnp.where(y > high, y, high)
    )
    inside, probes = split_probes(normalised(rule).weights)
    rests, powers = remainder(probes, jnp.zeros(1, y.dtype) + epsilon(y))
    # Edges may end within a cut-off, where the tail is no power but is too small to matter.
    rests = jnp.where(
        jnp.isnan(rests) & (probes[..., 0] < epsilon(y) ** NEGLIGIBLE_POWER), 0, rests
    )
    count = panel_nodes(y)
    masses, beyond = inside.reshape(-1, count), shares_beyond(count).astype(y.dtype)
    totals = masses.sum(axis=1)
    earlier, later = (lax.cumsum(totals, reverse=back) - totals for back in (False, True))
    cdf = dot(masses, 1 - beyond) + earlier[:, None] + rests[0]
    survival = dot(masses, beyond) + later[:, None] + rests[1]
    tails = jnp.where(jnp.arange(len(masses))[:, None] < place, cdf, survival)
    score = dot(jnp.diff(edges), dot(tails**2, unit_panel(count)[1].astype(y.dtype)))

    # Past an end at the distance d, S ∝ d^(−p) leaves S²·d/(2p − 1).
    distances = lax.stop_gradient(
        jnp.abs(jnp.stack([edges[0], edges[-1]]) - edges[len(edges) // 2])
    )
    outer = rests**2 * distances / jnp.where(powers > 0.5, 2 * powers - 1, 1)
    return score + jnp.sum(jnp.where((powers <= 0.5) & (rests > 0), jnp.inf, outer))


def _rule_for_both(p: "UnivariateDistribution", q: "UnivariateDistribution") -> ExpectationRule:
    """Quadrature nodes and weights for expectations under the law p of terms such as log q.

    The ends of q's panels are added to p's, to resolve q's peak however narrow or far it is. The
    weights include p's density.
    """
    low, high = limits_within(p, -jnp.inf, jnp.inf)
    edges = p.edges(low, high)
    ends = edges[0], edges[-1]
    # log q still bends where q's own mass has ended.
    beyond = graded_edges(jnp.zeros_like, *q.centre_and_width(), *ends)
    edges = merged(edges, q.edges(*ends), beyond)
    return normalised(scaled_rule(p.log_prob, edges, low, high)[0])


def _mean_of_logs(
    p: "UnivariateDistribution", q: "UnivariateDistribution", with_own: bool
) -> Array:
    """The expectation under p of −log q or, if `with_own`, of log p − log q.

    These are the cross-entropy and the Kullback–Leibler divergence. The result is ∞ if p's support
    reaches beyond q's.
    """
    rule = _rule_for_both(p, q)
    logs = (p.log_prob(rule.nodes) if with_own else 0) - q.log_prob(rule.nodes)
    # p's weights may underflow in a region of its support that q lacks.
    (low, high), (first, last) = p.support, q.support
    return jnp.where(
        jnp.less(low, first) | jnp.greater(high, last), jnp.inf, weighted_sum(rule.weights, logs)
    )


def _are_equal(p: "UnivariateDistribution", q: "UnivariateDistribution") -> Array:
    """Whether two single laws have the same pytree structure and equal parameters.

    Mixtures whose parameters' shapes do not broadcast are unequal, and raise no error.
    """
    (mine, structure), (theirs, other) = jax.tree.flatten(p), jax.tree.flatten(q)
    pairs = list(zip(mine, theirs, strict=False))
    sizes = (both for a, b in pairs for both in zip(a.shape, b.shape, strict=True))
    if len({structure, other}) > 1 or any(m != n and min(m, n) > 1 for m, n in sizes):
        return jnp.bool(False)
    return jnp.all(jnp.stack([jnp.all(a == b) for a, b in pairs]))


class Pair(Batch):
    """Two laws whose batches broadcast, so that one `law_method` can take both."""

    _parts = ("p", "q")
    _ranges: ClassVar = {}
    p: "UnivariateDistribution"
    q: "UnivariateDistribution"

    def __init__(self, p: "UnivariateDistribution", q: "UnivariateDistribution") -> None:
        self._store_parts(p=p, q=q)

    @law_method
    def cross_entropy(self) -> Array:
        """The cross-entropy −E[log q(X)] of the pair's laws p and q, where X has the law p."""
        return each_law(lambda pair: _mean_of_logs(pair.p, pair.q, False), self.prepared())

    @law_method
    def kl_divergence(self) -> Array:
        """The Kullback–Leibler divergence E[log p(X) − log q(X)], where X has the pair's law p."""
        value = each_law(lambda pair: _mean_of_logs(pair.p, pair.q, True), self.prepared())
        # Rounding must not make it negative, nor tell equal laws apart.
        is_zero = (value < 0) | each_law(lambda pair: _are_equal(pair.p, pair.q), self)
        return jnp.where(
            is_zero, with_value(jnp.zeros_like(value), jnp.where(is_zero, value, 0)), value
        )
