"""`fit`: the front of the fitter."""

import functools
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ncjax.distributions._constraints import POSITIVE, is_traced
from ncjax.fitting._batching import solve_all
from ncjax.fitting._families import Family, find_family
from ncjax.fitting._inputs import read_panel
from ncjax.fitting._newton import newton
from ncjax.fitting._options import Constraints, by_name, read_constraints
from ncjax.fitting._parameters import Kind
from ncjax.fitting._result import FitResult
from ncjax.fitting._solver import Estimate, Limits, Plan, Series, law_at
from ncjax.fitting._status import Status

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
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
) -> FitResult:
    """Fit a law to each series by maximum likelihood.

    A bad series never raises and never affects its neighbours: read `result.status`. Outside
    `jit`, one `RuntimeWarning` counts the series that failed.

    Args:
        data: An array with observations along `axis`, a list of series of any lengths, or a
            pandas Series or DataFrame, whose columns are the series. NaN is a missing value.
        family: `"nc1"` to `"nc100"`, `"normal-t"`, `"t"` or `"normal"`.
        axis: The axis of an array that holds the observations.
        weights: Frequencies, shaped like `data` or with one entry for each observation.
        fixed: Values at which to hold parameters, by name: numbers, or arrays over the batch.
        bounds: `(lower, upper)` by name, with None for no bound. By default β is in [0, 1],
            the N-t's df in [−1, 200] and the t's in [0.05, 200].
        init: Starting values by name. The default starts are usually better.
        optimizer: Any optax optimiser; the default is `newton()`. Reuse one object, since each
            new one is compiled anew.
        max_steps: The most steps to take: by default 200, or 5,000 with another optimiser.
        tol: Stop when the log-likelihood is predicted to rise by less than this: by default
            1e-8 in float64 and 1e-4 in float32.
    """
    model = find_family(family)
    panel = read_panel(data, axis)
    fixed, bounds, init = (
        by_name(model, *option) for option in (("fixed", fixed), ("bounds", bounds), ("init", init))
    )
    constraints = read_constraints(model, panel.batch_shape, fixed, bounds, init)
    plan = _plan(model, optimizer, constraints, frozenset(fixed | bounds), frozenset(init))
    limits = _limits(plan, max_steps, tol, panel.dtype)
    batch = Series(panel.rows, panel.align(weights, "weights"), *constraints)
    estimate = solve_all(plan, limits, batch, panel.dtype)
    if not is_traced(estimate.status):
        _warn_of_failures(np.asarray(estimate.status))
    bounds_and_estimate = jax.tree.map(
        lambda leaf: leaf.astype(panel.dtype) if leaf.dtype.kind == "f" else leaf,
        (constraints.lower, constraints.upper, estimate),
    )
    return _assemble(model, panel.batch_shape, panel.names, weights is not None, *bounds_and_estimate)


def _plan(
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
    stages = family.stages
    if "df" in family.names:
        lower = constraints.lower[:, family.names.index("df")]
        traced_least = -np.inf if "df" in constrained else -1
        least = traced_least if is_traced(lower) else np.min(lower, initial=0)
        stages = tuple(stage for stage in stages if least < stage.only_below)
    shapes = {p.name for p in family.parameters if p.kind in (Kind.BETA, Kind.DEGREES)}
    if shapes and shapes <= initialised:
        stages = stages[:1]
    return Plan(family, stages, newton() if optimizer is None else optimizer, constrained - shapes)


def _limits(plan: Plan, max_steps: int | None, tol: float | None, dtype: np.dtype) -> Limits:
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


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _assemble(
    family: Family,
    batch_shape: tuple[int, ...],
    series_names: tuple[Hashable, ...] | None,
    weighted: bool,
    lower: jax.Array,
    upper: jax.Array,
    estimate: Estimate,
) -> FitResult:
    lower, upper, estimate = jax.tree.map(
        lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), (lower, upper, estimate)
    )
    # A bound is returned as it was given, not as it comes back from other units.
    values = jnp.where(estimate.side == 0, estimate.values, jnp.where(estimate.side < 0, lower, upper))
    values, stderr = jnp.moveaxis(values, -1, 0), estimate.stderr
    free = jnp.sum(lower != upper, axis=-1, dtype=values.dtype)
    deviance = -2 * estimate.log_likelihood
    return FitResult(
        distribution=law_at(family, values),
        params=dict(zip(family.names, values, strict=True)),
        stderr=dict(zip(family.names, jnp.moveaxis(stderr, -1, 0), strict=True)),
        covariance=estimate.correlation * stderr[..., :, None] * stderr[..., None, :],
        log_likelihood=estimate.log_likelihood,
        aic=deviance + 2 * free,
        bic=deviance + jnp.log(estimate.count) * free,
        n_obs=estimate.count if weighted else estimate.count.astype(int),
        steps=estimate.steps,
        status=estimate.status,
        converged=estimate.status <= Status.BOUNDARY,
        family=family.name,
        parameter_names=family.names,
        series_names=series_names,
    )
