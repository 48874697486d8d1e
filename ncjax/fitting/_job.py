"""A checked call of `fit`, and the blocks of series in which it is run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from ncjax.inputs._numbers import Numbers, stays_on_device
from ncjax.inputs._panel import Rows
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints
from ncjax.models._solve import PLAIN, Method
from ncjax.optimize._minimise import SearchSettings


class Job(NamedTuple):
    """Everything that the solver needs to fit a whole batch of series.

    Attributes:
        model: The model to fit.
        settings: The optimiser, step limit and tolerance of each search.
        data: The observations. Each field is an array of series, a `RowView`, a list of series, or
            None. The arrays have the caller's dtypes, and may be memory maps.
        is_broadcast: Which fields of `data` are one JAX array, broadcast over the series.
        constraints: The lower bounds, upper bounds and starts, each (series, entries).
        dtype: The floating type of the fit.
        mesh: The devices over which the series are sharded, or None.
        method: Any priors, shared entries or robust errors.
        captured: The traced values that a user's functions close over, as any pytree.
        hyperparameters: The numbers that parameterise the priors.
    """

    model: BaseModel
    settings: SearchSettings
    data: Data[Rows]
    is_broadcast: Data[bool]
    constraints: Constraints
    dtype: np.dtype
    mesh: Mesh | None
    method: Method = PLAIN
    captured: Any = ()
    hyperparameters: Sequence[Numbers] = ()

    @property
    def arrays(self) -> dict[str, Any]:
        """The job's fields that may hold traced arrays, as a dict by field name."""
        names = "data", "constraints", "settings", "captured", "hyperparameters"
        return {name: getattr(self, name) for name in names}

    @property
    def is_on_host(self) -> bool:
        """Whether the job's arrays are all untraced and in CPU memory, so NumPy can slice them."""
        return not stays_on_device(self.arrays)

    @property
    def lengths(self) -> np.ndarray:
        """Each series' length, missing values included, shape (series,).

        If the model takes each series whole, all of a ragged list get the length of its longest.
        """
        rows = self.data.values
        if isinstance(rows, list):
            lengths = np.array([len(row) for row in rows])
            return (
                np.full_like(lengths, lengths.max()) if self.model.takes_whole_series else lengths
            )
        return np.broadcast_to(rows.shape[1], len(rows))

    @property
    def event_shapes(self) -> Data:
        """The shape of one observation in each field of `data`, or None for an absent field."""

        def of(rows: Rows | None) -> tuple[int, ...] | None:
            if rows is None:
                return None
            return rows[0].shape[1:] if isinstance(rows, list) else rows.shape[2:]

        return Data._make(map(of, self.data))


class Block(NamedTuple):
    """The series that the host gives a program in one call.

    Attributes:
        series: The series' indices in the job. They are consecutive if the data are one array.
        length: The length of the block's longest series.
        padded_count: The number of series that the program expects, at least `len(series)`.
    """

    series: np.ndarray
    length: int
    padded_count: int
