"""Where the searches of a GARCH likelihood begin."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ncjax.models._parameters import Layout
from ncjax.models._series import Series
from ncjax.models.volatility._shocks import Shock


class Guess(NamedTuple):
    """A starting point for the recursion's parameters.

    Attributes:
        reaction: The mean weight of the last squared error, arch + leverage/2.
        garch: The weight of the last variance.
        falls: With a leverage, the share of the reaction that comes from negative errors.
    """

    reaction: float
    garch: float
    falls: float = 0.75


# The first is typical of daily returns. Of fifteen others, the next five found the most maxima that
# it missed in a panel of stocks.
ORDINARY = (
    Guess(0.08, 0.88),
    Guess(0.015, 0.98),
    Guess(0.0005, 0.9993),
    Guess(0.2, 0.01),
    Guess(0.6, 0.02),
    Guess(0.15, 0.3),
)
# k days after an outlier e, the variance still holds arch·garchᵏ⁻¹·e². So there may be a maximum
# for each number of days that it lingers, and some lie very near zero. Of some sixty starts, these
# found the most that the ordinary ones missed in series with bad ticks.
FOR_OUTLIERS = (
    Guess(0.05, 1e-7, falls=1e-4),
    Guess(0.3, 1e-7, falls=1 - 1e-4),
    Guess(0.05, 1e-4, falls=1 - 1e-4),
    Guess(1e-6, 0.05),
    Guess(0.001, 1e-7),
    Guess(0.001, 0.97),
    Guess(1e-6, 0.997),
)
STARTS = ORDINARY + FOR_OUTLIERS
# A default start keeps this share of its range from each end, where it would hardly move at first.
MARGIN = 1e-4
# A start for outliers keeps only what float32 can tell from an end.
OUTLIER_MARGIN = 1e-7
# E[X²]/E[|X|]² for daily returns. The mean of |X|, unlike the mean square, resists a mild outlier.
SQUARE_OVER_SIZE = 2.0
# The variance of daily returns in squared median deviations, which no outlier moves.
SQUARE_OVER_MEDIAN = 3.0


def default_start(
    layout: Layout, shock: Shock, series: Series, index: Array | int
) -> tuple[Array, Array]:
    """The parameter vector of start number `index` in STARTS, and its margin.

    The values are in the units of `series`, which is centred on its median and divided by its
    median deviation. The margin is how far the start must stay from the ends of a parameter's
    range, as a fraction. It is smaller for the later starts, which are for series with outliers.
    """

    def start(guess: Guess, mu: Array | float, variance: Array | float) -> Array:
        reaction, garch, falls = guess
        arch = 2 * (1 - falls) * reaction if "leverage" in layout.names else reaction
        omega, leverage = variance * (1 - reaction - garch), 2 * (reaction - arch)
        params = {"mu": mu, "omega": omega, "arch": arch, "garch": garch, "leverage": leverage}
        # `start`, the variance before the first day, is fixed by its bounds: 1.0 is a placeholder.
        return layout.pack(params | shock.start | {"start": 1.0})

    variance = jnp.minimum(
        series.mean_square_about(series.mean), SQUARE_OVER_SIZE * series.mean_size**2
    )
    starts = [start(guess, series.mean, variance) for guess in ORDINARY]
    starts += [start(guess, 0.0, SQUARE_OVER_MEDIAN) for guess in FOR_OUTLIERS]
    margin = jnp.where(index < len(ORDINARY), MARGIN, OUTLIER_MARGIN)
    return jnp.stack(starts).astype(variance.dtype)[index], margin.astype(variance.dtype)
