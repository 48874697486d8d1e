"""The volatility smile of NC(2), and its β recovered from prices by gradient descent.

    python examples/option_smile.py [chain.csv SPOT DAYS]

Given a chain with the columns strike, bid.c, ask.c, bid.p and ask.p, and the calendar days to its
expiry, it also calibrates three laws to that.
"""

import sys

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


def calibrate_to_a_chain(path, spot, days):
    """The root mean square error of each model, on the quoted options that are out of the money."""
    chain = np.genfromtxt(path, delimiter=",", names=True, deletechars="")
    chain = chain[(chain["bid.c"] > 0) & (chain["bid.p"] > 0)]
    strike, maturity, trading_days = chain["strike"], days / 365, round(days * 252 / 365)
    call, put = ((chain[f"bid.{kind}"] + chain[f"ask.{kind}"]) / 2 for kind in "cp")
    # Parity, call − put = asset − discount·strike, gives the rate and the spot less its dividends.
    slope, asset = np.polyfit(strike, call - put, 1)
    rate, is_put = -np.log(-slope) / maturity, strike < spot
    quotes = np.where(is_put, put, call)

    def errors(law):
        calls = ncjax.finance.european_option(law, asset, strike, rate, maturity)
        return np.asarray(calls) - is_put * (asset + slope * strike) - quotes

    def skewed(beta, left, right):
        return ncjax.TwoPiece(ncjax.NC(2, beta), left, right)

    # Each has its parameters' starts, and lower bounds. A tiny β would make E[exp X] huge.
    models = {
        "Black-Scholes": (lambda scale: ncjax.NC(2, 1.0, scale=scale), [0.06], [1e-4]),
        "two-piece NC(2)": (skewed, [0.1, 0.1, 0.05], [1e-3, 1e-4, 1e-4]),
        f"sum of {trading_days} two-piece days": (
            lambda *shape: ncjax.Sum(skewed(*shape), trading_days),
            [0.01, 0.015, 0.005],
            [1e-5, 1e-4, 1e-4],
        ),
    }
    print(f"{len(strike)} strikes, with a mean quote of {quotes.mean():.2f}")
    found = {}
    for name, (law, start, least) in models.items():
        best = optimize.least_squares(
            lambda logs, law=law: errors(law(*np.exp(logs))),
            np.log(start),
            bounds=(np.log(least), 0),
            diff_step=1e-6,
        )
        found[name] = np.sqrt(np.mean(best.fun**2))
        print(f"{name:26} error {found[name]:.3f}  parameters {np.exp(best.x).round(5)}")
    return found


if len(sys.argv) > 1:
    pricing_errors = calibrate_to_a_chain(sys.argv[1], *map(float, sys.argv[2:]))
