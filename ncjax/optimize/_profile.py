"""One problem's profile: its minimum as a function of the entries that a batch shares.

With the gradient g and Hessian H in all entries, and the covariance C of the problem's own, the
minimum moves along S = E − C·H·E, where E picks the shared entries. So the profile has the gradient
Sᵀg and the Hessian SᵀHS, which is H's Schur complement.

Fitting a problem's own entries absorbs some of its tail, so the plain maximum-likelihood estimate
of a shared tail shape is biased however many problems there are. Cox and Reid (1987) adjust the
profile by half the log determinant of the information in those entries. The adjustment's
derivatives are finite differences, since the fast paths have no third derivatives.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._problem import Problem
from ncjax.optimize._sandwich import score_root
from ncjax.optimize._sharing import Sharing
from ncjax.optimize._solution import Solution
from ncjax.optimize._taylor import Expansion, expand
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot

# The differences take steps of the machine epsilon to this power.
STEP_POWER = 0.2
# An entry's relative rounding error, in machine epsilons.
ROUNDINGS = 4.0
# The adjustment has a pole where a problem has two minima that merge. So its slope and curvature
# are kept within these, for each own entry, in units of one observation's information.
MOST_SLOPE, MOST_CURVATURE = 30.0, 100.0


class Profile(NamedTuple):
    """One problem's terms of the objective in the shared entries, expanded in `Sharing.units`.

    Attributes:
        own: The expansion of the profile. Its value is only the penalty of the problem's own
            priors, or NaN if a tail shape is shared and the fit is exact, and so has no information
            on it.
        adjustment: The expansion of Cox and Reid's adjustment, with its value set to zero.
        prior: The penalty of the shared entries' priors, which the batch counts once.
        rounding: The rounding error of the entries, in standard errors.
        scores: For robust errors, the shared entries' rows of a root of the scores' outer products.
            Otherwise None.
    """

    own: Expansion
    adjustment: Expansion
    prior: Expansion
    rounding: Array
    scores: Array | None


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and weights of one-sided finite differences at the origin, in `size` variables.

    Returns n points, (n, size), and the weights on a function's values there that give its
    gradient, (size, n), and its Hessian, (size, size, n).
    """
    axes, pairs = np.eye(size), list(itertools.combinations_with_replacement(range(size), 2))
    points = np.array([0 * axes[0], *axes, *(axes[i] + axes[j] for i, j in pairs)])
    squares = [points[:, i] * points[:, j] / (1 + (i == j)) for i, j in pairs]
    weights = np.linalg.inv(np.column_stack([np.ones(len(points)), points, *squares]))
    second = np.zeros((size, size, len(points)))
    for (i, j), row in zip(pairs, weights[1 + size :], strict=True):
        second[i, j] = second[j, i] = row
    return points, weights[1 : 1 + size], second


def _differences(function: Callable[[Array], Array], steps: Array) -> tuple[Array, Array]:
    """`function`'s gradient and Hessian at zero, in units of `steps`, by one-sided differences.

    Both are zero if the function is not finite at some point that is tried.
    """
    points, first, second = (part.astype(steps.dtype) for part in _stencil(len(steps)))
    values = lax.map(function, points * steps[None])
    values = jnp.where(jnp.all(jnp.isfinite(values)), values - values[0], 0)
    return dot(first, values), jnp.sum(second * values[None, None], axis=-1)


