"""Regressions, a multivariate fit and a neural head, each against its peer.

The data are simulated, unless a CSV file of daily closes is given, with a column for each stock.
"""

import contextlib
import io
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import linalg, optimize, special
from statsmodels.miscmodels.tmodel import TLinearModel

import ncjax
from benchmarks.timing import heading, race, row, t_series
from benchmarks.training import steps

FOR_STATSMODELS, DIMENSION, TOLERANCE = 10, 100, 1e-8
rng = np.random.default_rng(0)


def load_returns():
    if sys.argv[1:]:
        return 100 * np.log(pd.read_csv(sys.argv[1], index_col=0)).diff().to_numpy()[1:].T
    return (t_series(505, 1258) + rng.normal(size=1258)) * np.sqrt(7 / rng.chisquare(7, 1258))


def numpy_em(y):
    """A multivariate t by EM, with df maximising the likelihood itself at each step (ECME)."""
    (n, p), loc, scatter, last = y.shape, y.mean(axis=0), np.cov(y.T), -np.inf
    while True:
        factor = np.linalg.cholesky(scatter)
        squares = np.sum(linalg.solve_triangular(factor, (y - loc).T, lower=True) ** 2, axis=0)

        def loss(df, squares=squares):
            constant = (
                special.gammaln((df + p) / 2) - special.gammaln(df / 2) - p / 2 * np.log(df * np.pi)
            )
            return (df + p) / 2 * np.log1p(squares / df).sum() - n * constant

        best = optimize.minimize_scalar(loss, bounds=(0.5, 200))
        likelihood = -best.fun - n * np.log(np.diag(factor)).sum()
        if likelihood - last < TOLERANCE:
            return likelihood
        last, weights = likelihood, (best.x + p) / (best.x + squares)
        loc = weights @ y / weights.sum()
        scatter = (y - loc).T * weights @ (y - loc) / n


def by_statsmodels(stocks, market):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        design = np.column_stack([np.ones_like(market), market])
        return [TLinearModel(y, design).fit(method="bfgs", disp=False).params for y in stocks]


heading("Task", "ncjax", "Peer", "Peer's time", "Speed-up")
with jax.enable_x64(True):
    returns = load_returns()
    market, complete = np.nanmean(returns, axis=0), returns[~np.isnan(returns).any(axis=1)]
    ours, peer = race(
        {
            "ours": lambda: ncjax.fit(returns, "nc2", covariates=market),
            "peer": lambda: by_statsmodels(complete[:FOR_STATSMODELS], market),
        }
    ).values()
    peer *= len(returns) / FOR_STATSMODELS
    row(
        f"{len(returns)} one-factor regressions",
        f"{ours:.3f} s",
        "`TLinearModel`",
        f"{peer:.1f} s",
        f"{peer / ours:.0f}×",
    )

    stocks = complete[:DIMENSION].T.copy()
    assert ncjax.fit(stocks, "mv-normal-t").log_likelihood > numpy_em(stocks) - 1e-5
    ours, peer = race(
        {"ours": lambda: ncjax.fit(stocks, "mv-normal-t"), "peer": lambda: numpy_em(stocks)},
        rounds=3,
    ).values()
    row(
        f"`mv-normal-t` on {DIMENSION} stocks",
        f"{ours:.3f} s",
        "NumPy EM for a t",
        f"{peer:.2f} s",
        f"{peer / ours:.1f}×",
    )

ours, peer = race({family: steps(100, family) for family in ("nc2", "t")}, rounds=30).values()
row(
    "A training step with an `nc2` head",
    f"{ours * 1e4:.0f} µs",
    "a `t` head",
    f"{peer * 1e4:.0f} µs",
    f"{peer / ours:.2f}×",
)
