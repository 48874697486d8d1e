"""Running the fit in programs for one shape: under tracing, on a mesh, or on an accelerator."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax.extend.backend import get_default_device
from jax.sharding import Mesh

from ncjax.fitting._job import Block, Job
from ncjax.fitting.running._traced import by_series, chunk_size, traced_fit, values_in_a_series
from ncjax.inputs._numbers import Numbers, one_row_if_alike
from ncjax.models._model import Model
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints
from ncjax.models._units import Estimate
from ncjax.optimize._minimise import Limits
from ncjax.runtime._tiles import Window
from ncjax.runtime.eager._buffers import aligned
from ncjax.runtime.eager._naming import settings
from ncjax.runtime.eager._programs import MOST_IN_MEMORY, Haste, compile_with

# An accelerator is sent this many values at once: 256 MB of float32.
ACCELERATOR_BLOCK_VALUES = 2**26
# Enough chunks to a call that Python's share of the time is small.
CPU_CHUNKS_PER_BLOCK = 8
# Shorter series get a compilation of their own once it saves this many padded values.
PADDING_WORTH_A_COMPILATION = 5e7


def _is_for_cpu(mesh: Mesh | None) -> bool:
    """Whether that is where data from the host go."""
    settings: Any = jax.config  # Its attributes are made at run time.
    device = settings.jax_default_device if mesh is None else mesh.devices.flat[0]
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def groups_by_length(lengths: np.ndarray) -> Iterator[Block]:
    """The series that are padded to one length, and so share a compilation."""
    order = np.argsort(-lengths, kind="stable")
    while True:
        sizes = lengths[order]
        longest = int(sizes.max(initial=0))
        saved = (longest - sizes) * np.arange(len(order), 0, -1)
        worthwhile = (saved > PADDING_WORTH_A_COMPILATION) & (2 * sizes <= longest)
        count = int(np.argmax(worthwhile)) if worthwhile.any() else len(order)
        yield Block(series=order[:count], length=longest, room=count)
        if not len(order := order[count:]):
            return


def run_in_place(job: Job, block: Block, data: Data, constraints: Constraints) -> Estimate:
    """`Runner.run` for arrays that are traced, or that lie on a device already."""
    fields: Any = zip(data[1:], job.data[1:], job.is_shared[1:], strict=True)
    others = (
        rows[:1] if is_shared and rows is given else one_row_if_alike(rows)
        for rows, given, is_shared in fields
    )
    data, constraints = Data(data.values, *others), jax.tree.map(one_row_if_alike, constraints)
    data, constraints = jax.tree.map(lambda a: a.astype(job.dtype), (data, constraints))
    return traced_fit(job.model, job.optimizer, job.mesh, job.robust, job.limits, data, constraints)


@functools.lru_cache(MOST_IN_MEMORY)
def _compiled(
    model: Model,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
    robust: bool,
    data: Data,
    constraints: Constraints,
    settings: Hashable,
) -> jax.stages.Compiled:
    """The program for these outlines. JAX's `settings` are there to key the cache."""
    limits = Limits._make([np.int32(0), np.zeros((), data.values.dtype)])
    lowered = traced_fit.lower(model, optimizer, mesh, robust, limits, data, constraints)
    return compile_with(lowered, Haste.SOME.options if _is_for_cpu(mesh) else {})


class ShapedRunner:
    """A `Runner` that compiles once for each group of series of like lengths."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._sharding = None if job.mesh is None else by_series(job.mesh)
        # Every process of a mesh must launch the blocks in the same order. On an accelerator, one
        # thread fills a block while another's is running.
        self.threads: int | None = 1 if job.mesh else None if _is_for_cpu(None) else 2
        self.blocks = [
            block for group in groups_by_length(job.lengths) for block in self._cut(group)
        ]

    def _outlines(self, room: int, length: int) -> tuple[Data, Constraints]:
        def outline(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((room, *shape), self._job.dtype, sharding=self._sharding)

        length, events = Window.covering(length).length, self._job.event_shapes
        data: Data = Data._make(
            None if event is None else outline(length, *event) for event in events
        )
        return data, Constraints._make(outline(table.shape[1]) for table in self._job.constraints)

    def _cut(self, group: Block) -> list[Block]:
        devices = 1 if self._job.mesh is None else self._job.mesh.size
        data = self._outlines(devices, group.length)[0]
        if _is_for_cpu(self._job.mesh):
            most = chunk_size(data) * CPU_CHUNKS_PER_BLOCK
        else:
            most = max(ACCELERATOR_BLOCK_VALUES // values_in_a_series(data), 1)
        room = devices * min(max(-(-group.room // devices), 1), most)
        starts = range(0, max(group.room, 1), room)
        return [group._replace(series=group.series[i : i + room], room=room) for i in starts]

    def compile(self, wait: bool) -> None:
        if not wait:
            return  # These programs are compiled in the caller's thread.
        job, sizes = self._job, {(block.room, block.length) for block in self.blocks}
        kind = job.model, job.optimizer, job.mesh, job.robust
        key = settings(), get_default_device()
        self._programs = {size: _compiled(*kind, *self._outlines(*size), key) for size in sizes}

    def run(self, block: Block, data: Data, constraints: Constraints) -> Estimate:
        def place(rows: np.ndarray, outline: jax.ShapeDtypeStruct) -> Numbers:
            padded = aligned(outline.shape, outline.dtype)
            padded[len(rows) :] = padded[:, rows.shape[1] :] = np.nan
            padded[: len(rows), : rows.shape[1]] = rows
            if self._sharding is None:
                return padded
            return jax.make_array_from_callback(padded.shape, self._sharding, padded.__getitem__)

        size = block.room, block.length
        arguments = jax.tree.map(place, (data, constraints), self._outlines(*size))
        with jax.transfer_guard_host_to_device("allow"):  # The caller gave us data on the host.
            estimate = jax.device_get(self._programs[size](self._job.limits, *arguments))
        return jax.tree.map(lambda leaf: leaf[: len(block.series)], estimate)
