"""`ncjax risk`: tomorrow's volatility, the loss over a horizon, and a backtest, under GARCH."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ncjax import finance, garch
from ncjax.cli._errors import InputError, printable
from ncjax.cli._output import Record, print_notes, print_table, records
from ncjax.cli.reader._timeline import DatedSeries
from ncjax.finance._backtest_result import P_VALUES, SCORES, backtest_columns
from ncjax.fitting._result import FitResult
from ncjax.fitting._tables import paragraph
from ncjax.fitting.running._progress import Progress
from ncjax.models.volatility._garch import Garch

# Enough paths are drawn to put TAIL_PATHS in the tail, which fixes the value at risk to about 1%.
# With fewer than FEWEST_TAIL_PATHS there, the expected shortfall would be mostly noise.
TAIL_PATHS, FEWEST_TAIL_PATHS = 1000, 100
FEWEST_PATHS, MOST_PATHS = 100_000, 1_000_000
SEED = 0
# A GARCH fit takes about as long as this many fits of independent observations.
FIT_COST = 30
# The most daily returns that are processed in one call: 16 MB.
BLOCK_VALUES = 2**21
# Fewer returns than this, about a year's, say little of a GARCH.
FEW_RETURNS = 250
# Prices are stale if they have not moved on this share of all days, or on this many last days. A
# traded stock stands still on about one day in a hundred.
STALE_SHARE, STALE_RUN = 0.1, 5


class RiskRequest(NamedTuple):
    """The risk forecast that the flags ask for.

    Attributes:
        family: The family of the standardised shocks.
        leverage: Whether the model is GJR-GARCH.
        levels: The confidence levels of the value at risk.
        horizon: The number of days whose returns are added up.
    """

    family: str
    leverage: bool
    levels: tuple[float, ...]
    horizon: int

    @property
    def span(self) -> str:
        """The forecast's horizon in words, such as "the next 10 days"."""
        return "the next day" if self.horizon == 1 else f"the next {self.horizon} days"

    @property
    def paths(self) -> int:
        """The number of paths to simulate for a horizon beyond one day."""
        return min(max(round(TAIL_PATHS / (1 - max(self.levels))), FEWEST_PATHS), MOST_PATHS)

    def work(self, series: dict[str, np.ndarray]) -> int:
        """Estimate the run's cost, as the number of values that `ncjax.fit` fits in that time."""
        simulated = len(series) * self.paths * self.horizon * (self.horizon > 1)
        return FIT_COST * sum(map(len, series.values())) + simulated

    def check(self) -> None:
        """Raise `InputError` if a confidence level leaves too few simulated paths in the tail.

        A one-day horizon is not simulated, and always passes.
        """
        if self.horizon > 1 and round(self.paths * (1 - max(self.levels))) < FEWEST_TAIL_PATHS:
            most = 1 - FEWEST_TAIL_PATHS / MOST_PATHS
            raise InputError(
                f"beyond one day the loss is simulated, so --level can be at most {most}"
            )


class RiskReport(NamedTuple):
    """The forecasts and backtests of `ncjax risk`, with the fits behind them.

    Attributes:
        rows: For each series, an output record for each level.
        whole: The fits to the whole series.
        first_half: The fits to each series' first half, which are backtested on its second half.
    """

    rows: list[list[Record]]
    whole: FitResult
    first_half: FitResult


def seen_days(values: np.ndarray) -> int:
    """The length of a series' first half, rounded up, to which the backtest's model is fitted."""
    return (len(values) + 1) // 2


