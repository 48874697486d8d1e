"""The interface between `fit` and whatever is fitted."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import unchecked
from ncjax.models._host_units import standardise_on_host
from ncjax.models._observations import Data, Observations, StandardUnits
from ncjax.models._parameters import Constraints, Kind, Layout, Params
from ncjax.models._series import Series, standardise
from ncjax.models._units import Estimate
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import Limits
from ncjax.optimize._problem import Problem
from ncjax.optimize._schedule import Stage
from ncjax.optimize._search import solve
from ncjax.optimize._solution import Solution
from ncjax.runtime._trees import STATIC, pytree


class Design(NamedTuple):
    """What a call's data consist of, whatever their size.

    Attributes:
        event_shape: The shape of one observation.
        covariates: How many covariates the location has.
        censored: Whether there are censoring codes.
        scale_covariates: How many the scale has.
    """

    event_shape: tuple[int, ...] = ()
    covariates: int = 0
    censored: bool = False
    scale_covariates: int = 0

    @property
    def has_covariates(self) -> bool:
        """Whether there are any, of either kind."""
        return bool(self.covariates or self.scale_covariates)


@pytree
class Start:
    """Where a search starts, for one series.

    Attributes:
        params: Every parameter, in the series' standard units.
        held: With several starts, the parameters that stay put until the best has been chosen.
        is_last_resort: Whether a long series tries it only if the others lead to no full maximum.
    """

    params: Mapping[str, ArrayLike]
    held: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    is_last_resort: bool = dataclasses.field(default=False, metadata=STATIC)


@dataclasses.dataclass(frozen=True)
class Model(abc.ABC):
    """Something to fit by maximum likelihood.

    A model holds no data, and is hashable: equal models share a compiled program. A new one states
    `distribution`, `starts` and `problem`. The other methods default to those of independent draws
    whose parameters follow a change of the data's units as their kinds say.

    Attributes:
        name: The `family` that `fit` knows it by.
        layout: Its parameters, in order.
        one_sided: Whether it is for values of at least zero, so that a negative one is invalid.
    """

    # The rank of one observation: 0 for numbers and 1 for vectors.
    event_rank: ClassVar[int] = 0
    # Whether a CPU is quicker with one series at a time than with several in step.
    steps_alone: ClassVar[bool] = False
    # Whether the observations' order in time matters.
    is_ordered: ClassVar[bool] = False
    name: str
    layout: Layout
    one_sided: bool = dataclasses.field(default=False, kw_only=True)

    # The parameters.

    def for_design(self, design: Design) -> "Model":
        """The model for such data, with any parameters that they add; or a ValueError."""
        if design.has_covariates or design.censored:
            raise ValueError(f"{self.name!r} takes neither covariates nor censored")
        return self

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        """The model without the work that a call's constraints make needless.

        `constrained` names what the caller fixed or bounded, and `initialised` what they started.
        """
        return self

    def template(self) -> tuple["Model", tuple[float, ...]]:
        """A model and the numbers with which its `with_constants` fits as this one does.

        Models with one template share an eager program, to which the numbers are arguments.
        """
        return self, ()

    def with_constants(self, constants: Array) -> "Model":
        """The model that a template stands for. It holds the traced numbers, (count,)."""
        return self

    @property
    def is_centred(self) -> bool:
        """Whether standard units move the data's zero, which takes a location to move with it."""
        return bool(self.layout.named(Kind.LOCATION))

    @property
    def reported(self) -> np.ndarray:
        """Which entries have a row in the covariance, (entries,)."""
        return ~self.layout.mask()

    @abc.abstractmethod
    def distribution(self, params: Params) -> Any:
        """A result's `distribution`: any pytree, though the default `simulate` calls its `sample`.

        The parameters are NumPy's or JAX's arrays, and may have batch axes.
        """

    def initial_state(self, distribution: Any) -> Params:
        """What a fitted `distribution` holds beside the parameters, for the methods after the fit.

        An estimate's `presample` reaches `distribution` in the same way, as "start".
        """
        return {}

    # The fit. All but the last are traced: by `_solve.py`, and `starts` by `maximise`.

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """One series in standard units. Its `bounds` are still in the caller's."""
        return standardise(observations, centred=self.is_centred, one_sided=self.one_sided)

    def has_too_few(self, n_obs: Array, free: Array) -> Array:
        """Whether so few observations cannot determine this many free entries."""
        return n_obs <= free

    @abc.abstractmethod
    def problem(self, series: Series, bounds: Bounds) -> Problem:
        """Minus the log-likelihood of one series. Both arguments are in standard units."""

    @abc.abstractmethod
    def starts(self, series: Series) -> list[Start]:
        """One start or more, for one series. The caller's `init` overrides their values."""

    def maximise(
        self,
        series: Series,
        problems: Problem,
        constraints: Constraints,
        screened: Array,
        optimizer: optax.GradientTransformation,
        limits: Limits,
    ) -> Solution:
        """The solutions for a batch, in standard units and without derivatives.

        A series whose status in `screened`, (series,), is not CONVERGED must keep it.
        """
        init = constraints.init

        def packed(start: Start) -> Stage:
            params = {name: jnp.asarray(value, init.dtype) for name, value in start.params.items()}
            values = jax.vmap(self.layout.pack)(params)
            held = self.layout.mask(*start.held)
            return Stage(jnp.where(jnp.isnan(init), values, init), held, start.is_last_resort)

        stages = [packed(start) for start in jax.vmap(self.starts)(series)]
        unguided = jnp.all(jnp.isnan(init), axis=1)  # A caller's start chooses the maximum.
        return solve(problems, constraints.bounds, stages, screened, unguided, optimizer, limits)

    def searched(self, bounds: Bounds) -> Bounds:
        """A batch's bounds on the `problem`'s values, where those are not the parameters."""
        return bounds

    def finished(self, problem: Problem, estimate: Estimate) -> Estimate:
        """One series' estimate of the parameters, from that of its `problem`'s values."""
        return estimate

    def standardise_on_host(self, data: Data) -> tuple[Data, StandardUnits]:
        """A batch of float64 data in units in which float32 can hold them, and those units."""
        return standardise_on_host(data, centre_values=self.is_centred, centre_covariates=False)

    # After the fit. These take a flat batch of estimates in the caller's units, with NaN for a
    # series that failed, and covariates of shape (series, length, k), with the scale's last.

    def simulate(
        self, params: Params, key: Array, draws: int, length: int, covariates: np.ndarray | None
    ) -> np.ndarray:
        """New data from each estimate, of shape (draws, series, length, *event)."""
        drawn = fitted_distribution(self, params).sample(key, (draws, length))
        return np.moveaxis(np.array(drawn), 1, 2)

    def residuals(self, params: Params, data: Data) -> Array:
        """The values, (series, length), less what makes them differ from draws of `residual_law`.

        It takes NumPy and JAX arrays alike.
        """
        return data.values

    def residual_law(self, params: Params) -> Any:
        """The univariate law of the `residuals`. The batch may have any shape."""
        return fitted_distribution(self, params)

    def predict(self, params: Params, covariates: Array) -> Any:
        """The laws at new rows: `covariates` is (..., rows, k), and the batch has any shape."""
        raise NotImplementedError(f"{self.name!r} has no covariates")


def fitted_distribution(model: Model, params: Params) -> Any:
    """`model.distribution(params)`, in which the NaN of a failed series does not raise."""
    with unchecked():
        return model.distribution(params)
