"""Store small objects as a release's users would: `python -m tests.stored.make FOLDER`.

Run it at a release that changes a stored format, into a new folder. Never rewrite an old one.
"""

import json
import pathlib
import pickle
import sys

import jax
import numpy as np
import pandas as pd

import ncjax
from ncjax.interop.arch import Innovation
from ncjax.interop.numpyro import to_numpyro
from ncjax.interop.scipy import to_scipy

TRIL = [[1.5, 0.0], [-0.5, 0.8]]
RETURNS = pd.DataFrame(
    100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()[:301]), axis=0),
    columns=["DAX", "SMI", "CAC", "FTSE"],
)


def laws():
    return {
        "NC": ncjax.NC(2, [0.05, 0.3], 0.5, 2.0),
        "NormalT": ncjax.NormalT(2.73, 0.0124, -1.0, 0.7),
        "StudentT": ncjax.StudentT(4.0, 0.5, 2.0),
        "DoubleT": ncjax.DoubleT(4.0, 0.5, -1.0, 9.0, 0.7),
        "TwoPiece": ncjax.TwoPiece(ncjax.NC(1, 0.3, -1.0), 0.5, 3.0),
        "ExpLomax": ncjax.ExpLomax(0.8, 0.1, 0.7),
        "MultivariateNC": ncjax.MultivariateNC(1, 0.3, [0.0, 1.0], TRIL),
        "MultivariateNormalT": ncjax.MultivariateNormalT(1.0, 0.05, [0.0, 1.0], TRIL),
    }


def results():
    pair, key = RETURNS[["DAX", "FTSE"]], jax.random.key(0)
    plain = ncjax.fit(pair, "nc2", bounds={"beta": (0.01, 1)})
    return {
        "plain": plain,
        "regression": ncjax.fit(RETURNS["DAX"], "t", covariates=RETURNS[["CAC", "FTSE"]]),
        "multivariate": ncjax.fit(pair, "mv-t"),
        "comparison": ncjax.compare(pair, ("t", "normal-t"), key=key, draws=9),
        "bootstrap": ncjax.bootstrap(plain, key, 20),
    }


def laws_since_version_2():
    base, pair = laws()["NormalT"], laws()["MultivariateNormalT"]
    return {
        "Sum": ncjax.Sum(base, 10),
        "Mixture": ncjax.Mixture(laws()["NC"], [0.0, 1.0]),
        "Truncated": ncjax.Truncated(base, -2.0, 3.0),
        "affine": laws()["ExpLomax"].affine(1.0, -2.0),
        "projection": pair.project([0.6, 0.4]),
        "marginal": pair.marginal([1]),
        "Garch": ncjax.garch.Garch(base, 0.05, 0.04, 0.86, 0.12, 0.1, 2.0),
    }


def results_since_version_2():
    pair = RETURNS[["DAX", "FTSE"]].set_axis(pd.date_range("2020-01-01", periods=len(RETURNS)))
    scaled = {"scale_covariates": RETURNS[["CAC"]], "cov_type": "robust"}
    return {
        "windows": ncjax.fit(pair, "t", window=200, step=50),
        "scale_regression": ncjax.fit(RETURNS["DAX"], "t", **scaled),
        "profile": ncjax.profile(pair, "t", "df"),
        "goodness": ncjax.goodness_of_fit(pair, "t", jax.random.key(0), draws=9),
        "garch_fit": ncjax.garch.fit(pair, "t"),
        "backtest": ncjax.finance.backtest(pair, laws()["StudentT"]),
    }


def results_since_version_3():
    pair = RETURNS[["DAX", "FTSE"]].set_axis(pd.date_range("2020-01-01", periods=len(RETURNS)))
    forecaster = ncjax.garch.Forecaster(laws_since_version_2()["Garch"], pair[:60])
    return {"forecaster": forecaster, "book_risk": forecaster.risk([1.0, 2.0], 0.9)}


def others():
    law = ncjax.StudentT(4.0, 0.5, 2.0)
    return {
        "status": ncjax.Status.BOUNDARY,
        "newton": ncjax.newton().init(np.zeros(2)),
        "scipy": to_scipy(law),
        "scipy multivariate": to_scipy(laws()["MultivariateNormalT"]),
        "numpyro": to_numpyro(law),
        "arch": Innovation("two-piece-nc2", seed=1),
    }


def leaves(tree):
    """Each leaf's name and value, in order: what a checkpoint holds."""
    pairs = jax.tree.leaves_with_path(tree)
    return [[jax.tree_util.keystr(path), np.asarray(leaf).tolist()] for path, leaf in pairs]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, trees = pathlib.Path(sys.argv[1]), laws() | results()
    trees |= laws_since_version_2() | results_since_version_2() | results_since_version_3()
    folder.mkdir()
    for name, stored in (trees | others()).items():
        (folder / f"{name.replace(' ', '_')}.pickle").write_bytes(pickle.dumps(stored))
    rows = (f"{json.dumps(name)}: {json.dumps(leaves(tree))}" for name, tree in trees.items())
    (folder / "leaves.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
