"""The families that can be fitted, by name."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from ncjax.distributions._constraints import POSITIVE, REAL
from ncjax.distributions._double_t import DoubleT
from ncjax.distributions._exp_lomax import ExpLomax
from ncjax.distributions._multivariate import MultivariateNC, MultivariateNormalT
from ncjax.distributions._nc import NC
from ncjax.distributions._normal_t import DEGREES, NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.distributions._two_piece import TwoPiece
from ncjax.fitting import _starts
from ncjax.fitting._parameters import BETA, LOC, SCALE, Kind, Layout, Parameter, scale
from ncjax.fitting._radius import Radius

LARGEST_ORDER = 100
# The t's upper bound is the N-t's, so that the N-t contains every t that a fit can return.
STUDENT_DF = Parameter("df", Kind.DEGREES, POSITIVE, (0.05, 200), (1e-3, 1e6))
NORMAL_T_DF = Parameter("df", Kind.DEGREES, DEGREES, (-1, 200), (-19, 1e6))
GAMMA = Parameter("gamma", Kind.DEGREES, REAL, (0, 200), (-100, 1e6))
# At its upper bound a factor of the double t is as good as Gaussian.
FACTOR_DF = dataclasses.replace(STUDENT_DF, bounds=(0.05, 1000))


@dataclasses.dataclass(frozen=True)
class Stage:
    """A start, and the parameters that stay at it while the others are fitted."""

    start: Callable[[Any], _starts.Start]
    held: tuple[str, ...] = ()
    # The stage is run only if the bounds let the degrees of freedom go below this.
    only_below: float = math.inf


@dataclasses.dataclass(frozen=True)
class Family:
    """A law to fit. With several stages, the full fit starts from the best of them."""

    name: str
    constructor: Callable[..., Any]
    parameters: tuple[Parameter, ...]
    stages: tuple[Stage, ...]
    # About 2γ: the weight of the power law against the cut-off, which spaces β evenly.
    beta_warp: float = 1.0
    # Whether the likelihood can have a pole where the scale vanishes.
    has_poles: bool = True
    # A multivariate law's family of Mahalanobis distances.
    radial: "Family | None" = None

    @property
    def layout(self) -> Layout:
        return Layout(self.parameters)

    @property
    def one_sided(self) -> bool:
        return "loc" not in self.layout.names

    def law(self, named: Mapping[str, Any]) -> Any:
        return self.constructor(**{name: named[name] for name in named if name != "coef"})

    def with_slopes(self, count: int) -> "Family":
        slopes = Parameter("coef", Kind.SLOPE, shape=(count,))
        return dataclasses.replace(self, parameters=(*self.parameters, slopes))


def _at_power(gamma: float, *held: str) -> Stage:
    return Stage(functools.partial(_starts.normal_t_start, gamma), held)


def _nc(n: int) -> Family:
    law = functools.partial(NC, n)
    return Family(f"nc{n}", law, (LOC, SCALE, BETA), (_at_power(n),), 2 * n - 1)


def _two_piece(base: Family) -> Family:
    def law(left_scale: Any, right_scale: Any, **shape: Any) -> TwoPiece:
        return TwoPiece(base.law(shape | {"scale": 1.0}), left_scale, right_scale)

    parameters = (LOC, scale("left_scale"), scale("right_scale"), *base.parameters[2:])
    stages = tuple(
        dataclasses.replace(stage, start=functools.partial(_starts.two_piece_start, stage.start))
        for stage in base.stages
    )
    return Family(f"two-piece-{base.name}", law, parameters, stages, base.beta_warp)


def _multivariate_t(df: Any, loc: Any, scale_tril: Any) -> MultivariateNormalT:
    return MultivariateNormalT(df, 0.0, loc, scale_tril * jnp.sqrt(df)[..., None, None])


@functools.cache
def _multivariate(base: Family, p: int) -> Family:
    law: Callable[..., Any]
    shapes = base.parameters[2:]
    if base.name == "t":
        law, radius = _multivariate_t, lambda scale, df: Radius(p, df, 0.0, scale * jnp.sqrt(df))
    elif base.name == "normal-t":
        law, radius = MultivariateNormalT, functools.partial(Radius, p)
        # Reweighting is sure to climb only while γ ≥ 0.
        shapes = (BETA, dataclasses.replace(NORMAL_T_DF, allowed=REAL, widest=(-p, 1e6)))
    else:
        n = int(base.name[2:])
        law, radius = (
            functools.partial(MultivariateNC, n),
            functools.partial(Radius, p, 2.0 * n - p),
        )
    start = Stage(functools.partial(_starts.radius_start, base.name, p))
    radial = Family(f"radial-{base.name}", radius, (SCALE, *shapes), (start,), base.beta_warp)
    loc = dataclasses.replace(LOC, shape=(p,))
    triangle = Parameter("scale_tril", Kind.TRIANGLE, shape=(p, p))
    return Family(f"mv-{base.name}", law, (loc, triangle, *shapes), (), radial=radial)


_NORMAL_T_STAGES = (
    Stage(_starts.student_as_normal_t, ("beta",)),
    _at_power(1, "df"),
    _at_power(2, "df"),
    Stage(_starts.short_tailed_start, ("df",), only_below=-1),
)
# The double t's likelihood has several maxima, which differ in the wider factor's power.
_DOUBLE_T_STAGES = (
    Stage(functools.partial(_starts.double_t_start, 1, 1000.0)),
    Stage(functools.partial(_starts.double_t_start, 1, 3.0)),
    Stage(functools.partial(_starts.double_t_start, 0.6, 3.0)),
    Stage(functools.partial(_starts.double_t_start, 2, 0.5)),
    Stage(_starts.student_as_double_t, ("df1", "scale1")),
)
_EXP_LOMAX_STAGES = (
    Stage(functools.partial(_starts.exp_lomax_start, 3.0, 0.0), ("beta",)),
    Stage(functools.partial(_starts.exp_lomax_start, 1.0, 0.3), ("gamma",)),
    Stage(functools.partial(_starts.exp_lomax_start, -1.0, 0.5), ("gamma",), only_below=0),
)
_DOUBLE_T = (
    LOC,
    scale("scale1"),
    scale("scale2"),
    dataclasses.replace(FACTOR_DF, name="df1"),
    dataclasses.replace(FACTOR_DF, name="df2"),
)
_NORMAL = functools.partial(NC, 1, 1.0)

_FAMILIES = {
    family.name: family
    for family in (
        Family("normal-t", NormalT, (LOC, SCALE, BETA, NORMAL_T_DF), _NORMAL_T_STAGES, 3),
        Family("t", StudentT, (LOC, SCALE, STUDENT_DF), (Stage(_starts.student_start),)),
        Family("normal", _NORMAL, (LOC, SCALE), (Stage(_starts.normal_start),), has_poles=False),
        Family("double-t", DoubleT, _DOUBLE_T, _DOUBLE_T_STAGES),
        Family("exp-lomax", ExpLomax, (SCALE, BETA, GAMMA), _EXP_LOMAX_STAGES, 2),
    )
}
_NAME = re.compile(r"(two-piece-|mv-|)(nc(?:[1-9][0-9]?|100)|normal-t|t)")


@functools.cache
def _univariate(name: str) -> Family:
    if name.startswith("two-piece-"):
        return _two_piece(_univariate(name.removeprefix("two-piece-")))
    return _FAMILIES.get(name) or _nc(int(name[2:]))


def is_multivariate(name: str) -> bool:
    """Whether the family is; an unknown name raises."""
    if not isinstance(name, str) or not (name in _FAMILIES or _NAME.fullmatch(name)):
        raise ValueError(
            f"unknown family {name!r}: use 'nc1' to 'nc{LARGEST_ORDER}', "
            f"{', '.join(map(repr, _FAMILIES))}, or 'two-piece-' or 'mv-' before an 'nc<n>', "
            "'normal-t' or 't'"
        )
    return name.startswith("mv-")


def find_family(name: str, dimension: int | None = None) -> Family:
    if not is_multivariate(name):
        return _univariate(name)
    if dimension is None:
        raise ValueError(f"this needs a univariate family, not {name!r}")
    return _multivariate(_univariate(name.removeprefix("mv-")), dimension)
