"""The keys that Redis clients WATCH, each with a token that lasts until the key changes.

A version would not do. It outlasts a change of expiry, and an absent key has none, so:

1. A caller watches an absent key.
2. Another sets it, the first reads it, and the other deletes it again.
3. The first one's transaction, made from what it read, finds the key as it was watched.
"""

from typing import NamedTuple

from rjcache_node.core.state.versions import Versions

# Past this many the oldest is forgotten, and its transaction fails as if the key had changed.
_MOST_WATCHES = 10_000


class _Watch(NamedTuple):
    token: int
    # The epoch at which this node got the key's cell.
    since: int
    # Removing an entry does not end its watch, since there are many ways for that to happen.
    is_present: bool


class Watches:
    def __init__(self) -> None:
        # Whatever stores an entry removes its key from here.
        self.by_key: dict[bytes, _Watch] = {}

    def token_for(self, key: bytes, since: int, is_present: bool, tokens: Versions) -> int:
        watch = self.by_key.pop(key, None)
        if watch is None or (watch.since, watch.is_present) != (since, is_present):
            watch = _Watch(tokens.take(), since, is_present)
        self.by_key[key] = watch
        if len(self.by_key) > _MOST_WATCHES:
            del self.by_key[next(iter(self.by_key))]
        return watch.token
