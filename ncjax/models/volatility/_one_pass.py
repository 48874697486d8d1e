"""Minus the log-likelihood to second order in the parameters, from one pass over the data.

A day adds T = (log h)/2 + g(z), where z = e/√h and g is minus the shock's log density. With
subscripts for derivatives in the recursion's parameters, h′ = slope·h + step gives

    h′ᵢ = slope·hᵢ + (slopeᵢ·h + stepᵢ),
    h′ᵢⱼ = slope·hᵢⱼ + sᵢⱼ,    sᵢⱼ = slopeᵢ·hⱼ + slopeⱼ·hᵢ + stepᵢⱼ.

So each first derivative takes a scan. The Hessian needs the second only as Σ (∂T/∂h)·hᵢⱼ, which is
Σ λ·sᵢⱼ for the adjoint λ: the derivative of the later days' T in h′. One backward scan gives that
within a tile, and another the weights with which the sᵢⱼ reach the next tile. The rest is sums.

Autodiff through the scan would carry every hᵢⱼ, twice, and takes several times as long.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.models._observations import Tile
from ncjax.models._parameters import Layout
from ncjax.models._series import Series
from ncjax.models.volatility._recursion import ARCH, GARCH, LEVERAGE, MU, Dynamics, Transition
from ncjax.models.volatility._shocks import Density, Shock
from ncjax.numerics._recurrence import scanned
from ncjax.optimize._taylor import Expansion, Neighbourhood, expand
from ncjax.runtime._fusion import materialise
from ncjax.runtime._logarithm import log
from ncjax.runtime._platform import by_platform
from ncjax.runtime._sums import reduce_together

Pair = tuple[int, int]
# How many days are added in sequence. It divides any tile's width, and bounds float32's rounding.
RUN = 32


def _pairs(count: int) -> list[Pair]:
    """The indices (i, j), i ≤ j, of a `count` × `count` matrix's upper triangle, row by row."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def _symmetric(entries: Array, count: int) -> Array:
    """The symmetric `count` × `count` matrix whose upper triangle, row by row, is `entries`."""
    places = np.zeros((count, count), int)
    places[np.triu_indices(count)] = range(len(entries))
    return entries[np.maximum(places, places.T)]


def _sums_in_runs(terms: list[Array]) -> Array:
    """The sum of each vector in `terms`, stacked, from partial sums of 32 elements at a time."""
    return jnp.stack(reduce_together([term.reshape(-1, RUN) for term in terms], 1)).sum(1)


def _plain_sums(terms: list[Array]) -> Array:
    return jnp.stack([jnp.sum(term) for term in terms])


def _sums(terms: list[Array]) -> Array:
    """The sum of each vector in `terms`, stacked in one array.

    `add_up` is not used: so many sums do not vectorise, and its short groups would only add cost.
    """
    return by_platform(_sums_in_runs, _plain_sums, terms)


class _Jet(NamedTuple):
    """The shock's `Density`, and its derivatives in each shape parameter and each pair of them."""

    value: Density
    first: list[Density]
    second: dict[Pair, Density]


class _ShockTerms(NamedTuple):
    """Minus the shock's log density, g, on each day, and its derivatives in z and the shapes."""

    value: Array
    by_z: Array
    by_z_z: Array
    by_shape: list[Array]
    by_z_shape: list[Array]
    by_shape_shape: dict[Pair, Array]


