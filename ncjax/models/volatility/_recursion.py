"""How the variance moves. With e = y − mu,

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

# The places of the recursion's parameters in a fit's vector.
MU, OMEGA, ARCH, GARCH, LEVERAGE = range(5)


def has_begun(y: Array) -> Array:
    """Which days are not before the series' first value, along the last axis."""
    xp = y.__array_namespace__()
    present = ~xp.isnan(y)
    if not y.shape[-1]:
        return present
    days = with_leading_axes(xp.arange(y.shape[-1]), y.ndim - 1)
    return (days >= present.argmax(-1, keepdims=True)) & present.any(-1, keepdims=True)


class Transition(NamedTuple):
    """What each day does to the variance. Every field has the days' shape.

    Attributes:
        slopes: The factor on the day's variance.
        steps: What is then added.
        errors: e, or zero if the day is missing.
        weights: The factor on e².
    """

    slopes: Array
    steps: Array
    errors: Array
    weights: Array


class Dynamics(NamedTuple):
    """The parameters of the recursion, in a fit's order. They have the rank of the days."""

    mu: Array
    omega: Array
    arch: Array
    garch: Array
    leverage: Array

    @classmethod
    def of(cls, params: Params) -> Self:
        """Those among a model's parameters, which may have no leverage."""
        given = {name: params[name] for name in cls._fields if name in params}
        return cls(**{"leverage": 0 * params["arch"]} | given)

    def persistence(self, falls: Array | float = 0.5) -> Array:
        """∂E h[t + 1]/∂h[t], where `falls` is E[z²; z < 0] for the shock z."""
        return self.arch + self.leverage * falls + self.garch

    def weights(self, errors: Array) -> Array:
        """The factor on each error's square."""
        return errors.__array_namespace__().where(errors < 0, self.arch + self.leverage, self.arch)

    def first_variance(self, start: Array) -> Array:
        """h[0], after a day whose variance was `start`."""
        return self.omega + self.persistence() * start

    def transition(self, y: Array, has_begun: Array) -> Transition:
        """That of days with these values. `has_begun` holds from the first that is present."""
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
