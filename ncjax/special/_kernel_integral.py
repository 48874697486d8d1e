"""R(a), the integral that gives every normaliser and moment of the NC and N-t laws.

    R(a) = ∫₀^∞ t^(a−1)·exp(−βt/2)·(1 + (1−β)t)^(−γ) dt

Against s = log t the integrand has one peak. It rises as exp(a·s) up to a knee at t = 1/(1−β), goes
on as exp(−(γ − a)·s), and is cut off near t = 2/β. For β > 0 each of the three stretches gets a
Gauss–Legendre panel. At β = 0 there is no cut-off, and R is a beta function.

The functions here take `excess` = γ − a in place of γ. It decides whether the integral converges at
β = 0, and a subtraction would lose its digits just where it is small.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.numerics._derivatives import infinite_slope
from ncjax.numerics._quadrature import CUTOFF_SHARE, Rule, depth, panels
from ncjax.numerics._roots import bisect
from ncjax.runtime._dtypes import epsilon, promote
from ncjax.runtime._logarithm import log
from ncjax.runtime._mapping import elementwise, largest_in_batch
from ncjax.runtime.eager._sweeps import elementwise_function
from ncjax.special._gamma import log_gamma_ratio

# Nodes before the knee, along the power law, and across the cut-off. Either end panel may
# have to hold a whole Gaussian bump.
NODES = (64, 64, 64)
# Bisection steps that place an end of the range within 0.01 in log t, from a bracket of 700.
BISECTIONS = 16
# At βt = this·(a + |γ| + 2 + depth), exp(−βt/2) dominates every power of t in the integrand.
CUT_OFF_BRACKET = 4


def log_power_integral(a: Array | float, excess: Array) -> Array:
    """The log of the beta function B(a, excess), or ∞ if excess ≤ 0. The arguments broadcast.

    It is `log_r` at β = 0, where the integrand is a pure power law.
    """
    diverges = excess <= 0
    log_gamma = math.lgamma(a) if isinstance(a, float) else lax.lgamma(a)
    value = log_gamma - log_gamma_ratio(jnp.where(diverges, 1, excess), a)
    return jnp.where(diverges, jnp.inf, value)


def departure_from_power(a: Array | float, beta: Array, excess: Array) -> Array:
    """Zero, with the first two one-sided derivatives of log R in β where β = 0, and none elsewhere.

    R is ∫₀^∞ t^(a−1)·exp(−βt/2)·(1 + (1−β)t)^(−γ) dt, with γ = a + excess. Substituting u = (1−β)t
    gives R = B(a, γ − a)·(1−β)^(−a)·E exp(−αu/2), where α = β/(1−β) and u has the beta prime law
    with shapes a and γ − a. In terms of u's mean m and variance v,

        log R − log B = β·(a − m/2) + β²·((a − m)/2 + v/8) + o(β²).

    Where m is infinite the first derivative is −∞, and where v is, the second is +∞. The arguments
    broadcast.
    """
    # This is zero everywhere, and carries β's tangent only where β is zero.
    beta = jnp.where(beta == 0, beta, 0)
    has_mean, has_variance = excess > 1, excess > 2
    mean = a / jnp.where(has_mean, excess - 1, 1)
    variance = mean * (mean + 1) / jnp.where(has_variance, excess - 2, 1)
    smooth = beta * (a - mean / 2) + beta * beta * ((a - mean) / 2 + variance / 8)
    slope = infinite_slope(jnp.where(has_mean, 0, beta))
    curve = jnp.where(has_variance, 0, beta)
    return smooth - slope + curve * infinite_slope(curve)


def log_integrand(
    s: Array, a: Array, beta: Array, excess: Array, shift: Array | float = 0.0
) -> Array:
    """log(tᵃ·exp(−βt/2)·(1 + (1−β)t)^(−γ)) + excess·shift, at t = exp(s) and γ = a + excess.

    It is the log of `log_r`'s integrand against s = log t. The arguments broadcast.
    """
    gamma, t = a + excess, jnp.exp(s)
    # Past the knee, a·s and γ·log(1 + (1−β)t) nearly cancel, so they are merged by hand,
    # through log(1 + ct) = log c + s + log(1 + 1/(ct)) with c = 1 − β.
    past = (1 - beta) * t > 1
    c = jnp.where(past, 1 - beta, 1)
    power = jnp.where(past, excess * (shift - s) - gamma * jnp.log(c), a * s + excess * shift)
    bend = jnp.log1p(jnp.where(past, jnp.exp(-jnp.where(past, s, 0)) / c, (1 - beta) * t))
    return power - gamma * bend - beta * t / 2


def log_peak(a: Array, beta: Array, excess: Array) -> Array:
    """The log of the t at which tᵃ·exp(−βt/2)·(1 + (1−β)t)^(−γ) peaks, for γ = a + excess.

    The arguments broadcast. The function's log has the slope a − γ(1−β)t/(1 + (1−β)t) − βt/2
    against log t, which vanishes at the positive root of

        β(1−β)/2·t² + (β/2 + (γ − a)(1−β))·t − a = 0.
    """
    quadratic, linear = beta * (1 - beta) / 2, beta / 2 + excess * (1 - beta)
    root = jnp.hypot(linear, 2 * jnp.sqrt(a * quadratic))
    # Of the root's two forms, take the one that adds terms of one sign.
    return log(jnp.where(linear > 0, 2 * a / (linear + root), (root - linear) / quadratic / 2))


def rule_in_log_t(a: Array, beta: Array, excess: Array) -> tuple[Rule, Array]:
    """A quadrature rule in s = log t for ∫ tᵃ·exp(−βt/2)·(1 + (1−β)t)^(−a−excess) ds.

    The second result is the s at which the rule starts. It takes scalars with β > 0.
    """
    a, beta, excess = lax.stop_gradient((a, beta, excess))
    gamma = jnp.abs(a + excess)
    peak = log_peak(a, beta, excess)
    floor = log_integrand(peak, a, beta, excess) - depth(a)

    def matters(s: Array) -> Array:
        # The second derivative in β weights the integrand by t².
        return log_integrand(s, a, beta, excess) + 2 * jnp.maximum(s - peak, 0) > floor

    # Below this, the factors other than t^a are 1 to within rounding.
    pure_power = jnp.minimum(jnp.log(epsilon(a) / (1 + gamma)), peak)
    negligible = jnp.log(CUT_OFF_BRACKET * (a + gamma + 2 + depth(a))) - jnp.log(beta)
    lower, upper = bisect(
        matters, jnp.stack([peak, peak]), jnp.stack([pure_power, negligible]), BISECTIONS
    )
    # CUTOFF_SHARE is a share of x = √t, hence the 2.
    cutoff = jnp.maximum(upper + 2 * math.log(CUTOFF_SHARE), (lower + upper) / 2)
    knee = jnp.clip(-jnp.log1p(-beta), lower, cutoff)
    return panels([lower, knee, cutoff, upper], NODES), lower


def _by_quadrature(a: Array, beta: Array, excess: Array, shift: Array) -> Array:
    """log ∫₀^∞ t^(a−1)·exp(−βt/2)·(1 + (1−β)t)^(−a−excess) dt + excess·shift, by quadrature.

    It takes scalars with β > 0.
    """
    rule, lower = rule_in_log_t(a, beta, excess)
    values = log_integrand(rule.nodes, a, beta, excess, shift)
    size = lax.stop_gradient(jnp.max(values))
    # Below `lower` the integrand is exp(a·s), or else is negligible.
    head = jnp.exp(log_integrand(lower, a, beta, excess, shift) - size) / a
    return size + jnp.log(head + jnp.sum(rule.weights * jnp.exp(values - size)))


@jax.jit
def log_r(a: Array, beta: Array, excess: Array, shift: Array | None = None) -> Array:
    """log R(a) + excess·shift, where R(a) = ∫₀^∞ t^(a−1)·exp(−βt/2)·(1 + (1−β)t)^(−γ) dt.

    The arguments broadcast, and are not checked. It takes `excess` = γ − a, which callers know
    without rounding. A `shift` to where the mass is, in log t, keeps the result small and so its
    rounding error too.
    """

    def at_zero(a: Array, beta: Array, excess: Array, shift: Array) -> Array:
        return (
            log_power_integral(a, excess) + departure_from_power(a, beta, excess) + excess * shift
        )

    def one(a: Array, beta: Array, excess: Array, shift: Array) -> Array:
        inside = _by_quadrature(a, jnp.where(beta == 0, 1, beta), excess, shift)
        return jnp.where(beta == 0, at_zero(a, beta, excess, shift), inside)

    arguments = a, beta, excess, jnp.zeros((), beta.dtype) if shift is None else shift
    if beta.size != 1 or excess.size == 1:
        return elementwise(one, *arguments)
    # A batch of multivariate t laws shares a β of zero, and needs no quadrature.
    branches = (functools.partial(elementwise, function) for function in (one, at_zero))
    return lax.cond(largest_in_batch(jnp.any(beta != 0)), *branches, *arguments)


@elementwise_function
def log_kernel_integral(a: ArrayLike, beta: ArrayLike, gamma: ArrayLike) -> Array:
    """log R(a), where R(a) = ∫₀^∞ t^(a−1)·exp(−βt/2)·(1 + (1−β)t)^(−γ) dt.

    R(1/2) is the N-t law's normaliser, and R((k+1)/2)/R(1/2) its k-th absolute moment.

    Args:
        a: The order of the integral, which is positive.
        beta: The weight β of the cut-off, in [0, 1].
        gamma: The exponent γ of the power law. At β = 0 the integral converges only if γ > a.

    Returns:
        log R(a), with the arguments' broadcast shape. It is ∞ where the integral diverges, and
        NaN unless a > 0 and 0 ≤ β ≤ 1.

    Raises:
        TypeError: If an argument does not hold real numbers.

    Examples:
        >>> log_z = ncjax.special.log_kernel_integral(0.5, beta=0.0, gamma=1.0)  # Cauchy's
        >>> print(f"{jnp.exp(log_z):.3f}")
        3.142
    """
    a, beta, gamma = jnp.broadcast_arrays(*promote(a, beta, gamma))
    valid = (a > 0) & (beta >= 0) & (beta <= 1)
    return jnp.where(valid, log_r(a, beta, gamma - a), jnp.nan)
