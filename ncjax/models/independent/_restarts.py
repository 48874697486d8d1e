"""Further starts, for series whose likelihood may have several maxima.

A symmetric law has two ways to fit two clusters: narrow with long tails on the larger, or wide and
near normal over both. A two-piece law can also put its mode almost anywhere in short-tailed data,
with maxima that crowd towards the ends. Long series with one mode show neither, and are spared.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.models._observations import Tile, filled, frequencies
from ncjax.models._parameters import Kind
from ncjax.models._series import Series
from ncjax.models.independent._starts import mean_deviation
from ncjax.optimize._coordinates import Bounds
from ncjax.runtime._sums import add_up

if TYPE_CHECKING:
    from ncjax.models.independent._model import IndependentModel

# In fewer observations than this, chance makes clusters.
SHORT = 50
# E[X²]/E[|X|]² is 1.57 for a normal law, 1.33 for a uniform one and less for two equal clusters.
SHORT_TAILED_RATIO = 1.48
# Unequal clusters put more than this share of the values on one side of the mean.
LOPSIDED_SHARE = 0.65
# Daily returns have sides within a factor of 1.5 of each other.
LOPSIDED_SIDES = 2.0
# The shapes of a narrow law with long tails, and of a wide one that is nearly normal.
NARROW = {Kind.DEGREES: 1.0, Kind.CUT_OFF: 0.01}
WIDE = {Kind.DEGREES: 30.0, Kind.CUT_OFF: 0.9}
# A narrow law's width, in median deviations, and a normal law's, in mean deviations.
NARROW_WIDTH = 0.5
WIDE_WIDTH = math.sqrt(math.pi / 2)


class Restart(NamedTuple):
    """A start, whatever the series and the law.

    Attributes:
        place: The mode's, with 0 for the median. Any other counts mean deviations from the mean
            or, for a two-piece law, is a share of the way to the farthest value on that side.
        is_narrow: Whether the shape is NARROW or WIDE.
    """

    place: float
    is_narrow: bool


# The larger of two clusters lies between 0.6 and 1 mean deviation from the mean.
SYMMETRIC_RESTARTS = (
    Restart(place=0, is_narrow=False),
    *(Restart(place=place, is_narrow=True) for place in (0, -0.8, 0.8)),
)
# These places are evenly spaced in the log odds of the two sides.
TWO_PIECE_RESTARTS = (
    *(Restart(place=math.tanh(odds / 2), is_narrow=False) for odds in np.linspace(-4.5, 4.5, 19)),
    *(Restart(place=math.tanh(odds / 2), is_narrow=True) for odds in np.linspace(-3, 3, 5)),
)


def may_have_clusters(series: Series) -> Array:
    """Whether the series is short, short-tailed or lopsided.

    This takes a pass of its own. The series' summaries are about a rough median, which can lie
    anywhere between two clusters.
    """

    def about_the_mean(tile: Tile) -> list[Array]:
        offsets, shares = filled(tile) - series.mean, frequencies(tile) / series.n_obs
        return add_up([shares * jnp.abs(offsets), jnp.where(offsets > 0, shares, 0)])

    deviation, above = series.observations.total(about_the_mean)
    is_short_tailed = series.mean_square_about(series.mean) < SHORT_TAILED_RATIO * deviation**2
    is_lopsided = jnp.maximum(above, 1 - above) > LOPSIDED_SHARE
    return (series.n_obs < SHORT) | is_short_tailed | is_lopsided


def has_lopsided_sides(scales: Array) -> Array:
    """Whether a fit's scales, (sides,), differ so much that its mode may be the wrong one."""
    return jnp.max(scales) > LOPSIDED_SIDES * jnp.min(scales)


def _reach(series: Series, side: Array) -> Array:
    """How far the values go from the median, on the side with this sign."""

    def farther(reach: Array, tile: Tile, _: Array) -> Array:
        distances = side * tile.values
        return jnp.maximum(reach, jnp.max(jnp.where(distances > 0, distances, 0)))

    return series.observations.fold(farther, jnp.zeros_like(side))


def restart_values(
    model: "IndependentModel", series: Series, index: Array, bounds: Bounds
) -> Array:
    """The model's restart of this index, in standard units and within the bounds, (entries,)."""
    layout = model.layout
    place, is_narrow = jnp.asarray(np.array(model.restarts, series.mean.dtype))[index]
    lower, upper = map(layout.unpack, bounds)
    params = {
        p.name: jnp.clip(
            is_narrow * NARROW[p.kind] + (1 - is_narrow) * WIDE[p.kind],
            lower[p.name],
            upper[p.name],
        )
        for p in layout
        if p.kind in NARROW
    }
    scale = jnp.where(is_narrow == 1, NARROW_WIDTH, WIDE_WIDTH * mean_deviation(series))
    if model.log_sharpness is not None:
        scale *= jnp.exp(model.log_sharpness(params))
    if "scale" in layout.names:
        loc = jnp.where(place == 0, 0, series.mean + place * mean_deviation(series))
        params |= {"loc": loc, "scale": scale}
    else:
        # Each side's scale is in proportion to its share of the data.
        params |= {"left_scale": scale * (1 + place), "right_scale": scale * (1 - place)}
        params["loc"] = place * _reach(series, jnp.sign(place))
    return jnp.clip(layout.pack(params), *bounds)
