"""Models that several tests share, and so compile once; and a SciPy fit to check them by."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, signal
from statsmodels.tools import numdiff

import ncjax

# A model compiles for each length, so the tests keep to this one.
LENGTH = 300


def ar1():
    """A new copy each time, in new lambdas."""
    return ncjax.Model(
        lambda p, x, last: ncjax.NC(
            2, p["beta"], p["mu"] + p["phi"] * (last - p["mu"]), p["scale"]
        ),
        init=lambda y, x: {"mu": jnp.nanmedian(y), "phi": 0.0, "scale": jnp.nanstd(y), "beta": 0.3},
        bounds={"phi": (-1, 1), "scale": (0, None), "beta": (0, 1)},
        initial_state=lambda p: p["mu"],
        next_state=lambda p, last, y, x: y,
    )


def line_law(p, x):
    return ncjax.Normal(p["a"] + x @ p["b"], p["scale"])


LINE = ncjax.Model(
    line_law, {"scale": 1.0, "a": 0.0, "b": np.zeros(2)}, bounds={"scale": (0, None)}, name="line"
)


def ar1_series(rng, *batch):
    return 10 + signal.lfilter([1], [1, -0.6], 2 * rng.standard_t(5, (*batch, LENGTH)))


def line_data(rng, *batch):
    x = rng.normal(size=(LENGTH, 2)) * [1, 30] + [0, 100]
    return 1 + x @ [2, -0.1] + rng.normal(size=(*batch, LENGTH)), x


def ar1_terms(values, y):
    mu, phi, scale, beta = values

    def log_kernel(z):
        return -beta * z * z / 2 - 2 * np.log1p((1 - beta) * z * z)

    mass = 2 * integrate.quad(lambda z: np.exp(log_kernel(z)), 0, np.inf, epsrel=1e-13)[0]
    errors = y - mu - phi * np.append(0, y[:-1] - mu)
    return log_kernel(errors / scale) - np.log(scale * mass)


def by_scipy(terms, start, bounds=None):
    """The estimates, their observed and robust errors, and the log-likelihood."""

    def loss(values):
        return -np.sum(terms(values))

    options = {"ftol": 1e-15, "gtol": 1e-8}
    best = optimize.minimize(
        loss, start, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options
    )
    covariance = np.linalg.inv(numdiff.approx_hess(best.x, loss))
    scores = numdiff.approx_fprime(best.x, terms, centered=True) @ covariance
    return best.x, np.sqrt(np.diag(covariance)), np.linalg.norm(scores, axis=0), -best.fun


def vector(params):
    return np.concatenate([np.ravel(value) for value in params.values()])