def _blocks(data: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the series in batches, longest first, as indices in `data` and a (series, days) array.

    Shorter series are padded with NaN at the start, so that all end in the last column.
    """
    order = np.argsort([-len(values) for values in data], kind="stable")
    while len(order):
        length = max(len(data[order[0]]), 1)
        places, order = np.split(order, [max(BLOCK_VALUES // length, 1)])
        block = np.full((len(places), length), np.nan)
        for row, place in zip(block, places, strict=True):
            row[length - len(data[place]) :] = data[place]
        yield places, block


def _simulated_totals(model: Garch, values: np.ndarray, question: RiskRequest) -> np.ndarray:
    """Simulate the summed return over the horizon that follows the past returns, `values`.

    The result has shape (paths,), worst first. Every series uses the same seed, so its result does
    not depend on its position in the file.
    """
    paths, key = question.paths, jax.random.key(SEED)
    parts = math.ceil(paths * question.horizon / BLOCK_VALUES)
    size, totals = math.ceil(paths / parts), []
    for part in range(parts):
        drawn = model.sample(jax.random.fold_in(key, part), question.horizon, size, after=values)
        totals.append(np.asarray(drawn).sum(-1))
    return np.sort(np.concatenate(totals)[:paths])


def is_stale(values: np.ndarray) -> bool:
    """Whether the returns `values` are zero so often, or so lately, as to lower a risk forecast.

    That is on over `STALE_SHARE` of all days, or on all the last `STALE_RUN`. A series shorter than
    that run gives False.
    """
    is_still = values == 0
    return len(values) >= STALE_RUN and (
        is_still[-STALE_RUN:].all() or is_still.mean() > STALE_SHARE
    )


def assess(series: DatedSeries, question: RiskRequest, progress: bool) -> RiskReport:
    """Forecast each series' risk from a GARCH fit to all of it, and backtest the model.

    The backtest fits the first half of the series, and tests one-day forecasts on the second.
    `question` gives the family, levels and horizon. The result holds an output dict for each series
    and confidence level, the fits to the whole series, and the fits to their first halves.
    """
    names, data = list(series.values), list(series.values.values())
    fit = functools.partial(garch.fit, family=question.family, leverage=question.leverage)
    whole = fit(data, progress=progress)
    first_half = fit([y[: seen_days(y)] for y in data], progress=progress)
    rows = [[fitted.copy() for _ in question.levels] for fitted in records(names, [whole])]
    for places, block in _blocks(data):
        tomorrow = whole.distribution[places].predict(block)[..., -1]
        unseen = np.array([len(data[place]) - seen_days(data[place]) for place in places])
        tested = np.where(np.arange(block.shape[1], 0, -1) <= unseen[:, None], block, np.nan)
        laws = first_half.distribution[places].predict(block)[..., :-1]
        for i, level in enumerate(question.levels):
            tests = backtest_columns(finance.backtest(tested, laws, level))
            columns = {
                "volatility": tomorrow.stddev(),
                "level": np.full(len(places), level),
                "horizon": np.full(len(places), question.horizon),
                "value_at_risk": finance.value_at_risk(tomorrow, level),
                "expected_shortfall": finance.expected_shortfall(tomorrow, level),
                "backtest_days": tests.pop("n_obs"),
                **tests,
                "as_of": [series.last_day(names[place]) for place in places],
                "stale": [is_stale(data[place]) for place in places],
            }
            for name, column in columns.items():
                for place, value in zip(places, np.asarray(column).tolist(), strict=True):
                    rows[place][i] |= {"family": question.family, name: value}
    if question.horizon > 1:
        _simulate(rows, data, whole, question, progress)
    return RiskReport(rows=rows, whole=whole, first_half=first_half)


def _simulate(
    rows: list[list[Record]],
    data: list[np.ndarray],
    whole: FitResult,
    question: RiskRequest,
    progress: bool,
) -> None:
    """Overwrite the one-day value at risk and shortfall in `rows` with ones for the whole horizon.

    They are simulated from `whole`, the GARCH fits to the returns `data`. A series whose volatility
    is NaN is left alone.
    """
    bar = Progress("paths", len(rows), progress)
    for place, by_level in enumerate(rows):
        if not math.isnan(by_level[0]["volatility"]):
            totals = _simulated_totals(whole.distribution[place], data[place], question)
            for row in by_level:
                worst = totals[: round(question.paths * (1 - row["level"]))]
                row["value_at_risk"] = -worst[-1].item()
                row["expected_shortfall"] = -worst.mean().item()
        bar.advance(1)


def write_table(by_series: list[list[Record]], question: RiskRequest) -> None:
    """Print, for each confidence level, a table of risk forecasts and then one of backtests.

    `by_series` holds, for each series, an output dict for each level in `question`.
    """
    days = [own[0]["as_of"] for own in by_series]
    # Each series' last day is a column only if they differ.
    dated = ("as_of",) * (len(set(days) - {None}) > 1)
    as_of = "each series' last day" if dated else next(filter(None, days), "no day")
    method = f", from {question.paths:,} simulated paths" * (question.horizon > 1)
    for i, level in enumerate(question.levels):
        rows = [own[i] | {"days": own[i]["backtest_days"]} for own in by_series]
        title = (
            f"{'GJR-' * question.leverage}GARCH(1,1) with {question.family} shocks, as of {as_of}: "
            f"the next day's volatility, and the loss at {100 * level:.6g}% over {question.span}"
        )
        print("\n" * bool(i) + paragraph(printable(title + method)))
        figures = ("volatility", "value_at_risk", "expected_shortfall")
        print_table(rows, ["series", *dated, "n_obs", *figures, "status"])
        print("\nBacktest of one day's loss on each series' second half, from a fit to its first")
        tests = ("days", "exceedances", "zone", *P_VALUES, *SCORES, "shortfall_ratio")
        print_table(rows, ["series", *tests])
    print_notes([own[0] for own in by_series])
