"""`Backtest`, the result of `backtest`, and the Basel traffic-light zones."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.fitting._batch import BatchLabels
from ncjax.fitting._result import is_printable
from ncjax.fitting._tables import frame_of, paragraph, text_table
from ncjax.runtime._trees import STATIC
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager

if TYPE_CHECKING:
    from pandas import DataFrame

# Basel's zones begin where P(at most this many exceedances), under a correct model, reaches these.
YELLOW, RED = 0.95, 0.9999
# A probability this near a limit counts as on it, as for one exceedance in two days at 99%.
ROUNDING = 1e-13
P_VALUES = ("kupiec_p", "independence_p", "coverage_p", "shortfall_p")
SCORES = ("quantile_loss", "log_score")


@functools.lru_cache(maxsize=1024)
def _zone(days: int, count: int, level: float) -> str:
    """The Basel traffic-light zone for `count` exceedances of the `level` value at risk in `days`.

    The zone is "green" while the binomial probability of at most `count` is below 0.95, "yellow"
    while it is below 0.9999, and then "red". But no exceedance is always "green", and no days give
    "none".
    """
    if not days:
        return "none"
    # Over a few days, P(no exceedance) alone can pass the limits, but is no cause for alarm.
    if not count:
        return "green"
    # P(k + 1)/P(k) = (days − k)/(k + 1)·(1 − level)/level.
    k = np.arange(days)
    log_p = np.append(0, np.cumsum(np.log((days - k) / (k + 1) * (1 - level) / level)))
    p = np.exp(log_p - log_p.max())
    at_most = p[: count + 1].sum() / p.sum() + ROUNDING
    return "green" if at_most < YELLOW else "yellow" if at_most < RED else "red"


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `backtest`: a pytree whose arrays have the batch's shape.

    A small p-value speaks against the forecasts. A series without days has NaN for each figure,
    and so has a figure that needs whole laws where only numbers were given.

    Attributes:
        n_obs: The number of days that had both a return and a forecast.
        exceedances: The number of days on which the loss exceeded the value at risk.
        kupiec_p: The p-value of Kupiec's test that the share of exceedances is 1 − `level`.
        independence_p: The p-value of Christoffersen's test that an exceedance is no more or less
            likely on the day after another.
        coverage_p: The p-value of Christoffersen's conditional coverage test, which tests the
            share of exceedances and their independence together.
        shortfall_p: The p-value of Du and Escanciano's two-sided test of how deep in the tail the
            exceedances lie.
        quantile_loss: The mean pinball loss of the value at risk, in the returns' units. Lower
            is better.
        log_score: The mean log density of the returns. Higher is better.
        level: The level of the value at risk, a scalar.
        series_names: The names that the data gave the series, or None.
    """

    n_obs: Array
    exceedances: Array
    kupiec_p: Array
    independence_p: Array
    coverage_p: Array
    shortfall_p: Array
    quantile_loss: Array
    log_score: Array
    level: Array
    # Minus `shortfall_ratio`. Checkpoints fix the leaves and their names, so the ratio reuses the
    # leaf of a probability that version 2 stored and nothing reads. The sign tells the two apart.
    _at_most: Array
    series_names: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC)

    @property
    def shortfall_ratio(self) -> Array:
        """The mean loss on exceedance days, divided by the mean shortfall forecast for them.

        An exceedance is a loss beyond the value at risk. The ratio has the batch's shape. It is
        near 1 for a correct model, and larger if the worst days were worse than forecast. It is NaN
        without exceedances or without a shortfall, where it would not be positive, and in a result
        stored by ncjax 0.2.
        """
        xp: Any = np if is_eager(self._at_most) else jnp
        stored = xp.asarray(self._at_most)
        return as_jax(xp.where(stored < 0, -stored, xp.nan))

    @property
    def zone(self) -> Any:
        """Each series' Basel traffic-light zone, as NumPy strings of the batch's shape.

        A zone is "green", "yellow" or "red", or "none" for a series without days. For 250 days at
        99%, it is green up to 4 exceedances and yellow up to 9.
        """
        # A level's shortest decimal is the one that the caller wrote, even in float32.
        days, level = np.asarray(self.n_obs), np.asarray(self.level).astype(str).astype(float)
        level = level.reshape(level.shape + (1,) * (days.ndim - level.ndim))  # After a `vmap`.
        return np.vectorize(_zone, otypes=[str])(days, np.asarray(self.exceedances), level)[()]

    def to_frame(self) -> "DataFrame":
        """The counts, zone, p-values and scores as a pandas DataFrame with a row per series."""
        return frame_of(backtest_columns(self), self._batch.frame_index())

    @property
    def _batch(self) -> BatchLabels:
        return BatchLabels.of(self.n_obs.shape, self.series_names, None)

    def summary(self) -> str:
        """The results as a text table within 80 columns, with totals of exceedances and zones."""
        columns, batch = backtest_columns(self), self._batch

        def row(i: int) -> list[str]:
            return [*batch.cells(i), *(cell_text(name, columns[name][i]) for name in columns)]

        levels = ", ".join(f"{100 * level:.6g}%" for level in np.unique(np.asarray(self.level)))
        days, count = columns["n_obs"].sum(), columns["exceedances"].sum()
        zones = zip(*np.unique(columns["zone"], return_counts=True), strict=True)
        total = f"{count} exceedances in {days} days ({100 * count / max(days, 1):.3g}%)"
        return "\n".join(
            [
                paragraph(f"Backtest of {batch.size} series at {levels}"),
                text_table([*batch.headings, *columns], row, batch.size),
                paragraph("; ".join([total, *(f"{n} {zone}" for zone, n in zones)])),
            ]
        )

    def __repr__(self) -> str:
        if is_printable(self):
            return self.summary()
        return f"Backtest(n_obs={self.n_obs!r}, exceedances={self.exceedances!r})"


def backtest_columns(result: Backtest) -> dict[str, np.ndarray]:
    """A backtest's counts, zone, p-values and scores by name, each with one value per series."""
    names = ("n_obs", "exceedances", "zone", *P_VALUES, *SCORES, "shortfall_ratio")
    return {name: np.ravel(np.asarray(getattr(result, name))) for name in names}


def cell_text(name: str, value: Any) -> str:
    """`value` formatted for the column `name` of a backtest's summary table."""
    if name in (*P_VALUES, "shortfall_ratio"):
        return f"{value:.3f}"
    return f"{value:#.5g}" if name in SCORES else str(value)
