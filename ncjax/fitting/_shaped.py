"""The fit as a program for one shape: under tracing, on a mesh, or on an accelerator."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ncjax.fitting._job import Block, Job
from ncjax.fitting.inputs._numbers import Numbers, one_row_if_alike
from ncjax.models._model import Model
from ncjax.models._observations import Data, Observations
from ncjax.models._parameters import Constraints
from ncjax.models._solve import Fitted, differentiable_estimate, fit_batch
from ncjax.models._units import Estimate
from ncjax.numerics._derivatives import with_derivatives_of
from ncjax.optimize._minimise import Limits
from ncjax.optimize._solution import Solution
from ncjax.runtime._devices import on_plain_arrays
from ncjax.runtime._mapping import map_chunks
from ncjax.runtime._tiles import Window
from ncjax.runtime.eager._buffers import aligned
from ncjax.runtime.eager._naming import settings
from ncjax.runtime.eager._programs import MOST_IN_MEMORY, Haste

Result = TypeVar("Result")

# A chunk's data and temporaries fit in a core's L2 cache. It steps until its slowest series
# is done, which is why short series are capped too.
CPU_CHUNK_VALUES, CPU_CHUNK_SERIES = 40_960, 64
# An accelerator is sent this many values at once: 256 MB of float32.
ACCELERATOR_BLOCK_VALUES = 2**26
# The plain likelihood takes a quadrature at every value of a censored series, which needs the
# memory of this many values.
CENSORED_COST = 256
# Enough chunks to a call that Python's share of the time is small.
CPU_CHUNKS_PER_BLOCK = 8
# Shorter series get a compilation of their own once it saves this many padded values.
PADDING_WORTH_A_COMPILATION = 5e7


def _values_in_a_series(data: Data) -> int:
    length = Window.covering(data.values.shape[1]).length
    return sum(
        length * math.prod(a.shape[2:]) for a in (data.values, data.covariates) if a is not None
    )


def _chunk_size(data: Data) -> int:
    """How many series a CPU steps together. It reads only shapes."""
    values = _values_in_a_series(data) * (1 if data.censored is None else CENSORED_COST)
    return min(max(CPU_CHUNK_VALUES // values, 1), CPU_CHUNK_SERIES)


def _is_for_cpu(mesh: Mesh | None) -> bool:
    """Whether that is where data from the host go."""
    settings: Any = jax.config  # Its attributes are made at run time.
    device = settings.jax_default_device if mesh is None else mesh.devices.flat[0]
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def _for_each(count: int, rows: Array) -> Array:
    return jnp.broadcast_to(rows, (count, *rows.shape[1:]))


def _over_series(function: Callable[[Any], Result], chunk: int, rows: Any) -> Result:
    """`function(rows)` in chunks of series, wherever they lie. A leaf of one row serves them all."""
    leaves, structure = jax.tree.flatten(rows)

    def plain(*leaves: Array) -> Result:
        def of_chunk(own: dict[int, Array]) -> Result:
            # Without the barrier, XLA would work through a constant's copies as it compiled.
            every = [
                own[i] if i in own else _for_each(len(own[0]), lax.optimization_barrier(leaf))
                for i, leaf in enumerate(leaves)
            ]
            return function(jax.tree.unflatten(structure, every))

        own = {i: leaf for i, leaf in enumerate(leaves) if len(leaf) == len(leaves[0])}
        return map_chunks(of_chunk, own, chunk)

    return on_plain_arrays(plain, leaves, rank=1)


def _by_series(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _solve(
    model: Model,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
    limits: Limits,
    data: Data,
    constraints: Constraints,
) -> Estimate:
    window, chunk = Window.covering(data.values.shape[1]), _chunk_size(data)

    def observed(data: Data) -> Observations:
        """A chunk is padded by itself, which spares a copy of the whole."""

        def lengthen(rows: Array) -> Array:
            extra = [(0, 0), (0, window.length - rows.shape[1])] + [(0, 0)] * (rows.ndim - 2)
            return jnp.pad(rows, extra, constant_values=jnp.nan)

        return Observations(arrays=jax.tree.map(lengthen, data), window=window)

    def search(rows: tuple[Data, Constraints, Limits]) -> Fitted:
        limits = Limits._make(limit[0] for limit in rows[2])
        return fit_batch(model, optimizer, limits, observed(rows[0]), rows[1])

    def differentiable(rows: tuple[Data, Constraints, Solution]) -> Estimate:
        return differentiable_estimate(model, observed(rows[0]), *rows[1:])

    def on_one_device(limits: Limits, rows: tuple[Data, Constraints]) -> Estimate:
        # The search is a pass of its own, so that a derivative need not repeat it.
        constant = lax.stop_gradient((*rows, Limits._make(limit[None] for limit in limits)))
        estimate, solutions = _over_series(search, chunk, constant)
        again = functools.partial(_over_series, differentiable, chunk)
        return with_derivatives_of(again, estimate, (*rows, solutions))

    if mesh is None:
        return on_one_device(limits, (data, constraints))
    count, spec, whole = len(data.values), _by_series(mesh).spec, PartitionSpec()

    def lengthen(leaf: Array) -> Array:
        extra = [(0, -count % mesh.size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(_for_each(count, leaf), extra, constant_values=jnp.nan)

    def gathered(limits: Limits, rows: tuple[Data, Constraints]) -> Estimate:
        return jax.lax.all_gather(on_one_device(limits, rows), mesh.axis_names, tiled=True)

    # Every process gets every estimate: they are small beside the data.
    mapped = jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, spec), out_specs=whole, check_vma=False
    )
    rows = jax.tree.map(lengthen, (data, constraints))
    if mesh.explicit_axes:
        rows = jax.sharding.reshard(rows, _by_series(mesh))
    return jax.tree.map(lambda leaf: leaf[:count], mapped(limits, rows))


_jitted = jax.jit(_solve, static_argnums=(0, 1, 2))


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
    fields = zip(data[1:], job.data[1:], job.is_shared[1:], strict=True)
    others = (
        rows[:1] if is_shared and rows is given else one_row_if_alike(rows)
        for rows, given, is_shared in fields
    )
    data, constraints = Data(data.values, *others), jax.tree.map(one_row_if_alike, constraints)
    data, constraints = jax.tree.map(lambda a: a.astype(job.dtype), (data, constraints))
    return _jitted(job.model, job.optimizer, job.mesh, job.limits, data, constraints)


@functools.lru_cache(MOST_IN_MEMORY)
def _compiled(
    model: Model,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
    data: Data,
    constraints: Constraints,
    settings: tuple,
) -> jax.stages.Compiled:
    """The program for these outlines. JAX's `settings` are there to key the cache."""
    limits = Limits._make([np.int32(0), np.zeros((), data.values.dtype)])
    lowered = _jitted.lower(model, optimizer, mesh, limits, data, constraints)
    return lowered.compile(Haste.SOME.options if _is_for_cpu(mesh) else None)


class ShapedRunner:
    """A `Runner` that compiles once for each group of series of like lengths."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._sharding = None if job.mesh is None else _by_series(job.mesh)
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
            most = _chunk_size(data) * CPU_CHUNKS_PER_BLOCK
        else:
            most = max(ACCELERATOR_BLOCK_VALUES // _values_in_a_series(data), 1)
        room = devices * min(max(-(-group.room // devices), 1), most)
        starts = range(0, max(group.room, 1), room)
        return [group._replace(series=group.series[i : i + room], room=room) for i in starts]

    def compile(self, wait: bool) -> None:
        if not wait:
            return  # These programs are compiled in the caller's thread.
        job, sizes = self._job, {(block.room, block.length) for block in self.blocks}
        self._programs = {
            size: _compiled(job.model, job.optimizer, job.mesh, *self._outlines(*size), settings())
            for size in sizes
        }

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
