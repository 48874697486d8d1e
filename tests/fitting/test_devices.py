"""Fits within a caller's mesh, under the debugging switches, and as an accelerator runs them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncjax

DATA = np.random.default_rng(0).standard_t(4, (150, 120))


def scales(y):
    return ncjax.fit(y, "normal").params["scale"]


def slopes(y):
    return jax.grad(lambda y: scales(y).sum())(y)


def true_slopes(y):
    return (y - y.mean(1, keepdims=True)) / y.std(1, keepdims=True) / y.shape[1]


@pytest.mark.thorough
def test_within_shard_map():
    mesh, spec = jax.sharding.Mesh(jax.devices(), ("d",)), jax.P("d")
    mapped = jax.shard_map(
        lambda y: (scales(y), slopes(y)), mesh=mesh, in_specs=spec, out_specs=spec
    )
    values, gradient = jax.jit(mapped)(DATA)
    assert_allclose(values, DATA.std(1), rtol=1e-8)
    assert_allclose(gradient, true_slopes(DATA), atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("spec", [jax.P("d"), jax.P(None, "d")], ids=["series", "observations"])
def test_on_an_explicit_mesh(spec):
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        values, gradient = jax.jit(lambda y: (scales(y), slopes(y)))(jax.device_put(DATA, spec))
    assert_allclose(values, DATA.std(1), rtol=1e-8)
    assert_allclose(gradient, true_slopes(DATA), atol=1e-9)


@pytest.mark.thorough
def test_options_and_batch_axes_on_an_explicit_mesh():
    def two_ways(y, loc, cube):
        return ncjax.fit(y, "normal", fixed={"loc": loc}).params["scale"], scales(cube)

    y, loc, cube = DATA[:6], np.arange(6.0), DATA[:6].reshape(2, 3, -1)
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        placed = jax.device_put((y, loc, cube), (jax.P("d"), jax.P("d"), jax.P(None, "d")))
        held, free = jax.jit(two_ways)(*placed)
    assert_allclose(held, np.sqrt(np.mean((y - loc[:, None]) ** 2, 1)), rtol=1e-8)
    assert_allclose(free, cube.std(2), rtol=1e-8)


@pytest.mark.thorough
def test_a_derivative_may_repeat_the_search(monkeypatch):
    monkeypatch.setattr("ncjax.fitting.running._traced.ACCELERATOR_BYTES", 0)
    assert_allclose(jax.jit(slopes)(DATA[:149]), true_slopes(DATA[:149]), atol=1e-9)


def test_under_the_debugging_switches():
    y = np.where(np.arange(120) == 0, np.nan, DATA[:2])
    with jax.debug_nans(True), jax.disable_jit(True):
        with pytest.warns(RuntimeWarning, match="DEGENERATE"):
            assert ncjax.fit([y[0], 0 * y[1]], "normal").converged.tolist() == [True, False]
        gradient = slopes(DATA[:2])
    assert_allclose(gradient, true_slopes(DATA[:2]), atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "data", "options"),
    [
        ("normal-t", DATA, {}),
        ("two-piece-nc2", DATA, {"weights": np.arange(120) % 3}),
        ("t", DATA, {"covariates": DATA[0], "censored": DATA[1] > 2}),
        ("exp-lomax", np.abs(DATA), {}),
        ("mv-t", DATA.reshape(75, 120, 2), {}),
        ("nc2", np.tile(DATA, 600)[:2], {}),
    ],
    ids=["N-t", "weighted", "censored regression", "survival", "multivariate", "long"],
)
def test_the_accelerators_program_gives_the_same(family, data, options, request):
    data = data[1:] if "covariates" in options else data
    true = ncjax.fit(data, family, **options)
    request.getfixturevalue("as_accelerator")
    got = jax.jit(lambda y: ncjax.fit(y, family, **options))(data)
    np.testing.assert_array_equal(got.status, true.status)
    assert_allclose(got.log_likelihood, true.log_likelihood, rtol=1e-9)
    name = "loc" if "loc" in got.params else "scale"
    assert_allclose(got.params[name], true.params[name], rtol=1e-4, atol=1e-5)
