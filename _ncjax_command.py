"""The flags of the command `ncjax`, and its entry point.

This module lies outside the package, whose import loads JAX, so that `--help` answers at once.
"""

import argparse
import codecs
import contextlib
import sys
from collections.abc import Sequence

SIZE_LIMIT, CELL_LIMIT = 256 * 2**20, 30_000_000
# The reader judges each column on its own, and takes some seconds for this many.
COLUMN_LIMIT = 50_000
# Four years of days. The time to simulate grows in proportion.
LONGEST_HORIZON = 1000


class _ShowVersion(argparse.Action):
    """Print the version, importing the package only when it is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        import ncjax

        print(f"ncjax {ncjax.__version__}")
        parser.exit()


def _family(name: str) -> str:
    """Check and lower-case `--family` for `fit` and `compare`, refusing GARCH and multivariate."""
    from ncjax.models._registry import find_model
    from ncjax.models.volatility._model import GarchModel

    try:
        if isinstance(model := find_model(name.lower()), GarchModel):
            raise ValueError(f"for GARCH, use ncjax risk --family {model.shock.name}")
        if model.event_rank:
            raise ValueError(f"the command fits each column alone: use ncjax.fit for {name!r}")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return name.lower()


def _shock(name: str) -> str:
    """Parse `--family` for `risk`, giving the name of the family of the GARCH shocks."""
    from ncjax.models.volatility._model import find_garch

    try:
        return find_garch(name.lower()).shock.name
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _level(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0.5 <= float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"give a confidence such as 0.99, from 0.5 to 1, not {text!r}")


def _horizon(text: str) -> int:
    with contextlib.suppress(ValueError):
        if 1 <= int(text) <= LONGEST_HORIZON:
            return int(text)
    raise argparse.ArgumentTypeError(f"give from 1 to {LONGEST_HORIZON} whole days, not {text!r}")


def _encoding(name: str) -> str:
    try:
        b"\0\0\0\0".decode(name)
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"unknown encoding {name!r}") from None
    return codecs.lookup(name).name


def _delimiter(text: str) -> str:
    letter = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(letter) != 1 or letter in '"\r\n':
        raise argparse.ArgumentTypeError("give one character, or 'tab' or 'space'")
    return letter


def _add_shared(command: argparse.ArgumentParser, pictures: str) -> None:
    """Add the arguments that all subcommands take. `pictures` describes what `--plot` saves."""
    add = command.add_argument
    add(
        "file",
        metavar="FILE",
        help="CSV, TSV, a column of numbers, JSON, xlsx, Parquet or .npy, also in .gz or .zip, "
        f"of up to {SIZE_LIMIT >> 20} MB; - is standard input",
    )
    add("--column", action="append", metavar="NAME", help="fit only this column; repeatable")
    add("--prices", action="store_true", help="turn prices into 100 x log returns, oldest first")
    add("--format", choices=("table", "csv", "json"), default="table", help="default: table")
    add("--plot", metavar="OUT.png", help=f"save {pictures} of the first series")
    add = command.add_argument_group("overrides for how the file is read").add_argument
    add(
        "--delimiter",
        type=_delimiter,
        metavar="CHAR",
        help="the field separator: a character, tab or space",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--na",
        action="append",
        default=[],
        type=str.strip,
        metavar="VALUE",
        help="a number or word that marks a missing value; repeatable",
    )
    add(
        "--by",
        action="append",
        metavar="NAME",
        help="the column that names each row's series, or none; repeatable",
    )
    add("--encoding", type=_encoding, help="such as cp1250 or shift_jis")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the key of a table in JSON")
    add(
        "--header",
        type=int,
        metavar="ROW",
        help="the row that names the columns, from 1; 0 for none",
    )
    add("--date-column", metavar="NAME", help="which of several columns dates the rows")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read a date such as 01/02/03")
    # Abbreviations of --date-order that must keep working, though --date-column starts alike.
    add(
        "--da",
        "--dat",
        "--date",
        "--date-",
        dest="date_order",
        choices=("dmy", "mdy", "ymd"),
        help=argparse.SUPPRESS,
    )
    add(
        "--order",
        choices=("oldest-first", "newest-first"),
        help="take the rows to be in this order, and ignore their dates",
    )


def parse_options(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command's arguments. Help and invalid flags raise `SystemExit`."""
    words: list[str] = []
    for word in argv:
        # argparse would take a code such as -1e30, -99,9 or -inf for a flag.
        if words[-1:] == ["--na"] and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return _parser().parse_args(words)


def _parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="ncjax",
        description="Fit fat-tailed distributions to the numeric columns of a file.",
        epilog="Exit status: 0; 1 if no series was fitted or a book has no risk; 2 for bad input.",
    )
    top.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", required=True)
    names = (
        "nc1 to nc100, normal-t or t, each with an optional prefix two-piece-; "
        "normal, double-t or exp-lomax"
    )
    fit = commands.add_parser("fit", help="fit one family to each series")
    fit.add_argument("--family", type=_family, action="append", help=f"{names} (default: nc2)")
    compare = commands.add_parser("compare", help="fit several families to each series")
    compare.add_argument(
        "--family",
        type=_family,
        action="append",
        help=f"repeatable: {names} (default: t, nc1, nc2, normal-t)",
    )
    risk = commands.add_parser("risk", help="forecast each series' losses by GARCH, and backtest")
    add = risk.add_argument
    shocks = (
        "normal; or nc1 to nc100, normal-t or t, each with an optional prefix two-piece- "
        "(default: nc2)"
    )
    add("--family", type=_shock, action="append", help=f"the family of the shocks: {shocks}")
    add("--leverage", action="store_true", help="let a fall raise the variance more than a rise")
    add(
        "--level",
        type=_level,
        action="append",
        help="the confidence level of the value at risk; repeatable (default: 0.99)",
    )
    # Abbreviations of --level that must keep working, though --leverage starts alike.
    add(
        "--l",
        "--le",
        "--lev",
        "--leve",
        dest="level",
        type=_level,
        action="append",
        help=argparse.SUPPRESS,
    )
    add(
        "--positions",
        metavar="FILE",
        help="a file of series names and amounts held: also report that portfolio's risk",
    )
    add(
        "--as-of",
        metavar="DATE",
        help="use no row after this day, such as 2024-01-31, or after a row's time as written",
    )
    add(
        "--horizon",
        type=_horizon,
        default=1,
        metavar="DAYS",
        help="the number of days that the loss covers (default: 1)",
    )
    for command in (fit, compare):
        _add_shared(command, "density, Q-Q and tail plots")
    _add_shared(risk, "the backtests")
    return top


def main() -> int:
    """Run the `ncjax` command, and return its exit status.

    Help and invalid flags end it before the package is imported.
    """
    parse_options(sys.argv[1:])
    from ncjax import cli

    return cli.main()
