"""Marginal densities of a spherical law, and draws of all its coordinates."""

import math

import jax.numpy as jnp
from jax import Array

from ncjax.kernels._draws import draw
from ncjax.kernels._noise import Keys, normal
from ncjax.kernels._quantiles import reparameterise
from ncjax.kernels._radial import RadialKernel
from ncjax.runtime._logarithm import log
from ncjax.special._kernel_integral import log_r


def log_sphere(dimension: int) -> float:
    """The log of the unit sphere's area in p = `dimension` dimensions, 2π^(p/2)/Γ(p/2)."""
    return math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)


def log_marginal(kernel: RadialKernel, hidden: int, cut: Array, log_rho: Array) -> Array:
    """The log of a spherical N-t law's unnormalised density, `hidden` coordinates integrated out.

    `hidden` may be zero. β and γ are `kernel`'s cut-off weight and exponent. The remaining
    coordinates lie at the squared distance q, which is given as `cut` = βq and as the log of ρ = 1
    + (1−β)q, since neither overflows while the result is finite. With t for the hidden coordinates'
    squared distance, the density is

        exp(−βq/2)·ρ^(−γ)  ·  exp(−βt/2)·(1 + (1−β)t/ρ)^(−γ).

    In units of μ = β + (1−β)/ρ, the second factor is an N-t density with β′ = β/μ. So for a =
    hidden/2 its integral is R(a)/μᵃ, times half of the sphere's area, where R is the integral of
    `log_r`.
    """
    if not hidden:
        return -cut / 2 - kernel.gamma * log_rho
    a, c, excess = hidden / 2, 1 - kernel.beta, (kernel.df + (kernel.dimension - hidden)) / 2
    beta_rho = kernel.beta + c * jnp.where(cut == jnp.inf, 1, cut)
    integral = log_r(kernel.origin + a, beta_rho / (beta_rho + c), excess) - a * log(beta_rho + c)
    return integral - cut / 2 - excess * log_rho + (log_sphere(hidden) - math.log(2))


def spherical_draws(keys: Keys, kernel: RadialKernel) -> Array:
    """Draws of a spherically symmetric law, of shape (*keys.shape, kernel.dimension).

    Each is a radius drawn from the unnormalised density `kernel`, times a uniform direction.
    """
    radius = reparameterise(kernel, kernel.origin, draw(keys, kernel))
    # A normal vector over its length is uniform on the sphere.
    direction = normal(keys, radius.dtype, (kernel.dimension,))
    length = jnp.linalg.norm(direction, axis=-1, keepdims=True)
    return radius[..., None] * jnp.where(length > 0, direction / length, kernel.dimension**-0.5)
