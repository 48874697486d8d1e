"""Integrals of a kernel's survival function S, for scores and shortfalls.

S is itself a quadrature, so integration by parts turns each ∫S into a single integral of the
density f. Only ∫S² needs one quadrature inside another. The kernel and x broadcast, and give the
result its shape.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._hazard import NormalisedKernel, cumulative_hazard
from ncjax.kernels._kernel import Kernel
from ncjax.numerics._quadrature import graded_rule
from ncjax.runtime._mapping import elementwise

# S² is cut off more sharply than k, and needs this many times the nodes.
SQUARE_REFINE = 1.5


def _reach(kernel: Kernel, x: Array) -> Array:
    """The length of a rule from x, which is finite even for a power tail."""
    fixed, x = lax.stop_gradient((kernel, x))
    return jnp.minimum(fixed.reach(x), fixed.far)


def capped_mean(kernel: Kernel, x: Array) -> Array:
    """∫₀ˣ S = x·S(x) + ∫₀ˣ u·f(u) du, the mean of min(X, x). It is finite for any tail."""

    def below(kernel: Kernel, log_mass: Array, x: Array) -> Array:
        reach = _reach(kernel, kernel.origin)
        # What a power tail adds past the reach is lost in rounding beside x, but for df < 1.
        end = jnp.where(x > reach, reach, x)
        length = jnp.maximum(lax.stop_gradient(end), kernel.central_width)
        nodes, weights = graded_rule(kernel.central_width, length, kernel.refine)
        # Stretching the fixed rule onto [0, end] gives the derivatives in x, and allows x = 0.
        u = nodes * (end / length)
        return jnp.sum(weights * (end / length) * u * jnp.exp(kernel.log(u) - log_mass))

    above = x * jnp.exp(-cumulative_hazard(kernel, x))
    return above + elementwise(below, kernel, kernel.log_mass(), x)


def mean_excess(kernel: Kernel, x: Array) -> Array:
    """∫ₓ^∞ S / S(x), the mean of X − x beyond x; ∞ if X has no mean.

    It is ∫₀^∞ u·k(x + u) du / ∫₀^∞ k(x + u) du, with both integrals from one rule.
    """

    def far_out(kernel: Kernel, x: Array) -> Array:
        """A Pareto law's mean excess, x/(p − 1), for the local power p = x / Mills' ratio."""
        power = jnp.exp(jnp.log(x) - kernel.log_far_mills(x))
        return x / jnp.where(power > 1, power - 1, 1)

    def one(kernel: Kernel, x: Array) -> Array:
        beyond = x > kernel.far
        x, far_x = jnp.where(beyond, kernel.far, x), jnp.where(beyond, x, kernel.far)
        reach = _reach(kernel, x)
        (nodes, weights), size = kernel.rule_from(x, reach)
        masses = weights * jnp.exp(kernel.log_ratio(x, nodes) - size)
        # The mass beyond the reach counts as one more node, placed at its own mean.
        rest = jnp.exp(kernel.log_ratio(x, reach) + kernel.log_far_mills(x + reach) - size)
        moment = jnp.sum(masses * nodes) + rest * (reach + far_out(kernel, x + reach))
        return jnp.where(beyond, far_out(kernel, far_x), moment / (jnp.sum(masses) + rest))

    return jnp.where(kernel.tail_power > 1, elementwise(one, kernel, x), jnp.inf)


def mean_minimum(kernel: Kernel) -> Array:
    """∫₀^∞ S², the mean of the lesser of two draws; ∞ for a tail's power of ½ or less."""

    def one(normalised: NormalisedKernel) -> Array:
        kernel, end = normalised.kernel, _reach(normalised.kernel, normalised.kernel.origin)
        nodes, weights = graded_rule(
            kernel.central_width, end, math.ceil(SQUARE_REFINE * kernel.refine)
        )
        hazards = elementwise(NormalisedKernel.by_quadrature, normalised, jnp.append(nodes, end))
        squares = jnp.exp(-2 * hazards)
        power = kernel.tail_power
        # Past the end, S ∝ x^(−p) leaves S(end)²·end/(2p − 1). After a cut-off that is negligible.
        rest = squares[-1] * end / (2 * jnp.where((power > 0.5) & (power < jnp.inf), power, 1) - 1)
        return jnp.where(power > 0.5, jnp.sum(weights * squares[:-1]) + rest, jnp.inf)

    return elementwise(one, NormalisedKernel.of(kernel))
