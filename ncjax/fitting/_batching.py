"""Running many fits: in one traced program, or streamed from the host in blocks."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ncjax.distributions._constraints import is_traced
from ncjax.fitting._narrowing import host_units
from ncjax.fitting._sample import LENGTH_STEP
from ncjax.fitting._solver import Estimate, Limits, Plan, Series, from_units, in_units, solve
from ncjax.numerics._mapping import map_chunks, on_cpu

# A chunk's data and temporaries fit in a core's L2 cache. It steps until its slowest series
# is done, which is why short series are capped too.
CPU_CHUNK_VALUES, CPU_CHUNK_SERIES = 40_960, 64
# Enough chunks to a call that Python's share of the time is small.
CPU_CHUNKS_PER_BLOCK = 8
# An accelerator takes this many values at once: 256 MB of float32.
ACCELERATOR_CHUNK_VALUES = 2**26
# Shorter series get a compilation of their own once it saves this many padded values.
PADDING_WORTH_A_COMPILATION = 5e7


def _chunk_size(length: int) -> int:
    if on_cpu():
        return min(max(CPU_CHUNK_VALUES // max(length, 1), 1), CPU_CHUNK_SERIES)
    return max(ACCELERATOR_CHUNK_VALUES // max(length, 1), 1)


def _solve_in_chunks(plan: Plan, limits: Limits, batch: Series) -> Estimate:
    chunk = _chunk_size(batch.values.shape[1])
    return map_chunks(functools.partial(solve, plan, limits), batch, chunk)


_solve_traced = jax.jit(_solve_in_chunks, static_argnums=0)


@functools.cache
def _solver_for_blocks() -> Any:
    """JAX 0.10 compiles the fit twice as fast with its older CPU emitters; later ones lack them."""
    older = on_cpu() and jax.__version_info__ < (0, 11)
    options = {"xla_cpu_use_fusion_emitters": False} if older else None
    return jax.jit(_solve_in_chunks, static_argnums=0, compiler_options=options)


def _padded_length(length: int) -> int:
    return max(-(-length // LENGTH_STEP), 1) * LENGTH_STEP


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


def _gather(rows: Any, chosen: np.ndarray, shape: tuple[int, int], dtype: Any) -> Any:
    """The chosen rows, in the corner of a block of NaN."""
    if rows is None:
        return None
    if is_traced(rows):
        picked = [rows[i][None] for i in chosen] if isinstance(rows, list) else [rows]
        widen = lambda part: ((0, 0), (0, shape[1] - part.shape[1]))  # noqa: E731
        parts = [jnp.pad(jnp.asarray(p, dtype), widen(p), constant_values=jnp.nan) for p in picked]
        return jnp.concatenate(parts)
    block = np.full(shape, np.nan, dtype)
    if isinstance(rows, list):
        for place, index in enumerate(chosen):
            block[place, : len(rows[index])] = rows[index]
    elif len(chosen):
        block[: len(chosen), : rows.shape[1]] = rows[chosen[0] : chosen[-1] + 1]
    return block


def _solve_block(
    solver: Callable[[Series], Estimate],
    plan: Plan,
    batch: Series,
    dtype: np.dtype,
    shape: tuple[int, int],
    chosen: np.ndarray,
) -> Estimate:
    """Fit the chosen series. Wider data are centred and scaled before they are narrowed."""
    rows = batch.values if isinstance(batch.values, list) else [batch.values]
    wider = not is_traced(rows) and dtype == np.float32 and rows[0].dtype != np.float32
    filled = np.resize(chosen, shape[0])
    block = Series(
        _gather(batch.values, chosen, shape, np.float64 if wider else dtype),
        _gather(batch.weights, chosen, shape, dtype),
        *(table[filled] if len(chosen) else np.ones((shape[0], table.shape[1])) for table in batch[2:]),
    )
    if wider:
        weighed = block.values
        if block.weights is not None and not is_traced(block.weights):
            weighed = np.where(block.weights == 0, np.nan, weighed)
        centre, spread = host_units(weighed)
        block = in_units(plan.family, block, centre, spread)
        block = block._replace(values=(block.values - centre[:, None]) / spread[:, None])
    estimate = solver(jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False), block))
    if wider:
        estimate = from_units(plan.family, estimate, centre, spread)
    return jax.tree.map(lambda leaf: leaf[: len(chosen)], estimate)


def _stream(
    plan: Plan, limits: Limits, batch: Series, dtype: np.dtype, group: np.ndarray, length: int
) -> Iterator[Estimate]:
    """Fit a group a block at a time, with one compilation and, on a CPU, a thread for each core."""
    most = _chunk_size(length) * (CPU_CHUNKS_PER_BLOCK if on_cpu() else 1)
    shape = min(max(len(group), 1), most), length
    rows = jax.ShapeDtypeStruct(shape, dtype)
    table = jax.ShapeDtypeStruct((shape[0], batch.lower.shape[1]), dtype)
    layout = Series(rows, None if batch.weights is None else rows, table, table, table)
    compiled = _solver_for_blocks().lower(plan, limits, layout).compile()

    def solve_block(chosen: np.ndarray) -> Estimate:
        def solver(block: Series) -> Estimate:
            return jax.device_get(compiled(limits, block))

        # Settings belong to threads. Bad series overflow on their way to a status.
        with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
            return _solve_block(solver, plan, batch, dtype, shape, chosen)

    blocks = [group[start : start + shape[0]] for start in range(0, max(len(group), 1), shape[0])]
    pool = concurrent.futures.ThreadPoolExecutor(_cores() if on_cpu() else 2)
    try:
        yield from pool.map(solve_block, blocks)
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def solve_all(plan: Plan, limits: Limits, batch: Series, dtype: np.dtype) -> Estimate:
    """Fit every series. `batch.values` and `batch.weights` are matrices or lists of vectors."""
    traced = is_traced(batch, limits)
    if not traced:
        batch = jax.device_get(batch)
    parts: list[Estimate] = []
    groups = list(_groups_by_length(batch.values))
    for group, length in groups:
        if traced:
            solver = functools.partial(_solve_traced, plan, limits)
            with np.errstate(all="ignore"):
                parts.append(_solve_block(solver, plan, batch, dtype, (len(group), length), group))
        else:
            parts.extend(_stream(plan, limits, batch, dtype, group, length))
    xp: Any = jnp if traced else np
    estimate = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)
    if not isinstance(batch.values, list):
        return estimate
    places = np.argsort(np.concatenate([group for group, _ in groups]))
    return jax.tree.map(lambda leaf: leaf[places], estimate)