class _NearSolution(NamedTuple):
    """One problem near its solution, as a function of a step from it.

    A step is in `Sharing.units` for the shared entries, and in rough standard errors for the rest.

    Attributes:
        problem: The problem, in standard units.
        sharing: Which entries are shared.
        is_plain: Whether to keep the derivatives in the data, which the fast paths drop.
        centre: The solution's values, moved to where their derivatives are finite.
        sizes: The rough standard errors of the problem's own entries, or zero where there is none.
        position: The centre's shared coordinates, which are in the caller's units: (shared,).
        factor: One standard unit in the caller's units, for each shared entry.
    """

    problem: Problem
    sharing: Sharing
    is_plain: bool
    centre: Array
    sizes: Array
    position: Array
    factor: Array

    def at(self, step: Array) -> Array:
        """The parameter vector that lies `step` from the problem's solution.

        `step` is in `Sharing.units` for the parameters that the batch shares, and in rough standard
        errors for the rest.
        """
        sharing, start = self.sharing, self.position
        end = start + lax.stop_gradient(sharing.units(start)) * sharing.take(step)
        change = (sharing.values_at(end) - sharing.values_at(start)) / self.factor
        return self.centre + sharing.put(self.sizes * step, change)

    def expansion(self, step: Array, moving: np.ndarray) -> Expansion:
        """The objective's value, gradient and Hessian at the point `step` from the solution.

        The derivatives are in the elements of `step` whose indices are in `moving`.
        """

        def objective(change: Array) -> Array:
            values = self.at(step + dot(np.eye(len(step), dtype=step.dtype)[:, moving], change))
            if self.is_plain:
                return self.problem.objective(values)
            return self.problem.count * self.problem.local_objective(values)

        return expand(objective, jnp.zeros(len(moving), step.dtype))


def _adjustment(
    near: _NearSolution, first: Expansion, covariance: Array, paths: Array, interior: Array
) -> Expansion:
    """The gradient and Hessian of Cox and Reid's adjustment to one problem's profile likelihood.

    The adjustment is half the log determinant of the information in the problem's own, unshared
    parameters. The result is an expansion in the shared parameters, with a value of zero, and its
    derivatives are zero except in the tail shapes. `first` is the objective's expansion at the
    solution, `covariance` is that of the own parameters, and `paths` says how the minimum moves
    with each shared one. `interior` marks the parameters that have a standard error. `near`
    evaluates the objective near the solution.
    """
    sharing, dtype = near.sharing, paths.dtype
    pick = np.eye(len(sharing.places), dtype=dtype)[:, sharing.is_adjusted]
    own = np.flatnonzero(~sharing.is_shared)
    if not pick.size or not own.size:
        return Expansion(0 * first.value, 0 * near.factor, jnp.diag(0 * near.factor))
    counted = interior & ~np.array(sharing.is_tail_shape)

    def improve(step: Array, _: object) -> tuple[Array, Array]:
        """`step` after a Newton step in the unshared parameters, and the adjustment before it.

        The adjustment is Cox and Reid's: half the log determinant of their information.
        """
        _, gradient, hessian = near.expansion(step, own)
        # The ridge keeps rounding out of the pivots of entries that are nearly confounded.
        hessian += jnp.diag(epsilon(hessian) ** 0.5 * jnp.diagonal(hessian))
        pivots = factor_quadratic(0 * gradient, restrict(hessian, counted[own])).curvatures
        scales = jnp.where(counted & np.array(sharing.is_scale), near.at(step), 1)
        # Two logarithms of large numbers would lose the small change in their sum.
        growth = scales / lax.stop_gradient(jnp.where(scales == 1, 1, near.centre))
        adjustment = jnp.sum(jnp.log(pivots * growth[own] ** 2)) / 2
        return step - dot(covariance[:, own], gradient), adjustment

    def at(change: Array) -> Array:
        """Cox and Reid's adjustment after `change` in the shared tail shapes.

        The problem's unshared parameters are refitted first.
        """
        step = dot(paths, dot(pick, change)) - dot(covariance, first.gradient)
        # The start has no derivative in the data, and one step more makes up for that.
        # Storing a loop's intermediate values for reverse mode would take thousands of kernels.
        body = jax.checkpoint(improve, prevent_cse=False) if near.is_plain else improve
        return lax.scan(body, step, length=2 + near.is_plain)[1][-1]

    information = dot(sharing.take(jnp.abs(jnp.diagonal(first.hessian))), pick) / near.problem.count
    length = epsilon(paths) ** STEP_POWER
    inwards = jnp.where(near.position < np.array(sharing.middles, dtype), 1, -1).astype(dtype)
    rates = lax.stop_gradient(dot(inwards, pick) * jnp.sqrt(jnp.maximum(information, 1)))
    slopes, curvatures = _differences(at, length / rates)
    count, to_shared = jnp.sum(counted, dtype=dtype), pick * rates[None]
    slopes = jnp.clip(slopes / length, -MOST_SLOPE * count, MOST_SLOPE * count)
    curvatures = jnp.clip(curvatures / length**2, -MOST_CURVATURE * count, MOST_CURVATURE * count)
    hessian = dot(to_shared, dot(curvatures, to_shared.T))
    return Expansion(0 * first.value, dot(to_shared, slopes), hessian)


