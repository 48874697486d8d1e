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

import numpy as np

from benchmarks.timing import heading, row, t_series

ROOT = pathlib.Path(__file__).parents[1]
# Version 0.2.0.
BASELINE = "ff9df11"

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
law, x = ncjax.NC(2, 0.1, 0.1, 1.2), rng.standard_t(5, 100)
covariates = rng.normal(size=(2500, 3))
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
    "a regression on three covariates": "ncjax.fit(y, covariates=covariates)",
    "`garch.fit`": "ncjax.garch.fit(y)",
    "`mv-normal-t`": "ncjax.fit(columns, 'mv-normal-t')",
}
METHODS = {
    "`log_prob`": "ncjax.NC(2, 0.3).log_prob(p)",
    "`icdf`": "ncjax.NC(2, 0.3).icdf(p)",
    "`sample`": "ncjax.NC(2, 0.3).sample(key, 100)",
    "`crps`": "ncjax.NC(2, 0.3).crps(p)",
    "`expected_shortfall`": "ncjax.finance.expected_shortfall(ncjax.NC(2, 0.3), (1 + p) / 2)",
    "a `Sum`'s value at risk": "ncjax.finance.value_at_risk(ncjax.Sum(law, 10), 0.99)",
}
TRACED = {"`jit(grad(fit))`": "jax.jit(jax.grad(lambda y: ncjax.fit(y).params['scale']))(y)"}
# Each has its peer, and how many calls are timed together.
SMALL_CALLS = {
    "`log_prob` of 100 points": ("law.log_prob(x)", "frozen.logpdf(x)", 100),
    "`cdf` of 100 points": ("law.cdf(x)", "frozen.cdf(x)", 100),
    "one `icdf`": ("law.icdf(0.01)", "frozen.ppf(0.01)", 100),
    "`fit`, one series of 2,500": ("ncjax.fit(y)", "stats.t.fit(y)", 3),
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
    heading("First call", "Cold", "Over the baseline's", "Cached", "Warm")
    for name, call in calls.items():

        def measure(call=call):
            cache = tempfile.mkdtemp(dir=work)
            with process(baseline, "") as run:
                before = run(call)
            with process(ROOT, cache) as run:
                cold = run(call)
            if call in TRACED.values():  # ncjax does not keep a caller's own programs.
                return cold, cold / before, np.nan, np.nan
            with process(ROOT, cache) as run:
                cached, warm = run(call), statistics.median(run(call) for _ in range(15))
            return cold, cold / before, cached, 1e3 * warm

        units = "{:.1f} s|{:.2f}×|{:.2f} s|{:.2g} ms"
        row(name, *units.format(*medians(measure, rounds)).split("|"))


def against_scipy(work, rounds):
    heading("Warm", "ncjax", "SciPy's t", "ncjax's time over SciPy's")
    with process(ROOT, work / "cache") as run:
        run(IMPORT_SCIPY), run("globals().update(frozen=stats.t(3, 0.1, 1.2))")
        for name, (*calls, count) in SMALL_CALLS.items():
            loops = [f"[{call} for _ in range({count})][-1]" for call in calls]
            turns = np.array([[*map(run, loops)] for _ in range(1 + 10 * rounds)])[1:] / count
            cells = (f"{1e3 * each:.3g} ms" for each in np.median(turns, axis=0))
            row(name, *cells, f"{np.median(turns[:, 0] / turns[:, 1]):.3g}")
    with process(ROOT, work / "cache") as run:
        ours = run("[ncjax.fit(series) for series in ragged]")
        run(IMPORT_SCIPY)
        peer = run("[stats.t.fit(series) for series in ragged]")
    name = "30 series of 250 to 2,425 in a loop, with loading the program"
    row(name, f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.2g}")


def in_bulk(baseline, work, rounds):
    heading("In bulk", "µs a series", "Over the baseline's", "Over the baseline's first row")
    tasks = {f"series of {n:,}": (t_series(4096, n), "") for n in (2500, 250, 60, 20)}
    tasks["regressions of 2,500 on three covariates"] = t_series(512, 2500), "covariates=covariates"
    with process(baseline, work / "cache") as before, process(ROOT, work / "cache") as now:
        for index, (name, (data, options)) in enumerate(tasks.items()):
            np.save(path := work / "data.npy", data)
            for run in (before, now):
                run(f"globals().update(data=np.load({str(path)!r}))")
                if not index:
                    run("globals().update(first=data)")
            call = f"ncjax.fit(data, {options})"
            turns = [
                (now(call) / len(data), before(call) / len(data), before("ncjax.fit(first)") / 4096)
                for _ in range(1 + 3 * rounds)
            ]
            ours, *theirs = np.array(turns[1:]).T
            shares = (f"{np.median(ours / each):.2f}×" for each in theirs)
            row(f"{len(data):,} {name}", f"{1e6 * np.median(ours):.0f}", *shares)


def commands(baseline, work, closes):
    heading("On 505 stocks, with imports", "Cold", "CPU time over the baseline's", "Cached")
    if closes is None:
        closes, steps = work / "closes.csv", t_series(505, 1259).T / 100
        np.savetxt(closes, 100 * np.exp(np.cumsum(steps, axis=0)), "%.4f", ",")

    def command(name, tree, cache):
        """The time on the clock, and on the processors."""
        arguments = [name, str(closes.resolve()), "--prices", "--order", "oldest-first"]
        start = os.times()
        subprocess.run(
            [sys.executable, "-m", "ncjax", *arguments],
            check=True,
            capture_output=True,
            cwd=tree,
            env=os.environ | {"NCJAX_CACHE_DIR": cache},
        )
        spent = os.times_result(np.subtract(os.times(), start))
        return spent.elapsed, spent.children_user + spent.children_system

    for name in ("compare", "risk"):
        cache = tempfile.mkdtemp(dir=work)
        before, cold, cached = (
            command(name, *each) for each in [(baseline, "")] + [(ROOT, cache)] * 2
        )
        row(
            f"`ncjax {name}`",
            f"{cold[0]:.0f} s",
            f"{cold[1] / before[1]:.2f}×",
            f"{cached[0]:.1f} s",
        )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "parts", nargs="*", help="fits, methods, scipy, bulk or commands; by default all"
)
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
        "fits": lambda: first_calls(FITS | TRACED, baseline, work, options.rounds),
        "methods": lambda: first_calls(METHODS, baseline, work, options.rounds),
        "scipy": lambda: against_scipy(work, options.rounds),
        "bulk": lambda: in_bulk(baseline, work, options.rounds),
        "commands": lambda: commands(baseline, work, options.closes),
    }
    for part in options.parts or parts:
        parts[part]()
if imports:
    print(f"\nImporting JAX and ncjax: {statistics.median(imports):.1f} s.")
