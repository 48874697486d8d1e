"""Value at risk, expected shortfall and expected return. X is a gain, so a loss is −X."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.distributions._constraints import check_level
from ncjax.distributions._law_method import law_method, tail_method
from ncjax.distributions._univariate import UnivariateDistribution, check_univariate
from ncjax.fitting._result import FitResult, batch_of, recipe_of
from ncjax.runtime._logarithm import one_minus_exp
from ncjax.runtime._trees import is_traced


def _law_of(dist: UnivariateDistribution | FitResult) -> UnivariateDistribution:
    """`dist` itself, or the law that it fitted. Raises unless that is a single univariate law."""
    if not isinstance(dist, FitResult):
        check_univariate("dist", dist)
        return dist
    if dist.distribution is None:
        raise ValueError("this model has another law at each observation: pass its .fitted(...)")
    if recipe_of(dist).design.has_covariates:
        raise ValueError("a regression has another law at each row: pass its .predict(...)")
    if recipe_of(dist).definition is not None:
        check_univariate("dist", dist.distribution)
    if not isinstance(dist.distribution, UnivariateDistribution):
        kind = type(dist.distribution).__name__
        law = "predict(returns)[..., -1]" if kind == "Garch" else "project(weights)"
        raise TypeError(
            f"dist must be a fit of a univariate law, not of a {kind}: pass .distribution.{law}"
        )
    return dist.distribution


def _labelled(dist: UnivariateDistribution | FitResult, losses: Array, name: str) -> Any:
    """`losses` as a pandas Series called `name`, indexed like the batch of fits `dist`.

    `losses` is returned unchanged if it is traced, if `dist` is not a labelled batch of fits, or if
    its shape is not that batch's.
    """
    if not isinstance(dist, FitResult) or is_traced(losses):
        return losses
    batch = batch_of(dist)
    if not (batch.has_labels and batch.shape and losses.shape == batch.shape):
        return losses
    values = np.array(losses).ravel()
    return import_extra("pandas", "pandas").Series(values, batch.frame_index(), name=name)


def value_at_risk(dist: UnivariateDistribution | FitResult, level: ArrayLike = 0.99) -> Any:
    """The loss −X that is exceeded with probability 1 − `level`, in the law's own units.

    Args:
        dist: The law of the gain X, or a fit of it.
        level: A probability strictly between 0 and 1. One below ½ is likely a mistake, and warns.

    Returns:
        An array of the shape of `level` broadcast against the law's batch. A loss is positive.
        A fit of named series or of dated windows gives a pandas Series, with a value for each,
        unless the result is traced or `level` adds to its shape.

    Raises:
        ValueError: If `level` is not between 0 and 1, or the fit has a different law for each
            observation, as a regression does.
        TypeError: If `dist` is neither a univariate ncjax law nor a fit of one.

    Examples:
        >>> print(f"{ncjax.finance.value_at_risk(ncjax.NC(1, 0.3), 0.99):.4f}")
        2.9606
    """
    law = _law_of(dist)
    check_level(level)
    return _labelled(dist, loss_at_level(law, level), "value_at_risk")


@tail_method
def loss_at_level(law: UnivariateDistribution, level: ArrayLike) -> Array:
    """The value at risk: the loss −X exceeded with probability 1 − `level`, for X from `law`.

    The arguments are not checked.
    """
    return -law.inverse_survival_function(level)


def expected_shortfall(dist: UnivariateDistribution | FitResult, level: ArrayLike = 0.99) -> Any:
    """The mean loss beyond the value at risk: E[−X | −X ≥ `value_at_risk(dist, level)`].

    Args:
        dist: The law of the gain X, or a fit of it.
        level: A probability strictly between 0 and 1. One below ½ is likely a mistake, and warns.

    Returns:
        An array of the shape of `level` broadcast against the law's batch. It is ∞ if the lower
        tail has no mean. A fit of named series or of dated windows gives a pandas Series, unless
        the result is traced or `level` adds to its shape.

    Raises:
        ValueError: If `level` is not between 0 and 1, or the fit has a different law for each
            observation, as a regression does.
        TypeError: If `dist` is neither a univariate ncjax law nor a fit of one.

    Examples:
        >>> print(f"{ncjax.finance.expected_shortfall(ncjax.NC(1, 0.3), 0.99):.4f}")
        3.5545
    """
    law = _law_of(dist)
    check_level(level)
    return _labelled(dist, mean_loss_beyond(law, level), "expected_shortfall")


@tail_method
def mean_loss_beyond(law: UnivariateDistribution, level: ArrayLike) -> Array:
    """The expected shortfall: the mean loss −X in the worst 1 − `level` of the gains X from `law`.

    The arguments are not checked.
    """
    return -law.lower_tail_mean(level)


def expected_return(dist: UnivariateDistribution) -> Array:
    """The expected simple return, E[exp X] − 1, for a log return X.

    Args:
        dist: The law of the log return X, in natural units and not per cent.

    Returns:
        An array of the law's batch shape. It is ∞ if the upper tail is a power law, as an `NC`
        law's is at `beta=0`.

    Raises:
        TypeError: If `dist` is not a univariate ncjax law.

    Examples:
        >>> print(f"{ncjax.finance.expected_return(ncjax.NC(1, 1.0, scale=0.2)):.4f}")
        0.0202
    """
    check_univariate("dist", dist)
    return _expected_return(dist)


@law_method
def _expected_return(law: UnivariateDistribution) -> Array:
    growth = law.log_mgf(1.0)
    # This is expm1, which in JAX 0.12 gives NaN and not ∞ past overflow.
    return jnp.where(growth > 1, jnp.exp(growth) - 1, -one_minus_exp(-jnp.minimum(growth, 1)))
