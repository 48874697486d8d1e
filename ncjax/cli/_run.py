"""Read, fit and write."""

import argparse
import io
import sys
import warnings

import jax

from ncjax.cli import _output
from ncjax.cli._errors import InputError, say
from ncjax.cli.reader._series import read_series
from ncjax.fitting._fit import fit
from ncjax.inference._compare import DEFAULT_FAMILIES, compare
from ncjax.runtime.eager._store import default_parent

# Off a terminal, progress is shown only for more values than this: about a second's work.
LONG_WORK = 5_000_000


def run(options: argparse.Namespace) -> int:
    families = list(
        dict.fromkeys(options.family or (["nc2"] if options.command == "fit" else DEFAULT_FAMILIES))
    )
    if options.command == "fit" and len(families) > 1:
        raise InputError("fit takes one --family: use ncjax compare for several")
    if options.plot:
        from ncjax.cli import _figure

        _figure.check_target(options.plot)
    series = read_series(options)
    data = list(series.values())
    progress = sys.stderr.isatty() or len(families) * sum(map(len, data)) > LONG_WORK
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")

    folder = default_parent(jax.config.values["jax_compilation_cache_dir"])
    with folder, jax.enable_x64(True), warnings.catch_warnings():
        # The output shows each status, and a cache of JAX's that cannot be used only costs time.
        warnings.filterwarnings("ignore", ".* series failed to fit|.*persistent compilation cache")
        comparison = None
        if options.command == "compare" and options.format == "table":
            comparison = compare(data, families, progress=progress)
        fits = [
            comparison.fits[name] if comparison else fit(data, name, progress=progress)
            for name in families
        ]
        rows = _output.records(list(series), fits)
        if options.format == "table":
            _output.write_table(rows, comparison)
        else:
            (_output.write_json if options.format == "json" else _output.write_csv)(rows)
        sys.stdout.flush()
        failed = sum(row["status"] not in ("converged", "boundary") for row in rows)
        if failed:
            say(f"{failed:,} of {len(rows):,} fits failed: see their status.")
        if options.plot and failed < len(rows):
            _figure.save_figure(options.plot, series, fits)
    return int(failed == len(rows))