def _shock_terms(shock: Shock, jet: _Jet, z: Array) -> _ShockTerms:
    """Minus the shock's log density at each standardised return `z`, with its derivatives.

    The derivatives are the first and second, in z and in the shape parameters. `jet` holds the
    density's coefficients and their derivatives in the shapes. In the code, with d = z − centre,
    the function is g = constant + a·d² + gamma·log(1 + b·d²), and r = 1/(1 + b·d²).
    """
    if shock.base == "normal":
        return _ShockTerms(jet.value.constant + z * z / 2, z, jnp.ones_like(z), [], [], {})
    d = z - jet.value.centre if shock.is_two_piece else z

    def own(sides: tuple[Array, Array]) -> Array:
        """Each day's coefficient, from a pair for shocks below and above the density's centre."""
        return jnp.where(d < 0, *sides) if shock.is_two_piece else sides[0]

    square, a, b, gamma = d * d, own(jet.value.square), own(jet.value.bend), jet.value.power
    r, logs = 1 / (1 + b * square), materialise(log(1 + b * square))
    damped = square * r
    by_z, by_z_z = 2 * d * (a + gamma * b * r), 2 * (a + gamma * b * r * (2 * r - 1))

    def along(step: Density) -> Array:
        """The first-order change in minus the log density when its coefficients move by `step`."""
        change = step.constant + own(step.square) * square + step.power * logs
        change += gamma * own(step.bend) * damped
        return change - step.centre * by_z if shock.is_two_piece else change

    # The change in ∂g/∂z for each step, with the centre held.
    slope_changes = [
        2 * d * (own(step.square) + (step.power * b + gamma * own(step.bend) * r) * r)
        for step in jet.first
    ]

    def curvature(i: int, j: int) -> Array:
        one, other = jet.first[i], jet.first[j]
        crossed = one.power * own(other.bend) + other.power * own(one.bend)
        total = along(jet.second[i, j])
        total += (crossed - gamma * own(one.bend) * own(other.bend) * damped) * damped
        if shock.is_two_piece:
            total += (
                one.centre * (other.centre * by_z_z - slope_changes[j])
                - other.centre * slope_changes[i]
            )
        return total

    return _ShockTerms(
        value=jet.value.constant + a * square + gamma * logs,
        by_z=by_z,
        by_z_z=by_z_z,
        by_shape=[along(step) for step in jet.first],
        by_z_shape=[
            slope_change - step.centre * by_z_z if shock.is_two_piece else slope_change
            for slope_change, step in zip(slope_changes, jet.first, strict=True)
        ],
        by_shape_shape={pair: curvature(*pair) for pair in jet.second},
    )


class _DailyTerms(NamedTuple):
    """Each day's terms in a tile, after the forward scans. The arrays are (width,).

    Attributes:
        present: 1 where there is a value, and 0 elsewhere.
        move: The slope and step by which each day updates the variance.
        slope_gradient: The derivatives of the slopes, keyed by the parameter's index.
        h: The variance.
        gradient: The derivatives of h in each of the recursion's parameters.
        root: 1/√h, or 0 on a missing day.
        z: The standardised shock.
        g: Minus the shock's log density, with its derivatives.
        by_h: ∂T/∂h, where T is the day's term of minus the log-likelihood.
        scores: The derivatives of T in every parameter.
    """

    present: Array
    move: Transition
    slope_gradient: dict[int, Array]
    h: Array
    gradient: list[Array]
    root: Array
    z: Array
    g: _ShockTerms
    by_h: Array
    scores: list[Array]


def _forward(
    shock: Shock, dynamics: Dynamics, jet: _Jet, y: Array, wait: Array, state: Array
) -> tuple[_DailyTerms, Array]:
    """Run the GARCH recursion over `y`, a tile of consecutive returns, with first derivatives.

    `state` is the first day's variance, followed by its derivatives in the recursion's parameters.
    `jet` holds the coefficients of the shock's density and their derivatives. The first `wait` days
    come before the series begins, and leave the state unchanged.

    Returns:
        Each day's variance, shock, scores and related terms; and the state for the day after `y`.
    """
    has_begun = jnp.arange(len(y), dtype=np.int32) >= wait
    present, begun = (~jnp.isnan(y)).astype(y.dtype), has_begun.astype(y.dtype)
    move, gaps = dynamics.transition(y, has_begun), begun - present
    e = move.errors
    last, h = scanned(state[0], move.slopes, move.steps)
    sources = [
        -2 * move.weights * e,
        begun,
        e * e + gaps * h,
        begun * h,
        jnp.where(e < 0, e * e, gaps * h / 2),
    ]
    ends, gradient = scanned(list(state[1:]), move.slopes, sources[: len(state) - 1])
    root = present * jnp.sqrt(1 / h)  # XLA's rsqrt takes three times as long.
    z = e * root
    g = _shock_terms(shock, jet, z)
    by_h = materialise((1 - z * g.by_z) * root * root / 2)
    scores = [by_h * each for each in gradient] + [present * each for each in g.by_shape]
    scores[MU] -= root * g.by_z
    slope_gradient = {ARCH: gaps, GARCH: begun, LEVERAGE: gaps / 2}
    days = _DailyTerms(present, move, slope_gradient, h, gradient, root, z, g, by_h, scores)
    return days, jnp.stack([last, *ends])


