"""The search for a multivariate law, at O(observations·p²) a step.

Each step fits the shape and the overall scale to the Mahalanobis distances with the univariate
fitter (the radial fit), and then updates the frame (the centre and scale matrix) by reweighting.
Maximising the likelihood itself in those few parameters, as in ECME (Liu and Rubin, 1994), removes
the slowest directions of plain reweighting.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._observations import Observations, Tile, is_missing
from ncjax.models._parameters import Constraints, Layout
from ncjax.models._series import rough_median
from ncjax.models._solve import fit_batch
from ncjax.models._units import Estimate
from ncjax.models.elliptical._frame import WhiteningFrame, squared_distances
from ncjax.models.elliptical._radius import pull
from ncjax.models.independent._model import IndependentModel
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._solution import Solution, blank_solutions
from ncjax.optimize._status import Status, first_status
from ncjax.runtime._dtypes import epsilon

# Steps with the weights of a t, which make a robust start.
PILOT_STEPS, PILOT_DF = 3, 4.0
# Convergence is linear, so what is left to gain is this many times what a step gains.
GAIN_TO_COME = 10.0
# Data whose width in some direction is under this many √ε lie in a subspace.
FLAT_WIDTH = 8.0


class AscentState(NamedTuple):
    """The state of the search for one series. `climb` returns a batch of them.

    Attributes:
        frame: The centre and the scale matrix.
        radial: The last fit to the distances in that frame. Its scale has been moved into the
            frame, and so is 1.
        steps: How many such fits there have been.
        status: MAX_STEPS while the search goes on.
    """

    frame: WhiteningFrame
    radial: Solution
    steps: Array
    status: Array


def _pilot(layout: Layout, observations: Observations, constraints: Constraints) -> WhiteningFrame:
    """The starting centre and Cholesky factor of the scale matrix, for one multivariate series.

    Each is the caller's fixed or initial value if there is one, and otherwise a robust estimate
    from a few steps of reweighting.
    """
    lower, upper, init = map(layout.unpack, constraints)
    moves, turns = (jnp.any(lower[name] != upper[name]) for name in ("loc", "scale_tril"))
    loc = jnp.where(moves, init["loc"], lower["loc"])
    factor = jnp.tril(jnp.where(turns, init["scale_tril"], lower["scale_tril"]))
    no_loc, no_factor = jnp.any(jnp.isnan(loc)), jnp.any(jnp.isnan(factor))
    start = WhiteningFrame(
        loc=jnp.where(no_loc, 0, loc),
        factor=jnp.where(no_factor, jnp.eye(len(loc), dtype=loc.dtype), factor),
        moves=no_loc,
        turns=no_factor,
    )

    def step(_: Array, frame: WhiteningFrame) -> WhiteningFrame:
        return frame.reweighted(frame.whiten(observations), lambda s: 1 / (PILOT_DF + s), None)[0]

    return lax.fori_loop(0, PILOT_STEPS, step, start)._replace(moves=moves, turns=turns)


def _radial_constraints(layout: Layout, constraints: Constraints, turns: Array) -> Constraints:
    """Bounds and starts for the fit to Mahalanobis distances: the overall scale, then the shapes.

    `turns` says whether `scale_tril` is free. If not, the scale is fixed at 1. The scale starts at
    1 if `scale_tril` has a start.
    """
    guessed = turns & jnp.isnan(layout.unpack(constraints.init)["scale_tril"][0, 0])
    scale = Constraints(
        lower=jnp.where(turns, 0, 1),
        upper=jnp.where(turns, jnp.inf, 1),
        init=jnp.where(guessed, jnp.nan, 1),
    )
    shapes = ~layout.mask("loc", "scale_tril")
    return jax.tree.map(lambda a, b: jnp.append(a.astype(b.dtype), b[shapes]), scale, constraints)


def _distances(frame: WhiteningFrame, observations: Observations, wanted: Array) -> Observations:
    """Each observation's Mahalanobis distance under `frame`'s centre and scale, as data to fit.

    A series that is not `wanted` has finished. It gets only NaN, so that the radial fit does not
    wait for it.
    """

    def lengths(tile: Tile) -> Tile:
        kept = wanted & ~is_missing(tile)
        return tile._replace(values=jnp.where(kept, jnp.sqrt(squared_distances(tile)), jnp.nan))

    return frame.whiten(observations).stored(lengths)


def _advance(
    radial: IndependentModel,
    settings: SearchSettings,
    state: AscentState,
    found: Estimate,
    observations: Observations,
    distances: Observations,
) -> AscentState:
    """Finish one iteration of a multivariate fit, and return the series' next state.

    `found` is the univariate fit to the Mahalanobis `distances`, and its scale is multiplied into
    the scale matrix's factor. The status is then set and, unless the search has ended, the centre
    and the scale matrix are updated by reweighting.
    """
    solution, p = found.solution, len(state.frame.loc)
    scale, values = solution.values[0], solution.values.at[0].set(1)
    frame = state.frame._replace(factor=state.frame.factor * scale)
    whitened = frame.whiten(observations)
    moved, gain = frame.reweighted(whitened, functools.partial(pull, radial, values), found.n_obs)

    typical = (rough_median(distances, lambda tile: tile.values) / scale) ** 2 / p
    thinnest = jnp.min(jnp.diagonal(moved.factor)) ** 2 * typical
    close = GAIN_TO_COME * gain * found.n_obs < settings.tolerance
    close |= gain < (FLAT_WIDTH * epsilon(gain) * p) ** 2
    status = first_status(
        (Status.DEGENERATE, solution.status > Status.MAX_STEPS),
        (Status.DEGENERATE, frame.turns & ~(thinnest > FLAT_WIDTH**2 * epsilon(gain))),
        (Status.MAX_STEPS, ~close),
        (solution.status, True),
    )
    going = (status == Status.MAX_STEPS) & (state.steps + 1 < settings.max_steps)
    root = solution.covariance_root.at[0].divide(scale)
    return AscentState(
        frame=jax.tree.map(functools.partial(jnp.where, going), moved, frame),
        radial=solution._replace(values=values, covariance_root=root),
        steps=state.steps + 1,
        status=status,
    )


def climb(
    layout: Layout,
    radial: IndependentModel,
    observations: Observations,
    constraints: Constraints,
    screened: Array,
    settings: SearchSettings,
) -> AscentState:
    """Fit a multivariate law to each standardised series of a batch, and return the final states.

    Each iteration fits the `radial` model to the Mahalanobis distances, and then updates the centre
    and the scale matrix by reweighting. A series whose status in `screened`, (series,), is not
    CONVERGED keeps it and is not searched. A state holds the centre, the scale matrix, the last
    radial fit, the count of iterations and the status.
    """
    frames = jax.vmap(functools.partial(_pilot, layout))(observations, constraints)
    bounds = jax.vmap(functools.partial(_radial_constraints, layout))(constraints, frames.turns)

    def unfinished(state: AscentState) -> Array:
        has_steps_left = state.steps < jnp.maximum(settings.max_steps, 1)
        return (state.status == Status.MAX_STEPS) & has_steps_left

    def step(state: AscentState) -> AscentState:
        active = unfinished(state)
        distances = jax.vmap(_distances)(state.frame, observations, active)
        warm = bounds._replace(init=state.radial.values)
        # The result has this loop's count of steps, so a radial fit's DEFERRED would be lost.
        own_settings = dataclasses.replace(settings, defers_restarts=None)
        found = fit_batch(radial, own_settings, distances, warm).estimate
        advance = jax.vmap(functools.partial(_advance, radial, settings))
        new = advance(state, found, observations, distances)
        return jax.tree.map(functools.partial(jax.vmap(jnp.where), active), new, state)

    status = jnp.where(screened == Status.CONVERGED, jnp.int32(Status.MAX_STEPS), screened)
    unfitted = blank_solutions(bounds.init, status)
    start = AscentState(frame=frames, radial=unfitted, steps=unfitted.steps, status=status)
    return lax.while_loop(lambda state: jnp.any(unfinished(state)), step, start)
