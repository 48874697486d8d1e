"""Unbounded coordinates in which a bound is reached, and is an ordinary minimum.

Each parameter moves along its range as sin² of an angle. A logit would never arrive at β = 0,
where the optimum often is. Here the objective folds back on itself at a bound, so any
unconstrained optimiser converges to it, and Newton's method does so quadratically. The angle
also goes as √β, in which NC(n)'s normaliser is smooth.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ncjax.fitting._families import Family
from ncjax.fitting._parameters import Kind
from ncjax.runtime._fusion import materialise, reciprocal

# Stands in for an infinite bound, in scales for a location and in e-folds for a scale.
FAR = 1e12
# Degrees of freedom move as 1/(df − lower + this), in which the likelihood is nearly quadratic.
DEGREES_KNEE = 2.0
# A unit step turns a shape's angle by this much: a third of its range.
SHAPE_TURN = 0.5


class Fold(NamedTuple):
    """A point between two bounds. `below` and `above` are the roots of its distances to them."""

    below: Array
    above: Array
    turn: Array  # The angle of a unit step.

    def turned(self, coordinate: Array) -> tuple[Array, Array, Array]:
        """The new `below` and `above`, which may be negative, and the distance moved."""
        below, above, turn = self
        cos, sin = jnp.cos(turn * coordinate), jnp.sin(turn * coordinate)
        moved = sin * (2 * below * above * cos + (above - below) * (above + below) * sin)
        return below * cos + above * sin, above * cos - below * sin, moved


class Line(NamedTuple):
    """The coordinate of a location or a log scale. It gives the distance from the start."""

    start: Array
    fold: Fold | None

    def at(self, coordinate: Array) -> Array:
        return coordinate if self.fold is None else materialise(self.fold.turned(coordinate)[2])


def _line(start: Array, to_lower: Array, to_upper: Array) -> Line:
    below, above = jnp.sqrt(jnp.minimum(to_lower, FAR)), jnp.sqrt(jnp.minimum(to_upper, FAR))
    speed = jnp.maximum(jnp.maximum(2 * below * above, below + above), 1)
    return Line(start, Fold(below, above, 1 / speed))


class Shape(NamedTuple):
    """The coordinate of β or df. `warp` multiplies the odds of its place between the bounds."""

    start: Array
    fold: Fold
    lower: Array
    span: Array
    warp: Array
    # The likelihood is already even about β = 1, so that bound needs only a reflection.
    reflected: Array

    def at(self, coordinate: Array) -> Array:
        below, above, _ = self.fold.turned(coordinate)
        odds, above = self.warp * below**2, jnp.abs(above)
        rest = above * jnp.where(self.reflected, 1 + above, above)
        return materialise(self.lower + self.span * (odds * reciprocal(odds + rest)))


def _shape(
    start: Array, lower: Array, upper: Array, warp: Array, turn: Array, reflected: Array
) -> Shape:
    below, above = start - lower, jnp.where(lower == upper, 1, warp * (upper - start))
    inverse = 1 / (below + above)
    below, above = below * inverse, above * inverse
    below = jnp.sqrt(jnp.where(reflected, below * (1 + above), below))
    fold = Fold(below, jnp.where(reflected, above, jnp.sqrt(above)), turn)
    return Shape(start, fold, lower, upper - lower, warp, reflected)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["axes", "free", "scale"],
    meta_fields=["family", "scales_follow"],
)
@dataclasses.dataclass(frozen=True)
class Chart:
    """Coordinates, of order one, whose origin is a start."""

    family: Family
    scales_follow: bool
    axes: dict[str, Line | Shape]
    free: Array
    scale: Array

    def _log_sharpness(self, named: dict[str, Array]) -> Array | float:
        """About the logarithm of the reciprocal of the kernel's central width; never −∞."""
        if "beta" not in named or not self.scales_follow:
            return 0.0
        beta = named["beta"]
        weight, degree = named.get("df", self.family.beta_warp) + 1, 2
        if "gamma" in named:
            weight, degree = named["gamma"], 1
        return jnp.log((beta + (1 - beta) * weight) ** 2 + (1 - beta) ** 2) / (2 * degree)

    def at(self, position: Array) -> dict[str, Array]:
        """The parameters at `position`."""
        coordinates = self.family.layout.unpack(jnp.where(self.free, position, 0))
        values = {name: axis.at(coordinates[name]) for name, axis in self.axes.items()}
        # A free scale follows the shape so that the centre's width stays put. That straightens
        # the likelihood's valley.
        starts = {name: axis.start for name, axis in self.axes.items()}
        following = self._log_sharpness(values) - self._log_sharpness(starts)
        for name in self.family.layout.named(Kind.LOCATION, Kind.SLOPE):
            values[name] = starts[name] + self.scale * values[name]
        for name in self.family.layout.named(Kind.SCALE):
            values[name] = materialise(starts[name] * jnp.exp(values[name] + following))
        return values

    def vector_at(self, position: Array) -> Array:
        return self.family.layout.pack(self.at(position), jnp)

    def nearest_bound(self, position: Array) -> tuple[Array, Array]:
        """Which bound of each parameter is nearer (−1 or 1), and about how far in coordinates."""
        signed = {}
        for name, coordinate in self.family.layout.unpack(position).items():
            if (fold := self.axes[name].fold) is None:
                signed[name] = jnp.full_like(self.scale, jnp.inf)
                continue
            below, above, _ = map(jnp.abs, fold.turned(coordinate))
            distance = jnp.minimum(below, above) / (jnp.maximum(below, above) * fold.turn)
            signed[name] = jnp.where(below < above, -distance, distance)
        both = self.family.layout.pack(signed, jnp)
        return jnp.where(jnp.signbit(both), -1, 1), jnp.abs(both)


def chart_about(
    family: Family,
    constrained: frozenset[str],
    start: Array,
    lower: Array,
    upper: Array,
    mean_square: Array,
) -> Chart:
    layout = family.layout
    ends = [layout.unpack(vector) for vector in (start, lower, upper)]
    scales = layout.named(Kind.SCALE)
    scale = jnp.min(jnp.stack([ends[0][name] for name in scales]))
    one = jnp.ones((), start.dtype)

    def axis(kind: Kind, bounded: bool, start: Array, lower: Array, upper: Array) -> Line | Shape:
        if kind is Kind.BETA:
            # An outlier confines β to values of order 1/E[X²].
            turn = SHAPE_TURN * jnp.minimum(1, 4 * scale * jax.lax.rsqrt(mean_square))
            return _shape(start, lower, upper, family.beta_warp * one, turn, upper == 1)
        if kind is Kind.DEGREES:
            warp = DEGREES_KNEE / (DEGREES_KNEE + upper - lower)
            return _shape(start, lower, upper, warp, SHAPE_TURN * one, jnp.bool(False))
        if not bounded:
            return Line(start, None)
        if kind is Kind.SCALE:
            return _line(start, jnp.log(start / lower), jnp.log(upper / start))
        return _line(start, (start - lower) / scale, (upper - start) / scale)

    axes = {
        p.name: axis(p.kind, p.name in constrained, *(end[p.name] for end in ends)) for p in layout
    }
    return Chart(family, constrained.isdisjoint(scales), axes, lower != upper, scale)
