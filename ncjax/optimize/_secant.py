"""Learning the part of a Hessian that a problem leaves out, from the change in its gradient.

Gauss and Newton's Hessian lacks the curve's second derivatives. Where a parameter has little
effect, they are most of the curvature, and steps without them stay tiny. Dennis, Gay and Welsch
(1981) estimate that part alone. The update here is the symmetric one of rank one: Nocedal and
Wright (2006), section 6.2.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._fusion import materialise
from ncjax.runtime._sums import dot

# An update is skipped if the cosine between a step and the gradient's surprise is below this.
LEAST_COSINE = 1e-6
# Nothing is learnt from a step shorter than the machine epsilon to this power.
SHORTEST_POWER = 0.4


class Secant(NamedTuple):
    """One problem's estimate, and the last point that it has seen.

    Attributes:
        missing: The part of the Hessian that is left out, (entries, entries).
        position: The point's coordinates, or NaN before the first.
        gradient: The gradient there.
        hessian: The partial Hessian there.
    """

    missing: Array
    position: Array
    gradient: Array
    hessian: Array

    @classmethod
    def blank(cls, origin: Array) -> Self:
        """The estimate before any point."""
        return cls(jnp.diag(origin), origin + jnp.nan, origin, jnp.diag(origin))

    def after(self, position: Array, gradient: Array, hessian: Array) -> "Secant":
        """The estimate, once it has seen another point."""
        step = position - self.position
        surprise = gradient - self.gradient - dot((hessian + self.hessian) / 2 + self.missing, step)
        along, length, size = dot(surprise, step), dot(step, step), dot(surprise, surprise)
        learns = along**2 > LEAST_COSINE**2 * length * size
        learns &= length > epsilon(step) ** (2 * SHORTEST_POWER)
        update = jnp.where(learns, surprise[:, None] * surprise[None] / along, 0)
        return Secant(materialise(self.missing + update), position, gradient, hessian)
