"""How a caller's returns are laid out in time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ncjax.runtime._arguments import check_oldest_first
from ncjax.runtime._missing import with_nan


def days_last(name: str, y: Any, batch_rank: int) -> Any:
    """The returns with their days on the last axis, to broadcast against a batch of this rank.

    As in a fit, a data frame's columns are the batch's first axis, which any windows follow.
    """
    check_oldest_first(name, getattr(y, "index", None))
    if hasattr(y, "columns"):
        return np.expand_dims(np.asarray(with_nan(y)).T, tuple(range(1, batch_rank)))
    is_nested = isinstance(y, list | tuple) and len(y) and np.ndim(y[0])
    if isinstance(y, Mapping) or (is_nested and len(set(map(np.shape, y))) > 1):
        raise ValueError(
            f"{name} must be an array or a data frame: give series of different lengths "
            "NaN before their first days"
        )
    return y
