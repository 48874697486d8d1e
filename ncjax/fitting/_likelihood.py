"""Minus the mean log-likelihood: the plain form, and the five-sums fast path."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._base import Distribution
from ncjax.distributions._symmetric import Symmetric
from ncjax.fitting._sample import Sample
from ncjax.numerics._fusion import once, reciprocal
from ncjax.numerics._logarithm import split_float
from ncjax.numerics._sums import add_up, reduce_groups
from ncjax.special._cut_off import NormalTKernel


def plain_objective(law: Distribution, sample: Sample) -> Array:
    """The objective of any law, differentiable in everything to any order."""
    values = jnp.where(jnp.isnan(sample.values), 0, sample.values)
    return -sample.average(law.log_prob(values))


def _five_sums(x: Array, c: Array, weights: Array | None) -> list[Array]:
    """Σ log(1 + cx²), Σx²r, Σx⁴r², Σxr and Σxr², where r = 1/(1 + cx²).

    Sums of r and r² would hold the same information, but lose it to rounding as c → 0.
    """
    base = 1 + c * x * x
    r = 1 / base
    xr = x * r
    terms = [x * xr, (x * xr) ** 2, xr, xr * r]
    if weights is not None:
        return add_up([weights * term for term in (jnp.log(base), *terms)])
    # One logarithm serves 64 terms. Exponents are added apart, so no product overflows.
    terms = [*split_float(base), *terms]
    for _ in range(2):
        terms = reduce_groups(terms, products=1)
    product, exponents, *terms = terms
    return add_up([jnp.log(product) + math.log(2) * exponents.astype(x.dtype), *terms])


def mean_log_term(sample: Sample, loc: Array, unit: Array, c: Array) -> Array:
    """The mean of log(1 + c·((y − loc)/unit)²), with exact first and second derivatives.

    This is a derivative rule: the data are read once, outside autodiff, and the result is the
    Taylor polynomial about the arguments' present values.
    """
    values, weights, loc0, unit0, c0 = lax.stop_gradient(
        (sample.values, sample.weights, loc, unit, c)
    )
    inverse, inverse0 = reciprocal(unit), reciprocal(unit0)
    x = jnp.where(jnp.isnan(values), 0, (values - loc0) * inverse0)
    logs, x2r, x4r2, xr, xr2 = (total * (1 / sample.count) for total in _five_sums(x, c0, weights))
    shift, growth = once((loc - loc0) * inverse0), once(c * (1 + (unit0 - unit) * inverse) ** 2 - c0)
    shift_curve = c0 * (1 - c0 * (3 * x2r - 2 * c0 * x4r2))
    return (
        logs
        + growth * (x2r - growth * (x4r2 / 2))
        + shift * (shift * shift_curve - 2 * c0 * xr - growth * (2 * xr2))
    )


def _log_mass_to_second_order(kernel: NormalTKernel) -> Array:
    """`log_mass` for β > 0. Its nodes carry the derivatives in β and df alone, not all sixteen."""
    fixed = lax.stop_gradient(kernel)
    origin = jnp.zeros_like(fixed.beta)
    rule, size = fixed.rule_from(origin, fixed.reach(origin))
    # In units of √β, neither derivative overflows or underflows as β → 0.
    unit = jnp.sqrt(fixed.beta)

    def terms(b: Array, d: Array) -> Array:
        moved = dataclasses.replace(fixed, beta=fixed.beta + unit * b, df=fixed.df + d)
        return rule.weights * jnp.exp(moved.log_ratio(origin, rule.nodes) - size)

    def partial(function: Callable, along: int) -> Callable:
        def derivative(*at: Array) -> Array:
            vary = lambda value: function(*at[:along], value, *at[along + 1 :])  # noqa: E731
            return jax.jvp(vary, (at[along],), (origin + 1,))[1]

        return derivative

    by_b, by_d = partial(terms, 0), partial(terms, 1)
    parts = terms, by_b, by_d, partial(by_b, 0), partial(by_b, 1), partial(by_d, 1)
    mass, *sums = add_up([part(origin, origin) for part in parts])
    m_b, m_d, m_bb, m_bd, m_dd = (total * (1 / mass) for total in sums)
    b, d = (kernel.beta - fixed.beta) * (1 / unit), kernel.df - fixed.df
    change = b * (m_b + b * ((m_bb - m_b**2) / 2) + d * (m_bd - m_b * m_d))
    return size + jnp.log(mass) + change + d * (m_d + d * ((m_dd - m_d**2) / 2))


def has_fast_objective(law: Distribution) -> bool:
    return isinstance(law, Symmetric) and isinstance(law._kernel, NormalTKernel)


def fast_objective(law: Distribution, sample: Sample) -> Array:
    """`plain_objective` for the N-t kernel, to second order in the law's parameters."""
    assert isinstance(law, Symmetric)
    kernel, unit = law._kernel, law._unit
    assert isinstance(kernel, NormalTKernel)
    gaussian = kernel.beta * sample.mean_square_about(law.loc) * reciprocal(unit) * reciprocal(unit) / 2
    power = kernel.gamma * mean_log_term(sample, law.loc, unit, 1 - kernel.beta)
    closed_form = type(kernel) is not NormalTKernel
    log_mass = kernel.log_mass() if closed_form else _log_mass_to_second_order(kernel)
    return once(log_mass) + jnp.log(2 * unit) + once(gaussian) + once(power)
