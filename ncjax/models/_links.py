"""The maps from a network's unbounded outputs to parameters, and their inverses.

Each inverse takes NumPy and JAX arrays alike.
"""

import functools
import itertools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._parameters import Kind, Parameter
from ncjax.runtime._dtypes import epsilon, with_leading_axes
from ncjax.runtime._sums import dot

# The floors keep a float32 loss and its gradient finite. β's is also the edge of the domain.
LEAST_SCALE, LEAST_BETA = 1e-6, 1e-12
# An output of zero puts the degrees of freedom this far above their lower bound.
MIDDLE_DEGREES = 4.0
# The identity's share in a correlation matrix. It bounds the matrix's condition number.
LEAST_INDEPENDENCE = 1e-4
# A value on a bound, as a fitted β often is, has no finite output. It is first moved inside by this
# share of the range.
INSIDE = 1e-6
# Up to this dimension a Cholesky factorisation is unrolled, which halves the time of a training
# step. Beyond it, that would take too long to compile.
MOST_UNROLLED = 8


class Link(NamedTuple):
    """The map from a network's output to one parameter.

    The map is a sigmoid with two finite bounds, a softplus with one, and the identity with none.

    Attributes:
        lower: The lower bound, or −∞.
        upper: The upper bound, or ∞.
        middle: With one bound, the distance from it at an output of zero.
    """

    lower: float
    upper: float
    middle: float = 1.0

    @classmethod
    def of(cls, parameter: Parameter, middle_scale: float) -> Self:
        """The default map from a network's output to this parameter, when no bounds are given.

        `middle_scale` is about the value that a scale takes at an output of zero.
        """
        if parameter.kind in (Kind.SCALE, Kind.SCALE_MATRIX):
            return cls(LEAST_SCALE, math.inf, middle_scale)
        if parameter.kind is Kind.DEGREES:
            return cls(parameter.bounds[0], math.inf, MIDDLE_DEGREES)
        return cls(LEAST_BETA, 1.0) if parameter.kind is Kind.CUT_OFF else cls(*parameter.bounds)

    def value(self, raw: Array) -> Array:
        """The parameter's value, within its bounds, for the unconstrained network outputs `raw`."""
        lower, upper, middle = self
        if math.isfinite(upper - lower):
            value = lower + (upper - lower) * jax.nn.sigmoid(raw)
            return jnp.where(value > upper, upper, value)  # Rounding must not pass the bound.
        if math.isfinite(lower):
            return lower + middle * (jax.nn.softplus(raw) / math.log(2))
        return upper - middle * (jax.nn.softplus(-raw) / math.log(2)) if upper < math.inf else raw

    def holds(self, value: Array) -> Array:
        """Which values lie within the link's bounds, to within rounding error plus LEAST_BETA."""
        slack = LEAST_BETA + 4 * epsilon(value) * abs(value)
        return (value >= self.lower - slack) & (value <= self.upper + slack)

    def raw(self, value: Array) -> Array:
        """The unconstrained network outputs that give these parameter values: the link's inverse.

        A value on a bound is first moved just inside it. Equal bounds give an output of zero.
        """
        xp, (lower, upper, middle) = value.__array_namespace__(), self
        unit = upper - lower if math.isfinite(upper - lower) else middle / math.log(2)
        if math.isinf(lower) and math.isinf(upper):
            return value
        if not unit:  # Equal bounds hold the parameter, whatever the output.
            return 0 * value
        shares = ((value - lower) / unit, (upper - value) / unit)
        above, below = (xp.where(share <= 0, INSIDE, share) for share in shares)
        if math.isfinite(upper - lower):
            return xp.log(above) - xp.log(below)
        sign, distance = (1, above) if math.isfinite(lower) else (-1, below)
        return sign * (distance + xp.log(-xp.expm1(-distance)))  # log(exp(d) − 1).


def _unrolled_correlation_factor(raw: Array, p: int) -> Array:
    """The Cholesky factor, (..., p, p), of the correlation matrix that the outputs `raw` encode.

    This is `correlation_factor` for a small p, with its loops unrolled so that each operation runs
    along the batch.
    """
    outputs, one = iter(jnp.unstack(jnp.moveaxis(raw, -1, 0))), jnp.ones(raw.shape[:-1], raw.dtype)

    def product(first: list[Array], second: list[Array]) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, first, second)) if first else 0 * one

    rows: list[list[Array]] = []
    factor: list[list[Array]] = []
    for i in range(p):
        row = [*itertools.islice(outputs, i), one]
        length = jnp.sqrt(product(row, row) / (1 - LEAST_INDEPENDENCE))
        rows.append([entry / length for entry in row])
        own: list[Array] = []
        for j in range(i):  # The Cholesky–Banachiewicz recurrence.
            own.append((product(rows[i], rows[j]) - product(own, factor[j])) / factor[j][j])
        factor.append([*own, jnp.sqrt(1 - product(own, own))])
    entries = [entry for row in factor for entry in row + [0 * one] * (p - len(row))]
    return jnp.moveaxis(jnp.stack(entries), 0, -1).reshape(*raw.shape[:-1], p, p)


def correlation_factor(raw: Array, p: int) -> Array:
    """The Cholesky factor, (..., p, p), of a correlation matrix, from unconstrained numbers.

    The p·(p − 1)/2 numbers in `raw` fill a lower triangular matrix below its unit diagonal. The
    correlations are the cosines between its rows, shrunk slightly towards zero.
    """
    if p <= MOST_UNROLLED:
        return _unrolled_correlation_factor(raw, p)
    places = np.eye(p, dtype=np.int32)
    places[np.tril_indices(p, -1)] = 2 + np.arange(raw.shape[-1])
    ones = jnp.ones((*raw.shape[:-1], 1), raw.dtype)
    rows = jnp.concatenate([0 * ones, ones, raw], axis=-1)[..., places]
    rows /= jnp.linalg.norm(rows, axis=-1, keepdims=True)
    identity = with_leading_axes(np.eye(p, dtype=raw.dtype), raw.ndim - 1)
    correlations = (1 - LEAST_INDEPENDENCE) * dot(rows, rows.mT) + LEAST_INDEPENDENCE * identity
    return lax.linalg.cholesky(correlations, symmetrize_input=False)


def correlation_outputs(factor: Array) -> Array:
    """Invert `correlation_factor`: the p·(p − 1)/2 unconstrained numbers that give `factor`.

    `factor` is a correlation matrix's Cholesky factor. A matrix that is too near singular raises
    ValueError for a NumPy array, and gives NaN for a JAX one.
    """
    xp, p = factor.__array_namespace__(), factor.shape[-1]
    identity = with_leading_axes(np.eye(p, dtype=factor.dtype), factor.ndim - 2)
    correlations = (factor[..., :, None, :] * factor[..., None, :, :]).sum(-1)
    try:
        rows = xp.linalg.cholesky(correlations - LEAST_INDEPENDENCE * identity)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"the law's correlation matrix has an eigenvalue below {LEAST_INDEPENDENCE:g}, "
            "which from_unconstrained cannot give"
        ) from None
    below, beside = np.tril_indices(p, -1)
    return rows[..., below, beside] / rows[..., below, below]
