"""A progress bar on standard error."""

import sys
import time

WIDTH = 24
# Seconds between redraws on a terminal, and between lines in a log.
TERMINAL_INTERVAL, LOG_INTERVAL = 0.1, 5.0


class Progress:
    """Counts series towards a `total`. Unless it is `shown`, it prints nothing."""

    def __init__(self, label: str, total: int, shown: bool) -> None:
        self.label, self.total, self.shown = label, total, shown
        self.done, self.terminal = 0, shown and sys.stderr.isatty()
        self.start = self.drawn = time.monotonic()
        self._draw("compiling")

    def begin(self) -> None:
        """Start the clock, so that compilation does not spoil the rate."""
        if not self.done:
            self.start = time.monotonic()

    def advance(self, count: int) -> None:
        """Count this many more series as done."""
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
            bar = "#" * (WIDTH * self.done // max(self.total, 1))
            line = f"{self.label} [{bar:.<{WIDTH}}] {self.done:,}/{self.total:,}, {note}"
            stays = not self.terminal or self.done == self.total
            print(
                f"\r{line:79}" if self.terminal else line,
                end="\n" * stays,
                file=sys.stderr,
                flush=True,
            )
