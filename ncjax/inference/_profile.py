"""`profile`: a parameter's profile-likelihood interval, which `_interval_ends.py` finds."""

import dataclasses
import statistics
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, final

import jax
import numpy as np
from jax import Array

from ncjax.distributions._constraints import Interval
from ncjax.fitting._batch import BatchLabels, Ends
from ncjax.fitting._entries import EntryNames
from ncjax.fitting._fit import Call, check_fit_options, read_call
from ncjax.fitting._tables import frame_of
from ncjax.inference._by_series import BySeries
from ncjax.inference._interval_ends import find_intervals
from ncjax.inference._parameter_grid import ParameterGrid, require_plain_likelihood
from ncjax.inputs._containers import DataLike
from ncjax.models._parameters import Entry
from ncjax.models.user._definition import Model
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import STATIC, is_traced
from ncjax.runtime.eager._buffers import as_jax

if TYPE_CHECKING:
    from pandas import DataFrame


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ProfileResult(BySeries):
    """Profile-likelihood intervals: a pytree whose arrays have the batch's shape in front.

    The result is indexed by label or position, as a `FitResult` is.

    Attributes:
        estimate: The maximum-likelihood estimate. It and the ends are NaN if the fit failed.
        lower: The interval's lower end.
        upper: The interval's upper end.
        open_below: Whether, on the lower side, the likelihood never falls far enough. `lower` is
            then the parameter's bound, which may be infinite, and the data set no limit of their
            own. If the refits fail before it falls, `lower` is that bound too, but this flag is
            False.
        open_above: Whether, on the upper side, the likelihood never falls far enough, so that
            `upper` is the parameter's bound. The flag is False if the refits fail before it falls.
        grid: The values at which the parameter was fixed, in rising order, `(*batch, 65)`.
        log_likelihood: The greatest log-likelihood at each value in `grid`; NaN where that fit
            failed.
        name: The parameter's name.
        level: The intervals' nominal coverage.
        series_names: The names that the data gave the series, or None.
    """

    estimate: Array
    lower: Array
    upper: Array
    open_below: Array
    open_above: Array
    grid: Array = dataclasses.field(repr=False)
    log_likelihood: Array = dataclasses.field(repr=False)
    name: str = dataclasses.field(metadata=STATIC)
    level: float = dataclasses.field(metadata=STATIC)
    series_names: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC, repr=False)
    _ends: Ends | None = dataclasses.field(metadata=STATIC, repr=False)
    _numbered_ends: bool = dataclasses.field(default=False, metadata=STATIC, repr=False)

    def _batch(self) -> BatchLabels:
        return BatchLabels.of(self.lower.shape, self.series_names, self._ends, self._numbered_ends)

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row per series: the estimate, the ends, and which are open."""
        names = ("estimate", "lower", "upper", "open_below", "open_above")
        return frame_of({n: np.ravel(getattr(self, n)) for n in names}, self._batch().frame_index())


def _entry(call: Call, name: str) -> Entry:
    """The scalar parameter that `name` refers to, as (parameter name, index within it).

    A ValueError is raised if the name is unknown, or is of several numbers or of a multivariate
    location or scale.
    """
    model, recipe = call.job.model, call.recipe
    labels = recipe.covariate_names, recipe.scale_covariate_names, call.panel.components
    names = EntryNames(model, *labels)
    whole, index = names.find(name, "profile")
    parameter = model.layout.find(whole)
    if not parameter.boundable:
        raise ValueError(f"a multivariate {whole} cannot be profiled: its shape can")
    if parameter.shape and not index:
        index = (0,) * len(parameter.shape)
        if parameter.size > 1:
            raise ValueError(f"name one entry of {whole}, such as {names.label((whole, index))!r}")
    return whole, index


@without_debug_checks
def profile(
    data: DataLike, family: str | Model, name: str, *, level: float = 0.95, **fit_options: Any
) -> ProfileResult:
    """Profile-likelihood intervals: a parameter's values that a likelihood-ratio test accepts.

    Unlike an estimate ± its error, or the bootstrap, this interval stays reliable near a bound such
    as β = 0. After the fit, every series is refitted at 64 fixed values, all in one batch. Only
    where the profile bends sharply at an end are more values added. The interval is the stretch
    around the estimate, and never passes the parameter's `bounds`.

    Args:
        data: The series, in any form that `fit` takes.
        family: A family's name, or a `Model` of your own.
        name: A scalar parameter or one entry of a vector, such as `"beta"` or `"coef[size]"`.
        level: The intervals' nominal coverage.
        **fit_options: Any other argument of `fit`, except `shared`, `priors` and
            `cov_type="robust"`.

    Returns:
        A `ProfileResult` of the intervals, which of their ends are open, and the profile itself,
        with the batch's shape in front.

    Raises:
        TypeError: If an option is unknown or has the wrong type.
        ValueError: If `level` is not strictly between 0 and 1; `name` is unknown, fixed, a whole
            vector, or a multivariate location or scale; an option is one of those excepted; or
            `fit` rejects a value.

    Examples:
        >>> found = ncjax.profile(ncjax.datasets.manaus(), "t", "df")
        >>> print(f"{found.lower:.1f} {found.upper:.1f}", found.open_above)
        4.6 10.0 False
    """
    Interval(0, 1).check("level", level)
    limit = statistics.NormalDist().inv_cdf((1 + float(level)) / 2)
    check_fit_options("profile", fit_options)
    progress = fit_options.pop("progress", False)
    call = read_call(data, family, **fit_options)
    require_plain_likelihood(call, "profile")
    entry = _entry(call, name)
    result = call.result(progress)
    grid = ParameterGrid.of(call, result, entry)
    if not is_traced(grid.lower) and np.any(grid.lower == grid.upper):
        raise ValueError(f"{name} is fixed, so it has no profile")
    with np.errstate(all="ignore"):
        arrays = find_intervals(grid, limit, progress)
    shape = result.status.shape
    arrays = {field: array.reshape(shape + array.shape[1:]) for field, array in arrays.items()}
    return ProfileResult(
        **as_jax(arrays),
        name=name,
        level=float(level),
        series_names=result.series_names,
        _ends=call.recipe.ends,
        _numbered_ends=call.recipe.numbered_ends,
    )
