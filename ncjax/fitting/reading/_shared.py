"""Checking `shared`, and warning when series are too short to estimate a shared shape."""

import math
from collections.abc import Iterable

import numpy as np

from ncjax.fitting._entries import EntryNames
from ncjax.fitting._job import Job
from ncjax.fitting.reading._options import Options, by_entry
from ncjax.models._model import Design
from ncjax.models._parameters import Kind, Parameter
from ncjax.models._units import Estimate
from ncjax.optimize._sharing import Sharing, Transform
from ncjax.optimize._status import Status

# With fewer points than this for each location parameter, Cox and Reid's adjustment fails: from 12
# points with four, a true df of 3 comes out as 15.
FEWEST_POINTS = 5


def _is_scale(parameter: Parameter) -> bool:
    """Whether a parameter is a scale, or a user-defined one that is non-negative and unbounded."""
    is_positive = parameter.allowed.lower >= 0 and parameter.allowed.upper == math.inf
    return parameter.kind is Kind.SCALE or (parameter.kind is Kind.UNKNOWN and is_positive)


def _transform(parameter: Parameter, is_tail_shape: bool) -> Transform:
    """The transform under which the optimiser moves a parameter that all the series share.

    A tail shape gets a square root if it lies in [0, 1], and otherwise x/(|x| + 2). Of the other
    parameters, a scale gets a logarithm and the rest are left linear.
    """
    if not is_tail_shape:
        return Transform.LOGARITHM if _is_scale(parameter) else Transform.LINEAR
    is_a_share = parameter.allowed.lower >= 0 and parameter.allowed.upper <= 1
    return Transform.ROOT if is_a_share else Transform.RATIO


def read_shared(
    names: EntryNames,
    shared: str | Iterable[str] | None,
    options: Options,
    design: Design,
    dtype: np.dtype,
) -> Sharing | None:
    """Check `shared`, the names of parameters common to all series, and say how to search them.

    The result holds the shared scalars' positions in the flat parameter vector, and the transform
    under which the optimiser moves each. It is None if `shared` names nothing. A fixed element of a
    shared array parameter stays fixed, and is not shared.
    """
    if shared is not None and (not isinstance(shared, Iterable) or isinstance(shared, dict)):
        raise TypeError(f"shared must be a list of parameters' names, not {shared!r}")
    labels = [shared] if isinstance(shared, str) else () if shared is None else shared
    if not (named := by_entry(names, "shared", dict.fromkeys(labels))):
        return None
    model, layout = names.model, names.model.layout
    if model.event_rank:
        raise ValueError("a multivariate family takes no shared: fix its shape instead")
    for entry in named:
        if entry in options.fixed or (entry[0], ()) in options.fixed:
            raise ValueError(f"{names.label(entry)!r} is both shared and fixed: keep one")
    places = tuple(
        place
        for place, entry in enumerate(layout.entries)
        if (entry in named or (entry[0], ()) in named) and entry not in options.fixed
    )
    parameters = [layout.find(name) for name, _ in layout.entries]
    is_tail_shape = layout.mask(*model.tail_shapes(design, dtype)).tolist()
    transforms = tuple(_transform(parameters[i], is_tail_shape[i]) for i in places)
    middles = tuple(
        float(transform.coordinate(np.array(parameters[i].bounds)).mean())
        if is_tail_shape[i]
        else 0
        for i, transform in zip(places, transforms, strict=True)
    )
    is_scale = (
        _is_scale(p) and not tail for p, tail in zip(parameters, is_tail_shape, strict=True)
    )
    return Sharing(places, transforms, middles, tuple(is_tail_shape), tuple(is_scale))


def describe_short_series(job: Job, estimate: Estimate) -> str | None:
    """Warning text if the series are too short to estimate their common tail shape; else None."""
    if (sharing := job.method.sharing) is None or not sharing.is_adjusted.any():
        return None
    if not (usable := np.asarray(estimate.solution.status) <= Status.BOUNDARY).any():
        return None
    others = sharing.is_shared | np.array(sharing.is_tail_shape) | np.array(sharing.is_scale)
    others |= job.model.layout.mask(Kind.SCALE_SLOPE)
    locations = np.median(np.sum(np.asarray(job.constraints.bounds.free) & ~others, axis=1))
    if (points := np.median(np.asarray(estimate.n_obs)[usable])) >= FEWEST_POINTS * locations:
        return None
    return (
        f"a typical series has {points:g} points for {locations:g} location parameters of its own. "
        f"With fewer than {FEWEST_POINTS} for each, a shared tail shape is biased, often towards "
        "thin tails: fix the shape, or share more of the other parameters"
    )
