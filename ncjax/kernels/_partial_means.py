"""Integrals of a kernel's survival function S, for scoring rules and expected shortfall.

S is itself a quadrature, so integration by parts turns each ∫S into a single integral of the
density f. ∫S² takes S at all of a rule's nodes from one pass over k. The kernel and x broadcast,
and give the result its shape.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.kernels._cut_off import NormalTKernel, StudentKernel
from ncjax.kernels._hazard import NormalisedKernel, cumulative_hazard
from ncjax.kernels._kernel import Kernel, log1p_square
from ncjax.kernels._quick import BOTH_SIDES, has_quick_tails, quick_integral, quick_reach
from ncjax.numerics._derivatives import with_derivatives_of
from ncjax.numerics._quadrature import (
    graded_edges,
    graded_rule,
    on_log_scale,
    panels,
    shares_beyond,
)
from ncjax.runtime._dtypes import is_double
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import elementwise
from ncjax.runtime._sums import dot

# For ∫S², the graded rule's three panels are each cut into this many, and each of those has this
# many nodes in float64 and in float32. S² is cut off more sharply than k.
SQUARE_PARTS = (2, 4, 2)
DOUBLE_SQUARE_NODES, SINGLE_SQUARE_NODES = 16, 8


def _reach(kernel: Kernel, x: Array) -> Array:
    """The length from x over which to integrate the density `kernel`, with gradients stopped.

    It ends where the tail is negligible, but is always at most `kernel.far`, the point where the
    tail's asymptotic form takes over.
    """
    fixed, x = lax.stop_gradient((kernel, x))
    return jnp.minimum(fixed.reach(x), fixed.far)


def cdf_integral(kernel: Kernel, log_mass: Array, x: Array) -> Array:
    """The integral from 0 to x of the CDF of the density f = `kernel`/exp(`log_mass`).

    f lives on x ≥ 0, so the CDF is zero at 0. The result is computed as ∫₀ˣ (x − u)·f(u) du.
    """

    def one(kernel: Kernel, log_mass: Array, x: Array) -> Array:
        reach = _reach(kernel, kernel.origin)
        # Past the reach, S is lost in rounding beside 1, except for a power tail with df < 1.
        end = jnp.where(x > reach, reach, x)
        length = jnp.maximum(lax.stop_gradient(end), kernel.central_width)
        nodes, weights = graded_rule(kernel.central_width, length, kernel.refine)
        # Stretching the fixed rule onto [0, end] gives the derivatives in x, and allows x = 0.
        stretch = end / length
        density = jnp.exp(kernel.log(nodes * stretch) - log_mass)
        return stretch * stretch * jnp.sum(weights * (length - nodes) * density) + (x - end)

    return elementwise(one, kernel, log_mass, x)


def _far_excess(kernel: Kernel, x: Array) -> Array:
    """The mean excess E[X − x | X > x] at a large x, where X has the density `kernel`.

    It is a Pareto law's x/(p − 1), for the power p = x / Mills' ratio. If p ≤ 1 it returns x, as a
    finite placeholder.
    """
    power = jnp.exp(log(x) - kernel.log_far_mills(x))
    return x / jnp.where(power > 1, power - 1, 1)


def mean_excess(kernel: Kernel, x: Array) -> Array:
    """E[X − x | X > x], where X has the unnormalised density k = `kernel`; ∞ if X has no mean.

    It is ∫₀^∞ u·k(x + u) du / ∫₀^∞ k(x + u) du, with both integrals from one quadrature rule.
    Beyond `kernel.far` it comes from the tail's asymptotic form.
    """

    def one(kernel: Kernel, x: Array) -> Array:
        beyond = x > kernel.far
        x, far_x = jnp.where(beyond, kernel.far, x), jnp.where(beyond, x, kernel.far)
        reach = _reach(kernel, x)
        (nodes, weights), size = kernel.rule_from(x, reach)
        masses = weights * jnp.exp(kernel.log_ratio(x, nodes) - size)
        # The mass beyond the reach counts as one more node, placed at its own mean.
        rest = kernel.rest(x, reach, size)
        moment = jnp.sum(masses * nodes) + rest * (reach + _far_excess(kernel, x + reach))
        return jnp.where(beyond, _far_excess(kernel, far_x), moment / (jnp.sum(masses) + rest))

    return jnp.where(kernel.tail_power > 1, elementwise(one, kernel, x), jnp.inf)


def _plain_upper_mean(pair: tuple[Kernel, Array]) -> Array:
    """The partial mean E[X; X > x], differentiably, for `pair` = (X's unnormalised density, x).

    It is P(X > x)·(x + mean excess). If X has no mean, the result is a finite placeholder.
    """
    kernel, x = pair
    excess = jnp.where(kernel.tail_power > 1, mean_excess(kernel, x), 0)
    return jnp.exp(-cumulative_hazard(kernel, x)) * (x + excess)


def _quick_upper_mean(kernel: NormalTKernel, log_mass: Array, x: Array) -> Array:
    """The partial mean E[X; X > x] for scalars, by a short quadrature meant for values only.

    X has the density `kernel`/exp(`log_mass`), and must have a mean.
    """
    # The factor u takes one from the tail's power.
    reach = quick_reach(NormalTKernel(beta=kernel.beta, df=kernel.df - 1), x)
    end = x + reach
    rest = kernel.rest(x, reach)
    moment = quick_integral(kernel, x, reach, BOTH_SIDES, moment=True)
    return jnp.exp(kernel.log(x) - log_mass + log(moment + rest * (end + _far_excess(kernel, end))))


def upper_mean(kernel: Kernel, x: Array) -> Array:
    """The partial mean E[X; X > x] under the unnormalised density `kernel`; ∞ if X has no mean."""
    has_mean = kernel.tail_power > 1
    if isinstance(kernel, StudentKernel):  # It is (1 + x²)·f(x)/(df − 1).
        log_value = (1 - kernel.gamma) * log1p_square(kernel.origin + 1, x) - kernel.log_mass()
        mean = jnp.exp(log_value) / jnp.where(has_mean, kernel.df - 1, 1)
    elif has_quick_tails(kernel):
        fixed, point = lax.stop_gradient((kernel, x))
        value = elementwise(_quick_upper_mean, fixed, NormalisedKernel.of(fixed).log_mass, point)
        mean = with_derivatives_of(_plain_upper_mean, value, (kernel, x))
    else:
        mean = _plain_upper_mean((kernel, x))
    return jnp.where(has_mean, mean, jnp.inf)


def mean_minimum(kernel: Kernel, log_mass: Array) -> Array:
    """The mean of the lesser of two independent draws from the density `kernel`/exp(`log_mass`).

    It is ∫₀^∞ S², for the survival function S, and is ∞ if S falls no faster than x^(−½).
    """

    def one(kernel: Kernel, log_mass: Array) -> Array:
        end = _reach(kernel, kernel.origin)
        width = jnp.minimum(kernel.central_width, end)
        count = DOUBLE_SQUARE_NODES if is_double(end) else SINGLE_SQUARE_NODES
        spans = zip(itertools.pairwise(graded_edges(width, end)), SQUARE_PARTS, strict=True)
        edges = [kernel.origin]
        for (lower, upper), parts in spans:
            parts *= kernel.refine
            edges += [lower + (upper - lower) * (i / parts) for i in range(1, parts + 1)]
        nodes, weights = on_log_scale(width, panels(edges, (count,) * (len(edges) - 1)))
        masses = (weights * jnp.exp(kernel.log(nodes) - log_mass)).reshape(-1, count)
        # S at a node is the rest of its panel, the later panels, and what lies beyond the end.
        # That is Gauss collocation, so ∫S² has the full order of the rule.
        last = jnp.exp(kernel.log(end) + kernel.log_far_mills(end) - log_mass)
        later = dot(masses.sum(axis=1), np.tri(len(masses), k=-1, dtype=end.dtype))
        tails = dot(masses, shares_beyond(count).astype(end.dtype)) + later[:, None] + last
        power = kernel.tail_power
        # Past the end, S ∝ x^(−p) leaves S(end)²·end/(2p − 1). After a cut-off that is negligible.
        rest = last**2 * end / (2 * jnp.where((power > 0.5) & (power < jnp.inf), power, 1) - 1)
        return jnp.where(power > 0.5, jnp.sum(weights * tails.ravel() ** 2) + rest, jnp.inf)

    return elementwise(one, kernel, log_mass)
