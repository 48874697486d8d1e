"""`fit`, and the checking of its arguments."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from ncjax.fitting._assembly import assemble
from ncjax.fitting._entries import EntryNames
from ncjax.fitting._job import Job
from ncjax.fitting._recipe import Recipe
from ncjax.fitting._remedies import (
    describe_extreme_scales,
    describe_failures,
    describe_incomplete_rows,
)
from ncjax.fitting._result import FitResult
from ncjax.fitting.reading._constraints import read_constraints
from ncjax.fitting.reading._options import Pair, grid_shape, read_options
from ncjax.fitting.reading._priors import PriorLike, priors_by_entry, read_priors, within_supports
from ncjax.fitting.reading._search import read_search
from ncjax.fitting.reading._shared import describe_short_series, read_shared
from ncjax.fitting.running._pooling import solve_sharing
from ncjax.inputs._alignment import align, align_covariates, joined_covariates
from ncjax.inputs._containers import DataLike
from ncjax.inputs._labels import are_integers
from ncjax.inputs._panel import Panel, Rows
from ncjax.inputs._reading import read_multivariate_panel, read_panel
from ncjax.inputs._views import end_labels, in_windows, take_rows, window_ends
from ncjax.models._model import BaseModel, Design
from ncjax.models._observations import Data
from ncjax.models._parameters import Kind
from ncjax.models._registry import find_family
from ncjax.models._solve import Method
from ncjax.models.curves._definition import Curve
from ncjax.models.user._definition import Model
from ncjax.optimize._status import Status
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import is_traced


@without_debug_checks
def fit(
    data: DataLike,
    family: str | Model = "nc2",
    *,
    axis: int = -1,
    weights: DataLike | None = None,
    fixed: Mapping[str, DataLike] | None = None,
    bounds: Mapping[str, Pair] | None = None,
    init: Mapping[str, DataLike] | None = None,
    covariates: DataLike | None = None,
    censored: DataLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    scale_covariates: DataLike | None = None,
    cov_type: str = "observed",
    window: int | None = None,
    step: int = 1,
    shared: str | Iterable[str] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> FitResult:
    """Fit a law to each series by maximum likelihood.

    A bad series never raises and never affects the other series: read `result.status`. Outside
    `jit`, one `RuntimeWarning` counts the series that failed, and names a likely remedy. Labels,
    where an argument has them, are matched to the data's. The result is differentiable with respect
    to the data, the weights, the covariates and any fixed values.

    Args:
        data: An array with observations along `axis`; a list, a dict or a pandas groupby of series
            of any lengths; or any data frame, whose columns are the series. NaN is a missing value.
            Multivariate data is `(..., observations, p)`, or a data frame of p columns.
        family: `"nc1"` to `"nc100"`, `"normal-t"` or `"t"`, each also after `"two-piece-"` or
            `"mv-"`; or `"normal"`, `"double-t"` or `"exp-lomax"`. Or a `Model` of your own.
        axis: The axis of an array that holds the observations.
        weights: Frequency weights, shaped like `data` or with one value for each observation.
        fixed: Values at which to hold parameters, by name: numbers, arrays over the batch, or dicts
            or pandas objects by label. A name may pick one entry, as in `"coef[size]"`. If `data`
            is a single series, it is fitted once for each value of an array.
        bounds: `(lower, upper)` by name, with None for no bound. By default β is in [0, 1],
            the N-t's df in [−1, 200] and the t's in [0.05, 200].
        init: Starting values by name. The default starts are usually better.
        covariates: Regressors for the location, without a constant: `(observations, k)`, or
            with the batch's shape in front. Their slopes are `params["coef"]`. A `Model` gets
            them as x.
        censored: Censoring codes, shaped like `weights`: 1 or True where the true value is larger
            than the one given, −1 where it is smaller, and 0 where it is exact.
        optimizer: Any optax optimiser; the default is `newton()`. Reuse one object, since each
            new one is compiled anew.
        max_steps: The most steps to take: by default 200, or 5,000 with another optimiser.
        tol: Stop when the log-likelihood is predicted to rise by less than this: by default
            1e-8 in float64 and 1e-4 in float32.
        mesh: A `jax.sharding.Mesh` over whose devices to shard the series.
        progress: Show a bar on standard error, with the rate and the time left.
        scale_covariates: Regressors for the scale, shaped like `covariates`. They multiply every
            scale by exp(x·`params["scale_coef"]`).
        cov_type: `"observed"` for standard errors from the observed information, or `"robust"` for
            the sandwich estimator, which does not assume that the family is right.
        window: The length of a rolling window: each run of this many observations is fitted
            separately. The batch gains a last axis of windows.
        step: The distance from one window's start to the next's.
        shared: The names of parameters that have one value for the whole batch. The value is
            repeated in `params`, and every series' standard errors allow for its uncertainty. A
            failed series is left out.
        priors: Priors by parameter name, each a law or a function that gives a smooth log density,
            in the parameter's own units. The prior of an array parameter applies to each entry. The
            estimates are then the posterior's mode, and the standard errors come from its
            curvature. `log_likelihood` leaves the priors out.

    Returns:
        A `FitResult` of the estimates, their standard errors and each series' status, with the
        batch's shape in front.

    Raises:
        TypeError: If an argument has the wrong type, such as a `fixed` that is not a dict.
        ValueError: If the family or a parameter's name is unknown, an option's value is out of
            range, shapes or labels do not match the data's, or the family does not support an
            option.

    Examples:
        >>> returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0)
        >>> result = ncjax.fit(returns, "t", axis=0)
        >>> print(np.round(np.asarray(result.params["df"]), 1), result.converged.all())
        [4.2 4.3 6.5 6.7] True
    """
    call = read_call(
        data,
        family,
        axis=axis,
        weights=weights,
        fixed=fixed,
        bounds=bounds,
        init=init,
        covariates=covariates,
        censored=censored,
        optimizer=optimizer,
        max_steps=max_steps,
        tol=tol,
        mesh=mesh,
        scale_covariates=scale_covariates,
        cov_type=cov_type,
        window=window,
        step=step,
        shared=shared,
        priors=priors,
    )
    return call.result(progress)


class Call(NamedTuple):
    """A call of `fit` that has been checked.

    Attributes:
        model: The model for these data, before it is specialised to what the call fixes or bounds.
        job: The data, constraints and settings that the solver needs.
        panel: The batch's shape and labels, with a row for each fit.
        recipe: The settings that the result will store.
    """

    model: BaseModel
    job: Job
    panel: Panel
    recipe: Recipe

    def result(self, progress: bool) -> FitResult:
        """Run the fit and return its `FitResult`, warning of failed series and other problems.

        `progress` shows a progress bar. The warnings are attributed to the code that called the
        public function.
        """
        estimate = solve_sharing(self.job, progress)
        if not is_traced(estimate.solution.status):
            status = np.asarray(estimate.solution.status)
            if np.any(status > Status.BOUNDARY):
                message = describe_failures(status, self.job, self.panel, self.recipe)
                warnings.warn(message, RuntimeWarning, stacklevel=4)
            if advice := describe_short_series(self.job, estimate):
                warnings.warn(advice, RuntimeWarning, stacklevel=4)
        result = assemble(self.job, estimate, self.panel, self.recipe)
        may_be_lost = self.model.layout.named(Kind.SCALE_SLOPE) and not is_traced(result)
        if may_be_lost and (advice := describe_extreme_scales(result.params, self.job)):
            warnings.warn(advice, RuntimeWarning, stacklevel=4)
        if advice := describe_incomplete_rows(self.panel):
            warnings.warn(advice, RuntimeWarning, stacklevel=4)
        return result


def check_fit_options(function: str, options: Mapping[str, object]) -> None:
    """Raise a TypeError, in the name of `function`, if `options` has a keyword that `fit` lacks."""
    known = [p.name for p in inspect.signature(fit).parameters.values() if p.kind is p.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"{function}() got an unexpected keyword argument {unknown[0]!r}: "
            f"the options of fit are {', '.join(known)}"
        )


def _is_one_array(value: DataLike, rank: int) -> bool:
    """Whether `value` is a JAX array of at most `rank` axes, so one copy serves every series."""
    return isinstance(value, jax.Array) and value.ndim <= rank


def _columns(rows: Rows | None) -> int:
    """The number of columns in the covariates `rows`, or 0 if there are none."""
    return 0 if rows is None else jax.tree.leaves(rows)[0].shape[-1]


def _windowed(panel: Panel, data: Data, ends: range) -> tuple[Panel, Data]:
    """The panel and data with one row for each rolling window of each series.

    `ends` are the positions of the windows' last observations. The batch gains a last axis of
    windows.
    """
    data = Data._make(in_windows(rows, ends) for rows in data)
    shape = *panel.batch_shape, len(ends)
    return dataclasses.replace(panel, rows=data.values, batch_shape=shape), data


def _spread(panel: Panel, data: Data, shape: tuple[int, ...]) -> tuple[Panel, Data]:
    """The panel and data with their single series repeated to fill a batch of this `shape`."""
    data = Data._make(take_rows(rows, np.zeros(math.prod(shape), int)) for rows in data)
    return dataclasses.replace(panel, rows=data.values, batch_shape=shape, names=None), data


def read_call(
    data: DataLike,
    family: str | Model | Curve | BaseModel,
    *,
    axis: int = -1,
    weights: DataLike | None = None,
    fixed: Mapping[str, DataLike] | None = None,
    bounds: Mapping[str, Pair] | None = None,
    init: Mapping[str, DataLike] | None = None,
    covariates: DataLike | None = None,
    censored: DataLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    mesh: Mesh | None = None,
    scale_covariates: DataLike | None = None,
    cov_type: str = "observed",
    window: int | None = None,
    step: int = 1,
    shared: str | Iterable[str] | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Call:
    """Check the arguments of `fit`, and return them as a `Call` that is ready to be run."""
    base = family if isinstance(family, BaseModel) else find_family(family)
    panel = (read_multivariate_panel if base.event_rank else read_panel)(data, axis)
    if base.is_ordered or window is not None:
        panel.check_oldest_first("data")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    if cov_type not in ("observed", "robust"):
        raise ValueError(f"cov_type must be 'observed' or 'robust', but is {cov_type!r}")
    if (ends := window_ends(panel, window, step)) is not None:
        panel = dataclasses.replace(panel, ends=end_labels(panel, ends))
    design = Design(
        event_shape=panel.event_shape,
        covariates=covariates is not None,
        censored=censored is not None,
        scale_covariates=scale_covariates is not None,
    )
    if design.has_covariates:  # Reject unsupported covariates before checking their shape.
        base.for_design(design)
    x, x_names = align_covariates(panel, covariates, "covariates")
    z, z_names = align_covariates(panel, scale_covariates, "scale_covariates")
    design = design._replace(covariates=_columns(x), scale_covariates=_columns(z))
    length = window or (max(map(len, panel.rows)) if panel.ragged else panel.rows.shape[1])
    model, captured = base.for_series(design, length, panel.dtype)
    names = EntryNames(model, x_names, z_names, panel.components)
    by_entry = priors_by_entry(names, priors)
    options = within_supports(names, by_entry, read_options(names, panel, fixed, bounds, init))
    prior, hyperparameters = read_priors(names, by_entry, panel.dtype)
    sharing = read_shared(names, shared, options, design, panel.dtype)
    shared_entries = [model.layout.entries[i] for i in sharing.places] if sharing else []

    rows = Data(
        values=panel.rows,
        weights=align(panel, weights, "weights"),
        censored=align(panel, censored, "censored"),
        covariates=joined_covariates(x, z),
    )
    is_broadcast = Data(
        values=False,
        weights=ends is None and _is_one_array(weights, rank=1),
        censored=ends is None and _is_one_array(censored, rank=1),
        covariates=ends is None
        and design.has_covariates
        and all(v is None or _is_one_array(v, rank=2) for v in (covariates, scale_covariates)),
    )
    if ends is not None:
        panel, rows = _windowed(panel, rows, ends)
    elif not panel.batch_shape and (shape := grid_shape(model, options)):
        panel, rows = _spread(panel, rows, shape)

    constraints = read_constraints(names, panel.batch_shape, options)
    settings, search_options = read_search(optimizer, max_steps, tol, panel.dtype)
    held = options.constrained | {name for name, _ in shared_entries}
    searched = model.for_constraints(constraints, held, options.initialised)
    job = Job(
        model=searched.for_priors(prior.covers) if prior else searched,
        settings=settings,
        data=rows,
        is_broadcast=is_broadcast,
        constraints=constraints,
        dtype=panel.dtype,
        mesh=mesh,
        method=Method(robust=cov_type == "robust", prior=prior, sharing=sharing),
        captured=captured,
        hyperparameters=hyperparameters,
    )
    recipe = Recipe(
        design=design,
        constrained=options.constrained,
        covariate_names=x_names,
        search=search_options,
        scale_covariate_names=z_names,
        robust=job.method.robust,
        components=panel.components,
        ends=panel.ends,
        numbered_ends=isinstance(panel.ends, tuple) and are_integers(panel.ends),
        definition=family if isinstance(family, Model | Curve) else None,
        length=length,
        shared=tuple(map(names.label, shared_entries)),
        has_priors=prior is not None,
    )
    return Call(model=model, job=job, panel=panel, recipe=recipe)
