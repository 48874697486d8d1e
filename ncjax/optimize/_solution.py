"""What a search found: the values, which of them lie on a bound, their covariance, the status."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.numerics._elimination import factor_quadratic, restrict
from ncjax.optimize._coordinates import Bounds, Coordinates
from ncjax.optimize._minimise import Minimum
from ncjax.optimize._problem import Problem
from ncjax.optimize._status import Status, first_status
from ncjax.runtime._dtypes import smallest

Tree = TypeVar("Tree")

# An entry is on its bound if it is this near in coordinates, and going there would change the
# objective by less than SNAP_COST times the tolerance.
SNAP_DISTANCE, SNAP_COST = 0.03, 10.0


class Solution(NamedTuple):
    """The outcome for one problem. In a batch, every field has `series` in front.

    Attributes:
        values: The best point, (entries,).
        side: −1 for an entry that is fixed or on its lower bound, 1 on its upper, and otherwise 0.
        interior: A mask of the entries that have a standard error: they were free to move, are off
            their bounds, and affect the objective.
        covariance_root: A matrix, (entries, any), that times its transpose is the inverse Hessian
            in the interior entries. Its other rows are zero. Unlike the covariance, it does not
            underflow in small units.
        objective: `Problem.objective` at the values.
        steps: The steps from the last start.
        status: A `Status`, as an integer.
        undetermined: A mask of the entries whose standard errors are infinite, or None if the
            search does not look for them.
    """

    values: Array
    side: Array
    interior: Array
    covariance_root: Array
    objective: Array
    steps: Array
    status: Array
    undetermined: Array | None = None

    def guarded(self, tree: Tree) -> Tree:
        """`tree` with the same values, but with gradients stopped unless this solution converged.

        This keeps a failed series' NaN out of the gradient of anything that the series share.
        """
        converged = self.status <= Status.BOUNDARY
        return jax.tree.map(lambda leaf: jnp.where(converged, leaf, lax.stop_gradient(leaf)), tree)


def blank_solutions(values: Array, status: Array) -> Solution:
    """Placeholder solutions for a batch not yet searched, with the given `values` and `status`.

    `values` has a parameter vector for each series. The other arrays are zero.
    """
    zeros = jnp.zeros_like(values)
    return Solution(
        values=values,
        side=zeros.astype(jnp.int8),
        interior=zeros.astype(bool),
        covariance_root=zeros[:, None] * zeros[..., None],
        objective=zeros[:, 0],
        steps=jnp.zeros_like(status),
        status=status,
    )


def covariance_root(jacobian: Array, minimum: Minimum, interior: Array) -> Array:
    """A matrix that times its transpose is the inverse Hessian in the `interior` parameters.

    The other rows are zero. With H = `minimum.hessian`, in the optimiser's coordinates, and J =
    `jacobian` = ∂parameters/∂coordinates, that inverse is J·H⁻¹·Jᵀ, since the gradient vanishes.
    With H = LDLᵀ, the root is J·L⁻ᵀ·D^(−1/2).
    """
    no_slope = jnp.zeros(len(interior), jacobian.dtype)
    model = factor_quadratic(no_slope, restrict(minimum.hessian, interior))
    # Along a flat ridge, rounding may leave a minimum's curvature just below zero.
    positive = jnp.maximum(jnp.abs(model.curvatures), smallest(jacobian) ** 0.5)
    curvatures = jnp.where(minimum.converged, positive, model.curvatures)
    axes = model.directions * lax.rsqrt(curvatures)[:, None]
    root = jnp.sum(jnp.where(interior[None], jacobian, 0)[:, None, :] * axes[None], axis=-1)
    return jnp.where(interior[:, None], root, 0)


def report(
    tolerance: Array,
    problem: Problem,
    bounds: Bounds,
    screened: Array,
    coordinates: Coordinates,
    minimum: Minimum,
) -> Solution:
    """One problem's `Solution`, from the `minimum` that a search found in `coordinates`.

    Values very near a bound are moved onto it, and the covariance and `Status` are worked out.
    `screened`, the status from the checks of the data, prevails unless it is CONVERGED.
    """
    side, distance = coordinates.nearest_bound(minimum.position)
    diagonal = np.eye(len(side), dtype=bool)
    curvatures = jnp.sum(jnp.where(diagonal, minimum.hessian, 0), axis=1)
    cost = problem.count * curvatures * distance**2 / 2
    on_bound = bounds.free & (distance < SNAP_DISTANCE) & (cost < SNAP_COST * tolerance)
    # An entry that the search held lies on the boundary of what was searched, wherever it is.
    values, held = coordinates.at(minimum.position), bounds.free & ~coordinates.free
    on_bound &= ~held | (values <= problem.search_bounds(bounds).lower)
    side = jnp.where(on_bound, side, jnp.where(bounds.free, 0, -1)).astype(jnp.int8)

    values = jnp.where(side == 0, values, jnp.where(side < 0, bounds.lower, bounds.upper))
    jacobian = jax.jacfwd(coordinates.at)(minimum.position)
    # A held entry may still be tied to a free one. The root's columns then span just the tie, and
    # so do the implicit derivatives, which it preconditions.
    moved = ~held | jnp.any(jacobian != 0, axis=1)
    interior = (side == 0) & moved & ~problem.without_effect(values)
    root = covariance_root(jacobian, minimum, interior)
    return Solution(
        values=values,
        side=side,
        interior=interior,
        covariance_root=root * lax.rsqrt(problem.count),
        objective=problem.count * minimum.value,
        steps=minimum.steps,
        status=first_status(
            (screened, screened != Status.CONVERGED),
            (Status.DEGENERATE, minimum.abandoned | problem.has_no_minimum(values, bounds)),
            (Status.MAX_STEPS, ~minimum.converged),
            (Status.BOUNDARY, jnp.any(on_bound | held)),
        ),
    )
