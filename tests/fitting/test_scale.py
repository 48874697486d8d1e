"""Meshes, processes, streaming and ragged groups."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import ncjax
from ncjax.fitting._fit import read_call
from ncjax.fitting.running import _traced
from ncjax.fitting.running._tiled import TiledRunner
from tests.compiling import HURRY_FLAGS

DATA = np.random.default_rng(2).standard_t(3, (7, 100))

WORKER = """
import json, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
address, process = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import ncjax
mesh, data = jax.make_mesh((2,), ("series",)), np.random.default_rng(2).standard_t(3, (7, 100))
if sys.argv[3] == "sharded":
    data = np.vstack([data, data[:1]])
    sharding = jax.NamedSharding(mesh, jax.P("series"))
    data = jax.make_array_from_callback(data.shape, sharding, data.__getitem__)
print(json.dumps(np.asarray(ncjax.fit(data, mesh=mesh).params["scale"])[:7].tolist()))
"""


def test_a_mesh_that_does_not_divide_the_series():
    result = ncjax.fit(DATA[:5], mesh=jax.make_mesh((3,), ("series",)))
    assert_allclose(result.params["scale"], ncjax.fit(DATA[:5]).params["scale"], rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("explicit", [True, False])
def test_a_mesh_under_jit(explicit):
    mesh = jax.make_mesh((3, 1), ("a", "b")) if explicit else Mesh(np.array(jax.devices()), ("a",))
    scales = jax.jit(lambda data: ncjax.fit(data, mesh=mesh).params["scale"])
    expected = ncjax.fit(DATA).params["scale"]
    assert_allclose(scales(DATA), expected, rtol=1e-10)
    assert_allclose(
        scales(jax.device_put(DATA[:6], NamedSharding(mesh, PartitionSpec("a")))),
        expected[:6],
        rtol=1e-10,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["numpy", "sharded"])
def test_two_processes(form):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["XLA_FLAGS"] = HURRY_FLAGS
    commands = [[sys.executable, "-c", WORKER, address, str(i), form] for i in range(2)]
    workers = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)
        for command in commands
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        assert_allclose(
            json.loads(output.splitlines()[-1]), ncjax.fit(DATA).params["scale"], rtol=1e-10
        )


def test_a_memory_map_is_streamed_through_one_program(tmp_path, capsys, compilations):
    np.save(tmp_path / "panel.npy", np.tile(DATA, (200, 1)).astype(np.float32))
    mapped = np.load(tmp_path / "panel.npy", mmap_mode="r")
    blocks = TiledRunner(read_call(mapped, "nc2").job).blocks
    assert len(blocks[0].series) > len(blocks[-1].series)
    ncjax.fit(np.array(mapped[0]))
    compilations.clear()
    result = ncjax.fit(mapped, progress=True)
    assert compilations == []
    assert result.aic.dtype == np.float32
    assert_allclose(result.log_likelihood, np.tile(ncjax.fit(DATA).log_likelihood, 200), atol=1e-3)
    assert "1,400/1,400" in (bar := capsys.readouterr().err)
    assert "series/s, 0:00 left" in bar


def test_one_long_series_does_not_pad_many_short_ones():
    lengths = np.array([100] * 10_000 + [100_000])
    groups = [(len(group.series), group.length) for group in _traced.groups_by_length(lengths)]
    assert groups == [(1, 100_000), (10_000, 100)]
    blocks = TiledRunner(read_call([np.empty(length) for length in lengths], "nc2").job).blocks
    assert [block.length for block in blocks] == [100_000] + [100] * (len(blocks) - 1)
    assert len(blocks[0].series) == 1


@pytest.mark.parametrize("devices", [None, pytest.param(1, marks=pytest.mark.thorough)])
def test_ragged_groups_keep_their_order(devices, monkeypatch):
    monkeypatch.setattr(_traced, "PADDING_WORTH_A_COMPILATION", 10)
    mesh = devices and jax.make_mesh((devices,), ("series",))
    result = ncjax.fit([*DATA[:3], np.tile(DATA[0], 4), *DATA[3:]], mesh=mesh)
    assert_allclose(
        result.params["scale"],
        np.asarray(ncjax.fit(DATA).params["scale"])[[0, 1, 2, 0, 3, 4, 5, 6]],
        rtol=1e-6,
    )
