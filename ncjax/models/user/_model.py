"""The model that wraps a user's `Model`, so that it can be fitted."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._constraints import unchecked
from ncjax.models._model import Design
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints, Kind, Layout, Parameter, Params
from ncjax.models._series import Series
from ncjax.models._whole_series import WholeSeriesModel
from ncjax.models.user import _laws
from ncjax.models.user._batch import for_mapping, is_pytree, unwrapped
from ncjax.models.user._definition import Model, range_of
from ncjax.models.user._problem import FilledSeries, UserProblem, log_likelihoods
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._problem import Problem
from ncjax.optimize._rescaling import moved_inside, solve_rescaling
from ncjax.optimize._solution import Solution
from ncjax.optimize._status import Status
from ncjax.runtime.eager._sweeps import map_user_function
from ncjax.runtime.eager._user_functions import TracedFunction, trace

DEFAULT_NAME = "model"


def _gaps(y: Array, x: Array | None) -> Array:
    """Which observations lack their value or a covariate, (observations,)."""
    return jnp.isnan(y) if x is None else jnp.isnan(y) | jnp.isnan(x).any(axis=1)


@dataclasses.dataclass(frozen=True)
class UserModel(WholeSeriesModel):
    """A user's model, for series of one length. Models with equal traces compare equal.

    Attributes:
        definition: The user's functions. They are not compared, since their traces are.
        has_covariates: Whether the series have covariates.
        is_censored: Whether the series have censoring codes.
        has_state: Whether each law depends on the observations before it.
        traces: The traced functions for the starts and for `log_likelihoods`. `for_series` sets
            them before a fit.
    """

    definition: Model = dataclasses.field(compare=False)
    has_covariates: bool = False
    is_censored: bool = False
    has_state: bool = False
    traces: tuple[TracedFunction, ...] = ()

    @classmethod
    def of(
        cls, definition: Model, shapes: Mapping[str, tuple[int, ...]], design: Design, length: int
    ) -> Self:
        """Wrap a user's `Model` for fitting, given its parameter shapes and the series' length."""
        ranges = {name: range_of(definition, name) for name in shapes}
        layout = Layout(
            Parameter(name, Kind.UNKNOWN, ends, (ends.lower, ends.upper), shape=shapes[name])
            for name, ends in ranges.items()
        )
        return cls(
            name=definition.name or DEFAULT_NAME,
            layout=layout,
            definition=definition,
            length=length,
            has_covariates=design.has_covariates,
            is_censored=design.censored,
            has_state=definition.next_state is not None,
        )

    @property
    def is_ordered(self) -> bool:
        return self.has_state

    @property
    def fits_series_singly(self) -> bool:
        """Always True: a CPU fits one series at a time, as its derivatives fill the cache."""
        return True

    def for_design(self, design: Design) -> Self:
        if design.scale_covariates:
            raise ValueError(
                "a Model takes no scale_covariates: put every regressor in covariates, "
                "and use them in its law"
            )
        return self

    def for_series(self, design: Design, length: int, dtype: np.dtype) -> tuple[Self, list]:
        if not length:
            raise ValueError("a Model needs series with at least one observation")
        y = jax.ShapeDtypeStruct((length,), dtype)
        x = jax.ShapeDtypeStruct((length, design.covariates), dtype) if design.covariates else None
        start = trace(functools.partial(_laws.starts, self.definition), y, x)
        shapes = {name: value.shape for name, value in start.result.items()}
        model = self.of(self.definition, shapes, design, length)
        values = jax.ShapeDtypeStruct((sum(p.size for p in model.layout),), dtype)
        series = FilledSeries._make([y, x, y if design.censored else None, y.update(dtype=bool)])
        likelihood = functools.partial(log_likelihoods, self.definition, model.layout)
        terms = trace(likelihood, values, series)
        model = dataclasses.replace(model, traces=(start.function, terms.function))
        return model, [*terms.captured, *start.captured]

    def _avals(self, design: Design, dtype: np.dtype) -> tuple[Any, Any, Any]:
        """The shapes and dtypes of one series' parameters, values and covariates."""
        y = jax.ShapeDtypeStruct((self.length,), dtype)
        x = y.update(shape=(self.length, design.covariates)) if design.covariates else None
        return {p.name: y.update(shape=p.shape) for p in self.layout}, y, x

    def tail_shapes(self, design: Design, dtype: np.dtype) -> list[str]:
        """The names of the parameters from which the law's `beta` or `df` is computed."""
        return _laws.tail_shapes(self.definition, *self._avals(design, dtype))

    def is_discrete(self, design: Design, dtype: np.dtype) -> bool:
        return _laws.is_discrete(self.definition, *self._avals(design, dtype))

    def template(self) -> tuple[Self, tuple[float, ...]]:
        """A copy without the name and the bounds, and an empty tuple of constants.

        Models that differ only in their names and bounds thus share a compiled program.
        """
        layout = Layout(Parameter(p.name, p.kind, shape=p.shape) for p in self.layout)
        return dataclasses.replace(self, name="", layout=layout), ()

    def check_together(self, given: Params) -> None:
        """Check nothing: fixed values that give no density get the status INVALID_START."""

    # The fit.

    def problem(self, series: Series, bounds: Bounds) -> UserProblem:
        data, captured = self.data_of(series), series.observations.captured
        filled = FilledSeries.of(data)
        weights = jnp.ones_like(filled.y) if data.weights is None else data.weights
        weights = jnp.where(filled.is_missing, 0, weights)
        return UserProblem(self.traces[1], captured, filled, weights)

    def maximise(
        self,
        series: Series,
        problems: Problem,
        constraints: Constraints,
        screened: Array,
        settings: SearchSettings,
    ) -> Solution:
        problems = cast(UserProblem, problems)  # A `Posterior` has its likelihood's attributes.

        def start_of(series: Series, problem: UserProblem, constraints: Constraints) -> Array:
            y, _, _, x = self.data_of(series)
            y = jnp.where(problem.weights > 0, y, jnp.nan)
            arrays = self.traces[0](problem.captured[self.traces[1].captured_count :], y, x)
            start = jnp.concatenate([array.ravel() for array in arrays])
            start = jnp.where(jnp.isnan(constraints.init), start, constraints.init)
            return jnp.where(constraints.bounds.free, start, constraints.lower)

        def status_of(series: Series, problem: UserProblem, found: Solution, start: Array) -> Array:
            # Mixing of rows is checked at the solution, since a start with slopes of zero would
            # hide it. On a bound the law may be undefined, so such an entry moves half-way back.
            values = jnp.where(found.side == 0, found.values, (found.values + start) / 2)
            is_spoiled = problem.mixes_rows(values, self.data_of(series).covariates)
            is_spoiled &= found.status <= Status.MAX_STEPS
            return jnp.where(is_spoiled, jnp.int32(Status.INVALID_START), found.status)

        start = moved_inside(jax.vmap(start_of)(series, problems, constraints), constraints.bounds)
        found = solve_rescaling(problems, constraints.bounds, start, screened, settings)
        if self.has_state or not self.has_covariates:
            return found
        return found._replace(status=jax.vmap(status_of)(series, problems, found, start))

    def remedy(self, status: Status) -> str | None:
        if status is Status.DEGENERATE:
            return (
                "The likelihood has no maximum, as when a scale collapses onto an exact fit or a "
                "parameter grows without limit: give that parameter bounds. In float32, data far "
                "from zero may only need centring"
            )
        if status is Status.INVALID_START:
            remedy = (
                "The likelihood, or a derivative, is NaN or infinite at the start: look for a "
                "value outside the law's support, give an init at which the law is valid, and have "
                "init skip NaN, as jnp.nanmean does"
            )
            if self.has_covariates and not self.has_state:
                remedy += ". A law that mixes rows of x, as x.mean(0) does, needs them without gaps"
        elif status is Status.MAX_STEPS:
            remedy = (
                "Give a better init, or raise max_steps. If a parameter nears a bound at which the "
                "law is inexact or undefined, move that bound inwards"
            )
        else:
            return None
        return remedy + self.is_censored * (
            ". If the law has only a cdf, the probability of a value that is censored far out "
            "rounds to zero: give the law log_cdf and log_survival_function"
        )

    # After the fit.

    def _over_series(self, function: Callable[..., Any], params: Params, *others: Any) -> Any:
        """Map `function(params, *others)` over the series. Every array has all the batch axes."""
        first = self.layout[0]
        rank, ordered = params[first.name].ndim - len(first.shape), self.layout.names
        with unchecked():
            given = _laws.NamedParams({name: params[name] for name in ordered})
            return map_user_function(function, rank, given, *others)

    def distribution(self, params: Params) -> Any:
        """The law that all of a series' observations share.

        Returns None if they have different laws, or if the law is not a pytree.
        """
        if self.has_covariates or self.has_state:
            return None

        def shared(params: Params) -> Any:
            blank = jnp.zeros(self.length, params[self.layout[0].name].dtype)
            law, varies = _laws.series_law(self.definition, params, blank, None)
            is_shared = getattr(law, "batch_shape", ()) == () and not varies
            return for_mapping(law, ()) if is_shared and is_pytree(law) else None

        return unwrapped(self._over_series(shared, params))

    def laws(self, params: Params, data: Data) -> Any:
        def of_each(law: Any, y: Array) -> Any:
            if not is_pytree(law):
                raise TypeError(
                    f"a batch of {type(law).__name__} laws cannot be made, since it is no pytree: "
                    "register the class with jax.tree_util"
                )
            shape = _laws.batch_shape_of(law, y)
            law = for_mapping(law, shape)
            if len(shape) == y.ndim:
                return law
            return jax.tree.map(lambda a: jnp.broadcast_to(a, y.shape + jnp.shape(a)), law)

        def of_series(params: Params, y: Array, x: Array | None) -> Any:
            return _laws.over_laws(self.definition, of_each, params, y, x, _gaps(y, x))

        return unwrapped(self._over_series(of_series, params, data.values, data.covariates))

    def log_tails(self, params: Params, data: Data) -> tuple[Array, Array]:
        def tails(law: Any, y: Array) -> Array:
            of_side = functools.partial(_laws.log_tail, law, y, purpose="a residual")
            return jax.vmap(of_side, out_axes=-1)(jnp.array([True, False])).astype(y.dtype)

        def of_series(params: Params, y: Array, x: Array | None) -> tuple[Array, ...]:
            both = _laws.over_laws(self.definition, tails, params, y, x, gaps := _gaps(y, x))
            return jnp.unstack(jnp.where(gaps[:, None], jnp.nan, both), axis=1)

        return self._over_series(of_series, params, data.values, data.covariates)

    def simulate(self, params: Params, key: Array, draws: int, blank: Data) -> np.ndarray:
        def of_series(
            params: Params, seed: Array, place: Array, y: Array, x: Array | None
        ) -> Array:
            key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), place)
            return _laws.simulate(self.definition, params, key, y, x)

        seed = np.asarray(jax.random.bits(key, (2,), np.uint32))[None, None]
        places = np.arange(draws * len(blank.values), dtype=np.uint32).reshape(draws, -1)
        params, y, x = jax.tree.map(lambda a: a[None], (params, blank.values, blank.covariates))
        return np.array(self._over_series(of_series, params, seed, places, y, x))
