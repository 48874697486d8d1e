"""The laws' methods on a million float64 points, against Student's t elsewhere."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import ncjax
from benchmarks.timing import heading, race, row

jax.config.update("jax_enable_x64", True)
POINTS = 10**6
rng, key = np.random.default_rng(0), jax.random.key(0)
host_x, host_p, host_df = rng.standard_t(4.3, POINTS), rng.random(POINTS), rng.uniform(3, 8, POINTS)
x, p, dfs, betas = map(jnp.asarray, (host_x, host_p, host_df, rng.uniform(0.01, 0.99, POINTS)))
LAWS = {"NC(2)": lambda beta: ncjax.NC(2, beta), "N-t": lambda beta: ncjax.NormalT(2.7, beta)}


def versus(task, peer_name, peer, ours):
    """`ours` has, by law, a function under `jit`, and perhaps the same call made eagerly."""
    flat = {(name, i): f for name, pair in ours.items() for i, f in enumerate(pair)}
    best = race({"peer": peer} | flat, rounds=5)
    for name in ours:
        times = [best.get((name, i)) for i in (0, 1)]
        cells = [
            f"{time * 1e9 / POINTS:,.1f} ({best['peer'] / time:.2g}×)" if time else ""
            for time in times
        ]
        row(task, name, *cells, f"`{peer_name}`", f"{best['peer'] * 1e9 / POINTS:,.1f}")


def calls(method, beta, points, *static):
    def call(law, points):
        return getattr(law, method)(points, *static)

    return {
        name: [functools.partial(f, make(beta), points) for f in (jax.jit(call), call)]
        for name, make in LAWS.items()
    }


def with_gradient(log_prob, shapes):
    both = jax.jit(jax.value_and_grad(lambda shapes, x: log_prob(shapes, x).sum()))
    return lambda: both(shapes, x)


logpdf, random_t = jax.jit(jax.scipy.stats.t.logpdf), jax.jit(jax.random.t)
heading("Task", "Law", "Under `jit`, ns", "Eager, ns", "Peer", "Peer's ns")
versus(
    "`log_prob`, shared",
    "jax.scipy.stats.t.logpdf",
    lambda: logpdf(x, 4.3),
    calls("log_prob", 0.3, x),
)
versus("`cdf`, shared", "stdtr", lambda: special.stdtr(4.3, host_x), calls("cdf", 0.3, x))
versus("`icdf`, shared", "stdtrit", lambda: special.stdtrit(4.3, host_p), calls("icdf", 0.3, p))
for beta in (1e-6, 0.3, 0.999999):
    versus(
        f"`sample`, β = {beta:g}",
        "standard_t",
        lambda: rng.standard_t(4.3, POINTS),
        calls("sample", beta, key, POINTS),
    )
versus(
    "`sample`, a β each", "jax.random.t", lambda: random_t(key, dfs), calls("sample", betas, key)
)
EACH = {"t": ncjax.StudentT(dfs), "NC(2)": ncjax.NC(2, betas), "N-t": ncjax.NormalT(dfs, betas)}


def at_each_point(call, points):
    return {
        name: [functools.partial(f, law, points) for f in (jax.jit(call), call)]
        for name, law in EACH.items()
    }


cdfs, icdfs = (
    at_each_point(lambda law, x: law.cdf(x), x),
    at_each_point(lambda law, p: law.icdf(p), p),
)
versus("`cdf`, a law each", "stdtr", lambda: special.stdtr(host_df, host_x), cdfs)
versus("`icdf`, a law each", "stdtrit", lambda: special.stdtrit(host_df, host_p), icdfs)
versus(
    "`log_prob` and gradient, a β each",
    "jax.scipy.stats.t.logpdf",
    with_gradient(lambda df, x: jax.scipy.stats.t.logpdf(x, df), dfs),
    {
        f"NC({n})": [with_gradient(lambda beta, x, n=n: ncjax.NC(n, beta).log_prob(x), betas)]
        for n in (1, 2)
    },
)

heading("A law at each point, under `jit`", "Law", "Time", "In units of", "Ratio")
levels = (1 + p) / 2
for name, (shortfall, _) in at_each_point(ncjax.finance.expected_shortfall, levels).items():
    best = race({"shortfall": shortfall, "icdf": icdfs[name][0]}, rounds=3)
    each, ratio = best["shortfall"] * 1e9 / POINTS, best["shortfall"] / best["icdf"]
    row("`expected_shortfall`", name, f"{each:,.0f} ns", "`icdf`", f"{ratio:.1f}")

heading("β", "Mixture, ns", "Rejection, ns", "Mixture's time as a share")
for beta in (0.01, 0.3, 0.9):
    mixture, rejection = race(
        {
            "mixture": lambda beta=beta: ncjax.random.nc1_mixture(key, beta, POINTS),
            "rejection": lambda beta=beta: ncjax.random.nc_rejection(key, 1, beta, POINTS),
        }
    ).values()
    row(
        f"{beta:g}",
        f"{mixture * 1e9 / POINTS:.0f}",
        f"{rejection * 1e9 / POINTS:.0f}",
        f"{mixture / rejection:.0%}",
    )
