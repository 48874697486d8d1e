"""A user's AR(1) in bulk, against a SciPy loop and `vmap` over `optax.lbfgs` on its likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, signal, special

import ncjax
from benchmarks.peer_lbfgs import minimise
from benchmarks.timing import heading, race, row, t_series

jax.config.update("jax_enable_x64", True)
SERIES, LENGTH = 2000, 1000
# The peers are timed on a part of the series, or a round would take minutes.
FOR_SCIPY, FOR_LBFGS = 40, 256

AR1 = ncjax.Model(
    lambda p, x, last: ncjax.NC(2, p["beta"], p["mu"] + p["phi"] * (last - p["mu"]), p["scale"]),
    init=lambda y, x: {"mu": jnp.nanmedian(y), "phi": 0.0, "scale": jnp.nanstd(y), "beta": 0.3},
    bounds={"phi": (-1, 1), "scale": (0, None), "beta": (0, 1)},
    initial_state=lambda p: p["mu"],
    next_state=lambda p, last, y, x: y,
)


def by_scipy(y):
    """The same likelihood in NumPy, with NC(2)'s normaliser in closed form. It gives no errors."""

    def loss(values):
        mu, phi, scale, beta = values
        square = ((y - mu - phi * np.append(0, y[:-1] - mu)) / scale) ** 2
        alpha = beta / (1 - beta)
        mass = np.pi / 2 * (1 - alpha) * special.erfcx(np.sqrt(alpha / 2)) + np.sqrt(
            np.pi * alpha / 2
        )
        terms = beta * square / 2 + 2 * np.log1p((1 - beta) * square)
        return terms.sum() + len(y) * np.log(scale * mass / np.sqrt(1 - beta))

    bounds = [(None, None), (-1, 1), (1e-6, None), (0, 0.999)]
    return -optimize.minimize(loss, [np.median(y), 0, y.std(), 0.3], bounds=bounds).fun


@jax.jit
@jax.vmap
def by_lbfgs(y):
    """Without a scan, which an AR(1) of complete series does not need. It gives no errors."""

    def loss(p):
        mu, phi, scale, beta = p[0], jnp.tanh(p[1]), jnp.exp(p[2]), jax.nn.sigmoid(p[3])
        return -ncjax.NC(2, beta, mu + phi * jnp.append(0, y[:-1] - mu), scale).log_prob(y).mean()

    return minimise(loss, jnp.array([jnp.median(y), 0, jnp.log(y.std()), special.logit(0.3)]))


data = 10 + signal.lfilter([1], [1, -0.6], t_series(SERIES, LENGTH))
result = ncjax.fit(data, AR1)
gains = np.asarray(result.log_likelihood)[:FOR_SCIPY] - [by_scipy(y) for y in data[:FOR_SCIPY]]
assert result.converged.all()
assert -1e-6 < gains.min() <= np.median(gains) < 1e-3
best = race(
    {
        ("`ncjax.fit`", SERIES): lambda: ncjax.fit(data, AR1),
        ("SciPy's L-BFGS-B in a loop", FOR_SCIPY): lambda: [by_scipy(y) for y in data[:FOR_SCIPY]],
        ("`vmap` over `optax.lbfgs`", FOR_LBFGS): lambda: by_lbfgs(data[:FOR_LBFGS]),
    },
    rounds=3,
)
heading("Fitted by", "µs a series", "Over ncjax's")
each = {name: seconds / count for (name, count), seconds in best.items()}
for name, seconds in each.items():
    row(name, f"{seconds * 1e6:,.0f}", f"{seconds / each['`ncjax.fit`']:.1f}×")
