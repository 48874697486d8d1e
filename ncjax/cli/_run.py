"""The steps of the command: read the file, fit its series, and write the results."""

import argparse
import io
import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np

from ncjax.cli import _book, _output, _risk
from ncjax.cli._errors import InputError, listing, say
from ncjax.cli._output import Record
from ncjax.cli.reader._positions import read_positions
from ncjax.cli.reader._series import read_dated_series, read_series
from ncjax.cli.reader._timeline import DatedSeries
from ncjax.fitting._fit import fit
from ncjax.inference._compare import DEFAULT_FAMILIES, compare
from ncjax.runtime.eager._store import default_parent

# Off a terminal, progress is shown only for more values than this: about a second's work.
LONG_WORK = 5_000_000


def _shows_progress(values: int) -> bool:
    return sys.stderr.isatty() or values > LONG_WORK


def _write(options: argparse.Namespace, rows: list[Record], table: Callable[[], None]) -> None:
    """Print the `rows` as JSON or CSV, as `--format` says, or call `table` to print a table."""
    if options.format == "table":
        table()
    else:
        (_output.write_json if options.format == "json" else _output.write_csv)(rows)
    sys.stdout.flush()


def _any_fitted(rows: list[Record]) -> bool:
    """Whether any row's status is "converged" or "boundary".

    The number of other rows, which failed, is reported on standard error.
    """
    failed = sum(row["status"] not in ("converged", "boundary") for row in rows)
    if failed:
        say(f"{failed:,} of {len(rows):,} fits failed: see their status.")
    return failed < len(rows)


def _fit(options: argparse.Namespace, families: list[str]) -> bool:
    """Run `ncjax fit` or `ncjax compare`, and return whether any fit succeeded."""
    series = read_series(options)
    data, comparison = list(series.values()), None
    progress = _shows_progress(len(families) * sum(map(len, data)))
    if options.command == "compare" and options.format == "table":
        comparison = compare(data, families, progress=progress)
    fits = [
        comparison.fits[name] if comparison else fit(data, name, progress=progress)
        for name in families
    ]
    rows = _output.records(list(series), fits)
    _write(options, rows, lambda: _output.write_table(rows, comparison))
    succeeded = _any_fitted(rows)
    if options.plot and succeeded:
        from ncjax.cli._figure import save_fits

        save_fits(options.plot, series, fits)
    return succeeded


def _note_weak_series(series: DatedSeries, in_file: DatedSeries) -> None:
    """Name on standard error the series that are short, end early or have stale prices.

    `in_file` holds all the file's series, whose latest day is the one to reach.
    """
    times = [own for own in in_file.times.values() if len(own)]
    last = max((own[-1] for own in times), default=0) * series.timeline.is_shared
    notes = {
        f"have under {_risk.FEW_RETURNS} returns, too few to trust": [
            name for name, values in series.values.items() if len(values) < _risk.FEW_RETURNS
        ],
        "end before the others, so their next day has passed": [
            name for name, own in series.times.items() if len(own) and own[-1] < last
        ],
        "have stale prices, which do not move and so lower the forecast": [
            name for name, values in series.values.items() if _risk.is_stale(values)
        ],
    }
    for note, names in notes.items():
        if names:
            say(f"These {note}: {listing(names)}.")


def _assess(options: argparse.Namespace, family: str) -> bool:
    """Run `ncjax risk`, and return whether it succeeded.

    Success needs at least one series to be fitted and, with `--positions`, a value at risk for the
    portfolio.
    """
    levels = tuple(dict.fromkeys(options.level or [0.99]))
    question = _risk.RiskRequest(family, options.leverage, levels, options.horizon)
    question.check()
    series = in_file = read_dated_series(options)
    book = None
    if options.positions is not None:
        amounts = read_positions(options, list(series.values))
        series = series.only(list(amounts))
        book = _book.Book(amounts, *series.lined_up(options.prices))
    _note_weak_series(series, in_file)
    answer = _risk.assess(series, question, _shows_progress(question.work(series.values)))
    is_unsound = ~np.asarray(answer.first_half.converged)
    if unsound := [name for name, flag in zip(series.values, is_unsound, strict=True) if flag]:
        say(f"The fit behind the backtest did not converge for: {listing(unsound)}.")
    of_book = _book.assess_book(book, answer, question) if book else []

    def table() -> None:
        _risk.write_table(answer.rows, question)
        _book.write_book(of_book, answer, question, options.prices)

    _write(options, [row for own in answer.rows for row in own] + of_book, table)
    succeeded = _any_fitted([own[0] for own in answer.rows])
    if options.plot and succeeded:
        from ncjax.cli._figure import save_backtests

        save_backtests(options.plot, series, answer, question)
    return succeeded and not any(np.isnan(row["value_at_risk"]) for row in of_book)


def run(options: argparse.Namespace) -> int:
    """Run the subcommand in float64. Return 0, or 1 if it gave no usable result."""
    is_comparison = options.command == "compare"
    default = DEFAULT_FAMILIES if is_comparison else ["nc2"]
    families = list(dict.fromkeys(options.family or default))
    if not is_comparison and len(families) > 1:
        remedy = ": use ncjax compare for several" * (options.command == "fit")
        raise InputError(f"{options.command} takes one --family{remedy}")
    if options.plot:
        from ncjax.cli._figure import check_target

        check_target(options.plot)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")

    folder = default_parent(jax.config.values["jax_compilation_cache_dir"])
    with folder, jax.enable_x64(True), warnings.catch_warnings():
        # The command reports statuses and prices itself, and JAX's cache only ever saves time.
        for text in ("series failed to fit", "look like prices", "persistent compilation cache"):
            warnings.filterwarnings("ignore", f".*{text}")
        if options.command == "risk":
            return int(not _assess(options, families[0]))
        return int(not _fit(options, families))
