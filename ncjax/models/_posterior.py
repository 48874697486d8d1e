"""Any model's likelihood, with priors on some of its entries."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.models._parameters import Kind, Layout
from ncjax.models._units import ChangeOfUnits
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._problem import Problem
from ncjax.optimize._taylor import expand
from ncjax.runtime._sums import dot
from ncjax.runtime._trees import STATIC, pytree
from ncjax.runtime.eager._user_functions import TracedFunction


class Prior(NamedTuple):
    """A call's priors without their hyperparameters, so that new values need no new program.

    The hyperparameters are a vector of the prior laws' parameters, and then any traced values that
    the caller's functions close over.

    Attributes:
        log_densities: The function that gives each entry's log prior, from that vector and the
            entries in the caller's units.
        covers: Whether each entry has a prior.
        size: The length of the vector of the prior laws' parameters.
    """

    log_densities: TracedFunction
    covers: tuple[bool, ...]
    size: int

    def determined(self, layout: Layout, bounds: Bounds) -> Array:
        """A mask, (series, entries), of the parameters that a prior determines without any data.

        These are the parameters with priors, except that regression slopes are left out if some
        scale has neither a prior nor a positive lower bound, and so could collapse onto an exact
        fit.
        """
        covers = np.array(self.covers)
        may_vanish = (layout.mask(Kind.SCALE) & ~covers)[None] & ~(bounds.lower > 0)
        return covers[None] & ~(layout.mask(Kind.SLOPE)[None] & may_vanish.any(1, keepdims=True))


@pytree
class Posterior:
    """A `Problem` whose objective adds the priors' penalties to another's.

    Any attribute that is not defined here is read from `likelihood`.

    Attributes:
        likelihood: The model's own problem.
        layout: The model's parameters.
        prior: The priors, without their hyperparameters.
        hyperparameters: The vector of the prior laws' parameters, and then any traced values that
            the caller's functions close over.
        change: The map from the likelihood's parameters to the caller's units.
        free: The entries whose priors count.
    """

    likelihood: Problem
    layout: Layout = dataclasses.field(metadata=STATIC)
    prior: Prior = dataclasses.field(metadata=STATIC)
    hyperparameters: Sequence[Array]
    change: ChangeOfUnits
    free: Array

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "likelihood"), name)

    def penalties(self, values: Array) -> Array:
        """Minus the log prior density of each scalar parameter, at the search's vector `values`."""
        return self._penalties_at(self._in_callers_units(values))

    def _in_callers_units(self, values: Array) -> Array:
        change = jax.tree.map(lambda leaf: leaf[None], self.change)
        return change.values_from_standard(self.likelihood.parameters(values)[None])[0]

    def _penalties_at(self, parameters: Array) -> Array:
        """Minus the log prior density of each of `parameters`, given in the data's own units."""
        numbers, *captured = self.hyperparameters
        return -self.prior.log_densities(captured, numbers, parameters)[0]

    def penalty(self, values: Array) -> Array:
        """Minus the log prior at `values`, summed over the free parameters.

        Fixed parameters are left out, so they may lie outside their priors' support.
        """
        given = self._in_callers_units(values)
        penalties = self._penalties_at(jnp.where(self.free, given, lax.stop_gradient(given)))
        return jnp.sum(jnp.where(self.free, penalties, 0))

    def objective(self, values: Array) -> Array:
        """Minus the log posterior."""
        return self.likelihood.objective(values) + self.penalty(values)

    def local_objective(self, values: Array) -> Array:
        """Minus the log posterior per observation, right up to second derivatives at `values`."""
        return self.likelihood.local_objective(values) + self.penalty(values) / self.count

    def linearised(self, values: Array) -> Self:
        """The posterior in the form from which standard errors at `values` are computed.

        A curve's likelihood replaces its function by the tangent at `values`. The priors are
        unchanged.
        """
        return dataclasses.replace(self, likelihood=self.likelihood.linearised(values))

    def score_products(self, values: Array, directions: Array) -> Array:
        """The middle matrix of the sandwich covariance, in the basis of `directions`' columns.

        The matrix is the sum of the outer products of the observations' scores, plus the Hessian of
        minus the log prior. With that term, the sandwich equals the posterior's covariance if the
        family is right.
        """
        origin = jnp.zeros(directions.shape[1], values.dtype)
        along = expand(lambda step: self.penalty(values + dot(directions, step)), origin)
        return self.likelihood.score_products(values, directions) + along.hessian

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        """Whether minus the log posterior falls for ever in some direction, as censoring can cause.

        The likelihood's own test is run with each location, scale or slope that has a prior fixed
        at `values`, since the prior keeps it from running to infinity.
        """
        may_run = self.layout.mask(Kind.LOCATION, Kind.SLOPE, Kind.SCALE, Kind.SCALE_SLOPE)
        stays = may_run & np.array(self.prior.covers)
        held = Bounds._make(jnp.where(stays, values, end) for end in bounds)
        return self.likelihood.has_no_minimum(values, held)
