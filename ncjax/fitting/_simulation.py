"""Refitting series that are drawn from fitted laws."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ncjax.fitting._families import find_family
from ncjax.fitting._fit import fit
from ncjax.fitting._inputs import Panel
from ncjax.fitting._result import FitResult
from ncjax.runtime._trees import is_traced

# Values simulated at once: 64 MB of float64.
BLOCK_VALUES = 2**23


def _flat(result: FitResult, array: Any) -> np.ndarray:
    return np.reshape(np.asarray(array), (result.status.size, *array.shape[result.status.ndim :]))


def _constraints(result: FitResult, rows: np.ndarray) -> dict[str, Any]:
    """The `fixed` and `bounds` of a fit, for a batch of shape (draws, rows)."""
    family = find_family(result.family, *result.distribution.event_shape)
    if "coef" in result.params:
        family = family.with_slopes(result.params["coef"].shape[-1])
    lower, upper = (family.layout.unpack(_flat(result, end)[rows]) for end in result._bounds)
    names = result._setting.constrained
    fixed = {name: lower[name] for name in names if np.all(lower[name] == upper[name])}
    return {
        "fixed": fixed,
        "bounds": {name: (lower[name], upper[name]) for name in names - set(fixed)},
    }


def _design(source: FitResult, covariates: Any, counts: np.ndarray) -> np.ndarray | None:
    """The covariates of each series, checked against the fit."""
    if ("coef" in source.params) != (covariates is not None):
        raise ValueError("covariates must be given for a regression, and only for one")
    if covariates is None:
        return None
    rows = np.broadcast_to(0.0, (len(counts), np.shape(covariates)[-min(2, np.ndim(covariates))]))
    design = np.asarray(Panel(rows, source.status.shape).align_covariates(covariates)[0], float)
    complete = np.sum(~np.isnan(design).any(axis=2), axis=1)
    if design.shape[2] != source.params["coef"].shape[-1] or np.any(complete != counts):
        raise ValueError(
            "covariates must hold just the columns and rows that the fit used: "
            "put NaN in the rows that were left out, and repeat those with weights"
        )
    return design


def refit_simulated(
    source: FitResult,
    models: Sequence[FitResult],
    key: Array,
    draws: int,
    covariates: Any,
    keep: Callable[..., Any],
) -> Any:
    """Fit each of `models` anew to draws from `source`, in bounded memory.

    `keep` takes their results and returns arrays. These come back with shape (*batch, draws, ...).
    """
    if is_traced(source, key):
        raise TypeError("simulation works in blocks from the host, so it cannot be traced")
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise ValueError(f"draws must be a whole number of at least 1, but is {draws!r}")
    if source._setting.censored:
        raise ValueError(
            "a censored fit cannot be simulated, since it does not model the censoring"
        )
    if not source.status.size:
        raise ValueError("there are no series to simulate")
    counts = np.nan_to_num(np.round(_flat(source, source.n_obs)), posinf=0).astype(int)
    design = _design(source, covariates, counts)
    counts = np.where(_flat(source, source.converged), counts, 0)
    length = max(int(counts.max()), 1) if design is None else design.shape[1]
    room = max(BLOCK_VALUES // (length * math.prod(source.distribution.event_shape)), 1)
    deep = -(-draws // -(-draws // room))
    wide = min(max(room // deep, 1), len(counts))
    laws = source.distribution if source.status.ndim else source.distribution[None]

    def block(first: int, key: Array) -> Any:
        rows = np.arange(first, first + wide) % len(counts)
        drawn = laws[np.unravel_index(rows, laws.batch_shape)].sample(key, (deep, length))
        data, x = np.moveaxis(np.array(drawn), 1, 2), None
        if design is None:
            data[:, np.arange(length) >= counts[rows, None]] = np.nan
        else:
            data += np.einsum(
                "snk,sk->sn", design[rows], _flat(source, source.params["coef"])[rows]
            )
            data[:, counts[rows] == 0] = np.nan
            x = np.broadcast_to(design[rows], (deep, *design[rows].shape))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* series failed to fit", RuntimeWarning)
            fits = [fit(data, m.family, covariates=x, **_constraints(m, rows)) for m in models]
        return jax.device_get(keep(*fits))

    def join(axis: int, parts: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *parts)

    firsts = range(0, len(counts), wide)
    keys = jax.random.split(key, (len(firsts), -(-draws // deep)))
    kept = join(
        1,
        [join(0, [block(first, k) for k in row]) for first, row in zip(firsts, keys, strict=True)],
    )

    def arrange(leaf: np.ndarray) -> np.ndarray:
        leaf = leaf[:draws, : len(counts)].swapaxes(0, 1)
        return leaf.reshape(source.status.shape + leaf.shape[1:])

    return jax.tree.map(arrange, kept)
