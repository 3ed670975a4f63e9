"""Who has the right to fill each missing key.

A fill's value was computed from data as old as its grant. So whatever could mean that the data has
changed since, a write, a clear or a change of home, ends the right.
"""

from typing import NamedTuple

from rjcache._core.limits import FILL_LEASE
from rjcache_node.core.state.watched import Watched

# Past this the oldest is forgotten, and its value is just not stored.
_MOST_FILLS = 10_000


class _Fill(NamedTuple):
    token: int
    # The epoch at which this node got the key's cell.
    since: int
    # Until when others wait for it.
    until: float


class Fills(Watched):
    def __init__(self) -> None:
        # Least recently kept first.
        self.by_key: dict[bytes, _Fill] = {}

    def is_taken(self, key: bytes, since: int, now: float) -> bool:
        fill = self.by_key.get(key)
        return fill is not None and fill.since == since and now < fill.until

    def is_held_by(self, key: bytes, token: int, since: int) -> bool:
        """One whose lease ran out still counts, as long as nobody has taken over."""
        fill = self.by_key.get(key)
        return fill is not None and (fill.token, fill.since) == (token, since)

    def grant(self, key: bytes, token: int, since: int, now: float) -> None:
        self.cancel(key)
        self.by_key[key] = _Fill(token, since, now + FILL_LEASE)
        if len(self.by_key) > _MOST_FILLS:
            self.cancel(next(iter(self.by_key)))

    def cancel(self, key: bytes) -> None:
        self.by_key.pop(key, None)

    def cancel_under(self, prefix: bytes) -> None:
        for key in [key for key in self.by_key if key.startswith(prefix)]:
            self.cancel(key)
