"""The variance recursion of GARCH(1,1) and GJR. With e = y − mu,

    h[t + 1] = omega + (arch + leverage·[e[t] < 0])·e[t]² + garch·h[t].

On a missing day e² takes its expected value, h[t], of which half counts as a fall. So does the day
before the first, whose variance is `start`. A series begins with its first value, and missing days
before that change nothing. Every case has the form h[t + 1] = slope[t]·h[t] + step[t].

Everything here takes NumPy and JAX arrays alike.
"""

from typing import NamedTuple, Self

from jax import Array

from ncjax.models._parameters import Params
from ncjax.runtime._dtypes import with_leading_axes

# The indices of the recursion's parameters in a fit's vector.
MU, OMEGA, ARCH, GARCH, LEVERAGE = range(5)


def has_begun(y: Array) -> Array:
    """Whether each day is on or after the series' first value, with the days on the last axis."""
    xp = y.__array_namespace__()
    present = ~xp.isnan(y)
    if not y.shape[-1]:
        return present
    days = with_leading_axes(xp.arange(y.shape[-1]), y.ndim - 1)
    return (days >= present.argmax(-1, keepdims=True)) & present.any(-1, keepdims=True)


class Transition(NamedTuple):
    """Each day's update of the variance, h ↦ slope·h + step. Every field has the days' shape.

    Attributes:
        slopes: The factor on the day's variance.
        steps: The term added after that factor.
        errors: e = y − mu, or zero if the day is missing.
        weights: The factor on e².
    """

    slopes: Array
    steps: Array
    errors: Array
    weights: Array


class Dynamics(NamedTuple):
    """The recursion's parameters, in a fit's order. Each has the same rank as the returns."""

    mu: Array
    omega: Array
    arch: Array
    garch: Array
    leverage: Array

    @classmethod
    def of(cls, params: Params) -> Self:
        """The recursion's parameters, picked out of a model's. A missing `leverage` is zero."""
        given = {name: params[name] for name in cls._fields if name in params}
        return cls(**{"leverage": 0 * params["arch"]} | given)

    def persistence(self, falls: Array | float = 0.5) -> Array:
        """The persistence ∂E h[t + 1]/∂h[t], where `falls` is E[z²; z < 0] for the shock z."""
        return self.arch + self.leverage * falls + self.garch

    def weights(self, errors: Array) -> Array:
        """The factor on each error's square."""
        return errors.__array_namespace__().where(errors < 0, self.arch + self.leverage, self.arch)

    def first_variance(self, start: Array) -> Array:
        """The first day's variance h[0], after a day whose variance was `start`."""
        return self.omega + self.persistence() * start

    def transition(self, y: Array, has_begun: Array) -> Transition:
        """The variance's update on each day of `y`. `has_begun` is true from the first value on."""
        xp = y.__array_namespace__()
        missing = xp.isnan(y)
        errors = xp.where(missing, 0, xp.where(missing, 0, y) - self.mu)
        weights = self.weights(errors)
        return Transition(
            slopes=xp.where(missing, xp.where(has_begun, self.persistence(), 1), self.garch),
            steps=xp.where(has_begun, self.omega, 0) + weights * errors * errors,
            errors=errors,
            weights=weights,
        )
