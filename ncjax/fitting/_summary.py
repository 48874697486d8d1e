"""A result as text: a row for each series of a batch, or for each parameter of one series."""

import math
from collections.abc import Sequence

import numpy as np

from ncjax.fitting._batch import BatchLabels
from ncjax.fitting._tables import estimate_text, paragraph, text_table, with_error
from ncjax.optimize._status import Status

Columns = dict[str, np.ndarray]

# The most parameters shown: as columns for a batch, and as rows for one series.
MOST_ACROSS, MOST_DOWN = 12, 120


def panel_summary(title: str, batch: BatchLabels, columns: Columns, names: Sequence[str]) -> str:
    """The text summary of a batch of fits: a row for each series, and a count of each status.

    `columns` are those of `FitResult.to_frame`, and `names` the parameters' names. Many series or
    parameters are abridged.
    """
    shown, scores = list(names[:MOST_ACROSS]), ["n_obs", "log_likelihood", "status"]
    formats = dict(zip(scores, (".10g", ".3f", ""), strict=True))

    def cell(name: str, i: int) -> str:
        if name in formats:
            return format(columns[name][i], formats[name])
        return with_error(columns[name][i], columns[f"{name}_stderr"][i])

    def table(chosen: list[str]) -> str:
        def row(i: int) -> list[str]:
            return [*batch.cells(i), *(cell(name, i) for name in chosen)]

        return text_table([*batch.headings, *chosen], row, batch.size, labels=len(batch.headings))

    whole = table(shown + scores)
    lines = [paragraph(title), f"{table(shown)}\n\n{table(scores)}" if "\n\n" in whole else whole]
    if more := len(names) - len(shown):
        lines.append(f"{more} more parameters: see to_frame(), or one series' summary")
    for status in Status:
        if count := np.count_nonzero(columns["status"] == status.name.lower()):
            lines.append(paragraph(f"{count} {status.name.lower()}: {status.description}"))
    return "\n".join(lines)


def series_summary(title: str, columns: Columns, names: Sequence[str], table: Columns) -> str:
    """The text summary of one series' fit, with a row for each parameter in `names`.

    `columns` are the columns of `FitResult.to_frame`, and `table` those of `FitResult.coefficients`
    at 95%.
    """

    def row(i: int) -> list[str]:
        estimate, error, z, p_value, *ends = (float(column[i]) for column in table.values())
        cells = [names[i], estimate_text(estimate, error)]
        if math.isnan(error):
            return cells + [""] * 5
        test = ["", ""] if math.isnan(p_value) else [f"{z:.2f}", f"{p_value:.3f}"]
        return [*cells, f"{error:.3g}", *test, *(estimate_text(end, error) for end in ends)]

    status = Status[columns["status"][0].upper()]
    figures = [f"{name} {columns[name][0]:.3f}" for name in ("log_likelihood", "aic", "bic")]
    header = ["parameter", "estimate", "stderr", "z", "p_value", "[2.5%", "97.5%]"]
    return "\n".join(
        [
            paragraph(title),
            paragraph(", ".join([f"n_obs {columns['n_obs'][0]:.10g}", *figures])),
            text_table(header, row, len(names), MOST_DOWN),
            paragraph(f"{status.name.lower()}: {status.description}"),
        ]
    )
