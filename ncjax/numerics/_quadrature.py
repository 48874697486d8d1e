"""Gauss–Legendre panels, and the graded rule made of them.

The integrands are flat near zero, bend at a knee into a power law, and end in a cut-off that may
lie many decades out. A rule has a fixed number of nodes, and adapts by where it puts them.

Limits are scalars and are held constant under differentiation, so autodiff differentiates
under the integral sign.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._dtypes import is_double
from ncjax.runtime._logarithm import log1p

# Nodes in the graded rule's three panels: the fewest that keep the error below a tenth of its
# tolerance over the whole domain.
DOUBLE_NODES = (20, 32, 24)
# A tail's tolerance is a hundred times a normaliser's, and its rule runs at every point.
TAIL_NODES = (18, 24, 18)
# In float32 one rule serves both.
SINGLE_NODES = (12, 16, 12)
# The first panel ends at this log(1 + u/width), just past the knee of a power law.
KNEE_FOLDS = 2.5
# The last panel starts at this share of the reach: one standard deviation of a Gaussian cut-off.
CUTOFF_SHARE = 1 / 8
# Falls in an integrand's logarithm that leave about a rounding error: 2e-15 and 2e-8 of the peak.
DOUBLE_DEPTH, SINGLE_DEPTH = 34.0, 18.0


class Rule(NamedTuple):
    """A quadrature rule for one integral: ∫ f ≈ Σ weights·f(nodes).

    Attributes:
        nodes: Shape (nodes,): where to evaluate f.
        weights: Shape (nodes,), with the Jacobian of any change of variable included.
    """

    nodes: Array
    weights: Array


def depth(like: Array) -> float:
    """How far an integrand's logarithm must fall from its peak to be lost in `like`'s rounding."""
    return DOUBLE_DEPTH if is_double(like) else SINGLE_DEPTH


@functools.cache
def unit_panel(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the `count`-point Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def panels(edges: list[Array], counts: tuple[int, ...]) -> Rule:
    """A composite Gauss–Legendre rule, with `counts[i]` nodes between the edges i and i + 1.

    The edges are scalars, and their gradients are stopped. Returns the vectors (nodes, weights).
    """
    edges = lax.stop_gradient(edges)
    dtype = edges[0].dtype
    units = zip(*map(unit_panel, counts), strict=True)
    nodes, weights = (np.concatenate(parts).astype(dtype) for parts in units)
    panel = np.repeat(np.arange(len(counts)), counts)
    lower, upper = edges[0], edges[1]
    for index in range(1, len(counts)):
        lower = jnp.where(panel == index, edges[index], lower)
        upper = jnp.where(panel == index, edges[index + 1], upper)
    return Rule(nodes=lower + (upper - lower) * nodes, weights=(upper - lower) * weights)


def graded_edges(width: Array, reach: Array) -> list[Array]:
    """The four edges that cut 0 ≤ u ≤ reach into three quadrature panels, as log(1 + u/width).

    The panels are for an integrand's flat start, its power-law stretch and its cut-off.
    """
    end, cutoff = log1p(reach / width), log1p(CUTOFF_SHARE * reach / width)
    return [jnp.zeros_like(end), jnp.minimum(KNEE_FOLDS, cutoff / 2), cutoff, end]


def on_log_scale(width: Array, rule: Rule) -> Rule:
    """Convert a quadrature rule in v = log(1 + u/width) to the equivalent rule in u."""
    nodes = width * (jnp.exp(rule.nodes) - 1)
    return Rule(nodes=nodes, weights=rule.weights * (nodes + width))


def graded_rule(width: Array, reach: Array, refine: int = 1, for_tail: bool = False) -> Rule:
    """A quadrature rule for u in [0, reach], for an integrand that varies over `width` near zero.

    Nodes are spread in v = log(1 + u/width), which makes a power law smooth over any number of
    decades, and du = (u + width)·dv. Three panels crowd the nodes where the integrand's
    singularities are: for its bend from a flat start, its power law and its cut-off. The arguments'
    gradients are stopped.

    Args:
        width: The scale on which the integrand varies near zero, a positive scalar.
        reach: The upper limit of integration, a positive scalar.
        refine: A multiplier on the number of nodes.
        for_tail: Whether the smaller rule, `TAIL_NODES`, is accurate enough.
    """
    width, reach = lax.stop_gradient((jnp.minimum(width, reach), reach))
    counts = (TAIL_NODES if for_tail else DOUBLE_NODES) if is_double(reach) else SINGLE_NODES
    rule = panels(graded_edges(width, reach), tuple(refine * n for n in counts))
    return on_log_scale(width, rule)


@functools.cache
def shares_beyond(count: int) -> np.ndarray:
    """The matrix that gives integrals from each of `count` Gauss–Legendre nodes to the range's end.

    Element [i, j] is the share of node i's term wᵢ·f(xᵢ), its weight times the function's value,
    that counts in the integral from node j. The integral is that of the polynomial through the
    nodes, as in Gauss collocation. Its Legendre coefficients are (k + ½)·Σᵢ wᵢ·Pₖ(xᵢ)·f(xᵢ).
    """
    legendre = np.polynomial.legendre
    nodes, _ = legendre.leggauss(count)
    coefficients = (np.arange(count) + 0.5)[:, None] * legendre.legvander(nodes, count - 1).T
    return -legendre.legval(nodes, legendre.legint(coefficients, lbnd=1))


def log_integral(log_f: Callable[[Array], Array], rule: Rule, size: Array | None = None) -> Array:
    """The scalar log ∫ exp(log_f) by the quadrature `rule`. `log_f` maps (nodes,) to (nodes,).

    `rule` is (nodes, weights). The terms are divided by exp(size) against overflow. `size`, a rough
    guess at the peak of `log_f`, saves a pass to find it.
    """
    values = log_f(rule.nodes)
    size = lax.stop_gradient(jnp.max(values) if size is None else size)
    return size + jnp.log(jnp.sum(rule.weights * jnp.exp(values - size)))
