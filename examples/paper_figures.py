"""Redraw the paper's three figures: `python examples/paper_figures.py [OUT.png]`."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import ncjax

jax.config.update("jax_enable_x64", True)
figure, (densities, nearest, kurtosis) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

x, betas = np.linspace(-5, 5, 401), np.array([0, 0.1, 0.3, 0.6, 1])
densities.plot(x, ncjax.NC(1, betas).prob(x[:, None]), label=[f"β = {beta:g}" for beta in betas])
densities.set(title="NC(1), from Cauchy to normal", xlabel="x", ylabel="density")
densities.legend(frameon=False)

student, grid = ncjax.StudentT(5), np.linspace(-60, 60, 2401)
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 600))


def law_at(raw):
    return ncjax.NC(1, jax.nn.sigmoid(raw[0]), scale=jnp.exp(raw[1]))


def squared_hellinger(raw):
    return 1 - jnp.trapezoid(
        jnp.exp((law_at(raw).log_prob(grid) + student.log_prob(grid)) / 2), grid
    )


@jax.jit
def step(raw, state):
    updates, state = optimizer.update(jax.grad(squared_hellinger)(raw), state)
    return raw + updates, state


raw = jnp.zeros(2)
state = optimizer.init(raw)
for _ in range(600):
    raw, state = step(raw, state)
law = law_at(raw)
print(
    f"nearest to t(5): beta {law.beta:.4f}, scale {law.scale:.3f}, "
    f"kurtosis {law.excess_kurtosis():.3f}"
)
nearest.plot(x, student.prob(x), label="t(5)")
nearest.plot(x, law.prob(x), "--", label=f"NC(1)\nβ = {law.beta:.3f}\nscale {law.scale:.3f}")
nearest.set(title="t(5) and its nearest NC(1)", xlabel="x", ylabel="density")
nearest.legend(frameon=False)

betas = np.linspace(0.01, 1, 200)
kurtosis.plot(
    betas,
    ncjax.NormalT(np.array([1, 3, 5]), betas[:, None]).excess_kurtosis(),
    label=["NC(1)", "NC(2)", "NC(3)"],
)
kurtosis.set(title="Kurtosis against β", xlabel="β", ylabel="excess kurtosis")
kurtosis.legend(frameon=False)
figure.savefig(sys.argv[1] if sys.argv[1:] else "paper_figures.png", dpi=110)
