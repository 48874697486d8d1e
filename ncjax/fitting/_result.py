"""What a fit returns."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._base import broadcast_or_explain
from ncjax.fitting._families import find_family
from ncjax.fitting._inputs import as_numbers, is_pandas
from ncjax.fitting._status import Status
from ncjax.fitting._tables import frame_of, layout, series_labels, with_error
from ncjax.runtime._dtypes import common_rank

# Marks a field as a part of the pytree's structure, not a leaf.
STATIC = {"static": True}


class Setting(NamedTuple):
    """What it takes to use or repeat a fit, beyond its arrays."""

    constrained: frozenset[str]
    censored: bool
    covariate_names: tuple[Hashable, ...] | None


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
        series_names: The names that pandas input gave the series, or None.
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
    # For each of `parameter_names`, the parameter and the index within it.
    _entries: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata=STATIC)
    _setting: Setting = dataclasses.field(metadata=STATIC)

    def predict(self, covariates: Any) -> Any:
        """The fitted laws at new rows, with the batch shape `(*batch, rows)`.

        Args:
            covariates: An array of shape `(rows, k)`, or with the batch's shape in front.
                A DataFrame's columns are matched by name to those that were fitted.
        """
        if "coef" not in self.params:
            raise ValueError("predict needs a fit with covariates: use .distribution for this one")
        slopes, names = self.params["coef"], self._setting.covariate_names
        if names and is_pandas(covariates) and covariates.ndim == 2:
            if missing := [name for name in names if name not in covariates.columns]:
                raise ValueError(f"covariates lacks the columns {missing} of the fit")
            covariates = covariates[list(names)]
        x, k = as_numbers(covariates, "covariates"), slopes.shape[-1]
        x = x[:, None] if x.ndim == 1 and k == 1 else x
        if x.ndim < 2 or x.shape[-1] != k:
            raise ValueError(f"covariates must have shape (rows, {k}), not {x.shape}")
        broadcast_or_explain({"the batch": self.status.shape, "that of covariates": x.shape[:-2]})
        x, slopes = common_rank(jnp.asarray(x).astype(slopes.dtype), slopes[..., None, :])
        return _shifted(self.family, self.params, jnp.sum(x * slopes, axis=-1))

    def _columns(self) -> dict[str, np.ndarray]:
        """One entry a series, under the names that `to_frame` gives."""
        host = jax.device_get(self)
        names = np.array([status.name.lower() for status in Status])
        columns: dict[str, Any] = {"n_obs": host.n_obs, "status": names[host.status]}
        columns |= {"log_likelihood": host.log_likelihood, "aic": host.aic, "bic": host.bic}
        for label, (name, index) in zip(self.parameter_names, self._entries, strict=True):
            columns[label] = host.params[name][..., *index]
            columns[f"{label}_stderr"] = host.stderr[name][..., *index]
        columns |= {"steps": host.steps, "converged": host.converged}
        return {name: np.ravel(column) for name, column in columns.items()}

    def _labels(self) -> list[Any]:
        return series_labels(self.series_names, self.status.shape)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each series, and each error in `<name>_stderr`."""
        return frame_of(self._columns(), self._labels())

    def summary(self) -> str:
        """A text table of the estimates and their errors, with a count of each status."""
        columns, labels, names = self._columns(), self._labels(), self.parameter_names

        def row(i: int) -> list[str]:
            estimates = (with_error(columns[n][i], columns[f"{n}_stderr"][i]) for n in names)
            count, likelihood, status = (
                columns[n][i] for n in ("n_obs", "log_likelihood", "status")
            )
            return [str(labels[i]), f"{count:.10g}", *estimates, f"{likelihood:.3f}", status]

        header = ["series", "n_obs", *names, "log_likelihood", "status"]
        lines = [f"{self.family} fit of {len(labels)} series", layout(header, row, len(labels))]
        for code, count in zip(
            *np.unique(np.asarray(self.status), return_counts=True), strict=True
        ):
            lines.append(f"{count} {Status(code).name.lower()}: {Status(code).description}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        if is_printable(self):
            return self.summary()
        return f"FitResult(family={self.family!r}, params={self.params!r})"


def is_printable(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    arrays = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in leaves)
    return bool(leaves) and arrays and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@jax.jit(static_argnums=0)
def _shifted(family: str, params: dict[str, Array], shift: Array) -> Any:
    """Compiled, so that a failed series or a missing row gives NaN and does not raise."""
    named = {name: value[..., None] for name, value in params.items() if name != "coef"}
    return find_family(family).law(named | {"loc": jnp.add(*common_rank(named["loc"], shift))})
