"""What every law does, in both precisions. Each law is a batch of three."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ncjax

TRIL = [[1.5, 0.0], [-0.5, 0.8]]
WITH_KERNELS = {
    "NC": (lambda *p: ncjax.NC(2, *p), [[0, 0.3, 1], [0.5, -1, 0], [2, 0.7, 1]]),
    "NormalT": (ncjax.NormalT, [[-4, 0.5, 7], [0.3, 1e-4, 0], [0.5, -1, 0], [2, 0.7, 1]]),
    "StudentT": (ncjax.StudentT, [[1, 4, 300], [0.5, -1, 0], [2, 0.7, 1]]),
    "DoubleT": (ncjax.DoubleT, [[1, 4, 300], [2, 0.5, 1], [0.5, -1, 0], [1, 9, 3], [2, 0.7, 1]]),
    "TwoPiece": (
        lambda beta, loc, *sides: ncjax.TwoPiece(ncjax.NC(1, beta, loc), *sides),
        [[0.01, 0.3, 1], [0.5, -1, 0], [2, 0.1, 1], [0.5, 3, 1]],
    ),
    "ExpLomax": (ncjax.ExpLomax, [[-1.5, 0.8, 3], [0.3, 1e-3, 0], [2, 0.7, 1]]),
}


def two_parts(beta, loc, logit):
    return ncjax.Mixture(
        ncjax.NC(2, beta[..., None], jnp.stack([loc, 0 * loc + 2], -1), 0.8),
        jnp.stack([logit, 0 * logit], -1),
    )


def projection(df, beta, loc, weight):
    """Of three components."""
    identity = jnp.eye(3, dtype=df.dtype)
    law = ncjax.MultivariateNormalT(df, beta, jnp.stack([loc, 0 * loc, 0 * loc], -1), identity)
    return law.project(jnp.stack([0 * weight + 1, weight, -weight], -1))


def marginal(df, beta, scale):
    """Two of three components, with the location and the factor of the other laws here."""
    factor = jnp.array([[1.5, 0, 0], [0.3, 1, 0], [-0.5, 0.48, 0.64]], df.dtype)
    factor = scale[..., None, None] * factor.reshape((1,) * scale.ndim + (3, 3))
    return ncjax.MultivariateNormalT(df, beta, jnp.array([0, 5, 1], df.dtype), factor).marginal(
        [0, 2]
    )


UNIVARIATE = WITH_KERNELS | {
    "Normal": (ncjax.Normal, [[0.5, -1, 0], [2, 0.7, 1]]),
    "Mixture": (two_parts, [[0, 0.3, 1], [0.5, -1, 0], [2, 0.7, -9]]),
    "Truncated": (
        lambda beta, loc, *limits: ncjax.Truncated(ncjax.NC(1, beta, loc), *limits),
        [[0, 0.3, 1], [0.5, -1, 0], [0, 0, -40], [900, 4, 2.5]],
    ),
    "Sum": (lambda *p: ncjax.Sum(ncjax.NC(2, *p), 3), [[0, 0.3, 1], [0.5, -1, 0], [2, 0.7, 1]]),
    "Projection": (projection, [[-2, 0.5, 7], [0.3, 0.01, 0], [0.5, -1, 0], [2, 0.7, 0]]),
    "Affine": (
        lambda gamma, beta, factor: ncjax.ExpLomax(gamma, beta).affine(0.0, factor),
        [[-1.5, 0.8, 3], [0.3, 1e-3, 0], [2, 0.7, 1]],
    ),
}
MULTIVARIATE = {
    "MultivariateNC": (
        lambda *p: ncjax.MultivariateNC(1, *p),
        [[0.05, 0.3, 1], [[0, 1]] * 3, [TRIL] * 3],
    ),
    "MultivariateNormalT": (
        ncjax.MultivariateNormalT,
        [[-4, 1, 7], [0.3, 0.05, 0], [[0, 1]] * 3, [TRIL] * 3],
    ),
    "Marginal": (marginal, [[-5, 1, 7], [0.3, 0.05, 0], [1, 1, 1]]),
}
LAWS = UNIVARIATE | MULTIVARIATE
DRAWS = 4000


def each(names, quick=()):
    """One worker takes all of a law's tests. Those of the `quick` laws are in `make test`."""

    def case(name):
        marks = [pytest.mark.xdist_group(f"conformance of {name}")]
        return pytest.param(name, marks=marks + [pytest.mark.thorough] * (name not in quick))

    return pytest.mark.parametrize("name", [case(name) for name in names])


def parameters(name, dtype):
    return [jnp.asarray(np.array(column, dtype)) for column in LAWS[name][1]]


def build(name, dtype):
    return LAWS[name][0](*parameters(name, dtype))


def close(got, true, dtype, double=1e-10, single=1e-4, atol=0):
    tolerance = double if dtype == np.float64 else single
    np.testing.assert_allclose(got, true, rtol=tolerance, atol=atol * tolerance)


