"""A finite mixture. In its formulas, the parts lie along a last axis, after the batch's."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._constraints import Interval, require
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._leaves import (
    SharedWork,
    assembled,
    at_rank,
    each_law,
    map_leaves,
    replace,
)
from ncjax.distributions._univariate import (
    ExponentialTail,
    UnivariateDistribution,
    check_univariate,
)
from ncjax.distributions.composite._composite import Composite, compute_ends
from ncjax.distributions.integrals._edges import merged
from ncjax.distributions.integrals._scores import crps_by_quadrature
from ncjax.distributions.integrals._tails import at_level
from ncjax.kernels._noise import Keys, signed_uniform
from ncjax.numerics._fourier import Panels
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._dtypes import as_real, as_real_on_host
from ncjax.runtime._logarithm import log
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._arrays import PromotedArrays


def _log_sum(terms: Array, axis: int = -1) -> Array:
    """log Σ exp(terms) over an axis. An infinite result has zero derivatives, not JAX's NaN."""
    size = lax.stop_gradient(jnp.max(terms, axis, keepdims=True))
    infinite = jnp.isinf(size)
    terms = jnp.where(infinite, 0, terms - jnp.where(infinite, 0, size))
    return size.squeeze(axis) + log(jnp.sum(jnp.exp(terms), axis))


def _at_each_part(*arrays: ArrayLike) -> list[Array]:
    """Give each array a last axis of length 1, to broadcast against a mixture's components."""
    return [jnp.asarray(array)[..., None] for array in arrays]


def _highest(ends: Array, logits: Array) -> Array:
    """The highest of the `ends` of a mixture's parts, leaving out NaN and parts of weight 0."""
    xp = logits.__array_namespace__()
    return xp.where((logits > -np.inf) & ~xp.isnan(ends), ends, -np.inf).max(axis=-1)


def _picked(components: UnivariateDistribution, index: Array) -> UnivariateDistribution:
    """The mixture components at `index`, of shape (*batch, count), along the last batch axis.

    A parameter that all the components share is not copied.
    """

    def pick(leaf: Array, rank: int) -> Array:
        if leaf.shape[rank - 1] == 1:
            return leaf
        places = index.reshape(index.shape + (1,) * (leaf.ndim - rank))
        return jnp.take_along_axis(leaf, places, axis=rank - 1, mode="promise_in_bounds")

    return map_leaves(pick, components)


