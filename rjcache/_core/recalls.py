"""A recall can overtake the reply that grants a copy, which must then not be kept.

A borrowing node and a near cache both follow this rule: take a mark before asking, and keep what
comes only if no recall since that mark covers it.
"""

from collections.abc import Sequence
from typing import NamedTuple

# Whatever is beyond these limits is taken to cover every key, which costs only a copy.
_MOST_RECALLS = 64
_MOST_NAMED = 64
_EVERY_KEY = (b"",)


class Mark(NamedTuple):
    """A recall. Only its identity says which."""

    keys: frozenset[bytes]
    prefixes: tuple[bytes, ...]


class RecallLog:
    """Threads may share one: each step is one assignment, or one operation on a list."""

    def __init__(self) -> None:
        self.mark = Mark(frozenset(), ())
        self._recent = [self.mark]

    def note(self, keys: Sequence[bytes], prefixes: Sequence[bytes] = ()) -> None:
        """Do this before dropping the copies."""
        if len(keys) + len(prefixes) > _MOST_NAMED:
            keys, prefixes = (), _EVERY_KEY
        recall = Mark(frozenset(keys), tuple(prefixes))
        self._recent.append(recall)
        self.mark = recall
        del self._recent[:-_MOST_RECALLS]

    def has_overtaken(self, mark: Mark, key: bytes) -> bool:
        for recall in self._recent[::-1]:
            if recall is mark:
                return False
            if key in recall.keys or key.startswith(recall.prefixes):
                break
        return True
