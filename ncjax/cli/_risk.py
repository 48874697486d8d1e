"""`ncjax risk`: tomorrow's volatility, the loss over a horizon, and a backtest, under GARCH."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ncjax import finance, garch
from ncjax.cli._errors import InputError
from ncjax.cli._output import Record, print_table, records, status_notes
from ncjax.finance._backtest import P_VALUES, SCORES, backtest_columns, cell_text
from ncjax.fitting._result import FitResult
from ncjax.fitting._tables import paragraph
from ncjax.fitting.running._progress import Progress
from ncjax.models.volatility._garch import Garch

# Enough paths are drawn to put the first of these in the tail, which fixes the value at risk to
# about 1%. With fewer than the second, the shortfall would be mostly noise.
TAIL_PATHS, FEWEST_TAIL_PATHS = 1000, 100
FEWEST_PATHS, MOST_PATHS = 100_000, 1_000_000
SEED = 0
# A GARCH fit takes about as long as this many plain ones.
FIT_COST = 30
# The days that are held at once: 16 MB.
BLOCK_VALUES = 2**21
# Fewer returns than this, about a year's, say little of a GARCH.
FEW_RETURNS = 250


class Question(NamedTuple):
    """What the flags ask for.

    Attributes:
        family: That of the shocks.
        level: That of the value at risk.
        horizon: The days whose returns are added up.
    """

    family: str
    level: float
    horizon: int

    @property
    def paths(self) -> int:
        """How many are simulated."""
        return min(max(round(TAIL_PATHS / (1 - self.level)), FEWEST_PATHS), MOST_PATHS)

    def work(self, series: dict[str, np.ndarray]) -> int:
        """The values that a plain fit would take in the same time."""
        simulated = len(series) * self.paths * self.horizon * (self.horizon > 1)
        return FIT_COST * sum(map(len, series.values())) + simulated

    def check(self) -> None:
        """Refuse what the simulation cannot resolve."""
        if self.horizon > 1 and round(self.paths * (1 - self.level)) < FEWEST_TAIL_PATHS:
            most = 1 - FEWEST_TAIL_PATHS / MOST_PATHS
            raise InputError(
                f"beyond one day the loss is simulated, so --level can be at most {most}"
            )


class Answer(NamedTuple):
    """What was found.

    Attributes:
        rows: A record for each series.
        held_out: The fits to each series' first half, which are behind the backtest.
    """

    rows: list[Record]
    held_out: FitResult


def seen_days(values: np.ndarray) -> int:
    """How many of a series' first days the backtest's model is fitted to."""
    return (len(values) + 1) // 2


def _blocks(data: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The places of some series, and those series, which are made to end on one day."""
    order = np.argsort([-len(values) for values in data], kind="stable")
    while len(order):
        length = max(len(data[order[0]]), 1)
        places, order = np.split(order, [max(BLOCK_VALUES // length, 1)])
        block = np.full((len(places), length), np.nan)
        for row, place in zip(block, places, strict=True):
            row[length - len(data[place]) :] = data[place]
        yield places, block


def _simulated_losses(model: Garch, values: np.ndarray, question: Question) -> tuple[float, float]:
    """The value at risk and the shortfall. Every series has the same seed, whatever its place."""
    paths, key = question.paths, jax.random.key(SEED)
    parts = math.ceil(paths * question.horizon / BLOCK_VALUES)
    size, totals = math.ceil(paths / parts), []
    for part in range(parts):
        drawn = model.sample(jax.random.fold_in(key, part), question.horizon, size, after=values)
        totals.append(np.asarray(drawn).sum(-1))
    count = round(paths * (1 - question.level))
    worst = np.partition(np.concatenate(totals)[:paths], count - 1)[:count]
    return -float(worst.max()), -float(worst.mean())


def assess(series: dict[str, np.ndarray], question: Question, progress: bool) -> Answer:
    """Fit each series twice: in full for the forecast, and its first half for the backtest."""
    data, (family, level, horizon) = list(series.values()), question
    whole = garch.fit(data, family, progress=progress)
    held_out = garch.fit([y[: seen_days(y)] for y in data], family, progress=progress)
    rows = records(list(series), [whole])
    for places, block in _blocks(data):
        tomorrow = whole.distribution[places].predict(block)[..., -1]
        unseen = np.array([len(data[place]) - seen_days(data[place]) for place in places])
        is_tested = np.arange(block.shape[1], 0, -1) <= unseen[:, None]
        laws = held_out.distribution[places].predict(block)[..., :-1]
        tests = backtest_columns(finance.backtest(np.where(is_tested, block, np.nan), laws, level))
        columns = {
            "volatility": tomorrow.stddev(),
            "level": np.full(len(places), level),
            "horizon": np.full(len(places), horizon),
            "value_at_risk": finance.value_at_risk(tomorrow, level),
            "expected_shortfall": finance.expected_shortfall(tomorrow, level),
            "backtest_days": tests.pop("n_obs"),
            **tests,
        }
        for name, column in columns.items():
            for place, value in zip(places, np.asarray(column).tolist(), strict=True):
                rows[place] |= {"family": family, name: value}
    if horizon > 1:
        _simulate(rows, data, whole, question, progress)
    return Answer(rows=rows, held_out=held_out)


def _simulate(
    rows: list[Record], data: list[np.ndarray], whole: FitResult, question: Question, progress: bool
) -> None:
    """Put the losses over the horizon in place of one day's."""
    bar = Progress("paths", len(rows), progress)
    for place, row in enumerate(rows):
        if not math.isnan(row["volatility"]):
            losses = _simulated_losses(whole.distribution[place], data[place], question)
            row["value_at_risk"], row["expected_shortfall"] = losses
        bar.advance(1)


def write_table(rows: list[Record], question: Question) -> None:
    """The forecasts, and then the backtests."""
    family, level, horizon = question
    span = "the next day" if horizon == 1 else f"the next {horizon} days"
    method = f", from {question.paths:,} simulated paths" * (horizon > 1)
    print(
        paragraph(
            f"GARCH(1,1) with {family} shocks: the next day's volatility, and the loss at "
            f"{100 * level:.6g}% over {span}{method}"
        )
    )
    figures = ("volatility", "value_at_risk", "expected_shortfall")
    lines = [
        [row["series"], str(row["n_obs"]), *(f"{row[n]:#.4g}" for n in figures), row["status"]]
        for row in rows
    ]
    print_table(["series", "n_obs", *figures, "status"], lines)
    print("\nBacktest of one day's loss on each series' second half, from a fit to its first")
    tests = ("backtest_days", "exceedances", "zone", *P_VALUES, *SCORES)
    lines = [[row["series"], *(cell_text(n, row[n]) for n in tests)] for row in rows]
    print_table(["series", "days", *tests[1:]], lines)
    if notes := status_notes(rows):
        print("", *map(paragraph, notes), sep="\n")
