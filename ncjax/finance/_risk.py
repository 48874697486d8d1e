"""Value at risk, expected shortfall and expected return. X is a gain, so a loss is −X."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import Interval
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.runtime._logarithm import one_minus_exp
from ncjax.runtime._trees import is_traced

LEVELS = Interval(0, 1)


def check_univariate(dist: object) -> None:
    """Raise a TypeError for anything else, most often a fit in place of its law."""
    if not isinstance(dist, UnivariateDistribution):
        raise TypeError(
            "dist must be a univariate ncjax law, such as a fit's .distribution, "
            f"not {type(dist).__name__}"
        )


def _check_level(level: ArrayLike) -> None:
    LEVELS.check("level, a probability such as 0.99,", level)
    if not is_traced(level) and (least := np.min(np.asarray(level), initial=1)) < 0.5:
        message = (
            f"level is a confidence, and {least:g} gives a loss that is exceeded more often than "
            f"not: for the worst {least:.3g} of outcomes, pass {1 - least:g}"
        )
        warnings.warn(message, stacklevel=3)


def value_at_risk(dist: UnivariateDistribution, level: ArrayLike = 0.99) -> Array:
    """The loss −X that is exceeded with probability 1 − `level`, in the law's own units.

    Args:
        dist: The law of the gain X.
        level: A probability strictly between 0 and 1. One below ½ is likely a slip, and warns.

    Returns:
        An array of the shape of `level` broadcast against the law's batch. A loss is positive.

    Examples:
        >>> print(f"{ncjax.finance.value_at_risk(ncjax.NC(1, 0.3), 0.99):.4f}")
        2.9606
    """
    check_univariate(dist)
    _check_level(level)
    return _value_at_risk(dist, level)


@tail_method
def _value_at_risk(law: UnivariateDistribution, level: ArrayLike) -> Array:
    return -law.inverse_survival_function(level)


def expected_shortfall(dist: UnivariateDistribution, level: ArrayLike = 0.99) -> Array:
    """The mean loss beyond the value at risk: E[−X | −X ≥ `value_at_risk(dist, level)`].

    Args:
        dist: The law of the gain X.
        level: A probability strictly between 0 and 1. One below ½ is likely a slip, and warns.

    Returns:
        An array of the shape of `level` broadcast against the law's batch. It is ∞ if the lower
        tail has no mean.

    Examples:
        >>> print(f"{ncjax.finance.expected_shortfall(ncjax.NC(1, 0.3), 0.99):.4f}")
        3.5545
    """
    check_univariate(dist)
    _check_level(level)
    return _expected_shortfall(dist, level)


@tail_method
def _expected_shortfall(law: UnivariateDistribution, level: ArrayLike) -> Array:
    return -law.lower_tail_mean(level)


def expected_return(dist: UnivariateDistribution) -> Array:
    """E[exp X] − 1 for a log return X.

    Returns:
        An array of the law's batch shape. It is ∞ for a power tail, as at β = 0.

    Examples:
        >>> print(f"{ncjax.finance.expected_return(ncjax.NC(1, 1.0, scale=0.2)):.4f}")
        0.0202
    """
    check_univariate(dist)
    return _expected_return(dist)


@law_method
def _expected_return(law: UnivariateDistribution) -> Array:
    growth = law.log_mgf(1.0)
    # This is expm1, which in JAX 0.12 gives NaN and not ∞ past overflow.
    return jnp.where(growth > 1, jnp.exp(growth) - 1, -one_minus_exp(-jnp.minimum(growth, 1)))
