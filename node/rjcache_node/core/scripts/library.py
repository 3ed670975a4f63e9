# cython: annotation_typing=False
"""The scripts that a node knows by their digests, within a limit. Compiled if it can be."""

from collections import OrderedDict
from hashlib import sha1

MOST_BYTES = 4 * 2**20
# What a script costs to keep, beyond its source.
_OVERHEAD = 256
MOST_SCRIPTS = MOST_BYTES // _OVERHEAD


def digest_of(source: bytes) -> bytes:
    return sha1(source, usedforsecurity=False).hexdigest().encode()


class Library:
    """Those that were only sent with EVAL go first: their senders can send them again."""

    def __init__(self) -> None:
        # By digest, with the one that was used longest ago first.
        self.loaded: OrderedDict[bytes, bytes] = OrderedDict()
        self.evaluated: OrderedDict[bytes, bytes] = OrderedDict()
        self.used_bytes = 0

    def __len__(self) -> int:
        return len(self.loaded) + len(self.evaluated)

    def find(self, digest: bytes) -> bytes | None:
        for sources in (self.loaded, self.evaluated):
            if digest in sources:
                sources.move_to_end(digest)
                return sources[digest]
        return None

    def keep(self, source: bytes, *, is_loaded: bool) -> None:
        digest = digest_of(source)
        if self.find(digest) is None:
            self.used_bytes += len(source) + _OVERHEAD
        if is_loaded or digest in self.loaded:
            self.evaluated.pop(digest, None)
            self.loaded[digest] = source
        else:
            self.evaluated[digest] = source
        while self.used_bytes > MOST_BYTES:
            _, dropped = (self.evaluated or self.loaded).popitem(last=False)
            self.used_bytes -= len(dropped) + _OVERHEAD

    def clear(self) -> None:
        self.loaded.clear()
        self.evaluated.clear()
        self.used_bytes = 0
