"""Running a job in blocks of series, and joining their estimates."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ncjax.fitting._job import Block, Job
from ncjax.fitting.running._progress import Progress, compiling
from ncjax.fitting.running._tiled import TiledRunner
from ncjax.fitting.running._traced import run_traced, traced_blocks
from ncjax.inputs._numbers import Numbers, stays_on_device
from ncjax.inputs._panel import Rows
from ncjax.inputs._views import RowView, padded, take_rows
from ncjax.models._observations import Data
from ncjax.models._parameters import Constraints
from ncjax.models._units import ChangeOfUnits, Estimate
from ncjax.optimize._minimise import DEFERRED
from ncjax.runtime.eager._host import has_eager_programs, in_threads
from ncjax.runtime.eager._programs import repeated_after_eviction

Run = Callable[[Block, Data, Constraints], Estimate]


def _gather(rows: Rows | None, block: Block) -> Numbers:
    """The series of `rows` that `block` selects, as one array; None if `rows` is None.

    Series from a ragged list are padded with NaN to one length. Rows of an array are not copied.
    """
    if rows is None:
        return None
    if isinstance(rows, RowView):
        return rows[block.series]
    if isinstance(rows, list):
        chosen = take_rows(rows, block.series)
        return padded(chosen, float, jnp if stays_on_device(chosen) else np, block.length)
    return rows if len(block.series) == len(rows) else rows[block.series[0] : block.series[-1] + 1]


def _is_narrowed(job: Job) -> bool:
    """Whether to centre and scale the job's data in NumPy before they are cast to float32.

    That applies to a float32 fit of host data of another dtype, which float32 might not hold in the
    caller's units. It does not if priors or shared parameters need those units.
    """
    if (
        job.dtype != np.float32
        or stays_on_device(job.data.values)
        or job.method.needs_callers_units
    ):
        return False
    measured = jax.tree.leaves((job.data.values, job.data.covariates))
    return any(leaf.dtype != np.float32 for leaf in measured)


def _fit_block(job: Job, run: Run, narrowed: bool, block: Block) -> Estimate:
    """Gather the data and constraints of the series in `block`, and fit them with `run`.

    If `narrowed`, the data are first centred and scaled in float64, so that they survive a cast to
    float32. The estimates are in the caller's units either way.
    """
    data: Data[Numbers] = Data._make(_gather(rows, block) for rows in job.data)
    if isinstance(job.data.values, list):
        constraints = Constraints._make(table[block.series] for table in job.constraints)
    else:
        constraints = Constraints._make(_gather(table, block) for table in job.constraints)
    # A bad series may overflow before it is given its failure status.
    with np.errstate(all="ignore"):
        if not (narrowed and block.length):
            return run(block, data, constraints)
        wide = jax.tree.map(lambda a: np.asarray(a, float) if type(a) is np.ndarray else a, data)
        data, units = job.model.standardise_on_host(wide)
        change = ChangeOfUnits.of(job.model.layout, units)
        estimate = run(block, data, change.to_standard(constraints))
        return change.from_standard(estimate)


def _is_tiled(job: Job) -> bool:
    """Whether the job can use the eager CPU fitter, which is compiled once for data of any shape.

    Its arrays must be untraced and on the host, with no mesh and no JAX debugging switches.
    """
    return job.is_on_host and job.mesh is None and has_eager_programs()


def start_compiling(job: Job) -> None:
    """Start compiling the job's fit in the background, so that several jobs' compilations overlap.

    Nothing happens unless the job runs eagerly on a CPU.
    """
    if _is_tiled(job):
        TiledRunner(job).compile(wait=False)


def _solve_blocks(job: Job, runner: TiledRunner | None, progress: Progress) -> Estimate:
    """Fit each block of the job's series, and join the estimates in the job's order.

    `runner` is the job's compiled eager fitter, or None for the traced program.
    """
    blocks = runner.blocks if runner else traced_blocks(job)
    run: Run = runner.run if runner else functools.partial(run_traced, job)
    fit_block, estimates = functools.partial(_fit_block, job, run, _is_narrowed(job)), []
    # Every process of a mesh must launch its blocks in the same order.
    for of_block in in_threads(fit_block, blocks) if runner else map(fit_block, blocks):
        steps = of_block.solution.steps
        progress.advance(int(np.sum(steps != DEFERRED)) if runner else len(steps))
        estimates.append(of_block)
    xp = estimates[0].n_obs.__array_namespace__()
    estimate = (
        estimates[0]
        if len(estimates) == 1
        else jax.tree.map(lambda *a: xp.concatenate(a), *estimates)
    )
    if not isinstance(job.data.values, list):
        return estimate
    places = np.argsort(np.concatenate([block.series for block in blocks]))
    return jax.tree.map(lambda leaf: leaf[places], estimate)


def _with_deferred(job: Job, estimate: Estimate, progress: Progress) -> Estimate:
    """`estimate`, completed by fitting the series that it left for their restarts, side by side."""
    (chosen,) = np.nonzero(estimate.solution.steps == DEFERRED)
    if not len(chosen):
        return estimate
    # Indexing a JAX array would compile.
    data = (np.asarray(rows) if isinstance(rows, jax.Array) else rows for rows in job.data)
    rest = job._replace(
        data=Data._make(take_rows(rows, chosen) for rows in data),
        constraints=Constraints._make(np.asarray(table)[chosen] for table in job.constraints),
    )
    runner = TiledRunner(rest, may_defer=False)
    runner.compile(wait=True)

    def merged(first: np.ndarray, found: np.ndarray) -> np.ndarray:
        whole = np.array(first)
        whole[chosen] = found
        return whole

    return jax.tree.map(merged, estimate, _solve_blocks(rest, runner, progress))


@repeated_after_eviction
def solve_all(job: Job, show_progress: bool) -> Estimate:
    """Fit every series of the job, and return the estimates with one leading axis of series.

    They are NumPy arrays, unless some of the job's arrays are traced or on an accelerator.
    """
    name, count = job.model.name, len(job.data.values)
    if not _is_tiled(job):
        return _solve_blocks(job, None, Progress(name, count, show_progress and job.is_on_host))
    runner = TiledRunner(job)
    with compiling(name, show_progress):
        runner.compile(wait=True)
    progress = Progress(name, count, show_progress)
    return _with_deferred(job, _solve_blocks(job, runner, progress), progress)
