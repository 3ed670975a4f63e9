"""Writing what came from a cache or a file without letting it drive the terminal."""

import base64
import json
import math
import sys
from datetime import date

from rich.console import Console

_KEPT_IN_TEXT = "\n\t"
# A pipe has no width, and what goes into one must not be cut short.
UNLIMITED_WIDTH = 20_000


def printable(text: str, keep: str = "") -> str:
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or char in keep else char.encode("unicode_escape").decode()
        for char in text
    )


def key_text(key: str | bytes) -> str:
    return key if isinstance(key, str) else key.decode(errors="backslashreplace")


def console(*, stderr: bool = False, wide_in_a_pipe: bool = False) -> Console:
    screen = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if wide_in_a_pipe and not screen.is_terminal:
        screen.width = UNLIMITED_WIDTH
    return screen


def tell(message: str) -> None:
    """One line for people, on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def print_json(report: object) -> None:
    print(json.dumps(_plain(report)), flush=True)


def print_value(value: object) -> None:
    """Escaped on a terminal. In a pipe, text is exact with a line end, and bytes are exact."""
    if isinstance(value, bytes):
        if not sys.stdout.isatty():
            sys.stdout.buffer.write(value)
            sys.stdout.buffer.flush()
            return
        value = value.decode(errors="backslashreplace")
    text = value if isinstance(value, str) else repr(value)
    print(printable(text, _KEPT_IN_TEXT) if sys.stdout.isatty() else text, flush=True)


def _plain(value: object) -> object:
    """The nearest thing that JSON has."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, dict):
        return {
            key if isinstance(key, str) else repr(key): _plain(item) for key, item in value.items()
        }
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item) for item in value]
    if isinstance(value, bytes | bytearray):
        return {"base64": base64.b64encode(value).decode()}
    return value.isoformat() if isinstance(value, date) else str(value)
