"""The loop over chunks equals the plain function, however it is transformed or lowered."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax.runtime import _chunks, _devices, _platform
from ncjax.runtime._chunks import in_chunks
from ncjax.runtime._footprint import footprint

ROWS = np.linspace(0.1, 2, 23)
TRANSFORMATIONS = {
    "value": lambda f: f,
    "forward": lambda f: jax.jacfwd(f, (0, 1)),
    "reverse": lambda f: jax.jacrev(f, (0, 1)),
    "reverse twice": lambda f: jax.jacrev(jax.grad(lambda *a: f(*a).sum()), (0, 1)),
    "hessian": lambda f: jax.hessian(lambda *a: f(*a).sum(), (0, 1)),
    "vmap of a gradient": lambda f: (
        lambda a, x: jax.vmap(jax.grad(lambda *p: f(*p).sum()), (None, 1))(
            a, jnp.stack([x, 2 * x], 1)
        )
    ),
    "vmap": lambda f: lambda a, x: jax.vmap(f, (0, None))(a * ROWS[:2], x),
}


@pytest.mark.parametrize("room", [None, 500, 2**30], ids=["CPU", "some chunks", "all chunks"])
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_chunks_change_nothing(name, room, monkeypatch):
    """The last chunk overlaps, and must not count twice towards the shared argument."""
    if room:
        monkeypatch.setattr(_platform, "TUNE_FOR_CPU", False)
        monkeypatch.setattr(_chunks, "ACCELERATOR_BYTES", room)

    def plain(shared, rows):
        return jnp.sin(shared * rows**2) * shared

    def chunked(shared, rows):
        return in_chunks(lambda rows: (plain(shared, rows), rows > 1), rows, 5)[0]

    got, true = (jax.jit(TRANSFORMATIONS[name](f))(1.3, ROWS) for f in (chunked, plain))
    jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-12, atol=1e-14), got, true)


def test_the_footprint_is_that_of_what_lives_at_once():
    def function(x):
        jnp.outer(x, x)  # It is never used.
        return (jnp.exp(x) + jnp.sin(x)).sum()

    assert footprint(jax.make_jaxpr(function)(np.ones(100)).jaxpr) == 3 * 800


def test_a_huge_batch_goes_in_parts(monkeypatch):
    monkeypatch.setattr(_devices, "MOST_AT_ONCE", 10)
    df, x = np.array([[[3.0], [5.0], [9.0]]]), ROWS[None, None]

    def both(df, x):
        return jax.vjp(ncjax.StudentT(df).log_prob, x)[1](jnp.ones((1, 3, 23)))[0], ncjax.StudentT(
            df
        ).log_prob(x)

    slope, value = jax.jit(both)(df, x)
    assert_allclose(value, stats.t.logpdf(x, df), rtol=1e-12)
    assert_allclose(slope, -((df + 1) * x / (df + x**2)).sum(1, keepdims=True), rtol=1e-12)


def test_the_program_follows_the_platform_that_it_is_lowered_for():
    def text(platform):
        function = jax.jit(lambda beta: ncjax.NormalT(2.5, beta).log_prob(1.0))
        return jax.export.export(function, platforms=[platform])(np.zeros(4096)).mlir_module()

    on_cpu, on_gpu = text("cpu"), text("cuda")
    # The CPU's logarithm reads bits, and its chunks take turns.
    for workaround in ("bitcast_convert", "stablehlo.while"):
        assert workaround in on_cpu
        assert workaround not in on_gpu


@pytest.mark.thorough
def test_parts_keep_each_laws_points_together(monkeypatch):
    """So the draws are still by inversion, as an eager call's are."""
    monkeypatch.setattr(_devices, "MOST_AT_ONCE", 2**14)
    law, key = ncjax.StudentT(np.array([3.0, 5, 9])), jax.random.key(0)
    assert_allclose(
        jax.jit(lambda law: law.sample(key, 9000))(law), law.sample(key, 9000), rtol=1e-9
    )


@pytest.mark.thorough
def test_empty_batches():
    def members(beta):
        law, key = ncjax.NC(2, beta), jax.random.key(0)
        draws = jax.vmap(lambda beta: ncjax.NC(2, beta).sample(key))(beta)
        return (
            law.cdf(beta),
            law.icdf(beta),
            draws,
            ncjax.fit(beta[:, None] * ROWS[None], "normal").aic,
        )

    assert [result.shape for result in jax.eval_shape(members, np.zeros(0))] == [(0,)] * 4


@pytest.mark.thorough
def test_vmap_and_draws_along_an_explicit_axis():
    x, key = np.linspace(-2, 2, 9)[:, None] * np.ones((1, 600)), jax.random.key(0)
    draws = jax.jit(lambda loc: ncjax.StudentT(4.0, loc).sample(key))
    whole = draws(np.zeros(9000))
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        slopes = jax.vmap(jax.grad(lambda x: ncjax.StudentT(4.0).cdf(x).sum()))
        assert_allclose(
            jax.jit(slopes)(jax.device_put(x, jax.P("d"))), stats.t.pdf(x, 4), rtol=1e-8
        )
        assert_allclose(draws(jax.device_put(np.zeros(9000), jax.P("d"))), whole, rtol=1e-9)


@pytest.mark.thorough
def test_an_option_under_the_debugging_switches():
    with jax.debug_infs(True):
        price = ncjax.finance.european_option(ncjax.NC(2, 1.0, scale=0.2), 1.0, 1.0, 0.0, 1.0)
    assert_allclose(price, 2 * stats.norm.cdf(0.1) - 1, rtol=1e-9)


@pytest.mark.thorough
def test_checkify_takes_a_quantile():
    checked = checkify.checkify(ncjax.StudentT(3.0).icdf, checkify.user_checks)
    assert_allclose(checked(np.array([0.1, 0.2]))[1], stats.t.ppf([0.1, 0.2], 3), rtol=1e-10)
