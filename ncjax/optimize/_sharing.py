"""Entries that all problems of a batch share, and Newton's step in them.

The joint Hessian is block diagonal with a border. So each problem is solved with the shared entries
held, `_profile.py` gives its share of the Schur complement, and the step here is for their sum.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.numerics._elimination import FactoredQuadratic, factor_quadratic, restrict
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._taylor import Expansion
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot

# A step goes at most this share of the way to a bound. The likelihood may be stationary on the
# bound itself, as it is at β = 1, and a search could then never leave it.
TO_BOUND = 0.995
# A curvature below this many machine epsilons, relative to the Hessian's diagonal, counts as zero.
FLAT_ROUNDINGS = 1000.0
# Along a negative curvature, a step is this many times as long as Newton's.
DOWNHILL = 4.0


class Transform(enum.Enum):
    """A coordinate in which a likelihood is nearly quadratic.

    Each member's value is the longest step allowed in that coordinate.
    """

    LINEAR = np.inf
    LOGARITHM = 1.5  # For a scale.
    ROOT = 0.25  # For β.
    RATIO = 0.3  # For degrees of freedom: x/(|x| + 2).

    def coordinate(self, value: Any) -> Array:
        """A parameter's `value` x, transformed for the search: x, log x, √x or x/(|x| + 2).

        These are LINEAR, LOGARITHM, ROOT and RATIO. `value` may be a NumPy or a JAX array.
        """
        xp = value.__array_namespace__()
        if self is Transform.RATIO:
            return xp.where(value < 0, 2 / (2 + abs(value)) - 1, 1 - 2 / (2 + abs(value)))
        if self is Transform.LINEAR:
            return value
        return xp.sqrt(value) if self is Transform.ROOT else xp.log(value)

    def value_at(self, coordinate: Array) -> Array:
        """The parameter's value, given its transformed `coordinate`: this transform's inverse."""
        if self is Transform.RATIO:
            return 2 * coordinate / (1 - abs(coordinate))
        if self is Transform.LINEAR:
            return coordinate
        xp = coordinate.__array_namespace__()
        return coordinate * coordinate if self is Transform.ROOT else xp.exp(coordinate)


class Sharing(NamedTuple):
    """Which entries are shared, and how they are searched.

    Attributes:
        places: The indices of the shared entries among all the entries.
        transforms: The coordinate of each shared entry.
        middles: For each shared entry, a coordinate well inside its range.
        is_tail_shape: For every entry, whether it is a shape of the law's tails.
        is_scale: For every entry, whether it is positive and measured by its logarithm.
    """

    places: tuple[int, ...]
    transforms: tuple[Transform, ...]
    middles: tuple[float, ...]
    is_tail_shape: tuple[bool, ...]
    is_scale: tuple[bool, ...]

    @property
    def selector(self) -> np.ndarray:
        """A boolean matrix that picks, from the parameter vector, the entries that a batch shares.

        It has a row for each entry of the vector, and a one-hot column for each shared entry.
        """
        return np.eye(len(self.is_scale), dtype=bool)[:, self.places]

    @property
    def is_shared(self) -> np.ndarray:
        """A mask over the parameter vector of the entries that all problems of a batch share."""
        return np.isin(np.arange(len(self.is_scale)), self.places)

    @property
    def is_adjusted(self) -> np.ndarray:
        """For each shared parameter, whether it is a shape of the distribution's tails.

        The profile likelihood gets Cox and Reid's bias adjustment in those parameters.
        """
        return np.array(self.is_tail_shape)[list(self.places)]

    def take(self, table: Array) -> Array:
        """The columns of `table` for the parameters that a batch shares: (..., shared).

        The last axis of `table` runs over the whole parameter vector.
        """
        return table[..., np.array(self.places)]

    def put(self, table: Array, shared: Array) -> Array:
        """A copy of `table` with the columns of the batch's shared parameters set to `shared`.

        The last axis of `table` runs over the whole parameter vector. `shared` has shape (shared,)
        or (..., shared).
        """
        xp = jnp if isinstance(table, Array) or isinstance(shared, Array) else np
        spread = xp.broadcast_to(shared[..., self.selector.argmax(axis=1)], table.shape)
        return xp.where(self.is_shared[(None,) * (table.ndim - 1)], spread, table)

    def coordinates(self, values: Array) -> Array:
        """The shared parameters' `values`, each under its own `Transform`, such as a logarithm.

        Both vectors have one element for each parameter entry that the batch shares.
        """
        parts = [each.coordinate(values[i]) for i, each in enumerate(self.transforms)]
        return values.__array_namespace__().stack(parts)

    def units(self, position: Array) -> Array:
        """The length of a unit step in each shared parameter's transformed value, at `position`.

        It is 1, except that an untransformed (linear), non-zero parameter uses its own absolute
        value, so that nothing overflows.
        """
        is_linear = np.array([each is Transform.LINEAR for each in self.transforms])
        return position.__array_namespace__().where(is_linear & (position != 0), abs(position), 1)

    def values_at(self, position: Array) -> Array:
        """The shared parameters' values, from the vector `position` of their transformed values.

        This is the inverse of the method `coordinates`.
        """
        parts = [each.value_at(position[i]) for i, each in enumerate(self.transforms)]
        return position.__array_namespace__().stack(parts)


class SharedStep(NamedTuple):
    """A Newton step in the shared entries, with its diagnostics. The vectors are (shared,).

    Attributes:
        change: The step, in `Sharing.units`.
        gain: The predicted fall in the objective that remains, or ∞ at a saddle.
        side: −1 or 1 for an entry that the step leaves on its lower or upper bound, and else 0.
        undetermined: A mask of the entries along which the objective is flat.
    """

    change: Array
    gain: Array
    side: Array
    undetermined: Array


def _factored(gradient: Array, hessian: Array, free: Array) -> tuple[FactoredQuadratic, Array]:
    """The quadratic with this gradient and Hessian in the `free` variables, scaled and factored.

    Returns the LDLᵀ-factored quadratic and each variable's unit, which is chosen to make the
    Hessian's non-zero diagonal elements ±1.
    """
    sizes = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diagonal(hessian))))
    units = 1 / jnp.where(sizes > 0, sizes, 1)
    scaled = restrict(hessian * units[:, None] * units[None], free)
    ridge = epsilon(scaled) * jnp.eye(len(free), dtype=scaled.dtype)
    return factor_quadratic(jnp.where(free, gradient * units, 0), scaled + ridge), units


def _is_flat(model: FactoredQuadratic) -> Array:
    """For each conjugate direction of a factored quadratic, whether its curvature is negligible.

    The quadratic must be scaled so that its Hessian's diagonal is of order one.
    """
    return jnp.abs(model.curvatures) < FLAT_ROUNDINGS * epsilon(model.table)


def _downhill(gradient: Array, hessian: Array, free: Array) -> tuple[Array, Array, Array]:
    """A downhill Newton step in the `free` variables, a flag for a saddle, and a mask of flatness.

    The flag says whether any direction has negative curvature, along which the step goes downhill
    and further than Newton's. The mask marks the variables that take part in a direction with
    neither slope nor curvature, along which the step is zero.
    """
    model, units = _factored(gradient, hessian, free)
    least = FLAT_ROUNDINGS * epsilon(units)
    sizes, is_flat = jnp.maximum(jnp.abs(model.curvatures), least), _is_flat(model)
    is_flat &= model.slopes**2 < least
    lengths, is_concave = jnp.abs(model.slopes) / sizes, (model.curvatures < 0) & ~is_flat
    lengths = jnp.where(is_concave, jnp.maximum(DOWNHILL * lengths, sizes**-0.5), lengths)
    along = jnp.where(is_flat, 0, jnp.where(model.slopes > 0, -lengths, lengths))
    takes_part = is_flat[:, None] & (model.directions**2 > epsilon(units) ** 0.5)
    return units * dot(along, model.directions), jnp.any(is_concave), jnp.any(takes_part, axis=0)


@jax.jit
def shared_step(total: Expansion, room: Bounds, longest: Array, tolerance: Array) -> SharedStep:
    """A safeguarded Newton step in the parameters that a batch of problems shares.

    The step starts at the point about which `total` is expanded, and stays within the bounds. The
    result holds the step, the predicted fall in the objective, the bound on which each parameter
    ends (−1 lower, 1 upper, 0 neither), and a mask of those in which the objective is flat.

    Args:
        total: The expansion of the batch's objective, in the shared coordinates.
        room: The steps that would reach the bounds.
        longest: The longest step in each coordinate.
        tolerance: An entry is on a bound if going there would change the objective by less.
    """
    _, gradient, hessian = total
    within = Bounds._make(TO_BOUND * end for end in room)
    is_any = jnp.ones(gradient.shape, bool)
    unbounded, _, _ = _downhill(gradient, hessian, is_any)
    kept = jnp.clip(unbounded, *within)
    is_stopped = (kept != unbounded) & (gradient * unbounded <= 0)
    kept = jnp.where(is_stopped, kept, 0)
    rest, is_saddle, is_flat = _downhill(gradient + dot(hessian, kept), hessian, ~is_stopped)
    gain = jnp.where(is_saddle, jnp.inf, jnp.abs(dot(gradient, kept + rest)) / 2)

    def allowed(change: Array) -> Array:
        change = jnp.clip(change, *within)
        return change / jnp.maximum(jnp.max(jnp.abs(change) / longest), 1)

    # Once it has been cut short, Newton's step may lead uphill. The step from the Hessian's
    # diagonal alone never does.
    change = allowed(kept + rest)
    apart = allowed(_downhill(gradient, jnp.diag(jnp.diagonal(hessian)), is_any)[0] / len(gradient))
    rise = total._replace(value=0 * gain).at
    change = jnp.where((rise(apart) < rise(change)) | (dot(gradient, change) > 0), apart, change)

    below, above = change - room.lower, room.upper - change
    distance = jnp.minimum(below, above)
    cost = distance * (jnp.abs(gradient) + distance * jnp.abs(jnp.diagonal(hessian)) / 2)
    side = jnp.where((cost < tolerance) & ~is_flat, jnp.where(below < above, -1, 1), 0)
    return SharedStep(change, gain, side.astype(jnp.int8), is_flat)


@jax.jit
def inverse_root(hessian: Array, interior: Array) -> Array:
    """A matrix that times its transpose is the inverse of `hessian` in the `interior` variables.

    The other rows are zero. Directions of negligible curvature are left out, and a negative
    curvature counts by its size.
    """
    model, units = _factored(0 * hessian[0], hessian, interior)
    lengths = jnp.where(_is_flat(model), 0, jnp.abs(model.curvatures) ** -0.5)
    return jnp.where(interior[:, None], units[:, None] * model.directions.T * lengths[None], 0)
