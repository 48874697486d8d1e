"""A model's parameters, and their layout as one vector."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT, Interval
from ncjax.optimize._coordinates import Bounds

# Parameters by name. Each has its own shape, after any batch axes.
Params = dict[str, Array]
# A parameter's name, and an index within that parameter.
Entry = tuple[str, tuple[int, ...]]


class Kind(enum.Enum):
    """What a parameter does, which decides its units and the coordinates of its search."""

    LOCATION = enum.auto()  # Shifts and scales with the data.
    SLOPE = enum.auto()  # In the data's units over a covariate's.
    SCALE = enum.auto()  # Positive, in the data's units.
    SCALE_SLOPE = enum.auto()  # A slope of every scale's logarithm, per unit of a covariate.
    VARIANCE = enum.auto()  # Positive, in the square of the data's units.
    SCALE_MATRIX = enum.auto()  # Lower triangular, each row in its component's units.
    CUT_OFF = enum.auto()  # β: no units, and the likelihood is smooth only in its root at zero.
    DEGREES = enum.auto()  # The power of a tail: no units, and it matters less as it grows.
    SHAPE = enum.auto()  # Any other number without units, between finite bounds.
    UNKNOWN = enum.auto()  # A parameter of a user's model or curve. The search measures its units.


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One named parameter.

    Attributes:
        name: The parameter's key in `params`, `fixed`, `bounds` and `init`.
        kind: The parameter's role, which decides its units and the coordinates of its search.
        allowed: The values at which the parameter may be fixed.
        bounds: The default bounds of the search.
        widest: What a bound of None stands for, if that is wider than `bounds`.
        shape: The parameter's shape for one series.
        boundable: Whether the search can keep the parameter within bounds. Any parameter can be
            fixed.
    """

    name: str
    kind: Kind
    allowed: Interval = REAL
    bounds: tuple[float, float] = (-math.inf, math.inf)
    widest: tuple[float, float] | None = None
    shape: tuple[int, ...] = ()
    boundable: bool = True

    @property
    def size(self) -> int:
        """How many scalars the parameter holds for one series: the product of its `shape`."""
        return math.prod(self.shape)

    @property
    def plain_value(self) -> np.ndarray:
        """A placeholder value, of the parameter's shape, for building a law without estimates.

        For a built-in family it is valid whatever the other parameters are.
        """
        if self.kind is Kind.SCALE_MATRIX:
            return np.eye(self.shape[0])
        by_kind = {Kind.DEGREES: 3.0, Kind.SHAPE: sum(self.bounds) / 2}
        return np.full(self.shape, by_kind.get(self.kind, 0.5))

    @property
    def may_be_zero(self) -> bool:
        """Whether a z test of zero makes sense: zero lies strictly inside the allowed range.

        Always False for degrees of freedom and for a scale matrix.
        """
        is_signed = self.allowed.lower < 0 < self.allowed.upper
        return is_signed and self.kind not in (Kind.DEGREES, Kind.SCALE_MATRIX)


def scale_parameter(name: str) -> Parameter:
    """A scale parameter of this name: a positive number in the data's units."""
    return Parameter(name, Kind.SCALE, allowed=POSITIVE, bounds=(0, math.inf))


def shape_parameter(name: str, lower: float, upper: float) -> Parameter:
    """A shape parameter without units, in which the likelihood is smooth between finite bounds."""
    allowed = Interval(lower, upper, closed=True)
    return Parameter(name, Kind.SHAPE, allowed=allowed, bounds=(lower, upper))


LOC = Parameter("loc", Kind.LOCATION)
SCALE = scale_parameter("scale")
BETA = Parameter("beta", Kind.CUT_OFF, allowed=UNIT, bounds=(0, 1))


class Layout(tuple[Parameter, ...]):
    """Parameters whose entries lie end to end along the last axis of an array."""

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in order."""
        return tuple(parameter.name for parameter in self)

    def find(self, name: str) -> Parameter:
        """The parameter of this name."""
        return self[self.names.index(name)]

    @functools.cached_property
    def entries(self) -> tuple[Entry, ...]:
        """Each scalar in the flat parameter vector, as (parameter name, index within it)."""
        return tuple((p.name, index) for p in self for index in np.ndindex(p.shape))

    def named(self, *kinds: Kind) -> list[str]:
        """The names of the parameters of these kinds."""
        return [parameter.name for parameter in self if parameter.kind in kinds]

    def mask(self, *wanted: Kind | str) -> np.ndarray:
        """A boolean mask over the flat parameter vector, true for the `wanted` kinds or names."""
        chosen = np.array([p.kind in wanted or p.name in wanted for p in self])
        return chosen.repeat([parameter.size for parameter in self])

    def unpack(self, vector: Array) -> Params:
        """Split flat parameter vectors, (..., entries), into a dict of arrays by parameter name.

        Each array has the leading axes and then its parameter's shape. NumPy input stays NumPy.
        """
        ends = itertools.accumulate(parameter.size for parameter in self)
        return {
            p.name: vector[..., end - p.size : end].reshape(vector.shape[:-1] + p.shape)
            for p, end in zip(self, ends, strict=True)
        }

    def pack(
        self, params: Mapping[str, ArrayLike], batch: tuple[int, ...] = (), xp: ModuleType = jnp
    ) -> Array:
        """Join parameters, given by name, into flat vectors of shape (*batch, entries).

        Each parameter is first broadcast to `batch`. `xp` is NumPy or `jax.numpy`.
        """
        parts = [
            xp.broadcast_to(params[p.name], batch + p.shape).reshape(*batch, p.size) for p in self
        ]
        return xp.concatenate(parts, axis=-1)


class Constraints(NamedTuple):
    """The caller's `fixed`, `bounds` and `init` for a batch. Every field is (series, entries).

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds, which equal the lower for a fixed entry.
        init: The starts, or NaN where the model is to choose.
    """

    lower: Array
    upper: Array
    init: Array

    @property
    def bounds(self) -> Bounds:
        """The lower and upper bounds, without the starts."""
        return Bounds(lower=self.lower, upper=self.upper)
