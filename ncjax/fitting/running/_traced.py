"""The fit as a JAX function of static shapes, with its derivatives, on one device or a mesh."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ncjax.fitting._job import Block, Job
from ncjax.inputs._numbers import compact_broadcast_rows
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data, Observations
from ncjax.models._parameters import Constraints
from ncjax.models._solve import Fitted, Method, differentiable_estimate, fit_batch
from ncjax.models._units import Estimate
from ncjax.numerics._derivatives import with_derivatives_of
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._solution import Solution
from ncjax.runtime._chunks import ACCELERATOR_BYTES
from ncjax.runtime._devices import on_plain_arrays
from ncjax.runtime._mapping import map_chunks
from ncjax.runtime._tiles import Window

Result = TypeVar("Result")

# A chunk's data and temporaries fit in a core's L2 cache. It steps until its slowest series
# is done, which is why short series are capped too.
CPU_CHUNK_VALUES, CPU_CHUNK_SERIES = 40_960, 64
# The plain likelihood takes a quadrature at every value of a censored series, which needs the
# memory of this many values.
CENSORED_COST = 256
# An accelerator is sent this many values at once: 256 MB of float32.
ACCELERATOR_BLOCK_VALUES = 2**26
# A block has enough chunks that Python's overhead for each call is small.
CPU_CHUNKS_PER_BLOCK = 8
# Shorter series get a compilation of their own once it saves this many padded values.
PADDING_WORTH_A_COMPILATION = 5e7


class _SeriesInputs(NamedTuple):
    """The inputs of a pass over the series. Each leaf has a row per series, or one row for all.

    Attributes:
        data: The observations. `data.values` is the first leaf, and always has a row per series.
        constraints: The bounds and starts, in the caller's units.
        settings: The optimiser, step limit and tolerance, which are the same in every row.
        captured: The traced values that a user's functions close over, with one row.
        hyperparameters: The numbers that parameterise the priors, with one row.
        solutions: The searches' solutions in standard units, or None if they are not known.
    """

    data: Data
    constraints: Constraints
    settings: SearchSettings
    captured: Any
    hyperparameters: Any
    solutions: Solution | None = None


def _values_in_a_series(length: int, event_shapes: Data) -> int:
    """How many numbers one series' values and covariates hold, once its `length` is padded.

    The padding rounds up to whole tiles, the runs of observations that the inner loop reads.
    """
    shapes = [
        shape for shape in (event_shapes.values, event_shapes.covariates) if shape is not None
    ]
    return Window.covering(length).length * sum(map(math.prod, shapes))


def _chunk_size(length: int, event_shapes: Data) -> int:
    """How many series of this `length` a CPU fits side by side, so that they stay in its cache."""
    values = _values_in_a_series(length, event_shapes)
    values *= 1 if event_shapes.censored is None else CENSORED_COST
    return min(max(CPU_CHUNK_VALUES // values, 1), CPU_CHUNK_SERIES)


def _for_each(count: int, rows: Array) -> Array:
    """Broadcast the leading axis of `rows` to `count` series."""
    return jnp.broadcast_to(rows, (count, *rows.shape[1:]))


def _over_series(
    function: Callable[[_SeriesInputs], Result], chunk: int, rows: _SeriesInputs
) -> Result:
    """Compute `function(rows)` a group of series at a time, and join the results along the series.

    `chunk` is the size of a group on a CPU. A leaf with one row is repeated for every series.
    """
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
    """The sharding that splits the leading axis of series over all the mesh's devices."""
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


@jax.jit(static_argnums=(0, 1, 2))
def _traced_fit(
    model: BaseModel,
    mesh: Mesh | None,
    method: Method,
    settings: SearchSettings,
    data: Data,
    constraints: Constraints,
    captured: Any,
    hyperparameters: Any,
) -> Estimate:
    """Fit every series, differentiably. An input with one row applies to all the series."""
    window = Window.covering(data.values.shape[1])
    event_shapes = jax.tree.map(lambda rows: rows.shape[2:], data)
    chunk = 1 if model.fits_series_singly else _chunk_size(window.length, event_shapes)

    def observed(rows: _SeriesInputs) -> Observations:
        """Wrap a group of series as `Observations`, NaN-padded to the length that the loops read.

        Padding each group avoids a copy of all the data.
        """

        def lengthen(array: Array) -> Array:
            extra = [(0, 0), (0, window.length - array.shape[1])] + [(0, 0)] * (array.ndim - 2)
            return jnp.pad(array, extra, constant_values=jnp.nan)

        return Observations(jax.tree.map(lengthen, rows.data), window, captured=rows.captured)

    def search(rows: _SeriesInputs) -> Fitted:
        settings = jax.tree.map(lambda leaf: leaf.max(initial=0), rows.settings)
        if model.fits_series_singly:
            # Scans prefer time as the outermost axis, so a GPU would otherwise transpose all the
            # data.
            by_rows = Layout(tuple(range(rows.data.values.ndim)))
            values = with_layout_constraint(rows.data.values, by_rows)
            rows = rows._replace(data=rows.data._replace(values=values))
        given = observed(rows), rows.constraints, method, rows.hyperparameters
        return fit_batch(model, settings, *given)

    def differentiable(rows: _SeriesInputs) -> Estimate:
        solutions = rows.solutions or search(lax.stop_gradient(rows)).standard
        given = observed(rows), rows.constraints, solutions, method, rows.hyperparameters
        return differentiable_estimate(model, *given)

    def on_one_device(common: tuple, given: tuple[Data, Constraints]) -> Estimate:
        rows = _SeriesInputs(*given, *jax.tree.map(lambda leaf: leaf[None], common))
        estimate, solutions = _over_series(search, chunk, lax.stop_gradient(rows))
        # A derivative starts from the solutions, unless they are too large to keep meanwhile.
        if sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(solutions)) <= ACCELERATOR_BYTES:
            rows = rows._replace(solutions=solutions)
        again = functools.partial(_over_series, differentiable, chunk)
        return with_derivatives_of(again, estimate, rows)

    common = settings, captured, hyperparameters
    if mesh is None:
        return on_one_device(common, (data, constraints))
    count, spec, whole = len(data.values), _by_series(mesh).spec, PartitionSpec()

    def for_whole_shares(leaf: Array) -> Array:
        extra = [(0, -count % mesh.size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(_for_each(count, leaf), extra, constant_values=jnp.nan)

    def gathered(common: tuple, rows: tuple[Data, Constraints]) -> Estimate:
        return jax.lax.all_gather(on_one_device(common, rows), mesh.axis_names, tiled=True)

    # Every process gets every estimate: they are small beside the data.
    mapped = jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, spec), out_specs=whole, check_vma=False
    )
    rows = jax.tree.map(for_whole_shares, (data, constraints))
    if mesh.explicit_axes:
        rows = jax.sharding.reshard(rows, _by_series(mesh))
    return jax.tree.map(lambda leaf: leaf[:count], mapped(common, rows))


