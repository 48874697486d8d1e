"""From several starts to one solution, for a batch of problems.

Searches take turns in one loop, so that the search is compiled once:

    1. Each stage, with its entries held.
    2. A release: a search in all the free entries, from the best point so far.
    3. Each of the problem's restarts, once for each stage, if a stage ended at a doubtful point.
    4. Another release, if the best point still has entries held.
    5. The search that found the best point, again, since only the last turn's solution is kept.

A single stage holds nothing and needs no release. The loop ends at the first full search if that
settles every problem of the batch, as it usually does. A problem's solution is the same whether or
not its neighbours keep the loop going.

If a release falls into a pole, the best point stays a stage's. So a model is never worse than
those that its stages fit.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._minimise import Limits, minimise
from ncjax.optimize._newton import rounding_error
from ncjax.optimize._problem import Problem
from ncjax.optimize._solution import Solution, blank_solutions, report
from ncjax.optimize._status import Status
from ncjax.runtime._fusion import materialise

# Stages and restarts only choose where a full search starts, so they stop this near their minima.
STAGE_TOLERANCE = 1e-4
# A restart that gains less than this many times its tolerance has found the same minimum.
SAME_MINIMUM = 2.0


class Stage(NamedTuple):
    """A first search, for a batch.

    Attributes:
        start: Where it starts, (series, entries). It is moved inside the bounds.
        held: The entries that stay at the start, (entries,).
    """

    start: Array
    held: np.ndarray


class _Schedule(NamedTuple):
    """The turns of the loop. Each field has an entry for each turn.

    Attributes:
        stage: The stage whose start and held entries it takes, or −1 to take the best point.
        restart: The restart that replaces that start, or −1.
        is_full: Whether it runs to the caller's tolerance.
    """

    stage: np.ndarray
    restart: np.ndarray
    is_full: np.ndarray

    @classmethod
    def of(cls, stages: int, restarts: int) -> "_Schedule":
        from_best = [(-1, -1, True)]
        release = from_best if stages > 1 else []
        turns = [(stage, -1, stages == 1) for stage in range(stages)] + release
        if restarts:
            turns += [(stage, i, False) for i in range(restarts) for stage in range(stages)]
            turns += release
        stage, restart, is_full = np.array(turns + from_best, np.int32).T
        return cls(stage=stage, restart=restart, is_full=is_full.astype(bool))


class _State(NamedTuple):
    """A batch between turns. Every field but the first has `series` in front.

    Attributes:
        turn: The next one.
        least: The least objective so far, or ∞.
        start: Where to start, to find that point again.
        held: The entries to hold in doing so.
        doubtful: Whether a stage ended where another minimum may be lower.
        solution: That of the last turn.
    """

    turn: Array
    least: Array
    start: Array
    held: Array
    doubtful: Array
    solution: Solution


def solve(
    problems: Problem,
    bounds: Bounds,
    stages: Sequence[Stage],
    screened: Array,
    may_restart: Array,
    optimizer: optax.GradientTransformation,
    limits: Limits,
) -> Solution:
    """The best minimum that the stages and the restarts lead to. This never raises or stalls.

    Args:
        problems: A batch, with `series` as the first axis of each leaf.
        bounds: (series, entries).
        stages: At least one.
        screened: (series,). A problem with any status but CONVERGED keeps it, and is not searched.
        may_restart: (series,).
        optimizer: Any optax optimiser.
        limits: When each search stops.
    """
    inner = jax.vmap(lambda problem, bounds: problem.search_bounds(bounds))(problems, bounds)
    starts = [materialise(jnp.clip(stage.start, *inner)) for stage in stages]
    usable, is_staged = screened == Status.CONVERGED, len(stages) > 1

    def holding(start: Array, held: Array) -> Bounds:
        return Bounds._make(jnp.where(held, start, end) for end in inner) if is_staged else inner

    def search(start: Array, ends: Bounds, wanted: Array, limits: Limits) -> Solution:
        coordinates = jax.vmap(lambda own, *rest: own.coordinates(*rest))(problems, start, ends)
        minima = minimise(problems, coordinates, wanted, optimizer, limits)
        solution_of = functools.partial(report, limits.tolerance)
        return jax.vmap(solution_of)(problems, bounds, screened, coordinates, minima)

    if not is_staged and not problems.restarts:
        return search(starts[0], inner, usable, limits)

    schedule = _Schedule.of(len(stages), problems.restarts)
    first_full, last = np.argmax(schedule.is_full), len(schedule.stage) - 1
    held_by_stage = jnp.asarray(np.array([stage.held & is_staged for stage in stages]))
    count = jax.vmap(lambda problem: problem.count)(problems)

    def restarted(index: Array, start: Array, held: Array) -> Array:
        return jax.vmap(lambda own, ends: own.restart(index, ends))(problems, holding(start, held))

    def take_turn(state: _State) -> _State:
        stage, restart, is_full = (jnp.asarray(column)[state.turn] for column in schedule)
        is_restart, from_best, is_last = restart >= 0, stage < 0, state.turn == last
        start = jnp.where(from_best, state.start, jnp.stack(starts)[stage])
        held = jnp.where(from_best, state.held & is_last, held_by_stage[stage][None])
        if problems.restarts:
            start = lax.cond(is_restart, lambda: restarted(restart, start, held), lambda: start)
        pending = jnp.where(is_restart, state.doubtful, jnp.any(state.held, axis=1))
        wanted = usable & (pending | is_last | (state.turn <= first_full))
        tolerance = jnp.maximum(limits.tolerance, jnp.where(is_full, 0, STAGE_TOLERANCE))
        found = search(start, holding(start, held), wanted, limits._replace(tolerance=tolerance))

        margin = SAME_MINIMUM * tolerance + count * rounding_error(found.objective / count)
        wins = wanted & jnp.where(
            is_restart,
            (found.status <= Status.BOUNDARY) & (found.objective + margin < state.least),
            (found.status <= Status.MAX_STEPS) & (from_best | (found.objective < state.least)),
        )
        # A release goes on from where a stage ended. A full search is repeated from its start.
        resume = jnp.where(from_best, start, jnp.clip(found.values, *inner)) if is_staged else start
        held, doubtful = jnp.where(wins[:, None], held, state.held), state.doubtful
        if problems.restarts:
            doubts = jax.vmap(lambda own, values: own.is_doubtful(values))(problems, found.values)
            doubtful |= wanted & may_restart & doubts & (state.turn < len(stages))
        is_settled = (state.turn == first_full) & ~jnp.any(doubtful[:, None] | held)
        return _State(
            turn=jnp.where(is_settled, last, state.turn) + 1,
            least=jnp.where(wins, found.objective, state.least),
            start=jnp.where(wins[:, None], resume, state.start),
            held=held,
            doubtful=doubtful,
            solution=found,
        )

    first = _State(
        turn=jnp.int32(0),
        least=jnp.full_like(count, jnp.inf),
        start=starts[0],
        held=jnp.zeros(starts[0].shape, bool),
        doubtful=jnp.zeros_like(usable),
        solution=blank_solutions(starts[0], screened),
    )
    return lax.while_loop(lambda state: state.turn <= last, take_turn, first).solution
