"""European options, when the log return to expiry has any univariate law.

The law is shifted so that the asset's mean price at expiry is the forward price. Discounted, that
price is spot·Y with Y = exp(X)/E[exp X], and the strike is K = strike·exp(−rate·maturity). So

    call = E[(spot·Y − K)⁺] = spot·E[Y; Y > K/spot] − K·P(Y > K/spot),
    put  = E[(K − spot·Y)⁺] = K·P(Y ≤ K/spot) − spot·E[Y; Y ≤ K/spot].

For a normal X these are the two terms of Black–Scholes. The option on the smaller tail is priced
from that tail, so a tiny price keeps its digits, and the other by parity: call − put = spot − K.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import NOT_NEGATIVE, POSITIVE, REAL
from ncjax.distributions._law_method import tail_method
from ncjax.distributions._univariate import UnivariateDistribution, check_univariate
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import is_traced


def european_option(
    dist: UnivariateDistribution,
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    maturity: ArrayLike,
    kind: str = "call",
) -> Array:
    """The price of a European option on an asset that pays no dividend.

    An `NC` law with `beta=1` is normal, and gives Black–Scholes with volatility·√maturity = scale.
    The Greeks come from `jax.grad`.

    Args:
        dist: The law of the log return X over the option's whole life. Its location is ignored:
            the law is shifted to match the forward price. E[exp X] must be finite, so an `NC` law
            needs a positive `beta`.
        spot: The asset's price now.
        strike: The exercise price.
        rate: The continuously compounded interest rate, as a fraction for each unit of time.
        maturity: The time to expiry. It only discounts; it does not widen `dist`.
        kind: `"call"` or `"put"`.

    Returns:
        The price now, in the units of `spot`, with the shape to which the law's batch and the
        four arrays broadcast. Under tracing, an invalid argument gives NaN.

    Raises:
        ValueError: If E[exp X] is infinite, `spot` is not positive, `strike` or `maturity` is
            negative, `rate` is not finite, or `kind` is unknown.
        TypeError: If `dist` is not a univariate ncjax law.

    Examples:
        >>> law = ncjax.NC(2, 0.1, scale=0.15)
        >>> print(f"{ncjax.finance.european_option(law, 100, 100, rate=0.03, maturity=0.5):.2f}")
        5.27
    """
    check_univariate("dist", dist)
    if kind not in ("call", "put"):
        raise ValueError(f"kind must be 'call' or 'put', but is {kind!r}")
    POSITIVE.check("spot", spot)
    REAL.check("rate", rate)
    NOT_NEGATIVE.check("strike", strike)
    NOT_NEGATIVE.check("maturity", maturity)
    if not is_traced(dist):
        _check_forward(dist)
    return _price(dist, spot, strike, rate, maturity, 1.0 if kind == "call" else -1.0)


@without_debug_checks
def _check_forward(law: UnivariateDistribution) -> None:
    """Raise ValueError if E[exp X] is infinite for a log return X from `law`.

    No forward price matches such a law. A concrete law is checked even inside a caller's `jit`.
    """
    with jax.ensure_compile_time_eval():
        infinite = np.asarray(law.mgf_limit()) < 1
    if infinite.any():
        place = f" at index {np.argwhere(infinite)[0].tolist()}" if infinite.ndim else ""
        raise ValueError(
            f"the law{place} has E[exp X] = inf, so no forward price matches it and a call is "
            "worth infinity. A power tail does that, as in Student's t or at beta = 0: fit with "
            "bounds={'beta': (0.01, 1)}, or another floor, to cut the tail off"
        )


@tail_method
def _price(
    law: UnivariateDistribution,
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    maturity: ArrayLike,
    side: ArrayLike,
) -> Array:
    """The price of a European option when the log return to expiry follows `law`.

    `side` is +1 for a call and −1 for a put. An invalid argument gives NaN, and does not raise.
    """
    spot, strike, rate, maturity, side = map(jnp.asarray, (spot, strike, rate, maturity, side))
    discounted, free = strike * jnp.exp(-rate * maturity), strike == 0
    tail = law.exponential_tail(jnp.log(jnp.where(free, spot, discounted) / spot))
    on_tail = tail.side * (spot * tail.partial_mean - discounted * tail.probability)
    # Rounding must not break the bounds 0 ≤ put ≤ K and 0 ≤ call ≤ spot.
    on_tail = jnp.clip(on_tail, 0, jnp.where(tail.side < 0, discounted, spot))
    price = on_tail + jnp.where(side == tail.side, 0, side * (spot - discounted))
    price = jnp.where(free, jnp.where(side > 0, spot - discounted, 0), price)
    valid = (spot > 0) & (strike >= 0) & (maturity >= 0) & ~jnp.isnan(tail.partial_mean)
    return jnp.where(valid, price, jnp.nan)
