"""What a user waits for: first calls in new processes, beside an earlier revision and SciPy.

    python -m benchmarks.waiting [--baseline REVISION] [--closes FILE.csv] [--rounds N] [PART ...]

Each figure is a median over the rounds, which take the contenders in turn. Imports are timed apart.
"""

import argparse
import contextlib
import json
import os
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.timing import heading, row, t_series

ROOT = pathlib.Path(__file__).parents[1]
# The last revision that compiled for every shape, and kept nothing on disk.
BASELINE = "b148fee"

# It times each line of standard input, as an expression.
WORKER = """
import json, sys, time, warnings
start = time.perf_counter()
import jax, numpy as np, ncjax
print(time.perf_counter() - start, flush=True)
warnings.simplefilter("ignore")
jax.config.update("jax_enable_x64", True)
rng, key = np.random.default_rng(0), jax.random.key(0)
y, p, columns = rng.standard_t(5, 2500), rng.random(100), rng.standard_t(5, (1000, 4))
ragged = [rng.standard_t(5, length) for length in range(250, 2500, 75)]
for line in sys.stdin:
    start = time.perf_counter()
    jax.block_until_ready(eval(line))
    print(time.perf_counter() - start, flush=True)
"""
FITS = {
    "`fit`": "ncjax.fit(y)",
    "`compare`": "ncjax.compare(y)",
    "a censored `normal` fit": "ncjax.fit(y[:228], 'normal', censored=y[228:456] > 0.6)",
    "`mv-normal-t`": "ncjax.fit(columns, 'mv-normal-t')",
}
MEMBERS = {
    "`log_prob`": "ncjax.NC(2, 0.3).log_prob(p)",
    "`icdf`": "ncjax.NC(2, 0.3).icdf(p)",
    "`sample`": "ncjax.NC(2, 0.3).sample(key, 100)",
    "`crps`": "ncjax.NC(2, 0.3).crps(p)",
    "`expected_shortfall`": "ncjax.finance.expected_shortfall(ncjax.NC(2, 0.3), (1 + p) / 2)",
}
IMPORT_SCIPY = "globals().update(stats=__import__('scipy.stats').stats)"
imports = []


