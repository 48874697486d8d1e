import os

import hypothesis
import jax
import numpy as np
import pytest

pytest_plugins = ["tests.compiling"]

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=3"
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")
# JAX keys its caches by this, so no trace for the CPU stands in for an accelerator's.
IS_ACCELERATOR = jax.make_user_context(False)


@pytest.fixture(
    params=[np.float64, pytest.param(np.float32, marks=pytest.mark.thorough)],
    ids=["float64", "float32"],
)
def dtype(request):
    """Each precision, with x64 set as its users would have it, and no implicit promotion."""
    with jax.enable_x64(request.param == np.float64), jax.numpy_dtype_promotion("strict"):
        yield request.param


@pytest.fixture
def lenient():
    """JAX's defaults, for code that is not ours."""
    with jax.numpy_rank_promotion("allow"), jax.enable_x64(False):
        yield


@pytest.fixture
def lenient_ranks():
    """JAX's default broadcasting, for NumPyro's laws in float64."""
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """Lower for the CPU what an accelerator would get, with too little memory for one step."""
    monkeypatch.setattr("ncjax.runtime._platform.TUNE_FOR_CPU", False)
    monkeypatch.setattr("ncjax.runtime._chunks.ACCELERATOR_BYTES", 2**23)
    with IS_ACCELERATOR(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(20240131)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
