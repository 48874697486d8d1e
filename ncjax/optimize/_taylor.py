"""Second-order Taylor expansions.

Newton's method differentiates twice along every coordinate. A costly function (a quadrature, or a
pass over the data) is therefore expanded once, in the few arguments that it really has, and its
polynomial stands in for it. The chain rule through a polynomial costs almost nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._fusion import materialise

Extra = TypeVar("Extra")


class Expansion(NamedTuple):
    """A scalar function's value, gradient and Hessian at one point.

    Attributes:
        value: The function's value, a scalar.
        gradient: The first derivatives, (entries,).
        hessian: The second derivatives, (entries, entries).
    """

    value: Array
    gradient: Array
    hessian: Array

    def at(self, step: Array) -> Array:
        """The value of the quadratic Taylor polynomial, `step` away from the point of expansion."""
        bend = jnp.sum(self.hessian * step[None], axis=1)
        return self.value + jnp.sum(step * (self.gradient + bend / 2))


def expand_with_extra(
    function: Callable[[Array], tuple[Array, Extra]], point: Array, in_reverse: bool = False
) -> tuple[Expansion, Extra]:
    """For a `function` that returns (scalar, extra): the scalar's expansion at `point`, and extra.

    The expansion is the value, gradient and Hessian, and the extra is not differentiated. Both come
    from one trace. Forward mode suits a short `point`, and works through a loop of unknown length.
    Taking the gradient `in_reverse` saves a factor of `point`'s length.
    """

    def with_value(point: Array) -> tuple[Array, tuple[Array, Extra]]:
        value, extra = function(point)
        return value, (value, extra)

    def with_gradient(point: Array) -> tuple[Array, tuple[Array, Array, Extra]]:
        derivative = jax.grad if in_reverse else jax.jacfwd
        gradient, (value, extra) = derivative(with_value, has_aux=True)(point)
        return gradient, (value, gradient, extra)

    hessian, (value, gradient, extra) = jax.jacfwd(with_gradient, has_aux=True)(point)
    expansion = Expansion(value=value, gradient=gradient, hessian=hessian)
    return jax.tree.map(materialise, expansion), extra


def expand(function: Callable[[Array], Array], point: Array) -> Expansion:
    """The second-order Taylor expansion of the scalar `function` at `point`."""
    return expand_with_extra(lambda point: (function(point), None), point)[0]


class Neighbourhood(NamedTuple):
    """Scaled local coordinates about a vector being differentiated. All fields are (entries,).

    Attributes:
        centre: The vector's present value, as a constant.
        units: The length of a unit step along each entry, as a constant. They are chosen so that
            no derivative overflows or underflows.
        step: Zero, with the derivatives of the vector in those units.
    """

    centre: Array
    units: Array
    step: Array

    @classmethod
    def of(cls, vector: Array, units: Array) -> Self:
        """Local coordinates centred on `vector`, in which a unit step moves it by `units`.

        The result's `step` is zero, but carries `vector`'s derivatives. An element whose unit is
        zero does not move.
        """
        centre, units = lax.stop_gradient((vector, units))
        step = (vector - centre) * jnp.where(units > 0, 1 / units, 0)
        return cls(centre=centre, units=units, step=step)

    def at(self, step: Array) -> Array:
        """The vector centre + units·`step`, for a `step` in the scaled local coordinates."""
        return self.centre + self.units * step

    def expand(self, function: Callable[[Array], Array]) -> Expansion:
        """The value, gradient and Hessian of `function(centre + units·step)` in step, at zero."""
        return expand(lambda step: function(self.at(step)), jnp.zeros_like(self.centre))
