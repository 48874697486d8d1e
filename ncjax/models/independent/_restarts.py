"""Further starts, for series whose likelihood may have several maxima.

A symmetric law has two ways to fit two clusters: narrow with long tails on the larger, or wide and
near normal over both. A two-piece law can also put its mode almost anywhere in short-tailed data,
with maxima that crowd towards the ends. Long series with one mode show neither, and are not
restarted.

A narrow start moves onto its cluster (`_clusters.py`) if that is tight. From any wider start the
search would find the wide maximum again.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.models._observations import Tile
from ncjax.models._parameters import Kind
from ncjax.models._series import Series
from ncjax.models.independent._clusters import Clusters
from ncjax.models.independent._starts import mean_deviation
from ncjax.optimize._coordinates import Bounds

if TYPE_CHECKING:
    from ncjax.models.independent._model import IndependentModel

# Daily returns have sides within a factor of 1.5 of each other.
LOPSIDED_SIDES = 2.0
# The shapes of a narrow law with long tails, and of a wide one that is nearly normal.
NARROW = {Kind.DEGREES: 1.0, Kind.CUT_OFF: 0.01}
WIDE = {Kind.DEGREES: 30.0, Kind.CUT_OFF: 0.9}
# On a tight cluster, the tail must reach the others across a gap of many widths.
TIGHT_DF = 0.3
# Such a law's best scale is about this many widths of the trimmed cluster.
CORE_WIDTHS = 3.0
# A narrow law's width, in median deviations, and a normal law's, in mean deviations.
NARROW_WIDTH = 0.5
WIDE_WIDTH = math.sqrt(math.pi / 2)


class Restart(NamedTuple):
    """A further start, described without reference to a particular series or law.

    Attributes:
        place: The position of the mode, with 0 for the median. Any other value counts mean
            deviations from the mean or, for a two-piece law, is a share of the way to the farthest
            value on that side.
        is_narrow: Whether the shape is NARROW or WIDE.
        cluster: The index of a cluster, to which the start moves if that cluster is tight; or −1.
    """

    place: float
    is_narrow: bool
    cluster: int = -1


# The larger of two clusters lies between 0.6 and 1 mean deviation from the mean.
SYMMETRIC_RESTARTS = (
    Restart(place=0, is_narrow=False),
    *(Restart(place=0.8 * side, is_narrow=True, cluster=1 + side) for side in (0, -1, 1)),
)
# These places are evenly spaced in the log odds of the two sides.
TWO_PIECE_RESTARTS = (
    *(Restart(place=math.tanh(odds / 2), is_narrow=False) for odds in np.linspace(-4.5, 4.5, 19)),
    *(
        Restart(place=math.tanh(odds / 2), is_narrow=True, cluster=cluster)
        for odds, cluster in zip(np.linspace(-3, 3, 5), (0, -1, 1, -1, 2), strict=True)
    ),
)


def has_lopsided_sides(scales: Array) -> Array:
    """Whether the largest of a fit's scales exceeds LOPSIDED_SIDES times the smallest.

    A two-piece fit with such unequal sides may have found the wrong mode.
    """
    return jnp.max(scales) > LOPSIDED_SIDES * jnp.min(scales)


def _reach(series: Series, side: Array) -> Array:
    """How far the standardised values extend from 0, their median, on the side of sign `side`."""

    def farther(reach: Array, tile: Tile, _: Array) -> Array:
        distances = side * tile.values
        return jnp.maximum(reach, jnp.max(jnp.where(distances > 0, distances, 0)))

    return series.observations.fold(farther, jnp.zeros_like(side))


def restart_values(
    model: "IndependentModel", series: Series, clusters: Clusters, index: Array, bounds: Bounds
) -> Array:
    """The starting parameter vector for an extra search, as `model.restarts[index]` describes it.

    The start moves onto the restart's cluster of values if that cluster is tight. The vector is in
    the series' standardised units, and is clipped to the bounds.
    """
    layout = model.layout
    place, is_narrow, cluster = jnp.asarray(np.array(model.restarts, series.mean.dtype))[index]
    is_chosen = clusters.is_tight & (
        jnp.arange(len(clusters.is_tight), dtype=place.dtype) == cluster
    )
    centre, width = (
        jnp.sum(jnp.where(is_chosen, a, 0)) for a in (clusters.centres, clusters.widths)
    )
    is_tight = jnp.any(is_chosen)
    # The cut-off must lie beyond the other clusters.
    beta = width**2 / series.mean_square_about(centre)
    tight: dict[Kind, Array | float] = {Kind.DEGREES: TIGHT_DF, Kind.CUT_OFF: beta}
    shapes = {
        kind: jnp.where(
            is_tight, tight[kind], is_narrow * NARROW[kind] + (1 - is_narrow) * WIDE[kind]
        )
        for kind in NARROW
    }
    lower, upper = map(layout.unpack, bounds)
    params = {
        p.name: jnp.clip(shapes[p.kind], lower[p.name], upper[p.name])
        for p in layout
        if p.kind in shapes
    }
    scale = jnp.where(is_narrow == 1, NARROW_WIDTH, WIDE_WIDTH * mean_deviation(series))
    scale, place = jnp.where(is_tight, CORE_WIDTHS * width, scale), jnp.where(is_tight, 0, place)
    if model.log_sharpness is not None:
        scale *= jnp.exp(model.log_sharpness(params))
    if "scale" in layout.names:
        loc = jnp.where(place == 0, 0, series.mean + place * mean_deviation(series))
        params |= {"loc": loc, "scale": scale}
    else:
        # Each side's scale is in proportion to its share of the data.
        params |= {"left_scale": scale * (1 + place), "right_scale": scale * (1 - place)}
        params["loc"] = place * _reach(series, jnp.sign(place))
    params["loc"] = jnp.where(is_tight, centre, params["loc"])
    return jnp.clip(layout.pack(params), *bounds)
