"""Parameters' ranges. A concrete value outside its range raises, and a traced one is masked."""

import contextlib
import contextvars
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.runtime._missing import with_nan
from ncjax.runtime._trees import is_traced

Values = TypeVar("Values", Array, np.ndarray)


_checking = contextvars.ContextVar("checking", default=True)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """A context in which a concrete invalid parameter gives NaN, as a traced one does."""
    token = _checking.set(False)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _checking.reset(token)


def is_checking() -> bool:
    """Whether a concrete invalid parameter raises, so that a costly check is worth making."""
    return _checking.get()


@dataclasses.dataclass(frozen=True)
class Interval:
    """A range of real numbers. NaN lies in none.

    Attributes:
        lower: The lower end, which may be −∞.
        upper: The upper end, which may be ∞.
        closed: Whether both ends belong to the range; otherwise neither does.
    """

    lower: float
    upper: float
    closed: bool = False

    def contains(self, value: Values) -> Values:
        """Whether each element of `value` is in the range, in NumPy for a NumPy array."""
        if self.closed:
            return (value >= self.lower) & (value <= self.upper)
        return (value > self.lower) & (value < self.upper)

    def check(self, name: str, value: ArrayLike) -> None:
        """Raise a ValueError if a concrete value is outside the range. Skip a traced value."""
        if _checking.get() and not is_traced(value):
            value = np.asarray(with_nan(value), dtype=float)
            if not (inside := self.contains(value)).all():
                require(inside, f"{name} must be in {self}", value)

    def __str__(self) -> str:
        ends = f"{self.lower:g}, {self.upper:g}"
        return f"[{ends}]" if self.closed else f"({ends})"


def require(holds: np.ndarray, rule: str, value: np.ndarray) -> None:
    """Raise a ValueError unless `holds` is all true, showing `rule` and the first bad value."""
    if _checking.get() and not np.all(holds):
        index = tuple(np.argwhere(~holds)[0].tolist())
        place = f" at index {list(index)}" if index else ""
        raise ValueError(f"{rule}, but is {np.broadcast_to(value, np.shape(holds))[index]}{place}")


def check_integrable(name: str, value: ArrayLike, above: float, beta: ArrayLike) -> None:
    """Require `value` > `above` where β = 0: with no cut-off, the power must fall fast enough."""
    if not is_traced(value, beta):
        value = np.asarray(value, dtype=float)
        holds = (value > above) | (np.asarray(beta) > 0)
        require(holds, f"{name} must be in ({above:g}, inf) where beta is 0", value)


REAL = Interval(-math.inf, math.inf)
POSITIVE = Interval(0, math.inf)
NOT_NEGATIVE = Interval(0, math.inf, closed=True)
UNIT = Interval(0, 1, closed=True)


def check_level(level: ArrayLike, stacklevel: int = 3) -> None:
    """Refuse a risk measure's level unless it is a probability, and warn of one below ½."""
    Interval(0, 1).check("level, a probability such as 0.99,", level)
    if not is_traced(level) and (least := np.min(np.asarray(level), initial=1)) < 0.5:
        message = (
            f"level is a confidence, and {least:g} gives a loss that is exceeded more often than "
            f"not: for the worst {least:.3g} of outcomes, pass {1 - least:g}"
        )
        warnings.warn(message, stacklevel=stacklevel)


def check_one_level(level: ArrayLike) -> None:
    """Refuse a level that is not a single number, and then apply `check_level`.

    The warning's stack level suits a caller that is decorated with `without_debug_checks`.
    """
    if np.ndim(level):
        raise ValueError(f"level must be one number, but has the shape {np.shape(level)}")
    check_level(level, stacklevel=5)
