"""Starting values, by moments where those are reliable and by medians where they are not.

The shape comes from Geary's ratio E[X²]/E[|X|]². Unlike the kurtosis, it settles down in samples
with tails as long as t(3)'s. Each function takes one series, and gives scalars in its standard
units, in which the median is 0 and the median deviation 1.
"""

import functools
import math
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.models._series import Series

Guess = dict[str, Array | float]

# The largest n of NC(n): the end of the range in which its accuracy is specified.
LARGEST_ORDER = 100
# An outlier can inflate the mean deviation without limit, so it counts for at most this many
# median deviations: about the ratio in Cauchy samples.
LARGEST_MEAN_DEVIATION = 4.0
# Past this ratio of mean square to squared scale, the mean no longer guides the location.
WILD_MEAN_SQUARE = 10.0
# The density at the centre times E|X|: 0.32 for a normal law, 0.41 for t(3).
PEAK_DENSITY = 0.35
# The correction for being off centre holds only to second order, so it is capped at this share.
LARGEST_CORRECTION = 0.1
# Geary's ratio counts as at least this much above a normal law's, which starts df at 52 or less.
LEAST_EXCESS_RATIO = 0.01
# A factor this many times as wide as the root of the sum of squares costs 10⁻⁴ in likelihood.
FLAT_SCALE = 100.0
# Between these values of β, both factors of a double t start with a moderate scale.
DOUBLE_T_BETAS = (1e-4, 0.9)
# A power tail puts the median this much beyond that of the exponential law with the same slope.
MEDIAN_STRETCH = 1.25


def _mean_size(series: Series) -> Array:
    """An estimate of the series' mean absolute deviation about its mean, E|X − mean|.

    The series stores E|X| about its median, which is corrected here: about a centre that is d away,
    E|X| is larger by d² times the density at the centre.
    """
    correction = PEAK_DENSITY * (series.mean / series.mean_size) ** 2
    return series.mean_size * (1 - jnp.minimum(correction, LARGEST_CORRECTION))


def _geary_ratio(series: Series) -> Array:
    """Geary's ratio E[X²]/E[|X|]², about the mean."""
    return series.mean_square_about(series.mean) / _mean_size(series) ** 2


def mean_deviation(series: Series) -> Array:
    """The mean deviation E|X − mean|, capped so that an outlier cannot dominate it."""
    return jnp.minimum(_mean_size(series), LARGEST_MEAN_DEVIATION)


def _location(series: Series) -> Array:
    """The starting location: the series' mean or, if outliers dominate that, 0 (its median)."""
    return jnp.where(series.mean_square < WILD_MEAN_SQUARE, series.mean, 0)


def plain_start(shapes: Mapping[str, float], series: Series) -> Guess:
    """Starting parameters: a robust `loc`, the mean deviation as `scale`, and these `shapes`."""
    return {"loc": _location(series), "scale": mean_deviation(series), **shapes}


def normal_start(series: Series) -> Guess:
    """The normal law's maximum-likelihood estimates: the mean and the standard deviation."""
    return {"loc": series.mean, "scale": jnp.sqrt(series.mean_square_about(series.mean))}


def student_start(series: Series) -> Guess:
    """Starting `loc`, `scale` and `df` for Student's t, by matching moments of the series.

    For a t, Geary's ratio E[X²]/E[|X|]² is near (π/2)·(1 + 1/(2df − 4)), and E|X| is near
    scale·√(2/π)·(1 + 0.75/(df − 1)).
    """
    df = 2 + 0.5 / jnp.maximum(_geary_ratio(series) * (2 / math.pi) - 1, LEAST_EXCESS_RATIO)
    scale = mean_deviation(series) / (math.sqrt(2 / math.pi) * (1 + 0.75 / (df - 1)))
    return {"loc": _location(series), "scale": scale, "df": df}


@functools.cache
def _moment_table(gamma: float) -> np.ndarray:
    """Moments of the standard N-t law with df = 2·gamma − 1, over a grid of its parameter β.

    The three rows are Geary's ratio E[X²]/E[|X|]² (rising), β and E|X|. The values have the three
    digits that a start needs. β is spaced as in the search, and the integrals are trapezoid sums in
    log x.
    """
    weight = max(2 * gamma - 1, 1)
    share = np.linspace(0.95, 0.05, 19)[:, None] ** 2
    beta = weight * share / (weight * share + 1 - share)
    x = np.geomspace(1e-5, 200, 200)
    mass = x * np.exp(-beta * x * x / 2 - gamma * np.log1p((1 - beta) * x * x))
    first, second = (mass @ x**k / mass.sum(axis=1) for k in (1, 2))
    return np.stack([second / first**2, beta[:, 0], first])


