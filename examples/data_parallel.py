"""Train a network with an NC(2) head on every device at once.

The batch is split among the devices, and the weights are copied to each. Nothing else changes: the
head's densities and scores are computed where their rows lie. To try it on a CPU, set
XLA_FLAGS=--xla_force_host_platform_device_count=2.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ncjax

STEPS, ROWS_ON_A_DEVICE, HIDDEN = 400, 512, 32


def true_laws(x):
    return ncjax.NC(2, 0.1, loc=np.sin(2 * x), scale=0.3 + 0.2 * x**2)


def predicted_laws(weights, x):
    hidden = jnp.tanh(x[:, None] * weights["slopes"][None] + weights["offsets"][None])
    return ncjax.from_unconstrained("nc2", hidden @ weights["output"])


def loss(weights, x, y):
    return -predicted_laws(weights, x).log_prob(y).mean()


def main():
    rng, optimizer = np.random.default_rng(0), optax.adam(0.02)
    x = rng.uniform(-2, 2, ROWS_ON_A_DEVICE * jax.device_count())
    y = np.asarray(true_laws(x).sample(jax.random.key(0)))
    best = -np.mean(true_laws(x).log_prob(y))

    @jax.jit
    def step(weights, state, x, y):
        value, gradient = jax.value_and_grad(loss)(weights, x, y)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("batch",))):
        x, y = jax.device_put((x, y), jax.P("batch"))
        weights = {
            "slopes": rng.normal(size=HIDDEN),
            "offsets": rng.normal(size=HIDDEN),
            "output": np.zeros((HIDDEN, ncjax.num_parameters("nc2"))),
        }
        weights = jax.device_put(weights, jax.P())
        state = optimizer.init(weights)
        for _ in range(STEPS):
            weights, state, value = jax.block_until_ready(step(weights, state, x, y))
    print(
        f"On {jax.device_count()} devices, the loss is {value:.3f}; the true laws' is {best:.3f}."
    )
    return float(value), float(best)


if __name__ == "__main__":
    main()