def groups_by_length(lengths: np.ndarray) -> Iterator[Block]:
    """Split series of these `lengths` into groups, longest first, each to be padded to one length.

    Each group costs a compilation, so a new one starts only where it saves much padding.
    """
    order = np.argsort(-lengths, kind="stable")
    while True:
        sizes = lengths[order]
        longest = int(sizes.max(initial=0))
        saved = (longest - sizes) * np.arange(len(order), 0, -1)
        worthwhile = (saved > PADDING_WORTH_A_COMPILATION) & (2 * sizes <= longest)
        count = int(np.argmax(worthwhile)) if worthwhile.any() else len(order)
        yield Block(series=order[:count], length=longest, padded_count=count)
        if not len(order := order[count:]):
            return


def traced_blocks(job: Job) -> list[Block]:
    """Split the job's series into blocks, one for each call of the jitted, static-shape fit.

    Series are grouped by length. If they are on the host, each group is cut further into blocks of
    one size, which bounds the memory.
    """
    groups = list(groups_by_length(job.lengths))
    if not job.is_on_host:
        return groups
    settings: Any = jax.config  # Its attributes are made at run time.
    device = settings.jax_default_device if job.mesh is None else job.mesh.devices.flat[0]
    is_cpu = getattr(device, "platform", device or jax.default_backend()) == "cpu"
    devices, blocks = 1 if job.mesh is None else job.mesh.size, []
    for group in groups:
        most = max(
            ACCELERATOR_BLOCK_VALUES // _values_in_a_series(group.length, job.event_shapes), 1
        )
        most = (
            _chunk_size(group.length, job.event_shapes) * CPU_CHUNKS_PER_BLOCK if is_cpu else most
        )
        size = devices * min(max(-(-group.padded_count // devices), 1), most)
        starts = range(0, max(group.padded_count, 1), size)
        blocks += [Block(group.series[i : i + size], group.length, size) for i in starts]
    return blocks


def run_traced(job: Job, block: Block, data: Data, constraints: Constraints) -> Estimate:
    """Fit the series in `block`, given their data and constraints, by the jitted static-shape fit.

    The estimates are NumPy arrays if the job's arrays are untraced and on the host, and otherwise
    are differentiable JAX arrays.
    """
    fit = functools.partial(_traced_fit, job.model, job.mesh, job.method, job.settings)
    common = job.captured, job.hyperparameters
    if not job.is_on_host:
        fields: Any = zip(data[1:], job.data[1:], job.is_broadcast[1:], strict=True)
        others = (
            rows[:1] if is_broadcast and rows is given else compact_broadcast_rows(rows)
            for rows, given, is_broadcast in fields
        )
        arrays = Data(data.values, *others), jax.tree.map(compact_broadcast_rows, constraints)
        return fit(*jax.tree.map(lambda array: array.astype(job.dtype), arrays), *common)

    def placed(rows: np.ndarray, length: int) -> np.ndarray | Array:
        full = np.full((block.padded_count, length, *rows.shape[2:]), np.nan, job.dtype)
        full[: len(rows), : rows.shape[1]] = rows
        if job.mesh is None:
            return full
        return jax.make_array_from_callback(full.shape, _by_series(job.mesh), full.__getitem__)

    length = Window.covering(block.length).length  # Lengths that are near share a program.
    # The data are on the host, so allow their transfer. Run eagerly, so that a caller's `jit` does
    # not record every block.
    with jax.transfer_guard_host_to_device("allow"), jax.core.eval_context():
        data = jax.tree.map(lambda rows: placed(rows, length), data)
        constraints = jax.tree.map(lambda table: placed(table, table.shape[1]), constraints)
        estimate = jax.device_get(fit(data, constraints, *common))
    return jax.tree.map(lambda leaf: leaf[: len(block.series)], estimate)