class Mixture(Composite):
    """A finite mixture of several laws, its parts, with the weights softmax(`logits`).

    A part whose weight is zero has no effect, even if its parameters are NaN.

    Args:
        components: Any univariate law. The last axis of its batch indexes the parts.
        logits: The parts' log weights, up to a constant, along their last axis; −∞ for a weight of
            zero. They broadcast against the batch of `components`.

    Raises:
        TypeError: If `components` is not a single univariate law.
        ValueError: If `components` has no batch axis or no parts, the shapes do not broadcast, or
            concrete `logits` hold NaN or have no finite maximum.

    Examples:
        >>> parts = ncjax.NC(2, 0.1, loc=[0.0, -3.0], scale=[1.0, 2.0])
        >>> law = ncjax.Mixture(parts, logits=np.log([0.9, 0.1]))
        >>> print(law.batch_shape, f"{law.mean():.4f}")
        () -0.3000
    """

    _parts = ("components",)
    _ranges: ClassVar = {"logits": Interval(-math.inf, math.inf, closed=True)}
    event_ranks: ClassVar = {"components": 1, "logits": 1}
    components: UnivariateDistribution
    logits: Array

    def __init__(self, components: UnivariateDistribution, logits: ArrayLike) -> None:
        if isinstance(components, list | tuple):
            raise TypeError(
                "components must be one law whose last batch axis indexes the parts, "
                "such as NC(2, 0.1, loc=[-1, 1]), not a sequence of laws"
            )
        check_univariate("components", components)
        array = (as_real if is_traced(logits) else as_real_on_host)(logits, "logits")
        shape = broadcast_or_explain({"components": components.batch_shape, "logits": array.shape})
        if not components.batch_shape or not shape[-1]:
            raise ValueError(
                "components must have a last batch axis of at least one part, "
                f"but its batch shape is {components.batch_shape}"
            )
        if array.shape[-1:] != shape[-1:]:
            converted = PromotedArrays.from_values({"logits": logits})
            logits = converted.to_jax(
                converted.xp.broadcast_to(converted.arrays[0], array.shape[:-1] + shape[-1:])
            )
        self._store(logits=logits)
        if not is_traced(array):
            largest = np.max(array, axis=-1) if array.ndim else np.asarray(array)
            require(
                np.isfinite(largest), "the largest of each mixture's logits must be finite", largest
            )
        self._store_parts(components=components)

    # The parts that are in use.

    def _are_absent(self) -> Array:
        """Which components have no weight, as a mask whose last axis indexes the components.

        A component is absent if its logit is −∞, or if its weight underflows and its parameters are
        invalid. A valid one whose weight has only underflowed may still count far out.
        """
        gaps = self.logits - jnp.max(self.logits, axis=-1, keepdims=True)
        return (gaps == -jnp.inf) | ((jnp.exp(gaps) == 0) & ~self.components.is_valid())

    def is_valid(self) -> Array:
        has_weights = jnp.isfinite(jnp.max(self.logits, axis=-1))
        return has_weights & jnp.all(self.components.is_valid() | self._are_absent(), axis=-1)

    def without_nan(self) -> Self:
        # A part that is absent because it is NaN must stay absent once it has harmless values.
        logits = jnp.where(self._are_absent(), -jnp.inf, self.logits)
        return Composite.without_nan(replace(self, logits=logits))

    def _in_use(self) -> "_InUse":
        """An equal mixture with normalised logits, and no invalid parameters in unused components.

        Each component of zero weight becomes a copy of the heaviest. The copies have no weight
        either, and keep NaN out of the gradient.
        """
        absent, heaviest = self._are_absent(), jnp.argmax(self.logits, axis=-1, keepdims=True)
        places = lax.broadcasted_iota(heaviest.dtype, absent.shape, absent.ndim - 1)
        logits = jnp.where(absent, -jnp.inf, self.logits)
        components = _picked(self.components, jnp.where(absent, heaviest, places))
        return assembled(_InUse, components=components, logits=logits - _log_sum(logits)[..., None])

    def prepared(self) -> "Mixture":
        law = self._in_use()
        return replace(law, components=law.components.prepared())

    def _side_by_side(self) -> UnivariateDistribution:
        """One mixture's components, with each parameter broadcast to all of them, for `vmap`."""
        return map_leaves(
            lambda a, _: jnp.broadcast_to(a, self.logits.shape + a.shape[1:]), self.components
        )

    # Structure.

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The ends (low, high) of the range that the mixture's components cover together."""
        low, high = self.components.support
        if not isinstance(low, float):
            low = compute_ends(lambda ends, logits: -_highest(-ends, logits), low, self.logits)
        if not isinstance(high, float):
            high = compute_ends(_highest, high, self.logits)
        return low, high

    def transformed(self, shift: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim)
        return replace(
            law, components=law.components.transformed(shift[..., None], factor[..., None])
        )

    def centre_and_width(self) -> tuple[Array, Array]:
        heaviest = jnp.argmax(self.logits, axis=-1, keepdims=True)
        centre, width = _picked(self.components, heaviest).centre_and_width()
        return centre[..., 0], width[..., 0]

    def edges(self, low: Array, high: Array) -> Array:
        return merged(jax.vmap(lambda part: part.edges(low, high))(self._side_by_side()))

    def score_edges(self) -> Array:
        return merged(jax.vmap(lambda part: part.score_edges())(self._side_by_side()))

    def _crps_by_quadrature(self, y: Array) -> Array:
        """The continuous ranked probability score of a finite scalar outcome y, by quadrature.

        The law must be a single mixture with normalised logits, as `_in_use` returns. The
        components lie along the first axis, so that the arithmetic vectorises over the nodes.
        """

        def log_density(x: Array) -> Array:
            logs = jax.vmap(lambda part: part.log_prob(x))(self._side_by_side())
            return _log_sum(self.logits[:, None] + logs, axis=0)

        return crps_by_quadrature(self, y, log_density)

    def density_panels(self) -> Panels:
        panels = jax.vmap(lambda part: part.density_panels())(self._side_by_side())
        weights = jnp.exp(self.logits).reshape((-1,) + (1,) * (panels.series.ndim - 1))
        panels = panels._replace(series=weights * panels.series)
        return jax.tree.map(lambda array: lax.collapse(array, 0, 2), panels)

    # The density, tails and draws.

    @tail_method
    def log_prob(self, x: ArrayLike) -> Array:
        law = self._in_use()
        return _log_sum(law.logits + law.components.log_prob(*_at_each_part(x)))

    def _log_tail(self, x: Array, lower: ArrayLike) -> Array:
        law = self._in_use()
        value = law.log_mean_of(law.components.log_tail(*_at_each_part(x, lower)))
        return jnp.where(value > 0, value - lax.stop_gradient(value), value)

    @law_method
    def tail_and_density(self, x: ArrayLike, lower: ArrayLike) -> tuple[Array, Array]:
        law = self._in_use()
        log_tails, log_densities = law.components.tail_and_density(*_at_each_part(x, lower))
        return law.log_mean_of(log_tails), _log_sum(law.logits + log_densities)

    @law_method
    def log_mass_between(self, low: ArrayLike, high: ArrayLike) -> Array:
        law = self._in_use()
        return law.log_mean_of(law.components.log_mass_between(*_at_each_part(low, high)))

    def _draws(self, keys: Keys) -> Array:
        """One random draw for each key, with the derivatives of the mixture's quantile.

        Each draw comes from a randomly chosen component. If the components need costly
        precomputation, as sums do, the mixture's own cdf is inverted instead.
        """
        if self.sharing is SharedWork.MOST_OF_THE_WORK:  # Each draw would prepare its part anew.
            return super()._draws(keys)
        law = self._in_use()
        fixed = lax.stop_gradient(law)
        # The noise is finest near zero, so the lightest parts go first.
        order = jnp.argsort(fixed.logits, axis=-1)
        totals = jnp.cumsum(jnp.exp(jnp.sort(fixed.logits, axis=-1)), axis=-1)
        noise = jnp.abs(signed_uniform(keys, totals.dtype))[..., None]
        rank = jnp.sum(noise > totals[..., :-1], axis=-1, keepdims=True, dtype=order.dtype)
        part = _picked(fixed.components, jnp.take_along_axis(order, rank, axis=-1))
        x = part.draws_for(keys.derived(0)._replace(places=keys.places[..., None]))[..., 0]
        return at_level(law, jnp.zeros_like(x), x < fixed.centre_and_width()[0], x)

    # Summaries.

    @law_method
    def mean(self) -> Array:
        law = self._in_use()
        return law.mean_of(law.components.mean())

    def _central_moments(self, *orders: int) -> list[Array]:
        """E[(X − E X)ᵏ] for each order k from 2 to 4, from the components' moments and means."""
        law = self._in_use()
        parts, means = law.components, law.components.mean()
        offsets, variance = means - law.mean_of(means)[..., None], parts.variance()
        own = {0: jnp.ones_like(variance), 2: variance}
        if max(orders) > 2:
            own[3] = parts.skewness() * variance**1.5
        if max(orders) > 3:
            own[4] = (parts.excess_kurtosis() + 3) * variance**2

        def about_mean(order: int) -> Array:
            terms = (
                math.comb(order, k) * own[k] * offsets ** (order - k) for k in own if k <= order
            )
            lacking = jnp.sum(jnp.where(jnp.isfinite(own[order]), 0, own[order]), axis=-1)
            return jnp.where(lacking == 0, law.mean_of(jnp.asarray(sum(terms))), lacking)

        return [about_mean(order) for order in orders]

    @law_method
    def _raw_moment(self, *, order: int) -> Array:
        law = self._in_use()
        return law.mean_of(law.components.moment(order))

    @law_method
    def crps(self, y: ArrayLike) -> Array:
        law, infinite = self._in_use(), jnp.isinf(y)
        if jnp.broadcast_shapes(law.batch_shape, infinite.shape) == law.batch_shape:
            score = each_law(Mixture._crps_by_quadrature, law.prepared(), jnp.where(infinite, 0, y))
            return jnp.where(infinite, jnp.inf, score)
        # The score is the parts' mean score less Σ weight·∫(Fₖ − F)², which does not depend on y.
        # So where a law has several outcomes, one quadrature at the centre serves them all.
        centre = lax.stop_gradient(law.centre_and_width()[0])
        of_parts, at_centre = (
            law.mean_of(law.components.crps(*_at_each_part(x))) for x in (y, centre)
        )
        spread = at_centre - each_law(Mixture._crps_by_quadrature, law.prepared(), centre)
        return of_parts - jnp.where(at_centre == jnp.inf, 0, spread)

    # Transforms and partial means.

    @law_method
    def mgf_limit(self, lower: ArrayLike = False) -> Array:
        return jnp.min(self._in_use().components.mgf_limit(*_at_each_part(lower)), axis=-1)

    @law_method
    def log_tilted_mass(self, t: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
        law = self._in_use()
        return law.log_mean_of(law.components.log_tilted_mass(*_at_each_part(t, low, high)))

    def _log_mgf(self, t: Array) -> Array:
        law = self._in_use()
        return law.log_mean_of(law.components.log_mgf(*_at_each_part(t)))

    def _characteristic_function(self, t: Array) -> Array:
        law = self._in_use()
        values = law.components.characteristic_function(*_at_each_part(t))
        return lax.complex(law.mean_of(values.real), law.mean_of(values.imag))

    @tail_method
    def excess_mean(self, x: ArrayLike, lower: ArrayLike) -> Array:
        law = self._in_use()
        return law.mean_of(law.components.excess_mean(*_at_each_part(x, lower)))

    @tail_method
    def exponential_tail(self, log_cut: ArrayLike) -> ExponentialTail:
        law = self._in_use()
        log_means = law.components.log_mgf(1.0)
        log_mean = law.log_mean_of(log_means)
        # Each part's E[exp X], over the mixture's.
        ratios = log_means - log_mean[..., None]
        tails = law.components.exponential_tail(jnp.asarray(log_cut)[..., None] - ratios)
        side = jnp.where(law.mean_of(tails.side) < 0, -1, 1).astype(ratios.dtype)
        probability, partial_mean = (
            jnp.where(tails.side == side[..., None], a, 1 - a) for a in tails[1:]
        )
        partial_mean = jnp.sum(jnp.exp(law.logits + ratios) * partial_mean, axis=-1)
        return ExponentialTail(
            side=side, probability=law.mean_of(probability), partial_mean=partial_mean
        )


class _InUse(Mixture):
    """A mixture whose parts are all valid, and whose logits are the logs of their weights."""

    def _in_use(self) -> Self:
        return self

    def mean_of(self, values: Array) -> Array:
        """The mean of `values` under the mixture's weights, over a last axis of components.

        The values may be infinite.
        """
        weights = jnp.exp(self.logits)
        is_finite = ~jnp.isinf(values)
        infinite = jnp.where(is_finite | (self.logits == -jnp.inf), 0, lax.stop_gradient(values))
        return jnp.sum(weights * jnp.where(is_finite, values, 0) + infinite, axis=-1)

    def log_mean_of(self, logs: Array) -> Array:
        """The log of the mean of exp(`logs`) under the mixture's weights, over the last axis.

        If every log is zero, the result is exactly zero.
        """
        terms = jnp.where(self.logits == -jnp.inf, -jnp.inf, self.logits + logs)
        return jnp.where(jnp.all(logs == 0, axis=-1), self.mean_of(logs), _log_sum(terms))
