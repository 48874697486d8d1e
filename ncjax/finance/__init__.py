"""Risk measures and option prices, batched and differentiable, for any univariate law.

`expected_return` and `european_option` read the law as that of a log return in natural units.
Divide returns in per cent by 100 before fitting them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._base import law_method
from ncjax.distributions._constraints import POSITIVE, REAL, Interval
from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.kernels._partial_means import capped_mean, mean_excess
from ncjax.runtime._logarithm import one_minus_exp
from ncjax.runtime._trees import is_traced

__all__ = ["european_option", "expected_return", "expected_shortfall", "value_at_risk"]

_LEVELS = Interval(0, 1)
_NOT_NEGATIVE = Interval(0, np.inf, closed=True)


def _check_law(dist: Any) -> None:
    if not isinstance(dist, KernelDistribution):
        raise TypeError(
            "dist must be a univariate ncjax law, such as a fit's .distribution, "
            f"not {type(dist).__name__}"
        )


def _check_level(level: ArrayLike) -> None:
    _LEVELS.check("level, a probability such as 0.99,", level)


def value_at_risk(dist: Any, level: ArrayLike = 0.99) -> Array:
    """The loss −X that is exceeded with probability 1 − `level`, in the law's own units."""
    _check_law(dist)
    _check_level(level)
    return -dist.inverse_survival_function(level)


def expected_shortfall(dist: Any, level: ArrayLike = 0.99) -> Array:
    """The mean loss beyond the value at risk; ∞ if the lower tail has no mean."""
    _check_law(dist)
    _check_level(level)
    return _shortfall(dist, level)


@law_method
def _shortfall(law: KernelDistribution, level: Any) -> Array:
    quantile = law._quantile(level, lower=False)
    below, distance, _ = law._place(quantile)
    kernel, units, shares = law.kernel, law.units, law.shares
    excess = units.left * mean_excess(kernel, jnp.where(below, distance, 0))
    # Past the centre, the shortfall takes in the whole left side and a part of the right.
    left = shares.left * jnp.where(below | (shares.left == 0), 0, excess)
    right = units.right * (distance - shares.right * capped_mean(kernel, distance))
    return jnp.where(below, excess, (left + right) / (1 - level)) - quantile


def expected_return(dist: Any) -> Array:
    """E[exp X] − 1 for a log return X. It is ∞ for a power tail, as at β = 0."""
    _check_law(dist)
    growth = dist.log_mgf(1.0)
    return jnp.where(growth > 1, jnp.exp(growth) - 1, -one_minus_exp(-jnp.minimum(growth, 1)))


def european_option(
    dist: Any,
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    maturity: ArrayLike,
    kind: str = "call",
) -> Array:
    """The price of a European option on an asset that pays no dividend.

    β = 1 gives Black–Scholes with σ·√maturity = scale. The Greeks come from `jax.grad`.

    Args:
        dist: The law of the log return over the option's whole life. Its location is ignored:
            the law is shifted to match the forward price. It needs β > 0.
        spot: The asset's price now.
        strike: The exercise price.
        rate: The continuously compounded interest rate, as a fraction for each unit of time.
        maturity: The time to expiry. It only discounts; it does not widen `dist`.
        kind: `"call"` or `"put"`.
    """
    _check_law(dist)
    if kind not in ("call", "put"):
        raise ValueError(f"kind must be 'call' or 'put', but is {kind!r}")
    POSITIVE.check("spot", spot)
    REAL.check("rate", rate)
    _NOT_NEGATIVE.check("strike", strike)
    _NOT_NEGATIVE.check("maturity", maturity)
    if not is_traced(dist):
        _check_forward(dist)
    return _price(dist, spot, strike, rate, maturity, 1.0 if kind == "call" else -1.0)


def _check_forward(law: KernelDistribution) -> None:
    with jax.ensure_compile_time_eval():
        infinite = np.asarray((law.kernel.tilt_limit < law.units.right) & law._is_valid())
    if infinite.any():
        place = f" at index {np.argwhere(infinite)[0].tolist()}" if infinite.ndim else ""
        raise ValueError(
            f"the law{place} has E[exp X] = inf, so no forward price matches it and a call is "
            "worth infinity. A power tail does that, as in Student's t or at beta = 0: fit with "
            "bounds={'beta': (0.01, 1)}, or another floor, to cut the tail off"
        )


@law_method
def _price(
    law: KernelDistribution, spot: Any, strike: Any, rate: Any, maturity: Any, sign: Any
) -> Array:
    one, free = jnp.ones_like(spot), strike == 0
    log_growth = law._log_central_mgf(one.ravel()[0])
    present = strike * jnp.exp(-rate * maturity)
    boundary = law.centre + log_growth + jnp.log(jnp.where(free, spot, present) / spot)
    below, distance, _ = law._place(boundary)
    # The option on the far side of the centre is priced from its own tail, the other by parity.
    chance = law._tail(boundary, lower=below, logarithm=False)
    weighted = jnp.exp(law._log_tilted_side(one, below, distance) - log_growth)
    outward = jnp.where(below, -1, 1).astype(spot.dtype)
    outer = jnp.clip(
        outward * (spot * weighted - present * chance), 0, jnp.where(below, present, spot)
    )
    price = outer + jnp.where(sign == outward, 0, sign * (spot - present))
    price = jnp.where(free, jnp.where(sign > 0, spot - present, 0), price)
    return jnp.where(
        (spot > 0) & (strike >= 0) & (maturity >= 0) & (log_growth < jnp.inf), price, jnp.nan
    )
