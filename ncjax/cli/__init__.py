"""The command `ncjax`. It needs the extra `cli`; only its flags and its output are public.

The flags are in `_ncjax_command.py`, beside the package.

`_run.py` has `reader/` turn the file into named series, fits
them, and hands the results to `_output.py` and `_figure.py`, or for `ncjax risk` goes through
`_risk.py`, `_book.py` and `_risk_figure.py`. Bad input raises the `InputError` of `_errors.py`,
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
    """Run the command. It returns 0, or 1 if no series could be fitted, or 2 for bad input."""
    options = parse_options(sys.argv[1:] if argv is None else argv)
    try:
        for module in ("pandas", "rich", *(["matplotlib"] if options.plot else [])):
            import_extra(module, "cli")
        from ncjax.cli._run import run

        if argv is None:  # The process is ours. This spares it a tenth of its time, most at exit.
            gc.freeze()
        return run(options)
    except (InputError, ImportError) as error:
        print(f"ncjax: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
