"""Minus the mean log-likelihood of an N-t kernel, to second order, from five sums over the data.

With x = (z − loc)/unit and c = 1 − β, that objective is

    log(the kernel's mass) + log(the two sides' units added) + β·mean(x²)/2 + γ·mean log(1 + cx²).

The mean square comes from the series' moments, so only the last mean reads the data. Hold x and c
at their present values, and let the parameters move the centre by δ units and make c/unit² grow
by g in the same units. The mean is then T(δ, g) = mean log(1 + (c + g)·(x − δ)²). With
r = 1/(1 + cx²), its derivatives at zero are the means of

    ∂/∂g: x²r          ∂²/∂g²: −x⁴r²          ∂²/∂δ∂g: −2xr²
    ∂/∂δ: −2c·xr       ∂²/∂δ²: 2cr − 4c²x²r² = 2c·(1 − c·(3x²r − 2c·x⁴r²))

where the last step uses r = 1 − c·x²r. So five sums give T's Taylor polynomial, and autodiff
takes that to the parameters without touching the data.
"""

import functools
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.kernels._cut_off import CutOffKernel
from ncjax.models._observations import Tile, frequencies
from ncjax.models._series import Series
from ncjax.models.independent._normaliser import local_log_mass
from ncjax.runtime._fusion import materialise, reciprocal
from ncjax.runtime._logarithm import log, split_float
from ncjax.runtime._platform import by_platform
from ncjax.runtime._sums import add_up, reduce_groups


class FiveSums(NamedTuple):
    """The sums, or the means, of log(1 + cx²), x²r, x⁴r², xr and xr². All are scalars.

    Sums of r and r² would hold the same information, but lose it to rounding as c → 0.
    """

    log: Array
    x2r: Array
    x4r2: Array
    xr: Array
    xr2: Array


class Moments(NamedTuple):
    """The sums, or the means, of 1, z − loc and (z − loc)² over a subset of the data."""

    count: Array  # type: ignore[assignment]
    first: Array
    second: Array


def _terms(x: Array, c: Array) -> list[Array]:
    """The list [1 + cx², x²r, x⁴r², xr, xr²], with r = 1/(1 + cx²), elementwise in x.

    These, with the log of the first, are summed for the N-t likelihood. A zero in x adds nothing to
    any sum.
    """
    base = 1 + c * x * x
    r = 1 / base
    xr = x * r
    return [base, x * xr, (x * xr) ** 2, xr, xr * r]


def _plain_sums(x: Array, c: Array, weights: Array | float = 1.0) -> FiveSums:
    base, *terms = _terms(x, c)
    return FiveSums._make(add_up([weights * term for term in (log(base), *terms)]))


def _sums_with_few_logarithms(x: Array, c: Array) -> FiveSums:
    """The unweighted sums over x of log(1 + cx²), x²r, x⁴r², xr and xr², with r = 1/(1 + cx²).

    The first sum takes one logarithm for each product of 64 mantissas. The exponents are added
    separately, so that nothing overflows.
    """
    base, *terms = _terms(x, c)
    terms = [*split_float(base), *terms]
    for _ in range(2):
        terms = reduce_groups(terms, products=1)
    product, exponents, *terms = terms
    logs = jnp.log(product) + math.log(2) * exponents.astype(x.dtype)
    return FiveSums._make(add_up([logs, *terms]))


def _sums_over(tile: Tile, chosen: Array, loc: Array, unit: Array, c: Array) -> FiveSums:
    """The weighted sums of log(1 + cx²), x²r, x⁴r², xr and xr² over the `chosen` rows of `tile`.

    Here x = (value − loc)/unit and r = 1/(1 + cx²).
    """
    x = jnp.where(chosen, (tile.values - loc) * reciprocal(unit), 0)
    if tile.weights is None:
        return by_platform(_sums_with_few_logarithms, _plain_sums, x, c)
    return _plain_sums(x, c, tile.weights)


