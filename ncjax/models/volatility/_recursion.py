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
    """A mask of the days on or after each series' first non-NaN value, along the last axis."""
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
        """Pick `mu`, `omega`, `arch`, `garch` and `leverage` (0 if absent) out of `params`."""
        given = {name: params[name] for name in cls._fields if name in params}
        return cls(**{"leverage": 0 * params["arch"]} | given)

    def persistence(self, falls: Array | float = 0.5) -> Array:
        """The GARCH persistence, arch + leverage·falls + garch.

        The expected variance of the next day rises by this much for each unit of today's. `falls`
        is E[z²; z < 0] for the standardised shock z, which is ½ if z is symmetric.
        """
        return self.arch + self.leverage * falls + self.garch

    def weights(self, errors: Array) -> Array:
        """Each squared error's weight in the next variance: `arch`, plus `leverage` for a fall.

        An error is a return less `mu`, and a fall is a negative error.
        """
        return errors.__array_namespace__().where(errors < 0, self.arch + self.leverage, self.arch)

    def growth(self, z: Array) -> Array:
        """The slope in next variance = slope·variance + omega, for each standardised shock `z`."""
        return self.weights(z) * z * z + self.garch

    def first_variance(self, start: Array) -> Array:
        """The first day's GARCH variance, given the variance `start` of the day before it."""
        return self.omega + self.persistence() * start

    def transition(self, y: Array, has_begun: Array) -> Transition:
        """The slope and step, for each return in `y`, of next variance = slope·variance + step.

        The result also has the errors y − mu and the weights on their squares. NaN is a missing
        day, whose squared error takes its expected value. The mask `has_begun` is true from the
        series' first value on, and earlier days leave the variance unchanged.
        """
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
