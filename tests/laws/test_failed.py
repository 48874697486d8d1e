"""A law whose parameters are NaN, as a failed fit's are, spoils no other law's gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax

LOC, SCALE = 0.3, 2.0
Y = np.array([0.5, -1.0, 2.0])


def beside_a_failure(law):
    """A batch of the law and one that is all NaN."""
    return jax.tree.map(lambda leaf: np.stack([leaf, np.nan * np.asarray(leaf)]), law)


def slope(values):
    """That of the first law's value in a number that both laws read, at 1.5."""
    return jax.jit(jax.grad(lambda x: jnp.where(np.array([True, False]), values(x), 0).sum()))(1.5)


LAWS = beside_a_failure(ncjax.StudentT(4.0, LOC, SCALE))
PEER = stats.t(4, LOC, SCALE)
JOINT = beside_a_failure(ncjax.MultivariateNormalT(4.0, 0.0, np.full(2, LOC), 4 * np.eye(2)))
PROCESS = beside_a_failure(ncjax.garch.Garch(ncjax.StudentT(4.0), 0.1, 0.2, 0.5, start=1.0))
CASES = {
    "log_prob": (LAWS.log_prob, PEER.logpdf),
    "affine": (lambda x: LAWS.affine(x, x).log_prob(0.0), lambda x: PEER.logpdf(-1) - np.log(x)),
    "a process": (
        lambda x: PROCESS.forecast(x * Y, 1)[:, 0],
        lambda x: 0.2 * (x * Y) ** 2 @ [0.25, 0.5, 1],
    ),
    "a joint law": (
        lambda x: JOINT.log_prob(jnp.stack([x, 1.0])),
        lambda x: stats.multivariate_t([LOC, LOC], SCALE**2, 4).logpdf([x, 1]),
    ),
}
COSTLY_CASES = {
    "crps": (LAWS.crps, lambda x: (2 * PEER.cdf(1.5) - 1) * x),
    "expect": (lambda x: LAWS.expect(lambda y: x * y), lambda x: x * LOC),
    "project": (lambda x: JOINT.project(jnp.stack([x, 1.0])).mean(), lambda x: x * LOC),
    "a shared limit": (
        lambda x: ncjax.Truncated(LAWS, high=x).log_prob(0.0),
        lambda x: -PEER.logcdf(x),
    ),
}


@pytest.mark.parametrize(
    "case", [*CASES, *(pytest.param(case, marks=pytest.mark.thorough) for case in COSTLY_CASES)]
)
def test_a_masked_failure_adds_nothing_to_a_shared_gradient(case):
    values, peer = (CASES | COSTLY_CASES)[case]
    assert_allclose(slope(values), (peer(1.5 + 1e-5) - peer(1.5 - 1e-5)) / 2e-5, rtol=1e-7)


def test_a_failed_regression_adds_nothing_to_the_gradient_in_new_rows(rng):
    x, y = rng.normal(size=(60, 1)), np.stack([rng.normal(size=60), np.full(60, np.nan)])
    with pytest.warns(RuntimeWarning):
        result = ncjax.fit(y, "normal", covariates=x)
    got = slope(lambda row: result.predict(row.reshape(1, 1)).mean()[:, 0])
    assert_allclose(got, stats.linregress(x[:, 0], y[0]).slope, rtol=1e-7)


def test_a_failure_stays_nan_and_a_mistake_has_a_nan_slope():
    def density(scale):
        return ncjax.StudentT(4.0, LOC, scale).log_prob(1.0)

    values, slopes = jax.vmap(jax.value_and_grad(density))(np.array([np.nan, -1.0]))
    assert_allclose([values, slopes], [[np.nan, np.nan], [0, np.nan]])
