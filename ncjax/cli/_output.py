"""Writing fits as a table, CSV or JSON."""

import csv
import json
import math
import sys
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ncjax.cli._errors import printable
from ncjax.fitting._result import FitResult, columns_of
from ncjax.fitting._tables import paragraph, split_by_width, text_table, with_error
from ncjax.inference._compare import Comparison, comparison_columns, tally_of
from ncjax.optimize._status import Status

Record = dict[str, Any]

SHARED_FIELDS = ("n_obs", "status", "log_likelihood", "aic")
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


def print_table(header: list[str], lines: list[list[str]]) -> None:
    """Print a table. A wide one is split into several that each repeat the series and family."""
    labels = 2 if header[1:2] == ["family"] else 1
    lines = [[*map(printable, line)] for line in lines]
    if len(lines) > MOST_RICH_ROWS:
        print(text_table(header, lines.__getitem__, len(lines), len(lines), labels))
        return
    for number, (names, *part) in enumerate(split_by_width([header, *lines], labels)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for name in names:
            is_text = name in ("series", "family", "status", "zone")
            table.add_column(name, justify="left" if is_text else "right")
        for line in part:
            table.add_row(*map(Text, line))
        print(end="\n" * bool(number))
        Console(width=TABLE_WIDTH).print(table)


def _print_by_series(names: list[str], comparison: Comparison) -> None:
    """Print each series' sample excess kurtosis and any likelihood ratio of normal-t against t."""
    figures = {"sample kurtosis": comparison.sample_excess_kurtosis}
    if comparison.likelihood_ratio is not None:
        figures["likelihood ratio of normal-t against t"] = comparison.likelihood_ratio
    table = zip(names, *map(np.asarray, figures.values()), strict=True)
    print_table(
        ["series", *figures], [[name, *(f"{x:.2f}" for x in values)] for name, *values in table]
    )


def status_notes(rows: list[Record]) -> list[str]:
    """A line of explanation for each fit status that occurs in the `rows`, except "converged"."""
    return [
        f"{status.name.lower()}: {status.description}"
        for status in list(Status)[1:]
        if any(row["status"] == status.name.lower() for row in rows)
    ]


def write_table(rows: list[Record], comparison: Comparison | None) -> None:
    """Print a table of the fits' scores and statuses, and then one of their estimates.

    `rows` holds a dict for each series and family. A `comparison` adds kurtoses, a star on each
    least AIC, and a table by series.
    """
    fields = _fields(rows)
    parameters = [field for field in fields if f"{field}_stderr" in fields]
    labels = [[row["series"], row["family"]] for row in rows]
    header = ["n_obs", "log_likelihood", "aic", "status"]
    scores = [
        [str(row["n_obs"]), f"{row['log_likelihood']:.3f}", f"{row['aic']:.2f}", row["status"]]
        for row in rows
    ]
    estimates = [
        [with_error(row[name], row[f"{name}_stderr"]) if name in row else "" for name in parameters]
        for row in rows
    ]
    notes = status_notes(rows)
    if comparison is not None:
        columns = comparison_columns(comparison)
        header.insert(-1, "kurtosis")
        for i, (label, line) in enumerate(zip(labels, scores, strict=True)):
            label[1] += " *" * int(columns["best"][i])
            line.insert(-1, f"{columns['excess_kurtosis'][i]:.2f}")
        notes.insert(0, "* has the least AIC. Kurtosis is the excess over a normal law's.")
        if comparison.best.size > 1:
            print(tally_of(comparison), end="\n\n")
    print_table(["series", "family", *header], [a + b for a, b in zip(labels, scores, strict=True)])
    print()
    print_table(
        ["series", "family", *parameters], [a + b for a, b in zip(labels, estimates, strict=True)]
    )
    if comparison is not None:
        print()
        _print_by_series([row["series"] for row in rows[:: len(comparison.families)]], comparison)
    if notes:
        print("", *map(paragraph, notes), sep="\n")
