"""The fit of a multivariate law, at O(observations·p²) a step.

Each step fits the shape and the overall scale to the Mahalanobis distances with the univariate
fitter, and then moves the centre and the scale matrix to their reweighted estimates.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.fitting._elliptical_errors import covariance_root
from ncjax.fitting._families import Family
from ncjax.fitting._implicit import with_implicit_derivatives
from ncjax.fitting._likelihood import log_likelihood
from ncjax.fitting._records import Constraints, Estimate, Limits, Plan
from ncjax.fitting._sample import (
    Data,
    bad_weights,
    centre_and_spread,
    frequencies,
    out_of_range,
    rough_median,
    with_gaps,
)
from ncjax.fitting._solver import has_bad_bounds, solve
from ncjax.fitting._status import Status, first_status
from ncjax.fitting._units import units_of
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot

# Steps with the weights of a t, which make a robust start.
PILOT_STEPS, PILOT_DF = 3, 4.0
# Convergence is linear, so what is left to gain is this many times what a step gains.
GAIN_TO_COME = 10.0
# Thinner than this many √ε in some direction, the data lie in a subspace.
FLAT_WIDTH = 8.0


class _Frame(NamedTuple):
    """A centre and a Cholesky factor, and whether each may move."""

    loc: Array
    factor: Array
    moves: Array
    turns: Array

    def whiten(self, values: Array) -> Array:
        offsets = values - self.loc[None]
        offsets = jnp.where(jnp.isnan(offsets), 0, offsets)
        return lax.linalg.triangular_solve(self.factor, offsets, lower=True, transpose_a=True)

    def reweighted(self, z: Array, weights: Array, divisor: Array) -> tuple["_Frame", Array]:
        """The next frame from whitened data, and the step's predicted gain per observation."""
        shift = jnp.where(self.moves, dot(weights, z) / jnp.sum(weights), 0)
        z = z - shift[None]
        identity = jnp.eye(len(shift), dtype=z.dtype)
        scatter = jnp.where(self.turns, dot(z.T, z * weights[:, None]) / divisor, identity)
        gain = jnp.sum(weights) / divisor * jnp.sum(shift**2) / 2
        # The overall scale is the radial fit's to judge.
        gain += jnp.sum((scatter - identity * jnp.mean(jnp.diagonal(scatter))) ** 2) / 4
        loc, factor = (
            self.loc + dot(self.factor, shift),
            dot(self.factor, jnp.linalg.cholesky(scatter)),
        )
        return self._replace(loc=loc, factor=factor), gain


def _pilot(family: Family, data: Data, bounds: Constraints) -> _Frame:
    lower, upper, init = map(family.layout.unpack, bounds)
    moves, turns = (jnp.any(lower[name] != upper[name]) for name in ("loc", "scale_tril"))
    loc = jnp.where(moves, init["loc"], lower["loc"])
    factor = jnp.tril(jnp.where(turns, init["scale_tril"], lower["scale_tril"]))
    guessed, p = (jnp.any(jnp.isnan(loc)), jnp.any(jnp.isnan(factor))), len(loc)
    start = (
        jnp.where(guessed[0], 0, loc),
        jnp.where(guessed[1], jnp.eye(p, dtype=loc.dtype), factor),
    )

    def step(_: Array, frame: _Frame) -> _Frame:
        z = frame.whiten(data.values)
        weights = frequencies(data) / (PILOT_DF + jnp.sum(z * z, axis=1))
        return frame.reweighted(z, weights, jnp.sum(weights))[0]

    frame = lax.fori_loop(0, PILOT_STEPS, step, _Frame(*start, *guessed))
    return frame._replace(moves=moves, turns=turns)


class _State(NamedTuple):
    frame: _Frame
    radial: Estimate
    steps: Array
    status: Array  # MAX_STEPS while the fit goes on.


