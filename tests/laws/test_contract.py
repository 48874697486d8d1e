"""Validation, dtypes, pytrees and derivatives at the edges."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ncjax


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ncjax.NC(1, [0.5, 1.5]), r"beta must be in \[0, 1\], but is 1.5 at index \[1\]"),
        (lambda: ncjax.NC(1.5, 0.5), "n must be a Python int"),
        (lambda: ncjax.NC(1, 0.5, scale=0), "scale must be in"),
        (lambda: ncjax.NC(1, [0.1, 0.2], [1, 2, 3]), "must broadcast"),
        (lambda: ncjax.NormalT(0, 0), "df must be in .* where beta is 0"),
        (lambda: ncjax.ExpLomax(1, 0), "gamma must be in .* where beta is 0"),
        (lambda: ncjax.MultivariateNC(1, 1.5, [0], [[1]]), r"beta must be in \[0, 1\]"),
        (lambda: ncjax.MultivariateNormalT(1, 1.5, [0], [[1]]), r"beta must be in \[0, 1\]"),
        (lambda: ncjax.MultivariateNC(1, 0, [0, 0], np.eye(2)), "in 2 dimensions, beta"),
        (lambda: ncjax.MultivariateNC(1, 0.5, [0, 0], np.ones((2, 3))), "must be square"),
        (lambda: ncjax.MultivariateNC(1, 0.5, [0, 0], [[1, 0], [1, 0]]), "singular"),
        (lambda: ncjax.MultivariateNC(1, 0.5, [0, 0], [[2, 1], [1, 2]]), "Cholesky"),
        (lambda: ncjax.MultivariateNC(1, 0.5, [0], np.eye(2)), "to match scale_tril"),
        (lambda: ncjax.MultivariateNC(1, 0.5, [0, 0], np.eye(2)).log_prob([1.0]), "must end in"),
        (lambda: ncjax.StudentT(2).with_moments(), "finite standard deviation"),
        (lambda: ncjax.StudentT(2).moment(1.5), "k must be"),
    ],
)
def test_a_concrete_mistake_raises(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_traced_mistake_is_nan_for_that_element():
    got = jax.jit(lambda beta, scale: ncjax.NC(2, beta, 0.0, scale).log_prob(1.0))(
        jnp.array([0.05, 1.5, 0.5]), jnp.array([1.0, 1, -1])
    )
    assert_allclose(got, [-1.8168580735842, np.nan, np.nan])


def test_leaves_keep_their_names_and_order():
    laws = {
        ".beta .loc .scale": ncjax.NC(1, 0.5),
        ".df .beta .loc .scale": ncjax.NormalT(1, 0.5),
        ".df .loc .scale": ncjax.StudentT(1),
        ".df1 .df2 .loc .scale1 .scale2": ncjax.DoubleT(1, 1),
        ".base.df .base.loc .base.scale .left_scale .right_scale": ncjax.TwoPiece(
            ncjax.StudentT(1)
        ),
        ".gamma .beta .scale": ncjax.ExpLomax(1, 0.5),
        ".beta .loc .scale_tril": ncjax.MultivariateNC(1, 0.5, [0], [[1]]),
        ".df .beta .loc .scale_tril": ncjax.MultivariateNormalT(1, 0.5, [0], [[1]]),
    }
    for names, law in laws.items():
        assert (
            " ".join(jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(law))
            == names
        )


def test_parameters_share_a_rank_but_not_a_size_and_the_dtype_follows():
    law = ncjax.NC(2, 0.3, np.zeros((5, 4), np.float32))
    assert (law.beta.shape, law.log_prob(0.0).dtype) == ((1, 1), np.float32)
    assert ncjax.NC(2, 0.3).log_prob(jnp.ones(2, jnp.bfloat16)).dtype == np.float32
    assert ncjax.NC(2, 0.3).log_prob(np.arange(2)).dtype == np.float64


def test_importing_changes_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import ncjax
from jax._src import xla_bridge
assert all(jax.config.values[name] == value for name, value in before.items())
assert not xla_bridge.backends_are_initialized()
print(sorted({"pandas", "matplotlib", "numpyro", "arch", "rich"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


INFINITE = {"log_prob": 1.3, "log_cdf": -2.0}
OTHERS = {
    "icdf": 0.2,
    "crps": 0.7,
    "entropy": None,
    "variance": None,
    "characteristic_function": 0.7,
}


@pytest.mark.thorough
@pytest.mark.parametrize(("member", "argument"), (INFINITE | OTHERS).items())
def test_an_infinite_slope_in_beta_spoils_no_other(member, argument):
    """At β = 0 the others are Student's t's; β's own is one-sided, like that at β = 1."""

    def value(df, beta, loc, scale):
        method = getattr(ncjax.NormalT(df, beta, loc, scale), member)
        return jnp.real(method() if argument is None else method(argument))

    def student(df, loc, scale):
        method = getattr(ncjax.StudentT(df, loc, scale / jnp.sqrt(df)), member)
        return jnp.real(method() if argument is None else method(argument))

    df, beta = (
        jnp.array([3.0 if member == "variance" else 1.5, 9, 9, 9, 9]),
        jnp.array([0, 0, 1e-9, 1, 1 - 1e-9]),
    )
    got = np.array(
        jax.jit(jax.vmap(jax.grad(value, (0, 1, 2, 3)), (0, 0, None, None)))(df, beta, 0.1, 1.2)
    )
    assert_allclose(
        got[[0, 2, 3], 0], jax.jit(jax.grad(student, (0, 1, 2)))(df[0], 0.1, 1.2), atol=1e-9
    )
    assert_allclose(got[1, [1, 3]], got[1, [2, 4]], atol=1e-6)
    assert member not in INFINITE or np.isinf(got[1, 0])


@pytest.mark.thorough
def test_second_derivatives_at_the_centre():
    def both(u):
        law = ncjax.NormalT(3.0, u[1])
        return jnp.stack([law.cdf(u[0]), law.icdf(0.5 + u[0])])

    got = jax.jit(jax.jacfwd(jax.jacrev(both)))(jnp.array([0.0, 0.3]))
    peak, slope = jax.value_and_grad(lambda beta: ncjax.NC(2, beta).prob(0.0))(0.3)
    assert_allclose(got, np.multiply.outer([slope, -slope / peak**2], [[0, 1], [1, 0]]), atol=1e-9)


@jax.jit
def tails(df, beta, x):
    law = ncjax.NormalT(df, beta)
    return law.log_cdf(jnp.stack([x, -x, x + 0.1 * (1 + jnp.abs(x))]))


@given(st.floats(-5, 1000), st.floats(-12, 0), st.floats(-1e3, 1e3))
def test_tails_are_complementary_and_rise(df, log_beta, x):
    lower, upper, further = np.asarray(tails(df, 10.0**log_beta, x))
    assert np.logaddexp(lower, upper) == pytest.approx(0, abs=1e-14)
    assert lower <= further <= 0
