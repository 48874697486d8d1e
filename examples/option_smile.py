"""The volatility smile of NC(2), and its β recovered from prices by gradient descent."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, stats

import ncjax

jax.config.update("jax_enable_x64", True)
SPOT, RATE, MATURITY = 100.0, 0.03, 0.5
strikes = np.arange(70.0, 141, 10)


def calls(beta, scale):
    return ncjax.finance.european_option(
        ncjax.NC(2, beta, scale=scale), SPOT, strikes, RATE, MATURITY
    )


def implied_volatility(price, strike):
    def black_scholes(volatility):
        spread, present = volatility * MATURITY**0.5, strike * np.exp(-RATE * MATURITY)
        d = np.log(SPOT / present) / spread + spread / 2
        return SPOT * stats.norm.cdf(d) - present * stats.norm.cdf(d - spread)

    return optimize.brentq(lambda volatility: black_scholes(volatility) - price, 0.01, 2)


market = np.asarray(calls(0.1, 0.15))
for strike, price in zip(strikes, market, strict=True):
    volatility = implied_volatility(price, strike)
    print(f"strike {strike:3.0f}  call {price:7.4f}  implied volatility {volatility:.1%}")


def shape(raw):
    return jax.nn.sigmoid(raw[0]), jnp.exp(raw[1])


@jax.jit
def step(raw, state):
    gradient = jax.grad(lambda raw: jnp.mean(jnp.log(calls(*shape(raw)) / market) ** 2))(raw)
    updates, state = optimizer.update(gradient, state)
    return raw + updates, state


optimizer, raw = optax.adam(0.1, b2=0.99), jnp.array([0.0, np.log(0.2)])
state = optimizer.init(raw)
for _ in range(300):
    raw, state = step(raw, state)
beta, scale = shape(raw)
print(f"calibrated: beta {beta:.3f}, scale {scale:.3f}")
