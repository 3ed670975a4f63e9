"""The columns that an error offers. A log may have too many to list, so the likely come first."""

import difflib
from collections.abc import Sequence

from rjcache._tools.traces.model import excerpt

_MOST_SHOWN = 20
# By option, what the name of its column tends to have in it, from the surest sign down.
_SIGNS = {
    "--key-column": ("key", "url", "uri", "path", "target", "resource", "object", "id", "name"),
    "--size-column": ("size", "bytes", "len"),
    "--time-column": ("time", "date", "epoch", "ts"),
}


def choices(names: Sequence[str], option: str, chosen: str | None) -> str:
    """`chosen` is what the user gave the option, which may be one of the names misspelt."""
    signs = _SIGNS[option]
    alike = difflib.get_close_matches(chosen, names) if chosen else []

    def rank(name: str) -> tuple[bool, int]:
        found = (at for at, sign in enumerate(signs) if sign in name.casefold())
        return name not in alike, next(found, len(signs))

    shown = ", ".join(map(excerpt, sorted(names, key=rank)[:_MOST_SHOWN]))
    return shown if len(names) <= _MOST_SHOWN else f"{shown} and {len(names) - _MOST_SHOWN:,} more"
