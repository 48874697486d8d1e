"""A user's function is known by what it computes."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncjax
from ncjax.runtime.eager._user_functions import trace
from tests.models.cases import ar1, ar1_series

pytestmark = pytest.mark.xdist_group("models")
FACTOR, TABLE = 2.0, np.ones(2000)


def test_new_lambdas_and_a_new_number_of_series_compile_nothing(rng, compilations):
    def use(y):
        result = ncjax.fit(y, ar1())
        return result.fitted(y), result.delta_method(lambda p: p["phi"] ** 2), result.summary()

    use(ar1_series(rng))
    compilations.clear()
    use(ar1_series(rng, 3)), use(ar1_series(rng, 2, 70))
    assert compilations == []


def with_slope(slope):
    @jax.custom_jvp
    def function(x):
        return x

    function.defjvps(lambda tangent, *_: slope * tangent)
    return function


def test_every_change_to_what_is_computed_is_seen(monkeypatch):
    def traced(function):
        return trace(function, np.float64(1)).function

    def reads_globals(x):
        return jax.lax.scan(lambda total, a: (total + FACTOR * a, None), x, TABLE)[0]

    def with_key(seed):
        key = jax.random.key(seed)
        return lambda x: x + jax.random.normal(key)

    makers = [
        lambda: lambda x: x * 2,
        lambda: lambda x: x * 2.0000000000001,
        lambda: lambda x: x + 2,
        lambda: lambda x: ncjax.NC(2, x).cdf(np.zeros(2000)),
        lambda: lambda x: ncjax.NC(3, x).cdf(np.zeros(2000)),
        lambda: jax.jit(lambda x: x + np.arange(2000.0)),
        lambda: jax.jit(lambda x: x + np.arange(2000.0).clip(0, 1998)),
        lambda: with_slope(1.0),
        lambda: with_slope(2.0),
        lambda: with_key(0),
        lambda: with_key(1),
        lambda: reads_globals,
    ]
    found = [traced(make()) for make in makers]
    assert found == [traced(make()) for make in makers]
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    found.append(traced(reads_globals))
    monkeypatch.setitem(globals(), "TABLE", table := TABLE.copy())
    table[1000] = 2
    found.append(traced(reads_globals))
    assert len(set(found)) == len(found)
    # Nothing can be known of a callback.
    calls_back = [traced(lambda x: jax.pure_callback(np.sin, x, x)) for _ in range(2)]
    assert calls_back[0] != calls_back[1]


@pytest.mark.thorough
def test_an_array_that_is_written_to_gives_the_new_answer(rng):
    y, offsets = rng.normal(size=(2, 50))
    model = ncjax.Model(lambda p, x: ncjax.Normal(p["a"] + jnp.asarray(offsets)), {"a": 0})
    for _ in range(2):
        assert_allclose(ncjax.fit(y, model).params["a"], np.mean(y - offsets))
        offsets[3] += 10


@pytest.mark.thorough
def test_a_later_process_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NCJAX_CACHE_DIR", str(tmp_path / "programs"))
    code = """
import jax, numpyro.distributions as dist, ncjax
count = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: count.append(name.endswith("backend_compile_duration"))
)
model = ncjax.Model(lambda p, x: dist.Poisson(p["rate"]), {"rate": 1}, bounds={"rate": (0, None)})
print(round(float(ncjax.fit([1.0, 2, 6], model).params["rate"]), 3), any(count))
"""
    outputs = [subprocess.check_output([sys.executable, "-c", code], timeout=240) for _ in range(2)]
    assert [output.split() for output in outputs] == [[b"3.0", b"True"], [b"3.0", b"False"]]
