"""`curve_fit` and `shared`, beside SciPy and, if it is installed, optimistix.

Run it as  python -m benchmarks.curves [dose_response.csv]. The file has a row for each curve, with
its name first, and the doses as headings.
"""

import importlib.util
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import ncjax
from benchmarks.timing import heading, own_memory, race, row, seconds, watch

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
X, START, RATE, COUNT, LOOPED = np.linspace(0, 5, 50), [1.0, 1.0, 0.0], 1.3, 10_000, 200


def decay(xp):
    return lambda x, a, b, c: a * xp.exp(-b * x) + c


def decays(kind):
    rng, shape = np.random.default_rng(0), (COUNT, len(X))
    noise = rng.standard_t(3, shape) if kind == "t(3)" else rng.normal(size=shape)
    noise *= np.where(rng.random(shape) < 0.1 * ("outliers" in kind), 20, 1)
    return decay(np)(X, 2.5, RATE, 0.5) + 0.05 * noise


def ours(y, family):
    return ncjax.curve_fit(decay(jnp), X, y, START, family)


def precision():
    heading("Noise", "Error of b: NC(2)", "Least squares", "Ratio", "NC(2)'s 95% intervals cover")
    for kind in ("normal", "t(3)", "10% outliers"):
        fat, plain = (ours(decays(kind), family) for family in ("nc2", "normal"))
        errors = [np.sqrt(np.nanmean((each.params["b"] - RATE) ** 2)) for each in (fat, plain)]
        cover = np.mean(np.abs(fat.params["b"] - RATE) < 1.96 * fat.stderr["b"])
        row(kind, *(f"{e:.4f}" for e in errors), f"{errors[0] / errors[1]:.2f}×", f"{cover:.1%}")


def by_optimistix():
    import optimistix

    def residuals(parameters, y):
        return decay(jnp)(X, *parameters) - y

    def with_errors(y):
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        best = optimistix.least_squares(residuals, solver, jnp.array(START), y, throw=False).value
        slopes, variance = jax.jacfwd(residuals)(best, y), jnp.sum(residuals(best, y) ** 2)
        return best, jnp.linalg.inv(slopes.T @ slopes) * variance / (len(X) - len(START))

    return jax.jit(jax.vmap(with_errors))


def speed():
    y = decays("t(3)")

    def looped(**options):
        return lambda: [optimize.curve_fit(decay(np), X, v, START, **options) for v in y[:LOOPED]]

    calls = {
        "nc2": lambda: ours(y, "nc2"),
        "normal": lambda: ours(y, "normal"),
        "a loop of SciPy's `soft_l1`": looped(method="trf", loss="soft_l1"),
        "a loop of SciPy's default": looped(),
    }
    if importlib.util.find_spec("optimistix"):
        solver = by_optimistix()
        calls["`vmap` over optimistix's Levenberg–Marquardt"] = lambda: solver(y)
    times = {k: t / (LOOPED if "SciPy" in k else COUNT) for k, t in race(calls, 3).items()}
    heading("Noise", "A curve", "Peer", "A curve", "Speed-up")
    for peer in list(times)[2:]:
        own = "nc2" if "soft" in peer else "normal"
        mine, theirs = (f"{times[name] * 1e6:,.0f} µs" for name in (own, peer))
        row(f'`"{own}"`', mine, peer, theirs, f"{times[peer] / times[own]:.1f}×")


def shared_shape():
    heading("3,000 series of 12", "Shared df")
    rng = np.random.default_rng(0)
    for df in (3, 6):
        result = ncjax.fit(rng.standard_t(df, (3000, 12)), "t", shared=["df"])
        row(f"true df {df}", f"{result.params['df'][0]:.2f} ± {result.stderr['df'][0]:.2f}")
    y = rng.standard_t(4, (100_000, 20))
    ncjax.fit(y[:100], "t")
    alone, shared = (seconds(lambda s=s: ncjax.fit(y, "t", shared=s)) for s in (None, ["df"]))
    heading("100,000 series of 20", "Each its own df", "A shared df", "Ratio")
    row('`"t"`', f"{alone:.1f} s", f"{shared:.1f} s", f"{shared / alone:.1f}×")


def image_stack():
    rng, x = np.random.default_rng(0), np.linspace(0, 5, 40)
    stack = (decay(np)(x, 2.5, RATE, 0.5) + 0.05 * rng.normal(size=(512, 512, 40))).astype("f4")
    ncjax.curve_fit(decay(jnp), x, stack[0], START)
    before = own_memory()
    time, peak = watch(lambda: ncjax.curve_fit(decay(jnp), x, stack, START, progress=True))
    heading("Stack", "Time", "Further memory, with the result")
    row("512 × 512 × 40 in float32", f"{time:.0f} s", f"{(peak - before) / 2**20:.0f} MB")


def dose_response(path):
    def curve(x, top, bottom, middle, slope):
        return bottom + (top - bottom) / (1 + (x / 10**middle) ** slope)

    table = pd.read_csv(path, index_col=0)
    x, y = table.columns.astype(float).values, table.values
    options = {"p0": [1, 0.5, 2, 1], "bounds": ([0, 0, -2, 0.1], [2, 2, 6, 10])}

    def least_squares(y):
        given = ~np.isnan(y)
        try:
            best = optimize.curve_fit(curve, x[given], y[given], **options)[0]
        except RuntimeError:
            return np.inf
        return np.nansum((y - curve(x, *best)) ** 2)

    plain = ncjax.curve_fit(curve, x, y, family="normal", **options)
    squares = np.nansum((y - np.asarray(plain.predict(x).loc)) ** 2, axis=1)
    ratios = np.where(plain.converged, squares, np.inf) / [*map(least_squares, y)]
    heading("Sum of squares, against SciPy's", "Share of the curves")
    for slack in (1e-6, 1e-4, 1e-2):
        row(f"lower, or within {slack:g} of it", f"{np.mean(ratios <= 1 + slack):.1%}")
    row("lower by over 0.01 of it", f"{np.mean(ratios < 0.99):.1%}")

    def shared(y):
        return ncjax.curve_fit(curve, x, y, shared=["noise_beta"], **options)

    shared(y[:50])
    found = []
    time = seconds(lambda: found.append(shared(y)))
    params, errors = found[0].params, found[0].stderr["middle"]
    flat = np.asarray(errors)[np.abs(params["top"] - params["bottom"]) < 0.02]
    heading("With a shared β", "Converged", "Flat curves", "Median error of their log10 midpoints")
    converged = f"{found[0].converged.sum()} of {len(y)}"
    row(f"{time:.1f} s", converged, str(len(flat)), f"{np.nanmedian(flat):.1f}")


if __name__ == "__main__":
    precision()
    speed()
    shared_shape()
    image_stack()
    for path in sys.argv[1:]:
        dose_response(path)
