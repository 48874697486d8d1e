"""Refitting every series along a grid of one of its parameters, in one batch.

A grid is laid out in a coordinate u of the parameter, in which the likelihood is smooth up to the
bounds. Its points are û + w·sinh t for evenly spaced t: as fine as the likelihood's width w needs
near the estimate û, and ever coarser away from it. So one grid serves a series of any length.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.fitting._assembly import assemble
from ncjax.fitting._fit import Call
from ncjax.fitting._result import FitResult
from ncjax.fitting.running._batching import solve_all
from ncjax.inputs._numbers import Numbers
from ncjax.inputs._views import take_rows
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints, Entry, Kind
from ncjax.runtime._trees import is_traced, without_gradient


class GridScale(NamedTuple):
    """An increasing, concave transform u of a parameter, in which a grid of its values is spaced.

    Both functions take arrays of (series, points).

    Attributes:
        of: The function from a parameter's value to its coordinate u.
        value_at: The inverse function, from u to the parameter's value.
    """

    of: Callable[[Numbers], Numbers]
    value_at: Callable[[Numbers], Numbers]


@dataclasses.dataclass(frozen=True)
class ParameterGrid:
    """Refits a call's series with one scalar parameter, `entry`, held at each point of a grid.

    The array attributes are (series, 1), and their gradients are stopped.

    Attributes:
        call: The checked call of `fit`.
        result: The call's own fit.
        entry: The entry that the grid varies.
        xp: The array module: NumPy, or `jax.numpy` if the fit is being traced.
        estimate: The entry's estimate or, for a series that failed, any value within its bounds.
        error: The entry's standard error, or NaN.
        lower: The entry's lower bound.
        upper: The entry's upper bound.
    """

    call: Call
    result: FitResult
    entry: Entry
    xp: ModuleType
    estimate: Numbers
    error: Numbers
    lower: Numbers
    upper: Numbers

    @classmethod
    def of(cls, call: Call, result: FitResult, entry: Entry) -> Self:
        """Set up refits along one scalar parameter, around its estimate in the call's `result`.

        `entry` is (parameter name, index within it).
        """
        xp, (name, index) = jnp if is_traced(result) else np, entry
        place = call.model.layout.entries.index(entry)

        def column(values: Numbers, index: tuple[int, ...]) -> Numbers:
            return xp.asarray(without_gradient(values))[..., *index].reshape(-1, 1).astype(float)

        lower, upper = (column(end, (place,)) for end in call.job.constraints.bounds)
        estimate, error = column(result.params[name], index), column(result.stderr[name], index)
        estimate = xp.where(xp.isnan(estimate), xp.clip(1, lower, upper), estimate)
        return cls(call, result, entry, xp, estimate, error, lower, upper)

    @property
    def kind(self) -> Kind:
        """The role, such as location, scale or degrees of freedom, of the parameter on the grid."""
        return self.call.job.model.layout.find(self.entry[0]).kind

    @property
    def coordinate(self) -> GridScale:
        """The transform of the parameter in which the grid is spaced, and its inverse.

        The transform is β^¼ for the tail cut-off β, −1/df for degrees of freedom, the logarithm for
        a scale, and otherwise the identity. A df whose lower bound is not positive is first
        shifted, so that the bound is at 1.
        """
        xp = self.xp
        if self.kind is Kind.CUT_OFF:
            return GridScale(lambda beta: beta**0.25, lambda u: u**4)
        if self.kind is Kind.DEGREES:
            shift = xp.where(self.lower > 0, 0, 1 - self.lower)
            return GridScale(lambda df: -1 / (df + shift), lambda u: -1 / u - shift)
        if self.kind is Kind.SCALE:
            return GridScale(xp.log, xp.exp)
        return GridScale(lambda value: value, lambda u: u)

    @property
    def width(self) -> Numbers:
        """One standard error of the grid's parameter, on the grid's transformed scale, (series, 1).

        The width is NaN unless it is positive and finite.
        """
        of = self.coordinate.of
        width = of(self.estimate + self.error) - of(self.estimate)
        return self.xp.where((width > 0) & (width < np.inf), width, np.nan)

    @property
    def rough_width(self) -> Numbers:
        """A stand-in for `width` where there is no standard error, as on a bound, (series, 1).

        It is 1/√(n + 1) for n observations, since the likelihood of a number without units is
        seldom narrower.
        """
        return (self.flat(self.result.n_obs).astype(float) + 1) ** -0.5

    def flat(self, values: Numbers) -> Numbers:
        """Reshape an array of the batch's shape to (series, 1)."""
        return self.xp.asarray(values).reshape(-1, 1)

    def values_at(self, offsets: Numbers) -> Numbers:
        """The parameter's values at `offsets` from its estimate, clipped to its bounds.

        The offsets, (series, points), are measured on the grid's transformed scale, such as the log
        of a scale parameter.
        """
        of, value_at = self.coordinate
        return self.xp.clip(value_at(of(self.estimate) + offsets), self.lower, self.upper)

    def refit(
        self,
        lower: Numbers,
        upper: Numbers,
        progress: bool,
        tol: float | None = None,
        is_warm: np.ndarray | None = None,
    ) -> FitResult:
        """Refit every series at each grid point, with these bounds on the grid's parameter.

        A point whose bounds are NaN is not searched, and nor is a series whose own fit did not
        converge. Failed refits give no warning.

        Args:
            lower: The parameter's lower bound at each point, (series, points).
            upper: The parameter's upper bound at each point. Equal bounds fix it.
            progress: Whether to show a progress bar.
            tol: A tolerance to replace the default. The caller's own `tol` takes precedence.
            is_warm: Which points start from the fit's estimates, and not where `fit` would,
                (points,).

        Returns:
            The fits, with the batch shape (series, points).
        """
        job, xp, (count, points) = self.call.job, self.xp, lower.shape
        rows = np.repeat(np.arange(count), points)
        is_chosen = np.array([[entry == self.entry for entry in job.model.layout.entries]])
        wanted = self.flat(self.result.converged)
        columns = (xp.where(wanted, end, np.nan).reshape(-1, 1) for end in (lower, upper))
        constraints = Constraints._make(
            xp.where(is_chosen, column, xp.asarray(table)[rows])
            for table, column in zip(job.constraints, (*columns, np.nan), strict=True)
        )
        constrained = self.call.recipe.constrained | {self.entry[0]}
        model = self.call.model.for_constraints(constraints, constrained, frozenset())
        if is_warm is not None:
            params = without_gradient(self.result.params)
            fitted = model.layout.pack(params, self.result.status.shape, xp)
            fitted = fitted.reshape(count, is_chosen.size)[rows].astype(float)
            is_given = np.tile(is_warm, count)[:, None] & ~is_chosen
            constraints = constraints._replace(init=xp.where(is_given, fitted, constraints.init))
        settings = job.settings
        if tol is not None and "tol" not in self.call.recipe.search:
            tolerance = cast(Array, np.asarray(tol, job.dtype))
            settings = dataclasses.replace(settings, tolerance=tolerance)
        job = job._replace(
            model=model,
            settings=settings,
            data=Data._make(take_rows(field, rows) for field in job.data),
            is_broadcast=Data(False, False, False, False),
            constraints=constraints,
        )
        panel = dataclasses.replace(self.call.panel, batch_shape=(count, points), names=None)
        recipe = dataclasses.replace(self.call.recipe, ends=None)
        return assemble(job, solve_all(job, progress), panel, recipe)


def require_plain_likelihood(call: Call, function: str) -> None:
    """Raise a ValueError, naming `function`, if the call has `shared`, `priors` or robust errors.

    Refits along a grid of a parameter need each series' own plain likelihood, which has no robust
    form.
    """
    call.recipe.refuse_shared_or_priors(function)
    if call.job.method.robust:
        raise ValueError(f"{function} takes the family to be right, so cov_type cannot be 'robust'")
