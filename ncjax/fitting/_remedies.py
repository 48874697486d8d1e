"""The warnings that follow a fit, with the likeliest remedy for each kind of failure.

Only the first series with each status is looked at, so the cost does not grow with the batch.
"""

from collections.abc import Hashable

import numpy as np

from ncjax.fitting._job import Job
from ncjax.fitting._recipe import Recipe
from ncjax.inputs._containers import Names
from ncjax.inputs._numbers import stays_on_device
from ncjax.inputs._panel import Panel
from ncjax.inputs._views import RowView
from ncjax.models._observations import Data
from ncjax.models._parameters import Kind, Params
from ncjax.optimize._status import Status
from ncjax.runtime._trees import is_traced

# The data are probably transposed if there are more series than observations, the series are no
# longer than this length, and more than this share of them fail.
SIDEWAYS_LENGTH, SIDEWAYS_SHARE = 12, 0.05
# Ties that hold this share of a series are the likeliest place for its scale to collapse.
TIED_SHARE = 0.1


def describe_failures(status: np.ndarray, job: Job, panel: Panel, recipe: Recipe) -> str:
    """Warning text that counts the failed fits in the flat array `status`, with remedies."""
    codes, counts = np.unique(status[status > Status.BOUNDARY], return_counts=True)
    kinds = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    summary = f"{counts.sum()} of {status.size} series failed to fit ({kinds}): see the status"
    if _is_sideways(panel) and counts.sum() > SIDEWAYS_SHARE * status.size:
        count, length = panel.rows.shape
        return (
            f"{summary}. The data were read as {count} series of length {length}: "
            "if the columns are the series, pass an array with axis=0."
        )
    remedies = []
    for code in codes:
        if (own := job.model.remedy(Status(code))) or stays_on_device(job.data):
            remedies.append(own)
            continue
        first = int(np.argmax(status == code))
        series: Data = Data._make(
            None if rows is None else np.asarray(rows[first]) for rows in job.data
        )
        remedies.append(_remedy(Status(code), series, job, recipe))
    return ". ".join(filter(None, [summary, *remedies])) + "."


def describe_extreme_scales(params: Params, job: Job) -> str | None:
    """Warning text if a fitted scale in `params` is near underflow or overflow; else None.

    In a regression on `scale_covariates`, those scales are the ones where the covariates are zero.
    """
    limits = np.finfo(job.dtype)
    # The margin is for the factor that takes the scale back to the data's rows.
    least, most = limits.tiny / limits.eps, limits.max * limits.eps
    scales = np.array([np.ravel(params[name]) for name in job.model.layout.named(Kind.SCALE)])
    if not (count := np.count_nonzero(np.any((scales < least) | (scales > most), axis=0))):
        return None
    return (
        f"for {count} of {scales.shape[1]} series the scale where scale_covariates are zero "
        f"underflows or overflows {job.dtype}, which spoils predict and residuals: "
        "centre scale_covariates, by subtracting their means"
    )


def describe_incomplete_rows(panel: Panel) -> str | None:
    """Warning text if most rows of a single multivariate series are partly missing; else None.

    Wholly missing rows are not counted. A batch or traced data gives None.
    """
    if not panel.event_shape or panel.batch_shape or is_traced(panel.rows):
        return None
    missing = np.isnan(np.asarray(panel.rows[0]))
    missing = missing[~missing.all(axis=1)]
    if 2 * (lost := missing.any(axis=1).sum()) <= len(missing):
        return None
    worst = int(missing.sum(axis=0).argmax())
    label = panel.components[worst] if panel.components else worst
    return (
        f"{lost} of {len(missing)} rows were left out for a missing component. Column {label!r} "
        "lacks the most: drop it, or drop those rows yourself"
    )


def _is_sideways(panel: Panel) -> bool:
    """Whether the data look transposed: a matrix read as many very short series, one to a row."""
    if isinstance(panel.rows, list | RowView):
        return False
    if panel.event_shape or len(panel.batch_shape) != 1 or panel.axis == 0:
        return False
    count, length = panel.rows.shape
    return 0 < length < count and length <= SIDEWAYS_LENGTH