def _moments_over(tile: Tile, chosen: Array, loc: Array) -> Moments:
    """The weighted sums of 1, z − loc and (z − loc)² over the `chosen` values z of `tile`."""
    weights = jnp.where(chosen, frequencies(tile), 0)
    offsets = jnp.where(chosen, tile.values - loc, 0)
    return Moments._make(add_up([weights, weights * offsets, weights * offsets * offsets]))


def _data_term(
    kernel: CutOffKernel,
    loc: Array,
    unit: Array,
    means: FiveSums,
    share: Array | float,
    mean_square: Array,
) -> Array:
    """The data's part of minus the mean N-t log-likelihood, right up to second derivatives.

    That part is the mean of β·x²/2 + γ·log(1 + (1−β)x²), for x = (value − loc)/unit and the
    kernel's β and γ. It covers a `share` of the series, such as one side of `loc`. `means` holds
    that share's sums at the present parameters, and `mean_square` its sum of (value − loc)², each
    divided by the whole series' count.
    """
    c = 1 - kernel.beta
    loc0, unit0, c0 = lax.stop_gradient((loc, unit, c))
    inverse = reciprocal(unit)
    delta = materialise((loc - loc0) * reciprocal(unit0))
    g = materialise(c * (1 + (unit0 - unit) * inverse) ** 2 - c0)
    half_curvature = c0 * (share - c0 * (3 * means.x2r - 2 * c0 * means.x4r2))
    polynomial = (
        means.log
        + g * (means.x2r - g * (means.x4r2 / 2))
        + delta * (delta * half_curvature - 2 * c0 * means.xr - g * (2 * means.xr2))
    )
    gaussian = kernel.beta * mean_square * inverse * inverse / 2
    return materialise(gaussian) + materialise(kernel.gamma * polynomial)


def tile_sums(law: KernelDistribution, tile: Tile) -> Any:
    """The sums over the rows of `tile` from which an N-t likelihood and its Hessian follow.

    Returns one `FiveSums` for a symmetric law, and otherwise a (`FiveSums`, `Moments`) pair for
    each side of the centre, left first. Gradients are stopped.
    """
    tile, loc, (left, right), c = lax.stop_gradient(
        (tile, law.centre, tuple(law.units), 1 - cast(CutOffKernel, law.kernel).beta)
    )
    if law.symmetric:
        return _sums_over(tile, ~jnp.isnan(tile.values), loc, right, c)
    return [
        (_sums_over(tile, chosen, loc, unit, c), _moments_over(tile, chosen, loc))
        for chosen, unit in ((tile.values < loc, left), (tile.values >= loc, right))
    ]


def five_sums_objective(law: KernelDistribution, series: Series, totals: Any = None) -> Array:
    """Minus the series' mean log-likelihood under an N-t law with β > 0, from five sums.

    Only the value and the first two derivatives in the law's parameters are right. `totals` are the
    series' `tile_sums` added up, or None to compute them in a pass over the data.
    """
    kernel, loc, (left, right) = law.kernel, law.centre, law.units
    assert isinstance(kernel, CutOffKernel)
    observations, fixed = lax.stop_gradient((series.observations, law))
    if totals is None:
        totals = observations.total(functools.partial(tile_sums, fixed))
    means = jax.tree.map(lambda total: total * (1 / series.n_obs), totals)
    if law.symmetric:
        data_term = _data_term(kernel, loc, right, means, 1.0, series.mean_square_about(loc))
    else:
        data_term, shift = jnp.zeros_like(loc), loc - fixed.centre
        for unit, (sums, (share, first, second)) in zip((left, right), means, strict=True):
            mean_square = second + shift * (share * shift - 2 * first)
            data_term += _data_term(kernel, loc, unit, sums, share, mean_square)
    log_volume = kernel.dimension * jnp.log(left + right)
    return materialise(local_log_mass(kernel)) + log_volume + data_term
