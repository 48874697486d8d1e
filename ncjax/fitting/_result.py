"""What a fit returns."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.fitting._recipe import Entries, Recipe
from ncjax.fitting._tables import frame_of, series_labels, text_table, with_error
from ncjax.fitting.inputs._containers import DataLike, columns_of_frame
from ncjax.fitting.inputs._labels import read_labelled
from ncjax.models._model import Model
from ncjax.models._registry import find_model
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._status import Status
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._trees import STATIC, is_traced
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
            the laws where every covariate is zero.
        params: The estimates by parameter name, in the data's units.
        stderr: Their standard errors, from the observed information. That of a parameter
            which is fixed, on a bound, or without effect (df at β = 1) is NaN.
        covariance: The estimates' covariance, in the order of `parameter_names`.
        log_likelihood: The log-likelihood at the estimates.
        aic: Akaike's criterion. Fixed parameters are not counted.
        bic: Schwarz's criterion.
        n_obs: The number of observations used or, with weights, their sum.
        steps: The optimiser's steps from its last start.
        status: Integers that compare equal to the members of `Status`.
        converged: Whether the status is `CONVERGED` or `BOUNDARY`.
        family: The family's name.
        parameter_names: The rows of `covariance`. An entry of a vector is named like `coef[0]`.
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

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def predict(self, covariates: DataLike) -> Any:
        """The fitted laws at new rows, with the batch shape `(*batch, rows)`.

        Args:
            covariates: An array of shape `(rows, k)`, or with the batch's shape in front.
                The columns of a data frame or a dict are matched by name to those that were fitted.
        """
        if not (k := self._setting.design.covariates):
            raise ValueError("predict needs a fit with covariates: use .distribution for this one")
        names, frame = self._setting.covariate_names, columns_of_frame(covariates)
        if names and frame and set(names) <= set(frame.names or ()):  # Others may hold anything.
            covariates = {name: frame.items[(frame.names or ()).index(name)] for name in names}
        table = read_labelled(covariates, "covariates")
        if table.values.ndim == 1 and k == 1 and not isinstance(covariates, Mapping):
            x = table.values[:, None]
        else:
            x = table.arranged((names,), "covariates")
        if x.ndim < 2 or x.shape[-1] != k:
            raise ValueError(f"covariates must have shape (rows, {k}), not {x.shape}")
        broadcast_or_explain({"the batch": self.status.shape, "that of covariates": x.shape[:-2]})
        xp = np if is_eager(self.params, x) else jnp
        params = {name: xp.asarray(value) for name, value in self.params.items()}
        with np.errstate(all="ignore"):
            return model_of(self).predict(params, xp.asarray(x).astype(self.aic.dtype))

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row for each series, and each error in `<name>_stderr`."""
        return frame_of(columns_of(self), labels_of(self))

    def summary(self) -> str:
        """A text table of the estimates and their errors, with a count of each status."""
        columns, labels, names = columns_of(self), labels_of(self), self.parameter_names

        def row(i: int) -> list[str]:
            estimates = (with_error(columns[n][i], columns[f"{n}_stderr"][i]) for n in names)
            count, likelihood, status = (
                columns[n][i] for n in ("n_obs", "log_likelihood", "status")
            )
            return [str(labels[i]), f"{count:.10g}", *estimates, f"{likelihood:.3f}", status]

        header = ["series", "n_obs", *names, "log_likelihood", "status"]
        lines = [f"{self.family} fit of {len(labels)} series", text_table(header, row, len(labels))]
        for code, count in zip(
            *np.unique(np.asarray(self.status), return_counts=True), strict=True
        ):
            lines.append(f"{count} {Status(code).name.lower()}: {Status(code).description}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        if is_printable(self):
            return self.summary()
        return f"FitResult(family={self.family!r}, params={self.params!r})"


# What the rest of ncjax may know of a result. As methods, these would be promises to users.


def recipe_of(result: FitResult) -> Recipe:
    """The static part of the call that gave the result."""
    return result._setting


def model_of(result: FitResult) -> Model:
    """The model that was fitted."""
    return find_model(result.family, result._setting.design)


def bounds_of(result: FitResult) -> Bounds:
    """The bounds of the search, (*batch, entries)."""
    return Bounds._make(result._bounds)


def labels_of(result: FitResult) -> list[Hashable]:
    """A label for each series."""
    return series_labels(result.series_names, result.status.shape)


def columns_of(result: FitResult) -> dict[str, np.ndarray]:
    """Vectors with an entry for each series, under the names that `to_frame` gives."""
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
    """Whether every leaf is an array with a value. JAX also fills pytrees with placeholders."""
    leaves = jax.tree.leaves(tree)
    arrays = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in leaves)
    return bool(leaves) and arrays and not is_traced(leaves)
