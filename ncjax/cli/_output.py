"""Writing fits as a table, CSV or JSON."""

import csv
import json
import math
import sys
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ncjax.cli._errors import printable
from ncjax.finance._backtest_result import cell_text
from ncjax.fitting._result import FitResult, columns_of
from ncjax.fitting._tables import paragraph, split_by_width, text_table, with_error
from ncjax.inference._compare import Comparison, comparison_columns, tally_of
from ncjax.optimize._status import Status

Record = dict[str, Any]

SHARED_FIELDS = ("n_obs", "status", "log_likelihood", "aic")
# The headings of a comparison's figures that belong to a series, whatever the family.
SERIES_HEADINGS = {
    "sample_excess_kurtosis": "sample kurtosis",
    "likelihood_ratio": "likelihood ratio of normal-t against t",
}
# How a table rounds the fields that are neither estimates nor figures of a backtest.
FORMATS = {"log_likelihood": ".3f", "aic": ".2f"}
FORMATS |= dict.fromkeys(("volatility", "value_at_risk", "expected_shortfall"), "#.4g")
# A spreadsheet runs a cell that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Wide enough never to cut a number short; a table takes only the width that it needs.
TABLE_WIDTH = 1000
# Rich takes a millisecond a row, so a longer table is aligned without it.
MOST_RICH_ROWS = 200


def records(names: list[str], fits: list[FitResult]) -> list[Record]:
    """A dict for each series and family: n_obs, status, log-likelihood, AIC, estimates and errors.

    `names` names the series, and `fits` holds one batched result for each family.
    """
    tables = []
    for result in fits:
        columns = columns_of(result)
        fields = [name + suffix for name in result.parameter_names for suffix in ("", "_stderr")]
        tables.append({field: columns[field].tolist() for field in (*SHARED_FIELDS, *fields)})
    return [
        {"series": name, "family": result.family}
        | {field: column[i] for field, column in table.items()}
        for i, name in enumerate(names)
        for result, table in zip(fits, tables, strict=True)
    ]


def _without_nan(record: Record) -> Record:
    """The record with None in place of NaN and infinities."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in record.items()
    }


def _fields(rows: list[Record]) -> list[str]:
    """The names of all the records' fields, in order of first appearance."""
    return list(dict.fromkeys(field for row in rows for field in row))


def write_json(rows: list[Record]) -> None:
    print(json.dumps(list(map(_without_nan, rows)), indent=2, allow_nan=False))


def write_csv(rows: list[Record]) -> None:
    """Print the records as CSV, escaping series names that a spreadsheet would run as formulas."""
    writer = csv.DictWriter(sys.stdout, _fields(rows), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        name = row["series"]
        writer.writerow(
            _without_nan(row) | {"series": "'" * name.startswith(FORMULA_STARTS) + name}
        )


def _cell(row: Record, field: str) -> str:
    """A record's `field` as a table shows it: rounded, with any standard error, or else blank."""
    if field not in row:
        return ""
    if f"{field}_stderr" in row:
        return with_error(row[field], row[f"{field}_stderr"])
    return format(row[field], FORMATS[field]) if field in FORMATS else cell_text(field, row[field])


def print_table(rows: list[Record], fields: list[str]) -> None:
    """Print the `fields` of the records `rows` as a table.

    A wide table is split into several that each repeat the series and family.
    """
    labels = 2 if "family" in fields else 1
    lines = [[printable(_cell(row, field)) for field in fields] for row in rows]
    if len(lines) > MOST_RICH_ROWS:
        print(text_table(fields, lines.__getitem__, len(lines), len(lines), labels))
        return
    for number, (names, *part) in enumerate(split_by_width([fields, *lines], labels)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for name in names:
            is_text = name in ("series", "family", "status", "zone")
            table.add_column(name, justify="left" if is_text else "right")
        for line in part:
            table.add_row(*map(Text, line))
        print(end="\n" * bool(number))
        Console(width=TABLE_WIDTH).print(table)


def print_notes(rows: list[Record], *notes: str) -> None:
    """Print the `notes`, and explain each fit status in the `rows` except "converged"."""
    notes += tuple(
        f"{status.name.lower()}: {status.description}"
        for status in list(Status)[1:]
        if any(row["status"] == status.name.lower() for row in rows)
    )
    if notes:
        print("", *map(paragraph, notes), sep="\n")


def _compared(rows: list[Record], comparison: Comparison) -> list[Record]:
    """The records with the `comparison`'s figures, and a star on each family of least AIC."""
    columns = comparison_columns(comparison)
    headings = {"excess_kurtosis": "kurtosis", **SERIES_HEADINGS}
    return [
        row
        | {"family": row["family"] + " *" * int(columns["best"][i])}
        | {headings[name]: f"{columns[name][i]:.2f}" for name in headings if name in columns}
        for i, row in enumerate(rows)
    ]


def write_table(rows: list[Record], comparison: Comparison | None) -> None:
    """Print a table of the fits' scores and statuses, and then one of their estimates.

    `rows` holds a dict for each series and family. A `comparison` adds kurtoses, a star on each
    least AIC, and a table by series.
    """
    fields = _fields(rows)
    parameters = [field for field in fields if f"{field}_stderr" in fields]
    scores, notes = ["n_obs", "log_likelihood", "aic"], []
    if comparison is not None:
        rows = _compared(rows, comparison)
        scores.append("kurtosis")
        notes.append("* has the least AIC. Kurtosis is the excess over a normal law's.")
        if comparison.best.size > 1:
            print(tally_of(comparison), end="\n\n")
    print_table(rows, ["series", "family", *scores, "status"])
    print()
    print_table(rows, ["series", "family", *parameters])
    if comparison is not None:
        figures = [heading for heading in SERIES_HEADINGS.values() if heading in rows[0]]
        print()
        print_table(rows[:: len(comparison.families)], ["series", *figures])
    print_notes(rows, *notes)
