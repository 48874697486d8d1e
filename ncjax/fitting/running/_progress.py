"""A progress bar on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

WIDTH, LINE_WIDTH = 24, 79
# Seconds between redraws on a terminal, and between lines in a log.
TERMINAL_INTERVAL, LOG_INTERVAL = 0.1, 5.0
# A stored program loads within this many seconds, so a longer wait is a compilation.
LONG_WAIT = 1.0


def _show(line: str, stays: bool) -> None:
    """Print a line to standard error. On a terminal the next overwrites it, unless it `stays`."""
    if sys.stderr.isatty():
        line = f"\r{line[:LINE_WIDTH]:{LINE_WIDTH}}" + "\n" * stays
    else:
        line += "\n"
    print(line, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling(label: str, shown: bool) -> Iterator[None]:
    """A context that, if `shown`, prints "compiling `label`" and the seconds elapsed to stderr.

    Nothing is printed in the first second. A thread does the counting, since XLA reports no
    progress.
    """
    if not shown:
        yield
        return
    start, finished, terminal = time.monotonic(), threading.Event(), sys.stderr.isatty()

    def count() -> None:
        if finished.wait(LONG_WAIT):
            return
        while not finished.is_set():
            _show(f"compiling {label}: {time.monotonic() - start:.0f} s", stays=False)
            finished.wait(LONG_WAIT if terminal else LOG_INTERVAL)
        if terminal:
            _show("", stays=False)

    thread = threading.Thread(target=count, daemon=True)
    with contextlib.suppress(RuntimeError):  # Python 3.12 starts none once the main thread ends.
        thread.start()
    try:
        yield
    finally:
        finished.set()
        if thread.is_alive():
            thread.join()


class Progress:
    """A progress bar that counts series towards `total`. It prints only if `shown`."""

    def __init__(self, label: str, total: int, shown: bool) -> None:
        self.label, self.total, self.shown = label, total, shown
        self.done, self.terminal = 0, shown and sys.stderr.isatty()
        self.start = self.drawn = time.monotonic()
        self._draw("fitting")

    def advance(self, count: int) -> None:
        """Count `count` more series as done, and redraw the bar if it is due or complete."""
        self.done += count
        now = time.monotonic()
        interval = TERMINAL_INTERVAL if self.terminal else LOG_INTERVAL
        if self.done and (self.done == self.total or now - self.drawn > interval):
            rate = self.done / max(now - self.start, 1e-9)
            minutes, seconds = divmod(round((self.total - self.done) / rate), 60)
            self._draw(f"{rate:,.0f} series/s, {minutes}:{seconds:02} left")
            self.drawn = now

    def _draw(self, note: str) -> None:
        if self.shown:
            rest = f"] {self.done:,}/{self.total:,}, {note}"
            width = max(min(WIDTH, LINE_WIDTH - len(self.label) - len(rest) - 2), 1)
            bar = "#" * (width * self.done // max(self.total, 1))
            _show(f"{self.label} [{bar:.<{width}}{rest}", stays=self.done == self.total)
