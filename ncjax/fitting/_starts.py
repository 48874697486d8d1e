"""Starting values, by moments where those are reliable and by medians where they are not.

The shape comes from Geary's ratio E[X²]/E[|X|]². Unlike the kurtosis, it settles down in
samples with tails as long as t(3)'s.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.fitting._sample import Sample

Start = dict[str, Array | float]

# An outlier can inflate the mean deviation without limit, so it counts for at most this many
# median deviations: about the ratio in Cauchy samples.
LARGEST_MEAN_DEVIATION = 4.0
# Past this ratio of mean square to squared scale, the mean no longer guides the location.
WILD_MEAN_SQUARE = 10.0
# The density at the centre times E|X|: 0.32 for a normal law, 0.41 for t(3).
PEAK_DENSITY = 0.35
# A factor this many times as wide as the root of the sum of squares costs 10⁻⁴ in likelihood.
FLAT_SCALE = 100.0


def _mean_size(sample: Sample) -> Array:
    """E|X − mean|, from E|X| about a centre that is a little off."""
    correction = jnp.minimum(PEAK_DENSITY * (sample.mean / sample.mean_size) ** 2, 0.1)
    return sample.mean_size * (1 - correction)


def _geary_ratio(sample: Sample) -> Array:
    return sample.mean_square_about(sample.mean) / _mean_size(sample) ** 2


def _mean_deviation(sample: Sample) -> Array:
    return jnp.minimum(_mean_size(sample), LARGEST_MEAN_DEVIATION)


def _location(sample: Sample) -> Array:
    return jnp.where(sample.mean_square < WILD_MEAN_SQUARE, sample.mean, 0)


def normal_start(sample: Sample) -> Start:
    return {"loc": sample.mean, "scale": jnp.sqrt(sample.mean_square_about(sample.mean))}


def student_start(sample: Sample) -> Start:
    # For a t, the ratio is close to (π/2)·(1 + 1/(2·df − 4)), and E|X| to the divisor below.
    df = 2 + 0.5 / jnp.maximum(_geary_ratio(sample) * (2 / math.pi) - 1, 0.01)
    scale = _mean_deviation(sample) / (math.sqrt(2 / math.pi) * (1 + 0.75 / (df - 1)))
    return {"loc": _location(sample), "scale": scale, "df": df}


@functools.cache
def _moment_table(gamma: float) -> np.ndarray:
    """Rows of Geary's ratio (rising), β and E|X|, to the three digits that a start needs."""
    weight = max(2 * gamma - 1, 1)
    share = np.linspace(0.95, 0.05, 19)[:, None] ** 2
    beta = weight * share / (weight * share + 1 - share)
    x = np.geomspace(1e-5, 200, 200)
    mass = x * np.exp(-beta * x * x / 2 - gamma * np.log1p((1 - beta) * x * x))
    first, second = (mass @ x**k / mass.sum(axis=1) for k in (1, 2))
    return np.stack([second / first**2, beta[:, 0], first])


def normal_t_start(gamma: float, sample: Sample) -> Start:
    ratios, *rows = _moment_table(gamma).astype(sample.mean.dtype)
    passed = jnp.clip((_geary_ratio(sample) - ratios[:-1]) / np.diff(ratios), 0, 1)
    beta, deviation = (row[0] + jnp.sum(passed * np.diff(row)) for row in rows)
    scale = _mean_deviation(sample) / deviation
    # At any maximum with γ ≥ 0, β·E[X²] is at most 1.
    beta = jnp.minimum(beta, scale**2 / sample.mean_square_about(sample.mean))
    return {"loc": _location(sample), "scale": scale, "beta": beta, "df": 2 * gamma - 1}


def student_as_normal_t(sample: Sample) -> Start:
    start = student_start(sample)
    return start | {"scale": start["scale"] * jnp.sqrt(start["df"]), "beta": 0.0}


def short_tailed_start(sample: Sample) -> Start:
    return normal_start(sample) | {"beta": 0.8, "df": -3.0}


def two_piece_start(symmetric: Callable[[Sample], Start], sample: Sample) -> Start:
    start = symmetric(sample)
    return start | {"left_scale": start["scale"], "right_scale": start["scale"]}


def double_t_start(gamma: float, df1: float, sample: Sample) -> Start:
    """The N-t start, with a t of `df1` degrees of freedom in place of its Gaussian factor."""
    start = normal_t_start(gamma, sample)
    beta, scale, df2 = jnp.clip(start["beta"], 1e-4, 0.9), start["scale"], 2 * gamma - 1
    scales = {"scale1": scale / jnp.sqrt(beta), "scale2": scale / jnp.sqrt((1 - beta) * df2)}
    return {"loc": start["loc"], "df1": df1, "df2": df2} | scales


def student_as_double_t(sample: Sample) -> Start:
    """A t, times a factor that is flat far beyond the data."""
    start = student_start(sample)
    flat: Start = {"df1": 1.0, "scale1": FLAT_SCALE * jnp.sqrt(sample.n_obs * sample.mean_square)}
    return {"loc": start["loc"], "df2": start["df"], "scale2": start["scale"]} | flat


def exp_lomax_start(gamma: float, beta: float, sample: Sample) -> Start:
    """The scale that roughly matches the median, which is 1 in a standardised sample."""
    rate = max(beta + (1 - beta) * gamma, beta / 2)
    return {"gamma": gamma, "beta": beta, "scale": rate / math.log(2) * 0.8}


def radius_start(name: str, dimension: int, sample: Sample) -> Start:
    """For distances whose median is 1."""
    scale = dimension**-0.5
    if name == "t":
        return {"scale": scale, "df": 5.0}
    if name == "normal-t":
        return {"scale": math.sqrt(5) * scale, "beta": 0.0, "df": 5.0}
    df = 2 * int(name[2:]) - dimension
    beta = jnp.minimum(0.3, 1 / sample.mean_square)
    return {"scale": scale * jnp.sqrt(beta + (1 - beta) * max(df, 0.5)), "beta": beta}
