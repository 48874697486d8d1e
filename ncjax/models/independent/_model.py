"""The model of independent draws from one univariate law."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._model import BaseModel, Design, Start
from ncjax.models._observations import Observations
from ncjax.models._parameters import Constraints, Kind, Params
from ncjax.models._series import Series
from ncjax.models.independent._clusters import find_clusters
from ncjax.models.independent._problem import IndependentProblem
from ncjax.models.independent._regression import RegressionModel
from ncjax.models.independent._restarts import Restart
from ncjax.optimize._coordinates import Bounds
from ncjax.runtime._trees import is_traced


@dataclasses.dataclass(frozen=True)
class StartRule:
    """How to make a `Start` from a series.

    Attributes:
        guess: Gives the starting parameters for a series, in its standard units.
        held: The parameters that stay fixed until the best start has been chosen.
        only_below: The rule is used only if the bounds let the degrees of freedom go below this.
        is_last_resort: Whether a long series tries this start only if the others lead to no full
            maximum.
    """

    guess: Callable[[Series], Mapping[str, ArrayLike]]
    held: tuple[str, ...] = ()
    only_below: float = math.inf
    is_last_resort: bool = False


@dataclasses.dataclass(frozen=True)
class IndependentModel(BaseModel):
    """Independent draws from the law `constructor(**params)`.

    Attributes:
        constructor: Builds the law from its parameters, by name.
        start_rules: The rules for the starts. With several, the full search starts from the best
            point that they lead to.
        restarts: Further starts, for a series that may have several maxima.
        problem_type: The likelihood: the plain one, or a fast path that suits the law.
        has_poles: Whether the likelihood can grow without limit as the scale vanishes.
        typical_df: A typical value of the power law's degrees of freedom. The larger they are, the
            larger the β at which the cut-off shows, and the search spaces β accordingly.
        log_sharpness: For a law whose centre narrows with its shape, a function of the parameters
            that gives about minus the log of that width at a scale of one. A free scale follows it
            as the shape moves, which straightens the likelihood's valley.
        constrained: The locations and scales that the caller fixed or bounded.
        order: For one of a sequence of families such as NC(n), the function from n to its model,
            and n. The function must take a traced n too, so that all can share a program.
    """

    constructor: Callable[..., UnivariateDistribution]
    start_rules: tuple[StartRule, ...]
    restarts: tuple[Restart, ...] = ()
    problem_type: type[IndependentProblem] = IndependentProblem
    has_poles: bool = True
    typical_df: float | Array = 1.0
    log_sharpness: Callable[[Params], Array] | None = None
    constrained: frozenset[str] = frozenset()
    order: tuple[Callable[[int | Array], "IndependentModel"], int] | None = None

    @property
    def has_free_scales(self) -> bool:
        """Whether the caller has neither fixed nor bounded any scale."""
        return self.constrained.isdisjoint(self.layout.named(Kind.SCALE))

    @property
    def tied_sides(self) -> tuple[int, int] | None:
        """The indices of `left_scale` and `right_scale` among the parameters, if a start ties them.

        A start ties the two by holding the right scale, which then moves with the left. Returns
        None if no start does.
        """
        if not any("right_scale" in rule.held for rule in self.start_rules):
            return None
        return self.layout.names.index("left_scale"), self.layout.names.index("right_scale")

    def for_design(self, design: Design) -> BaseModel:
        if not design.has_covariates:
            return self
        return RegressionModel.of(self, design.covariates, design.scale_covariates)

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        rules, layout = self.start_rules, self.layout
        if constrained.isdisjoint(layout.named(Kind.DEGREES)):
            rules = tuple(rule for rule in rules if rule.only_below == math.inf)
        elif not is_traced(constraints.lower):
            least = np.nanmin(constraints.lower[:, layout.mask(Kind.DEGREES)], initial=0)
            rules = tuple(rule for rule in rules if least < rule.only_below)
        if not constrained.isdisjoint(layout.named(Kind.SCALE)):
            rules = tuple(rule for rule in rules if not rule.is_last_resort)
        # Shapes always have bounds, so constraining them needs no other program.
        shapes = set(layout.named(Kind.CUT_OFF, Kind.DEGREES, Kind.SHAPE))
        if shapes and shapes <= initialised:
            rules = rules[:1]
        return dataclasses.replace(self, start_rules=rules, constrained=constrained - shapes)

    def template(self) -> tuple["IndependentModel", tuple[float, ...]]:
        if self.order is None:
            return self, ()
        of_order, n = self.order
        return dataclasses.replace(of_order(1), constrained=self.constrained), (n,)

    def with_constants(self, constants: Array) -> "IndependentModel":
        if self.order is None:
            return self
        return dataclasses.replace(self.order[0](constants[0]), constrained=self.constrained)

    def distribution(self, params: Params) -> UnivariateDistribution:
        return self.constructor(**params)

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """Centre and scale one series for the search, and compute its summary statistics.

        A constant series is marked degenerate, unless every scale is fixed or is shared with other
        series, since its likelihood then has a maximum. That exception is not made for censored
        data or a law on x ≥ 0.
        """
        series = super().prepare(observations, bounds)
        if self.has_free_scales or self.one_sided or observations.is_censored:
            return series
        is_scale, units = self.layout.mask(Kind.SCALE), series.observations.units
        assert units is not None
        is_kept = series.degenerate & ~jnp.any(bounds.free & is_scale)
        spread = jnp.where(is_kept, jnp.max(bounds.lower[is_scale]), units.spread)
        return series._replace(
            observations=series.observations.in_units(units._replace(spread=spread)),
            degenerate=series.degenerate & ~is_kept,
        )

    def problem(self, series: Series, bounds: Bounds) -> IndependentProblem:
        # A positive lower bound on every scale, or on β, removes the poles.
        positive = bounds.lower > 0
        scales, cut_off = (self.layout.mask(kind) for kind in (Kind.SCALE, Kind.CUT_OFF))
        guarded = jnp.all(positive | ~scales) | jnp.any(positive & cut_off)
        if self.one_sided:  # A pole needs a value of 0. Otherwise a vanishing scale is a gamma law.
            guarded |= series.tied_share == 0
        return self.problem_type(
            model=self,
            series=series,
            may_collapse=self.has_poles & ~guarded,
            clusters=find_clusters(series) if self.restarts else None,
        )

    def starts(self, series: Series) -> list[Start]:
        return [
            Start(rule.guess(series), rule.held, rule.is_last_resort) for rule in self.start_rules
        ]
