"""Changes of units, for NumPy and JAX arrays alike, with a leading axis of series."""

from typing import Any, NamedTuple

from ncjax.fitting._parameters import Kind, Layout
from ncjax.fitting._records import Constraints, Estimate


class Slopes(NamedTuple):
    """The covariates' units, and the slopes that were taken out of the data."""

    centre: Any
    spread: Any
    removed: Any


class Units(NamedTuple):
    """A parameter is offset + factor·(its standard value). The intercept also loses shear·coef."""

    offset: Any
    factor: Any
    shear: Any
    is_intercept: Any
    log_volume: Any

    def standard(self, constraints: Constraints) -> Constraints:
        """Where there is a shear, the intercept has no bounds; only its start is sheared."""
        lower, upper, init = constraints
        if self.shear is not None:
            xp = (init + self.offset).__array_namespace__()
            slopes = xp.where(xp.isnan(init), self.offset, init)
            init = init + xp.where(
                self.is_intercept, (self.shear * slopes).sum(1, keepdims=True), 0
            )
        return Constraints(*((a - self.offset) / self.factor for a in (lower, upper, init)))

    def restore(self, estimate: Estimate) -> Estimate:
        values = self.offset + self.factor * estimate.values
        root = self.factor[..., None] * estimate.root
        if self.shear is not None:
            intercept = self.is_intercept.astype(values.dtype)
            values = values - intercept * (self.shear * values).sum(1, keepdims=True)
            root = root - intercept[..., None] * (self.shear[..., None] * root).sum(
                1, keepdims=True
            )
        log_likelihood = estimate.log_likelihood - estimate.n_exact * self.log_volume
        return estimate._replace(values=values, root=root, log_likelihood=log_likelihood)


def units_of(layout: Layout, centre: Any, spread: Any, slopes: Slopes | None = None) -> Units:
    """For data standardised as (y − (x − slopes.centre)·slopes.removed − centre)/spread."""
    xp, batch = centre.__array_namespace__(), centre.shape[:1]
    zero = xp.zeros(batch, dtype=centre.dtype)
    offsets, factors, shears = {}, {}, {}
    for parameter in layout:
        name, nothing = parameter.name, zero.reshape(batch + (1,) * len(parameter.shape))
        offsets[name], factors[name], shears[name] = nothing, nothing + 1, nothing
        if parameter.kind is Kind.LOCATION:
            offsets[name], factors[name] = centre, spread
        elif parameter.kind is Kind.SCALE:
            factors[name] = spread
        elif parameter.kind is Kind.TRIANGLE:
            factors[name] = spread[..., None]
        elif parameter.kind is Kind.SLOPE and slopes is not None:
            offsets[name], factors[name] = slopes.removed, spread[:, None] / slopes.spread
            shears[name] = slopes.centre
    return Units(
        layout.pack(offsets, xp, batch),
        layout.pack(factors, xp, batch),
        None if slopes is None else layout.pack(shears, xp, batch),
        layout.mask(Kind.LOCATION)[None],
        xp.log(spread).sum(axis=tuple(range(1, spread.ndim))),
    )
