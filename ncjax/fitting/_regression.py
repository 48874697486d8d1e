"""Standardising covariates, and a robust pilot regression that the fit then refines."""

import jax.numpy as jnp
from jax import Array, lax

from ncjax.fitting._parameters import Kind
from ncjax.fitting._records import Constraints, Plan
from ncjax.fitting._sample import Data, centre_and_spread, frequencies, rough_median
from ncjax.fitting._units import Slopes
from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot, gram

# Rounds of reweighted least squares: enough to be rid of outliers, not to converge.
PILOT_ROUNDS = 3
# A residual of this many median deviations gets half weight.
PILOT_WIDTH = 3.0
# What is smaller than this many roundings of a quantity is nothing.
ROUNDINGS = 64.0


def remove_pilot(
    plan: Plan, data: Data, constraints: Constraints
) -> tuple[Data, Slopes, Array, Array]:
    """Residuals with standard covariates; their units; whether degenerate; whether invalid."""
    y, _, _, x = fixed = lax.stop_gradient(data)
    lower, upper, _ = lax.stop_gradient(constraints)
    w, noise = frequencies(fixed), ROUNDINGS * epsilon(y)
    share = w / jnp.sum(w)
    # Centring would mix the slopes into an intercept that the caller has constrained.
    centre = dot(share, x) * ("loc" not in plan.constrained)
    size = jnp.max(jnp.abs(x - centre[None]), axis=0)
    spread = size * jnp.sqrt(dot(share, ((x - centre[None]) / size[None]) ** 2))
    constant = ~(spread > noise * jnp.abs(centre))
    centre, spread = jnp.nan_to_num(centre, posinf=0, neginf=0), jnp.where(constant, 1, spread)
    covariates = jnp.where(w[:, None] == 0, 0, (data.covariates - centre[None]) / spread[None])

    layout = plan.family.layout
    linear = layout.mask(Kind.LOCATION, Kind.SLOPE)
    design = jnp.concatenate([jnp.ones_like(y)[:, None], lax.stop_gradient(covariates)], axis=1)
    free, units = (lower != upper)[linear], jnp.append(jnp.ones(1, y.dtype), spread)
    middle = centre_and_spread(y, one_sided=False)[0]
    start = jnp.where(free, jnp.zeros_like(units).at[0].set(middle), lower[linear] * units)

    def information(weights: Array) -> tuple[Array, Array]:
        """The weighted mean of the design's outer products, and the sum of the weights."""
        products = gram(design.T * weights[None], design.T)
        return restrict(products / products[0, 0], free), products[0, 0]

    def reweight(_: Array, line: Array) -> Array:
        residuals = y - dot(design, line)
        typical = rough_median(jnp.where(residuals == 0, jnp.nan, jnp.abs(residuals)))
        residuals = jnp.where(w == 0, 0, residuals)
        weights = w / (1 + (residuals / (PILOT_WIDTH * typical)) ** 2)
        matrix, total = information(weights)
        pull = gram((weights * residuals)[None], design.T)[0] / total
        model = factor_quadratic(jnp.where(free, pull, 0), matrix)
        step = dot(model.slopes / model.curvatures, model.directions)
        return jnp.where(jnp.all(jnp.isfinite(step)), line + step, line)

    line = lax.fori_loop(0, PILOT_ROUNDS, reweight, start)
    line = jnp.where(jnp.all(jnp.isfinite(line)), line, 0)
    collinear = ~jnp.all(factor_quadratic(0 * line, information(w)[0]).curvatures > noise)
    exact = jnp.abs(y - dot(design, line)) <= noise * dot(jnp.abs(design), jnp.abs(line)) / 8
    degenerate = collinear | jnp.any(constant & free[1:]) | jnp.all(exact | (w == 0))
    residuals = data._replace(values=data.values - dot(covariates, line[1:]), covariates=covariates)
    return residuals, Slopes(centre, spread, line[1:] / spread), degenerate, jnp.any(jnp.isinf(x))
