"""Run the manual's pages: `python -m tests.ecosystem.pages` redoes the walk-throughs' output."""

import collections
import contextlib
import io
import pathlib
import re
import sys

import jax

ROOT = pathlib.Path(__file__).parents[2]
WALKTHROUGHS = sorted(ROOT.glob("docs/walkthroughs/*.md"))
# A block of code, and the block after it that shows what it prints, if there is one.
BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```\n)?", re.DOTALL)
PROMISE = re.compile(r"print\(.*  # (.+)")


def run_blocks(page):
    """Each block's match, with what it prints. Pictures go to the working directory."""
    text, names, outcomes = page.read_text(encoding="utf-8"), {}, []
    with jax.enable_x64('update("jax_enable_x64"' in text):
        for block in BLOCK.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(block["code"], page.name, "exec"), names)
            outcomes.append((block, printed.getvalue()))
    return outcomes


def broken_promises(code, name):
    """Run code, and give (comment, output) for each `print(...)  # comment` that prints otherwise.

    A comment that ends in "…" is the start of the output, and any other is the whole of it.
    """
    printed = collections.defaultdict(io.StringIO)

    def print_by_line(*values, **options):
        print(*values, **options, file=printed[sys._getframe(1).f_lineno])

    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, name, "exec"), {"print": print_by_line})
    broken = []
    for number, line in enumerate(code.splitlines(), start=1):
        if promise := PROMISE.search(line):
            comment, output = promise[1], printed[number].getvalue().removesuffix("\n")
            if not (output.startswith(comment[:-1]) if comment[-1] == "…" else output == comment):
                broken.append((comment, output))
    return broken


if __name__ == "__main__":
    for page in [pathlib.Path(name).resolve() for name in sys.argv[1:]] or WALKTHROUGHS:
        text = page.read_text(encoding="utf-8")
        with contextlib.chdir(page.parent):
            for block, printed in reversed(run_blocks(page)):
                if block["shown"] is not None:
                    shown = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
                    text = text[: block.start("shown")] + shown + text[block.end("shown") :]
        page.write_text(text, encoding="utf-8")
