"""From several starts to one solution, for a batch of problems."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ncjax.optimize._coordinates import Bounds, Coordinates
from ncjax.optimize._minimise import Limits, Minimum, minimise
from ncjax.optimize._problem import Problem
from ncjax.optimize._solution import Solution, report
from ncjax.optimize._status import Status
from ncjax.runtime._fusion import materialise

# Stages only choose where the full search starts, so they stop this close to their minima.
STAGE_TOLERANCE = 1e-4


class Stage(NamedTuple):
    """A first search, for a batch.

    Attributes:
        start: Where it starts, (series, entries). It is moved inside the bounds.
        held: The entries that stay at the start, (entries,).
    """

    start: Array
    held: np.ndarray


def solve(
    problems: Problem,
    bounds: Bounds,
    stages: Sequence[Stage],
    screened: Array,
    optimizer: optax.GradientTransformation,
    limits: Limits,
) -> Solution:
    """Run each stage, then search in all the free entries from the best point that they found.

    A single stage is itself that search, and holds nothing. This never raises or stalls.

    Args:
        problems: A batch, with `series` as the first axis of each leaf.
        bounds: (series, entries).
        stages: At least one.
        screened: (series,). A problem with any status but CONVERGED keeps it, and is not searched.
        optimizer: Any optax optimiser.
        limits: When each search stops.
    """
    inner = jax.vmap(lambda problem, bounds: problem.search_bounds(bounds))(problems, bounds)
    starts = [materialise(jnp.clip(stage.start, *inner)) for stage in stages]
    nothing_held = np.zeros_like(stages[0].held)

    def search(
        start: Array, held: Array | np.ndarray, limits: Limits
    ) -> tuple[Coordinates, Minimum]:
        ends = Bounds(*(jnp.where(held[None], start, end) for end in inner))
        coordinates = jax.vmap(lambda own, *rest: own.coordinates(*rest))(problems, start, ends)
        wanted = screened == Status.CONVERGED
        return coordinates, minimise(problems, coordinates, wanted, optimizer, limits)

    def next_search(
        best: tuple[Array, Array], turn: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Coordinates, Minimum]]:
        (least, best_values), (start, held, is_last) = best, turn
        tolerance = jnp.maximum(limits.tolerance, jnp.where(is_last, 0, STAGE_TOLERANCE))
        start = jnp.where(is_last, best_values, start)
        coordinates, minima = search(start, held, limits._replace(tolerance=tolerance))
        better = ~minima.abandoned & (minima.value < least)
        found = jax.vmap(Coordinates.at)(coordinates, minima.position)
        best = (
            jnp.where(better, minima.value, least),
            jnp.where(better[:, None], found, best_values),
        )
        return best, (coordinates, minima)

    if len(stages) == 1:
        found = search(starts[0], nothing_held, limits)
    else:
        # The stages and the last search are the turns of one loop, so they are compiled once.
        held = np.array([*(stage.held for stage in stages), nothing_held])
        is_last = jnp.arange(len(held)) == len(stages)
        turns = jnp.stack([*starts, starts[0]]), jnp.asarray(held), is_last
        worst = jnp.full(screened.shape, jnp.inf, starts[0].dtype)
        _, history = lax.scan(next_search, (worst, starts[0]), turns)
        found = jax.tree.map(lambda leaf: leaf[-1], history)
    return jax.vmap(functools.partial(report, limits.tolerance))(problems, bounds, screened, *found)
