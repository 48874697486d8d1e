"""`fit`: the front of the fitter."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from ncjax.fitting._assembly import assemble
from ncjax.fitting._batching import solve_all
from ncjax.fitting._job import Job
from ncjax.fitting._options import Pair, by_name, in_order, read_constraints, read_search
from ncjax.fitting._recipe import Recipe
from ncjax.fitting._remedies import describe_failures
from ncjax.fitting._result import FitResult
from ncjax.fitting.inputs._alignment import align, align_covariates
from ncjax.fitting.inputs._containers import DataLike
from ncjax.fitting.inputs._panel import Panel
from ncjax.fitting.inputs._reading import read_multivariate_panel, read_panel
from ncjax.models._model import Design
from ncjax.models._observations import Data
from ncjax.models._registry import find_model
from ncjax.optimize._status import Status
from ncjax.runtime._debugging import undebugged
from ncjax.runtime._trees import is_traced


@undebugged
def fit(
    data: DataLike,
    family: str = "nc2",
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
) -> FitResult:
    """Fit a law to each series by maximum likelihood.

    A bad series never raises and never affects its neighbours: read `result.status`. Outside
    `jit`, one `RuntimeWarning` counts the series that failed, and names a likely remedy. Labels,
    where an argument has them, are matched to the data's. The result is differentiable with
    respect to the data, the weights, the covariates and any fixed values.

    Args:
        data: An array with observations along `axis`; a list, a dict or a pandas groupby of series
            of any lengths; or any data frame, whose columns are the series. NaN is a missing value.
            Multivariate data is `(..., observations, p)`, or a data frame of p columns.
        family: `"nc1"` to `"nc100"`, `"normal-t"` or `"t"`, each also after `"two-piece-"` or
            `"mv-"`; or `"normal"`, `"double-t"` or `"exp-lomax"`.
        axis: The axis of an array that holds the observations.
        weights: Frequencies, shaped like `data` or with one entry for each observation.
        fixed: Values at which to hold parameters, by name: numbers, arrays over the batch, or
            dicts or pandas objects by label.
        bounds: `(lower, upper)` by name, with None for no bound. By default β is in [0, 1],
            the N-t's df in [−1, 200] and the t's in [0.05, 200].
        init: Starting values by name. The default starts are usually better.
        covariates: Regressors for the location, without a constant: `(observations, k)`, or
            with the batch's shape in front. Their slopes are `params["coef"]`.
        censored: Like `weights`: 1 or True where the true value is larger than the one given,
            −1 where it is smaller, and 0 where it is exact.
        optimizer: Any optax optimiser; the default is `newton()`. Reuse one object, since each
            new one is compiled anew.
        max_steps: The most steps to take: by default 200, or 5,000 with another optimiser.
        tol: Stop when the log-likelihood is predicted to rise by less than this: by default
            1e-8 in float64 and 1e-4 in float32.
        mesh: A `jax.sharding.Mesh` over whose devices to share out the series.
        progress: Show a bar on standard error, with the rate and the time left.

    Returns:
        The estimates, their errors and each series' status, with the batch's shape in front.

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
    )
    return call.result(progress)


class Call(NamedTuple):
    """A call of `fit` that has been checked.

    Attributes:
        job: What is to be computed.
        panel: The data's shape and labels.
        recipe: What the result will remember.
    """

    job: Job
    panel: Panel
    recipe: Recipe

    def result(self, progress: bool) -> FitResult:
        """Run the job. The warning of failed series points at the caller's caller."""
        estimate = solve_all(self.job, progress)
        if not is_traced(estimate.solution.status):
            status = np.asarray(estimate.solution.status)
            if np.any(status > Status.BOUNDARY):
                message = describe_failures(status, self.job, self.panel, self.recipe)
                warnings.warn(message, RuntimeWarning, stacklevel=4)
        return assemble(self.job, estimate, self.panel, self.recipe)


def _is_one_array(value: DataLike, rank: int) -> bool:
    return isinstance(value, jax.Array) and value.ndim <= rank


def read_call(
    data: DataLike,
    family: str,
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
) -> Call:
    """Check the arguments of `fit`, and lay them out by series."""
    panel = (read_multivariate_panel if find_model(family).event_rank else read_panel)(data, axis)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    if covariates is not None:  # A model that takes none says so before their shape is judged.
        find_model(family, Design(event_shape=panel.event_shape, covariates=1))
    regressors, covariate_names = align_covariates(panel, covariates)
    design = Design(
        event_shape=panel.event_shape,
        covariates=0 if regressors is None else jax.tree.leaves(regressors)[0].shape[-1],
        censored=censored is not None,
    )
    model = find_model(family, design)

    fixed, bounds = by_name(model, "fixed", fixed), by_name(model, "bounds", bounds)
    init, constrained = by_name(model, "init", init), frozenset({*fixed, *bounds})
    options = in_order(model, panel, covariate_names, fixed, bounds, init)
    constraints = read_constraints(model, panel.batch_shape, *options)
    search = read_search(optimizer, max_steps, tol, panel.dtype)
    job = Job(
        model=model.for_constraints(constraints, constrained, frozenset(init)),
        optimizer=search.optimizer,
        limits=search.limits,
        data=Data(
            values=panel.rows,
            weights=align(panel, weights, "weights"),
            censored=align(panel, censored, "censored"),
            covariates=regressors,
        ),
        is_shared=Data(
            values=False,
            weights=_is_one_array(weights, rank=1),
            censored=_is_one_array(censored, rank=1),
            covariates=_is_one_array(covariates, rank=2),
        ),
        constraints=constraints,
        dtype=panel.dtype,
        mesh=mesh,
    )
    recipe = Recipe(
        design=design, constrained=constrained, covariate_names=covariate_names, search=search.given
    )
    return Call(job=job, panel=panel, recipe=recipe)
