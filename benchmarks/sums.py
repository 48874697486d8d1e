"""The 99% value at risk and shortfall of a 10-day sum for 505 fitted laws, beside simulation.

python -m benchmarks.sums [closes.csv]
"""

import sys

import jax
import numpy as np

import ncjax
from benchmarks.timing import heading, race, row, seconds, t_series
from ncjax import finance

jax.config.update("jax_enable_x64", True)
DAYS, PATHS, LEVEL, SIMULATED = 10, 10**6, 0.99, 4

if len(sys.argv) > 1:
    closes = np.genfromtxt(sys.argv[1], delimiter=",", skip_header=1)[:, 1:]
    returns = 100 * np.diff(np.log(closes), axis=0).T
else:
    returns = t_series(505, 1258)
laws, rng = ncjax.fit(returns, "nc2").distribution, np.random.default_rng(0)


def by_inversion(laws=laws, days=DAYS):
    total = ncjax.Sum(laws, days)
    return finance.value_at_risk(total, LEVEL), finance.expected_shortfall(total, LEVEL)


def by_simulation(index):
    """NC(2) by rejection from t(3), as in the paper."""
    beta, loc, scale = (float(leaf[index]) for leaf in (laws.beta, laws.loc, laws.scale))
    kept, needed = [], DAYS * PATHS
    while needed > 0:
        x = rng.standard_t(3, int(1.02 * needed) + 100) / np.sqrt(3 * (1 - beta))
        kept.append(x[rng.random(len(x)) < np.exp(-beta / 2 * x * x)])
        needed -= len(kept[-1])
    draws = np.concatenate(kept)[: DAYS * PATHS].reshape(DAYS, PATHS)
    worst = -np.partition(
        DAYS * loc + scale * draws.sum(axis=0), count := round((1 - LEVEL) * PATHS)
    )[:count]
    return worst.min(), worst.mean()


first = seconds(lambda: by_inversion(laws[0]))
times = race(
    {
        "all": by_inversion,
        "year": lambda: by_inversion(days=252),
        "one": lambda: by_inversion(laws[0]),
        "simulation": lambda: [by_simulation(index) for index in range(SIMULATED)],
        "t draws": lambda: rng.standard_t(3, (DAYS, PATHS)).sum(axis=0),
    },
    rounds=3,
)
count = len(returns)
heading("Task", "Time", "Of the simulation's", "Of t draws alone")
simulation, draws = times["simulation"] / SIMULATED * count, times["t draws"] * count
for name, days in (("all", DAYS), ("year", 252)):
    shares = (f"{times[name] / peer * DAYS / days:.2%}" for peer in (simulation, draws))
    row(f"{count} laws, {days} days", f"{times[name]:.2f} s", *shares)
row("one law", f"{times['one'] * 1e3:.1f} ms; {first:.1f} s at first", "", "")
gaps = [np.divide(by_simulation(i), np.array(by_inversion(laws[i]))) - 1 for i in range(SIMULATED)]
print(f"\nThe simulation takes {simulation:.0f} s, and differs by up to {np.abs(gaps).max():.1%}.")
