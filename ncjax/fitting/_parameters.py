"""The parameters of a family, and their layout as one vector."""

import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncjax.distributions._constraints import POSITIVE, REAL, UNIT, Interval


class Kind(enum.Enum):
    LOCATION = enum.auto()
    SLOPE = enum.auto()
    SCALE = enum.auto()
    TRIANGLE = enum.auto()
    BETA = enum.auto()
    DEGREES = enum.auto()


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    kind: Kind
    allowed: Interval = REAL
    bounds: tuple[float, float] = (-math.inf, math.inf)
    # What no bound stands for, where the search cannot go to the end of the allowed range.
    widest: tuple[float, float] | None = None
    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def scale(name: str) -> Parameter:
    return Parameter(name, Kind.SCALE, POSITIVE, (0, math.inf))


LOC = Parameter("loc", Kind.LOCATION)
SCALE = scale("scale")
BETA = Parameter("beta", Kind.BETA, UNIT, (0, 1))


class Layout(tuple[Parameter, ...]):
    """Parameters whose entries lie end to end along the last axis of an array."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self)

    def named(self, *kinds: Kind) -> list[str]:
        return [parameter.name for parameter in self if parameter.kind in kinds]

    def mask(self, *wanted: Kind | str) -> np.ndarray:
        """The entries of the parameters with these kinds or names."""
        chosen = [p.kind in wanted or p.name in wanted for p in self]
        return np.repeat(chosen, [parameter.size for parameter in self])

    def unpack(self, vector: Any) -> dict[str, Any]:
        ends = np.cumsum([parameter.size for parameter in self]).tolist()
        return {
            p.name: vector[..., end - p.size : end].reshape(vector.shape[:-1] + p.shape)
            for p, end in zip(self, ends, strict=True)
        }

    def pack(self, named: Mapping[str, Any], xp: Any, batch: tuple[int, ...] = ()) -> Any:
        parts = (
            xp.broadcast_to(named[p.name], batch + p.shape).reshape(*batch, p.size) for p in self
        )
        return xp.concatenate(list(parts), axis=-1)
