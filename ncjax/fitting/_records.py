"""What passes between the parts of the fitter. Arrays have a leading axis of series."""

import dataclasses
from typing import Any, NamedTuple

import optax

from ncjax.fitting._families import Family, Stage


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that is static in a fit: a new plan means a new compilation."""

    family: Family
    stages: tuple[Stage, ...]
    optimizer: optax.GradientTransformation
    constrained: frozenset[str]  # The locations and scales that the caller fixed or bounded.


class Constraints(NamedTuple):
    """Parameter vectors. A fixed parameter has equal bounds, and NaN in `init` is no start."""

    lower: Any
    upper: Any
    init: Any


class Limits(NamedTuple):
    max_steps: Any
    tolerance: Any


class Estimate(NamedTuple):
    """The outcome of a fit.

    `side` is −1 or 1 for a parameter held on its lower or upper bound. `root` times its
    transpose is the covariance; its rows are zero for the parameters that are not `interior`.
    """

    values: Any
    side: Any
    interior: Any
    root: Any
    log_likelihood: Any
    n_obs: Any
    n_exact: Any  # Those that are not censored, whose densities change with the units.
    steps: Any
    status: Any
