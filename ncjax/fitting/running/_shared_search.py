"""The search for the entries that all of a batch's series share.

Each pass fits every series with those entries held fixed, as an ordinary job, and sums the series'
profile likelihoods to take a Newton step in them. So time and memory are linear in the number of
series. The passes are a Python loop over NumPy arrays or, if anything is traced, a JAX loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.fitting._job import Job
from ncjax.fitting.running._batching import solve_all
from ncjax.fitting.running._pooled import (
    SharedOutcome,
    added_up,
    is_usable,
    pooled,
    profile_in,
    sharing_of,
    total_of,
    where_usable,
)
from ncjax.inputs._numbers import compact_broadcast_rows
from ncjax.models._parameters import Constraints
from ncjax.models._units import Estimate
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import MOST_TOLERANCE, STALLED_TOLERANCE
from ncjax.optimize._sharing import SharedStep, Transform, shared_step
from ncjax.optimize._status import Status
from ncjax.runtime._devices import unsharded
from ncjax.runtime._trees import is_traced

# The search usually takes about five passes. After half this many, it counts as stalled.
MOST_PASSES = 50
# A step that fails shrinks by this factor, until it is this small a share of Newton's.
SHRINKAGE, LEAST_SHARE = 0.25, 1e-4
# The start of a tail shape's coordinate: β = 0.1, or 4 degrees of freedom.
STARTS = {Transform.ROOT: 0.1**0.5, Transform.RATIO: 2 / 3}
# A tail shape starts at least this share of its range away from each bound.
START_MARGIN = 0.01


class _Pass(NamedTuple):
    """The fits of all series at one value of the shared entries, and the Newton step from there.

    Attributes:
        position: The shared entries, in the search's coordinates.
        estimate: Every series' fit.
        step: Newton's step from `position`.
        tolerance: The least predicted gain in log-likelihood that is worth another pass.
    """

    position: Array
    estimate: Estimate
    step: SharedStep
    tolerance: Array


class _SharedState(NamedTuple):
    """The state of the search for the shared entries, between passes.

    Attributes:
        best: The best pass so far.
        trial: The shared coordinates for the next pass.
        share: The fraction of Newton's step that leads to `trial`.
        passes: The number of passes so far.
        converged: Whether the best pass is within the tolerance.
    """

    best: _Pass | None
    trial: Array
    share: Array
    passes: Array
    converged: Array

    @property
    def goes_on(self) -> Array:
        """Whether the search for the shared parameters should refit the series once more.

        It stops once it has converged, run out of passes, or shrunk its step to almost nothing.
        """
        return ~self.converged & (self.passes < MOST_PASSES) & (self.share > LEAST_SHARE)


def _median(xp: Any, table: Array, chosen: Array | np.ndarray) -> Array:
    """The lower median of each column's finite values in the mask `chosen`, or ∞ if it has none."""
    chosen = chosen & xp.isfinite(table)
    ordered = xp.sort(xp.where(chosen, table, xp.inf), axis=0)
    return xp.take_along_axis(ordered, xp.maximum(chosen.sum(axis=0) - 1, 0)[None] // 2, axis=0)[0]


class SharedSearch:
    """Newton's method for the parameters that a job's series share. Each pass refits them all."""

    def __init__(self, job: Job, show_progress: bool) -> None:
        self.job, self.show_progress, self.sharing = job, show_progress, sharing_of(job)
        self.xp: Any = jnp if is_traced(job.arrays) else np
        # A program would hold every copy of a repeated row as a constant.
        self.given = Constraints._make(map(compact_broadcast_rows, job.constraints))
        lower, upper = (self.sharing.take(self.xp.asarray(end)) for end in self.given.bounds)
        ends = lower.max(axis=0).astype(job.dtype), upper.min(axis=0).astype(job.dtype)
        if self.xp is np and np.any(ends[0] > ends[1]):
            raise ValueError("the series' bounds on a shared parameter have no value in common")
        self.bounds, self.range = Bounds(*ends), Bounds(*map(self.sharing.coordinates, ends))
        # Shared entries other than tail shapes get their start from an opening pass, in which each
        # series estimates its own value of them.
        self.opens = ~self.sharing.is_adjusted

    def fits(self, held: Array, init: Array, is_opening: Array | bool = False) -> Estimate:
        """Fit every series from the starts `init`, with the parameters they share fixed at `held`.

        If `is_opening`, only shared tail shapes are fixed, and each series estimates the other
        shared parameters for itself.
        """
        sharing, given, shape = self.sharing, self.given, self.job.constraints.init.shape
        is_released = is_opening & self.opens

        def holding(table: Array) -> Array:
            values = self.xp.where(is_released[None], sharing.take(table), held[None])
            return self.xp.broadcast_to(sharing.put(table, values), shape)

        constraints = Constraints(*map(holding, (given.lower, given.upper, init)))
        estimate = solve_all(self.job._replace(constraints=constraints), self.show_progress)
        if self.xp is jnp:
            return jax.tree.map(unsharded, estimate)
        return jax.device_get(estimate)

    def warm(self, estimate: Estimate, is_known: Array | bool = True) -> Array:
        """Starts for a refit, from the earlier fits `estimate`, (series, scalar parameters).

        A series that did not converge gets its original starts, as do all series unless `is_known`.
        """
        solution, init = estimate.solution, self.given.init
        is_kept = is_known & (solution.status <= Status.BOUNDARY)[:, None]
        return self.xp.where(is_kept, solution.values.astype(init.dtype), init)

    def _start(self, *candidates: Array) -> Array:
        """The shared parameters' starting point, in the search's transformed coordinates.

        Each takes its first finite value among the vectors `candidates`, or else a default, and is
        clipped to lie within its bounds.
        """
        xp, (lower, upper) = self.xp, self.range
        start = np.array([STARTS.get(each, 0) for each in self.sharing.transforms], self.job.dtype)
        for values in reversed(candidates):
            given = self.sharing.coordinates(values.astype(self.job.dtype))
            start = xp.where(xp.isfinite(values) & xp.isfinite(given), given, start)
        margin = xp.where(self.opens, 0, xp.nan_to_num(START_MARGIN * (upper - lower), posinf=0))
        return xp.clip(start, lower + margin, upper - margin)

    def _pass(self, position: Array, estimate: Estimate) -> _Pass:
        """Record the fits `estimate` with the Newton step and stopping tolerance that they give.

        `position` is where the shared parameters were held for those fits, in the search's
        coordinates.
        """
        xp, own = self.xp, self.job.settings.tolerance
        # Each series adds its own tolerance to the batch's, up to a limit.
        tolerance = xp.minimum(own * len(estimate.n_obs), xp.maximum(own, MOST_TOLERANCE))
        tolerance = xp.maximum(tolerance, added_up(estimate, profile_in(estimate).rounding ** 2))
        room = Bounds._make((end - position) / self.sharing.units(position) for end in self.range)
        longest = np.array([each.value for each in self.sharing.transforms], self.job.dtype)
        arguments = total_of(estimate), room, longest, tolerance
        step = shared_step(*jax.tree.map(lambda leaf: leaf.astype(self.job.dtype), arguments))
        return _Pass(position, estimate, jax.tree.map(xp.asarray, step), tolerance)

    def _improves(self, found: _Pass, best: _Pass) -> Array:
        """Whether the fits `found` have a lower total objective than `best`, to within a tolerance.

        Only series that were fitted both times count, and `found` must have at least half as many
        usable fits as `best`. Cox and Reid's adjustment applies only to the tail shapes, so its
        change is found by integrating its gradient along the step.
        """
        xp, (new, old) = self.xp, (each.estimate for each in (found, best))
        rises = (new.solution.objective - old.solution.objective) + (
            profile_in(new).own.value - profile_in(old).own.value
        )
        slopes = (profile_in(new).adjustment.gradient + profile_in(old).adjustment.gradient) / 2
        rises += (slopes * (found.position - best.position)[None]).sum(axis=1)
        rise = added_up(new, where_usable(old, xp.where(xp.isfinite(rises), rises, 0)))
        rise += total_of(new).value - total_of(old).value
        slack = self.job.settings.tolerance * len(rises) + added_up(old, profile_in(old).rounding)
        return (rise < slack) & (2 * is_usable(new).sum() >= is_usable(old).sum())

    def _advance(self, state: _SharedState) -> _SharedState:
        """Take one step of the search for the shared parameters, and return the next state.

        Every series is refitted with those parameters at `state.trial`. The fits are kept if they
        are the best so far, and the next trial point is chosen.
        """
        xp, sharing, best = self.xp, self.sharing, state.best
        init = self.given.init
        init = init if best is None else self.warm(best.estimate, state.passes > 0)
        is_opening = (state.passes == 0) & self.opens.any()
        held = xp.clip(sharing.values_at(state.trial), *self.bounds)
        found = self._pass(state.trial, self.fits(held, init, is_opening))
        best = best or found
        is_first = state.passes <= int(self.opens.any())
        wins = is_first | self._improves(found, best)
        # Along a ridge the adjustment's curvature is rough, and full steps may swing to and fro.
        swings = (found.step.gain > best.step.gain) & xp.all(
            found.step.change * best.step.change < 0
        )
        share = xp.where(swings, state.share / 2, xp.minimum(2 * state.share, 1))
        share = xp.where(wins, xp.where(is_first, 1, share), SHRINKAGE * state.share)
        best = jax.tree.map(lambda new, old: xp.where(wins, new, old), found, best)
        trial = best.position + share * best.step.change * sharing.units(best.position)
        if self.opens.any() and (xp is jnp or is_opening):
            solution = found.estimate.solution
            own, fitted = sharing.take(solution.values), solution.status <= Status.BOUNDARY
            medians = (_median(xp, own, chosen[:, None]) for chosen in (fitted, fitted | True))
            trial = xp.where(is_opening, self._start(*medians), trial)
        is_stalled = (share <= LEAST_SHARE) | (2 * state.passes > MOST_PASSES)
        tolerance = xp.where(is_stalled, STALLED_TOLERANCE * best.tolerance, best.tolerance)
        is_close = best.step.gain < tolerance
        # Profiles that overflow are left out, and a sum of none would look flat.
        is_close &= (
            2 * is_usable(best.estimate).sum()
            >= (best.estimate.solution.status <= Status.BOUNDARY).sum()
        )
        return _SharedState(best, trial, share, state.passes + 1, is_close & ~is_opening)

    def run(self) -> tuple[Estimate, SharedOutcome]:
        """Optimise the parameters that the series share, refitting every series at each step.

        The result is the series' fits at the best step, and the shared estimates with their
        convergence.
        """
        xp, given = self.xp, self.sharing.take(self.given.init)
        start = self._start(_median(xp, given, np.array([[True]])))
        state = _SharedState(None, start, xp.ones((), self.job.dtype), xp.int32(0), xp.bool(False))
        if xp is jnp:
            aval = jax.eval_shape(self._advance, state).best
            state = state._replace(best=jax.tree.map(jnp.zeros_like, aval))
            state = lax.while_loop(lambda state: state.goes_on, self._advance, state)
        while xp is np and state.goes_on:
            state = self._advance(state)
        assert state.best is not None
        position, estimate, (change, _, side, undetermined), _ = state.best
        # The last step is too short to need a pass: each series follows it along its tangent.
        change = xp.where(state.converged, change, 0)
        position = position + change * self.sharing.units(position)
        values = xp.clip(self.sharing.values_at(position), *self.bounds)
        is_finite = xp.isfinite(xp.where(side < 0, *self.bounds))
        side = xp.where(state.converged & is_finite, side, 0)
        return estimate, SharedOutcome(values, change, side, undetermined, state.converged)

    def about(self, found: tuple[Estimate, SharedOutcome], values: Array) -> tuple[Estimate, Array]:
        """Refit differentiably from the solution `found`, with the shared parameters at `values`.

        Returns:
            The batch's estimate, and the residuals, (shared,), of the equations that the shared
            estimates solve. The implicit function theorem is applied to those equations.
        """
        estimate, ending = found
        fits = self.fits(values, lax.stop_gradient(self.warm(estimate)))
        moves = (ending.side == 0) & ~ending.undetermined & ending.converged
        rest = jnp.where(ending.side < 0, *self.bounds)
        rest = jnp.where(ending.side == 0, lax.stop_gradient(values), rest)
        ending = ending._replace(values=values, change=None)
        return pooled(self.job, fits, ending), jnp.where(
            moves, total_of(fits).gradient, values - rest
        )
