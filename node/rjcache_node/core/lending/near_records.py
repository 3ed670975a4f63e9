"""Which near caches may hold which keys, in bounded memory."""

import zlib
from collections.abc import Iterable, Sized

# A key's object, its place in a table that has room to grow, and a small integer.
_OVERHEAD = 200
# A Python integer has 30 bits in each 4 bytes.
_BITS_A_BYTE = 7
# Above this share of the limit, the oldest records are recalled to make room for new ones.
_CROWDED = 0.875
_COUNTERS = 4096
# A key that has been recalled this often is not granted again until the counts start afresh.
_OFTEN = 8


class Records:
    def __init__(self, limit: int, places: Sized) -> None:
        """Any record may come to have a bit for each of `places`, and is charged for that."""
        self._limit = limit
        self._places = places
        # By key, oldest first: a bit for each client, or 0 while its copies are being recalled.
        # The fast path reads this very object.
        self.holders: dict[bytes, int] = {}
        self._key_bytes = 0
        # By a hash of the key. Keys that share a counter are only granted less often.
        self._recall_counts = bytearray(_COUNTERS)

    @property
    def used_bytes(self) -> int:
        return self._key_bytes + len(self.holders) * self._bytes_each

    @property
    def is_crowded(self) -> bool:
        return self.used_bytes > self._limit * _CROWDED

    @property
    def _bytes_each(self) -> int:
        return _OVERHEAD + len(self._places) // _BITS_A_BYTE

    def add(self, key: bytes, bit: int) -> bool:
        """False if the key is being recalled, is written often, or finds no room."""
        holders = self.holders
        bits = holders.get(key)
        if bits == 0 or self._recall_counts[zlib.crc32(key) % _COUNTERS] >= _OFTEN:
            return False
        if bits is not None and bits & bit:
            return True
        key_bytes = self._key_bytes + (0 if bits else len(key))
        if key_bytes + (len(holders) + 1) * self._bytes_each > self._limit:
            return False
        holders[key] = bits | bit if bits else bit
        self._key_bytes = key_bytes
        return True

    def remove(self, keys: Iterable[bytes]) -> None:
        for key in keys:
            if self.holders.pop(key, None) is not None:
                self._key_bytes -= len(key)

    def count_recall(self, key: bytes) -> None:
        at = zlib.crc32(key) % _COUNTERS
        self._recall_counts[at] = min(self._recall_counts[at] + 1, _OFTEN)

    def forget_counts(self) -> None:
        self._recall_counts = bytearray(_COUNTERS)
