"""Unbounded coordinates in which a bound is reached, and is an ordinary minimum.

A bounded value is lower + (upper − lower)·sin²θ, as in MINUIT, and the optimiser moves the angle.
A logit would never arrive at a bound, where the optimum often is. Here the objective is even in θ
about each bound, so if it falls towards one it has a smooth minimum there. Any unconstrained
optimiser converges to that, and Newton's method does so quadratically. Near a bound θ goes as the
root of the distance, so an objective need only be smooth in that root.

Coordinates are zero at the start and of order one. An `Axis` maps the coordinates of one parameter,
a scalar or a vector, and all of its arrays have that parameter's shape. Everything is for one
series.
"""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.runtime._fusion import materialise, reciprocal
from ncjax.runtime._trees import pytree

# Stands in for an infinite distance to a bound. No search goes this far, and its square is finite.
FAR = 1e12


class Bounds(NamedTuple):
    """The ends of each entry's range, which may be infinite. Equal ends fix the entry."""

    lower: Array
    upper: Array

    @property
    def free(self) -> Array:
        """A mask of the parameter entries whose two bounds differ, so that they may vary."""
        return self.lower != self.upper


class Angle(NamedTuple):
    """A point between two bounds that lie r² apart, as the legs of a right triangle.

    Keeping both legs, and not θ, keeps the distance to either bound to full precision.

    Attributes:
        below: r·sin θ, the root of the distance to the lower bound.
        above: r·cos θ, the root of the distance to the upper bound.
        rate: The angle through which a unit step of the coordinate turns the point.
    """

    below: Array
    above: Array
    rate: Array

    @classmethod
    def between(cls, to_lower: Array, to_upper: Array) -> Self:
        """The `Angle` of a point that lies at these distances from its lower and upper bounds.

        Its `rate` is chosen so that a unit step of the optimiser's unbounded coordinate moves the
        point by at most about one. Distances are capped at `FAR`, so they may be infinite.
        """
        below, above = (jnp.sqrt(jnp.minimum(distance, FAR)) for distance in (to_lower, to_upper))
        # d(r²·sin²θ)/dθ is 2·below·above. That vanishes on a bound, where the distance is (rθ)².
        speed = jnp.maximum(jnp.maximum(2 * below * above, below + above), 1)
        return cls(below=below, above=above, rate=1 / speed)

    def legs(self, coordinate: Array) -> tuple[Array, Array]:
        """The signed square roots of the point's distances to its lower and upper bounds.

        They are taken after a step of `coordinate`, the unbounded variable that the optimiser
        moves. A root changes sign each time that the point reaches its bound and turns back.
        """
        cos, sin = jnp.cos(self.rate * coordinate), jnp.sin(self.rate * coordinate)
        return self.below * cos + self.above * sin, self.above * cos - self.below * sin

    def displacement(self, coordinate: Array) -> Array:
        """How far the bounded point moves towards its upper bound in a step of `coordinate`.

        `coordinate` is the unbounded variable that the optimiser moves. The formula is expanded so
        that a far bound costs no precision.
        """
        below, above, rate = self
        cos, sin = jnp.cos(rate * coordinate), jnp.sin(rate * coordinate)
        return sin * (2 * below * above * cos + (above - below) * (above + below) * sin)

    def to_nearest_bound(self, coordinate: Array) -> Array:
        """The approximate distance from `coordinate` to the nearer bound, negated for the lower.

        The distance is in the optimiser's unbounded coordinate. It takes tan θ ≈ θ for the angle θ
        that is left to turn, so it is accurate only near the bound.
        """
        below, above = map(jnp.abs, self.legs(coordinate))
        distance = jnp.minimum(below, above) / (jnp.maximum(below, above) * self.rate)
        return jnp.where(below < above, -distance, distance)


@pytree
class Axis(abc.ABC):
    """How one parameter depends on its coordinate.

    Attributes:
        start: The parameter where the coordinate is zero.
        angle: Where `start` lies between the bounds, or None if there are no bounds.
    """

    start: Array
    angle: Angle | None

    @abc.abstractmethod
    def at(self, coordinate: Array) -> Array:
        """The parameter's value at `coordinate`, the unbounded variable the optimiser moves."""

    def displacement(self, coordinate: Array) -> Array:
        """The offset from the start, before scaling, at the optimiser's unbounded `coordinate`.

        Without bounds the offset is `coordinate` itself. With bounds it oscillates between them.
        """
        if self.angle is None:
            return coordinate
        return materialise(self.angle.displacement(coordinate))


@pytree
class LinearAxis(Axis):
    """The axis start + unit·displacement, for a location. `unit` is a scalar."""

    unit: Array

    @classmethod
    def about(cls, start: Array, unit: Array, bounds: Bounds | None) -> Self:
        """An axis that maps an unbounded coordinate to a parameter, with zero mapped to `start`.

        Without `bounds` the parameter is start + unit·coordinate. With them it turns back at each
        bound, which costs a sine.
        """
        if bounds is None:
            return cls(start=start, angle=None, unit=unit)
        angle = Angle.between((start - bounds.lower) / unit, (bounds.upper - start) / unit)
        return cls(start=start, angle=angle, unit=unit)

    def at(self, coordinate: Array) -> Array:
        return self.start + self.unit * self.displacement(coordinate)


