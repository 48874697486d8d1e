"""Standard units for the covariates, and the pilot: a robust line that the fit then refines.

The line is taken out of the values before they are standardised. Otherwise a strong slope would set
their spread, and the errors' scale would be far from one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._observations import (
    CovariateUnits,
    Observations,
    StandardUnits,
    Tile,
    frequencies,
    is_missing,
)
from ncjax.models._series import rough_centre, rough_median
from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.optimize._coordinates import Bounds
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._fusion import materialise
from ncjax.runtime._sums import add_up, combination, dot, gram, symmetric_gram

# Rounds of reweighted least squares: enough to be rid of outliers, not to converge.
PILOT_ROUNDS = 3
# A residual of this many median deviations gets half weight.
PILOT_WIDTH = 3.0
# The ridge on a slope that has a prior. Such slopes may be collinear, or outnumber the values.
RIDGE = 1e-3
# A spread or a pivot below this many rounding errors counts as zero.
ROUNDINGS = 64.0
# Residuals within this many rounding errors of the line's terms are an exact fit.
EXACT_ROUNDINGS = 8.0


class CovariateSummary(NamedTuple):
    """The standard units of one series' covariates, and any faults in the covariates.

    Attributes:
        units: The covariates' standard units, with rough slopes of zero.
        standard: The observations with standard covariates, and without derivatives.
        constant: Which covariates are constant, (k,).
        infinite: Whether any covariate has an infinite value.
    """

    units: CovariateUnits
    standard: Observations
    constant: Array
    infinite: Array


class Line(NamedTuple):
    """A robust line.

    Attributes:
        slopes: The slopes on the covariates, in the caller's units, (k,).
        collinear: Whether the covariates with free slopes are collinear.
        exact: Whether no observation lies off the line.
    """

    slopes: Array
    collinear: Array
    exact: Array


def covariates_of(tile: Tile) -> Array:
    """The covariates of `tile`, which must have some, with shape (observations, covariates)."""
    assert tile.covariates is not None
    return tile.covariates


def columns(tile: Tile) -> Array:
    """The covariates of `tile` transposed, to the shape (covariates, observations)."""
    return covariates_of(tile).T


def with_ones(rows: Array) -> Array:
    """The given rows with a row of ones before them, for an intercept."""
    return jnp.pad(rows, ((1, 0), (0, 0)), constant_values=1)


def _on_line(line: Array, x: Array) -> Array:
    """line[0] + line[1:]·x for each observation, where x is (covariates, observations)."""
    return line[0] + combination(line[1:], x)


def _normal_equations(weights: Array, x: Array, errors: Array) -> tuple[Array, Array]:
    """The matrix Σ w·a·aᵀ and the vector Σ w·a·error of weighted least squares, with a = (1, x).

    `x` has the shape (covariates, observations). Joining the ones to it would cost a copy.
    """
    total, pull = add_up([weights, weights * errors])
    means, pulls = gram([weights, weights * errors], x)
    rest = jnp.column_stack([means, symmetric_gram(weights, x)])
    return jnp.vstack([jnp.append(total, means), rest]), jnp.append(pull, pulls)


def _mean_and_deviation(
    observations: Observations, centred: bool | np.ndarray
) -> tuple[Array, Array, Array]:
    """Each covariate's centre, its root mean square about that, and whether any value is infinite.

    The centre is the weighted mean where `centred`, and otherwise 0.
    """

    def first_pass(tile: Tile) -> tuple[Array, Array, Array]:
        weights, x = frequencies(tile), columns(tile)
        return jnp.sum(weights), gram(x, [weights])[:, 0], jnp.any(jnp.isinf(x))

    count, total, infinite = observations.total(first_pass)
    centre = jnp.where(centred, total / count, 0)

    def second_pass(carry: tuple[Array, Array], tile: Tile, _: Array) -> tuple[Array, Array]:
        # Squares are taken in units of the largest offset so far, so that they cannot overflow.
        (size, mean_square), offsets = carry, columns(tile) - centre[:, None]
        larger = jnp.maximum(size, jnp.max(jnp.abs(offsets), axis=1))
        divisor = jnp.where(larger > 0, larger, 1)
        added = gram((offsets / divisor[:, None]) ** 2, [frequencies(tile)])[:, 0] / count
        return larger, mean_square * (size / divisor) ** 2 + added

    size, mean_square = observations.fold(second_pass, (jnp.zeros_like(centre),) * 2)
    return centre, size * jnp.sqrt(mean_square), infinite


def _reweighted(observations: Observations, line: Array, free: Array, ridge: np.ndarray) -> Array:
    """Update `line`, an intercept and slopes, by one step of least squares with Cauchy weights.

    Only the `free` coefficients move, each under its `ridge` penalty. A step that is not finite is
    not taken.
    """

    def residuals(tile: Tile) -> Array:
        return materialise(tile.values - _on_line(line, columns(tile)))

    typical = rough_median(
        observations,
        lambda tile: jnp.where(residuals(tile) == 0, jnp.nan, jnp.abs(residuals(tile))),
    )

    def equations(tile: Tile) -> tuple[Array, Array]:
        errors = jnp.where(is_missing(tile), 0, residuals(tile))
        weights = frequencies(tile) / (1 + (errors * (1 / (PILOT_WIDTH * typical))) ** 2)
        return _normal_equations(weights, columns(tile), errors)

    products, pull = observations.total(equations)
    total = products[0, 0]
    penalties = total * ridge.astype(line.dtype)
    products, pull = products + jnp.diag(penalties), pull - penalties * line
    model = factor_quadratic(jnp.where(free, pull / total, 0), restrict(products / total, free))
    step = dot(model.slopes / model.curvatures, model.directions)
    return jnp.where(jnp.all(jnp.isfinite(step)), line + step, line)


def _degeneracies(observations: Observations, line: Array, free: Array) -> tuple[Array, Array]:
    """Whether the free covariates are collinear, and whether no observation lies off the line.

    `line` holds an intercept and then slopes, and `free` marks those that are estimated.
    """
    eps = epsilon(line)

    def totals(tile: Tile) -> tuple[Array, Array]:
        x, weights = columns(tile), frequencies(tile)
        rounding = EXACT_ROUNDINGS * eps * _on_line(jnp.abs(line), jnp.abs(x))
        on_line = jnp.abs(tile.values - _on_line(line, x)) <= rounding
        return _normal_equations(weights, x, weights)[0], jnp.any(~on_line & ~is_missing(tile))

    products, scattered = observations.total(totals)
    pivots = factor_quadratic(0 * line, restrict(products / products[0, 0], free)).curvatures
    return ~jnp.all(pivots > ROUNDINGS * eps), ~scattered


def summarise_covariates(
    observations: Observations, centred: bool | np.ndarray
) -> CovariateSummary:
    """Choose each covariate's centre and spread, and flag any constant or infinite covariates.

    The observations are in their original units. `centred` says which covariates may be centred.
    The result also holds the observations with their covariates so standardised.
    """
    observations = lax.stop_gradient(observations)
    centre, spread, infinite = _mean_and_deviation(observations, centred)
    constant = ~(spread > ROUNDINGS * epsilon(spread) * jnp.abs(centre))
    centre, spread = jnp.nan_to_num(centre, posinf=0, neginf=0), jnp.where(constant, 1, spread)
    units = CovariateUnits(centre=centre, spread=spread, removed=jnp.zeros_like(centre))
    one = jnp.ones((), spread.dtype)
    standard = observations.in_units(StandardUnits(centre=0 * one, spread=one, covariates=units))
    return CovariateSummary(units=units, standard=standard, constant=constant, infinite=infinite)


def fit_line(standard: Observations, bounds: Bounds, spread: Array, has_prior: np.ndarray) -> Line:
    """Fit a robust line to one series, by a few rounds of reweighted least squares.

    Returns the slopes in the covariates' original units, (k,), whether the covariates with free
    slopes and no prior are collinear, and whether every observation lies on the line.

    Args:
        standard: Observations with standard covariates, and without derivatives.
        bounds: The bounds on the intercept and then the slopes, (1 + k,). Only those that fix an
            entry are applied.
        spread: What the covariates were divided by, (k,).
        has_prior: Which slopes have a prior, (k,).
    """
    free, flat = bounds.free, jnp.append(rough_centre(standard), jnp.zeros_like(spread))
    line = jnp.where(free, flat, bounds.lower * jnp.append(jnp.ones((), spread.dtype), spread))
    has_prior = np.append(False, has_prior)
    line = lax.fori_loop(
        0,
        PILOT_ROUNDS,
        lambda _, line: _reweighted(standard, line, free, RIDGE * has_prior),
        line,
    )
    line = jnp.where(jnp.all(jnp.isfinite(line)), line, 0)
    return Line(line[1:] / spread, *_degeneracies(standard, line, free & ~has_prior))
