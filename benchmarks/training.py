"""Training a perceptron with two hidden layers of 128 and one of our heads, on batches of 512."""

import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import optax

import ncjax
from benchmarks.timing import heading, race, row

# Each task's head, by the arguments of `steps`.
BASELINE = {"family": "t"}
TASKS = {
    "`t`, on `crps`": {"family": "t", "method": "crps"},
    "`nc2`, on `log_prob`": {"family": "nc2"},
    "`nc2`, on `crps`": {"family": "nc2", "method": "crps"},
    "three `nc2` parts, on `crps`": {"family": "nc2", "method": "crps", "components": 3},
    "`mv-t` in 8 dimensions, on `log_prob`": {"family": "mv-t", "dimension": 8},
}


def steps(count, family, method="log_prob", **head):
    """A function that takes this many steps, on `crps` or on minus `log_prob`."""
    rng, event = np.random.default_rng(0), [head["dimension"]] if "dimension" in head else []
    x, y = jax.device_put((rng.normal(size=(512, 32)), rng.standard_t(4, (512, *event))))
    network = eqx.nn.MLP(32, ncjax.num_parameters(family, **head), 128, 2, key=jax.random.key(0))
    (weights, rest), optimizer = eqx.partition(network, eqx.is_array), optax.adam(1e-3)
    first = weights, optimizer.init(weights)

    def loss(weights):
        laws = ncjax.from_unconstrained(family, jax.vmap(eqx.combine(weights, rest))(x), **head)
        return laws.crps(y).mean() if method == "crps" else -laws.log_prob(y).mean()

    @jax.jit
    def step(weights, state):
        updates, state = optimizer.update(jax.grad(loss)(weights), state)
        return optax.apply_updates(weights, updates), state

    def run():
        carry = first
        for _ in range(count):
            carry = step(*carry)
        return carry

    return run


def compile_seconds(task):
    """The time of a first step in a new process: the least of three."""
    code = (
        "from benchmarks import timing, training; "
        f"print(timing.seconds(training.steps(1, **{task})))"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def main():
    tasks = {"`t`, on `log_prob`": BASELINE} | TASKS
    warm = race({name: steps(20, **task) for name, task in tasks.items()})
    cold = {name: compile_seconds(task) for name, task in tasks.items()}
    heading("Head", "A step", "Over the first row's", "Compiling", "Over the first row's")
    for name in tasks:
        step, first = (times[name] / next(iter(times.values())) for times in (warm, cold))
        row(
            name,
            f"{50 * warm[name]:.2f} ms",
            f"{step:.1f}×",
            f"{cold[name]:.1f} s",
            f"{first:.1f}×",
        )


if __name__ == "__main__":
    main()
