"""Searching a batch of problems from several starts, and choosing one solution for each.

The searches of `_schedule.py` run in one loop, one in each turn, so that a search is compiled once.
The loop skips a search that no problem of the batch needs, and a problem's solution is the same
whatever the others need.

Two points are kept. The lead is the best point of the stages, which hold some entries fixed. The
next release, which frees them, starts there. The solution is the lowest minimum of any full search.
So if a release runs into a singularity, a stage's minimum remains the solution, and a model never
fits worse than the restricted models of its stages.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import DEFERRED, SearchSettings, minimise
from ncjax.optimize._newton import newton, rounding_error
from ncjax.optimize._problem import Problem
from ncjax.optimize._schedule import Attempt, Need, Stage, schedule_of
from ncjax.optimize._solution import Solution, blank_solutions, report
from ncjax.optimize._status import Status
from ncjax.runtime._fusion import materialise

# A rough search only chooses where a full one starts, so it stops this near its minimum.
ROUGH_TOLERANCE = 1e-4
# A search that gains less than this many times its tolerance has found the same minimum.
SAME_MINIMUM = 2.0
# Newton's method needs about four steps, and some tens on a flat ridge. If it has taken this many,
# it is creeping towards a singularity.
NEWTON_STEPS = 200
# With fewer terms than this, chance can give a last resort the lower minimum. It does so in two of
# a thousand windows of 60 daily returns, and in one of a thousand windows of a year.
SMALL_COUNT = 1000


class _Lead(NamedTuple):
    """Each problem's best point from its stages, where the next search that frees entries starts.

    Attributes:
        values: The point, (series, entries).
        objective: The objective at the point, or ∞ if there is no point yet.
        is_new: Whether no search has started from the point yet.
    """

    values: Array
    objective: Array
    is_new: Array


class _ScheduleState(NamedTuple):
    """The state of a batch between searches. Every field except `next_attempt` is by series.

    Attributes:
        next_attempt: The index of the next search in the schedule.
        wanted: A mask of the problems that need the next search.
        lead: The best point of the stages, where the next release starts.
        solution: The best solution so far.
        held_count: How many free entries were held in the search that found `solution`.
        doubtful: Whether there may be a lower minimum than the first that is found.
    """

    next_attempt: Array
    wanted: Array
    lead: _Lead
    solution: Solution
    held_count: Array
    doubtful: Array


def solve(
    problems: Problem,
    bounds: Bounds,
    stages: Sequence[Stage],
    screened: Array,
    may_restart: Array,
    settings: SearchSettings,
) -> Solution:
    """Minimise a batch of problems from several starts, and return the best solution of each.

    The starts are those of `stages` and, where needed, each problem's own restarts. A failure is a
    status, never an exception.

    Args:
        problems: A batch, with `series` as the first axis of each leaf.
        bounds: The bounds of each entry, (series, entries).
        stages: The starts, each with the entries that its search holds. There is at least one.
        screened: Each problem's status from the checks of its data, (series,). A problem with any
            status except CONVERGED keeps it, and is not searched.
        may_restart: Whether each problem is allowed restarts, (series,).
        settings: The optimiser, and when each search stops.
    """
    inner = jax.vmap(lambda problem, bounds: problem.search_bounds(bounds))(problems, bounds)
    starts = [materialise(jnp.clip(stage.start, *inner)) for stage in stages]
    usable, is_staged = screened == Status.CONVERGED, len(stages) > 1
    schedule = schedule_of(stages, problems.restarts)

    def holding(start: Array, held: Array | np.ndarray) -> Bounds:
        """The bounds of a search that fixes the parameter entries marked `held` at `start`.

        If there is only one stage (one starting point), `held` is ignored.
        """
        if not is_staged:
            return inner
        return Bounds._make(jnp.where(held[None], start, end) for end in inner)

    def search(start: Array, attempt: Attempt, wanted: Array) -> Solution:
        ends = holding(start, attempt.held)
        coordinates = jax.vmap(lambda own, *rest: own.coordinates(*rest))(problems, start, ends)
        tolerance = jnp.maximum(settings.tolerance, jnp.where(attempt.is_rough, ROUGH_TOLERANCE, 0))
        own_settings = dataclasses.replace(settings, tolerance=tolerance)
        minima = minimise(problems, coordinates, wanted, own_settings)
        solution_of = functools.partial(report, settings.tolerance)
        return jax.vmap(solution_of)(problems, bounds, screened, coordinates, minima)

    if len(schedule) == 1:
        return search(starts[0], schedule[0], usable)

    table = Attempt._make(jnp.asarray(np.array(column)) for column in zip(*schedule, strict=True))
    first_full = next(i for i, attempt in enumerate(schedule) if not attempt.is_rough)
    count = jax.vmap(lambda problem: problem.count)(problems)
    useful = jax.vmap(lambda problem: problem.useful_restarts())(problems)
    defers = False if settings.defers_restarts is None else settings.defers_restarts

    def start_of(attempt: Attempt, lead: _Lead) -> Array:
        start = jnp.where(attempt.stage < 0, lead.values, jnp.stack(starts)[attempt.stage])
        if not problems.restarts:
            return start
        restart = jax.vmap(lambda own, ends: own.restart(attempt.restart, ends))
        ends = holding(start, attempt.held)
        return lax.cond(attempt.restart < 0, lambda: start, lambda: restart(problems, ends))

    def stands(solution: Solution) -> Array:
        """Whether each best `solution` so far is sound, so that only a lower point may replace it.

        It is if it converged, or ran out of steps, unless Newton's method took NEWTON_STEPS or more
        without converging.
        """
        is_lost = solution.steps >= NEWTON_STEPS if settings.optimizer is newton() else False
        return solution.status <= jnp.where(is_lost, Status.BOUNDARY, Status.MAX_STEPS)

    def next_lead(
        lead: _Lead, found: Solution, attempt: Attempt, wanted: Array, noise: Array
    ) -> _Lead:
        """Update `lead`, the best point so far from which to search with the parameters freed.

        `found`, the result of the search `attempt`, replaces it for each `wanted` problem if that
        search began from a stage or restart, ended soundly, and is lower. Unless the search was a
        rough one, it must be lower by more than `noise` and a margin.
        """
        is_release = attempt.stage < 0
        least = jnp.where(attempt.is_opening, jnp.inf, lead.objective)
        margin = jnp.where(attempt.is_rough, 0, noise + SAME_MINIMUM * ROUGH_TOLERANCE)
        worst = jnp.where(attempt.is_rough, Status.MAX_STEPS, Status.BOUNDARY)
        leads = wanted & ~is_release & (found.status <= worst) & (found.objective + margin < least)
        return _Lead(
            values=jnp.where(leads[:, None], jnp.clip(found.values, *inner), lead.values),
            objective=jnp.where(leads, found.objective, least),
            is_new=leads | (lead.is_new & ~is_release),
        )

    def run_attempt(state: _ScheduleState) -> _ScheduleState:
        """Run the schedule's next search, keep its result where better, and choose another."""
        attempt = Attempt._make(jnp.asarray(column)[state.next_attempt] for column in table)
        best = state.solution
        found = search(start_of(attempt, state.lead), attempt, state.wanted)
        noise = count * rounding_error(found.objective / count) + SAME_MINIMUM * settings.tolerance
        held = jnp.sum(attempt.held[None] & bounds.free, axis=1, dtype=jnp.int32)
        # Of two searches that reach one minimum, the one that held fewer entries is preferred,
        # since it has more standard errors.
        is_lower = (
            found.objective + jnp.where(held < state.held_count, -noise, noise) < best.objective
        )
        wins = state.wanted & (found.status <= Status.BOUNDARY) & (is_lower | ~stands(best))
        # The first full search is kept even if it fails, since its status says why.
        wins |= state.next_attempt <= first_full
        best = jax.tree.map(lambda new, old: jax.vmap(jnp.where)(wins, new, old), found, best)
        held, lead, doubtful = jnp.where(wins, held, state.held_count), state.lead, state.doubtful
        if is_staged:
            lead = next_lead(lead, found, attempt, state.wanted, noise)
        if problems.restarts:
            doubt = jax.vmap(lambda own, *ending: own.is_doubtful(*ending))
            doubts = doubt(problems, found.values, found.covariance_root)
            doubtful |= may_restart & doubts & (attempt.need == Need.ALWAYS)

        is_unsolved = ~stands(best) | (held > 0)
        needs = {
            Need.ALWAYS: usable,
            Need.DOUBTFUL_OR_UNSOLVED: doubtful | is_unsolved,
            Need.DOUBTFUL: doubtful,
            Need.NEW_LEAD: lead.is_new,
            Need.UNSOLVED_OR_SMALL: is_unsolved | (may_restart & (count < SMALL_COUNT)),
        }
        is_taken = usable & ~(defers & doubtful)
        wanted = is_taken[None] & jnp.stack([needs[need] for need in Need])[table.need]
        wanted &= jnp.asarray(table.restart, useful.dtype)[:, None] < useful[None]
        places = jnp.arange(len(schedule), dtype=jnp.int32)
        is_due = (places > state.next_attempt) & jnp.any(wanted, axis=1)
        following = jnp.min(jnp.where(is_due, places, len(schedule)))
        wanted = wanted[following]
        return _ScheduleState(following, wanted, lead, best, held, doubtful)

    doubtful = may_restart & jax.vmap(lambda own: own.may_have_several_minima())(problems)
    first = _ScheduleState(
        next_attempt=jnp.int32(0),
        wanted=usable & ~(defers & doubtful),
        lead=_Lead(
            values=starts[0], objective=jnp.full_like(count, jnp.inf), is_new=jnp.zeros_like(usable)
        ),
        solution=blank_solutions(starts[0], screened),
        held_count=jnp.zeros_like(screened),
        doubtful=doubtful,
    )
    last = lax.while_loop(lambda state: state.next_attempt < len(schedule), run_attempt, first)
    steps = jnp.where(usable & defers & last.doubtful, DEFERRED, last.solution.steps)
    return last.solution._replace(steps=steps)
