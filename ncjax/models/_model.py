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
    """The structure of a call's data, apart from the number and length of its series.

    Attributes:
        event_shape: The shape of one observation.
        covariates: How many covariates the location has.
        censored: Whether there are censoring codes.
        scale_covariates: How many covariates the scale has.
    """

    event_shape: tuple[int, ...] = ()
    covariates: int = 0
    censored: bool = False
    scale_covariates: int = 0

    @property
    def has_covariates(self) -> bool:
        """Whether the location or the scale has any covariates."""
        return bool(self.covariates or self.scale_covariates)


@pytree
class Start:
    """Where a search starts, for one series.

    Attributes:
        params: Every parameter, in the series' standard units.
        held: With several starts, the parameters that stay fixed until the best start is chosen.
        is_last_resort: Whether a long series tries this start only if the others lead to no full
            maximum.
    """

    params: Mapping[str, ArrayLike]
    held: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    is_last_resort: bool = dataclasses.field(default=False, metadata=STATIC)


@dataclasses.dataclass(frozen=True)
class BaseModel(abc.ABC):
    """The base class of every model that is fitted by maximum likelihood.

    A model gives each observation a law, and the fit maximises the sum of their log densities.
    Residuals and simulation follow from those `laws`. By default the observations are independent,
    and each parameter's `Kind` says how it changes with the data's units.

    A model holds no data, and is hashable: equal models share a compiled program.

    Attributes:
        name: The model's name, which `fit` takes as its `family`.
        layout: The model's parameters, in order.
        one_sided: Whether the model is for values of at least zero, so that a negative one is
            invalid.
    """

    # The rank of one observation: 0 for numbers and 1 for vectors.
    event_rank: ClassVar[int] = 0
    # Whether the model reads a series in one piece, so that a call's series are padded to one
    # length.
    takes_whole_series: ClassVar[bool] = False
    name: str
    layout: Layout
    one_sided: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def is_ordered(self) -> bool:
        """Whether each observation's law depends on those before it."""
        return False

    @property
    def fits_series_singly(self) -> bool:
        """Whether a CPU fits series faster one at a time than several side by side."""
        return False

    # The parameters.

    def for_design(self, design: Design) -> "BaseModel":
        """The model adapted to data of this design, with any parameters that the design adds.

        Raises ValueError if the model cannot take such data.
        """
        if design.has_covariates or design.censored:
            raise ValueError(f"{self.name!r} takes neither covariates nor censored values")
        return self

    def with_parameters(self, names: Collection[str]) -> "BaseModel":
        """The model with each of its optional parameters that is among these names."""
        return self

    def for_series(self, design: Design, length: int, dtype: np.dtype) -> tuple["BaseModel", Any]:
        """The model adapted to a design and a series length, and the traced values it reads.

        `length` is that of the call's longest series.
        """
        return self.for_design(design), ()

    def check_together(self, given: Params) -> None:
        """Raise if the `given` fixed values together define no density.

        The law's constructor makes the check.
        """
        params: dict[str, Any] = {p.name: p.plain_value for p in self.layout}
        self.distribution(params | {n: v + np.zeros(params[n].shape) for n, v in given.items()})

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        """The model without the work that a call's constraints make needless.

        `constrained` names the parameters that the caller fixed or bounded, and `initialised` those
        for which the caller gave starting values.
        """
        return self

    def for_priors(self, covers: tuple[bool, ...]) -> Self:
        """The model for a call in which the entries marked in `covers` have priors.

        Those entries need no check that the data determine them.
        """
        return self

    def tail_shapes(self, design: Design, dtype: np.dtype) -> list[str]:
        """The names of the parameters that shape the law's tails."""
        return self.layout.named(Kind.CUT_OFF, Kind.DEGREES, Kind.SHAPE)

    def template(self) -> tuple["BaseModel", tuple[float, ...]]:
        """A more general model, and the constants with which `with_constants` matches this one.

        Models with one template share an eager program, to which the numbers are arguments.
        """
        return self, ()

    def in_size_class(self) -> tuple["BaseModel", np.ndarray | None]:
        """The model padded to a standard number of covariates, and the indices of the real ones.

        With the extra covariates zero, and their entries fixed at zero, the padded model fits as
        this one does. So one eager program serves many numbers of covariates. A model without
        covariates returns itself and None.
        """
        return self, None

    def with_constants(self, constants: Array) -> "BaseModel":
        """The model that this template stands for, given its traced `constants`, (count,)."""
        return self

    @property
    def is_centred(self) -> bool:
        """Whether the data are centred in standard units, which needs a location parameter."""
        return bool(self.layout.named(Kind.LOCATION))

    @property
    def reported(self) -> np.ndarray:
        """Which entries have a row in the covariance, (entries,)."""
        return ~self.layout.mask()

    @property
    def corrected(self) -> np.ndarray:
        """A mask, (entries,), of the k entries whose standard errors are scaled by √(n/(n − k)).

        The correction is not made if the scale is known.
        """
        return self.layout.mask()

    @abc.abstractmethod
    def distribution(self, params: Params) -> Any:
        """The `distribution` of a fit's result at these parameters: any pytree, or None.

        By default `laws` takes it to be every observation's law. The parameters are NumPy's or
        JAX's arrays, and may have batch axes.
        """

    def initial_state(self, distribution: Any) -> Params:
        """The values, other than parameters, that the methods after a fit need from `distribution`.

        They are returned by name, and are passed on among the parameters. An estimate's `presample`
        reaches the method `distribution` in the same way, as "start".
        """
        return {}

    # The fit. From `prepare` to `finished`, the methods run under tracing: `maximise` calls
    # `starts`, and `_solve.py` calls the others.

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """Put one series in standard units and summarise it. `bounds` is in the caller's units."""
        return standardise(observations, centred=self.is_centred, one_sided=self.one_sided)

    def has_too_few(self, n_obs: Array, free: Array) -> Array:
        """Whether `n_obs` observations are too few to determine `free` free entries."""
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
        """Maximise each likelihood of a batch, in standard units and without derivatives.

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
        """Convert a batch's bounds on the parameters to bounds on the values of its `problem`.

        The two differ only if the problem is posed in other variables than the parameters.
        """
        return bounds

    def finished(self, problem: Problem, estimate: Estimate) -> Estimate:
        """Convert one series' estimate of its `problem`'s values to one of the parameters."""
        return estimate

    def standardise_on_host(self, data: Data) -> tuple[Data, StandardUnits]:
        """Centre and scale a batch of float64 data so that float32 can hold them.

        Returns the new data and their units.
        """
        return standardise_on_host(data, centre_values=self.is_centred, centre_covariates=False)

    @property
    def remedy_for_collapse(self) -> str:
        """Advice for the user on a fit whose scale has shrunk onto some of its values."""
        scales = " and ".join(self.layout.named(Kind.SCALE))
        return f"give {scales} a lower bound near the data's resolution, in bounds"

    def remedy(self, status: Status) -> str | None:
        """Advice for the user on a series with this status, or None for the usual advice."""
        return None

    # After the fit. These methods take NumPy and JAX arrays alike: estimates in the caller's units,
    # with NaN for a series that failed, and data of shape (*batch, length, ...).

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
        """Simulate new values, (draws, series, length, *event), for a batch with one batch axis.

        `blank` gives the shape and any covariates. Its values are NaN.
        """
        return np.array(self.laws(params, blank).draw(key, (draws, *blank.values.shape[:2])))

    def residuals(self, params: Params, data: Data) -> Array:
        """The data's values, less any location and scale that covariates explain."""
        return data.values


def fitted_distribution(model: BaseModel, params: Params) -> Any:
    """Call `model.distribution(params)` unchecked, so that a failed series' NaN does not raise."""
    with unchecked():
        return model.distribution(params)
