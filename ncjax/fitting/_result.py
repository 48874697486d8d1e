"""What a fit returns."""

import dataclasses
from collections.abc import Hashable
from typing import Any, final

import jax
import numpy as np
from jax import Array

from ncjax._extras import import_extra
from ncjax.distributions._base import Distribution
from ncjax.fitting._status import Status
from ncjax.fitting._tables import layout, with_error

# A summary of more series than this shows the first and the last.
SUMMARY_ROWS = 20


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """The fits of a batch of series: a pytree whose arrays have the batch's shape in front.

    Attributes:
        distribution: The fitted laws, as one batched distribution.
        params: The estimates by parameter name, in the data's units.
        stderr: Their standard errors, from the observed information. That of a parameter
            which is fixed, on a bound, or without effect (df at β = 1) is NaN.
        covariance: The estimates' covariance, in the order of `parameter_names`.
        log_likelihood: The log-likelihood at the estimates.
        aic: Akaike's criterion. Fixed parameters are not counted.
        bic: Schwarz's criterion.
        n_obs: The number of observations used or, with weights, their sum.
        steps: The optimiser's steps from its start.
        status: Integers that compare equal to the members of `Status`.
        converged: Whether the status is `CONVERGED` or `BOUNDARY`.
        family: The family's name.
        parameter_names: The parameters, in order.
        series_names: The names that pandas input gave the series, or None.
    """

    distribution: Distribution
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
    family: str = static()
    parameter_names: tuple[str, ...] = static()
    series_names: tuple[Hashable, ...] | None = static()

    def _labels(self) -> list[Any]:
        if self.series_names is not None and len(self.series_names) == self.status.size:
            return list(self.series_names)
        shape = self.status.shape
        return list(np.ndindex(shape)) if len(shape) > 1 else list(range(self.status.size))

    def _columns(self) -> dict[str, np.ndarray]:
        """One entry a series, under the names that `to_frame` gives."""
        names = np.array([status.name.lower() for status in Status])
        columns: dict[str, Any] = {"n_obs": self.n_obs, "status": names[np.asarray(self.status)]}
        columns |= {"log_likelihood": self.log_likelihood, "aic": self.aic, "bic": self.bic}
        for name in self.parameter_names:
            columns |= {name: self.params[name], f"{name}_stderr": self.stderr[name]}
        columns |= {"steps": self.steps, "converged": self.converged}
        return {name: np.ravel(np.asarray(column)) for name, column in columns.items()}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each series, and each error in `<name>_stderr`."""
        pandas = import_extra("pandas", "pandas")
        index = pandas.Index(self._labels())
        return pandas.DataFrame(self._columns(), index.rename("series") if index.nlevels == 1 else index)

    def summary(self) -> str:
        """A text table of the estimates and their errors, with a count of each status."""
        columns, labels = self._columns(), self._labels()

        def row(i: int) -> list[str]:
            estimates = [
                with_error(columns[name][i], columns[f"{name}_stderr"][i])
                for name in self.parameter_names
            ]
            count, likelihood = columns["n_obs"][i], columns["log_likelihood"][i]
            return [str(labels[i]), f"{count:.10g}", *estimates, f"{likelihood:.3f}", columns["status"][i]]

        header = ["series", "n_obs", *self.parameter_names, "log_likelihood", "status"]
        lines = [f"{self.family} fit of {len(labels)} series", layout(header, row, len(labels), SUMMARY_ROWS)]
        for code, count in zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True):
            lines.append(f"{count} {Status(code).name.lower()}: {Status(code).description}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if any(isinstance(x, jax.core.Tracer) or not isinstance(x, Array | np.ndarray) for x in leaves):
            return f"FitResult(family={self.family!r}, params={self.params!r})"
        return self.summary()
