"""The sandwich covariance of Huber (1967) and White (1982), valid even if the model is wrong.

With the Hessian H, and the sum B of the outer products of the terms' gradients, it is H⁻¹·B·H⁻¹.
A solution has a root R of H⁻¹, so that is R·M·Rᵀ with M = RᵀBR. M has no units, and is near the
identity if the model is right.
"""

import jax.numpy as jnp
from jax import Array, lax

from ncjax.numerics._elimination import factor_quadratic
from ncjax.optimize._problem import Problem
from ncjax.optimize._solution import Solution
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot

# M's diagonal is raised by this many machine epsilons, since it is zero along a held entry.
RIDGE = 8.0


def score_root(problem: Problem, values: Array, directions: Array) -> Array:
    """A matrix that times its transpose is `problem.score_products(values, directions)`.

    That is the sum of the outer products of the observations' scores along the k columns of
    `directions`. The root has shape (k, k). A tiny ridge is added first, so that it always exists.
    """
    middle = problem.score_products(values, directions)
    ridge = RIDGE * epsilon(middle) * (jnp.diagonal(middle) + epsilon(middle))
    middle += jnp.diag(lax.stop_gradient(ridge))
    # With M = LDLᵀ, a root of M is L·√D = M·L⁻ᵀ/√D.
    factors = factor_quadratic(jnp.zeros_like(ridge), middle)
    scales = lax.rsqrt(jnp.maximum(factors.curvatures, ridge))
    return dot(middle, factors.directions.T) * scales[None]


def with_robust_covariance(problem: Problem, solution: Solution) -> Solution:
    """`solution`, with its `covariance_root` replaced by a root of the sandwich covariance.

    The new root is differentiable, except that its gradients are stopped if the search failed.
    """
    problem, values, root = solution.guarded((problem, solution.values, solution.covariance_root))
    robust = dot(root, score_root(problem, values, root))
    return solution._replace(covariance_root=solution.guarded(robust))
