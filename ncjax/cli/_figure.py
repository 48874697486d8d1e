"""The picture that `--plot` saves."""

import pathlib
import warnings

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ncjax import plot
from ncjax.cli._errors import InputError, printable, say
from ncjax.fitting._result import FitResult

MOST_SERIES = 6
PANELS = (plot.density, plot.qq, plot.tails)


def check_target(path: str) -> None:
    """Raise `InputError` unless `path` has an image suffix and its folder exists."""
    target = pathlib.Path(path)
    if target.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"--plot needs a name that ends in .png, .svg or .pdf, not {path!r}")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")


def save_figure(path: str, series: dict[str, np.ndarray], fits: list[FitResult]) -> None:
    """Save density, Q-Q and tail plots for the first `MOST_SERIES` series with a converged fit.

    Each series gets a row of plots. `fits` holds one batched result for each family.
    """
    fitted = np.flatnonzero(np.any([result.converged for result in fits], axis=0))
    shown, names = fitted[:MOST_SERIES], list(series)
    figure = Figure(figsize=(12, 3.6 * len(shown)), layout="constrained")
    for index, axes in zip(
        shown, figure.subplots(len(shown), len(PANELS), squeeze=False), strict=True
    ):
        laws = {
            result.family: result.distribution[index] for result in fits if result.converged[index]
        }
        for draw, ax in zip(PANELS, axes, strict=True):
            draw(series[names[index]], laws, ax)
        axes[0].set_title(printable(names[index])[:80], loc="left", parse_math=False)
    save(figure, path, len(fitted))


def save(figure: Figure, path: str, count: int) -> None:
    """Write a figure to `path`, and tell the user if it shows only some of the `count` series."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure.savefig(path, dpi=110)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot write {path}: {error}") from None
    rest = f" for the first {MOST_SERIES} of {count:,} series (see --column)"
    say(f"Saved {path}{rest * (count > MOST_SERIES)}.")
