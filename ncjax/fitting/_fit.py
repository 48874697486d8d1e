"""`fit`: the front of the fitter."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from ncjax.distributions._constraints import POSITIVE
from ncjax.fitting._assembly import assemble
from ncjax.fitting._batching import Job, solve_all
from ncjax.fitting._families import Family, find_family, is_multivariate
from ncjax.fitting._inputs import read_multivariate_panel, read_panel
from ncjax.fitting._newton import newton
from ncjax.fitting._options import by_name, read_constraints
from ncjax.fitting._parameters import Kind
from ncjax.fitting._records import Constraints, Limits, Plan
from ncjax.fitting._result import FitResult, Setting
from ncjax.fitting._sample import Data
from ncjax.fitting._status import Status
from ncjax.runtime._trees import is_traced

# Newton's method needs about four steps, and some tens on a flat ridge; others need far more.
NEWTON_STEPS, OTHER_STEPS = 200, 5000
# In units of the log-likelihood: far below any statistical meaning, and above rounding.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-8, 1e-4


def fit(
    data: Any,
    family: str = "nc2",
    *,
    axis: int = -1,
    weights: Any = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
    covariates: Any = None,
    censored: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit a law to each series by maximum likelihood.

    A bad series never raises and never affects its neighbours: read `result.status`. Outside
    `jit`, one `RuntimeWarning` counts the series that failed. The result is differentiable with
    respect to the data, the weights, the covariates and any fixed values.

    Args:
        data: An array with observations along `axis`, a list of series of any lengths, or a
            pandas Series or DataFrame, whose columns are the series. NaN is a missing value.
            Multivariate data is `(..., observations, p)`, or a DataFrame of p columns.
        family: `"nc1"` to `"nc100"`, `"normal-t"` or `"t"`, each also after `"two-piece-"` or
            `"mv-"`; or `"normal"`, `"double-t"` or `"exp-lomax"`.
        axis: The axis of an array that holds the observations.
        weights: Frequencies, shaped like `data` or with one entry for each observation.
        fixed: Values at which to hold parameters, by name: numbers, or arrays over the batch.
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
    """
    panel = (read_multivariate_panel if is_multivariate(family) else read_panel)(data, axis)
    model, covariate_names = find_family(family, panel.dimension), None
    if model.radial is not None and not (covariates is None and censored is None):
        raise ValueError("covariates and censored need a univariate family")
    if covariates is not None:
        if model.one_sided:
            raise ValueError(f"{family!r} has no location for covariates to move")
        covariates, covariate_names = panel.align_covariates(covariates)
        model = model.with_slopes(jax.tree.leaves(covariates)[0].shape[-1])
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    fixed, bounds, init = (
        by_name(model, *option) for option in (("fixed", fixed), ("bounds", bounds), ("init", init))
    )
    constraints = read_constraints(model, panel.batch_shape, fixed, bounds, init)
    constrained, dtype = frozenset(fixed | bounds), panel.dtype
    plan = make_plan(model, optimizer, constraints, constrained, frozenset(init))
    arrays = Data(
        panel.rows, panel.align(weights, "weights"), panel.align(censored, "censored"), covariates
    )
    job = Job(plan, make_limits(plan, max_steps, tol, dtype), arrays, constraints, dtype, mesh)
    estimate = solve_all(job, progress)
    if not is_traced(estimate.status):
        _warn_of_failures(np.asarray(estimate.status))
    return assemble(
        model,
        estimate,
        constraints,
        dtype,
        panel.batch_shape,
        weights is not None,
        panel.names,
        covariate_names or panel.components,
        Setting(constrained, censored is not None, covariate_names),
    )


def make_plan(
    family: Family,
    optimizer: optax.GradientTransformation | None,
    constraints: Constraints,
    constrained: frozenset[str],
    initialised: frozenset[str],
) -> Plan:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}"
        )
    stages, layout = family.stages, family.layout
    if constrained.isdisjoint(layout.named(Kind.DEGREES)):
        stages = tuple(stage for stage in stages if stage.only_below == np.inf)
    elif not is_traced(constraints.lower):
        least = np.min(constraints.lower[:, layout.mask(Kind.DEGREES)], initial=0)
        stages = tuple(stage for stage in stages if least < stage.only_below)
    shapes = set(layout.named(Kind.BETA, Kind.DEGREES))
    if shapes and shapes <= initialised:
        stages = stages[:1]
    return Plan(family, stages, newton() if optimizer is None else optimizer, constrained - shapes)


def make_limits(plan: Plan, max_steps: int | None, tol: float | None, dtype: np.dtype) -> Limits:
    if max_steps is None:
        max_steps = NEWTON_STEPS if plan.optimizer is newton() else OTHER_STEPS
    if tol is None:
        tol = DOUBLE_TOLERANCE if dtype == np.float64 else SINGLE_TOLERANCE
    if is_traced(max_steps, tol):
        return Limits(jnp.asarray(max_steps, np.int32), jnp.asarray(tol, dtype))
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps must be a whole number of at least 0, but is {max_steps!r}")
    POSITIVE.check("tol", tol)
    return Limits(np.int32(min(max_steps, 2**30)), dtype.type(tol))


def _warn_of_failures(status: np.ndarray) -> None:
    codes, counts = np.unique(status[status > Status.BOUNDARY], return_counts=True)
    if len(codes):
        kinds = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        message = f"{counts.sum()} of {status.size} series failed to fit ({kinds}): see the status"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