@pytree
class LogAxis(Axis):
    """The axis start·exp(displacement), for a positive parameter."""

    @classmethod
    def about(cls, start: Array, bounds: Bounds | None) -> Self:
        """An axis that maps an unbounded coordinate to a positive parameter, zero to `start`.

        Without `bounds` the parameter is start·exp(coordinate). With them it turns back at each
        bound, which costs a sine.
        """
        if bounds is None:
            return cls(start=start, angle=None)
        angle = Angle.between(jnp.log(start / bounds.lower), jnp.log(bounds.upper / start))
        return cls(start=start, angle=angle)

    def at(self, coordinate: Array, log_factor: Array | float = 0.0) -> Array:
        """The parameter at the optimiser's unbounded `coordinate`, times exp(`log_factor`)."""
        return materialise(self.start * jnp.exp(self.displacement(coordinate) + log_factor))


@pytree
class OddsAxis(Axis):
    """An axis for a parameter with finite bounds, in terms of the odds of its place between them.

        (value − lower)/(upper − value) = warp·sin²θ / cos²θ

    A small `warp` spends most of the angle near the lower bound. If the objective is stationary
    at the upper bound already, squaring would make it quartic there, and Newton's method slow.
    For such a `reflected` bound the divisor is |cos θ|·(1 + |cos θ|), so that the share of the
    range that is left goes as |cos θ|.

    Attributes:
        lower: The lower bound.
        span: The upper bound less the lower.
        warp: The factor on the odds.
        reflected: Whether the upper bound only reflects the coordinate.
    """

    angle: Angle
    lower: Array
    span: Array
    warp: Array
    reflected: Array

    @classmethod
    def about(
        cls, start: Array, bounds: Bounds, *, warp: Array, rate: Array, reflected: Array
    ) -> Self:
        """An axis that maps an unbounded coordinate into finite `bounds`, with zero at `start`.

        A unit step of the coordinate turns an angle θ by `rate`, and the odds (value −
        lower)/(upper − value) are `warp`·tan²θ. If `reflected`, the value meets the upper bound
        linearly in θ, and not quadratically.
        """
        lower, upper = bounds
        below, above = start - lower, jnp.where(lower == upper, 1, warp * (upper - start))
        inverse = 1 / (below + above)
        below, above = below * inverse, above * inverse
        # These shares are sin²θ and cos²θ or, if reflected, 1 − cos θ and cos θ.
        sin = jnp.sqrt(jnp.where(reflected, below * (1 + above), below))
        angle = Angle(below=sin, above=jnp.where(reflected, above, jnp.sqrt(above)), rate=rate)
        return cls(
            start=start,
            angle=angle,
            lower=lower,
            span=upper - lower,
            warp=warp,
            reflected=reflected,
        )

    def at(self, coordinate: Array) -> Array:
        sin, cos = self.angle.legs(coordinate)
        behind, cos = self.warp * sin**2, jnp.abs(cos)
        ahead = cos * jnp.where(self.reflected, 1 + cos, cos)
        return materialise(self.lower + self.span * (behind * reciprocal(behind + ahead)))


@pytree
class Coordinates:
    """A map from an unbounded `position` to values within bounds, both of shape (entries,).

    A subclass may couple the axes, by overriding `parameters_at`.

    Attributes:
        axes: One `Axis` for each parameter, in the order of the vector.
        free: Which entries may move, (entries,). The others stay at their starts.
    """

    axes: tuple[Axis, ...]
    free: Array

    def _split(self, position: Array) -> list[Array]:
        """The flat vector `position` cut into one array for each parameter, in its shape."""
        ends = np.cumsum([axis.start.size for axis in self.axes]).tolist()
        return [
            position[end - axis.start.size : end].reshape(axis.start.shape)
            for axis, end in zip(self.axes, ends, strict=True)
        ]

    def parameters_at(self, coordinates: list[Array]) -> list[Array]:
        """Each parameter's value, given a list of each one's unbounded coordinates."""
        return [axis.at(own) for axis, own in zip(self.axes, coordinates, strict=True)]

    def at(self, position: Array) -> Array:
        """The flat vector of bounded parameter values at the optimiser's unbounded `position`.

        A parameter entry that is not `free` is taken at coordinate zero, its start.
        """
        parameters = self.parameters_at(self._split(jnp.where(self.free, position, 0)))
        return jnp.concatenate([parameter.ravel() for parameter in parameters])

    def nearest_bound(self, position: Array) -> tuple[Array, Array]:
        """Each parameter entry's nearer bound (−1 lower, 1 upper), and its rough distance from it.

        Both are vectors. `position` and the distances are in the optimiser's unbounded coordinates,
        and the distance is ∞ along an axis without bounds.
        """
        steps = [
            jnp.full_like(own, jnp.inf) if axis.angle is None else axis.angle.to_nearest_bound(own)
            for axis, own in zip(self.axes, self._split(position), strict=True)
        ]
        signed = jnp.concatenate([step.ravel() for step in steps])
        # A TPU cannot read a float64's sign bit.
        return jnp.where(jnp.signbit(signed.astype(jnp.float32)), -1, 1), jnp.abs(signed)
