"""`ncjax risk --positions`: the risk of a book (a portfolio), and each series' contribution."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from ncjax import garch
from ncjax.cli._errors import printable, say
from ncjax.cli._output import Record, print_table
from ncjax.cli._risk import SEED, RiskReport, RiskRequest
from ncjax.distributions._names import with_names
from ncjax.fitting._tables import paragraph

# What the `series` field of an output record holds when the record is for the whole book.
BOOK = "(book)"
LARGEST_SHOWN = 10


class Book(NamedTuple):
    """A portfolio's positions, with their returns aligned on common days.

    Attributes:
        amounts: The amount held in each series, by name.
        returns: The returns, shape (series, days), with NaN for gaps.
        as_of: The label of the last day.
    """

    amounts: dict[str, float]
    returns: np.ndarray
    as_of: str


def _plain(number: float) -> str:
    """Format a number without an exponent: six significant digits or, from 100,000, whole units."""
    if not np.isfinite(number) or abs(number) >= 1e5:
        return f"{number:,.0f}"
    return np.format_float_positional(number + 0.0, 6, fractional=False, trim="-")


def assess_book(book: Book, answer: RiskReport, question: RiskRequest) -> list[Record]:
    """Compute a portfolio's value at risk and expected shortfall, as a dict for each confidence.

    `book` holds the positions and their returns, `answer` the series' GARCH fits and output rows,
    and `question` the levels and horizon. Each series' position and its contribution to the
    shortfall are added to its dicts in `answer.rows`, in place.
    """
    model = with_names(answer.whole.distribution, series=tuple(book.amounts))
    forecaster, records = garch.Forecaster(model, book.returns), []
    key = jax.random.key(SEED)
    for i, level in enumerate(question.levels):
        with warnings.catch_warnings(record=True, action="always") as caught:
            risk = forecaster.risk(
                book.amounts, level, horizon=question.horizon, key=key, paths=question.paths
            )
        for warning in caught:
            say(f"For the book, {warning.message}.")
        for own, (name, amount) in zip(answer.rows, book.amounts.items(), strict=True):
            own[i] |= {"position": amount, "contribution": float(risk.contributions[name])}
        records.append(
            {
                "series": BOOK,
                "family": question.family,
                "level": level,
                "horizon": question.horizon,
                "value_at_risk": float(risk.value_at_risk),
                "expected_shortfall": float(risk.expected_shortfall),
                "as_of": book.as_of,
                "scenarios": int(risk.scenarios),
            }
        )
    return records


def write_book(
    records: list[Record], answer: RiskReport, question: RiskRequest, is_percent: bool
) -> None:
    """Print a portfolio's risk measures and largest contributors, for each confidence level.

    `records` comes from `assess_book`. `is_percent` says that the returns are in per cent.
    """
    for i, record in enumerate(records):
        at_risk, shortfall = record["value_at_risk"], record["expected_shortfall"]
        text = (
            f"The book as of {record['as_of']}, at {100 * record['level']:.6g}% over "
            f"{question.span}, from the shocks of {record['scenarios']:,} past days: value at risk "
            f"{_plain(at_risk)}, expected shortfall {_plain(shortfall)}. "
            "These are amounts times returns"
        )
        if is_percent:
            text += (
                " in per cent. In the amounts' own units they are "
                f"{_plain(at_risk / 100)} and {_plain(shortfall / 100)}"
            )
        print("", paragraph(printable(f"{text}.")), sep="\n")
        if np.isnan(shortfall):
            continue
        rows = sorted((own[i] for own in answer.rows), key=lambda row: -abs(row["contribution"]))
        shown = [
            {
                "series": row["series"],
                "position": _plain(row["position"]),
                "contribution": _plain(row["contribution"]),
                "share": f"{row['contribution'] / shortfall:.1%}" if shortfall else "",
            }
            for row in rows[:LARGEST_SHOWN]
        ]
        print("\nLargest contributions to the shortfall")
        print_table(shown, list(shown[0]))
