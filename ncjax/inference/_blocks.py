"""Reading a batch's series and estimates a few at a time, to bound the memory.

Overlapping rolling windows are views, and a copy of them all might not fit.
"""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from ncjax.fitting._job import Job
from ncjax.fitting._result import FitResult
from ncjax.inputs._numbers import Numbers
from ncjax.inputs._views import padded
from ncjax.models._observations import Data
from ncjax.models._parameters import Params

# Values copied at once: 8 MB of float64.
COPIED_VALUES = 2**20


def rows_of(
    result: FitResult, arrays: Any, rows: slice | np.ndarray = np.s_[:], xp: ModuleType = np
) -> Any:
    """Merge the result's batch axes into one in each of the pytree `arrays`, and select `rows`."""
    count, rank = result.status.size, result.status.ndim
    return jax.tree.map(lambda a: xp.asarray(a).reshape(count, *a.shape[rank:])[rows], arrays)


def blocks_of(job: Job, dtype: DTypeLike, xp: ModuleType = np) -> Iterator[tuple[slice, Data]]:
    """Yield each block of the job's series: its slice of the batch, and a copy of its data.

    Series of unequal lengths are padded with NaN to the longest in their block, or in the job if
    the model needs that. An empty batch gives one empty block.
    """
    lengths = job.lengths
    size = max(COPIED_VALUES // int(lengths.max(initial=1)), 1)
    for first in range(0, max(len(lengths), 1), size):
        series = slice(first, first + size)
        length = int(lengths[series].max(initial=0))
        copies = [a if a is None else padded(a[series], dtype, xp, length) for a in job.data]
        yield series, Data._make(copies)


def measure_series(
    measure: Callable[[Params, Data], Numbers],
    job: Job,
    result: FitResult,
    dtype: DTypeLike,
    xp: ModuleType = np,
) -> Numbers:
    """A figure for each of the job's series, in the batch's shape.

    `measure(params, data)` gives the figures of a block, from its estimates in the job's `result`
    and its data. Both have one axis of series, and are arrays of `dtype` in the module `xp`.
    """
    params = {k: v.astype(dtype) for k, v in rows_of(result, result.params, xp=xp).items()}
    figures = [
        measure({name: value[series] for name, value in params.items()}, data)
        for series, data in blocks_of(job, dtype, xp)
    ]
    return xp.concatenate(figures).reshape(result.status.shape)