def _source(days: _DailyTerms, i: int, j: int) -> Array:
    """Each day's additive term in the recursion for the variance's second derivative.

    With hᵢⱼ that derivative in the parameters of index i ≤ j, the next day's hᵢⱼ is the day's slope
    times hᵢⱼ, plus this term.
    """
    slopes, e = days.slope_gradient, days.move.errors
    terms = [slopes[a] * days.gradient[b] for a, b in ((i, j), (j, i)) if a in slopes]
    of_steps = {
        (MU, MU): 2 * days.move.weights * days.present,
        (MU, ARCH): -2 * e,
        (MU, LEVERAGE): -2 * jnp.minimum(e, 0),
    }
    return sum(terms, of_steps.get((i, j), jnp.zeros_like(e)))


def _second_order(days: _DailyTerms) -> tuple[Array, ...]:
    """One tile of consecutive days' share of minus the log-likelihood, its gradient and Hessian.

    Below, h is the variance and hᵢⱼ its second derivatives in the recursion's parameters. The tile
    is computed as if its first day's hᵢⱼ were zero, and the caller corrects for that.

    Returns:
        Four arrays: the value, gradient and Hessian's upper triangle in one vector; the derivative
        of that value in the first day's h; the derivative of the h after the tile in the first
        day's h; and the hᵢⱼ after the tile.
    """
    g, z, root, dh = days.g, days.z, days.root, days.gradient
    count, nothing = len(dh), jnp.zeros((), z.dtype)
    (first_adjoint, whole_decay), (adjoint, decay) = scanned(
        (nothing, nothing + 1), days.move.slopes, (days.by_h, jnp.zeros_like(z)), reverse=True
    )

    inverse, bent = root * root, g.by_z + z * g.by_z_z
    by_h_h = materialise((z * bent / 4 * inverse - days.by_h) * inverse)
    by_h_mu = materialise(bent * root * inverse / 2)
    by_z_shape = [materialise(each) for each in g.by_z_shape]

    def curvature(i: int, j: int) -> Array:
        if i >= count:
            return days.present * g.by_shape_shape[i - count, j - count]
        if j >= count:
            z_gradient = -z * inverse / 2 * dh[i]
            return by_z_shape[j - count] * (z_gradient - root if i == MU else z_gradient)
        total = by_h_h * dh[i] * dh[j] + adjoint * _source(days, i, j)
        if i == MU:
            total += by_h_mu * dh[j]
        return total + by_h_mu * dh[i] + inverse * g.by_z_z if j == MU else total

    value = materialise(days.present * (log(days.h) / 2 + g.value))
    terms = [value, *days.scores, *(curvature(*pair) for pair in _pairs(len(days.scores)))]
    carried = [decay * _source(days, *pair) for pair in _pairs(count)]
    sums = _sums(terms + carried)
    return sums[: len(terms)], first_adjoint, whole_decay, sums[len(terms) :]


