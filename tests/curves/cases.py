"""One decay, so that the tests of curves share their programs."""

import jax.numpy as jnp
import numpy as np

X, TRUTH, START = np.linspace(0, 5, 50), (2.5, 1.3, 0.5), [1, 1, 0]


def decay(x, a, b, c):
    return a * jnp.exp(-b * x) + c


def in_numpy(x, a, b, c):
    return a * np.exp(-b * x) + c


def decays(rng, count, outliers=0.0):
    scales = np.where(rng.random((count, len(X))) < outliers, 1, 0.05)
    return in_numpy(X, *TRUTH) + scales * rng.normal(size=scales.shape)
