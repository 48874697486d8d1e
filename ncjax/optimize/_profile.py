"""One problem's profile: its minimum as a function of the entries that a batch shares.

With the gradient g and Hessian H in all entries, and the covariance C of the problem's own, the
minimum moves along S = E − C·H·E, where E picks the shared entries. So the profile has the gradient
Sᵀg and the Hessian SᵀHS, which is H's Schur complement.

A problem's own entries use up some of its tail, so the plain maximum for a tail shape is biased
however many problems there are. Cox and Reid (1987) adjust the profile by half the log determinant
of the information in those entries. The adjustment's derivatives are finite differences, since the
fast paths have no third derivatives.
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
# An entry is known to this many roundings.
ROUNDINGS = 4.0
# The adjustment has a pole where a problem has two minima that merge. So its slope and curvature
# are kept within these, for each own entry, in units of one observation's information.
MOST_SLOPE, MOST_CURVATURE = 30.0, 100.0


class Profile(NamedTuple):
    """What one problem says about the shared entries. Derivatives are in `Sharing.units`.

    Attributes:
        own: The profile. The value is only the penalty of the problem's own priors, or NaN if the
            problem says nothing of the tails.
        adjustment: Cox and Reid's, less its value.
        prior: The penalty of the shared entries' priors, which the batch counts once.
        rounding: How many standard errors the rounding of the entries comes to.
        scores: For robust errors, the shared entries' rows of a root of the scores' products.
    """

    own: Expansion
    adjustment: Expansion
    prior: Expansion
    rounding: Array
    scores: Array | None


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in the positive orthant, and the weights that give a gradient and a Hessian at 0."""
    axes, pairs = np.eye(size), list(itertools.combinations_with_replacement(range(size), 2))
    points = np.array([0 * axes[0], *axes, *(axes[i] + axes[j] for i, j in pairs)])
    squares = [points[:, i] * points[:, j] / (1 + (i == j)) for i, j in pairs]
    weights = np.linalg.inv(np.column_stack([np.ones(len(points)), points, *squares]))
    second = np.zeros((size, size, len(points)))
    for (i, j), row in zip(pairs, weights[1 + size :], strict=True):
        second[i, j] = second[j, i] = row
    return points, weights[1 : 1 + size], second


def _differences(function: Callable[[Array], Array], steps: Array) -> tuple[Array, Array]:
    """The gradient and Hessian at zero, in units of `steps`, by one-sided differences."""
    points, first, second = (part.astype(steps.dtype) for part in _stencil(len(steps)))
    values = lax.map(function, points * steps[None])
    values = jnp.where(jnp.all(jnp.isfinite(values)), values - values[0], 0)
    return dot(first, values), jnp.sum(second * values[None, None], axis=-1)


class _Surroundings(NamedTuple):
    """One problem about its solution. A step is in shared coordinates and in own standard errors.

    Attributes:
        problem: The problem, in standard units.
        sharing: Which entries are shared.
        is_plain: Whether to keep the derivatives in the data, which the fast paths drop.
        centre: The solution's values, moved to where their derivatives are finite.
        sizes: About the own entries' errors, with zero for each that has none.
        position: The centre's shared coordinates, which are in the caller's units: (shared,).
        factor: How many of the caller's units a standard one is, for each shared entry.
    """

    problem: Problem
    sharing: Sharing
    is_plain: bool
    centre: Array
    sizes: Array
    position: Array
    factor: Array

    def at(self, step: Array) -> Array:
        """The values that lie this far from the centre."""
        sharing, start = self.sharing, self.position
        end = start + lax.stop_gradient(sharing.units(start)) * sharing.take(step)
        change = (sharing.values_at(end) - sharing.values_at(start)) / self.factor
        return self.centre + sharing.put(self.sizes * step, change)

    def expansion(self, step: Array, moving: np.ndarray) -> Expansion:
        """That of the objective, about a step, in the entries at these places."""

        def objective(change: Array) -> Array:
            values = self.at(step + dot(np.eye(len(step), dtype=step.dtype)[:, moving], change))
            if self.is_plain:
                return self.problem.objective(values)
            return self.problem.count * self.problem.local_objective(values)

        return expand(objective, jnp.zeros(len(moving), step.dtype))


def _adjustment(
    near: _Surroundings, first: Expansion, covariance: Array, paths: Array, interior: Array
) -> Expansion:
    """The derivatives of Cox and Reid's adjustment in the shared tail shapes."""
    sharing, dtype = near.sharing, paths.dtype
    pick = np.eye(len(sharing.places), dtype=dtype)[:, sharing.is_adjusted]
    own = np.flatnonzero(~sharing.is_shared)
    if not pick.size or not own.size:
        return Expansion(0 * first.value, 0 * near.factor, jnp.diag(0 * near.factor))
    counted = interior & ~np.array(sharing.is_tail_shape)

    def improve(step: Array, _: object) -> tuple[Array, Array]:
        """A Newton step in the own entries, and the adjustment before it."""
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
    """The profile of one problem, and its solution with S as the last columns of its root.

    Args:
        sharing: Which entries are shared. The solution held them.
        robust: Whether the root's other columns are to be the sandwich's.
        is_plain: Whether the results must be differentiable in the problem's data.
        problem: In standard units.
        bounds: The solution's, in the caller's units. They hold the shared entries.
        solution: In standard units, the minimum in the problem's own entries.
        factor: How many of the caller's units a standard one is, (entries,).
    """
    problem, values, root, held, factor = solution.guarded(
        (problem, solution.values, solution.covariance_root, bounds.lower, factor)
    )
    centre = problem.search_bounds(Bounds(values, values)).lower
    sizes = lax.stop_gradient(jnp.sum(jnp.abs(root), axis=1))
    # Like its errors, a curve's adjustment is its tangent's, which holds however flat it is.
    tangent = problem.linearised(centre)
    position = sharing.coordinates(sharing.take(held + factor * (centre - values)))
    near = _Surroundings(tangent, sharing, is_plain, centre, sizes, position, sharing.take(factor))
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
    speaks = ~(is_exact & sharing.is_adjusted)
    heard = jnp.where(speaks[None], paths, 0)
    penalty = jnp.sum(jnp.where(bounds.free, problem.penalties(values), 0))
    own = Expansion(
        jnp.where(jnp.all(speaks), penalty, jnp.nan),
        dot(first.gradient, heard),
        dot(heard.T, dot(first.hessian, heard)),
    )
    adjustment = jax.tree.map(lambda part: jnp.where(is_exact, 0, part), adjustment)

    def shared_penalty(step: Array) -> Array:
        return jnp.sum(sharing.take(problem.penalties(near.at(sharing.put(origin, step)))))

    scores = None
    if robust:
        both = jnp.concatenate([root, jnp.where(speaks[None], sensitivities, 0)], axis=1)
        of_own, scores = jnp.split(score_root(problem, centre, both), [root.shape[1]])
        root = dot(root, of_own)
    prior = expand(shared_penalty, sharing.take(origin))
    lengths = jnp.where(slopes == 0, 0, jnp.abs(centre / jnp.where(slopes == 0, 1, slopes)))
    rounding = (
        ROUNDINGS * epsilon(centre) * dot(lengths, jnp.abs(jnp.diagonal(first.hessian)) ** 0.5)
    )
    rounding = lax.stop_gradient(jnp.where(jnp.any(speaks), rounding, 0))
    profile = Profile(own, adjustment, prior, rounding, scores)
    root, profile = solution.guarded((jnp.concatenate([root, sensitivities], axis=1), profile))
    return solution._replace(covariance_root=root), profile
