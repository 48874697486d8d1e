"""The coordinates in which a GARCH likelihood is searched."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ncjax.models._parameters import Kind, Parameter
from ncjax.models.independent._problem import DEGREES_KNEE, SHAPE_RATE
from ncjax.models.volatility._recursion import GARCH, OMEGA
from ncjax.models.volatility._region import TIED, Region
from ncjax.optimize._coordinates import Angle, Axis, Bounds, Coordinates, LinearAxis, OddsAxis
from ncjax.runtime._fusion import materialise
from ncjax.runtime._trees import pytree

# A unit step turns a share's angle by this much: a fifth of its range.
SHARE_RATE = 0.3
# A memory longer than 1/LEAST_DECAY days is hard to tell from an infinite one.
LEAST_DECAY = 0.0005
# A unit step moves omega by about this share of its start.
OMEGA_UNIT = 0.3


@pytree
class MemoryAxis(Axis):
    """The axis of `garch`'s share s in [0, 1], which steps in log(1 − s + LEAST_DECAY)."""

    @classmethod
    def about(cls, start: Array, bounds: Bounds) -> Self:
        """The map from an optimiser's unbounded coordinate to `garch`'s share of its range.

        A coordinate of zero gives the share `start`, and every coordinate one within `bounds`.
        """
        own, most, least = (jnp.log(_decay(share)) for share in (start, *bounds))
        return cls(start=start, angle=Angle.between(most - own, own - least))

    def at(self, coordinate: Array) -> Array:
        shrinkage = jnp.exp(-self.displacement(coordinate))
        return materialise(self.start + _decay(self.start) * (1 - shrinkage))


@pytree
class CutOffAxis(OddsAxis):
    """The axis of the cut-off β, which steps in √β if df is below 4 and otherwise in β.

    With df below 4 the variance, and so the likelihood, has a slope in √β at zero. It would have a
    kink there in an angle that goes as √β.

    Attributes:
        is_root: Whether the other fields are those of √β.
    """

    is_root: Array

    @classmethod
    def for_power(cls, start: Array, bounds: Bounds, df: Array) -> Self:
        """The map from an optimiser's unbounded coordinate to the shock's tail cut-off `beta`.

        A coordinate of zero gives `start`, and every coordinate a value within `bounds`. The steps
        are in √beta if `df`, the shock's rough degrees of freedom, is below 4, and else in beta.
        """
        is_root = df < 4
        start, warp, *ends = (jnp.where(is_root, jnp.sqrt(x), x) for x in (start, df, *bounds))
        # The likelihood is stationary at β = 1, since the kurtosis goes as (1 − β)².
        rate, reflected = jnp.full_like(start, SHAPE_RATE), bounds.upper == 1
        plain = OddsAxis.about(start, Bounds(*ends), warp=warp, rate=rate, reflected=reflected)
        return cls(**vars(plain), is_root=is_root)

    def at(self, coordinate: Array) -> Array:
        value = OddsAxis.at(self, coordinate)
        return jnp.where(self.is_root, value * value, value)


def _decay(share: Array) -> Array:
    """The variance's daily rate of forgetting: 1 − `share`, plus a small positive constant.

    `share` is the `garch` parameter as a fraction of its feasible range.
    """
    return 1 - share + LEAST_DECAY


@pytree
class GarchCoordinates(Coordinates):
    """Coordinates that straighten the likelihood's valleys.

    The variance is c + k·(a moving average of e²), with c = omega/(1 − garch) and k = arch/(1 −
    garch). The likelihood is nearly quadratic in c, k and log(1 − garch). k is the share of arch,
    so only omega needs adjusting: it is scaled in proportion to 1 − garch.

    Attributes:
        least_omega: The lower bound on omega.
        follows: Whether omega is scaled with 1 − garch.
    """

    least_omega: Array
    follows: Array

    def parameters_at(self, coordinates: list[Array]) -> list[Array]:
        values = Coordinates.parameters_at(self, coordinates)
        growth = _decay(values[GARCH]) / _decay(self.axes[GARCH].start)
        followed = self.least_omega + (values[OMEGA] - self.least_omega) * growth
        values[OMEGA] = jnp.where(self.follows, followed, values[OMEGA])
        return values


def _axis(parameter: Parameter, start: Array, bounds: Bounds, typical_df: float | Array) -> Axis:
    """The map from an optimiser's unbounded coordinate to one GARCH `parameter`, within `bounds`.

    A coordinate of zero gives `start`. `typical_df`, the shock's rough degrees of freedom, matters
    only for `beta`.
    """
    one = jnp.ones((), start.dtype)
    if parameter.name == "garch":
        return MemoryAxis.about(start, bounds)
    if parameter.kind is Kind.VARIANCE:
        # Near their bounds, c and 1 − k then both go as squares. So the valley along which their
        # ratio is the data's variance is straight.
        # An omega that is held at zero never moves, but its unit is still divided by.
        return LinearAxis.about(start, OMEGA_UNIT * jnp.where(start > 0, start, 1), bounds)
    if parameter.kind is Kind.CUT_OFF:
        return CutOffAxis.for_power(start, bounds, typical_df * one)
    if parameter.name in TIED:
        warp, rate = one, SHARE_RATE * one
    elif parameter.kind is Kind.DEGREES:
        warp, rate = DEGREES_KNEE / (DEGREES_KNEE + bounds.upper - bounds.lower), SHAPE_RATE * one
    else:
        return LinearAxis.about(start, one, bounds)
    return OddsAxis.about(start, bounds, warp=warp, rate=rate, reflected=jnp.bool(False))


def coordinates_about(
    start: Array, bounds: Bounds, region: Region, typical_df: float | Array
) -> GarchCoordinates:
    """The unbounded coordinates in which the optimiser searches a GARCH likelihood.

    They are zero at `start`, and map to points within `bounds`. Both of those hold `arch`,
    `leverage` and `garch` as shares of their feasible ranges, as `region` defines them.
    `typical_df` is the shock's rough degrees of freedom.
    """
    entries = zip(region.layout, start, map(Bounds, *bounds), strict=True)
    is_open = (bounds.upper[OMEGA] == jnp.inf) & (region.bounds.upper[GARCH] == 1)
    return GarchCoordinates(
        axes=tuple(_axis(*entry, typical_df) for entry in entries),
        free=bounds.free,
        least_omega=bounds.lower[OMEGA],
        follows=is_open & region.garch_first,
    )
