"""Read, fit and write."""

import argparse
import io
import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np

from ncjax.cli import _output, _risk
from ncjax.cli._errors import InputError, listing, say
from ncjax.cli._output import Record
from ncjax.cli.reader._series import read_series
from ncjax.fitting._fit import fit
from ncjax.inference._compare import DEFAULT_FAMILIES, compare
from ncjax.runtime.eager._store import default_parent

Series = dict[str, np.ndarray]

# Off a terminal, progress is shown only for more values than this: about a second's work.
LONG_WORK = 5_000_000


def _shows_progress(values: int) -> bool:
    return sys.stderr.isatty() or values > LONG_WORK


def _write(options: argparse.Namespace, rows: list[Record], table: Callable[[], None]) -> bool:
    """Write the rows in the format that was asked for, and say whether any series was fitted."""
    if options.format == "table":
        table()
    else:
        (_output.write_json if options.format == "json" else _output.write_csv)(rows)
    sys.stdout.flush()
    failed = sum(row["status"] not in ("converged", "boundary") for row in rows)
    if failed:
        say(f"{failed:,} of {len(rows):,} fits failed: see their status.")
    return failed < len(rows)


def _fit(options: argparse.Namespace, series: Series, families: list[str]) -> bool:
    data, comparison = list(series.values()), None
    progress = _shows_progress(len(families) * sum(map(len, data)))
    if options.command == "compare" and options.format == "table":
        comparison = compare(data, families, progress=progress)
    fits = [
        comparison.fits[name] if comparison else fit(data, name, progress=progress)
        for name in families
    ]
    rows = _output.records(list(series), fits)
    succeeded = _write(options, rows, lambda: _output.write_table(rows, comparison))
    if options.plot and succeeded:
        from ncjax.cli._figure import save_figure

        save_figure(options.plot, series, fits)
    return succeeded


def _assess(options: argparse.Namespace, series: Series, question: _risk.Question) -> bool:
    if short := [name for name, values in series.items() if len(values) < _risk.FEW_RETURNS]:
        say(f"These have under {_risk.FEW_RETURNS} returns, too few to trust: {listing(short)}.")
    answer = _risk.assess(series, question, _shows_progress(question.work(series)))
    is_unsound = ~np.asarray(answer.held_out.converged)
    if unsound := [name for name, flag in zip(series, is_unsound, strict=True) if flag]:
        say(f"The fit behind the backtest did not converge for: {listing(unsound)}.")
    succeeded = _write(options, answer.rows, lambda: _risk.write_table(answer.rows, question))
    if options.plot and succeeded:
        from ncjax.cli._risk_figure import save_figure

        save_figure(options.plot, series, answer, question)
    return succeeded


def run(options: argparse.Namespace) -> int:
    is_comparison, question = options.command == "compare", None
    families = list(
        dict.fromkeys(options.family or (DEFAULT_FAMILIES if is_comparison else ["nc2"]))
    )
    if not is_comparison and len(families) > 1:
        remedy = ": use ncjax compare for several" * (options.command == "fit")
        raise InputError(f"{options.command} takes one --family{remedy}")
    if options.command == "risk":
        question = _risk.Question(families[0], options.level, options.horizon)
        question.check()
    if options.plot:
        from ncjax.cli._figure import check_target

        check_target(options.plot)
    series = read_series(options, in_time_order=question is not None)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")

    folder = default_parent(jax.config.values["jax_compilation_cache_dir"])
    with folder, jax.enable_x64(True), warnings.catch_warnings():
        # The command reports statuses and prices itself, and JAX's cache only ever saves time.
        for text in ("series failed to fit", "look like prices", "persistent compilation cache"):
            warnings.filterwarnings("ignore", f".*{text}")
        if question is None:
            return int(not _fit(options, series, families))
        return int(not _assess(options, series, question))
