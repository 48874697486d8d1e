"""The description of the curve in a call of `curve_fit`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ncjax.models.user._laws import explaining_tracers

# The prefix on the names of the noise's parameters.
NOISE_PREFIX = "noise_"


class Curve(NamedTuple):
    """A user's function, how to call it, and the family of the noise about it.

    Attributes:
        function: The user's function, `f(x, *parameters)`.
        names: The parameters' names, in order.
        by_keyword: Whether the function takes its parameters by those names.
        shapes: The shape of each array of x, without its last axis of observations.
        is_tuple: Whether x is a tuple of arrays, and not a single array.
        family: The name of the noise's family.
    """

    function: Callable[..., Any]
    names: tuple[str, ...]
    by_keyword: bool
    shapes: tuple[tuple[int, ...], ...]
    is_tuple: bool
    family: str

    @property
    def columns(self) -> int:
        """How many numbers the curve's independent variable x has for each observation."""
        return sum(map(math.prod, self.shapes))

    def at(self, parameters: Sequence[Array], covariates: Array) -> Array:
        """Evaluate the user's function at `parameters`, giving one value for each observation.

        `covariates` is the independent variable flattened to (observations, columns). Its original
        shapes are restored for the call.
        """
        parts, first, length = [], 0, len(covariates)
        for shape in self.shapes:
            own = covariates[:, first : (first := first + math.prod(shape))]
            parts.append(own.T.reshape(*shape, length))
        x = tuple(parts) if self.is_tuple else parts[0]
        with explaining_tracers("f"):
            if self.by_keyword:
                curve = self.function(x, **dict(zip(self.names, parameters, strict=True)))
            else:
                curve = self.function(x, *parameters)
        if curve is None or jnp.iscomplexobj(curve := jnp.asarray(curve)):
            raise TypeError("f must return real numbers: one for each observation")
        if curve.shape not in ((), (length,)):
            shapes = " and ".join(str(part.shape) for part in parts)
            raise ValueError(
                f"f must return one number for each of the {length} observations, but given x of "
                f"shape {shapes} it returns the shape {curve.shape}. Write f for one curve"
            )
        return jnp.broadcast_to(curve.astype(covariates.dtype), (length,))
