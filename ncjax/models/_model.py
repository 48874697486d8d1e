"""The interface between `fit` and whatever is fitted."""

import abc
import dataclasses
from collections.abc import Collection, Mapping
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
from ncjax.optimize._status import Status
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
class BaseModel(abc.ABC):
    """Something to fit by maximum likelihood.

    A model gives each observation a law, and the fit maximises the sum of their log densities.
    Residuals and simulation follow from those `laws`. The methods default to those of independent
    draws whose parameters follow a change of the data's units as their kinds say.

    A model holds no data, and is hashable: equal models share a compiled program.

    Attributes:
        name: The `family` that `fit` knows it by.
        layout: Its parameters, in order.
        one_sided: Whether it is for values of at least zero, so that a negative one is invalid.
    """

    # The rank of one observation: 0 for numbers and 1 for vectors.
    event_rank: ClassVar[int] = 0
    # Whether it sees a series in one piece, so that all of a call's are padded to one length.
    takes_whole_series: ClassVar[bool] = False
    name: str
    layout: Layout
    one_sided: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def is_ordered(self) -> bool:
        """Whether each observation's law depends on those before it."""
        return False

    @property
    def steps_alone(self) -> bool:
        """Whether a CPU is quicker with one series at a time than with several in step."""
        return False

    # The parameters.

    def for_design(self, design: Design) -> "BaseModel":
        """The model for such data, with any parameters that they add; or a ValueError."""
        if design.has_covariates or design.censored:
            raise ValueError(f"{self.name!r} takes neither covariates nor censored")
        return self

    def with_parameters(self, names: Collection[str]) -> "BaseModel":
        """The model with those of its optional parameters that are among these names."""
        return self

    def for_series(self, design: Design, length: int, dtype: np.dtype) -> tuple["BaseModel", Any]:
        """`for_design`, for a call's longest series; and any traced values that the model reads."""
        return self.for_design(design), ()

    def check_together(self, given: Params) -> None:
        """Raise if these fixed values give no density. The law's constructor knows which do."""
        params: dict[str, Any] = {p.name: p.plain_value for p in self.layout}
        self.distribution(params | {n: v + np.zeros(params[n].shape) for n, v in given.items()})

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        """The model without the work that a call's constraints make needless.

        `constrained` names what the caller fixed or bounded, and `initialised` what they started.
        """
        return self

    def for_priors(self, covers: tuple[bool, ...]) -> Self:
        """The model for a call in which these entries have priors, and so need not be screened."""
        return self

    def tail_shapes(self, design: Design, dtype: np.dtype) -> list[str]:
        """The names of the parameters that shape the law's tails."""
        return self.layout.named(Kind.CUT_OFF, Kind.DEGREES, Kind.SHAPE)

    def template(self) -> tuple["BaseModel", tuple[float, ...]]:
        """A model and the numbers with which its `with_constants` fits as this one does.

        Models with one template share an eager program, to which the numbers are arguments.
        """
        return self, ()

    def in_size_class(self) -> tuple["BaseModel", np.ndarray | None]:
        """A model with more covariates, and where this one's lie among them; or itself and None.

        With the other covariates zero, and their entries fixed at zero, it fits as this one does.
        So an eager program serves many numbers of covariates.
        """
        return self, None

    def with_constants(self, constants: Array) -> "BaseModel":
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

    @property
    def corrected(self) -> np.ndarray:
        """The k entries whose errors carry √(n/(n − k)), unless the scale is known: (entries,)."""
        return self.layout.mask()

    @abc.abstractmethod
    def distribution(self, params: Params) -> Any:
        """A result's `distribution`: any pytree, or None. By default it is every observation's law.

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

    def starts(self, series: Series) -> list[Start]:
        """One start or more, for one series. The caller's `init` overrides their values."""
        raise NotImplementedError(f"{self.name!r} must state its starts, or override maximise")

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

    @property
    def remedy_for_collapse(self) -> str:
        """What to do about a fit whose scale has shrunk onto some of its values."""
        scales = " and ".join(self.layout.named(Kind.SCALE))
        return f"give {scales} a lower bound near the data's resolution, in bounds"

    def remedy(self, status: Status) -> str | None:
        """What to do about a series with this status, if the usual advice does not suit."""
        return None

    # After the fit. These take NumPy and JAX arrays alike: estimates in the caller's units, with
    # NaN for a series that failed, and data of shape (*batch, length, ...).

    def laws(self, params: Params, data: Data) -> Any:
        """Each observation's law, given those before it: a batch of (*batch, length or 1)."""
        at_rows = {
            p.name: params[p.name][..., None, *[slice(None)] * len(p.shape)] for p in self.layout
        }
        return fitted_distribution(self, at_rows)

    def log_tails(self, params: Params, data: Data) -> tuple[Array, Array]:
        """log F(y) and log(1 − F(y)) for each value y, under its own law."""
        laws = self.laws(params, data)
        return laws.log_tail(data.values, 1), laws.log_tail(data.values, 0)

    def simulate(self, params: Params, key: Array, draws: int, blank: Data) -> np.ndarray:
        """New values for a flat batch whose own are NaN: (draws, series, length, *event)."""
        return np.array(self.laws(params, blank).draw(key, (draws, *blank.values.shape[:2])))

    def residuals(self, params: Params, data: Data) -> Array:
        """The values, less any part of their location and scale that covariates explain."""
        return data.values


def fitted_distribution(model: BaseModel, params: Params) -> Any:
    """`model.distribution(params)`, in which the NaN of a failed series does not raise."""
    with unchecked():
        return model.distribution(params)