@contextlib.contextmanager
def process(tree, cache):
    """A new process on the code in `tree`, as a function from an expression to its time."""
    with subprocess.Popen(
        [sys.executable, "-c", WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=tree,
        env=os.environ | {"NCJAX_CACHE_DIR": str(cache)},
    ) as worker:

        def run(expression):
            print(expression, file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        seconds = json.loads(worker.stdout.readline())
        if tree == ROOT:
            imports.append(seconds)
        yield run


def medians(measure, rounds):
    return np.median([measure() for _ in range(rounds)], axis=0)


def first_calls(calls, baseline, work, rounds):
    heading(
        "First call", "Baseline", "Cold", "Cold, as a share", "Cached", "Warm", "Baseline's warm"
    )
    for name, call in calls.items():

        def measure(call=call):
            cache = tempfile.mkdtemp(dir=work)
            with process(baseline, "") as run:
                before, warm_before = run(call), statistics.median(run(call) for _ in range(15))
            with process(ROOT, cache) as run:
                cold = run(call)
            with process(ROOT, cache) as run:
                cached, warm = run(call), statistics.median(run(call) for _ in range(15))
            return before, cold, cold / before, cached, 1e3 * warm, 1e3 * warm_before

        units = "{:.1f} s|{:.1f} s|{:.2f}×|{:.2f} s|{:.3g} ms|{:.3g} ms"
        row(name, *units.format(*medians(measure, rounds)).split("|"))


def against_scipy(work, rounds):
    def measure():
        with process(ROOT, work / "cache") as run:
            loop = run("[ncjax.fit(series) for series in ragged]")
            run(IMPORT_SCIPY)
            peer_loop = run("[stats.t.fit(series) for series in ragged]")
            turns = [
                (run("[ncjax.fit(y) for _ in range(20)]") / 20, run("stats.t.fit(y)"))
                for _ in range(15)
            ]
        return [(loop, peer_loop), np.median(turns, axis=0)]

    measure()  # It fills the cache.
    heading("With the cache warm", "ncjax", "SciPy's `t.fit`", "Speed-up")
    names = "30 series of 250 to 2,425 in a loop, first call included", "one series of 2,500, warm"
    for name, (ours, peer) in zip(names, medians(measure, rounds), strict=True):
        row(name, f"{ours * 1e3:,.1f} ms", f"{peer * 1e3:,.0f} ms", f"{peer / ours:.0f}×")


def in_bulk(baseline, work, closes, rounds):
    heading("In bulk", "Baseline", "Now", "Time as a share")

    def report(name, measure, rounds):
        turns = [measure() for _ in range(rounds)]
        before, now, share = np.median([(*turn, turn[1] / turn[0]) for turn in turns], axis=0)
        row(name, f"{before:.3g} s", f"{now:.3g} s", f"{share:.2f}×")

    np.save(work / "long.npy", t_series(4096, 2500))
    np.save(work / "short.npy", t_series(20_000, 60))
    block, mapped = t_series(10_000, 1000).astype(np.float32), work / "panel.bin"
    with mapped.open("wb") as file:
        for _ in range(100):
            block.tofile(file)
    with process(baseline, "") as before, process(ROOT, work / "cache") as now:
        for name, load, count in [
            ("4,096 series of 2,500", f"np.load({str(work / 'long.npy')!r})", 10 * rounds),
            ("20,000 series of 60", f"np.load({str(work / 'short.npy')!r})", 5 * rounds),
            (
                "a million float32 series of 1,000 from a memory map",
                f"np.memmap({str(mapped)!r}, np.float32, 'r', shape=(10**6, 1000))",
                1,
            ),
        ]:
            for run in (before, now):
                run(f"globals().update(data={load})")
                run("ncjax.fit(data[:20_000])")
            report(name, lambda: (before("ncjax.fit(data)"), now("ncjax.fit(data)")), count)
    mapped.unlink()

    if closes is None:
        closes, steps = work / "closes.csv", t_series(505, 1259).T / 100
        np.savetxt(closes, 100 * np.exp(np.cumsum(steps, axis=0)), "%.4f", ",")
    arguments = ["compare", str(closes.resolve()), "--prices", "--order", "oldest-first"]

    def command(tree):
        start, variables = time.perf_counter(), {"XDG_CACHE_HOME": str(work / "command")}
        subprocess.run(
            [sys.executable, "-m", "ncjax", *arguments],
            check=True,
            capture_output=True,
            cwd=tree,
            env={k: v for k, v in os.environ.items() if k != "NCJAX_CACHE_DIR"} | variables,
        )
        return time.perf_counter() - start

    command(baseline), command(ROOT)
    name = "`ncjax compare` on 505 stocks, each cache warm, with imports"
    report(name, lambda: (command(baseline), command(ROOT)), rounds)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=["fits", "members", "scipy", "bulk"])
parser.add_argument("--baseline", default=BASELINE)
parser.add_argument("--closes", type=pathlib.Path, help="daily closes; by default simulated")
parser.add_argument("--rounds", type=int, default=3)
options = parser.parse_args()
with tempfile.TemporaryDirectory() as folder:
    work = pathlib.Path(folder)
    (baseline := work / "baseline").mkdir()
    archive = subprocess.check_output(["git", "archive", options.baseline, "ncjax"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=baseline, check=True)
    parts = {
        "fits": lambda: first_calls(FITS, baseline, work, options.rounds),
        "members": lambda: first_calls(MEMBERS, baseline, work, options.rounds),
        "scipy": lambda: against_scipy(work, options.rounds),
        "bulk": lambda: in_bulk(baseline, work, options.closes, options.rounds),
    }
    for part in options.parts:
        parts[part]()
print(f"\nImporting JAX and ncjax: {statistics.median(imports):.1f} s.")
