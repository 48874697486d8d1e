"""What a backtest returns, and Basel's zones."""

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

# Basel's zones begin where a right model has no more exceedances with these probabilities.
YELLOW, RED = 0.95, 0.9999
# A probability this near a limit is on it, as that of one exceedance in two days at 99% is.
ROUNDING = 1e-13
P_VALUES = ("kupiec_p", "independence_p", "coverage_p", "shortfall_p")
SCORES = ("quantile_loss", "log_score")


@functools.lru_cache(maxsize=1024)
def _zone(days: int, count: int, level: float) -> str:
    """Basel's zone, from the binomial probability of no more exceedances, in float64."""
    if not days:
        return "none"
    # In a few days a right model too has no exceedance, and that is no cause for alarm.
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
    """What `backtest` found: a pytree whose arrays have the batch's shape.

    A small p-value speaks against the forecasts. A series without days has NaN for each figure,
    and so has a figure that needs whole laws where only numbers were given.

    Attributes:
        n_obs: The days that had both a return and a forecast.
        exceedances: The days on which the loss passed the value at risk.
        kupiec_p: Kupiec's test that their share is 1 − `level`.
        independence_p: Christoffersen's test that one is no more or less likely after another.
        coverage_p: Christoffersen's test of both at once.
        shortfall_p: Du and Escanciano's two-sided test of how deep in the tail they lie.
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
    # Minus `shortfall_ratio`. Checkpoints fix the leaves and their names, so the ratio has the
    # place of a probability that version 2 stored and nothing reads. Their signs differ.
    _at_most: Array
    series_names: tuple[Hashable, ...] | None = dataclasses.field(metadata=STATIC)

    @property
    def shortfall_ratio(self) -> Array:
        """The mean loss on the days past the value at risk, over the mean shortfall forecast.

        It is near 1 for a right model, and larger if the worst days were worse than foreseen. It is
        NaN without such days or without a shortfall, and in a result stored by ncjax 0.2.
        """
        xp: Any = np if is_eager(self._at_most) else jnp
        stored = xp.asarray(self._at_most)
        ratio = xp.where(stored < 0, -stored, xp.nan)
        return as_jax(ratio) if xp is np else ratio

    @property
    def zone(self) -> Any:
        """Basel's "green", "yellow" or "red", or "none" without days, as NumPy strings.

        For 250 days at 99%, it is green up to 4 exceedances and yellow up to 9.
        """
        # A level's shortest decimal is the one that the caller wrote, even in float32.
        days, level = np.asarray(self.n_obs), np.asarray(self.level).astype(str).astype(float)
        level = level.reshape(level.shape + (1,) * (days.ndim - level.ndim))  # After a `vmap`.
        return np.vectorize(_zone, otypes=[str])(days, np.asarray(self.exceedances), level)[()]

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row for each series."""
        return frame_of(backtest_columns(self), self._batch.frame_index())

    @property
    def _batch(self) -> BatchLabels:
        return BatchLabels.of(self.n_obs.shape, self.series_names, None)

    def summary(self) -> str:
        """A text table within 80 columns, with the exceedances' share and each zone's count."""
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
    """Vectors with an entry for each series, under the names that `to_frame` gives."""
    names = ("n_obs", "exceedances", "zone", *P_VALUES, *SCORES, "shortfall_ratio")
    return {name: np.ravel(np.asarray(getattr(result, name))) for name in names}


def cell_text(name: str, value: Any) -> str:
    """The text of an entry in the column of this name."""
    if name in (*P_VALUES, "shortfall_ratio"):
        return f"{value:.3f}"
    return f"{value:#.5g}" if name in SCORES else str(value)
