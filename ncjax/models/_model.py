"""The interface between `fit` and whatever is fitted."""

import abc
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import unchecked
from ncjax.models._host_units import standardise_on_host
from ncjax.models._observations import Data, Observations, StandardUnits
from ncjax.models._parameters import Constraints, Kind, Layout, Params
from ncjax.models._series import Series, standardise
from ncjax.models._units import Estimate
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import SearchSettings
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
        """The model adapted to the data's dimension, covariates and censoring, as in `design`.

        The result has any parameters that these add, such as slopes. Raises ValueError if the model
        cannot take such data.
        """
        if design.has_covariates or design.censored:
            raise ValueError(f"{self.name!r} takes neither covariates nor censored values")
        return self

    def with_parameters(self, names: Collection[str]) -> "BaseModel":
        """The model with the optional parameters that are in `names` added; by default, itself."""
        return self

    def for_series(self, design: Design, length: int, dtype: np.dtype) -> tuple["BaseModel", Any]:
        """The model adapted to the data's structure and length, and the traced values it captures.

        `length` is that of the call's longest series. The captured values are those that a user's
        functions close over, and by default there are none.
        """
        return self.for_design(design), ()

    def check_together(self, given: Params) -> None:
        """Raise if the parameter values that the caller fixed, `given`, are invalid in combination.

        The law's constructor makes the check, with placeholders for the other parameters.
        """
        params: dict[str, Any] = {p.name: p.plain_value for p in self.layout}
        self.distribution(params | {n: v + np.zeros(params[n].shape) for n, v in given.items()})

    def for_constraints(
        self, constraints: Constraints, constrained: frozenset[str], initialised: frozenset[str]
    ) -> Self:
        """The model specialised to the caller's `fixed`, `bounds` and `init`; by default, itself.

        `constrained` names the parameters that the caller fixed or bounded, and `initialised` those
        for which the caller gave starting values.
        """
        return self

    def for_priors(self, covers: tuple[bool, ...]) -> Self:
        """The model adapted to a fit with priors; by default, itself.

        `covers` says which scalars of the flat parameter vector have a prior. Those need no check
        that the data determine them.
        """
        return self

    def tail_shapes(self, design: Design, dtype: np.dtype) -> list[str]:
        """The names of the parameters that shape the law's tails."""
        return self.layout.named(Kind.CUT_OFF, Kind.DEGREES, Kind.SHAPE)

    def is_discrete(self, design: Design, dtype: np.dtype) -> bool:
        """Whether the law is known to give probability masses, and not a density."""
        return False

    def template(self) -> tuple["BaseModel", tuple[float, ...]]:
        """A generic model that similar models share, and the numbers that single this one out.

        All NC(n), for example, give one generic model and their own n. So they share a compiled
        program, which takes the numbers as arguments and passes them to `with_constants`. By
        default the result is the model itself and no numbers.
        """
        return self, ()

    def in_size_class(self) -> tuple["BaseModel", np.ndarray | None]:
        """The model padded to a standard number of covariates, and the indices of the real ones.

        With the extra covariates zero, and their slopes fixed at zero, the padded model fits as
        this one does. So one compiled program serves many numbers of covariates. A model without
        covariates returns itself and None.
        """
        return self, None

    def with_constants(self, constants: Array) -> "BaseModel":
        """The specific model that this generic one becomes, given traced `constants`, (count,).

        This undoes `template`: the constant n, for example, gives NC(n). By default the model is
        returned unchanged.
        """
        return self

    @property
    def is_centred(self) -> bool:
        """Whether the data are centred before the fit: true if there is a location parameter."""
        return bool(self.layout.named(Kind.LOCATION))

    @property
    def reported(self) -> np.ndarray:
        """A mask of the scalars in the flat parameter vector that the covariance matrix covers.

        By default it covers them all.
        """
        return ~self.layout.mask()

    @property
    def corrected(self) -> np.ndarray:
        """A mask over the flat parameter vector of the standard errors to scale by √(n/(n − k)).

        Here n counts the observations and k the free parameters in the mask, as in least squares.
        The correction is not made if the scale is known. By default the mask is all false.
        """
        return self.layout.mask()

    @abc.abstractmethod
    def distribution(self, params: Params) -> Any:
        """The law at these parameters, which a fit reports as `distribution`: any pytree, or None.

        By default `laws` takes it to be every observation's law. The parameters are NumPy's or
        JAX's arrays, and may have batch axes.
        """

    def initial_state(self, distribution: Any) -> Params:
        """The values, other than parameters, that residuals and simulation need from a fitted law.

        An example is a GARCH model's first variance, and by default there are none. They are
        returned by name, and are passed on among the parameters. An estimate's `presample` reaches
        the method `distribution` in the same way, as "start".
        """
        return {}

    # The fit. From `prepare` to `finished`, the methods run under tracing: `maximise` calls
    # `starts`, and `_solve.py` calls the others.

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """Centre and scale one series for the search, and compute its summary statistics.

        A model without a location is only scaled. `bounds` is in the data's original units.
        """
        return standardise(observations, centred=self.is_centred, one_sided=self.one_sided)

    def has_too_few(self, n_obs: Array, free: Array) -> Array:
        """Whether `n_obs` observations are too few to estimate `free` scalar parameters."""
        return n_obs <= free

    @abc.abstractmethod
    def problem(self, series: Series, bounds: Bounds) -> Problem:
        """Minus the log-likelihood of one series, as a `Problem` for the optimiser to minimise.

        `series` and `bounds` are in the centred and scaled units that `prepare` chose.
        """

    def starts(self, series: Series) -> list[Start]:
        """The starting points of one series' search. The caller's `init` overrides their values.

        A subclass must implement this, unless it overrides `maximise`.
        """
        raise NotImplementedError(f"{self.name!r} must state its starts, or override maximise")

    def maximise(
        self,
        series: Series,
        problems: Problem,
        constraints: Constraints,
        screened: Array,
        settings: SearchSettings,
    ) -> Solution:
        """Maximise each likelihood of a batch of standardised series. Not differentiable.

        `screened`, (series,), holds each series' status from the checks on its data. Any status
        other than CONVERGED marks a rejected series, and must be kept in the solution.
        """
        init = constraints.init

        def packed(start: Start) -> Stage:
            params = {name: jnp.asarray(value, init.dtype) for name, value in start.params.items()}
            values = jax.vmap(self.layout.pack)(params)
            held = self.layout.mask(*start.held)
            return Stage(jnp.where(jnp.isnan(init), values, init), held, start.is_last_resort)

        stages = [packed(start) for start in jax.vmap(self.starts)(series)]
        unguided = jnp.all(jnp.isnan(init), axis=1)  # A caller's start chooses the maximum.
        return solve(problems, constraints.bounds, stages, screened, unguided, settings)

    def searched(self, bounds: Bounds) -> Bounds:
        """Convert a batch's bounds on the parameters to bounds on the variables that are optimised.

        The two differ only if the model's `problem` is posed in other variables than the
        parameters, so by default the bounds are returned unchanged.
        """
        return bounds

    def finished(self, problem: Problem, estimate: Estimate) -> Estimate:
        """Convert one series' estimate from the optimised variables to the model's parameters.

        By default the two are the same, and the estimate is returned unchanged.
        """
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
        """log F(y) and log(1 − F(y)) for each value y in `data`, where F is that value's cdf."""
        laws = self.laws(params, data)
        return laws.log_tail(data.values, 1), laws.log_tail(data.values, 0)

    def simulate(self, params: Params, key: Array, draws: int, blank: Data) -> np.ndarray:
        """Simulate `draws` new data sets at `params`, of shape (draws, series, length, *event).

        The parameters have one batch axis, of series. `blank` gives the data's shape and any
        covariates, and its values are NaN.
        """
        return np.array(self.laws(params, blank).draw(key, (draws, *blank.values.shape[:2])))

    def residuals(self, params: Params, data: Data) -> Array:
        """The data's values, unchanged unless the model is a regression.

        A regression subtracts each observation's location and divides by its scale.
        """
        return data.values


def fitted_distribution(model: BaseModel, params: Params) -> Any:
    """Call `model.distribution(params)` unchecked, so that a failed series' NaN does not raise."""
    with unchecked():
        return model.distribution(params)
