"""Likelihoods with poles, or with several maxima. The truth is SciPy's best from many starts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ncjax
from ncjax import Status

pytestmark = pytest.mark.optimised
# Short series, of which some lead the N-t into its pole, and some cost a two-piece law a side.
WINDOWS = np.random.default_rng(0).standard_t(4, (96, 30))
SKEWED = np.random.default_rng(1).exponential(size=(8, 30))


def best_of_scipy(minus_log_likelihood, starts, bounds):
    return -min(optimize.minimize(minus_log_likelihood, x, bounds=bounds).fun for x in starts)


def best_t(y):
    return best_of_scipy(
        lambda x: -stats.t.logpdf(y, 1 / x[2], x[0], x[1]).sum(),
        [(loc, 0.5, shape) for loc in np.quantile(y, [0.25, 0.75]) for shape in (1, 0.01)],
        [(None, None), (0.1, None), (1 / 200, 3)],
    )


def test_the_t_finds_the_higher_of_two_maxima():
    y = [-0.5, -0.45, -0.35, -0.3, -0.25, -0.2, 0.6, 1.4, 2, 2.4]
    assert_allclose(ncjax.fit(y, "t").log_likelihood, -13.6142, atol=5e-5)


@pytest.mark.parametrize("length", [20, 250])
def test_two_clusters(length, rng):
    noise = rng.normal(size=(6, length))
    data = np.where(rng.random(noise.shape) < 0.35, 12 + 3 * noise, noise)
    assert np.all(ncjax.fit(data, "t").log_likelihood >= np.array([best_t(y) for y in data]) - 1e-5)


@pytest.mark.parametrize(
    "clusters",  # Each has a size, a centre and a width.
    [
        [(110, 0, 1), (90, 100, 1)],
        [(30, 0, 1), (30, 100, 0.01)],
        [(100, 0, 1), (100, -1e5, 0.1)],
        [(150, 0, 1), (90, 30, 0.01)],
        [(60, 0, 1), (60, 100, 0.01), (60, 230, 1)],
        [(110, 0, 1), (90, 1000, 1), (1, 5e4, 1)],
    ],
    ids=["unequal", "tight", "far", "smaller", "middle", "outlier"],
)
def test_a_narrow_law_on_one_of_far_clusters(clusters, rng):
    y = np.concatenate([rng.normal(centre, width, size) for size, centre, width in clusters])
    best = max(
        best_of_scipy(
            lambda x, c=centre, w=width: -stats.t.logpdf(y, x[2], c + w * x[0], w * x[1]).sum(),
            [(0, 0.5, 0.2)],
            [(-3, 3), (0.01, 10), (0.05, 1)],
        )
        for _, centre, width in clusters[:2]
    )
    assert best > stats.norm.logpdf(y, y.mean(), y.std()).sum() + 10
    for family in ("t", "normal-t"):
        result = ncjax.fit(y, family)
        assert result.converged
        assert result.log_likelihood >= best - 1e-4


def test_ticks_that_rounding_has_parted_are_not_clusters(rng):
    """Changes of a price by one tick are ties, to which no law with a tiny scale may cling."""
    steps = rng.choice([-0.01, 0.01], 300)
    changes = (levels := rng.uniform(1, 1000, 300)) + steps - levels
    assert len(np.unique(changes)) > 10
    assert_allclose(ncjax.fit(changes, "t").params["scale"], steps.std(), rtol=0.01)


@pytest.mark.thorough
def test_a_two_piece_law_finds_its_mode_in_flat_data(rng):
    """A two-piece NC contains the two-piece normal, whose likelihood has a closed profile."""
    data = rng.random((16, 250))
    modes = np.quantile(data, np.linspace(0.02, 0.98, 500), axis=1)[..., None]
    roots = [(np.maximum(side * (data - modes), 0) ** 2).sum(-1) ** (1 / 3) for side in (-1, 1)]
    profile = 250 * (np.log(2 / np.pi * 250 / sum(roots) ** 3) - 1) / 2
    is_peak = (profile[1:-1] > profile[:-2]) & (profile[1:-1] > profile[2:])
    peaks = np.where(is_peak, profile[1:-1], -np.inf).max(axis=0)
    has_peak = np.isfinite(peaks)
    assert has_peak.sum() >= 12
    result = ncjax.fit(data[has_peak], "two-piece-nc1")
    assert np.all(result.log_likelihood >= peaks[has_peak] - 1e-6)


def test_the_normal_t_falls_back_on_what_it_contains():
    result = ncjax.fit(WINDOWS, "normal-t")
    assert result.converged.all()
    for family in ("t", "nc1", "nc2", "nc5", "normal"):
        assert np.all(result.log_likelihood >= ncjax.fit(WINDOWS, family).log_likelihood - 1e-6)
    held = np.asarray((result.params["df"] == 1) & (result.params["beta"] < 1))
    assert held.sum() >= 3
    assert np.all(result.status[held] == Status.BOUNDARY)
    assert np.isnan(result.stderr["df"][held]).all()
    nc1 = ncjax.fit(WINDOWS[held], "nc1")
    assert_allclose(result.stderr["beta"][held], nc1.stderr["beta"], rtol=1e-3)
    alone = ncjax.fit(WINDOWS[~held], "normal-t")
    np.testing.assert_array_equal(alone.params["df"], result.params["df"][~held])


@pytest.mark.thorough
def test_the_two_piece_normal_t_falls_back_on_its_base():
    data = np.concatenate([WINDOWS, SKEWED])
    result = ncjax.fit(data, "two-piece-normal-t")
    assert result.converged.all()
    for family in ("t", "nc1", "normal-t"):
        assert np.all(result.log_likelihood >= ncjax.fit(data, family).log_likelihood - 1e-6)
    tied = np.flatnonzero(result.params["left_scale"] == result.params["right_scale"])
    assert np.all(result.status[tied] == Status.BOUNDARY)
    y, base = data[tied[-1]], ncjax.fit(data[tied[-1]], "normal-t")
    assert_allclose(result.stderr["right_scale"][tied[-1]], base.stderr["scale"], rtol=1e-3)

    def scale(y):
        return ncjax.fit(y, "two-piece-normal-t").params["right_scale"]

    # A scale follows a stretch of the data, and not a shift.
    gradient = jax.grad(scale)(y)
    assert_allclose([gradient @ y, gradient.sum()], [base.params["scale"], 0], atol=1e-5)


@pytest.mark.thorough
def test_no_ratio_where_the_t_is_not_nested():
    y, key = ncjax.datasets.manaus(), jax.random.key(0)
    for options in (
        {"bounds": {"beta": (0.9, 1)}},
        {"bounds": {"beta": (0.01, 1)}},
        {"fixed": {"scale": 1.0}},
    ):
        result = ncjax.compare(y, ("t", "normal-t"), key=key, draws=2, **options)
        assert np.isnan([result.likelihood_ratio, result.p_value]).all()
    assert ncjax.compare(y, ("t", "normal-t"), fixed={"beta": 0}).likelihood_ratio < 1e-6
    assert ncjax.compare(y, ("t", "normal-t"), bounds={"beta": (0, 0.1)}).likelihood_ratio > 0


@pytest.mark.thorough
def test_exp_lomax_is_no_worse_than_its_limit_the_gamma_law(rng):
    y = rng.gamma(np.repeat([0.5, 1.7, 4.0, 10.0], 10)[:, None], 3.0, (40, 300))
    result = ncjax.fit(y, "exp-lomax", bounds={"gamma": (-20, 200)})
    peers = [stats.gamma.logpdf(row, *stats.gamma.fit(row, floc=0)).sum() for row in y]
    assert result.converged.all()
    assert np.all(result.log_likelihood > np.array(peers) - 0.01)
