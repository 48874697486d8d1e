"""How time and memory grow. It writes a temporary file of 4 GB, and reads memory use from /proc."""

import functools
import pathlib
import tempfile

import jax
import numpy as np

import ncjax
from benchmarks.timing import heading, race, row, t_series, watch

block = t_series(10_000, 1000)
with tempfile.TemporaryDirectory() as folder:
    path = pathlib.Path(folder, "panel.bin")
    with path.open("wb") as file:
        for _ in range(100):
            block.astype(np.float32).tofile(file)
    elapsed, peak = watch(lambda: ncjax.fit(np.memmap(path, np.float32, "r", shape=(10**6, 1000))))

jax.config.update("jax_enable_x64", True)
long = t_series(1, 10**7)[0]
heading("Growth", "Smaller", "Ten times larger", "Time against linear")
for name, pair in {
    "10,000 to 100,000 series of 1,000": (block, np.tile(block, (10, 1))),
    "10⁶ to 10⁷ points in one series": (long[: 10**6], long),
}.items():
    small, large = race(
        {i: functools.partial(ncjax.fit, data) for i, data in enumerate(pair)}, 4
    ).values()
    row(name, f"{small:.3f} s", f"{large:.3f} s", f"{large / small / 10:.2f}×")
print(f"\nA million mapped float32 series: {elapsed:.0f} s, {peak / 1e9:.2f} GB beyond the file.")
