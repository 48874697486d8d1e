"""The parameters of a family, and how each changes with the data's units."""

import dataclasses
import enum
import math
from typing import Any

import numpy as np

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT, Interval


class Kind(enum.Enum):
    LOCATION = enum.auto()
    SCALE = enum.auto()
    BETA = enum.auto()
    DEGREES = enum.auto()


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    kind: Kind
    allowed: Interval
    bounds: tuple[float, float]
    # What no bound stands for, where the search cannot go to the end of the allowed range.
    widest: tuple[float, float] | None = None


LOC = Parameter("loc", Kind.LOCATION, REAL, (-math.inf, math.inf))
SCALE = Parameter("scale", Kind.SCALE, POSITIVE, (0, math.inf))
BETA = Parameter("beta", Kind.BETA, UNIT, (0, 1))


def of_kind(parameters: tuple[Parameter, ...], *kinds: Kind) -> np.ndarray:
    return np.array([parameter.kind in kinds for parameter in parameters])


def units(parameters: tuple[Parameter, ...], centre: Any, spread: Any) -> tuple[Any, Any]:
    """The offset and factor that take standardised parameters to the data's units."""
    xp = centre.__array_namespace__()
    rank = (None,) * centre.ndim
    shifts = of_kind(parameters, Kind.LOCATION)[rank]
    stretches = of_kind(parameters, Kind.LOCATION, Kind.SCALE)[rank]
    return xp.where(shifts, centre[..., None], 0), xp.where(stretches, spread[..., None], 1)
