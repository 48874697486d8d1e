"""The long-only portfolio of ten stocks with the least expected shortfall, by gradient descent.

    python examples/least_shortfall.py [closes.csv]

The file has a date and then a column of closes for each stock, of which the first ten are taken.
Without one, the returns are simulated.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ncjax

jax.config.update("jax_enable_x64", True)
STOCKS, LEVEL = 10, 0.99

if len(sys.argv) > 1:
    table = np.genfromtxt(sys.argv[1], delimiter=",", names=True, usecols=range(1, STOCKS + 1))
    names, closes = table.dtype.names, np.array(table.tolist())
    returns = 100 * (closes[1:] / closes[:-1] - 1)  # Simple returns, which add up in a portfolio.
else:
    rng, names = np.random.default_rng(0), "ABCDEFGHIJ"
    normal = rng.normal(size=(1250, 1)) + rng.normal(size=(1250, STOCKS)) * np.linspace(
        0.7, 2, STOCKS
    )
    returns = normal / np.sqrt(rng.chisquare(5, (1250, 1)) / 5)
returns = returns[~np.isnan(returns).any(axis=1)]
law = ncjax.fit(returns, "mv-normal-t").distribution


def shortfall(logits):
    return ncjax.finance.expected_shortfall(law.project(jax.nn.softmax(logits)), LEVEL)


@jax.jit
def step(logits, state):
    value, gradient = jax.value_and_grad(shortfall)(logits)
    updates, state = optimizer.update(gradient, state)
    return logits + updates, state, value


def historical(weights):
    losses = np.sort(-returns @ np.asarray(weights))
    return losses[int(LEVEL * len(losses)) :].mean()


optimizer, logits = optax.adam(0.1), jnp.zeros(STOCKS)
logits, state, equal = step(logits, optimizer.init(logits))
for _ in range(400):
    logits, state, least = step(logits, state)
weights = jax.nn.softmax(logits)
print("  ".join(f"{name} {weight:.0%}" for name, weight in zip(names, weights, strict=True)))
for name, value, held in (("equal", equal, np.full(STOCKS, 1 / STOCKS)), ("these", least, weights)):
    print(f"{name} weights: shortfall {value:.2f}%, and {historical(held):.2f}% in the data")
