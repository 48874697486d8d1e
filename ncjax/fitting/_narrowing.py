"""Units in which float64 data survive being narrowed to float32."""

import numpy as np

# Columns sampled from each series. Any value in the bulk serves as a centre.
SAMPLED = 32


def _lower_median(rows: np.ndarray) -> np.ndarray:
    present = np.sum(~np.isnan(rows), axis=1)
    return np.sort(rows, axis=1)[np.arange(len(rows)), np.maximum(present - 1, 0) // 2]


def _units(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centre = _lower_median(rows)
    distances = np.abs(rows - centre[:, None])
    apart = distances > 0
    return centre, _lower_median(np.where(apart, distances, np.nan)), apart.sum(axis=1)


def host_units(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a spread for each row, from a sample of it if that has enough distinct values."""
    centre, spread, distinct = _units(rows[:, :: rows.shape[1] // SAMPLED])
    sparse = distinct < SAMPLED // 4
    centre[sparse], spread[sparse], _ = _units(rows[sparse])
    return np.where(np.isfinite(centre), centre, 0), np.where(np.isfinite(spread), spread, 1)
