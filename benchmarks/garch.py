"""GARCH fits with standard errors: against `arch` and `scivol`, from a new process, and at scale.

`scivol` is timed if it is installed. With --closes, a CSV of prices is timed too.
"""

import argparse
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np
import pandas as pd
from arch import arch_model

import ncjax
from benchmarks.timing import heading, own_memory, race, row, seconds, watch

PEERS = ["arch", "scivol"] if importlib.util.find_spec("scivol") else ["arch"]
# The peers fit one series at a time, so a few give their rate.
PEER_SERIES = 32


def simulated(count, length, seed=0):
    """Series with t(4…9) shocks, an arch of 0.04 to 0.12 and a persistence of 0.95 to 0.995."""
    rng = np.random.default_rng(seed)
    ranges = (4, 9), (0.04, 0.12), (0.95, 0.995)
    (df, arch, persistence), h = (rng.uniform(*ends, count) for ends in ranges), 1.0
    y = rng.standard_t(df, (length, count)) * np.sqrt((df - 2) / df)
    for e in y:
        e *= np.sqrt(h)
        h = 1 - persistence + arch * e * e + (persistence - arch) * h
    return np.ascontiguousarray(y.T + 0.03)


def by_arch(y):
    return [arch_model(s, dist="t").fit(disp="off", cov_type="classic").std_err for s in y]


def by_scivol(y):
    """It has no constant mean, so the sample's is removed."""
    from scivol import GARCH, StudentT

    return [(GARCH(1, 1) + StudentT()).fit(s - s.mean()).std_errors for s in y]


def against_peers(name, y):
    few = y[:: len(y) // PEER_SERIES][:PEER_SERIES]
    calls = {family: functools.partial(ncjax.garch.fit, y, family) for family in ("t", "nc2")}
    calls["arch"] = lambda: len(by_arch(few))
    if "scivol" in PEERS:
        calls["scivol"] = lambda: len(by_scivol(few))
    times = race(calls, 3)
    peers = [times[peer] / len(few) for peer in PEERS]
    for family in ("t", "nc2"):
        own = times[family] / len(y)
        ratios = (f"{peer / own:.1f}× ({1e3 * peer:.1f} ms)" for peer in peers)
        row(name, f"`{family}`", f"{1e3 * own:.2f}", *ratios)


def first_calls(family):
    """In this process: the first fit, one of another length, and that again."""
    y = simulated(1, 2000)[0]
    calls = (functools.partial(ncjax.garch.fit, part, family) for part in (y, y[9:], y[9:]))
    print(*map(seconds, calls))


def in_new_processes():
    heading("One series of 2,000", "Cold", "Cached", "A new length", "Warm")
    for family in ("t", "nc2"):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "benchmarks.garch", "--first", family]
            environment = os.environ | {"NCJAX_CACHE_DIR": folder}
            cold, (cached, new, warm) = (
                [*map(float, subprocess.check_output(command, env=environment).split())]
                for _ in range(2)
            )
        later = (f"{1e3 * each:.1f} ms" for each in (new, warm))
        row(f"`{family}`", f"{cold[0]:.1f} s", f"{cached:.2f} s", *later)


def growth():
    """The same days, more of them or for longer, so that the searches are alike."""
    base = simulated(512, 2000)
    heading("Series × days", "Time", "Against linear", "Memory beyond the data")
    for repeats in ((1, 1), (10, 1), (1, 10)):
        y = np.tile(base, repeats)
        time.sleep(0.1)
        before = own_memory()
        elapsed, peak = watch(functools.partial(ncjax.garch.fit, y, "t"))
        if repeats == (1, 1):
            least = elapsed = min(
                elapsed, *race({0: lambda: ncjax.garch.fit(base, "t")}, 3).values()
            )
        share = elapsed / least / np.prod(repeats)
        size = " × ".join(f"{length:,}" for length in y.shape)
        row(size, f"{elapsed:.2f} s", f"{share:.2f}×", f"{(peak - before) / 1e6:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--closes", help="a CSV with dates in its first column")
    parser.add_argument("--first", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.first:
        return first_calls(options.first)
    warnings.simplefilter("ignore")
    heading("Data", "Shocks", "ms a series", *(f"Against `{peer}`" for peer in PEERS))
    against_peers("512 × 2,000, simulated", simulated(512, 2000))
    if options.closes:
        closes = pd.read_csv(options.closes, index_col=0).dropna(axis=1).to_numpy().T
        y = 100 * np.diff(np.log(closes))
        against_peers(f"{len(y)} × {y.shape[1]:,}, stocks", y)
    growth()
    in_new_processes()


if __name__ == "__main__":
    main()