def column(values, dtype):
    """Values for every law of the batch, always of one shape, so that nothing compiles twice."""
    return np.resize(np.array(values, dtype), 12)[:, None] * np.ones((1, 3), dtype)


def density_of(law, x):
    """From `log_prob`, whose program the other tests need too."""
    return np.exp(np.asarray(law.log_prob(x)))


def half_line(step=0.02):
    s = np.arange(-4.2, 4.2, step)
    x = np.exp(np.sinh(s))
    return x, x * np.cosh(s) * step


@each(UNIVARIATE, quick=LAWS)
def test_integrates_to_one(name, dtype):
    law, (x, weights) = build(name, dtype), half_line()
    centre, x, weights = np.asarray(getattr(law, "centre", 0.0)), x[:, None], weights[:, None]
    total = 0
    for sign, end in zip((-1, 1), law.support, strict=True):
        # The half line is squeezed into any room that there is.
        room = np.abs(np.asarray(end) - centre)
        with np.errstate(divide="ignore"):
            squeeze = 1 / (1 + x / room)
        density = density_of(law, (centre + sign * x * squeeze).astype(dtype))
        total += np.sum(weights * squeeze**2 * density, axis=0)
    close(total, 1, dtype)


@each(MULTIVARIATE, quick=LAWS)
def test_integrates_to_one_in_the_plane(name, dtype):
    (radius, weights), angle = half_line(), np.linspace(0, 2 * np.pi, 96, endpoint=False)
    points = radius[:, None, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1) + [0, 1]
    density = density_of(build(name, dtype), points[:, :, None].astype(dtype))
    close((weights * radius) @ density.mean(axis=1) * 2 * np.pi, 1, dtype)


