"""Where the searches of a GARCH likelihood begin."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ncjax.models._series import Series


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


def recursion_starts(series: Series, has_leverage: bool) -> list[dict[str, ArrayLike]]:
    """Starting values of `mu`, `omega`, `arch`, `garch` and `leverage`: a dict for each start.

    The ordinary starts come first, and then those for a series with outliers. The values are in the
    units of `series`, which is centred on its median and divided by its median deviation.
    """

    def start(guess: Guess, mu: ArrayLike, variance: Array | float) -> dict[str, ArrayLike]:
        reaction, garch, falls = guess
        arch = 2 * (1 - falls) * reaction if has_leverage else reaction
        omega, leverage = variance * (1 - reaction - garch), 2 * (reaction - arch)
        return {"mu": mu, "omega": omega, "arch": arch, "garch": garch, "leverage": leverage}

    variance = jnp.minimum(
        series.mean_square_about(series.mean), SQUARE_OVER_SIZE * series.mean_size**2
    )
    ordinary = [start(guess, series.mean, variance) for guess in ORDINARY]
    return ordinary + [start(guess, 0.0, SQUARE_OVER_MEDIAN) for guess in FOR_OUTLIERS]


def margin_of(index: Array | int, dtype: DTypeLike) -> Array:
    """How far start number `index` must stay from the ends of a parameter's range, as a fraction.

    The margin is smaller for the later starts, which are meant for series with outliers.
    """
    return jnp.where(index < len(ORDINARY), MARGIN, OUTLIER_MARGIN).astype(dtype)
