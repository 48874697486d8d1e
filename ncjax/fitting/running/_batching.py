"""Running a job: in one traced program, or streamed from the host in blocks."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ncjax.fitting._job import Block, Job, Runner
from ncjax.fitting.running._progress import Progress, compiling
from ncjax.fitting.running._shaped import ShapedRunner, groups_by_length, run_in_place
from ncjax.fitting.running._tiled import TiledRunner
from ncjax.inputs._numbers import Numbers, stays_on_device
from ncjax.inputs._panel import Rows
from ncjax.inputs._views import RowView
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints
from ncjax.models._units import ChangeOfUnits, Estimate
from ncjax.runtime.eager._host import has_eager_programs, in_threads
from ncjax.runtime.eager._programs import repeated_after_eviction

Run = Callable[[Block, Data, Constraints], Estimate]


def _gather(rows: Rows | None, block: Block) -> Numbers:
    """The block's series as one array, padded with NaN. Those of an array are not copied."""
    if rows is None:
        return None
    if isinstance(rows, RowView):
        return rows[block.series]
    if not isinstance(rows, list):
        whole = len(block.series) == len(rows)
        return rows if whole else rows[block.series[0] : block.series[-1] + 1]
    chosen = [rows[index] for index in block.series]
    if stays_on_device(chosen):

        def lengthen(row: Numbers) -> Numbers:
            extra = [(0, block.length - len(row))] + [(0, 0)] * (row.ndim - 1)
            return jnp.pad(jnp.asarray(row).astype(float), extra, constant_values=jnp.nan)

        return jnp.stack([lengthen(row) for row in chosen])
    padded = np.full((len(chosen), block.length, *chosen[0].shape[1:]), np.nan)
    for place, row in zip(padded, chosen, strict=True):
        place[: len(row)] = row
    return padded


def _is_narrowed(job: Job) -> bool:
    """Whether the host holds data that float32 might not, and must standardise them first."""
    if job.dtype != np.float32 or stays_on_device(job.data.values):
        return False
    measured = jax.tree.leaves((job.data.values, job.data.covariates))
    return any(leaf.dtype != np.float32 for leaf in measured)


def _fit_block(job: Job, run: Run, narrowed: bool, block: Block) -> Estimate:
    data: Data[Numbers] = Data._make(_gather(rows, block) for rows in job.data)
    if isinstance(job.data.values, list):
        constraints = Constraints._make(table[block.series] for table in job.constraints)
    else:
        constraints = Constraints._make(_gather(table, block) for table in job.constraints)
    # Bad series overflow on their way to a status.
    with np.errstate(all="ignore"):
        if not (narrowed and block.length):
            return run(block, data, constraints)
        wide = jax.tree.map(lambda a: np.asarray(a, float) if type(a) is np.ndarray else a, data)
        data, units = job.model.standardise_on_host(wide)
        change = ChangeOfUnits.of(job.model.layout, units)
        estimate = run(block, data, change.to_standard(constraints))
        return change.from_standard(estimate)


def _runner(job: Job) -> Runner | None:
    """How to stream the job from the host, or None if its arrays cannot go there."""
    if stays_on_device((job.data, job.constraints, job.limits)):
        return None
    return TiledRunner(job) if job.mesh is None and has_eager_programs() else ShapedRunner(job)


def start_compiling(job: Job) -> None:
    """Begin to compile what `solve_all` will need, so that several jobs' programs overlap."""
    if (runner := _runner(job)) is not None:
        runner.compile(wait=False)


@repeated_after_eviction
def solve_all(job: Job, show_progress: bool) -> Estimate:
    """Fit every series. The result has NumPy arrays, unless the job's stay on their device."""
    runner, narrowed = _runner(job), _is_narrowed(job)
    if runner is None:
        blocks, run = list(groups_by_length(job.lengths)), functools.partial(run_in_place, job)
        parts = [_fit_block(job, run, narrowed, block) for block in blocks]
    else:
        blocks, parts = runner.blocks, []
        with compiling(job.model.name, show_progress):
            runner.compile(wait=True)
        progress = Progress(job.model.name, len(job.data.values), show_progress)
        fit_block = functools.partial(_fit_block, job, runner.run, narrowed)
        for part in in_threads(fit_block, blocks, runner.threads):
            progress.advance(len(part.n_obs))
            parts.append(part)
    xp = jnp if runner is None else np
    estimate = parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: xp.concatenate(a), *parts)
    if not isinstance(job.data.values, list):
        return estimate
    places = np.argsort(np.concatenate([block.series for block in blocks]))
    return jax.tree.map(lambda leaf: leaf[places], estimate)