def _climb(plan: Plan, limits: Limits, data: Data, bounds: Constraints, screened: Array) -> _State:
    radial = plan.family.radial
    assert radial is not None
    held = frozenset({"scale"} if "scale_tril" in plan.constrained else ())
    inner = Plan(radial, radial.stages, plan.optimizer, held)
    frames = jax.vmap(functools.partial(_pilot, plan.family))(data, bounds)
    shapes, dtype = len(radial.parameters) - 1, data.values.dtype
    scale_bounds = (jnp.where(frames.turns, end, 1).astype(dtype) for end in (0, jnp.inf, jnp.nan))
    lower, upper, init = (
        jnp.concatenate([scale[:, None], table[:, -shapes:]], axis=1)
        for scale, table in zip(scale_bounds, bounds, strict=True)
    )
    given = plan.family.layout.unpack(bounds.init)["scale_tril"]
    init = init.at[:, 0].set(jnp.where(jnp.isnan(given[:, 0, 0]), init[:, 0], 1))

    def advance(state: _State, found: Estimate, z: Array, data: Data) -> _State:
        scale = found.values[0]
        law = radial.law(radial.layout.unpack(found.values.at[0].set(1)))
        kernel, unit, frame = law.kernel, law.unit, state.frame
        frame, z = frame._replace(factor=frame.factor * scale), z / scale
        squares = jnp.sum(z * z, axis=1)
        bend = (1 - kernel.beta) / (unit**2 + (1 - kernel.beta) * squares)
        weights = frequencies(data) * (kernel.beta / unit**2 + 2 * kernel.gamma * bend)
        moved, gain = frame.reweighted(z, weights, found.n_obs)

        typical = rough_median(jnp.where(frequencies(data) > 0, squares, jnp.nan)) / z.shape[1]
        thinnest = jnp.min(jnp.diagonal(moved.factor)) ** 2 * typical
        close = GAIN_TO_COME * gain * found.n_obs < limits.tolerance
        close |= gain < (FLAT_WIDTH * epsilon(gain) * z.shape[1]) ** 2
        status = first_status(
            (Status.DEGENERATE, found.status > Status.MAX_STEPS),
            (Status.DEGENERATE, frame.turns & ~(thinnest > FLAT_WIDTH**2 * epsilon(gain))),
            (Status.MAX_STEPS, ~close),
            (found.status, True),
        )
        going = (status == Status.MAX_STEPS) & (state.steps + 1 < limits.max_steps)
        frame = jax.tree.map(functools.partial(jnp.where, going), moved, frame)
        found = found._replace(
            values=found.values.at[0].set(1), root=found.root.at[0].divide(scale)
        )
        new = _State(frame, found, state.steps + 1, status)
        return jax.tree.map(functools.partial(jnp.where, unfinished(state)), new, state)

    def unfinished(state: _State) -> Array:
        return (state.status == Status.MAX_STEPS) & (state.steps < jnp.maximum(limits.max_steps, 1))

    def step(state: _State) -> _State:
        z = jax.vmap(_Frame.whiten)(state.frame, data.values)
        skipped = jnp.isnan(data.values[..., 0]) | ~unfinished(state)[:, None]
        radii = Data(jnp.where(skipped, jnp.nan, jnp.linalg.norm(z, axis=2)), data.weights)
        found = solve(inner, limits, radii, Constraints(lower, upper, state.radial.values))
        return jax.vmap(advance)(state, found, z, data)

    status = jnp.where(screened == Status.CONVERGED, jnp.int32(Status.MAX_STEPS), screened)
    steps, zeros = jnp.zeros_like(status), jnp.zeros_like(init)
    root, zero = zeros[:, None] * zeros[..., None], zeros[:, 0]
    blank = Estimate(init, zeros.astype(jnp.int8), zeros > 0, root, zero, zero, zero, steps, status)
    start = _State(frames, blank, steps, status)
    return lax.while_loop(lambda state: jnp.any(unfinished(state)), step, start)


def _report(family: Family, state: _State, data: Data) -> Estimate:
    frame, radial, p = state.frame, state.radial, len(state.frame.loc)
    values = jnp.concatenate([frame.loc, frame.factor.ravel(), radial.values[1:]])
    free = jnp.concatenate([jnp.full(p, frame.moves), frame.turns & np.tri(p, dtype=bool).ravel()])
    side = jnp.concatenate([jnp.where(free, 0, -1).astype(jnp.int8), radial.side[1:]])
    interior = jnp.concatenate([free, radial.interior[1:]])
    root = covariance_root(family, values, interior, radial.root, data)
    value, count = (
        log_likelihood(family, family.layout.unpack(values), data),
        jnp.sum(frequencies(data)),
    )
    return Estimate(values, side, interior, root, value, count, count, state.steps, state.status)


def solve_elliptical(plan: Plan, limits: Limits, data: Data, constraints: Constraints) -> Estimate:
    """Like `solve`, for values of shape (series, observations, p)."""
    family, p = plan.family, data.values.shape[2]
    data = jax.vmap(with_gaps)(data)
    by_column = jax.vmap(functools.partial(centre_and_spread, one_sided=False), 1)
    centre, spread = jax.vmap(by_column)(lax.stop_gradient(data.values))
    data = data._replace(values=(data.values - centre[:, None]) / spread[:, None])
    units, free = units_of(family.layout, centre, spread), constraints.lower != constraints.upper
    constraints = units.standard(constraints)

    fixed, bounds, limits = lax.stop_gradient((data, constraints, limits))
    weights = jax.vmap(frequencies)(fixed)
    count = jnp.sum(weights, axis=1)
    invalid = jnp.any(out_of_range(fixed.values), axis=(1, 2)) | jnp.any(
        bad_weights(weights), axis=1
    )
    screened = first_status(
        (Status.INVALID_DATA, invalid | has_bad_bounds(bounds)),
        (
            Status.TOO_FEW,
            (count <= p + 1) | (count * p <= jnp.sum(free, axis=1, dtype=count.dtype)),
        ),
    )
    states = _climb(plan, limits, fixed, bounds, screened)
    estimates = jax.vmap(functools.partial(_report, family))(states, fixed)
    return units.restore(with_implicit_derivatives(family, estimates, data, constraints))
