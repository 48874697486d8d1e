"""Aligning a caller's returns with a batch of GARCH models."""

import warnings

import numpy as np

from ncjax.inputs._containers import DataLike, Names, columns_of_frame
from ncjax.inputs._numbers import Numbers
from ncjax.inputs._reading import read_panel


def read_days(
    name: str, y: DataLike, batch_shape: tuple[int, ...], names: Names | None
) -> tuple[Numbers, Names | None, np.ndarray | None]:
    """Read the returns `y`, days last, and line them up with a batch of GARCH models.

    `batch_shape` is the models', and `names` labels its first axis. As in a fit, named series lie
    along that axis, and any axis of windows comes after it. Messages call the returns `name`.

    Returns:
        The returns, days last, in a shape that broadcasts against the batch; the names of their
        series, or None; and the index of each series' model, or None if they match by position.
    """
    panel = read_panel(y, -1, name)
    panel.check_oldest_first(name)
    if panel.ragged:
        raise ValueError(
            f"{name} must hold series of one length: give the shorter ones NaN before their "
            "first days, as a data frame does"
        )
    shape, days = panel.batch_shape, panel.rows.shape[1]
    if shape and (panel.names is not None or columns_of_frame(y)):
        shape += (1,) * (len(batch_shape) - 1)
    elif days == 1 and shape[-1:] > (1,) and shape[-1:] != batch_shape[-1:]:
        message = (
            f"{name} is read as {shape[-1]} series of one day each: the days must lie along the "
            f"last axis, so for one series pass {name}[..., 0]"
        )
        warnings.warn(message, stacklevel=5)
    places = panel.places_among(names, "the model")
    return panel.rows.reshape(*shape, days), panel.names if shape else None, places
