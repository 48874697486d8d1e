"""Beta-skew-t-EGARCH (Harvey and Sucarrat, 2014) as a model of your own, for the DAX."""

import jax.numpy as jnp
import numpy as np

import ncjax


def law(p, x, d):
    z = ncjax.TwoPiece(ncjax.StudentT(p["df"]), 1 / p["g"], p["g"])
    return z.affine(-z.mean()).affine(factor=jnp.exp(p["omega"] + d))


def next_state(p, d, y, x):
    e, z = jnp.stack([y, y - law(p, x, d).mode()]) * jnp.exp(-p["omega"] - d)
    u = (p["df"] + 1) * e * z / (p["df"] * p["g"] ** (2 * jnp.sign(z)) + z**2) - 1
    return p["phi"] * d + p["kappa"] * u + p["leverage"] * jnp.sign(-y) * (u + 1)


init = {"omega": 0.0, "phi": 0.95, "kappa": 0.05, "leverage": 0.01, "df": 10.0, "g": 1.0}
bounds = {"phi": (-1, 1), "df": (2, 200), "g": (0, None)}
egarch = ncjax.Model(law, init, bounds=bounds, initial_state=lambda p: 0.0, next_state=next_state)
dax = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()[:, 0]))
print(result := ncjax.fit(dax, egarch))
