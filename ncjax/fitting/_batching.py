"""Running many fits: in one traced program, or streamed from the host in blocks."""

import concurrent.futures
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from ncjax.fitting._compiled import by_series, chunk_size, solve_at_top_level, solve_on_device
from ncjax.fitting._progress import Progress
from ncjax.models._model import Model
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints
from ncjax.models._units import ChangeOfUnits, Estimate
from ncjax.optimize._minimise import Limits
from ncjax.runtime._mapping import on_cpu
from ncjax.runtime._tiles import Window
from ncjax.runtime._trees import is_traced

# Enough chunks to a call that Python's share of the time is small.
CPU_CHUNKS_PER_BLOCK = 8
# Shorter series get a compilation of their own once it saves this many padded values.
PADDING_WORTH_A_COMPILATION = 5e7
ALIGNMENT = 64


class Job(NamedTuple):
    """A whole call. Each field of `data` is an array of series, or a list of them, or None."""

    model: Model
    optimizer: optax.GradientTransformation
    limits: Limits
    data: Data
    constraints: Constraints
    dtype: np.dtype
    mesh: Mesh | None


def _stays_on_device(tree: Any) -> bool:
    def stays(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and not (on_cpu() and leaf.is_fully_addressable)

    return is_traced(tree) or any(map(stays, jax.tree.leaves(tree)))


def _padded_length(length: int) -> int:
    return Window.covering(length).length


def _groups_by_length(rows: Any) -> Iterator[tuple[np.ndarray, int]]:
    """The series to fit together, and the length to which they are padded."""
    if not isinstance(rows, list):
        yield np.arange(len(rows)), _padded_length(rows.shape[1])
        return
    lengths = np.array([len(row) for row in rows])
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        sizes = lengths[order]
        saved = (sizes[0] - sizes) * np.arange(len(order), 0, -1)
        worthwhile = (saved > PADDING_WORTH_A_COMPILATION) & (2 * sizes <= sizes[0])
        count = np.argmax(worthwhile) if worthwhile.any() else len(order)
        yield order[:count], _padded_length(sizes[0])
        order = order[count:]


def _block_shape(rows: Any, shape: tuple[int, int]) -> tuple[int, ...]:
    return shape + (rows[0].shape[1:] if isinstance(rows, list) else rows.shape[2:])


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that XLA can use on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def _gather(
    rows: Any, chosen: np.ndarray, shape: tuple[int, int], dtype: Any, resident: bool
) -> Any:
    """The chosen rows, in the corner of a block of NaN."""
    if rows is None:
        return None
    if resident:

        def widen(part: Any) -> Any:
            extra = [(0, 0), (0, shape[1] - part.shape[1])] + [(0, 0)] * (part.ndim - 2)
            return jnp.pad(jnp.asarray(part).astype(dtype), extra, constant_values=jnp.nan)

        return (
            jnp.concatenate([widen(rows[i][None]) for i in chosen])
            if isinstance(rows, list)
            else widen(rows)
        )
    block = _aligned(_block_shape(rows, shape), dtype)
    block[len(chosen) :] = block[:, 0 if isinstance(rows, list) else rows.shape[1] :] = np.nan
    if isinstance(rows, list):
        for place, index in enumerate(chosen):
            block[place, : len(rows[index])] = rows[index]
    elif len(chosen):
        block[: len(chosen), : rows.shape[1]] = rows[chosen[0] : chosen[-1] + 1]
    return block


def _block_solver(
    job: Job, solver: Callable[[Data, Constraints], Estimate], shape: tuple[int, int]
) -> Callable[[np.ndarray], Estimate]:
    """A function that fits the chosen series. It standardises wide data before narrowing them."""
    resident = Data(*map(_stays_on_device, job.data))
    measured = jax.tree.leaves((job.data.values, job.data.covariates))
    wide = any(leaf.dtype != np.float32 for leaf in measured)
    narrowed = wide and job.dtype == np.float32 and not resident.values

    def solve_block(chosen: np.ndarray) -> Estimate:
        data = Data(
            *(
                _gather(
                    rows,
                    chosen,
                    shape,
                    np.float64 if narrowed and not stays else job.dtype,
                    bool(stays),
                )
                for rows, stays in zip(job.data, resident, strict=True)
            )
        )
        filled = np.resize(chosen, shape[0])
        constraints = Constraints._make(
            table[filled] if len(chosen) else np.ones((shape[0], table.shape[1]))
            for table in job.constraints
        )
        # Bad series overflow on their way to a status.
        with np.errstate(all="ignore"):
            if narrowed:
                data, units = job.model.standardise_on_host(data)
                change = ChangeOfUnits.of(job.model.layout, units)
                constraints = change.to_standard(constraints)
            cast = jax.tree.map(
                lambda a: a if a.dtype == job.dtype else a.astype(job.dtype), (data, constraints)
            )
            estimate = change.from_standard(solver(*cast)) if narrowed else solver(*cast)
        return jax.tree.map(lambda leaf: leaf[: len(chosen)], estimate)

    return solve_block


def _stream(job: Job, group: np.ndarray, length: int, progress: Progress) -> Iterator[Estimate]:
    """Fit a group a block at a time, with one compilation and, on a CPU, a thread for each core."""
    devices, sharding = (1, None) if job.mesh is None else (job.mesh.size, by_series(job.mesh))

    def outline(count: int) -> tuple[Data, Constraints]:
        shapes = [None if a is None else _block_shape(a, (count, length)) for a in job.data]
        shapes += [(count, table.shape[1]) for table in job.constraints]
        parts = [s and jax.ShapeDtypeStruct(s, job.dtype, sharding=sharding) for s in shapes]
        return Data(*parts[:4]), Constraints._make(parts[4:])

    most = chunk_size(outline(devices)[0]) * (CPU_CHUNKS_PER_BLOCK if on_cpu() else 1)
    count = devices * min(max(-(-len(group) // devices), 1), most)
    compiled = (
        solve_at_top_level()
        .lower(job.model, job.optimizer, job.mesh, job.limits, *outline(count))
        .compile()
    )
    x64 = jnp.result_type(float) == np.float64

    def place(block: np.ndarray) -> Any:
        return (
            jax.make_array_from_callback(block.shape, sharding, block.__getitem__)
            if sharding
            else block
        )

    def solver(data: Data, constraints: Constraints) -> Estimate:
        with jax.enable_x64(x64):  # Settings belong to threads.
            return jax.device_get(compiled(job.limits, *jax.tree.map(place, (data, constraints))))

    blocks = [group[start : start + count] for start in range(0, max(len(group), 1), count)]
    # Every process of a mesh must launch the blocks in the same order.
    pool = concurrent.futures.ThreadPoolExecutor(1 if sharding else _cores() if on_cpu() else 2)
    progress.begin()
    try:
        for estimate in pool.map(_block_solver(job, solver, (count, length)), blocks):
            progress.advance(len(estimate.n_obs))
            yield estimate
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def solve_all(job: Job, show_progress: bool) -> Estimate:
    """Fit every series."""
    resident = _stays_on_device((job.data, job.constraints, job.limits))
    if not resident:
        job = job._replace(
            data=jax.device_get(job.data), constraints=jax.device_get(job.constraints)
        )
    parts: list[Estimate] = []
    groups = list(_groups_by_length(job.data.values))
    progress = Progress(job.model.name, len(job.data.values), show_progress and not resident)
    for group, length in groups:
        if resident:
            solver = functools.partial(
                solve_on_device, job.model, job.optimizer, job.mesh, job.limits
            )
            parts.append(_block_solver(job, solver, (len(group), length))(group))
        else:
            parts.extend(_stream(job, group, length, progress))
    xp: Any = jnp if resident else np
    estimate = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)
    if not isinstance(job.data.values, list):
        return estimate
    places = np.argsort(np.concatenate([group for group, _ in groups]))
    return jax.tree.map(lambda leaf: leaf[places], estimate)
