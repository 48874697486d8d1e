"""Training a perceptron with two hidden layers of 128 and one of our heads, on batches of 512."""

import equinox as eqx
import jax
import numpy as np
import optax

import ncjax


def hundred_steps(family, member="log_prob"):
    """A function that takes them, on `crps` or on minus `log_prob`, in JAX's default dtype."""
    rng = np.random.default_rng(0)
    x, y = jax.device_put((rng.normal(size=(512, 32)), rng.standard_t(4, 512)))
    network, optimizer = eqx.nn.MLP(32, 3, 128, 2, key=jax.random.key(0)), optax.adam(1e-3)
    weights, rest = eqx.partition(network, eqx.is_array)

    def loss(weights):
        laws = ncjax.from_unconstrained(family, jax.vmap(eqx.combine(weights, rest))(x))
        return laws.crps(y).mean() if member == "crps" else -laws.log_prob(y).mean()

    @jax.jit
    def step(weights, state):
        updates, state = optimizer.update(jax.grad(loss)(weights), state)
        return optax.apply_updates(weights, updates), state

    def run():
        carry = weights, optimizer.init(weights)
        for _ in range(100):
            carry = step(*carry)
        return carry

    return run
