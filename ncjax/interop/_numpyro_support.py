"""A law's support as a NumPyro constraint, which sets a sampler's unconstrained variable."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.runtime._dtypes import common_rank, promote
from ncjax.runtime._trees import is_traced

if TYPE_CHECKING:
    from numpyro.distributions import constraints, transforms
else:
    constraints = import_extra("numpyro.distributions.constraints", "numpyro")
    transforms = import_extra("numpyro.distributions.transforms", "numpyro")

_Interval: Any = constraints.interval


class _TracedInterval(_Interval):
    """An interval whose ends may turn out to be infinite: they are traced, or differ in a batch."""

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return _OntoTracedInterval(self)(jnp.zeros_like(prototype))


class _OntoTracedInterval(transforms.Transform):
    """The bijection from the real line onto a `_TracedInterval`.

    Each element takes the usual transform for its kind of range, chosen at run time: a sigmoid if
    both ends are finite, an exponential if one is, and otherwise the identity. A formula gets
    harmless arguments where it is not chosen, or its NaN would reach a gradient.
    """

    sign = 1

    def __init__(self, codomain: _TracedInterval) -> None:
        self._range = codomain

    @property
    def codomain(self) -> constraints.Constraint:
        return self._range

    def _with_ends(self, points: ArrayLike) -> tuple[Array, Array, Array, Array, Array]:
        """The points and the range's ends in one dtype and rank, then which ends are finite."""
        ends = self._range.lower_bound, self._range.upper_bound
        points, low, high = common_rank(*promote(points, *ends))
        return points, low, high, low > -jnp.inf, high < jnp.inf

    def __call__(self, x: ArrayLike) -> Array:
        x, low, high, has_low, has_high = self._with_ends(x)
        between = low + jnp.where(has_low & has_high, high - low, 1) * jax.nn.sigmoid(x)
        above = low + jnp.exp(jnp.where(has_low & ~has_high, x, 0))
        below = high - jnp.exp(-jnp.where(has_high & ~has_low, x, 0))
        return jnp.where(
            has_low, jnp.where(has_high, between, above), jnp.where(has_high, below, x)
        )

    def _inverse(self, y: ArrayLike) -> Array:
        y, low, high, has_low, has_high = self._with_ends(y)
        from_low, to_high = jnp.where(has_low, y - low, 1), jnp.where(has_high, high - y, 1)
        return jnp.where(has_low | has_high, jnp.log(from_low) - jnp.log(to_high), y)

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: object = None
    ) -> Array:
        x, low, high, has_low, has_high = self._with_ends(x)
        length = jnp.where(has_low & has_high, high - low, 1)
        between = jnp.log(length) - jax.nn.softplus(x) - jax.nn.softplus(-x)
        return jnp.where(has_low, jnp.where(has_high, between, x), jnp.where(has_high, -x, 0 * x))

    def tree_flatten(self) -> tuple:
        return (self._range,), (("_range",), {})


transforms.biject_to.register(_TracedInterval, _OntoTracedInterval)


def _is_always(end: ArrayLike, value: float) -> bool:
    """Whether an end of the support is known to be `value` for the whole batch."""
    return not is_traced(end) and bool(np.all(np.asarray(end) == value))


def _is_finite(end: ArrayLike) -> bool:
    """Whether an end of the support is known to be finite for the whole batch."""
    return not is_traced(end) and bool(np.all(np.isfinite(np.asarray(end))))


def _half_line() -> constraints.Constraint:
    """NumPyro's `positive` constraint, widened to include zero, where ncjax's laws have density.

    A NumPyro mixture needs its components' supports to be of one class, and NumPyro's own positive
    laws have this one. The class's constructor would return the singleton.
    """
    support = object.__new__(type(constraints.positive))
    support.lower_bound = -float(np.finfo(np.float32).tiny)
    return support


def constraint_for(low: ArrayLike, high: ArrayLike) -> constraints.Constraint:
    """The NumPyro constraint for the range from `low` to `high`.

    It is one of NumPyro's own if each end is concrete, and either finite or infinite for the whole
    batch. Otherwise it is a `_TracedInterval`, which finds the finite ends at run time.
    """
    open_below, open_above = _is_always(low, -np.inf), _is_always(high, np.inf)
    if open_below and open_above:
        return constraints.real
    if open_below and _is_finite(high):
        return constraints.less_than_eq(high)
    if open_above and _is_finite(low):
        return _half_line() if _is_always(low, 0) else constraints.greater_than_eq(low)
    if _is_finite(low) and _is_finite(high):
        return constraints.interval(low, high)
    return _TracedInterval(low, high)
