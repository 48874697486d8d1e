"""Carrying a batch's parameters between the caller's units and standard ones.

Everything here takes NumPy and JAX arrays alike, with a leading axis of series.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from ncjax.models._observations import StandardUnits
from ncjax.models._parameters import Constraints, Kind, Layout
from ncjax.optimize._profile import Profile
from ncjax.optimize._solution import Solution


class Estimate(NamedTuple):
    """The fits of a batch.

    Attributes:
        solution: What the optimiser found. Its objective is minus the log-likelihood.
        n_obs: The sum of the frequencies, (series,).
        n_exact: The sum of the frequencies of the uncensored values, (series,). Only their terms of
            the likelihood change with the units.
        presample: The variance before the first observation, (series,), for a model that has one.
        profile: Each series' profile likelihood in the shared entries, while those are being
            estimated.
    """

    solution: Solution
    n_obs: Array
    n_exact: Array
    presample: Array | None = None
    profile: Profile | None = None


class ChangeOfUnits(NamedTuple):
    """The map from a batch's parameters in standard units to those in the caller's units.

    An entry is offset + factor·(its standard value). Covariates add two corrections, which are
    called the shear (of the intercept) and the tilt (of the scales).

    Centring the covariates at c turns a + b·x into (a + b·c) + b·(x − c). So the caller's
    intercept is the standard model's less b·c. Likewise, for covariates of the scale, the caller's
    scales are the standard model's times exp(−b·c).

    Attributes:
        offset: Each entry's additive term, (series, entries).
        factor: Each entry's multiplier, (series, entries).
        shear: c in the entries of the location's slopes and zero elsewhere, (series, entries); None
            without covariates.
        is_intercept: Which entries are locations, (1, entries).
        tilt: c in the entries of the scale's slopes and zero elsewhere, (series, entries); None
            without such slopes.
        is_scale: Which entries are scales, (1, entries).
        log_volume: The logarithm of the product of the components' spreads, (series,). A standard
            density is larger by that factor.
    """

    offset: Array
    factor: Array
    shear: Array | None
    is_intercept: np.ndarray
    tilt: Array | None
    is_scale: np.ndarray
    log_volume: Array

    @classmethod
    def of(cls, layout: Layout, units: StandardUnits) -> Self:
        """The map of `layout`'s parameters that undoes centring and scaling the data by `units`."""
        centre, spread, covariates = units
        xp, batch = centre.__array_namespace__(), centre.shape[:1]
        zero = xp.zeros(batch, dtype=centre.dtype)
        offsets, factors, shears, tilts = {}, {}, {}, {}
        for parameter in layout:
            name, nothing = parameter.name, zero.reshape(batch + (1,) * len(parameter.shape))
            offsets[name] = shears[name] = tilts[name] = nothing
            factors[name] = nothing + 1
            if parameter.kind is Kind.LOCATION:
                offsets[name], factors[name] = centre, spread
            elif parameter.kind is Kind.SCALE:
                factors[name] = spread
            elif parameter.kind is Kind.VARIANCE:
                factors[name] = spread * spread
            elif parameter.kind is Kind.SCALE_MATRIX:
                factors[name] = spread[..., None]
            elif parameter.kind is Kind.SLOPE and covariates is not None:
                own: tuple[slice, slice] = np.s_[:, : parameter.size]
                offsets[name], shears[name] = covariates.removed, covariates.centre[own]
                factors[name] = spread[:, None] / covariates.spread[own]
            elif parameter.kind is Kind.SCALE_SLOPE and covariates is not None:
                assert covariates.stretch is not None
                own = np.s_[:, -parameter.size :]
                offsets[name], tilts[name] = covariates.stretch, covariates.centre[own]
                factors[name] = 1 / covariates.spread[own]
        return cls(
            offset=layout.pack(offsets, batch, xp),
            factor=layout.pack(factors, batch, xp),
            shear=None if covariates is None else layout.pack(shears, batch, xp),
            is_intercept=layout.mask(Kind.LOCATION)[None],
            tilt=layout.pack(tilts, batch, xp) if layout.named(Kind.SCALE_SLOPE) else None,
            is_scale=layout.mask(Kind.SCALE)[None],
            log_volume=xp.log(spread).sum(axis=tuple(range(1, spread.ndim))),
        )

    def to_standard(self, constraints: Constraints) -> Constraints:
        """Convert bounds and starting values from the data's original units to standardised ones.

        Centring the covariates mixes the slopes into the intercept and the scales. Only the starts
        are corrected for that, since covariates are not centred if those parameters have bounds.
        """
        lower, upper, init = constraints
        if self.shear is not None:
            xp = (init + self.offset).__array_namespace__()
            slopes = xp.where(xp.isnan(init), self.offset, init)
            shift = (self.shear * slopes).sum(1, keepdims=True)
            init = init + xp.where(self.is_intercept, shift, 0)
            if self.tilt is not None:
                growth = xp.exp((self.tilt * slopes).sum(1, keepdims=True))
                init = init * xp.where(self.is_scale, growth, 1)
        return Constraints._make((end - self.offset) / self.factor for end in (lower, upper, init))

    def _shrinkage(self, values: Array) -> Array:
        """The factor on each parameter that undoes the centring of the scale's covariates.

        The factor is exp(−b·c) for a scale and 1 for any other parameter, where b holds the log
        scale's slopes, read from `values`, and c the covariates' centres.
        """
        assert self.tilt is not None
        exponent = (self.tilt * values).sum(1, keepdims=True)
        return values.__array_namespace__().exp(-self.is_scale.astype(values.dtype) * exponent)

    def values_from_standard(self, values: Array) -> Array:
        """Convert parameter vectors, (series, entries), from standardised to original units."""
        values = self.offset + self.factor * values
        if self.shear is not None:
            intercept = self.is_intercept.astype(values.dtype)
            values = values - intercept * (self.shear * values).sum(1, keepdims=True)
        return values if self.tilt is None else values * self._shrinkage(values)

    def from_standard(self, estimate: Estimate) -> Estimate:
        """Convert a fit of standardised data to the data's original units.

        The parameters, covariance root, objective and any presample variance are converted.
        """
        solution = estimate.solution
        values = self.values_from_standard(solution.values)
        root = self.factor[..., None] * solution.covariance_root
        if self.shear is not None:
            shift = (self.shear[..., None] * root).sum(1, keepdims=True)
            root = root - self.is_intercept.astype(values.dtype)[..., None] * shift
        if self.tilt is not None:
            scales = self.is_scale.astype(values.dtype) * values
            shift = (self.tilt[..., None] * root).sum(1, keepdims=True)
            root = root * self._shrinkage(values)[..., None] - scales[..., None] * shift
        objective = solution.objective + estimate.n_exact * self.log_volume
        solution = solution._replace(values=values, covariance_root=root, objective=objective)
        if estimate.presample is not None:
            growth = self.log_volume.__array_namespace__().exp(2 * self.log_volume)
            estimate = estimate._replace(presample=estimate.presample * growth)
        return estimate._replace(solution=solution)
