"""A book's risk on a CSV of closing prices: its speed, its forecasts, and `arch`'s likelihood."""

import argparse
import resource
import time
import warnings

import jax
import numpy as np
import pandas as pd
from arch import arch_model
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

import ncjax
from benchmarks.garch_stocks import ARCH_NAMES, STEP, WINDOW, row, table
from ncjax import finance, garch

LEVEL = 0.99


def median_time(function, repeats):
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return times[0], np.median(times[1:])


def speed(returns):
    past, today, book = returns[:-1], returns.iloc[-1], pd.Series(1.0, returns.columns)
    forecaster, key = garch.Forecaster(garch.fit(past), past), jax.random.key(0)
    calls = {
        "an update and one day's risk": (lambda: forecaster.update(today).risk(book), 30),
        "ten days on 10,000 paths": (lambda: forecaster.risk(book, horizon=10, key=key), 5),
    }
    table(f"{returns.shape[1]} series", "First", "Median")
    for name, (call, repeats) in calls.items():
        row(name, *(f"{1000 * seconds:,.0f} ms" for seconds in median_time(call, repeats)))
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB")


def forecasts(returns):
    """Every method sees the last WINDOW days or more, and none sees its own day."""
    returns = returns.dropna(axis=1)
    count = returns.shape[1]
    # The long side is the half that was more volatile in the first window.
    is_long = returns[:WINDOW].std().rank() > count / 2
    books = pd.DataFrame({"equal": 1 / count, "long-short": (2 * is_long - 1) / count}).T
    gains, ours = returns @ books.T, []
    for first in range(WINDOW, len(returns), STEP):
        seen = returns[first - WINDOW : first]
        forecaster = garch.Forecaster(garch.fit(seen, "nc2", leverage=True), seen)
        for _, today in returns[first : first + STEP].iterrows():
            ours.append(forecaster.risk(books, LEVEL).value_at_risk)
            forecaster = forecaster.update(today)
    unseen, windows = gains[WINDOW:], sliding_window_view(gains[:-1], WINDOW, axis=0)
    own = garch.walk_forward(gains, "nc2", leverage=True, window=WINDOW, step=STEP)
    smoothed = (gains**2).ewm(alpha=0.06).mean().shift()
    methods = {
        "`Forecaster`": np.array(ours),
        "`walk_forward` on the book's own return": finance.value_at_risk(own, LEVEL),
        "RiskMetrics": stats.norm.ppf(LEVEL) * np.sqrt(smoothed),
        "historical simulation": -np.quantile(windows, 1 - LEVEL, axis=-1),
    }
    print(f"\n{count} series, {len(unseen)} days")
    figures = "exceedances", "quantile loss"
    table("Method", *(f"{book.capitalize()}: {name}" for book in books.index for name in figures))
    for name, at_risk in methods.items():
        test = finance.backtest(unseen, value_at_risk=at_risk, level=LEVEL)
        pairs = zip(test.exceedances, test.quantile_loss, strict=True)
        row(name, *(cell for hits, loss in pairs for cell in (hits, f"{loss:.5f}")))


def backcast(returns):
    returns = returns.dropna(axis=1).iloc[:, :50]
    peers = [arch_model(y, dist="t").fit(disp="off") for _, y in returns.items()]
    estimates = pd.DataFrame([peer.params for peer in peers]).rename(columns=ARCH_NAMES)
    # `arch` can pass a persistence of 1 by its optimiser's tolerance, which `fixed` would refuse.
    starts = garch.fit(returns, "t", start="backcast").params["start"]
    given = {name: column.to_numpy() for name, column in estimates.items()}
    model = garch.Garch(ncjax.StudentT(given.pop("df")), **given, start=starts)
    gaps = np.asarray(model.log_prob(returns)) - [peer.loglikelihood for peer in peers]
    print(f"\nAt `arch`'s estimates, the log-likelihoods differ by at most {abs(gaps).max():.1e}")


def main():
    parts = {part.__name__: part for part in (speed, forecasts, backcast)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("closes", help="a CSV with dates in its first column")
    parser.add_argument("--only", choices=list(parts))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    prices = pd.read_csv(options.closes, index_col=0, parse_dates=True)
    for name in [options.only] if options.only else parts:
        parts[name](100 * np.log(prices).diff()[1:])


if __name__ == "__main__":
    main()
