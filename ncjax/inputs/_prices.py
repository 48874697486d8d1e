"""Noticing prices where returns were meant."""

import math

import numpy as np

from ncjax.inputs._numbers import stays_on_device
from ncjax.inputs._panel import Panel
from ncjax.inputs._views import RowView

# Prices wander, so each is close to the one before.
PRICE_LIKE_CORRELATION = 0.9
# A normal series with that correlation has steps of this share of its deviations, and changes sign
# on at most this share of its days. For returns the two are about 1.4 and 0.5.
STEP_SHARE = math.sqrt(2 * (1 - PRICE_LIKE_CORRELATION))
CROSSING_SHARE = math.acos(PRICE_LIKE_CORRELATION) / math.pi
# Fewer values can wander by chance. Returns are seldom all positive, so then fewer are needed.
FEWEST_POSITIVE, FEWEST_SIGNED = 10, 50


def looks_like_prices(values: np.ndarray) -> bool:
    """Whether one series in time order wanders as prices or log prices do.

    It must seldom change sign, and its mean absolute step must be under about 0.45 of its mean
    distance from its median, in logs if all values are positive. NaN and infinite values are
    skipped. Fewer than 10 values give False, as do fewer than 50 unless all are positive.
    """
    values = values[np.isfinite(values)]
    is_positive = values > 0
    # This test is the quick one, and settles nearly all returns.
    if np.count_nonzero(is_positive[1:] != is_positive[:-1]) > CROSSING_SHARE * len(values):
        return False
    if len(values) < (FEWEST_POSITIVE if is_positive.all() else FEWEST_SIGNED):
        return False
    levels = np.log(values, dtype=float) if is_positive.all() else values.astype(float)
    # Absolute values, unlike squares, are not swamped by one bad price.
    with np.errstate(over="ignore"):
        deviation = np.mean(np.abs(levels - np.median(levels)))
        return bool(np.mean(np.abs(np.diff(levels))) < STEP_SHARE * deviation)


def describe_prices(panel: Panel) -> str | None:
    """A warning's text if any series in `panel` wanders as prices do, or else None.

    Data that are traced or on an accelerator are not checked, and give None.
    """
    if stays_on_device(rows := panel.rows):
        return None
    rows = rows if isinstance(rows, list | RowView) else np.asarray(rows)
    priced = [i for i in range(len(rows)) if looks_like_prices(np.asarray(rows[i]))]
    if not priced:
        return None
    which = "the data"
    if len(rows) > 1:
        place = tuple(map(int, np.unravel_index(priced[0], panel.batch_shape)))
        names = panel.names or ()  # One series in windows has a name, but no axis for it.
        first = repr(names[place[0]]) if len(names) == panel.batch_shape[0] else f"at {list(place)}"
        which = f"{len(priced)} of {len(rows)} series (the first is {first})"
    return (
        f"{which} look like prices, since each value is close to the one before, but GARCH is for "
        "returns: fit 100 * np.diff(np.log(prices)), or the differences of log prices"
    )
