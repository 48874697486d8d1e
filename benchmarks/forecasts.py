"""Log scores on unseen days, and what `predictive` and `window` cost.

    python -m benchmarks.forecasts [PRICES.csv]

The file has dates in its first column, and a stock's closes in each other. Without one, the returns
are simulated. The manual's figures are for the 470 complete stocks of a panel of the S&P 500.
"""

import resource
import sys
import warnings

import jax
import numpy as np
import pandas as pd

import ncjax
from benchmarks.timing import heading, race, row, seconds, t_series

SPLITS = {
    "the first 750 returns; the rest": (np.s_[:750], np.s_[750:]),
    "every other day; the days between": (np.s_[::2], np.s_[1::2]),
    "returns 250–499; 500–749": (np.s_[250:500], np.s_[500:750]),
}


def read_returns():
    """In per cent, (days, stocks)."""
    if len(sys.argv) < 2:
        return pd.DataFrame(t_series(470, 1258).T)
    prices = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True).dropna(axis=1)
    return 100 * np.log(prices).diff().iloc[1:]


def windows(returns):
    ncjax.fit(returns.iloc[:500], "nc2")
    found = []
    time = seconds(lambda: found.append(ncjax.fit(returns, "nc2", window=500)))
    frame = found[0].to_frame()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    heading("Windows of 500 days", "Seconds", "The process's peak memory, with `to_frame`")
    row(f"{len(frame):,}", f"{time:.1f}", f"{peak / 1e6:.0f} MB")


def scores(returns):
    heading("Fitted on; scored on", "NC(2), fitted", "NC(2), `predictive`", "t, `predictive`")
    for label, (seen, unseen) in SPLITS.items():
        past, future = returns.iloc[seen], returns.iloc[unseen].to_numpy()
        laws = [ncjax.fit(past, family).distribution for family in ("t", "nc2")]
        laws += [ncjax.predictive(past, family) for family in ("nc2", "t")]
        base, *others = (np.asarray(law.log_prob(future)).sum(axis=0) for law in laws)
        gains = [score - base for score in others]
        row(label, *(f"{gain.mean():+.2f} ({gain.min():,.1f})" for gain in gains))


def cost(returns):
    heading("Data", "`fit`, ms", "`predictive`, ms", "Ratio")
    for data in (returns.iloc[:750], returns.iloc[250:500], returns.iloc[:, :1]):
        fit, predictive = race(
            {f: lambda f=f, data=data: f(data, "nc2") for f in (ncjax.fit, ncjax.predictive)}
        ).values()
        label = f"{data.shape[1]} series of {len(data)}"
        row(label, f"{1e3 * fit:.1f}", f"{1e3 * predictive:.1f}", f"{predictive / fit:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", ".* series failed to fit")
    panel = read_returns()
    for part in (windows, scores, cost):  # The peak memory is the first's alone.
        part(panel)
