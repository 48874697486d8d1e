"""`fit` against SciPy's `t.fit` in a loop, and against `vmap` over `optax.lbfgs`."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import ncjax
from benchmarks.peer_lbfgs import minimise
from benchmarks.timing import heading, race, row, t_series

jax.config.update("jax_enable_x64", True)
SERIES, LENGTH = 4096, 2500
# The peers are timed on a part of the series, or a round would take minutes.
FOR_SCIPY, FOR_LBFGS = 32, 256
FAMILIES = ("nc1", "nc2", "t", "normal-t", "two-piece-nc1", "two-piece-nc2")


@jax.jit
@jax.vmap
def lbfgs(y):
    def loss(p):
        return -jnp.mean(jax.scipy.stats.t.logpdf(y, jnp.exp(p[2]), p[0], jnp.exp(p[1])))

    start = jnp.array([jnp.mean(y), jnp.log(0.8 * jnp.std(y)), np.log(5.0)])
    return minimise(loss, start)


data = t_series(SERIES, LENGTH)
spoiled = data.copy()
spoiled[::100, :1500] = 0
fits = {family: functools.partial(ncjax.fit, data, family) for family in FAMILIES}
assert all(function().converged.all() for function in fits.values())
peers = {
    "scipy": lambda: [stats.t.fit(y) for y in data[:FOR_SCIPY]],
    "lbfgs": lambda: lbfgs(data[:FOR_LBFGS]),
}
with warnings.catch_warnings(action="ignore"):
    spoiled_fits = {
        (family, "spoiled"): functools.partial(ncjax.fit, spoiled, family) for family in FAMILIES
    }
    best = race(fits | peers | spoiled_fits, rounds=4)

by_scipy, by_lbfgs = best["scipy"] / FOR_SCIPY, best["lbfgs"] / FOR_LBFGS
heading("Family", "µs a series", "Against SciPy", "Against L-BFGS", "With 1% degenerate")
for family in FAMILIES:
    each, slowdown = best[family] / SERIES, best[family, "spoiled"] / best[family]
    row(
        f"`{family}`",
        f"{each * 1e6:.0f}",
        f"{by_scipy / each:,.0f}×",
        f"{by_lbfgs / each:.0f}×",
        f"{slowdown:.2f}× the time",
    )
print(f"\nSciPy: {by_scipy * 1e6:,.0f} µs a series. L-BFGS: {by_lbfgs * 1e6:,.0f} µs.")
