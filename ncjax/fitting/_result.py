"""`FitResult`, which `fit` returns."""

import dataclasses
import math
import statistics
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax._extras import import_extra
from ncjax.distributions._batch import Batch
from ncjax.distributions._constraints import Interval
from ncjax.distributions._names import with_names
from ncjax.fitting._batch import BatchLabels
from ncjax.fitting._delta_method import value_and_error
from ncjax.fitting._recipe import Entries, Recipe
from ncjax.fitting._residuals import (
    Paired,
    fitted_laws,
    new_covariates,
    normal_scores,
    pair_with_fits,
)
from ncjax.fitting._summary import panel_summary, series_summary
from ncjax.fitting._tables import frame_of
from ncjax.inputs._containers import DataLike
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data
from ncjax.models._registry import find_family, find_model
from ncjax.models.curves._definition import Curve
from ncjax.models.user._model import UserModel
from ncjax.numerics._derivatives import constant_where
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._status import Status
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._dtypes import common_rank, with_leading_axes
from ncjax.runtime._trees import STATIC, is_traced
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager

if TYPE_CHECKING:
    from pandas import DataFrame


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """The fits of a batch of series: a pytree whose arrays have the batch's shape in front.

    Attributes:
        distribution: The fitted laws, as one batched distribution. For a regression they are
            the laws where every covariate is zero. It is None for a `Model` whose law differs
            among the observations: see `fitted`.
        params: The estimates by parameter name, in the data's units.
        stderr: The estimates' standard errors by parameter name, of the kind set by `cov_type`. The
            error is NaN for a parameter that is fixed, on a bound, or without effect (df at β = 1).
            It is infinite for a `Model`'s parameter that the data do not determine.
        covariance: The estimates' covariance, `(*batch, k, k)`, in the order of the k
            `parameter_names`.
        log_likelihood: The log-likelihood at the estimates.
        aic: Akaike's information criterion. Fixed parameters are not counted.
        bic: Schwarz's Bayesian information criterion.
        n_obs: The number of observations used or, with weights, their sum.
        steps: The number of steps that the optimiser took from its last start.
        status: The outcome of each fit, as integers that compare equal to the values of `Status`.
        converged: Whether the status is `CONVERGED` or `BOUNDARY`.
        family: The family's name.
        parameter_names: The labels of the rows of `covariance`. An entry of a vector is named like
            `coef[0]`.
        series_names: The names that the data gave the series, or None.
    """

    distribution: Any
    params: dict[str, Array]
    stderr: dict[str, Array]
    covariance: Array
    log_likelihood: Array
    aic: Array
    bic: Array
    n_obs: Array
    steps: Array
    status: Array
    converged: Array
    _bounds: tuple[Array, Array]
    family: str = dataclasses.field(metadata=STATIC)
    parameter_names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    series_names: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC)
    _entries: Entries = dataclasses.field(metadata=STATIC)
    _setting: Recipe = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        vars(self)["_setting"] = Recipe.restore(self._setting, self._entries)
        # A law's names are not in its pytree, so restore them whenever JAX rebuilds the result.
        if isinstance(self.distribution, Batch) and isinstance(self.status, Array | np.ndarray):
            batch = batch_of(self)
            names = batch.names if batch.series_shape else None
            vars(self)["distribution"] = with_names(
                self.distribution, series=names, components=self._setting.components
            )

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __getitem__(self, key: Any) -> "FitResult":
        """Select fits from the batch by label or by position.

        A window is picked by its position or its last date, as in `result["AAPL", "2017-06-30"]`.
        A slice of labels includes both ends. If the series' names or the rows' labels are integers,
        a Python integer is a label, and an array or a slice holds positions.

        The result of one curve indexes as SciPy's pair instead: 0 gives the estimates, and 1 their
        covariance.

        Args:
            key: A label, a list of labels, or any NumPy index of the batch's axes.

        Returns:
            A `FitResult` of the selected fits, with the batch shape that the index leaves.

        Raises:
            KeyError: If a label matches no series or window, or more than one.
            IndexError: If a position is out of range.
            TypeError: If a slice mixes labels and positions.
        """
        is_one_curve = isinstance(self._setting.definition, Curve) and not self.status.ndim
        if is_one_curve and type(key) is int:
            return tuple(self)[key]
        chosen = batch_of(self).pick(key)
        arrays = {
            field.name: chosen.of(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.metadata != STATIC and field.name != "distribution"
        }
        if isinstance(self.distribution, Batch):
            arrays["distribution"] = self.distribution[chosen.parts]
        else:  # Another library's law need not know how to be indexed.
            arrays["distribution"] = model_of(self).distribution(arrays["params"])
        return dataclasses.replace(
            self,
            **arrays,
            series_names=chosen.names,
            _setting=dataclasses.replace(self._setting, ends=chosen.ends),
        )

    def __iter__(self) -> Iterator[Any]:
        """Iterate over the fits along the batch's first axis.

        The result of one curve instead yields its estimates, `(k,)`, and their covariance,
        `(k, k)`.

        Raises:
            TypeError: If the result is of one series, and not of a curve.
        """
        if isinstance(curve := self._setting.definition, Curve) and not self.status.ndim:
            # One curve unpacks as SciPy's does, into arrays that a script may write to.
            xp, size = np if is_eager(self) else jnp, len(curve.names)
            estimates = xp.array([self.params[name] for name in curve.names])
            return iter((estimates, xp.array(self.covariance)[:size, :size]))
        return (self[index] for index in batch_of(self).first_axis())

    def __contains__(self, label: object) -> bool:
        """Whether a series in the batch is named `label`."""
        return batch_of(self).has(label)

    def predict(
        self, covariates: DataLike | None = None, *, scale_covariates: DataLike | None = None
    ) -> Any:
        """The fitted laws of a regression or curve at new values of the covariates.

        Args:
            covariates: The location's covariates, of shape `(rows, k)` or with the batch's shape in
                front. The columns of a data frame or a dict are matched by name to those that were
                fitted. For a curve, this is x.
            scale_covariates: The scale's covariates, in the same form. Give only the kinds of
                covariate that the fit had. For a curve, this is sigma, which is 1 by default.

        Returns:
            Laws with the batch shape `(*batch, rows)`.

        Raises:
            ValueError: If the fit had no covariates, its laws depend on past observations, or the
                covariates do not match the fit's in kind, shape or labels.
        """
        if (model := model_of(self)).is_ordered:
            raise ValueError("this model's laws depend on the past: use .fitted(data)")
        if not self._setting.design.has_covariates:
            raise ValueError("predict needs a fit with covariates: use .distribution for this one")
        x = new_covariates(self._setting, covariates, scale_covariates)
        broadcast_or_explain({"the batch": self.status.shape, "that of covariates": x.shape[:-2]})
        xp = np if is_eager(self.params, x) else jnp
        params = {name: xp.asarray(value) for name, value in self.params.items()}
        x = xp.asarray(x).astype(self.aic.dtype)
        if is_traced(x):  # A failed series must not reach the gradient of rows that all share.
            x = constant_where(*common_rank(jnp.isnan(self.aic)[..., None, None], x))
        rank = max(self.status.ndim, x.ndim - 2)
        params = {k: with_leading_axes(v, rank - self.status.ndim) for k, v in params.items()}
        x = with_leading_axes(x, rank + 2 - x.ndim)
        return model.laws(params, Data(xp.full(x.shape[:-1], np.nan, x.dtype), covariates=x))

    def _paired(self, *data: Any) -> Paired:
        """Read a data set, and pair each of its series with that series' estimates in this result.

        `data` is `(data, axis, covariates, scale_covariates)`. The returned record holds the data
        and covariates as read, and the matched estimates.
        """
        fitted = model_of(self), params_and_state(self), batch_of(self), self._setting
        return pair_with_fits(*fitted, *data)

    @without_debug_checks
    def fitted(
        self,
        data: DataLike,
        *,
        axis: int = -1,
        covariates: DataLike | None = None,
        scale_covariates: DataLike | None = None,
    ) -> Any:
        """Each observation's fitted law, given the observations before it.

        A missing value has a law too, so a NaN after a series' end gives its next value's forecast.
        Named series are matched to their fits by name.

        Args:
            data: The fit's data or new ones, in any form that `fit` takes. For GARCH, or a `Model`
                with a state, they must begin where the fit's did.
            axis: The axis of an array that holds the observations.
            covariates: The data's covariates, if the fit had any.
            scale_covariates: The data's covariates of the scale, if the fit had any.

        Returns:
            Laws with the batch shape `(*batch, observations)`, whatever the data's layout. A ragged
            list has as many observations as its longest series.

        Raises:
            ValueError: If the result has an axis of windows, or the data or covariates do not match
                the fit's.

        Examples:
            >>> heights = ncjax.datasets.athletes()
            >>> ncjax.fit(heights, "nc1").fitted(heights).batch_shape
            (100,)
        """
        paired = self._paired(data, axis, covariates, scale_covariates)
        return fitted_laws(model_of(self), paired, self._setting.components)

    @without_debug_checks
    def residuals(
        self,
        data: DataLike,
        *,
        axis: int = -1,
        covariates: DataLike | None = None,
        scale_covariates: DataLike | None = None,
    ) -> Any:
        """Each observation's normal score, which is standard normal if the fitted law is right.

        The score of y is Φ⁻¹(F(y)), for the fitted CDF F and the standard normal CDF Φ. It is
        computed from log tail probabilities, so it stays finite however far into a tail a value is.
        Every value counts as exact, so a censored fit warns. Named series are matched to their fits
        by name.

        Args:
            data: The fit's data or new ones, in any form that `fit` takes. For GARCH, or a `Model`
                with a state, they must begin where the fit's did.
            axis: The axis of an array that holds the observations.
            covariates: The data's covariates, if the fit had any.
            scale_covariates: The data's covariates of the scale, if the fit had any.

        Returns:
            Scores in the data's layout, with NaN for what is missing. pandas objects keep their
            labels, a dict or a groupby gives a dict, and a ragged list a list.

        Raises:
            ValueError: If the family is multivariate, the result has an axis of windows, or the
                data or covariates do not match the fit's.
        """
        if (model := model_of(self)).event_rank:
            raise ValueError("residuals need a univariate family")
        paired = self._paired(data, axis, covariates, scale_covariates)
        if self._setting.design.censored:
            message = (
                "the fit is censored, and residuals take every value as exact: "
                "a censored value's score is only a bound, so such scores are not standard normal"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return normal_scores(model, paired, data)

    @without_debug_checks
    def delta_method(self, function: Callable[[dict[str, Array]], Any]) -> tuple[Any, Any]:
        """The value of any function of the parameters, and its standard error to first order.

        A parameter that is fixed or on a bound counts as known. The error is infinite if the
        function depends on a parameter that the data do not determine, and NaN if it depends on any
        other that has no standard error.

        Args:
            function: A function of one series' `params`, written in `jax.numpy`. It returns a
                number, an array, or a pytree of them.

        Returns:
            `(value, stderr)`, each shaped like the function's result with the batch in front.

        Raises:
            KeyError: If `function` reads a parameter that the model lacks.
            TypeError: If JAX cannot trace `function`.

        Examples:
            >>> result = ncjax.fit(ncjax.datasets.athletes(), "t")
            >>> value, stderr = result.delta_method(lambda p: p["scale"] / p["loc"])
            >>> print(f"{value:.3f} {stderr:.3f}")
            0.036 0.005
        """
        given = self.params, self.covariance, bounds_of(self)
        return value_and_error(function, model_of(self), self.status.ndim, *given)

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Wald confidence intervals for the parameters, clipped to their bounds.

        Each is the estimate ± z standard errors, where z is the normal quantile for `level`. An
        interval is NaN where the standard error is. For a shape such as β, use `ncjax.profile`.

        Args:
            level: The intervals' nominal coverage.

        Returns:
            `(lower, upper)` by parameter name, each shaped like that parameter in `params`.

        Raises:
            ValueError: If `level` is not strictly between 0 and 1.
        """
        Interval(0, 1).check("level", level)
        z = statistics.NormalDist().inv_cdf((1 + float(level)) / 2)
        xp = np if is_eager(self) else jnp
        layout = model_of(self).layout
        lower, upper = (layout.unpack(xp.asarray(end)) for end in self._bounds)

        def end(name: str, sign: int) -> Array:
            value = xp.asarray(self.params[name]) + sign * z * xp.asarray(self.stderr[name])
            return as_jax(xp.clip(value, lower[name], upper[name]))

        return {name: (end(name, -1), end(name, 1)) for name in layout.names}

    def coefficients(self, level: float = 0.95) -> "DataFrame":
        """A table of the estimates, their standard errors, z tests and confidence intervals.

        The p-value tests whether the parameter is zero. It is NaN for a scale, β or df, where the
        usual test of that hypothesis does not apply.

        Args:
            level: The intervals' nominal coverage.

        Returns:
            A pandas DataFrame with a row for each parameter of each series. Its columns are
            `estimate`, `stderr`, `z`, `p_value`, and `lower` and `upper` from `conf_int`.

        Raises:
            ValueError: If `level` is not strictly between 0 and 1.
            ImportError: If pandas is not installed.
        """
        pandas, names = import_extra("pandas", "pandas"), self.parameter_names
        index = pandas.Index(names, name="parameter")
        if self.status.ndim:
            series = batch_of(self).frame_index().repeat(len(names))
            levels = [series.get_level_values(i) for i in range(series.nlevels)]
            index = pandas.MultiIndex.from_arrays(
                [*levels, index[np.arange(len(series)) % len(names)]]
            )
        return frame_of(self._coefficients(level), index)

    def _coefficients(self, level: float) -> dict[str, np.ndarray]:
        """The estimates, errors, z statistics, p-values and Wald limits at `level`, by column name.

        Each column is a flat NumPy array with a value for each scalar parameter of each series.
        """

        def flat(values: Mapping[str, Array]) -> np.ndarray:
            host = jax.device_get(values)
            return np.stack([host[name][..., *index] for name, index in self._entries], -1).ravel()

        estimate, stderr, intervals = flat(self.params), flat(self.stderr), self.conf_int(level)
        lower, upper = (flat({name: pair[i] for name, pair in intervals.items()}) for i in (0, 1))
        layout = model_of(self).layout
        is_tested = np.resize([layout.find(n).may_be_zero for n, _ in self._entries], len(stderr))
        with np.errstate(all="ignore"):
            z = estimate / stderr
        p_value = np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z.tolist()], z.dtype)
        return {
            "estimate": estimate,
            "stderr": stderr,
            "z": z,
            "p_value": np.where(is_tested, p_value, np.nan),
            "lower": lower,
            "upper": upper,
        }

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame of the estimates, scores and status, with a row for each series.

        Standard errors are in the columns `<name>_stderr`. Rolling windows have a row each, indexed
        by `end`, the label of their last observation, and in a batch by `series` too.
        """
        return frame_of(columns_of(self), batch_of(self).frame_index())

    def summary(self) -> str:
        """A text table of the estimates and their errors, within 80 columns.

        One series has a row for each parameter. A batch has a row for each series, and a count of
        each status. A long table leaves out its middle rows, and a batch shows at most 12
        parameters.
        """
        batch, columns, names = batch_of(self), columns_of(self), self.parameter_names
        errors = ", with robust errors" * self._setting.robust
        if not batch.shape:
            subject = "1 series" if batch.names is None else batch.names[0]
            title = f"{self.family} fit of {subject}{errors}"
            return series_summary(title, columns, names, self._coefficients(0.95))
        windows = 1 if batch.ends is None else len(batch.ends)
        subject = f"{batch.size // windows} series" + f" in {windows} windows" * (windows > 1)
        return panel_summary(f"{self.family} fit of {subject}{errors}", batch, columns, names)

    def __repr__(self) -> str:
        if is_printable(self):
            return self.summary()
        return f"FitResult(family={self.family!r}, params={self.params!r})"


# Internal accessors for the rest of ncjax. As methods, they would be public API.


def recipe_of(result: FitResult) -> Recipe:
    """The non-array settings of the `fit` call that gave `result`, as needed to repeat it."""
    return result._setting


def model_of(result: FitResult) -> BaseModel:
    """The model that was fitted."""
    recipe = result._setting
    if recipe.definition is None:
        return find_model(result.family, recipe.design).with_parameters(result.params)
    if isinstance(recipe.definition, Curve):
        return find_family(recipe.definition).for_design(recipe.design)
    # A parameter's last entry gives its shape.
    shapes = {name: tuple(i + 1 for i in index) for name, index in result._entries}
    return UserModel.of(recipe.definition, shapes, recipe.design, recipe.length)


def params_and_state(result: FitResult) -> dict[str, Array]:
    """The estimates by name, plus a GARCH fit's presample value, if it has one, as `start`."""
    return result.params | model_of(result).initial_state(result.distribution)


def bounds_of(result: FitResult) -> Bounds:
    """The lower and upper parameter bounds that the fit used, each (*batch, scalar parameters)."""
    return Bounds._make(result._bounds)


def batch_of(result: FitResult) -> BatchLabels:
    """The shape of the result's batch of fits, with its series' names and windows' labels."""
    recipe = result._setting
    return BatchLabels.of(
        result.status.shape, result.series_names, recipe.ends, recipe.numbered_ends
    )


def columns_of(result: FitResult) -> dict[str, np.ndarray]:
    """The result as table columns by name: estimates, errors, scores, counts and status.

    Each is a NumPy vector with a value for each fit in the flattened batch, as in `to_frame`.
    """
    host = jax.device_get(result)
    names = np.array([status.name.lower() for status in Status])
    columns = {"n_obs": host.n_obs, "status": names[host.status]}
    columns |= {"log_likelihood": host.log_likelihood, "aic": host.aic, "bic": host.bic}
    for label, (name, index) in zip(result.parameter_names, result._entries, strict=True):
        columns[label] = host.params[name][..., *index]
        columns[f"{label}_stderr"] = host.stderr[name][..., *index]
    columns |= {"steps": host.steps, "converged": host.converged}
    return {name: np.ravel(column) for name, column in columns.items()}


def is_printable(tree: object) -> bool:
    """Whether the pytree has leaves, all concrete arrays and not tracers or JAX's placeholders."""
    leaves = jax.tree.leaves(tree)
    arrays = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in leaves)
    return bool(leaves) and arrays and not is_traced(leaves)
