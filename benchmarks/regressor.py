"""`interop.sklearn.Regressor` against scikit-learn's own, and a regression's first call."""

import os
import subprocess
import sys

import numpy as np
from sklearn.linear_model import HuberRegressor, LinearRegression

from benchmarks.timing import heading, race, row
from ncjax.interop.sklearn import Regressor

FIRST_CALL = """
import jax, numpy as np, ncjax
from benchmarks.timing import seconds
jax.config.update("jax_enable_x64", True)
x = np.random.default_rng(0).standard_t(4, (1000, {} + 1))
print(seconds(lambda: ncjax.fit(x[:, 0], covariates=x[:, 1:])))
"""

rng = np.random.default_rng(0)
x = rng.normal(size=(10_000, 20))
y = x.sum(1) + rng.standard_t(2, len(x))
times = race({kind.__name__: lambda k=kind: k().fit(x, y) for kind in (Regressor, HuberRegressor)})
heading("10,000 × 20", "Warm")
for name, best in times.items():
    row(f"`{name}`", f"{1000 * best:.0f} ms")

heading("Noise, 300 sets of 500 × 10", "Peer", "The slopes' error over the peer's")
noises = {"t(2)": rng.standard_t(2, (500, 300)), "normal": rng.normal(size=(500, 300))}
for (name, noise), peer in zip(noises.items(), (HuberRegressor, LinearRegression), strict=True):
    design = x[:500, :10]
    ours, theirs = (
        Regressor().fit(design, noise).coef_,
        [peer().fit(design, e).coef_ for e in noise.T],
    )
    row(name, f"`{peer.__name__}`", f"{np.linalg.norm(ours) / np.linalg.norm(theirs):.3f}")

heading("Covariates", "First call, with no cache: the least of three")
for count in (2, 64):
    command = [sys.executable, "-c", FIRST_CALL.format(count)]
    runs = (
        subprocess.check_output(command, env=os.environ | {"NCJAX_CACHE_DIR": ""}) for _ in range(3)
    )
    row(str(count), f"{min(map(float, runs)):.1f} s")
