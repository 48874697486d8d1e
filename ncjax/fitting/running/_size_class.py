"""Padding a job's covariates with zero columns, so that one program serves many numbers of them."""

from typing import NamedTuple, Self

import jax
import numpy as np

from ncjax.fitting._job import Job
from ncjax.inputs._numbers import Numbers, compact_broadcast_rows
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints
from ncjax.models._units import Estimate


def _widened(rows: Numbers, places: np.ndarray, size: int, filler: float = 0) -> Numbers:
    """Widen the last axis of `rows` to `size`: its columns at `places`, and `filler` elsewhere."""
    shared = compact_broadcast_rows(np.asarray(rows))
    # Each column lies together in memory, as it will in a program's buffer.
    wide = np.full((size, *shared.shape[:-1]), filler, shared.dtype)
    wide[places] = np.moveaxis(shared, -1, 0)
    return np.broadcast_to(np.moveaxis(wide, 0, -1), (*rows.shape[:-1], size))


class SizeClass(NamedTuple):
    """The model that a job's program is compiled for, which may have spare covariates.

    The spare covariates are zero, and their slopes are fixed at zero.

    Attributes:
        model: The job's model, or one with more covariates.
        event_shapes: The shapes of one observation in that model's data.
        columns: The positions of the job's covariates among the model's, or None if none are spare.
        entries: The positions of the job's entries among the model's, or None if none are spare.
    """

    model: BaseModel
    event_shapes: Data
    columns: np.ndarray | None = None
    entries: np.ndarray | None = None

    @classmethod
    def of(cls, job: Job) -> Self:
        """Pad the job's model to a standard number of covariates, so jobs share compilations.

        A job is not padded if it needs no spare covariates, or has priors or shared parameters,
        which are traced for its own parameter vector.
        """
        model, columns = job.model.in_size_class()
        spare = len(model.layout.entries) - len(job.model.layout.entries)
        if columns is None or not spare or job.method.prior or job.method.sharing:
            return cls(job.model, job.event_shapes)
        own = set(job.model.layout.entries)
        entries = np.flatnonzero([entry in own for entry in model.layout.entries])
        return cls(
            model, job.event_shapes._replace(covariates=(len(columns) + spare,)), columns, entries
        )

    def widened(self, data: Data, constraints: Constraints) -> tuple[Data, Constraints]:
        """The data and constraints, padded with all-zero covariates whose slopes are fixed at zero.

        They are returned unchanged if the compiled model has no more covariates than the job.
        """
        if self.columns is None or self.entries is None:
            return data, constraints
        (count,), size = self.event_shapes.covariates or (0,), len(self.model.layout.entries)
        lower, upper = (_widened(end, self.entries, size) for end in constraints.bounds)
        # A number among the starts would count as the caller's, and so turn the restarts off.
        tables = Constraints(lower, upper, _widened(constraints.init, self.entries, size, np.nan))
        return data._replace(covariates=_widened(data.covariates, self.columns, count)), tables

    def narrowed(self, estimate: Estimate) -> Estimate:
        """The estimates without the slopes of any all-zero covariates added as padding."""
        if self.entries is None:
            return estimate
        own = jax.tree.map(lambda a: a[:, self.entries] if a.ndim > 1 else a, estimate.solution)
        return estimate._replace(solution=own)
