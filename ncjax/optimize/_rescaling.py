"""Solving a problem whose parameters have unknown units, and may not all be determined.

The Newton loop needs coordinates of order one. Here a parameter's unit is the step that changes a
typical term of the objective by one: the reciprocal of its score's root mean square. Such a unit
follows any change of the caller's units. It also varies from point to point, so the search goes in
rounds. Each measures the units where the last one ended, and the search is over once a round ends
at a minimum with the units little changed.

The scores also tell which parameters the data do not determine. If the terms depend on some
parameters only through a combination, or not at all, those scores are exactly collinear at every
point, whereas the Hessian is singular only at the exact minimum.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.optimize._coordinates import Bounds, Coordinates, LinearAxis
from ncjax.optimize._minimise import Minimum, SearchSettings, minimise
from ncjax.optimize._newton import newton, rounding_error
from ncjax.optimize._problem import Problem, SumProblem
from ncjax.optimize._solution import Solution, covariance_root, report
from ncjax.optimize._status import Status, first_status
from ncjax.optimize._taylor import Neighbourhood
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot
from ncjax.runtime._trees import pytree

# A good start takes Newton's method fewer steps than this, and so needs one round.
ROUND_STEPS = 15
# Units that are within this factor of those at a round's end were good enough for it.
UNITS_DRIFT = 30.0
# No choice of units explains terms larger than this. Such terms are far from their minimum, and the
# units grow in proportion to them.
LARGE_TERM = 32.0
# A start on one of two bounds moves this share of the range inside, where derivatives are finite.
START_MARGIN = 1e-3
# A relative length below this many machine epsilons counts as zero.
ROUNDINGS = 16.0
# A pivot of the scores' correlation matrix that is smaller than this many machine epsilons counts
# as zero.
COLLINEAR_ROUNDINGS = 64.0
# A combination of entries is flat if its curvature is below this share of their separate ones.
FLAT_SHARE = 1e-3
# One standard error from a true minimum, the objective is higher by about ½. It has risen if it is
# higher by RISE, and is level if it is within LEVEL times the tolerance.
RISE, LEVEL = 0.25, 20.0


@pytree
class _InUnits(Problem):
    """A problem with the units in which one round of the search measures its entries.

    The objective is expanded along straight lines of these `units`, (entries,), so that no
    derivative overflows. What is linear in the values then has no second derivative to carry
    through a scan.
    """

    problem: SumProblem
    units: Array

    @property
    def count(self) -> Array:
        return self.problem.count

    def objective(self, values: Array) -> Array:
        return self.problem.objective(values)

    def local_objective(self, values: Array) -> Array:
        near = Neighbourhood.of(values, self.units)
        return near.expand(lax.stop_gradient(self).objective).at(near.step) / self.count


class _Scores(NamedTuple):
    """A summary of one problem's scores at a point.

    Attributes:
        units: The unit of each entry, (entries,).
        gradient: The objective's gradient, (entries,).
        correlations: The scores' correlations about zero, (entries, entries). The row of an entry
            that is fixed or has no effect is zero.
        typical_term: The mean size of a term of the objective.
    """

    units: Array
    gradient: Array
    correlations: Array
    typical_term: Array


def _measure(problem: SumProblem, values: Array, free: Array, units: Array) -> _Scores:
    """A summary of the scores (each term's gradient) at `values`, with the units they imply.

    The result holds the units, the objective's gradient, the scores' correlations and the mean size
    of a term. A parameter's unit is the step that changes a typical term of the objective by about
    one, or by more where the terms are very large. A parameter that is not `free`, or whose scores
    are zero or not finite, keeps its previous `units`.
    """
    terms, weights, scores = problem.scores(values, jnp.diag(jnp.where(free, units, 0)))
    shares = weights / problem.count
    # Each entry's scores are divided by their mean size, so that no square overflows.
    sizes = dot(jnp.abs(scores), shares)
    scores = scores / jnp.where(sizes > 0, sizes, 1)[:, None]
    products = dot(scores * shares[None], scores.T)
    roots = jnp.sqrt(jnp.diagonal(products))
    typical_term = dot(jnp.abs(terms), shares)
    growth = jnp.maximum(typical_term / LARGE_TERM, 1)
    measured, divisors = units * (growth / (sizes * roots)), jnp.where(roots > 0, roots, 1)
    return _Scores(
        units=jnp.where((measured > 0) & (measured < jnp.inf), measured, units),
        gradient=dot(scores, weights) * (sizes / units),
        correlations=products / divisors[:, None] / divisors[None],
        typical_term=typical_term,
    )


def _within_range(units: Array, bounds: Bounds) -> Array:
    """The parameters' step lengths `units`, each cut to at most half the width of its bounds.

    The unit of a parameter that is fixed by equal bounds is unchanged.
    """
    return jnp.where(bounds.free, jnp.minimum(units, (bounds.upper - bounds.lower) / 2), units)


def moved_inside(start: Array, bounds: Bounds) -> Array:
    """`start`, with each value that is on or beyond a bound moved just inside it.

    If either of a value's bounds is infinite, the value is only clipped.
    """
    margin = jnp.nan_to_num(START_MARGIN * (bounds.upper - bounds.lower), posinf=0)
    inside = jnp.where(start >= bounds.upper, bounds.upper - margin, start)
    return jnp.where(start <= bounds.lower, bounds.lower + margin, inside)


def coordinates_in_units(start: Array, units: Array, bounds: Bounds) -> Coordinates:
    """A map from unbounded coordinates to parameters within `bounds`, with zero at `start`.

    A unit step moves each parameter by up to about its element of `units`. The bounds are narrowed
    by a margin, so that rounding cannot pass them.
    """
    margin = ROUNDINGS * epsilon(start) * jnp.abs(start)
    inner = Bounds(
        jnp.minimum(bounds.lower + margin, start), jnp.maximum(bounds.upper - margin, start)
    )
    axis = LinearAxis.about(start, _within_range(units, bounds), inner)
    return Coordinates(axes=(axis,), free=bounds.free)


class _RescalingState(NamedTuple):
    """The state of a batch between rounds. Every field has `series` as its first axis.

    Attributes:
        wanted: Whether the problem is still being searched, so that the last round's end has yet to
            be checked.
        coordinates: The coordinates of the last round.
        minimum: The best point of the last round.
        units: The units that were measured where the last round began.
        first_units: The units that were measured at the start.
        scores: The scores where the last round ended, once that end has been checked.
        steps: The steps of all rounds, or −1 before the first.
        has_collapsed: Whether a unit has shrunk to rounding error, as it does at a singularity.
    """

    wanted: Array
    coordinates: Coordinates
    minimum: Minimum
    units: Array
    first_units: Array
    scores: _Scores
    steps: Array
    has_collapsed: Array


def _select(chosen: Array, new: _RescalingState, old: _RescalingState) -> _RescalingState:
    """The state `new` for each series that is `chosen`, and `old` for the rest."""
    return jax.tree.map(lambda one, other: jax.vmap(jnp.where)(chosen, one, other), new, old)


def solve_rescaling(
    problems: SumProblem,
    bounds: Bounds,
    start: Array,
    screened: Array,
    settings: SearchSettings,
) -> Solution:
    """Minimise a batch of problems whose parameters have unknown scales, each from one start.

    The search goes in rounds, and measures the scales anew for each. Returns each problem's
    `Solution`, in which a failure is a status, never an exception.

    Args:
        problems: A batch, with `series` as the first axis of each leaf.
        bounds: The bounds of each entry, (series, entries).
        start: The starting values, (series, entries), as `moved_inside` gives them.
        screened: Each problem's status from the checks of its data, (series,). A problem with any
            status except CONVERGED keeps it, and is not searched.
        settings: The optimiser, and when each search stops. `max_steps` counts the steps of all
            rounds together.
    """
    # Another optimiser would lose its memory at each round.
    round_steps = ROUND_STEPS if settings.optimizer is newton() else settings.max_steps
    eps = epsilon(start)

    def take_round(search: _RescalingState) -> _RescalingState:
        """Measure the parameters' scales at each problem's latest point, and search on from it.

        A problem is left alone once it has converged with its scales little changed, has failed, or
        is out of steps.
        """
        last, is_first = search.minimum, search.steps < 0
        values = jnp.clip(jax.vmap(Coordinates.at)(search.coordinates, last.position), *bounds)
        scores = jax.vmap(_measure)(problems, values, bounds.free, search.units)
        first_units = jnp.where(is_first[:, None], scores.units, search.first_units)
        least = jnp.maximum(ROUNDINGS * eps * jnp.abs(values), eps * eps * first_units)
        has_collapsed = ~is_first & jnp.any(bounds.free & (scores.units < least), axis=1)
        drift = _within_range(scores.units, bounds) / _within_range(search.units, bounds)
        units_hold = jnp.all((drift < UNITS_DRIFT) & (drift > 1 / UNITS_DRIFT), axis=1)
        left = settings.max_steps - jnp.maximum(search.steps, 0)
        goes_on = jnp.where(last.converged, ~units_hold & (last.steps > 0), left > 0)
        wanted = search.wanted & (is_first | (goes_on & ~has_collapsed & ~last.abandoned))

        coordinates = jax.vmap(coordinates_in_units)(values, scores.units, bounds)
        own_settings = dataclasses.replace(settings, max_steps=jnp.minimum(left, round_steps))
        in_units = _InUnits(
            problems, jnp.where(bounds.free, _within_range(scores.units, bounds), 0)
        )
        minimum = minimise(in_units, coordinates, wanted, own_settings)
        # A round may end on a bound at which no other can begin.
        wanted &= is_first | ~minimum.abandoned
        judged = search._replace(
            wanted=wanted, first_units=first_units, scores=scores, has_collapsed=has_collapsed
        )
        steps = jnp.maximum(search.steps, 0) + minimum.steps
        moved = judged._replace(
            coordinates=coordinates, minimum=minimum, units=scores.units, steps=steps
        )
        return _select(wanted, moved, judged)

    units = jnp.where(start == 0, 1, jnp.abs(start))
    zeros, nothing = jnp.zeros_like(start), jnp.zeros(screened.shape, bool)
    matrices = zeros[:, None] * zeros[..., None]
    first = _RescalingState(
        wanted=screened == Status.CONVERGED,
        coordinates=jax.vmap(coordinates_in_units)(start, units, bounds),
        minimum=Minimum(zeros, zeros[:, 0], matrices, 0 * screened, nothing, nothing),
        units=units,
        first_units=units,
        scores=_Scores(units, zeros, matrices, zeros[:, 0]),
        steps=jnp.full_like(screened, -1),
        has_collapsed=nothing,
    )
    ended = lax.while_loop(lambda search: jnp.any(search.wanted), take_round, first)
    return jax.vmap(functools.partial(_solution, settings.tolerance))(
        problems, bounds, screened, ended
    )


def _runs_away(
    problem: SumProblem, bounds: Bounds, solution: Solution, gradient: Array, tolerance: Array
) -> Array:
    """Whether the objective only levels off, as it does when a parameter's best value is infinite.

    The search cannot tell, since the gain soon falls below any tolerance. The test is that one
    standard error further along Newton's direction the point is within `bounds` and the objective
    is still level, while one standard error back it has risen.
    """
    whitened = dot(gradient, solution.covariance_root)
    step = -dot(solution.covariance_root, whitened / jnp.linalg.norm(whitened))
    points = solution.values[None] + jnp.array([[0], [1], [-1]], step.dtype) * step[None]
    here, ahead, behind = jax.vmap(problem.objective)(points)
    noise = problem.count * rounding_error(here / problem.count) + LEVEL * tolerance
    is_allowed = jnp.all((points[1] >= bounds.lower) & (points[1] <= bounds.upper))
    return is_allowed & (jnp.abs(ahead - here) < noise) & ~(behind - here < RISE)


def _undetermined(search: _RescalingState, jacobian: Array, interior: Array) -> tuple[Array, Array]:
    """Two masks of the parameters that the data do not determine, among those marked `interior`.

    The first marks each that is redundant given earlier ones, and the second all that take part in
    such a redundancy. Each zero pivot of the correlations of the scores (the terms' gradients)
    gives a direction along which no term changes. The objective must be flat along it too: a
    parameter that fits one observation exactly has no score either, but it has a curvature.
    `search` is the search's final state, and `jacobian` is ∂parameters/∂coordinates there.
    """
    eps, hessian = epsilon(jacobian), search.minimum.hessian
    ridge = eps * jnp.eye(len(interior), dtype=jacobian.dtype)
    correlations = restrict(search.scores.correlations, interior) + ridge
    factors = factor_quadratic(jnp.zeros_like(ridge[0]), correlations)
    to_coordinates = jnp.where(interior, search.scores.units / jnp.diagonal(jacobian), 0)
    directions = factors.directions * to_coordinates[None]
    curvatures = jnp.sum(dot(directions, hessian) * directions, axis=1)
    own_curvatures = dot(directions**2, jnp.abs(jnp.diagonal(hessian)))
    is_flat = jnp.abs(curvatures) <= FLAT_SHARE * own_curvatures
    redundant = interior & (factors.curvatures < COLLINEAR_ROUNDINGS * eps) & is_flat
    takes_part = factors.directions**2 > ROUNDINGS * eps
    return redundant, jnp.any(redundant[:, None] & takes_part, axis=0)


def _solution(
    tolerance: Array, problem: SumProblem, bounds: Bounds, screened: Array, search: _RescalingState
) -> Solution:
    """One problem's `Solution`, with its status, from the final state of its rescaling search.

    Parameters that the data do not determine are marked `undetermined`. The covariance is found
    with the redundant ones held fixed, so that the others keep their standard errors. `screened` is
    the status from the checks on the data.
    """
    coordinates, minimum = search.coordinates, search.minimum
    found = report(tolerance, problem, bounds, screened, coordinates, minimum)
    runs_away = _runs_away(problem, bounds, found, search.scores.gradient, tolerance)
    # Off the bounds, only a limit makes every observation certain, as when all are censored.
    is_certain = problem.count * search.scores.typical_term < LEVEL * tolerance
    runs_away |= is_certain & (found.status == Status.CONVERGED) & jnp.any(bounds.free)
    jacobian = jax.jacfwd(coordinates.at)(minimum.position)
    redundant, undetermined = _undetermined(search, jacobian, found.interior)
    interior = found.interior & ~redundant
    return found._replace(
        interior=interior,
        covariance_root=covariance_root(jacobian, minimum, interior) * lax.rsqrt(problem.count),
        steps=jnp.maximum(search.steps, 0),
        status=first_status(
            (screened, screened != Status.CONVERGED),
            (Status.INVALID_START, minimum.abandoned),
            (Status.DEGENERATE, search.has_collapsed | (minimum.converged & runs_away)),
            (found.status, True),
        ),
        undetermined=undetermined,
    )
