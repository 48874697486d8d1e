"""`Garch`: the process as a pytree, with its likelihood, predictions and paths."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._batch import Batch
from ncjax.distributions._constraints import (
    NOT_NEGATIVE,
    POSITIVE,
    REAL,
    is_checking,
    require,
    unchecked,
)
from ncjax.distributions._law_method import as_shape, law_method
from ncjax.distributions._leaves import at_rank, map_leaves, promote_law, replace
from ncjax.distributions._names import names_of, with_names
from ncjax.distributions._univariate import UnivariateDistribution, check_univariate
from ncjax.inputs._containers import DataLike, Names
from ncjax.models.volatility._days import read_days
from ncjax.models.volatility._recursion import Dynamics, has_begun
from ncjax.numerics._derivatives import constant_where
from ncjax.numerics._recurrence import linear_recurrence
from ncjax.runtime._arguments import broadcast_or_explain, check_count
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._dtypes import with_leading_axes
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._arrays import PromotedArrays


class _Constants(NamedTuple):
    """The quantities of a model that are the same on every day. All are NaN if it is invalid.

    Attributes:
        mean: The mean of the shock's law, before it is standardised.
        stddev: The standard deviation of the shock's law, before it is standardised.
        falls: E[z²; z < 0] for the standardised shock z, or ½ if nothing needs it.
        start: The variance before the first day.
    """

    mean: Array
    stddev: Array
    falls: Array
    start: Array


@law_method
def _constants(model: "Garch", *, looks_ahead: bool) -> _Constants:
    """The shock's mean, standard deviation and E[z²; z < 0], and the variance before the first day.

    z is the standardised shock. For an asymmetric one, E[z²; z < 0] is computed only if it is
    needed: for a forecast of several days, as `looks_ahead` says, or for a model without a `start`,
    which begins at its stationary variance. Otherwise it is given as ½.
    """
    shock = model.shock
    mean, stddev = shock.mean(), shock.stddev()
    stddev *= jnp.where(stddev < jnp.inf, 1, jnp.nan)
    falls = jnp.full_like(stddev, 0.5)
    if not shock.symmetric and (looks_ahead or model.start is None):
        falls = shock.partial_expect(lambda x: (x - mean) ** 2, high=mean) / stddev**2
    start = model.start
    if start is None:
        decay = 1 - dynamics_of(model).persistence(falls)
        start = model.omega / decay * jnp.where(decay > 0, 1, jnp.nan)
    return _Constants(mean=mean, stddev=stddev, falls=falls, start=start + 0 * stddev)


def dynamics_of(model: "Garch") -> Dynamics:
    """The parameters of the model's variance recursion."""
    return Dynamics._make(getattr(model, name) for name in Dynamics._fields)


class _Filtered(NamedTuple):
    """A model and the variances it gives a series. Arrays have the batch's rank, plus a day axis.

    Attributes:
        converted: The promoted inputs, which say whether to compute with NumPy or JAX.
        shock: The law of the model's shocks.
        dynamics: The parameters of the model's recursion.
        constants: The shock's moments and the starting variance.
        y: The series, of T days.
        errors: y − mu, or zero on a missing day.
        variances: The variance of each of the T days, and of the next.
        names: The names of the series along the first axis, or None.
    """

    converted: PromotedArrays
    shock: UnivariateDistribution
    dynamics: Dynamics
    constants: _Constants
    y: Array
    errors: Array
    variances: Array
    names: Names | None


def _filter(
    model: "Garch", y: Any, name: str, *, looks_ahead: bool = False, also: object = None
) -> _Filtered:
    """Run the GARCH recursion over the returns `y`, to give each day's variance and the next day's.

    The result also holds the returns and the model's parameters, laid out to broadcast together.
    Messages call the returns `name`. `looks_ahead` prepares for a forecast of several days. `also`
    holds any further inputs that make the computation use JAX if they are traced.
    """
    y, names, places = read_days(name, y, model.batch_shape, names_of(model).series)
    model = model if places is None else model[places]
    converted, model = promote_law(model, also=also, **{name: y})
    xp, (y,) = converted.xp, converted.arrays
    shapes = {"the model's batch": model.batch_shape, f"{name} without its last axis": y.shape[:-1]}
    rank = len(broadcast_or_explain(shapes))
    model = map_leaves(lambda leaf, _: xp.expand_dims(leaf, rank), at_rank(model, rank))
    y, dynamics = with_leading_axes(y, rank + 1 - y.ndim), dynamics_of(model)
    if is_traced(y):
        y = constant_where(jnp.isnan(dynamics.omega), y)
    constants = _Constants._make(map(xp.asarray, _constants(model, looks_ahead=looks_ahead)))
    with np.errstate(all="ignore"):
        move, first = dynamics.transition(y, has_begun(y)), dynamics.first_variance(constants.start)
        variances = linear_recurrence(first, move.slopes, move.steps)
    return _Filtered(converted, model.shock, dynamics, constants, y, move.errors, variances, names)


