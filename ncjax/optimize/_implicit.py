"""Derivatives of a solution in its problem's data and bounds, by the implicit function theorem.

Let f(θ, d) be the objective, g its gradient in the interior entries of θ, and H its Hessian in
them. The other entries follow their bounds, and d stands for those and for the data. At the
minimum g = 0 whatever d is, so

    dθ = −H⁻¹·(∂g/∂d)·dd            the values
    df = (∂f/∂d)·dd                 the objective (the envelope theorem)
    dR = −R·(Rᵀ·dH·R)/2             the root of the covariance

The last holds because it gives d(RRᵀ) = −H⁻¹·dH·H⁻¹; its dH includes the change of θ too. Nothing
differentiates through the search, so a derivative's cost does not grow with the steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._problem import Problem
from ncjax.optimize._solution import Solution
from ncjax.optimize._status import Status
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot

Tree = TypeVar("Tree")
LinearMap = Callable[[Array], Array]

# Preconditioned conjugate gradients need about twenty steps.
MOST_SOLVER_STEPS = 200
# Conjugate gradients stop once the squared residual has shrunk by this power of the machine
# epsilon.
SOLVER_ACCURACY = 1.5


class _Smooth(NamedTuple):
    """The fields of one `Solution` that have derivatives."""

    values: Array
    covariance_root: Array
    objective: Array


def with_implicit_derivatives(problem: Problem, bounds: Bounds, solution: Solution) -> Solution:
    """`solution`, made differentiable in the problem's data and in the bounds.

    Its values, covariance root and objective get their derivatives from the implicit function
    theorem. A solution that did not converge has zero derivatives.
    """
    found = _Smooth(
        values=solution.values,
        covariance_root=solution.covariance_root,
        objective=solution.objective,
    )
    held = jnp.where(solution.side == 0, 0, jnp.where(solution.side < 0, *bounds))
    converged = solution.status <= Status.BOUNDARY
    smooth = _attach(found, solution.interior, converged, problem, held)
    return solution._replace(**smooth._asdict())


@jax.custom_jvp
def _attach(
    found: _Smooth, interior: Array, converged: Array, problem: Problem, held: Array
) -> _Smooth:
    """Return the minimum `found` unchanged, with implicit derivatives in `problem` and `held`.

    `found` holds the parameter values, the covariance root and the objective. `held` has the bound
    of each parameter entry that lies on one, and zero elsewhere. `interior` marks the entries in
    which the gradient vanishes. Unless `converged`, the derivatives are zero.
    """
    return found


@_attach.defjvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[_Smooth, _Smooth]:
    found = _attach(*primals)
    (values, root, _), (_, interior, converged, problem, _) = found, primals

    def if_converged(tree: Tree) -> Tree:
        # A selection stops the NaN of a failed series in both modes of differentiation.
        return jax.tree.map(
            lambda leaf: leaf if leaf.dtype == jax.dtypes.float0 else jnp.where(converged, leaf, 0),
            tree,
        )

    def objective(values: Array, problem: Problem) -> Array:
        return problem.objective(values)

    def gradient(values: Array, problem: Problem) -> Array:
        return jnp.where(interior, jax.grad(objective)(values, problem), 0)

    def hessian_times(values: Array, problem: Problem, vector: Array) -> Array:
        return jax.jvp(lambda values: gradient(values, problem), (values,), (vector,))[1]

    def whitened_hessian(values: Array, problem: Problem) -> Array:
        """Rᵀ·H·R, for the linearised problem's Hessian H and the constant covariance root R."""
        linear = problem.linearised(values)
        return dot(jax.vmap(lambda column: hessian_times(values, linear, column))(root.T), root)

    def rough_covariance(vector: Array) -> Array:
        """Roughly the inverse Hessian times `vector`, to precondition conjugate gradients."""
        rest = jnp.where(interior, problem.unreported_covariance(values, vector), 0)
        return dot(root, dot(vector, root)) + rest

    point = values, problem
    problem_change, held_change = if_converged(tangents[3:])
    step = _conjugate_gradients(
        lambda vector: hessian_times(*point, jnp.where(interior, vector, 0)),
        rough_covariance,
        -jax.jvp(gradient, point, (held_change, problem_change))[1],
    )
    values_change = jnp.where(interior, step, held_change)
    hessian_change = jax.jvp(whitened_hessian, point, (values_change, problem_change))[1]
    change = _Smooth(
        values=values_change,
        covariance_root=-dot(root, hessian_change) / 2,
        objective=jax.jvp(objective, point, (held_change, problem_change))[1],
    )
    return found, if_converged(change)


class _Iterate(NamedTuple):
    """The state of conjugate gradients. `size` is the residual's squared, preconditioned norm."""

    steps: Array
    solution: Array
    residual: Array
    direction: Array
    size: Array


def _conjugate_gradients(matrix: LinearMap, preconditioner: LinearMap, right: Array) -> Array:
    """The x with matrix(x) = right, by preconditioned conjugate gradients.

    This is Algorithm 5.3 of Nocedal and Wright (2006), for at most MOST_SOLVER_STEPS steps. JAX's
    solver stops by the Euclidean norm of the residual, which mixes the units of x's elements. This
    one stops by the preconditioner's norm, which has no units.
    """

    def run(matrix: LinearMap, right: Array) -> Array:
        def advance(state: _Iterate) -> _Iterate:
            image = matrix(state.direction)
            length = state.size / dot(state.direction, image)
            residual = state.residual - length * image
            guess = preconditioner(residual)
            size = dot(residual, guess)
            return _Iterate(
                steps=state.steps + 1,
                solution=state.solution + length * state.direction,
                residual=residual,
                direction=guess + size / state.size * state.direction,
                size=size,
            )

        guess = preconditioner(right)
        first = _Iterate(
            steps=jnp.int32(0),
            solution=0 * right,
            residual=right,
            direction=guess,
            size=dot(right, guess),
        )
        enough = epsilon(right) ** SOLVER_ACCURACY * first.size
        return lax.while_loop(
            lambda state: (state.size > enough) & (state.steps < MOST_SOLVER_STEPS), advance, first
        ).solution

    return lax.custom_linear_solve(matrix, right, run, symmetric=True)
