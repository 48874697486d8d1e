"""The log-likelihood: in its plain form, and to second order for the optimiser."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.fitting._families import Family
from ncjax.fitting._five_sums import five_sums_objective, has_five_sums
from ncjax.fitting._sample import Data, Sample, frequencies
from ncjax.fitting._taylor import about, to_second_order
from ncjax.runtime._fusion import reciprocal
from ncjax.runtime._sums import add_up, dot, gram


def _terms(law: Any, values: Array, censored: Array | None) -> Array:
    """Each observation's log-likelihood, or something finite where it is missing."""
    values = jnp.where(jnp.isnan(values), 1, values)
    if censored is None:
        return law.log_prob(values)
    tails = law._tail(jnp.where(censored == 0, 1, values), censored < 0, logarithm=True)
    return jnp.where(censored == 0, law.log_prob(values), tails)


def _residuals(data: Data, slopes: Array | None) -> Array:
    return data.values if slopes is None else data.values - dot(data.covariates, slopes)


def log_likelihood(family: Family, named: Mapping[str, Array], data: Data) -> Array:
    """The plain form, differentiable in everything to any order."""
    terms = _terms(family.law(named), _residuals(data, named.get("coef")), data.censored)
    return jnp.sum(frequencies(data) * terms)


def _without_slopes(law: KernelDistribution, sample: Sample) -> Array:
    if has_five_sums(law, sample):
        return five_sums_objective(law, sample)
    data = sample.data
    shares = frequencies(data) / sample.n_obs
    return to_second_order(
        lambda law: -jnp.sum(shares * _terms(law, data.values, data.censored)), law
    )


def objective(law: KernelDistribution, slopes: Array | None, sample: Sample) -> Array:
    """Minus the mean log-likelihood, right to second order in the parameters."""
    if slopes is None:
        return _without_slopes(law, sample)
    data, fixed = sample.data, lax.stop_gradient(slopes)
    residuals, shares = _residuals(data, fixed), frequencies(data) / sample.n_obs
    present = jnp.where(jnp.isnan(residuals), 0, residuals)
    mean, mean_square = add_up([shares * present, shares * present * present])
    sample = sample._replace(
        data=data._replace(values=residuals), mean=mean, mean_square=mean_square
    )

    # The slopes act through each residual alone, so their derivatives cost O(observations·k²).
    moved, step = about(law)
    ones, origin = jnp.ones_like(residuals), jnp.zeros_like(step)

    def log_kernel(law: KernelDistribution, at: Array) -> Array:
        if data.censored is not None:
            return _terms(law, at, data.censored)
        # The normaliser does not move with the residuals.
        at = at - law.centre
        return law.kernel.log(at * reciprocal(law.units.pick(at < 0)))

    def scores(step: Array, at: Array) -> Array:
        return jax.jvp(lambda at: log_kernel(moved(step), at), (at,), (ones,))[1]

    score, along = jax.linearize(scores, origin, present)
    directions = np.eye(len(step) + 1, dtype=step.dtype)
    steepness, *changes = (along(d[1:], d[0] * ones) for d in directions)
    weighted, shift = data.covariates.T * shares[None], slopes - fixed
    totals = jax.vmap(lambda column: jnp.stack(add_up([column * a for a in (score, *changes)])))(
        weighted
    )
    gradient = totals[:, 0] + jnp.sum(totals[:, 1:] * step[None], axis=1)
    curvature = gram(weighted * steepness[None], data.covariates.T)
    return _without_slopes(law, sample) + dot(shift, gradient - dot(curvature, shift) / 2)
