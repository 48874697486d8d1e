"""Fitting a batch whose series may share some entries, with derivatives through that fit.

`_shared_search.py` finds the shared entries. The implicit function theorem, applied to the
equations that they solve, gives their derivatives in whatever is traced.
"""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ncjax.fitting._job import Job
from ncjax.fitting.running._batching import solve_all
from ncjax.fitting.running._pooled import pooled
from ncjax.fitting.running._shared_search import SharedSearch
from ncjax.models._units import Estimate
from ncjax.runtime._sums import dot
from ncjax.runtime._trees import is_traced, partition

# The traced leaves of a job's arrays, by their places among all the leaves.
Traced = dict[int, Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    search_of: Callable[[Traced], SharedSearch], estimate: Estimate, found: tuple, traced: Traced
) -> tuple[Estimate, Array]:
    """Return `estimate` and the shared parameters' values, with implicit derivatives in `traced`.

    `found` is the finished search's result, `traced` holds the job's traced arrays, and `search_of`
    rebuilds the search from them.
    """
    return estimate, found[1].values


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(
    search_of: Callable[[Traced], SharedSearch], primals: tuple, tangents: tuple
) -> tuple:
    (_, found, traced), (estimate, values) = primals, _attach(search_of, *primals)
    changes = {i: each for i, each in tangents[2].items() if not isinstance(each, SymbolicZero)}

    def about(values: Array, moving: Traced) -> tuple[Estimate, Array]:
        return search_of(traced | moving).about(found, values)

    # One pass serves all three products, where `lax.custom_root` would compile one for each.
    _, linear = jax.linearize(about, values, {i: traced[i] for i in changes})
    still, rest = {i: jnp.zeros_like(traced[i]) for i in changes}, jnp.zeros_like(values)
    jacobian = jax.jacfwd(lambda change: linear(change, still)[1])(rest)
    change = -dot(jnp.linalg.inv(jacobian), linear(rest, changes)[1])
    return (estimate, values), (linear(change, changes)[0], change)


def solve_sharing(job: Job, show_progress: bool) -> Estimate:
    """Fit every series of the job, jointly estimating any parameters that they all share."""
    if job.method.sharing is None:
        return solve_all(job, show_progress)
    if not len(job.data.values):
        return solve_all(job._replace(method=job.method._replace(sharing=None)), show_progress)
    traced, rebuild = partition(job.arrays, is_traced)

    def search_of(traced: Traced) -> SharedSearch:
        return SharedSearch(job._replace(**rebuild(traced)), show_progress)

    # If nothing here is traced, run eagerly, so that a caller's `jit` does not record every pass.
    eagerly = contextlib.nullcontext if traced else jax.core.eval_context
    with np.errstate(all="ignore"), eagerly():
        search = search_of(lax.stop_gradient(traced))
        found = search.run()
        estimate = pooled(search.job, *found)
    return _attach(search_of, estimate, found, traced)[0] if traced else estimate
