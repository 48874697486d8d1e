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
    """A context in which a law accepts a concrete invalid parameter without raising.

    The law's methods then give NaN, as they do for an invalid traced parameter.
    """
    token = _checking.set(False)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _checking.reset(token)


def is_checking() -> bool:
    """Whether a concrete invalid parameter raises an error: true except within `unchecked()`.

    A caller uses this to skip a costly check.
    """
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
        """Raise a ValueError that mentions `name` if any element of `value` is out of range.

        Nothing is checked if `value` is traced, or within `unchecked()`.
        """
        if _checking.get() and not is_traced(value):
            value = np.asarray(with_nan(value), dtype=float)
            if not (inside := self.contains(value)).all():
                require(inside, f"{name} must be in {self}", value)

    def __str__(self) -> str:
        ends = f"{self.lower:g}, {self.upper:g}"
        return f"[{ends}]" if self.closed else f"({ends})"


def require(holds: np.ndarray, rule: str, value: np.ndarray) -> None:
    """Raise a ValueError unless `holds` is all true; within `unchecked()`, do nothing.

    The message shows `rule`, and the first element of `value` at which `holds` is false.
    """
    if _checking.get() and not np.all(holds):
        index = tuple(np.argwhere(~holds)[0].tolist())
        place = f" at index {list(index)}" if index else ""
        raise ValueError(f"{rule}, but is {np.broadcast_to(value, np.shape(holds))[index]}{place}")


def check_integrable(name: str, value: ArrayLike, above: float, beta: ArrayLike) -> None:
    """Raise a ValueError unless the parameter `value` exceeds `above` wherever `beta` is 0.

    At `beta` = 0 a density's tail is a pure power, which must fall fast enough to be integrable.
    Nothing is checked if either array is traced, or within `unchecked()`.
    """
    if not is_traced(value, beta):
        value = np.asarray(value, dtype=float)
        holds = (value > above) | (np.asarray(beta) > 0)
        require(holds, f"{name} must be in ({above:g}, inf) where beta is 0", value)


REAL = Interval(-math.inf, math.inf)
POSITIVE = Interval(0, math.inf)
NOT_NEGATIVE = Interval(0, math.inf, closed=True)
UNIT = Interval(0, 1, closed=True)


def check_level(level: ArrayLike, stacklevel: int = 3) -> None:
    """Raise a ValueError unless a risk measure's confidence `level` is in (0, 1).

    Warn if it is below ½, since the caller probably passed the tail's probability. A traced level
    is not checked. `stacklevel` sets the frame that the warning blames.
    """
    Interval(0, 1).check("level, a probability such as 0.99,", level)
    if not is_traced(level) and (least := np.min(np.asarray(level), initial=1)) < 0.5:
        message = (
            f"level is a confidence, and {least:g} gives a loss that is exceeded more often than "
            f"not: for the worst {least:.3g} of outcomes, pass {1 - least:g}"
        )
        warnings.warn(message, stacklevel=stacklevel)


def check_one_level(level: ArrayLike) -> None:
    """Raise a ValueError unless a risk measure's confidence `level` is one number in (0, 1).

    Warn if it is below ½. Of a traced level, only the shape is checked. The warning's stack level
    suits a caller that is decorated with `without_debug_checks`.
    """
    if np.ndim(level):
        raise ValueError(f"level must be one number, but has the shape {np.shape(level)}")
    check_level(level, stacklevel=5)
