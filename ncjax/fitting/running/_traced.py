"""The fit as a JAX function of static shapes, with its derivatives, on one device or a mesh."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ncjax.models._model import Model
from ncjax.models._observations import Data, Observations
from ncjax.models._parameters import Constraints
from ncjax.models._solve import Fitted, differentiable_estimate, fit_batch
from ncjax.models._units import Estimate
from ncjax.numerics._derivatives import with_derivatives_of
from ncjax.optimize._minimise import Limits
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


class _Rows(NamedTuple):
    """What a pass over the series reads. A leaf has a row for each, or one that serves them all.

    Attributes:
        data: Its values come first, and have a row for each.
        constraints: In the caller's units.
        limits: The same in every row.
        solutions: In standard units, if they are known.
    """

    data: Data
    constraints: Constraints
    limits: Limits
    solutions: Solution | None = None


def values_in_a_series(data: Data) -> int:
    length = Window.covering(data.values.shape[1]).length
    return sum(
        length * math.prod(a.shape[2:]) for a in (data.values, data.covariates) if a is not None
    )


def chunk_size(data: Data) -> int:
    """How many series a CPU steps together. It reads only shapes."""
    values = values_in_a_series(data) * (1 if data.censored is None else CENSORED_COST)
    return min(max(CPU_CHUNK_VALUES // values, 1), CPU_CHUNK_SERIES)


def _for_each(count: int, rows: Array) -> Array:
    return jnp.broadcast_to(rows, (count, *rows.shape[1:]))


def _over_series(function: Callable[[_Rows], Result], chunk: int, rows: _Rows) -> Result:
    """`function(rows)` in chunks of series, wherever they lie."""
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


def by_series(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


@jax.jit(static_argnums=(0, 1, 2, 3))
def traced_fit(
    model: Model,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
    robust: bool,
    limits: Limits,
    data: Data,
    constraints: Constraints,
) -> Estimate:
    """Fit every series. A field with one row serves them all."""
    window = Window.covering(data.values.shape[1])
    chunk = 1 if model.steps_alone else chunk_size(data)

    def observed(data: Data) -> Observations:
        """A chunk is padded by itself, which spares a copy of the whole."""

        def lengthen(rows: Array) -> Array:
            extra = [(0, 0), (0, window.length - rows.shape[1])] + [(0, 0)] * (rows.ndim - 2)
            return jnp.pad(rows, extra, constant_values=jnp.nan)

        return Observations(arrays=jax.tree.map(lengthen, data), window=window)

    def search(rows: _Rows) -> Fitted:
        limits = Limits._make(limit.max(initial=0) for limit in rows.limits)
        if model.steps_alone:
            # Scans want the days outermost, and for their sake a GPU would transpose all the data.
            by_rows = Layout(tuple(range(rows.data.values.ndim)))
            values = with_layout_constraint(rows.data.values, by_rows)
            rows = rows._replace(data=rows.data._replace(values=values))
        return fit_batch(model, optimizer, limits, observed(rows.data), rows.constraints, robust)

    def differentiable(rows: _Rows) -> Estimate:
        solutions = rows.solutions or search(lax.stop_gradient(rows)).standard
        observations = observed(rows.data)
        return differentiable_estimate(model, observations, rows.constraints, solutions, robust)

    def on_one_device(limits: Limits, given: tuple[Data, Constraints]) -> Estimate:
        rows = _Rows(*given, Limits._make(limit[None] for limit in limits))
        estimate, solutions = _over_series(search, chunk, lax.stop_gradient(rows))
        # A derivative starts from the solutions, unless they are too large to keep meanwhile.
        if sum(a.size * a.dtype.itemsize for a in solutions) <= ACCELERATOR_BYTES:
            rows = rows._replace(solutions=solutions)
        again = functools.partial(_over_series, differentiable, chunk)
        return with_derivatives_of(again, estimate, rows)

    if mesh is None:
        return on_one_device(limits, (data, constraints))
    count, spec, whole = len(data.values), by_series(mesh).spec, PartitionSpec()

    def for_whole_shares(leaf: Array) -> Array:
        extra = [(0, -count % mesh.size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(_for_each(count, leaf), extra, constant_values=jnp.nan)

    def gathered(limits: Limits, rows: tuple[Data, Constraints]) -> Estimate:
        return jax.lax.all_gather(on_one_device(limits, rows), mesh.axis_names, tiled=True)

    # Every process gets every estimate: they are small beside the data.
    mapped = jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, spec), out_specs=whole, check_vma=False
    )
    rows = jax.tree.map(for_whole_shares, (data, constraints))
    if mesh.explicit_axes:
        rows = jax.sharding.reshard(rows, by_series(mesh))
    return jax.tree.map(lambda leaf: leaf[:count], mapped(limits, rows))
