"""Messages for the user."""

import sys


class InputError(Exception):
    """Bad input. The message names the cause and, where there is one, the flag that settles it."""


def printable(text: str) -> str:
    """Text from a file, without the characters that would command a terminal."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else " " for letter in text)


def listing(items: list[str], most: int = 8) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)
