"""The families that can be fitted, by name."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable

from ncjax.distributions._base import Distribution
from ncjax.distributions._constraints import POSITIVE
from ncjax.distributions._nc import NC
from ncjax.distributions._normal_t import DEGREES, NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.fitting import _starts
from ncjax.fitting._parameters import BETA, LOC, SCALE, Kind, Parameter
from ncjax.fitting._sample import Sample

LARGEST_ORDER = 100
# The t's upper bound is the N-t's, so that the N-t contains every t that a fit can return.
STUDENT_DF = Parameter("df", Kind.DEGREES, POSITIVE, (0.05, 200), (1e-3, 1e6))
NORMAL_T_DF = Parameter("df", Kind.DEGREES, DEGREES, (-1, 200), (-19, 1e6))


@dataclasses.dataclass(frozen=True)
class Stage:
    """A start, and the parameters that stay at it while the others are fitted."""

    start: Callable[[Sample], _starts.Start]
    held: tuple[str, ...] = ()
    # The stage is run only if the bounds let df go below this.
    only_below: float = math.inf


@dataclasses.dataclass(frozen=True)
class Family:
    """A law to fit. With several stages, the full fit starts from the best of them."""

    name: str
    law: Callable[..., Distribution]
    parameters: tuple[Parameter, ...]
    stages: tuple[Stage, ...]
    # About 2γ: the weight of the power law against the Gaussian, which spaces β evenly.
    beta_warp: float = 1.0
    # Whether the likelihood can have a pole where the scale vanishes.
    has_poles: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)


def _at_power(gamma: float, *held: str, only_below: float = math.inf) -> Stage:
    return Stage(functools.partial(_starts.normal_t_start, gamma), held, only_below)


def _nc(n: int) -> Family:
    law = functools.partial(NC, n)
    return Family(f"nc{n}", law, (LOC, SCALE, BETA), (_at_power(n),), 2 * n - 1)


_NESTED_IN_NORMAL_T = (
    Stage(_starts.student_as_normal_t, ("beta",)),
    _at_power(1, "df"),
    _at_power(2, "df"),
    Stage(lambda sample: _starts.normal_start(sample) | {"beta": 0.8, "df": -3.0}, ("df",), -1),
)

_FAMILIES = {
    family.name: family
    for family in (
        Family("normal-t", NormalT, (LOC, SCALE, BETA, NORMAL_T_DF), _NESTED_IN_NORMAL_T, 3),
        Family("t", StudentT, (LOC, SCALE, STUDENT_DF), (Stage(_starts.student_start),)),
        Family("normal", functools.partial(NC, 1, 1.0), (LOC, SCALE), (Stage(_starts.normal_start),), has_poles=False),
    )
}


@functools.cache
def _find(name: str) -> Family | None:
    order = re.fullmatch(r"nc([1-9][0-9]*)", name)
    if order and int(order[1]) <= LARGEST_ORDER:
        return _nc(int(order[1]))
    return _FAMILIES.get(name)


def find_family(name: str) -> Family:
    family = _find(name) if isinstance(name, str) else None
    if family is None:
        known = ", ".join(map(repr, _FAMILIES))
        raise ValueError(f"unknown family {name!r}: use 'nc1' to 'nc{LARGEST_ORDER}', {known}")
    return family
