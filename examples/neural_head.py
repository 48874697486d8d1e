"""A network with an NC(2) head against one with a Gaussian head, on noisy, fat-tailed data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import ncjax

rng = np.random.default_rng(0)
x = rng.uniform(-3, 3, (4000, 1))
y = np.sin(2 * x[:, 0]) + (0.1 + 0.15 * np.abs(x[:, 0])) * rng.standard_t(3, 4000)
train, held_out = (x[:2000], y[:2000]), (x[2000:], y[2000:])
optimizer = optax.adam(optax.cosine_decay_schedule(0.01, 1500))


def loss(network, family, x, y):
    return -jnp.mean(ncjax.from_unconstrained(family, jax.vmap(network)(x)).log_prob(y))


@eqx.filter_jit
def step(network, state, family):
    updates, state = optimizer.update(eqx.filter_grad(loss)(network, family, *train), state)
    return eqx.apply_updates(network, updates), state


scores = {}
for family in ("normal", "nc2"):
    network = eqx.nn.MLP(1, ncjax.num_parameters(family), 24, 2, jnp.tanh, key=jax.random.key(0))
    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(1500):
        network, state = step(network, state, family)
    scores[family] = -float(loss(network, family, *held_out))
    print(f"{family}: held-out log-likelihood {scores[family]:.3f} a point")
