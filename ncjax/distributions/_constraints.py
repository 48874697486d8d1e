"""The ranges of parameters: an error when concrete, a mask under tracing."""

import dataclasses
import math
from typing import Any

import numpy as np

from ncjax.runtime._trees import is_traced


@dataclasses.dataclass(frozen=True)
class Interval:
    lower: float
    upper: float
    closed: bool = False

    def contains(self, value: Any) -> Any:
        if self.closed:
            return (value >= self.lower) & (value <= self.upper)
        return (value > self.lower) & (value < self.upper)

    def check(self, name: str, value: Any) -> None:
        if not is_traced(value):
            value = np.asarray(value, dtype=float)
            require(self.contains(value), f"{name} must be in {self}", value)

    def __str__(self) -> str:
        ends = f"{self.lower:g}, {self.upper:g}"
        return f"[{ends}]" if self.closed else f"({ends})"


def require(holds: np.ndarray, rule: str, value: np.ndarray) -> None:
    """Raise a ValueError that shows the first value to break the rule."""
    if not np.all(holds):
        index = tuple(np.argwhere(~holds)[0].tolist())
        place = f" at index {list(index)}" if index else ""
        raise ValueError(f"{rule}, but is {np.broadcast_to(value, np.shape(holds))[index]}{place}")


def check_integrable(name: str, value: Any, above: float, beta: Any) -> None:
    """Without its cut-off, the power law must fall fast enough by itself."""
    if not is_traced(value, beta):
        value = np.asarray(value, dtype=float)
        holds = (value > above) | (np.asarray(beta) > 0)
        require(holds, f"{name} must be in ({above:g}, inf) where beta is 0", value)


REAL = Interval(-math.inf, math.inf)
POSITIVE = Interval(0, math.inf)
UNIT = Interval(0, 1, closed=True)
