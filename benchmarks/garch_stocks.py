"""GARCH on a CSV of closing prices: the quality of its maxima, and of its forecasts. No timing."""

import argparse
import itertools
import warnings

import jax
import numpy as np
import pandas as pd
from arch import arch_model
from numpy.lib.stride_tricks import sliding_window_view

import ncjax
from ncjax import finance, garch

FAMILIES = ("normal", "t", "nc2", "normal-t")
# A loss of log-likelihood below this is the same maximum.
SAME = 0.01
# Starts, as garch and the share of the rest that arch takes.
GRID = list(itertools.product((0.02, 0.4, 0.75, 0.92, 0.975, 0.993, 0.999), (0.15, 0.7)))
# Two years are fitted, and serve for the next quarter.
WINDOW, STEP = 500, 63
ARCH_NAMES = {"mu": "mu", "omega": "omega", "alpha[1]": "arch", "beta[1]": "garch"}
ARCH_NAMES |= {"gamma[1]": "leverage", "nu": "df"}


def table(*header):
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def likelihood_at_archs_estimate(y, family, leverage):
    """Our likelihood there, or NaN if that breaks our constraints by more than rounding."""
    params = arch_model(y[~np.isnan(y)], o=int(leverage), dist=family).fit(disp="off").params
    given = {"leverage": 0.0} | {ARCH_NAMES[name]: value for name, value in params.items()}
    df, reaction = given.pop("df", 200), given["arch"] + given["leverage"]
    persistence = given["arch"] + given["leverage"] / 2 + given["garch"]
    if persistence > 1 + 1e-8 or reaction < -1e-8 or df > 200 or given["omega"] <= 0:
        return np.nan
    given["leverage"] = max(given["leverage"], -given["arch"])
    shock = ncjax.StudentT(df) if family == "t" else ncjax.NC(1, 1.0)
    return garch.Garch(shock, **given, start=np.nanmean((y - given["mu"]) ** 2)).log_prob(y)


def maxima(returns):
    versus_arch = "`arch` is comparable", "Ours is worse", "Ours is better"
    table("Model", "Converged", "On a bound", "Below the best of 14 starts", *versus_arch)
    for family, leverage in itertools.product(FAMILIES[:3], (False, True)):
        result = garch.fit(returns, family, leverage=leverage)
        found, best = np.asarray(result.log_likelihood), -np.inf
        for decay, share in GRID:
            init = {"garch": decay, "arch": share * (1 - decay), "leverage": 0.0}
            init = {name: init[name] for name in init if name in result.params}
            other = garch.fit(returns, family, leverage=leverage, init=init)
            best = np.fmax(best, np.where(other.converged, other.log_likelihood, np.nan))
        cells = [""] * len(versus_arch)
        if family != "nc2":
            gain = found - [likelihood_at_archs_estimate(y, family, leverage) for y in returns]
            cells = np.sum(~np.isnan(gain)), np.sum(gain < -SAME), np.sum(gain > SAME)
        missed = f"{np.sum(best - found > SAME)}, by at most {np.max(best - found):.2f}"
        bound = np.sum(result.status == ncjax.Status.BOUNDARY)
        row(f"`{result.family}`", np.sum(result.converged), bound, missed, *cells)


def forecasts(returns):
    """Every model is scored on the same days, none of which its fit saw."""
    complete = returns[~np.isnan(returns).any(axis=1)]
    spans = sliding_window_view(complete, WINDOW + STEP, axis=1)[:, ::STEP]
    seen, unseen = spans[..., :WINDOW], spans[..., WINDOW:]
    print(f"\n{len(complete)} series, {unseen[0].size} days each")

    def end_to_end(leaf):
        return np.broadcast_to(leaf, unseen.shape).reshape(len(complete), -1)

    levels = {0.99: "99%", 0.999: "99.9%"}
    figures = [f"{name}, {at}" for name in ("Exceeded", "Quantile loss") for at in levels.values()]
    table("Variance", "Shocks", *figures, "Rejected", "Log score", "Its median")
    for is_garch, family in itertools.product((False, True), FAMILIES):
        result = (garch.fit if is_garch else ncjax.fit)(seen, family)
        assert result.converged.all()
        laws = result.distribution
        laws = laws.predict(spans)[..., WINDOW:-1] if is_garch else laws[..., None]
        laws = jax.tree.map(end_to_end, laws)
        tests = [finance.backtest(end_to_end(unseen), laws, level) for level in levels]
        row(
            "GARCH" if is_garch else "constant",
            f"`{family}`",
            *(f"{100 * test.exceedances.sum() / test.n_obs.sum():.3f}%" for test in tests),
            *(f"{test.quantile_loss.mean():.5f}" for test in tests),
            f"{100 * np.mean(tests[0].coverage_p < 0.05):.0f}%",
            *(f"{average(tests[0].log_score):.4f}" for average in (np.mean, np.median)),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("closes", help="a CSV with dates in its first column")
    parser.add_argument("--only", choices=("maxima", "forecasts"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    returns = 100 * np.diff(np.log(pd.read_csv(options.closes, index_col=0).to_numpy().T))
    for part in (maxima, forecasts):
        if options.only in (None, part.__name__):
            part(returns)


if __name__ == "__main__":
    main()
