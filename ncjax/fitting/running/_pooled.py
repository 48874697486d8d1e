"""Summing the series' profile likelihoods, and giving each the shared estimates and errors.

If the shared entries have the covariance V, and S is the derivative of a series' entries with
respect to them, then that series' covariance gains S·V·Sᵀ. Every function here takes NumPy and JAX
arrays alike.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ncjax.fitting._job import Job
from ncjax.inputs._numbers import compact_broadcast_rows
from ncjax.models._units import Estimate
from ncjax.optimize._profile import Profile
from ncjax.optimize._sharing import Sharing, inverse_root
from ncjax.optimize._status import Status
from ncjax.optimize._taylor import Expansion
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot


class SharedOutcome(NamedTuple):
    """Where the search for the shared entries ended. The vectors are (shared,).

    Attributes:
        values: The shared entries' estimates.
        change: The step from the last fits to `values`, in the search's coordinates; or None.
        side: −1 or 1 for an entry on its lower or upper bound, and otherwise 0.
        undetermined: Whether the objective is flat along each entry, so the data do not determine
            it.
        converged: Whether the tolerance was met.
    """

    values: Array
    change: Array | None
    side: Array
    undetermined: Array
    converged: Array


def sharing_of(job: Job) -> Sharing:
    """The description of the parameters that all the job's series share. There must be some."""
    assert job.method.sharing is not None
    return job.method.sharing


def profile_in(estimate: Estimate) -> Profile:
    """Each series' profile objective, expanded to second order in the parameters that all share.

    `estimate` must come from a job that has shared parameters.
    """
    assert estimate.profile is not None
    return estimate.profile


def is_usable(estimate: Estimate) -> Array:
    """A mask, (series,), of the series that count towards the estimate of the shared parameters.

    A series counts if its fit converged, and its profile likelihood has finite derivatives.
    """
    xp, own = estimate.n_obs.__array_namespace__(), profile_in(estimate).own
    is_finite = xp.isfinite(own.gradient.sum(axis=1) + own.hessian.sum(axis=(1, 2)))
    return (estimate.solution.status <= Status.BOUNDARY) & is_finite


def where_usable(estimate: Estimate, rows: Array) -> Array:
    """`rows`, one for each series, with zeros for the series that cannot inform shared parameters.

    Those are the fits in `estimate` that did not converge, or whose profile likelihood has
    derivatives that are not finite.
    """
    usable = is_usable(estimate).reshape(-1, *[1] * (rows.ndim - 1))
    return rows.__array_namespace__().where(usable, rows, 0)


def added_up(estimate: Estimate, rows: Array) -> Array:
    """The sum of `rows` over its leading axis of series, leaving out the unusable series.

    A series is unusable if its fit in `estimate` did not converge, or its profile likelihood has
    derivatives that are not finite.
    """
    # NumPy adds up in pairs only along the last axis, so elsewhere it needs the wider type.
    wide = np.float64 if isinstance(rows, np.ndarray) else None
    return where_usable(estimate, rows).sum(axis=0, dtype=wide).astype(rows.dtype)


def _prior_of(estimate: Estimate) -> Expansion:
    """The negative log prior of the parameters that all series share, with gradient and Hessian.

    Every series holds a copy, so this is the mean over the usable series.
    """
    count = added_up(estimate, 0 * estimate.n_obs + 1).clip(1, None)
    return Expansion._make(added_up(estimate, term) / count for term in profile_in(estimate).prior)


def total_of(estimate: Estimate) -> Expansion:
    """The gradient and Hessian of the whole batch's objective in the parameters that it shares.

    They sum the usable series' profile objectives, Cox and Reid's adjustments and the prior, in the
    search's transformed coordinates. The expansion's value is only the shared parameters' negative
    log prior.
    """
    prior, (own, adjustment, *_) = _prior_of(estimate), profile_in(estimate)
    return Expansion(
        prior.value,
        prior.gradient + added_up(estimate, own.gradient + adjustment.gradient),
        prior.hessian + added_up(estimate, own.hessian + adjustment.hessian),
    )


def _robust_root(estimate: Estimate, own: Array, moved: Array, root: Array) -> list[Array]:
    """A square root of each series' sandwich covariance with shared parameters, as two matrices.

    The first matrix's columns come from the series' own scores, and the second's from all the other
    series' and the prior. `own` is the root with the shared parameters fixed, `root` is a root of
    their inverse Hessian, and `moved` is how each series' estimates move along its columns.
    """
    xp, root, scores = root.__array_namespace__(), root[None], profile_in(estimate).scores
    assert scores is not None
    scores = dot(root.mT, where_usable(estimate, scores))
    products = dot(scores, scores.mT)
    prior = dot(root.mT, dot(_prior_of(estimate).hessian[None], root))
    sizes, axes = xp.linalg.eigh(xp.nan_to_num(products.sum(axis=0)[None] + prior - products))
    others = axes * xp.sqrt(xp.maximum(sizes, epsilon(sizes)))[:, None]
    return [own + dot(moved, scores), dot(moved, others)]


def pooled(job: Job, estimate: Estimate, ending: SharedOutcome) -> Estimate:
    """The batch's final estimate, from fits that held the parameters common to all series fixed.

    Each series gets the shared estimates in `ending`, and a covariance that allows for their
    uncertainty.
    """
    sharing, solution, xp = sharing_of(job), estimate.solution, estimate.n_obs.__array_namespace__()
    size, both = len(sharing.places), solution.covariance_root
    own, paths = both[..., :-size], both[..., -size:]
    # A series that ran out of steps has the shared entries' errors, and its own do not follow them.
    paths = xp.where(is_usable(estimate)[:, None, None] | sharing.selector[None], paths, 0)
    values, objective, interior = solution.values, solution.objective, ending.side == 0
    if ending.change is not None:
        values = values + (paths * ending.change[None, None]).sum(axis=2)
        ends = (compact_broadcast_rows(end).astype(values.dtype) for end in job.constraints.bounds)
        values = xp.clip(values, *ends)
        slopes = where_usable(estimate, profile_in(estimate).own.gradient)
        objective = objective + (slopes * ending.change[None]).sum(axis=1)

    root = xp.asarray(inverse_root(total_of(estimate).hessian.astype(job.dtype), interior))
    moved = dot(paths, root[None])
    columns = _robust_root(estimate, own, moved, root) if job.method.robust else [own, moved]
    least = xp.where(xp.all(interior), np.int32(Status.CONVERGED), np.int32(Status.BOUNDARY))
    least = xp.where(ending.converged, least, np.int32(Status.MAX_STEPS))
    lost = (
        xp.zeros_like(solution.interior) if solution.undetermined is None else solution.undetermined
    )
    solution = solution._replace(
        values=sharing.put(values, ending.values),
        side=sharing.put(solution.side, ending.side.astype(solution.side.dtype)),
        interior=sharing.put(solution.interior, interior & ~ending.undetermined),
        covariance_root=xp.concatenate(columns, axis=2),
        objective=objective,
        status=xp.maximum(solution.status, least),
        undetermined=sharing.put(lost, ending.undetermined),
    )
    return estimate._replace(solution=solution, profile=None)
