"""Units in which float64 data survive being narrowed to float32.

Values such as 10⁶ ± 1 would lose their shape to rounding, so the host first centres and scales them
roughly, in NumPy. The compiled program then chooses its own units as usual.
"""

import numpy as np

from ncjax.models._observations import CovariateUnits, Data, StandardUnits

# Observations sampled from each series. Any value in the bulk serves as a centre.
SAMPLED = 32
# A sample with fewer values than this off its centre is too small, and the whole series is read.
FEWEST_APART = SAMPLED // 4


def _lower_median(rows: np.ndarray) -> np.ndarray:
    """The lower median of each row, leaving out NaN."""
    present = np.sum(~np.isnan(rows), axis=1)
    return np.sort(rows, axis=1)[np.arange(len(rows)), np.maximum(present - 1, 0) // 2]


def _centre_and_spread(rows: np.ndarray, centred: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's centre, its median non-zero distance from it, and the count of such distances.

    The centre is the median where `centred` is true, and otherwise zero.
    """
    centre = np.where(centred, _lower_median(rows), 0)
    distances = np.abs(rows - centre[:, None])
    apart = distances > 0
    return centre, _lower_median(np.where(apart, distances, np.nan)), apart.sum(axis=1)


def _standardise(
    array: np.ndarray, unused: np.ndarray | None, centred: bool | np.ndarray
) -> tuple[np.ndarray, ...]:
    """Centre and scale `array`, (series, observations, ...), along its axis of observations.

    Returns the new array, the centre and the spread. The centre is a rough median where `centred`,
    and otherwise 0. The spread is a rough median distance from it. Both ignore the observations
    marked `unused`.
    """
    rows = np.moveaxis(array, 1, -1)
    if unused is not None:
        rows = np.where(unused if rows.ndim == 2 else unused[:, None], np.nan, rows)
    shape, rows = rows.shape[:-1], rows.reshape(-1, rows.shape[-1])
    centred = np.broadcast_to(centred, shape).ravel()
    sample = rows[:, :: max(rows.shape[1] // SAMPLED, 1)]
    centre, spread, apart = _centre_and_spread(sample, centred)
    if (thin := apart < FEWEST_APART).any():
        centre[thin], spread[thin], _ = _centre_and_spread(rows[thin], centred[thin])
    centre = np.where(np.isfinite(centre), centre, 0).reshape(shape)
    spread = np.where(np.isfinite(spread), spread, 1).reshape(shape)
    return (array - centre[:, None]) / spread[:, None], centre, spread


def standardise_on_host(
    data: Data,
    *,
    centre_values: bool,
    centre_covariates: bool | np.ndarray,
    scale_covariates: int = 0,
) -> tuple[Data, StandardUnits]:
    """Roughly centre and scale a batch of NumPy data, so that it survives rounding to float32.

    Returns the new data, and the centres and spreads that were used. Covariates that are being
    traced stay as they are. The last `scale_covariates` columns are the covariates of the scale.
    """
    unused = data.weights == 0 if isinstance(data.weights, np.ndarray) else None
    values, *units = _standardise(data.values, unused, centre_values)
    data = data._replace(values=values)
    if data.covariates is None:
        return data, StandardUnits._make([*units, None])
    if isinstance(data.covariates, np.ndarray):
        covariates, centre, spread = _standardise(data.covariates, unused, centre_covariates)
        data = data._replace(covariates=covariates)
    else:
        centre = np.zeros((len(values), data.covariates.shape[2]))
        spread = centre + 1
    removed, stretch = np.split(0 * centre, [centre.shape[1] - scale_covariates], axis=1)
    slopes = removed, stretch if scale_covariates else None
    return data, StandardUnits._make([*units, CovariateUnits._make([centre, spread, *slopes])])
