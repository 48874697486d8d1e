"""`GarchModel`: the `BaseModel` through which `garch.fit` estimates a `Garch`."""

import dataclasses
import math
from collections.abc import Collection
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._constraints import NOT_NEGATIVE, POSITIVE, unchecked
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data, Observations
from ncjax.models._parameters import Constraints, Kind, Layout, Parameter, Params, shape_parameter
from ncjax.models._series import Series
from ncjax.models._units import Estimate
from ncjax.models.independent._starts import LARGEST_ORDER
from ncjax.models.volatility._garch import Garch, daily_laws
from ncjax.models.volatility._moves import Moves
from ncjax.models.volatility._problem import GarchProblem
from ncjax.models.volatility._recursion import Dynamics
from ncjax.models.volatility._region import TIED, Region, box, is_empty
from ncjax.models.volatility._shocks import Shock
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._problem import Problem
from ncjax.optimize._schedule import Stage
from ncjax.optimize._search import solve
from ncjax.optimize._solution import Solution
from ncjax.optimize._status import Status
from ncjax.runtime._trees import is_traced

# With a leverage of −arch, the persistence allows an arch of 2.
RECURSION = (
    Parameter("mu", Kind.LOCATION),
    Parameter("omega", Kind.VARIANCE, allowed=NOT_NEGATIVE, bounds=(0, math.inf)),
    shape_parameter("arch", 0, 2),
    shape_parameter("garch", 0, 1),
)
LEVERAGE = shape_parameter("leverage", -2, 2)
# The variance before the first day, where the caller gives it. It is always fixed, and comes last.
START = Parameter("start", Kind.VARIANCE, allowed=POSITIVE, bounds=(0, math.inf))
# A free omega stays positive. This, in squared median deviations, is as good as zero.
LEAST_OMEGA = 1e-12


