"""The logarithm of an N-t kernel's mass, to second order in β and df."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._cut_off import CutOffKernel, NCKernel, NormalTKernel, StudentKernel
from ncjax.optimize._taylor import Expansion, Neighbourhood
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._sums import add_up


def local_log_mass(kernel: CutOffKernel) -> Array:
    """`kernel.log_mass()` of a scalar kernel with β > 0, right to second order."""
    if isinstance(kernel, NCKernel | StudentKernel):
        return kernel.log_mass()  # A closed form, which is cheap as it is.
    shape = jnp.stack([kernel.beta, kernel.df])
    # In units of √β, no derivative overflows or underflows as β → 0.
    near = Neighbourhood.of(shape, jnp.stack([jnp.sqrt(kernel.beta), jnp.ones_like(kernel.df)]))
    if isinstance(kernel, NormalTKernel):
        return _by_moments(lax.stop_gradient(kernel), near.units[0]).at(near.step)

    def log_mass(shape: Array) -> Array:
        return dataclasses.replace(kernel, beta=shape[0], df=shape[1]).log_mass()

    return near.expand(log_mass).at(near.step)


def _by_moments(kernel: NormalTKernel, unit: Array) -> Expansion:
    """The expansion in β/unit and df, from six sums in one pass over the quadrature's nodes.

    With ℓ = log k, and means taken under the law itself, the gradient of log ∫k is E[∇ℓ] and its
    Hessian is E[∇²ℓ] + Cov[∇ℓ]. With q = x²/(1 + (1−β)x²),

        ∂ℓ/∂β = γq − x²/2     ∂ℓ/∂df = −log(1 + (1−β)x²)/2     ∂²ℓ/∂β² = γq²     ∂²ℓ/∂β∂df = q/2
    """
    origin = kernel.origin
    rule, size = kernel.rule_from(origin, kernel.reach(origin))
    squares = rule.nodes * rule.nodes
    log_base = log1p((1 - kernel.beta) * squares)
    mass = rule.weights * jnp.exp(-kernel.beta / 2 * squares - kernel.gamma * log_base - size)
    q = unit * squares / (1 + (1 - kernel.beta) * squares)
    by_beta, by_df = kernel.gamma * q - unit * squares / 2, -log_base / 2
    # The mass comes first in each product: far out it is tiny, and the squares are huge.
    terms = [
        mass * by_beta,
        mass * by_df,
        mass * by_beta * by_beta + mass * q * q * kernel.gamma,
        mass * by_beta * by_df + mass * q / 2,
        mass * by_df * by_df,
    ]
    total, *sums = add_up([mass, *terms])
    b, d, bb, bd, dd = jax.tree.map(lambda each: each * (1 / total), sums)
    mixed = bd - b * d
    return Expansion(
        value=size + jnp.log(total),
        gradient=jnp.stack([b, d]),
        hessian=jnp.array([[bb - b * b, mixed], [mixed, dd - d * d]]),
    )
