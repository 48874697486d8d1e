"""The test log loss of four heads on regression sets from UCI, by the usual 20 splits.

Each .npz file in the folder holds `X`, `y`, and `test_rows` with a row for each split. The network
has one hidden layer of 50 ReLUs. It is trained on nine tenths of a split's training rows, and kept
as it was when it did best on the other tenth.
"""

import argparse
import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ncjax
from benchmarks.timing import heading, row

HEADS = {
    "normal": ("normal", None),
    "t": ("t", None),
    "NC(2)": ("nc2", None),
    "three NC(2)s": ("nc2", 3),
}
HIDDEN, BATCH, ROUNDS, STEPS_A_ROUND, RATE = 50, 100, 200, 50, 0.01


def test_loss(family, components, key, x, y, training, validation, test):
    """The mean of minus the log density on one split's test rows, in the data's units."""
    x = (x - x[training].mean(0)) / x[training].std(0)
    centre, spread = y[training].mean(), y[training].std()
    y, outputs = (y - centre) / spread, ncjax.num_parameters(family, components=components)
    first = jax.random.normal(key, (x.shape[1], HIDDEN)) / np.sqrt(x.shape[1])
    weights = first, jnp.zeros(HIDDEN), jnp.zeros((HIDDEN, outputs)), jnp.zeros(outputs)
    rate = optax.cosine_decay_schedule(RATE, ROUNDS * STEPS_A_ROUND)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def loss(weights, rows):
        raw = jax.nn.relu(x[rows] @ weights[0] + weights[1]) @ weights[2] + weights[3]
        return (
            -ncjax.from_unconstrained(family, raw, components=components).log_prob(y[rows]).mean()
        )

    def step(carry, rows):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], rows), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    def one_round(carry, key):
        carry, _ = jax.lax.scan(
            step, carry, jax.random.choice(key, training, (STEPS_A_ROUND, BATCH))
        )
        return carry, (loss(carry[0], validation), loss(carry[0], test))

    start = weights, optimizer.init(weights)
    _, (on_validation, on_test) = jax.lax.scan(one_round, start, jax.random.split(key, ROUNDS))
    return on_test[jnp.nanargmin(on_validation)] + jnp.log(spread)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path)
    heading("Data", *HEADS)
    for path in sorted(parser.parse_args().folder.glob("*.npz")):
        data, rng, cells = np.load(path), np.random.default_rng(0), []
        tests, every = data["test_rows"], np.arange(len(data["y"]))
        seen = np.array([rng.permutation(np.setdiff1d(every, test)) for test in tests])
        validation, training = np.split(seen, [seen.shape[1] // 10], axis=1)
        keys = jax.random.split(jax.random.key(0), len(tests))
        for head in HEADS.values():
            of_splits = jax.vmap(functools.partial(test_loss, *head), (0, None, None, 0, 0, 0))
            losses = jax.jit(of_splits)(
                keys, data["X"], data["y"].ravel(), training, validation, tests
            )
            cells.append(f"{losses.mean():.2f} ± {losses.std(ddof=1) / np.sqrt(len(tests)):.2f}")
        row(path.stem, *cells)


if __name__ == "__main__":
    main()