def _remedy(status: Status, series: Data, job: Job, recipe: Recipe) -> str | None:
    """Advice, as text, on the likeliest remedy for one series whose fit failed with `status`."""
    if status is Status.INVALID_DATA:
        return _for_invalid_data(series, job)
    used = _used(series)
    if status is Status.MAX_STEPS:
        # With covariates, a search may creep towards a collapse onto ties, and never get there.
        may_creep = series.covariates is not None and series.censored is None
        if may_creep and 2 * _most_ties(series.values[used]) > used.sum():
            return _for_collapse(series.values[used], job)
        return "Raise max_steps, or go on from the estimates with init"
    if status is Status.TOO_FEW:
        if series.weights is not None and 0 < (total := series.weights[used].sum()) < used.sum():
            return (
                f"Weights are frequencies, and these sum to {total:.3g}: "
                "scale them to sum to the number of observations"
            )
        return "A series needs more complete observations than there are parameters"
    if series.covariates is not None:
        x, z = np.split(series.covariates[used], [recipe.design.covariates], axis=1)
        if remedy := _for_collinearity(x, recipe.covariate_names, "covariates", "loc"):
            return remedy
        names = recipe.scale_covariate_names
        if remedy := _for_collinearity(z, names, "scale_covariates", "the scale"):
            return remedy
        _, is_exact_line = _redundancy(np.column_stack([x, series.values[used]]))
        if is_exact_line:
            return "The values are an exact function of the covariates, so there is no error to fit"
    if series.censored is not None:
        if not (exact := used & (series.censored == 0)).any():
            return "Every value is censored: mark the exact ones with 0 or False"
        if series.covariates is not None:
            x, z = np.split(series.covariates[exact], [recipe.design.covariates], axis=1)
            if remedy := (
                _for_censored_group(x, recipe.covariate_names, "covariates")
                or _for_censored_group(z, recipe.scale_covariate_names, "scale_covariates")
            ):
                return remedy
    return _for_collapse(series.values[used], job)


def _used(series: Data) -> np.ndarray:
    """A mask of the series' observations that have a positive weight and no NaN in any field."""
    used = np.ones(len(series.values), bool) if series.weights is None else series.weights > 0
    for field in series:
        if field is not None:
            used &= ~np.isnan(field).any(axis=tuple(range(1, field.ndim)))
    return used


def _for_invalid_data(series: Data, job: Job) -> str:
    """Advice, as text, on which weights, values or censoring codes made a series `INVALID_DATA`."""
    if series.weights is not None and not np.all((series.weights >= 0) & (series.weights < np.inf)):
        return "Weights must be at least 0, finite and not NaN"
    if any(field is not None and np.isinf(field).any() for field in series):
        return "Replace infinite values with NaN, to leave them out"
    if series.censored is not None and not np.isin(series.censored, (-1, 0, 1)).all():
        return "The codes of censored are -1, 0 and 1"
    if job.model.one_sided and np.any(series.values < 0):
        return f"{job.model.name!r} takes no negative values"
    return "A value may be too far out to compute with: if it marks a gap, replace it with NaN"


def _redundancy(table: np.ndarray, names: Names | None = None) -> tuple[list[Hashable], bool]:
    """The labels of `table`'s constant columns and, if it has none, whether it is collinear.

    Columns are collinear if a combination of them is constant. Without `names`, a column's label is
    its position.
    """
    offsets = np.subtract(table, table[:1], dtype=float)
    spreads = np.abs(offsets).max(axis=0, initial=0)
    constant = [names[i] if names else i for i in np.flatnonzero(spreads == 0).tolist()]
    if constant or not table.size:
        return constant, False
    return [], bool(np.linalg.matrix_rank(offsets / spreads) < len(spreads))


def _for_collinearity(
    covariates: np.ndarray, names: Names | None, argument: str, intercept: str
) -> str | None:
    """Advice, as text, if the columns of `covariates` are collinear or one is constant; else None.

    The text calls the columns by `names`, the covariates `argument`, and the parameter that acts as
    their constant term `intercept`.
    """
    constant, is_collinear = _redundancy(covariates, names)
    if constant and covariates.size:
        why = f"since {intercept} is the intercept"
        return f"Column {constant[0]!r} of {argument} is constant: drop it, {why}"
    if is_collinear:
        return f"The {argument} are collinear with each other or with a constant: drop one"
    return None


def _for_censored_group(exact: np.ndarray, names: Names | None, argument: str) -> str | None:
    """Advice, as text, if the uncensored rows leave a regression slope undetermined; else None.

    `exact` holds those rows' covariates, (rows, columns), which fail if constant or collinear. The
    text calls the columns by `names`, and the covariates `argument`.
    """
    constant, is_collinear = _redundancy(exact, names)
    if constant:
        cause = f"Column {constant[0]!r} of {argument} varies only with censored values"
    elif is_collinear:
        cause = f"The {argument} are collinear among the exact values"
    else:
        return None
    return (
        f"{cause}, as when a whole group is censored, so a slope has no maximum: "
        "merge that group with another, drop it, or hold the slope with fixed"
    )


def _most_ties(values: np.ndarray) -> int:
    """How often the commonest value occurs."""
    return np.unique(values, axis=0, return_counts=True)[1].max(initial=0)


def _for_collapse(values: np.ndarray, job: Job) -> str | None:
    """Advice, as text, for a series whose fitted scale collapsed to zero, as on tied `values`."""
    commonest = _most_ties(values)
    if commonest == len(values):
        return "A constant series has no scale"
    if values.ndim > 1:
        return "Drop constant or collinear columns, and rows that repeat"
    is_tied = commonest > max(1, TIED_SHARE * len(values))
    cause = f"{commonest} of {len(values)} values are tied" if is_tied else "A scale collapsed"
    return f"{cause}: {job.model.remedy_for_collapse}"
