import atexit
import gc
import importlib.metadata
import os
import pathlib
import shutil
import tempfile

# Tests spend their time compiling, so XLA is asked to hurry. The thorough run keeps its defaults.
FLAGS = "--xla_force_host_platform_device_count=3"
if not os.environ.get("NCJAX_TEST_OPTIMISED"):
    FLAGS += " --xla_backend_optimization_level=0"
    if tuple(map(int, importlib.metadata.version("jax").split(".")[:2])) < (0, 11):
        FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = FLAGS
os.environ["MPLBACKEND"] = "Agg"
# A run has a new folder for compiled programs, which its workers inherit and share.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["NCJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="ncjax-tests-")
    atexit.register(shutil.rmtree, os.environ["NCJAX_CACHE_DIR"], ignore_errors=True)

import hypothesis  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from ncjax.runtime.eager import _programs  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each kernel maps memory, and XLA crashes at Linux's limit of 65,530 maps to a process."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        _programs._entry.cache_clear()
        gc.collect()


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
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
def as_accelerator(monkeypatch):
    """Lower for the CPU what an accelerator would get, with too little memory for one step."""
    monkeypatch.setattr("ncjax.runtime._platform.TUNE_FOR_CPU", False)
    monkeypatch.setattr("ncjax.runtime._chunks.ACCELERATOR_BYTES", 2**23)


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
