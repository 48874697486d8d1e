"""The fast path: minus the mean log-likelihood of an N-t kernel, from five sums over the data."""

import math

import jax.numpy as jnp
from jax import Array, lax

from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.fitting._sample import Sample, frequencies
from ncjax.fitting._taylor import log_mass_to_second_order
from ncjax.kernels._cut_off import CutOffKernel
from ncjax.runtime._fusion import materialise, reciprocal
from ncjax.runtime._logarithm import log, split_float
from ncjax.runtime._sums import add_up, in_blocks, reduce_groups


def _five_sums(x: Array, c: Array, weights: Array | None) -> list[Array]:
    """Σ log(1 + cx²), Σx²r, Σx⁴r², Σxr and Σxr², where r = 1/(1 + cx²).

    Sums of r and r² would hold the same information, but lose it to rounding as c → 0.
    """
    base = 1 + c * x * x
    r = 1 / base
    xr = x * r
    terms = [x * xr, (x * xr) ** 2, xr, xr * r]
    if weights is not None:
        return add_up([weights * term for term in (log(base), *terms)])
    # One logarithm serves 64 terms. Exponents are added apart, so no product overflows.
    terms = [*split_float(base), *terms]
    for _ in range(2):
        terms = reduce_groups(terms, products=1)
    product, exponents, *terms = terms
    return add_up([jnp.log(product) + math.log(2) * exponents.astype(x.dtype), *terms])


def _mean_log_term(
    sample: Sample, share: Array | float, loc: Array, unit: Array, c: Array
) -> Array:
    """The mean of log(1 + c·((y − loc)/unit)²), with exact first and second derivatives.

    This is a derivative rule: the data are read once, outside autodiff, and the result is the
    Taylor polynomial about the arguments' present values. `share` of the count is present.
    """
    (values, weights, *_), loc0, unit0, c0 = lax.stop_gradient((sample.data, loc, unit, c))
    inverse, inverse0 = reciprocal(unit), reciprocal(unit0)

    def sums(values: Array, weights: Array | None) -> list[Array]:
        return _five_sums(jnp.where(jnp.isnan(values), 0, (values - loc0) * inverse0), c0, weights)

    logs, x2r, x4r2, xr, xr2 = (s * (1 / sample.n_obs) for s in in_blocks(sums, values, weights))
    shift, growth = (
        materialise((loc - loc0) * inverse0),
        materialise(c * (1 + (unit0 - unit) * inverse) ** 2 - c0),
    )
    shift_curve = c0 * (share - c0 * (3 * x2r - 2 * c0 * x4r2))
    return (
        logs
        + growth * (x2r - growth * (x4r2 / 2))
        + shift * (shift * shift_curve - 2 * c0 * xr - growth * (2 * xr2))
    )


def _data_term(kernel: CutOffKernel, mean_square: Array, unit: Array, mean_log: Array) -> Array:
    gaussian = kernel.beta * mean_square * reciprocal(unit) * reciprocal(unit) / 2
    return materialise(gaussian) + materialise(kernel.gamma * mean_log)


def _one_side(kernel: CutOffKernel, sample: Sample, loc: Array, unit: Array, below: bool) -> Array:
    loc0, data = lax.stop_gradient((loc, sample.data))
    here = (data.values < loc0) if below else (data.values >= loc0)
    weights, offsets = jnp.where(here, frequencies(data), 0), jnp.where(here, data.values - loc0, 0)
    sums = add_up([weights, weights * offsets, weights * offsets * offsets])
    share, first, second = (total * (1 / sample.n_obs) for total in sums)
    side = sample._replace(data=data._replace(values=jnp.where(here, data.values, jnp.nan)))
    mean_square = second + (loc - loc0) * (share * (loc - loc0) - 2 * first)
    return _data_term(
        kernel, mean_square, unit, _mean_log_term(side, share, loc, unit, 1 - kernel.beta)
    )


def has_five_sums(law: KernelDistribution, sample: Sample) -> bool:
    kernel = law.kernel
    return isinstance(kernel, CutOffKernel) and kernel.degree == 2 and sample.data.censored is None


def five_sums_objective(law: KernelDistribution, sample: Sample) -> Array:
    """Right to second order in the law's parameters, for β > 0."""
    kernel, loc, (left, right) = law.kernel, law.centre, law.units
    assert isinstance(kernel, CutOffKernel)
    if isinstance(law, SymmetricDistribution):
        mean_log = _mean_log_term(sample, 1.0, loc, right, 1 - kernel.beta)
        data_term = _data_term(kernel, sample.mean_square_about(loc), right, mean_log)
    else:
        data_term = _one_side(kernel, sample, loc, left, True) + _one_side(
            kernel, sample, loc, right, False
        )
    return (
        materialise(log_mass_to_second_order(kernel))
        + kernel.dimension * jnp.log(left + right)
        + data_term
    )
