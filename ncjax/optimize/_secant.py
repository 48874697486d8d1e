"""Estimating the terms of a Hessian that a problem leaves out, from changes in its gradient.

Gauss and Newton's Hessian lacks the curve's second derivatives. Where a parameter has little
effect, they are most of the curvature, and steps without them stay tiny. Dennis, Gay and Welsch
(1981) estimate those terms alone. The update here is the symmetric one of rank one: Nocedal and
Wright (2006), section 6.2.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._fusion import materialise
from ncjax.runtime._sums import dot

# An update is skipped if the cosine between a step and the error in the predicted gradient is below
# this.
LEAST_COSINE = 1e-6
# Nothing is learnt from a step shorter than the machine epsilon to this power.
SHORTEST_POWER = 0.4


class Secant(NamedTuple):
    """One problem's estimate of the missing terms of its Hessian, and the last point evaluated.

    Attributes:
        missing: The estimate of the terms that are left out, (entries, entries).
        position: The last point's coordinates, or NaN before the first.
        gradient: The gradient there.
        hessian: The partial Hessian there.
    """

    missing: Array
    position: Array
    gradient: Array
    hessian: Array

    @classmethod
    def blank(cls, origin: Array) -> Self:
        """A zero estimate of a Hessian's missing terms, before any point is evaluated.

        `origin` is a vector of zeros, one for each coordinate.
        """
        return cls(jnp.diag(origin), origin + jnp.nan, origin, jnp.diag(origin))

    def after(self, position: Array, gradient: Array, hessian: Array) -> "Secant":
        """The estimate of the Hessian's missing terms, updated with a newly evaluated `position`.

        `gradient` and `hessian` are the gradient and the partial Hessian there. The symmetric
        rank-one update is skipped for the first point, and for a step that is too short or
        ill-conditioned, but the point is always recorded.
        """
        step = position - self.position
        mismatch = gradient - self.gradient - dot((hessian + self.hessian) / 2 + self.missing, step)
        along, length, size = dot(mismatch, step), dot(step, step), dot(mismatch, mismatch)
        learns = along**2 > LEAST_COSINE**2 * length * size
        learns &= length > epsilon(step) ** (2 * SHORTEST_POWER)
        update = jnp.where(learns, mismatch[:, None] * mismatch[None] / along, 0)
        return Secant(materialise(self.missing + update), position, gradient, hessian)