@each(UNIVARIATE, quick=[*WITH_KERNELS, "Normal", "Mixture"])
def test_quantiles_invert(name, dtype):
    law = build(name, dtype)
    p = column([1e-250 if dtype == np.float64 else 1e-25, 1e-9, 0.01, 0.3, 0.5, 0.6, 0.999], dtype)
    # Where a sum's tail is 1e-9, it is what is left of terms whose rounding errors are 1e-18.
    close(law.cdf(law.icdf(p)), p, dtype, single=3e-4, atol=1e-7 * (name == "Sum"))
    limits = np.asarray(law.icdf(column([0, 1, -0.1, 2, np.nan], dtype)))
    ends = [np.broadcast_to(end, 3) for end in law.support]
    np.testing.assert_array_equal(limits[:5], [*ends, *np.full((3, 3), np.nan)])
    x = column([-np.inf, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(law.cdf(x), column([0, 1, np.nan], dtype))
    np.testing.assert_array_equal(law.log_prob(x), column([-np.inf, -np.inf, np.nan], dtype))


@each(UNIVARIATE, quick=["NC"])
def test_the_slope_of_the_cdf_is_the_density(name, dtype):
    law = build(name, dtype)
    x = column([-30, -2, -1, 0, 0.5, 1e-3, 3, 12], dtype)
    slope = jax.jit(lambda x: jax.jvp(law.cdf, (x,), (jnp.ones_like(x),))[1])(x)
    # A truncated law's cdf has no slope on a limit, and a sum's budget is absolute.
    compared = (x != 0) | (name not in ("Truncated", "Affine"))
    close(
        np.asarray(slope)[compared],
        density_of(law, x)[compared],
        dtype,
        1e-8,
        2e-3,
        atol=1e-2 if name == "Sum" else 1e-25,
    )


@each(LAWS, quick=["NormalT", "TwoPiece", "MultivariateNC"])
def test_a_law_from_vmap_gives_independent_draws_that_fit(name, dtype):
    law = jax.vmap(LAWS[name][0])(*parameters(name, dtype))
    draws = law.sample(jax.random.key(1), (DRAWS,))
    assert (draws.shape, draws.dtype) == ((DRAWS, 3, *law.event_shape), dtype)
    if name in UNIVARIATE:
        shares = np.asarray(law.cdf(draws))
    else:
        z = np.linalg.solve(TRIL, (np.asarray(draws) - [0, 1])[..., None])[..., 0]
        radius, weights = half_line(0.002)
        ray = (radius[:, None] * np.array(TRIL)[:, 0] + [0, 1])[:, None].astype(dtype)
        mass = density_of(law, ray) * (weights * radius)[:, None]
        below = (np.cumsum(mass, axis=0) - mass / 2) / mass.sum(axis=0)
        radial = [np.interp(np.linalg.norm(z[:, i], axis=1), radius, below[:, i]) for i in range(3)]
        shares = np.column_stack([*radial, np.arctan2(z[..., 0], z[..., 1]) / (2 * np.pi) + 0.5])
    assert min(stats.kstest(series, "uniform").pvalue for series in shares.T) > 1e-3
    assert np.abs(np.corrcoef(shares.T) - np.eye(shares.shape[1])).max() < 4 / np.sqrt(DRAWS)


@each(LAWS, quick=["NC", "NormalT"])
def test_gradients_match_differences_under_jit_and_vmap(name, dtype):
    def total(*values):
        law = LAWS[name][0](*values)
        return law.log_prob(jnp.full(law.event_shape, 1.3, values[0].dtype))

    values = [value[1] for value in parameters(name, dtype)]
    both = jax.jit(jax.vmap(jax.value_and_grad(total, tuple(range(len(values))))))
    steps = [(1e-5 if dtype == np.float64 else 1e-2) * np.asarray(value) for value in values]
    signs = np.concatenate([np.zeros((1, len(values))), np.eye(len(values)), -np.eye(len(values))])
    moved = [
        np.asarray(value) + np.multiply.outer(signs[:, i], steps[i])
        for i, value in enumerate(values)
    ]
    totals, gradients = both(*(value.astype(dtype) for value in moved))
    differences = np.subtract(*np.split(np.asarray(totals)[1:], 2)) / 2
    predicted = [
        np.sum(np.asarray(gradient)[0] * step)
        for gradient, step in zip(gradients, steps, strict=True)
    ]
    close(predicted, differences, dtype, 1e-6, 2e-3, atol=1e-8 if dtype == np.float64 else 2e-3)


@each(LAWS, quick=["NC"])
def test_lowers_for_accelerators(name, dtype):
    def use(law, key):
        draws = law.sample(key, (2,))
        return law.log_prob(draws), law.entropy() if law.event_shape else law.cdf(draws)

    exported = jax.export.export(jax.jit(use), platforms=["cuda", "tpu"])(
        build(name, dtype), jax.random.key(0)
    )
    assert "callback" not in exported.mlir_module()


@each(LAWS, quick=LAWS)
def test_structure(name):
    law = build(name, np.float64)
    assert (law.batch_shape, law[1:].batch_shape, law[None, 0].batch_shape) == ((3,), (2,), (1,))
    assert law[0].event_shape == law.event_shape
    assert [repr(one) for one in law] == [repr(law[i]) for i in range(3)]
    assert repr(law).startswith("Affine(" if name == "Projection" else f"{name}(")
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(law))
    assert jax.tree.leaves(jax.tree.map(lambda _: "anything", law))[0] == "anything"
    with pytest.raises(AttributeError, match="immutable"):
        law.beta = 0.5
    with pytest.raises(IndexError):
        law[3]


@each(LAWS)
def test_gradients_of_draws_are_unbiased(name, dtype):
    """The mean of d cos(X)/dθ is the slope of the characteristic function."""

    def sides(*values):
        law = LAWS[name][0](*(value[1] for value in values))
        draws = law.sample(jax.random.key(2), (DRAWS,)).reshape(DRAWS, -1)
        return jnp.cos(draws.sum(axis=1)), law.characteristic_function(
            jnp.ones(law.event_shape, dtype)
        ).real

    values = parameters(name, dtype)
    # Only along directions in which the law stays valid.
    slopes = jax.jit(jax.jacfwd(lambda factors: sides(*map(jnp.multiply, factors, values))))
    drawn, exact = map(np.asarray, slopes(jnp.ones(len(values), dtype)))
    assert np.all(
        np.abs(drawn.mean(axis=0) - exact) <= 4 * drawn.std(axis=0) / np.sqrt(DRAWS) + 1e-6
    )


@each(WITH_KERNELS)
def test_tables_agree_with_quadrature(name, dtype):
    """In values and in derivatives, with respect to the argument and every parameter."""

    def quantile_and_tail(values, p):
        law = LAWS[name][0](*values)
        quantile = law.inverse_survival_function(p)
        return jnp.stack(
            [quantile, law.log_survival_function(jax.lax.stop_gradient(quantile) * 1.5)]
        )

    values, p = parameters(name, dtype), column([1e-18, 1e-4, 0.2, 0.5, 0.9], dtype)
    with_slope = jax.jit(lambda *args: jax.jvp(quantile_and_tail, args, args))
    (quantile, tail), slopes = jax.device_get(with_slope(values, p))
    (tabled_quantile, tabled_tail), tabled_slopes = (
        np.asarray(part)[:, :12] for part in with_slope(values, np.tile(p, (700, 1)))
    )
    # The accuracy budget, in its own measures. It would allow the slopes 1e-8 in float64.
    close(tabled_quantile, quantile, dtype)
    close((tabled_tail - tail) / np.maximum(1, np.abs(tail)), 0, dtype, atol=1)
    close((tabled_slopes - slopes) / np.maximum(1, np.abs(slopes)), 0, dtype, 1e-9, 2e-3, atol=1)


@each([name for name in LAWS if name != "ExpLomax"])
def test_with_moments(name):
    law = build(name, np.float64)[1].with_moments(mean=np.array([2.0, -1.0]), stddev=3.0)
    variance = jnp.diagonal(law.covariance()) if law.event_shape else law.variance()
    np.testing.assert_allclose([law.mean(), variance], [[2, -1], [9, 9]], rtol=1e-12)
