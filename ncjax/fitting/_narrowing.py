"""Units in which float64 data survive being narrowed to float32."""

import numpy as np

from ncjax.fitting._records import Plan
from ncjax.fitting._sample import Data
from ncjax.fitting._units import Slopes, Units, units_of

# Observations sampled from each series. Any value in the bulk serves as a centre.
SAMPLED = 32


def _lower_median(rows: np.ndarray) -> np.ndarray:
    present = np.sum(~np.isnan(rows), axis=1)
    return np.sort(rows, axis=1)[np.arange(len(rows)), np.maximum(present - 1, 0) // 2]


def _estimate(rows: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centre = _lower_median(rows) if centred else np.zeros(len(rows))
    distances = np.abs(rows - centre[:, None])
    apart = distances > 0
    return centre, _lower_median(np.where(apart, distances, np.nan)), apart.sum(axis=1)


def _standardise(
    array: np.ndarray, unused: np.ndarray | None, centred: bool
) -> tuple[np.ndarray, ...]:
    """The array in standard units along its second axis, and the centre and the spread."""
    rows = np.moveaxis(array, 1, -1)
    if unused is not None:
        rows = np.where(unused if rows.ndim == 2 else unused[:, None], np.nan, rows)
    shape, rows = rows.shape[:-1], rows.reshape(-1, rows.shape[-1])
    centre, spread, distinct = _estimate(rows[:, :: rows.shape[1] // SAMPLED], centred)
    sparse = distinct < SAMPLED // 4
    centre[sparse], spread[sparse], _ = _estimate(rows[sparse], centred)
    centre = np.where(np.isfinite(centre), centre, 0).reshape(shape)
    spread = np.where(np.isfinite(spread), spread, 1).reshape(shape)
    return (array - centre[:, None]) / spread[:, None], centre, spread


def narrow(plan: Plan, data: Data) -> tuple[Data, Units]:
    """Centre and scale NumPy values and covariates on the host."""
    unused = data.weights == 0 if isinstance(data.weights, np.ndarray) else None
    values, centre, spread = _standardise(data.values, unused, not plan.family.one_sided)
    covariates, slopes = data.covariates, None
    if isinstance(covariates, np.ndarray):
        covariates, *units = _standardise(covariates, unused, "loc" not in plan.constrained)
        slopes = Slopes(units[0], units[1], 0 * units[0])
    elif covariates is not None:
        zeros = np.zeros((len(values), covariates.shape[2]))
        slopes = Slopes(zeros, zeros + 1, zeros)
    data = data._replace(values=values, covariates=covariates)
    return data, units_of(plan.family.layout, centre, spread, slopes)
