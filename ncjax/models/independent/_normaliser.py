"""The logarithm of an N-t kernel's mass, to second order in β and df."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._cut_off import CutOffKernel, NCKernel, StudentKernel
from ncjax.kernels._radial import RadialStudentKernel
from ncjax.runtime._fusion import materialise
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._sums import GROUP, add_up
from ncjax.special._kernel_integral import log_integrand, rule_in_log_t


def local_log_mass(kernel: CutOffKernel) -> Array:
    """The log of the integral of an unnormalised N-t density: a quicker `kernel.log_mass()`.

    Only the value and the first two derivatives in β and df are sure to be right. The kernel must
    have scalar parameters and be of degree 2, that is, a function of x².
    """
    if isinstance(kernel, NCKernel | StudentKernel | RadialStudentKernel):
        return kernel.log_mass()  # A closed form, which is cheap as it is.
    return _by_moments(kernel)


def _masses(kernel: CutOffKernel) -> tuple[Array, Array, Array, Array]:
    """The terms of a quadrature over x for the integral of an unnormalised N-t density with β > 0.

    Returns x² and log(1 + (1−β)x²) at the nodes, the nodes' masses divided by exp(size), and that
    size.
    """
    beta, origin = kernel.beta, kernel.origin
    if kernel.dimension == 1:
        rule, size = kernel.rule_from(origin, kernel.reach(origin))
        squares = rule.nodes * rule.nodes
        log_base = materialise(log1p((1 - beta) * squares))  # A sum would not vectorise it.
        logs = -beta / 2 * squares - kernel.gamma * log_base
        return squares, log_base, rule.weights * jnp.exp(logs - size), size
    # The mass is R(p/2)/2, by the rule of `log_r`. All below its lower limit is one more node,
    # which is split into a whole group, since padding would make the sums ten times slower.
    a, excess = origin + kernel.dimension / 2, kernel.df / 2
    rule, lower = rule_in_log_t(a, beta, excess)
    nodes = materialise(jnp.pad(rule.nodes, (0, GROUP), constant_values=lower))
    weights = jnp.pad(rule.weights, (0, GROUP), constant_values=1 / (GROUP * a))
    logs = materialise(log_integrand(nodes, a, beta, excess))
    size, squares = jnp.max(logs), jnp.exp(nodes)
    log_base = materialise(log1p((1 - beta) * squares))
    return squares, log_base, materialise(weights * jnp.exp(logs - size)), size - math.log(2)


def _by_moments(moving: CutOffKernel) -> Array:
    """The log of the integral of the N-t kernel k, as a quadratic Taylor polynomial in β and df.

    The coefficients come from six sums over a quadrature's nodes. With ℓ = log k, and means taken
    under the law itself, the gradient of log ∫k is E[∇ℓ] and its Hessian is E[∇²ℓ] + Cov[∇ℓ]. With
    γ the kernel's power and q = x²/(1 + (1−β)x²),

        ∂ℓ/∂β = γq − x²/2     ∂ℓ/∂df = −log(1 + (1−β)x²)/2     ∂²ℓ/∂β² = γq²     ∂²ℓ/∂β∂df = q/2
    """
    kernel = lax.stop_gradient(moving)
    # β moves in units of √β, in which no derivative overflows or underflows as β → 0.
    (squares, log_base, mass, size), unit = _masses(kernel), jnp.sqrt(kernel.beta)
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
    u, v = (moving.beta - kernel.beta) * lax.rsqrt(kernel.beta), moving.df - kernel.df
    in_beta = u * (b + u * ((bb - b * b) / 2) + v * (bd - b * d))
    return size + jnp.log(total) + in_beta + v * (d + v * ((dd - d * d) / 2))
