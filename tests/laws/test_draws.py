import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ncjax
from ncjax.kernels import _noise

KEY = jax.random.key(7)
BETAS = np.array([0, 1e-6, 0.3, 0.9999, 1])


def nc1_cdf(x, beta):
    if beta == 0 or beta > 0.999:
        return (stats.norm if beta else stats.cauchy).cdf(x)
    root = np.sqrt(beta / (1 - beta))
    return 0.5 + special.owens_t(root, np.sqrt(1 - beta) * x) / special.ndtr(-root)


@pytest.mark.parametrize(
    "sampler",
    [ncjax.random.nc1_mixture, lambda key, *rest: ncjax.random.nc_rejection(key, 1, *rest)],
)
def test_the_papers_samplers(sampler, dtype):
    draws = np.asarray(sampler(KEY, BETAS.astype(dtype), (20_000, 5)))
    assert draws.dtype == dtype
    assert np.isfinite(draws).all()
    for series, beta in zip(draws.T, BETAS, strict=True):
        assert stats.kstest(series, nc1_cdf, (beta,)).pvalue > 1e-3


@pytest.mark.thorough
def test_a_million_float32_draws():
    with jax.enable_x64(False):
        draws = np.asarray(ncjax.NC(1, 0.97).sample(KEY, 10**6), float)
    assert draws.var() == pytest.approx(0.975, abs=0.004)
    assert stats.kstest(draws, nc1_cdf, (0.97,)).pvalue > 1e-3
    assert 4.2 < np.abs(draws).max() < 6


def test_threefry_has_its_known_answer():
    """From the authors' Random123 library, for the digits of π."""
    seed = np.array([0x13198A2E, 0x03707344], np.uint32)
    words = _noise.threefry(seed, np.uint32(0x243F6A88), np.uint32(0x85A308D3))
    assert [int(word) for word in words] == [0xC4923A9C, 0x483DF7A0]


def test_no_bits_make_a_uniform_of_zero(dtype):
    ends = [0, 1, 2**31 - 1, 2**31, 2**32 - 1]
    words = np.array([[high, low] for high in ends for low in ends], np.uint32)
    sizes = np.abs(_noise.uniform_from(*words.T, dtype))
    assert sizes.min() == 2.0**-64
    assert sizes.max() <= 1


@pytest.mark.thorough
def test_the_slope_of_the_mean_square():
    def both(shape):
        law = ncjax.NormalT(*shape)
        return law.sample(KEY, 8000) ** 2, law.variance()

    drawn, exact = map(np.asarray, jax.jit(jax.jacfwd(both))(jnp.array([2.0, 0.3])))
    assert np.all(np.abs(drawn.mean(axis=0) - exact) < 4 * drawn.std(axis=0) / np.sqrt(8000))


@pytest.mark.thorough
def test_two_piece_gradients_account_for_the_side():
    def beyond(sides):
        return jnp.tanh(3 * ncjax.TwoPiece(ncjax.NC(1, 1.0), *sides).sample(KEY, 8000))

    def exact(left, right):
        half = stats.halfnorm.expect
        return (
            right * half(lambda x: np.tanh(3 * right * x))
            - left * half(lambda x: np.tanh(3 * left * x))
        ) / (left + right)

    drawn = np.asarray(jax.jit(jax.jacfwd(beyond))(jnp.array([1.0, 2.0])))
    true = [
        (exact(1.001, 2) - exact(0.999, 2)) / 0.002,
        (exact(1, 2.001) - exact(1, 1.999)) / 0.002,
    ]
    assert np.all(np.abs(drawn.mean(axis=0) - true) < 4 * drawn.std(axis=0) / np.sqrt(8000))


@pytest.mark.thorough
def test_extreme_shapes(dtype):
    df, beta = np.array([[-5, -19, 0, 0.3, 1000, 1000], [1e-12, 0.5, 1e-12, 0, 0, 0.999]], dtype)
    law = ncjax.NormalT(df, beta)
    for count in (8000, 50_000):  # By rejection, and by a table.
        shares = np.asarray(law.cdf(law.sample(KEY, count)))
        assert min(stats.kstest(series, "uniform").pvalue for series in shares.T) > 1e-3


@pytest.mark.thorough
def test_a_hundred_dimensions(dtype):
    law = ncjax.MultivariateNormalT(
        np.array([-100, 6, 900], dtype),
        np.array([0.5, 0, 0.01], dtype),
        np.zeros(100, dtype),
        np.eye(100, dtype=dtype),
    )
    squares = np.mean(np.asarray(law.sample(KEY, 5000), float) ** 2, axis=-1)
    assert stats.kstest(squares[:, 0] * 50, stats.chi2(100).cdf).pvalue > 1e-3
    assert stats.kstest(squares[:, 1] * 6, stats.f(100, 6).cdf).pvalue > 1e-3
    assert squares[:, 2].mean() == pytest.approx(float(law.covariance()[2, 0, 0]), rel=0.01)
