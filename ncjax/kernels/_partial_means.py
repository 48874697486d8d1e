"""Integrals of a kernel's survival function S, for scores and shortfalls."""

import math

import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._hazard import NormalisedKernel, cumulative_hazard
from ncjax.kernels._kernel import Kernel
from ncjax.numerics._quadrature import graded_rule
from ncjax.runtime._mapping import elementwise


def _reach(kernel: Kernel, x: Array) -> Array:
    fixed, x = lax.stop_gradient((kernel, x))
    return jnp.minimum(fixed.reach(x), fixed.far)


def capped_mean(kernel: Kernel, x: Array) -> Array:
    """∫₀ˣ S, the mean of min(X, x). It is finite for any tail."""

    def below(kernel: Kernel, log_mass: Array, x: Array) -> Array:
        reach = _reach(kernel, kernel.origin)
        # What a power tail adds past the reach is lost in rounding beside x, but for df < 1.
        end = jnp.where(x > reach, reach, x)
        length = jnp.maximum(lax.stop_gradient(end), kernel.central_width)
        nodes, weights = graded_rule(kernel.central_width, length, kernel.refine)
        u = nodes * (end / length)
        return jnp.sum(weights * (end / length) * u * jnp.exp(kernel.log(u) - log_mass))

    above = x * jnp.exp(-cumulative_hazard(kernel, x))
    return above + elementwise(below, kernel, kernel.log_mass(), x)


def mean_excess(kernel: Kernel, x: Array) -> Array:
    """∫ₓ^∞ S / S(x), the mean of X − x beyond x; ∞ if X has no mean."""

    def far_out(kernel: Kernel, x: Array) -> Array:
        power = jnp.exp(jnp.log(x) - kernel.log_far_mills(x))
        return x / jnp.where(power > 1, power - 1, 1)

    def one(kernel: Kernel, x: Array) -> Array:
        beyond = x > kernel.far
        x, far_x = jnp.where(beyond, kernel.far, x), jnp.where(beyond, x, kernel.far)
        reach = _reach(kernel, x)
        (nodes, weights), size = kernel.rule_from(x, reach)
        masses = weights * jnp.exp(kernel.log_ratio(x, nodes) - size)
        rest = jnp.exp(kernel.log_ratio(x, reach) + kernel.log_far_mills(x + reach) - size)
        moment = jnp.sum(masses * nodes) + rest * (reach + far_out(kernel, x + reach))
        return jnp.where(beyond, far_out(kernel, far_x), moment / (jnp.sum(masses) + rest))

    return jnp.where(kernel.tail_power > 1, elementwise(one, kernel, x), jnp.inf)


def mean_minimum(kernel: Kernel) -> Array:
    """∫₀^∞ S², the mean of the lesser of two draws; ∞ for a tail's power of ½ or less."""

    def one(half: NormalisedKernel) -> Array:
        kernel, end = half.kernel, _reach(half.kernel, half.kernel.origin)
        # S² is cut off more sharply than k.
        nodes, weights = graded_rule(kernel.central_width, end, math.ceil(1.5 * kernel.refine))
        squares = jnp.exp(
            -2 * elementwise(NormalisedKernel.by_quadrature, half, jnp.append(nodes, end))
        )
        power = kernel.tail_power
        rest = squares[-1] * end / (2 * jnp.where((power > 0.5) & (power < jnp.inf), power, 1) - 1)
        return jnp.where(power > 0.5, jnp.sum(weights * squares[:-1]) + rest, jnp.inf)

    return elementwise(one, NormalisedKernel.of(kernel))
