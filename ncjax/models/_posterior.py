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
    """A call's priors, less the numbers in them, so that other numbers need no new program.

    Those are the hyperparameters: a vector of the laws' parameters, and then any traced values that
    the caller's functions close over.

    Attributes:
        log_densities: Each entry's, from that vector and the entries in the caller's units.
        covers: Whether each entry has a prior.
        size: The length of that vector.
    """

    log_densities: TracedFunction
    covers: tuple[bool, ...]
    size: int

    def determined(self, layout: Layout, bounds: Bounds) -> Array:
        """The entries of a batch that need no observation of their own, (series, entries).

        Slopes do, unless something keeps the scale from collapsing onto an exact fit.
        """
        covers = np.array(self.covers)
        may_vanish = (layout.mask(Kind.SCALE) & ~covers)[None] & ~(bounds.lower > 0)
        return covers[None] & ~(layout.mask(Kind.SLOPE)[None] & may_vanish.any(1, keepdims=True))


@pytree
class Posterior:
    """A `Problem` whose objective has the penalties of priors. In all else it is the likelihood.

    Attributes:
        likelihood: The model's own problem.
        layout: The model's parameters.
        prior: See `Prior`.
        hyperparameters: See `Prior`.
        change: What takes the likelihood's parameters to the caller's units.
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
        """See `Problem.penalties`."""
        return self._penalties_at(self._in_callers_units(values))

    def _in_callers_units(self, values: Array) -> Array:
        change = jax.tree.map(lambda leaf: leaf[None], self.change)
        return change.values_from_standard(self.likelihood.parameters(values)[None])[0]

    def _penalties_at(self, parameters: Array) -> Array:
        numbers, *captured = self.hyperparameters
        return -self.prior.log_densities(captured, numbers, parameters)[0]

    def penalty(self, values: Array) -> Array:
        """What the priors add to the objective. A fixed entry may lie outside its prior's range."""
        given = self._in_callers_units(values)
        penalties = self._penalties_at(jnp.where(self.free, given, lax.stop_gradient(given)))
        return jnp.sum(jnp.where(self.free, penalties, 0))

    def objective(self, values: Array) -> Array:
        """Minus the log posterior."""
        return self.likelihood.objective(values) + self.penalty(values)

    def local_objective(self, values: Array) -> Array:
        """See `Problem.local_objective`."""
        return self.likelihood.local_objective(values) + self.penalty(values) / self.count

    def linearised(self, values: Array) -> Self:
        """See `Problem.linearised`."""
        return dataclasses.replace(self, likelihood=self.likelihood.linearised(values))

    def score_products(self, values: Array, directions: Array) -> Array:
        """With the priors' curvature, the sandwich is the posterior's if the family is right."""
        origin = jnp.zeros(directions.shape[1], values.dtype)
        along = expand(lambda step: self.penalty(values + dot(directions, step)), origin)
        return self.likelihood.score_products(values, directions) + along.hessian

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        """Censored values cannot drive away an entry that has a prior."""
        may_run = self.layout.mask(Kind.LOCATION, Kind.SLOPE, Kind.SCALE, Kind.SCALE_SLOPE)
        stays = may_run & np.array(self.prior.covers)
        held = Bounds._make(jnp.where(stays, values, end) for end in bounds)
        return self.likelihood.has_no_minimum(values, held)