def profile_of(
    sharing: Sharing,
    robust: bool,
    is_plain: bool,
    problem: Problem,
    bounds: Bounds,
    solution: Solution,
    factor: Array,
) -> tuple[Solution, Profile]:
    """One problem's solution, and its minimum expanded in the parameters that a batch shares.

    The expansion is the `Profile`. The solution's covariance root gains a last column for each
    shared parameter entry: the derivative of the minimising values in that entry. Standard units
    are those of the series once it has been centred and scaled.

    Args:
        sharing: Which entries are shared. The search for `solution` held them fixed.
        robust: Whether the root's other columns are to be a root of the sandwich covariance.
        is_plain: Whether the results must be differentiable in the problem's data.
        problem: The problem, in standard units.
        bounds: The bounds of the search, in the caller's units. They fix the shared entries.
        solution: The minimum in the problem's own entries, in standard units.
        factor: One standard unit of each entry in the caller's units, (entries,).
    """
    problem, values, root, held, factor = solution.guarded(
        (problem, solution.values, solution.covariance_root, bounds.lower, factor)
    )
    centre = problem.search_bounds(Bounds(values, values)).lower
    sizes = lax.stop_gradient(jnp.sum(jnp.abs(root), axis=1))
    # As for its standard errors, a curve is linearised, which works however flat the curve is.
    tangent = problem.linearised(centre)
    position = sharing.coordinates(sharing.take(held + factor * (centre - values)))
    near = _NearSolution(tangent, sharing, is_plain, centre, sizes, position, sharing.take(factor))
    scaled, origin = root / jnp.where(sizes > 0, sizes, 1)[:, None], jnp.zeros_like(centre)
    covariance, first = dot(scaled, scaled.T), near.expansion(origin, np.arange(len(origin)))
    paths = sharing.selector.astype(root.dtype) - dot(covariance, sharing.take(first.hessian))
    slopes = jax.jvp(near.at, (origin,), (origin + 1,))[1]
    sensitivities = slopes[:, None] * paths
    # The profile is stationary in S, so its derivatives in the data need no third derivatives.
    covariance, paths = lax.stop_gradient((covariance, paths))
    adjustment = _adjustment(near, lax.stop_gradient(first), covariance, paths, solution.interior)

    # The scale of an exact fit was held, off its bounds, and such a fit has no tails.
    is_held = bounds.free & ~solution.interior & (solution.side == 0)
    is_exact = jnp.any(is_held & np.array(sharing.is_scale))
    is_informative = ~(is_exact & sharing.is_adjusted)
    informative_paths = jnp.where(is_informative[None], paths, 0)
    penalty = jnp.sum(jnp.where(bounds.free, problem.penalties(values), 0))
    own = Expansion(
        jnp.where(jnp.all(is_informative), penalty, jnp.nan),
        dot(first.gradient, informative_paths),
        dot(informative_paths.T, dot(first.hessian, informative_paths)),
    )
    adjustment = jax.tree.map(lambda part: jnp.where(is_exact, 0, part), adjustment)

    def shared_penalty(step: Array) -> Array:
        return jnp.sum(sharing.take(problem.penalties(near.at(sharing.put(origin, step)))))

    scores = None
    if robust:
        both = jnp.concatenate([root, jnp.where(is_informative[None], sensitivities, 0)], axis=1)
        of_own, scores = jnp.split(score_root(problem, centre, both), [root.shape[1]])
        root = dot(root, of_own)
    prior = expand(shared_penalty, sharing.take(origin))
    lengths = jnp.where(slopes == 0, 0, jnp.abs(centre / jnp.where(slopes == 0, 1, slopes)))
    rounding = (
        ROUNDINGS * epsilon(centre) * dot(lengths, jnp.abs(jnp.diagonal(first.hessian)) ** 0.5)
    )
    rounding = lax.stop_gradient(jnp.where(jnp.any(is_informative), rounding, 0))
    profile = Profile(own, adjustment, prior, rounding, scores)
    root, profile = solution.guarded((jnp.concatenate([root, sensitivities], axis=1), profile))
    return solution._replace(covariance_root=root), profile