def normal_t_start(gamma: float | Array, series: Series) -> Guess:
    """Starting parameters for the N-t law with df = 2·gamma − 1, by matching moments.

    β and the scale roughly match the series' Geary ratio E[X²]/E[|X|]² and its mean deviation.
    """
    if isinstance(gamma, Array):  # A whole number that is known only at run time.
        tables = np.stack([_moment_table(n + 1) for n in range(LARGEST_ORDER)])
        table = jnp.asarray(tables, gamma.dtype)[gamma.astype(np.int32) - 1]
    else:
        table = jnp.asarray(_moment_table(gamma), series.mean.dtype)
    ratios, *rows = table
    # Linear interpolation as a sum of ramps, which needs no search.
    passed = jnp.clip((_geary_ratio(series) - ratios[:-1]) / jnp.diff(ratios), 0, 1)
    beta, deviation = (row[0] + jnp.sum(passed * jnp.diff(row)) for row in rows)
    scale = mean_deviation(series) / deviation
    # At any maximum with γ ≥ 0, β·E[X²] is at most 1.
    beta = jnp.minimum(beta, scale**2 / series.mean_square_about(series.mean))
    return {"loc": _location(series), "scale": scale, "beta": beta, "df": 2 * gamma - 1}


def student_as_normal_t(series: Series) -> Guess:
    """Starting parameters for the N-t law at β = 0: the start for Student's t, converted."""
    start = student_start(series)
    return start | {"scale": start["scale"] * jnp.sqrt(start["df"]), "beta": 0.0}


def short_tailed_start(series: Series) -> Guess:
    """Starting parameters for an N-t law with one mode, and tails shorter than a normal's."""
    return normal_start(series) | {"beta": 0.8, "df": -3.0}


def two_piece_start(
    symmetric: Callable[[Series], Mapping[str, ArrayLike]], series: Series
) -> dict[str, ArrayLike]:
    """A two-piece law's start: the `symmetric` start, with its scale on both sides."""
    start = dict(symmetric(series))
    return start | {"left_scale": start["scale"], "right_scale": start["scale"]}


def double_t_start(gamma: float, df1: float, series: Series) -> Guess:
    """Starting parameters for a double t, whose density is a product of two t-shaped factors.

    They come from the start for the N-t law with df = 2·gamma − 1, with a t of `df1` degrees of
    freedom in place of its Gaussian factor.
    """
    start = normal_t_start(gamma, series)
    beta, scale, df2 = jnp.clip(start["beta"], *DOUBLE_T_BETAS), start["scale"], 2 * gamma - 1
    scales = {"scale1": scale / jnp.sqrt(beta), "scale2": scale / jnp.sqrt((1 - beta) * df2)}
    return {"loc": start["loc"], "df1": df1, "df2": df2} | scales


def student_as_double_t(series: Series) -> Guess:
    """Starting parameters for a double t that is nearly a single Student's t.

    The density's second factor is the start for a t, and its first is flat far beyond the data.
    """
    start = student_start(series)
    flat: Guess = {"df1": 1.0, "scale1": FLAT_SCALE * jnp.sqrt(series.n_obs * series.mean_square)}
    return {"loc": start["loc"], "df2": start["df"], "scale2": start["scale"]} | flat


def exp_lomax_start(gamma: float, beta: float, series: Series) -> Guess:
    """Starting parameters for `ExpLomax`: this γ and β, and a scale that gives a median near 1.

    The series has been scaled to a median of about 1, and is not read.

    The log density falls at the rate β + (1−β)γ at zero, and an exponential law's median is
    log 2 over its rate.
    """
    rate = max(beta + (1 - beta) * gamma, beta / 2)
    return {"gamma": gamma, "beta": beta, "scale": rate / math.log(2) / MEDIAN_STRETCH}


def gamma_law_start(beta: float, series: Series) -> Guess:
    """Starting parameters for `ExpLomax` near a gamma law, given a small `beta`. Ignores `series`.

    As β and the scale vanish together, the law tends to the gamma law of shape 1 − `gamma`.
    """
    return {"gamma": 0.2, "beta": beta, "scale": beta / 2}