@dataclasses.dataclass(frozen=True)
class GarchModel(BaseModel):
    """The model that fits GARCH(1,1), or GJR if the layout has a leverage.

    Attributes:
        shock: The family of the shocks.
        garch_first: Whether the search's `Region` chooses `garch` before `arch` and `leverage`.
    """

    shock: Shock
    garch_first: bool = True

    @classmethod
    def of(cls, shock: Shock, leverage: bool) -> Self:
        """The model with this family of shocks: GJR if `leverage`, and otherwise GARCH(1,1)."""
        layout = Layout((*RECURSION, *[LEVERAGE] * leverage, *shock.parameters))
        name = f"{'gjr' if leverage else 'garch'}-{shock.name}"
        return cls(name=name, layout=layout, shock=shock)

    @property
    def is_ordered(self) -> bool:
        return True

    @property
    def fits_series_singly(self) -> bool:
        """Whether a CPU should fit one series at a time, and not several side by side: always true.

        The variance recursion gains little from vectorising across series, and series differ widely
        in how many Newton steps they need.
        """
        return True

    def with_parameters(self, names: Collection[str]) -> "GarchModel":
        if START.name not in names:
            return self
        return dataclasses.replace(self, layout=Layout((*self.layout, START)))

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        if (constrained or initialised) and not is_traced(constraints):
            given = np.isnan(constraints.init) | ~constraints.bounds.free
            started = Bounds._make(np.where(given, e, constraints.init) for e in constraints.bounds)
            for bounds, options in ((constraints.bounds, "fixed and bounds"), (started, "init")):
                if np.any(is_empty(self.layout, bounds)):
                    raise ValueError(
                        f"{options} must allow arch + leverage/2 + garch <= 1 "
                        "and arch + leverage >= 0"
                    )
        garch_first = "garch" in constrained or constrained.isdisjoint(TIED)
        return dataclasses.replace(self, garch_first=garch_first)

    def template(self) -> tuple["GarchModel", tuple[float, ...]]:
        if self.shock.base != "nc":
            return self, ()
        first = self.of(dataclasses.replace(self.shock, order=1), LEVERAGE in self.layout)
        first = dataclasses.replace(first, garch_first=self.garch_first)
        return first.with_parameters(self.layout.names), (float(self.shock.order),)

    def with_constants(self, constants: Array) -> "GarchModel":
        if self.shock.base != "nc":
            return self
        return dataclasses.replace(self, shock=dataclasses.replace(self.shock, order=constants[0]))

    def distribution(self, params: Params) -> Garch:
        """The `Garch` with these parameters, which may include a `start`.

        It is not checked here: `for_constraints` checks the constraints that join the parameters.
        """
        with unchecked():
            given = {name: params[name] for name in (*Dynamics._fields, "start") if name in params}
            return Garch(self.shock.law(params), **given)

    def initial_state(self, distribution: Garch) -> Params:
        return {} if distribution.start is None else {"start": distribution.start}

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        series = super().prepare(observations, bounds)
        return series._replace(invalid=series.invalid | is_empty(self.layout, bounds))

    def problem(self, series: Series, bounds: Bounds) -> GarchProblem:
        region = Region(layout=self.layout, bounds=bounds, garch_first=self.garch_first)
        return GarchProblem(self, series, region, Moves.of(series.observations))

    def searched(self, bounds: Bounds) -> Bounds:
        lower, upper = box(self.layout, bounds)
        is_zero = self.layout.mask(Kind.VARIANCE)[None] & (lower == 0)
        return Bounds(jnp.where(is_zero, jnp.minimum(LEAST_OMEGA, upper), lower), upper)

    def maximise(
        self,
        series: Series,
        problems: Problem,
        constraints: Constraints,
        screened: Array,
        settings: SearchSettings,
    ) -> Solution:
        starts = jax.vmap(lambda own, init: own.start(0, init))(problems, constraints.init)
        stages, bounds = [Stage(starts, self.layout.mask())], self.searched(constraints.bounds)
        # Local maxima differ in the recursion's parameters, so only a start for those picks one.
        recursion = self.layout.mask("omega", "arch", "garch", "leverage")
        unguided = jnp.all(jnp.isnan(constraints.init) | ~recursion[None], axis=1)
        return solve(problems, bounds, stages, screened, unguided, settings)

    def finished(self, problem: Problem, estimate: Estimate) -> Estimate:
        assert isinstance(problem, GarchProblem)
        found, region = estimate.solution, problem.region
        values = region.parameters(found.values)
        # A parameter that a constraint ties to others moves with them, so has a standard error.
        jacobian = jnp.where(found.interior[None], jax.jacfwd(region.parameters)(found.values), 0)
        interior, (lower, upper) = jnp.any(jacobian != 0, axis=1), region.bounds
        side = jnp.where(values == lower, -1, jnp.where(values == upper, 1, 0))
        is_stuck = jnp.any(region.bounds.free & ~interior) & (found.status == Status.CONVERGED)
        solution = found._replace(
            values=values,
            side=jnp.where(interior, 0, side).astype(found.side.dtype),
            interior=interior,
            covariance_root=jnp.sum(jacobian[..., None] * found.covariance_root[None], axis=1),
            status=jnp.where(is_stuck, jnp.int32(Status.BOUNDARY), found.status),
        )
        presample = problem.presample(self.layout.unpack(values))
        return estimate._replace(solution=solution, presample=presample)

    @property
    def remedy_for_collapse(self) -> str:
        return (
            "mark stale days, on which the price hardly moved, with NaN. "
            "Failing that, give omega a lower bound, which then decides the forecast"
        )

    def laws(self, params: Params, data: Data) -> UnivariateDistribution:
        return daily_laws(self.distribution(params), data.values)

    def simulate(self, params: Params, key: Array, draws: int, blank: Data) -> np.ndarray:
        return np.array(self.distribution(params).sample(key, blank.values.shape[1], draws))


_BASES = [("t", 0), ("normal-t", 0), *(("nc", n) for n in range(1, LARGEST_ORDER + 1))]
_SHOCKS = [Shock("normal"), *(Shock(*base, skewed) for base in _BASES for skewed in (False, True))]
_MODELS = {(s.name, flag): GarchModel.of(s, flag) for s in _SHOCKS for flag in (False, True)}
GARCH_MODELS = tuple(_MODELS.values())


def find_garch(family: str, leverage: bool = False) -> GarchModel:
    """The GARCH model with shocks of this family, or GJR if `leverage`. An unknown name raises."""
    if not isinstance(leverage, bool | np.bool_):
        raise TypeError(
            f"leverage must be True or False, not {leverage!r}: give a value in fixed or init"
        )
    if not isinstance(family, str) or (family, leverage) not in _MODELS:
        raise ValueError(
            f"GARCH has no shocks of the family {family!r}: use 'normal'; or 't', 'nc1' to "
            f"'nc{LARGEST_ORDER}' or 'normal-t', each of which may have the prefix 'two-piece-'"
        )
    return _MODELS[family, bool(leverage)]
