"""The `ncjax` command. It needs the extra `cli`; only its flags and its output are public.

The flags are defined in `_ncjax_command.py`, beside the package.

`_run.py` has `reader/` turn the file into named series. For `ncjax fit` and `ncjax compare` it fits
them, and for `ncjax risk` it uses `_risk.py` and `_book.py` (a portfolio's risk). `_output.py`
prints the results, and `_figure.py` draws them. Bad input raises the `InputError` of `_errors.py`,
which `main` prints as one line.
"""

import gc
import os
import sys
from collections.abc import Sequence

from _ncjax_command import parse_options
from ncjax._extras import import_extra
from ncjax.cli._errors import InputError, printable

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `ncjax` command.

    Args:
        argv: The arguments, without the command's name. By default, `sys.argv[1:]`.

    Returns:
        The exit status: 0 for success; 1 if no series could be fitted, or the risk of the
        `--positions` could not be computed; 2 for bad input or a missing optional package; and 130
        if interrupted.

    Raises:
        SystemExit: After `--help` or `--version`, or if a flag is invalid.
    """
    options = parse_options(sys.argv[1:] if argv is None else argv)
    try:
        for module in ("pandas", "rich", *(["matplotlib"] if options.plot else [])):
            import_extra(module, "cli")
        from ncjax.cli._run import run

        # When the command owns the process, freezing saves a tenth of its time, mostly at exit.
        if argv is None:
            gc.freeze()
        return run(options)
    except (InputError, ImportError) as error:
        print(f"ncjax: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # A consumer such as `head` closed the pipe. Python's flush at exit would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
