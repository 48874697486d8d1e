"""Second-order expansions of costly functions.

Newton's method differentiates twice along every coordinate. An expansion carries only the few
derivatives that the function really has through its quadrature or its data, and is cheap after.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._cut_off import NCKernel, NormalTKernel, StudentKernel
from ncjax.kernels._kernel import Kernel
from ncjax.runtime._fusion import materialise
from ncjax.runtime._sums import add_up


def expand(function: Callable[[Array], tuple[Array, Any]], position: Array) -> tuple[Any, ...]:
    """The value, gradient, Hessian and auxiliary output, all in forward mode."""

    def with_value(position: Array) -> tuple[Array, Any]:
        value, extra = function(position)
        return value, (value, extra)

    def with_gradient(position: Array) -> tuple[Array, Any]:
        gradient, rest = jax.jacfwd(with_value, has_aux=True)(position)
        return gradient, (gradient, rest)

    hessian, (gradient, (value, extra)) = jax.jacfwd(with_gradient, has_aux=True)(position)
    return materialise(value), materialise(gradient), materialise(hessian), extra


def about(tree: Any) -> tuple[Callable[[Array], Any], Array]:
    """For a pytree of scalars: its constant self as a function of a step, and its own step.

    β moves in units of √β, in which no derivative overflows or underflows as β → 0.
    """
    paths, structure = jax.tree.flatten_with_path(tree)
    leaves = jnp.stack([leaf for _, leaf in paths])
    fixed = lax.stop_gradient(leaves)
    is_beta = jnp.array([getattr(path[-1], "name", None) == "beta" for path, _ in paths])
    units = jnp.where(is_beta, jnp.sqrt(jnp.abs(fixed)), 1)
    step = (leaves - fixed) * jnp.where(units > 0, 1 / units, 0)
    return lambda step: jax.tree.unflatten(structure, list(fixed + units * step)), step


def to_second_order(function: Callable[[Any], Array], tree: Any) -> Array:
    moved, step = about(tree)
    value, gradient, hessian, _ = expand(lambda u: (function(moved(u)), None), jnp.zeros_like(step))
    return value + jnp.sum(step * (gradient + jnp.sum(hessian * step[None], axis=1) / 2))


def log_mass_to_second_order(kernel: Kernel) -> Array:
    """`kernel.log_mass()` for β > 0."""
    if isinstance(kernel, NCKernel | StudentKernel):
        return kernel.log_mass()
    if not isinstance(kernel, NormalTKernel):
        return to_second_order(lambda kernel: kernel.log_mass(), kernel)
    # The N-t is fitted most, so its six sums are taken in one pass.
    fixed, origin = lax.stop_gradient(kernel), kernel.origin
    rule, size = fixed.rule_from(origin, fixed.reach(origin))
    unit = jnp.sqrt(fixed.beta)

    def terms(b: Array, d: Array) -> Array:
        moved = dataclasses.replace(fixed, beta=fixed.beta + unit * b, df=fixed.df + d)
        return rule.weights * jnp.exp(moved.log_ratio(origin, rule.nodes) - size)

    def partial(function: Callable, along: int) -> Callable:
        def derivative(*at: Array) -> Array:
            def vary(value: Array) -> Array:
                return function(*at[:along], value, *at[along + 1 :])

            return jax.jvp(vary, (at[along],), (origin + 1,))[1]

        return derivative

    by_b, by_d = partial(terms, 0), partial(terms, 1)
    parts = terms, by_b, by_d, partial(by_b, 0), partial(by_b, 1), partial(by_d, 1)
    mass, *sums = add_up([part(origin, origin) for part in parts])
    m_b, m_d, m_bb, m_bd, m_dd = (total * (1 / mass) for total in sums)
    b, d = (kernel.beta - fixed.beta) * (1 / unit), kernel.df - fixed.df
    change = b * (m_b + b * ((m_bb - m_b**2) / 2) + d * (m_bd - m_b * m_d))
    return size + jnp.log(mass) + change + d * (m_d + d * ((m_dd - m_d**2) / 2))
