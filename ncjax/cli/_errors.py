"""Messages for the user."""

import sys


class InputError(Exception):
    """Bad input. The message names the cause and, where there is one, the flag that settles it."""


def printable(text: str) -> str:
    """Replace unprintable characters by spaces, so that a file's text cannot control a terminal."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else " " for letter in text)


def listing(items: list[str], most: int = 8) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def say(message: str) -> None:
    """Print a message on standard error."""
    print(printable(message), file=sys.stderr, flush=True)
