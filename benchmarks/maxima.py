"""How often a fit stops at a lower maximum than the best of many starts.

Each start is given through `init`, which turns the fitter's own restarts off.
"""

import argparse
import itertools
import warnings

import jax
import numpy as np

import ncjax

FAMILIES = ("t", "nc1", "nc2", "normal-t", "two-piece-t", "two-piece-nc1", "two-piece-nc2")
# A loss of log-likelihood below this is the same maximum.
SAME = 1e-3
# (β, df, the scale as a share of the standard deviation): long tails, and nearly normal ones.
SHAPES = ((0.02, 1.0, 0.3), (0.2, 3.0, 1.0), (0.9, 30.0, 1.0))


def clusters(share, distance, width):
    def draw(rng, shape):
        second = rng.random(shape) < share
        return np.where(second, distance + width * rng.normal(size=shape), rng.normal(size=shape))

    return draw


KINDS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "t(3)": lambda rng, shape: rng.standard_t(3, shape),
    "uniform": lambda rng, shape: rng.random(shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "equal clusters": clusters(share=0.5, distance=6.0, width=1.0),
    "unequal clusters": clusters(share=0.35, distance=12.0, width=3.0),
}


def starts(data, family, places):
    """`init` with the mode at each of these quantiles, for each shape."""
    names = ncjax.fit(data[:1], family).params
    for place, (beta, df, share) in itertools.product(places, SHAPES):
        scale = share * data.std(axis=1)
        values = {"loc": np.quantile(data, place, axis=1), "scale": scale, "beta": beta, "df": df}
        values |= {"left_scale": 2 * place * scale, "right_scale": 2 * (1 - place) * scale}
        yield {name: values[name] for name in names}


def likelihood(data, family, **options):
    result = ncjax.fit(data, family, **options)
    return np.where(result.converged, result.log_likelihood, -np.inf)


def share_missed(data, family, places):
    """Of all the series: those at a lower maximum, and those with no fit where a start has one."""
    own = likelihood(data, family)
    best = np.max([likelihood(data, family, init=x) for x in starts(data, family, places)], axis=0)
    lower = best > own + SAME
    return np.mean(lower & (own > -np.inf)), np.mean(lower & (own == -np.inf))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--lengths", nargs="+", type=int, default=[20, 60, 250])
    parser.add_argument("--series", type=int, default=400)
    parser.add_argument("--places", type=int, default=7, help="each gives three starts")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", ".* series failed to fit")
    places = (np.arange(options.places) + 0.5) / options.places
    print("Per cent at a lower maximum (and with no fit, where some start has one)\n")
    print("| Family | Length | " + " | ".join(KINDS) + " |\n" + "|---" * (2 + len(KINDS)) + "|")
    for family, length in itertools.product(options.families, options.lengths):
        rng, cells = np.random.default_rng([options.seed, length]), []
        for draw in KINDS.values():
            lower, lost = share_missed(draw(rng, (options.series, length)), family, places)
            cells.append(f"{100 * lower:.3g}" + (f" ({100 * lost:.3g})" if lost else ""))
        print(f"| `{family}` | {length} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
