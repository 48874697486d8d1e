"""E[f(X)] for a Python function of one float, by SciPy's adaptive quadrature.

A law's own `expect` needs a smooth JAX function. SciPy's takes any, with kinks and branches.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ncjax._extras import import_extra
from ncjax.interop._host import HostLaw

# The range is split at these shares of its probability, so that no piece misses the mass.
SPLITS = np.array([0.05, 0.5, 0.95])


def _mass_and_splits(host: HostLaw, low: float, high: float) -> tuple[float, np.ndarray]:
    """P(low < X < high) under the law `host`, and X's quantiles within that range at `SPLITS`.

    Both are computed from the nearer tail, to keep their digits.
    """
    ends, quantile = host.at("cdf", [low, high]), "icdf"
    if ends[0] > 0.5:
        ends, quantile = host.at("survival_function", [high, low]), "inverse_survival_function"
    mass = ends[1] - ends[0]
    return mass, np.sort(np.clip(host.at(quantile, ends[0] + mass * SPLITS), low, high))


def expectation(
    host: HostLaw,
    f: Callable[[float], complex],
    limits: tuple[float, float],
    conditional: bool,
    options: dict[str, Any],
) -> complex:
    """The integral of f times the law's density between the limits, by SciPy's `quad`.

    `host` is the law, and `limits` is (lower, upper). If `conditional`, the integral is divided by
    the range's probability, and is NaN if that is zero. Otherwise reversed limits change its sign.
    `options` go to `quad`, except that a `weight` raises a TypeError. The variable of integration
    is s, where x = median + width·sinh s. It is free of the law's units, and makes a power tail an
    exponential one.
    """
    quad = import_extra("scipy.integrate", "scipy").quad
    if options.get("weight") is not None:
        raise TypeError("expect takes no weight: multiply func by it")
    low, high = sorted(limits)
    mass, splits = _mass_and_splits(host, low, high)
    if not mass > 0:
        return math.nan if conditional else mass
    median, width = splits[1], (splits[2] - splits[0]) / 2 or high - low

    def integrand(s: float) -> complex:
        with np.errstate(over="ignore"):
            x, slope = median + width * np.sinh(s), width * np.cosh(s)
        # f may overflow where the density has vanished.
        density = host.at("prob", x)
        return f(x) * (density / mass * slope) if density else 0.0

    points = options.get("points")
    inner = np.clip([*splits, *(() if points is None else points)], low, high)
    edges = np.arcsinh((np.unique([low, *inner, high]) - median) / width)
    options = options | {"points": None}
    mean = sum(quad(integrand, a, b, **options)[0] for a, b in itertools.pairwise(edges))
    return mean if conditional else mean * math.copysign(mass, limits[1] - limits[0])