class OnePass(NamedTuple):
    """The derivatives of one series' likelihood at one point, in the units of a `Neighbourhood`.

    No field may carry a derivative, and only the shock's parameters may have a unit other than 1.

    Attributes:
        layout: The parameters: the recursion's, then the shock's.
        shock: The family of the shocks.
        series: The data.
        first: The index of the first value.
        near: The point about which to expand, and the units of a step from it.
        start: The variance before the first day, or None for the mean of (y − mu)².
    """

    layout: Layout
    shock: Shock
    series: Series
    first: Array
    near: Neighbourhood
    start: Array | None

    @property
    def _count(self) -> int:
        """The number of parameters in the variance recursion: 4, or 5 with a `leverage`."""
        return sum(name in Dynamics._fields for name in self.layout.names)

    def _jet(self) -> _Jet:
        """The shock density's coefficients, with first and second derivatives in its shapes."""
        count, shapes = self._count, len(self.layout) - self._count

        def density(step: Array) -> Density:
            values = self.near.at(jnp.pad(step, (count, 0)))
            return self.shock.local_density(self.layout.unpack(values))

        zero = jnp.zeros(shapes, self.near.centre.dtype)
        if not shapes:
            return _Jet(density(zero), [], {})
        # `expand` is typed for a scalar, but uses forward mode, which takes a pytree too.
        value, first, second = cast(tuple[Density, ...], expand(cast(Any, density), zero))
        return _Jet(
            value=value,
            first=[jax.tree.map(operator.itemgetter(i), first) for i in range(shapes)],
            second={at: jax.tree.map(operator.itemgetter(at), second) for at in _pairs(shapes)},
        )

    def _first_variance(self) -> tuple[Array, Array]:
        """The first day's variance, with its derivatives in the variance recursion's parameters.

        The result is a pair: a vector of the variance followed by its gradient, and the Hessian.
        """
        head, tail = jnp.split(self.near.centre, [self._count])

        def variance(head: Array) -> Array:
            dynamics = Dynamics.of(self.layout.unpack(jnp.concatenate([head, tail])))
            mean_square = self.series.mean_square_about(dynamics.mu)
            return dynamics.first_variance(mean_square if self.start is None else self.start)

        value, gradient, hessian = expand(variance, head)
        return jnp.append(value, gradient), hessian

    def _reader(self) -> Callable[[Array, Tile, Array], tuple[_DailyTerms, Array]]:
        """A function that runs the variance recursion over one tile of consecutive returns.

        The function takes a state (the variance and its gradient), the tile and the index of its
        first day. It returns each day's likelihood terms, and the state after the tile.
        """
        dynamics, jet = Dynamics.of(self.layout.unpack(self.near.centre)), self._jet()
        return lambda state, tile, start: _forward(
            self.shock, dynamics, jet, tile.values, self.first - start, state
        )

    def expansion(self) -> Expansion:
        """The value, gradient and Hessian of minus the log-likelihood."""
        read, size, count = self._reader(), len(self.layout), self._count

        def step(carry: tuple, tile: Tile, start: Array) -> tuple:
            state, second, sums, inherited = carry
            days, state = read(state, tile, start)
            own, adjoint, decay, carried = _second_order(days)
            return state, decay * second + carried, sums + own, inherited + adjoint * second

        state, hessian = self._first_variance()
        second = hessian[np.triu_indices(count)]
        zeros = jnp.zeros(1 + size + len(_pairs(size)), state.dtype)
        _, _, sums, inherited = self.series.observations.fold(
            step, (state, second, zeros, jnp.zeros_like(second))
        )
        inherited = jnp.pad(_symmetric(inherited, count), (0, size - count))
        hessian = _symmetric(sums[1 + size :], size) + inherited
        return Expansion(value=sums[0], gradient=sums[1 : 1 + size], hessian=hessian)

    def score_products(self) -> Array:
        """The sum over the days of each score's outer product, (parameters, parameters).

        A score is the gradient of one day's log-likelihood, in the scaled units of `near`.
        """
        read, size = self._reader(), len(self.layout)

        def step(carry: tuple, tile: Tile, start: Array) -> tuple:
            days, state = read(carry[0], tile, start)
            scores = [materialise(score) for score in days.scores]
            return state, carry[1] + _sums([scores[i] * scores[j] for i, j in _pairs(size)])

        state = self._first_variance()[0]
        zeros = jnp.zeros(len(_pairs(size)), state.dtype)
        return _symmetric(self.series.observations.fold(step, (state, zeros))[1], size)
