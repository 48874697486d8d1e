"""The compiled program for a block of series: in chunks, and across the devices of a mesh."""

import functools
import math

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ncjax.models._model import Model
from ncjax.models._observations import Data, Observations
from ncjax.models._parameters import Constraints
from ncjax.models._solve import solve
from ncjax.models._units import Estimate
from ncjax.optimize._minimise import Limits
from ncjax.runtime._mapping import map_chunks, on_cpu
from ncjax.runtime._tiles import Window

# A chunk's data and temporaries fit in a core's L2 cache. It steps until its slowest series
# is done, which is why short series are capped too.
CPU_CHUNK_VALUES, CPU_CHUNK_SERIES = 40_960, 64
# An accelerator takes this many values at once: 256 MB of float32.
ACCELERATOR_CHUNK_VALUES = 2**26
# A censored value takes a quadrature, and so the memory of this many others.
CENSORED_COST = 256


def chunk_size(data: Data) -> int:
    """How many series are stepped together. It reads only shapes."""
    values = sum(math.prod(a.shape[1:]) for a in (data.values, data.covariates) if a is not None)
    values *= 1 if data.censored is None else CENSORED_COST
    if on_cpu():
        return min(max(CPU_CHUNK_VALUES // values, 1), CPU_CHUNK_SERIES)
    return max(ACCELERATOR_CHUNK_VALUES // values, 1)


def by_series(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _solve(
    model: Model,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
    limits: Limits,
    data: Data,
    constraints: Constraints,
) -> Estimate:
    window = Window.covering(data.values.shape[1])

    def on_one_device(limits: Limits, rows: tuple[Data, Constraints]) -> Estimate:
        def chunk(rows: tuple[Data, Constraints]) -> Estimate:
            observations = Observations(arrays=rows[0], window=window)
            return solve(model, optimizer, limits, observations, rows[1])

        return map_chunks(chunk, rows, chunk_size(data))

    if mesh is None:
        return on_one_device(limits, (data, constraints))
    count, spec, whole = len(data.values), by_series(mesh).spec, PartitionSpec()

    def lengthen(leaf: Array) -> Array:
        extra = [(0, -count % mesh.size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, extra, constant_values=jnp.nan)

    def gathered(limits: Limits, rows: tuple[Data, Constraints]) -> Estimate:
        return jax.lax.all_gather(on_one_device(limits, rows), mesh.axis_names, tiled=True)

    # Every process gets every estimate: they are small beside the data.
    mapped = jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, spec), out_specs=whole, check_vma=False
    )
    rows = jax.tree.map(lengthen, (data, constraints))
    if mesh.explicit_axes:
        rows = jax.sharding.reshard(rows, by_series(mesh))
    return jax.tree.map(lambda leaf: leaf[:count], mapped(limits, rows))


solve_on_device = jax.jit(_solve, static_argnums=(0, 1, 2))


@functools.cache
def solve_at_top_level() -> jax.stages.Wrapped:
    """The options halve the time to compile on a CPU, at little cost in speed.

    JAX takes them only outside any other trace, and only JAX 0.10 has the older emitters.
    """
    older = jax.__version_info__ < (0, 11)
    quick = (
        {"xla_cpu_use_fusion_emitters": False} if older else {"xla_backend_optimization_level": 1}
    )
    options = quick if on_cpu() else None
    return jax.jit(_solve, static_argnums=(0, 1, 2), compiler_options=options)
