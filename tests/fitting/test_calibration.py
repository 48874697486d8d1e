"""The simulated p-value of `compare`: its size under Student's t, and its power against N-t."""

import functools
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import ncjax

LENGTH = 250
# A p-value is a multiple of 1/(DRAWS + 1), so a test at any of these levels can be exact.
DRAWS = 19
LEVELS = (0.05, 0.2, 0.4)
# The chance that a calibrated p-value falls outside any one of the bands below.
FALSE_ALARM = 1e-3
# The number of series from each law. A t with 2 degrees of freedom has no fourth moment, so there
# the ratio's usual half-χ² law does not hold.
NULL_SERIES, NULL_DFS = 150, (2, 5)
CUT_OFF_SERIES = 30


def cut_off_cauchy(rng, beta, shape):
    """Draws of the N-t with df = 1, by rejection from Cauchy's law: no sampler of ours is used."""
    size = np.prod(shape)
    x = rng.standard_cauchy(4 * size) / np.sqrt(1 - beta)
    return x[rng.random(x.size) < np.exp(-beta * x * x / 2)][:size].reshape(shape)


@functools.cache
def p_values():
    """By the law of the data. They come from one call, so that one program is compiled."""
    rng = np.random.default_rng(11)
    data = {df: 1 + 2 * rng.standard_t(df, (NULL_SERIES, LENGTH)) for df in NULL_DFS}
    data["cut off"] = cut_off_cauchy(rng, 0.02, (CUT_OFF_SERIES, LENGTH))
    panel = np.concatenate(list(data.values()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* series failed to fit", RuntimeWarning)
        result = ncjax.compare(panel, ("t", "normal-t"), key=jax.random.key(0), draws=DRAWS)
    p = np.asarray(result.p_value)
    np.testing.assert_array_equal(np.isfinite(p), result.fits["normal-t"].converged)
    ends = np.cumsum([len(series) for series in data.values()])
    return dict(zip(data, np.split(p, ends[:-1]), strict=True))


def fitted(*laws):
    """The p-values of the series from these laws."""
    p = np.concatenate([p_values()[law] for law in laws])
    # The observed series counts as one of the draws.
    assert np.all((p >= 1 / (DRAWS + 1)) & (p <= 1))
    return p


def rejections(p, level):
    return np.sum(p <= level + 1e-9)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("dfs", [*((df,) for df in NULL_DFS), NULL_DFS], ids=str)
@pytest.mark.thorough
def test_a_true_t_is_rejected_as_often_as_the_level_says(dfs, level):
    """Only small p-values are uniform: a fit that ends at β = 0 has a p-value of 1."""
    p = fitted(*dfs)
    least, most = stats.binom.interval(1 - FALSE_ALARM, len(p), level)
    assert least <= rejections(p, level) <= most


@pytest.mark.thorough
def test_a_cut_off_tail_is_detected():
    """With so few values and draws, the power is about 0.5 at the level 0.05, and 0.85 at 0.2."""
    p = fitted("cut off")
    assert rejections(p, 0.05) > stats.binom.isf(FALSE_ALARM, len(p), 0.05)
    assert rejections(p, 0.2) >= 0.6 * len(p)
