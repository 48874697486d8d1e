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
from ncjax.fitting._tables import text_table, with_error
from ncjax.inference._compare import Comparison, comparison_columns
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
    """One for each series and family."""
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
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in record.items()
    }


def _fields(rows: list[Record]) -> list[str]:
    return list(dict.fromkeys(field for row in rows for field in row))


def write_json(rows: list[Record]) -> None:
    print(json.dumps(list(map(_without_nan, rows)), indent=2, allow_nan=False))


def write_csv(rows: list[Record]) -> None:
    writer = csv.DictWriter(sys.stdout, _fields(rows), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        name = row["series"]
        writer.writerow(
            _without_nan(row) | {"series": "'" * name.startswith(FORMULA_STARTS) + name}
        )


def _print(header: list[str], lines: list[list[str]]) -> None:
    if len(lines) > MOST_RICH_ROWS:
        print(text_table(header, lambda i: [*map(printable, lines[i])], len(lines), len(lines)))
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(
            name, justify="left" if name in ("series", "family", "status") else "right"
        )
    for line in lines:
        table.add_row(*(Text(printable(cell)) for cell in line))
    Console(width=TABLE_WIDTH).print(table)


def write_table(rows: list[Record], comparison: Comparison | None) -> None:
    fields = _fields(rows)
    parameters = [field for field in fields if f"{field}_stderr" in fields]
    header = ["series", "family", "n_obs", *parameters, "log_likelihood", "aic", "status"]
    lines = [
        [row["series"], row["family"], str(row["n_obs"])]
        + [
            with_error(row[name], row[f"{name}_stderr"]) if name in row else ""
            for name in parameters
        ]
        + [f"{row['log_likelihood']:.3f}", f"{row['aic']:.2f}", row["status"]]
        for row in rows
    ]
    notes = [
        f"{status.name.lower()}: {status.description}"
        for status in list(Status)[1:]
        if any(row["status"] == status.name.lower() for row in rows)
    ]
    if comparison is not None:
        columns = comparison_columns(comparison)[0]
        header.insert(-1, "kurtosis")
        for line, best, kurtosis in zip(
            lines, columns["best"], columns["excess_kurtosis"], strict=True
        ):
            line[1] += " *" * int(best)
            line.insert(-1, f"{kurtosis:.2f}")
        notes.insert(0, "* has the least AIC. Kurtosis is the excess over a normal law's.")
    _print(header, lines)
    if comparison is not None:
        figures = {"sample kurtosis": comparison.sample_excess_kurtosis}
        if comparison.likelihood_ratio is not None:
            figures["likelihood ratio of normal-t against t"] = comparison.likelihood_ratio
        names = [row["series"] for row in rows[:: len(comparison.families)]]
        print()
        table = zip(names, *map(np.asarray, figures.values()), strict=True)
        _print(
            ["series", *figures], [[name, *(f"{x:.2f}" for x in values)] for name, *values in table]
        )
    if notes:
        print("", *notes, sep="\n")