def _laws(past: _Filtered, variances: Array) -> UnivariateDistribution:
    """The distribution of a return at each of `variances`, under the GARCH model in `past`."""
    with unchecked():
        factor = past.converted.xp.sqrt(variances) / past.constants.stddev
        return past.shock.affine(past.dynamics.mu - factor * past.constants.mean, factor)


def daily_variances(model: "Garch", y: Array) -> Array:
    """The GARCH variance of each of the T returns in `y`, and of the next: `(*batch, T + 1)`."""
    return _filter(model, y, "returns").variances


def laws_with_variances(model: "Garch", variances: Array) -> UnivariateDistribution:
    """The distribution of `model`'s return at each of `variances`, of shape `(*batch, days)`.

    Each is the model's shock, shifted and scaled to have the mean `mu` and that variance.
    """
    return _laws(_filter(model, np.zeros(0, variances.dtype), "returns", also=variances), variances)


def daily_laws(model: "Garch", y: Array) -> UnivariateDistribution:
    """The law of each day's return in `y`, given the days before it: `(*batch, days)`."""
    past = _filter(model, y, "data")
    return _laws(past, past.variances[..., :-1])


@final
class Garch(Batch):
    """Returns y = mu + √h·z, whose variance follows GARCH(1,1), or GJR with a leverage.

    With e = y − mu, h[t] = omega + (arch + leverage·[e[t−1] < 0])·e[t−1]² + garch·h[t−1].

    Like a law, it is an immutable pytree and a batch, with `batch_shape` and indexing. It takes
    returns in any form that `fit` does, with an array's days along its last axis. After a fit of
    named series, each series is matched to its model by name, and results are in the data's order.
    A series begins with its first value. A later NaN is a missing day: its e² takes its expected
    value, half of it as a fall.

    Args:
        shock: Any univariate law with a variance. z has its shape, with mean 0 and variance 1.
        omega: The variance's constant term, in the square of the returns' units. It may be 0 only
            with a `start`.
        arch: The weight of the last squared error, at least 0.
        garch: The weight of the last variance, at least 0.
        leverage: What a fall adds to `arch`. Their sum must be at least 0.
        mu: The mean return.
        start: The variance before the first day. The default is the stationary one, which needs a
            persistence, arch + leverage·E[z²; z < 0] + garch, below 1.

    Raises:
        ValueError: If a parameter is out of range, the shock has no finite variance, or there is no
            `start` and the persistence is not below 1.
        TypeError: If `shock` is not a univariate ncjax law.

    Examples:
        >>> model = ncjax.garch.Garch(ncjax.NC(2, 0.2), omega=0.02, arch=0.08, garch=0.9)
        >>> print(np.round(np.asarray(model.forecast([0.5, -4.0], horizon=3), float), 3))
        [2.146 2.123 2.101]
    """

    _parts = ("shock",)
    _ranges: ClassVar = {
        "omega": NOT_NEGATIVE,
        "arch": NOT_NEGATIVE,
        "garch": NOT_NEGATIVE,
        "leverage": REAL,
        "mu": REAL,
        "start": POSITIVE,
    }
    shock: UnivariateDistribution
    omega: Array
    arch: Array
    garch: Array
    leverage: Array
    mu: Array
    start: Array | None

    def __init__(
        self,
        shock: UnivariateDistribution,
        omega: ArrayLike,
        arch: ArrayLike,
        garch: ArrayLike,
        leverage: ArrayLike = 0.0,
        mu: ArrayLike = 0.0,
        start: ArrayLike | None = None,
    ) -> None:
        check_univariate("shock", shock)
        given = 1.0 if start is None else start
        self._store(omega=omega, arch=arch, garch=garch, leverage=leverage, mu=mu, start=given)
        self._store_parts(shock=shock)
        if start is None:  # Not a leaf, so the stationary variance tracks the other parameters.
            vars(self)["start"] = None
        if is_checking() and not is_traced(self):
            self._check()

    def _check(self) -> None:
        """Raise ValueError unless the parameters together give a finite, positive variance.

        The shock needs a finite variance too, and a model without a `start` must be stationary.
        """
        _, omega, arch, garch, leverage = map(np.asarray, dynamics_of(self))
        REAL.check("omega", omega)
        REAL.check("arch", arch)
        REAL.check("garch", garch)
        require(arch + leverage >= 0, "arch + leverage must be at least 0", arch + leverage)
        require(omega + garch > 0, "where garch is 0, omega must be positive", omega)
        if self.start is None:
            require(omega > 0, "without a start, omega must be positive", omega)
        constants = _constants(self, looks_ahead=False)
        if is_traced(constants):
            return
        _, stddev, falls, start = map(np.asarray, constants)
        if np.isnan(start).any():  # A shock that is NaN, as a failed fit's is, stays so.
            is_nan = ~np.asarray(self.shock.is_valid())
            rule = "shock must have a finite variance (raise beta or df)"
            require(np.isfinite(stddev) | is_nan, rule, np.asarray(self.shock.variance()))
            rule = "without a start, the persistence must be below 1"
            require(np.isfinite(start) | is_nan, rule, arch + leverage * falls + garch)

    def is_valid(self) -> Array:
        """For implementers: a mask of the batch's models whose parameters are in range.

        Stationarity and the shock's variance are not tested.
        """
        whole = replace(self, start=self.omega) if self.start is None else self
        is_finite = jnp.isfinite(self.omega + self.arch + self.garch)
        stays_positive = (self.arch + self.leverage >= 0) & (self.omega + self.garch > 0)
        return Batch.is_valid(whole) & is_finite & stays_positive

    @without_debug_checks
    def log_prob(self, y: DataLike) -> Array:
        """The log-likelihood of each series: the sum over its days, except the missing ones.

        Args:
            y: Returns, oldest first, with an array's days last. NaN is a missing day.

        Returns:
            An array of shape `(*batch,)`, where the model's batch is broadcast against the series.
                A series with an infinite return has −∞.

        Raises:
            ValueError: If the series differ in length, are not oldest first, or do not match the
                model's batch.
        """
        with np.errstate(all="ignore"):
            past = _filter(self, y, "y")
            xp, start = past.converted.xp, past.constants.start
            laws = _laws(past, past.variances[..., :-1])
            terms = xp.asarray(laws.log_prob(past.dynamics.mu + past.errors))
            total = xp.where(xp.isnan(past.y), 0, terms).sum(-1) + 0 * start[..., 0]
            total = xp.where(xp.isinf(past.y).any(-1), 0 * start[..., 0] - xp.inf, total)
        return past.converted.to_jax(total, weak=False)

    @without_debug_checks
    def predict(self, y: DataLike) -> UnivariateDistribution:
        """The law of each day's return, given the days before it.

        Args:
            y: T days of returns, oldest first, with an array's days last. NaN is a missing day.

        Returns:
            A batch of laws of shape `(*batch, T + 1)`. The last is for the day after the data.

        Raises:
            ValueError: If the series differ in length, are not oldest first, or do not match the
                model's batch.
        """
        past = _filter(self, y, "y")
        laws = _laws(past, past.variances)
        # One named column may have been broadcast against many models.
        is_named = len(past.names or ()) == past.variances.shape[0]
        return with_names(laws, series=past.names) if is_named else laws

    @without_debug_checks
    def forecast(self, y: DataLike, horizon: int) -> Array:
        """The variance of the return on each of the `horizon` days that follow `y`.

        The returns are uncorrelated, so the variance of their sum is the sum of these.

        Args:
            y: Past returns, oldest first, with an array's days last. NaN is a missing day.
            horizon: The number of days to forecast.

        Returns:
            The variances, of shape `(*batch, horizon)`.

        Raises:
            ValueError: If `horizon` is not a positive Python int, or the series differ in length,
                are not oldest first, or do not match the model's batch.
        """
        check_count("horizon", horizon)
        with np.errstate(all="ignore"):
            past = _filter(self, y, "y", looks_ahead=True)
            slope = past.dynamics.persistence(past.constants.falls)
            slopes = past.converted.xp.broadcast_to(slope, (*slope.shape[:-1], horizon - 1))
            variances = linear_recurrence(past.variances[..., -1:], slopes, past.dynamics.omega)
        return past.converted.to_jax(variances, weak=False)

    @without_debug_checks
    def sample(
        self,
        key: Array,
        steps: int,
        sample_shape: int | Sequence[int] = (),
        *,
        after: DataLike | None = None,
    ) -> Array:
        """Draw paths of returns, which are differentiable in every parameter.

        The series are drawn independently of one another, so their sum is far less risky than a
        real portfolio of them. For joint paths, use `Forecaster.sample`.

        Args:
            key: A JAX random key.
            steps: The number of days in a path.
            sample_shape: How many paths to draw of each model.
            after: Past returns, from whose end the paths continue. By default they begin at the
                variance `start`.

        Returns:
            The simulated returns, of shape `(*sample_shape, *batch, steps)`.

        Raises:
            ValueError: If `steps` is not a Python int of at least 0, or the series in `after`
                differ in length, are not oldest first, or do not match the model's batch.
        """
        check_count("steps", steps, least=0)
        sample_shape, nothing = as_shape(sample_shape), np.zeros(0, self.omega.dtype)
        with np.errstate(all="ignore"):
            past = _filter(self, nothing if after is None else after, "after", also=key)
            xp, shape = past.converted.xp, (*sample_shape, *past.variances.shape[:-1], steps)
            first, dynamics, constants = jax.tree.map(
                lambda array: with_leading_axes(array, len(sample_shape)),
                (past.variances[..., -1:], past.dynamics, past.constants),
            )
            z = (xp.asarray(past.shock.draw(key, shape)) - constants.mean) / constants.stddev
            variances = linear_recurrence(first, dynamics.growth(z), dynamics.omega)[..., :-1]
            return past.converted.to_jax(dynamics.mu + xp.sqrt(variances) * z, weak=False)
