# cython: annotation_typing=False
"""Large collections, which lie beside the store. This is compiled where there is a compiler.

Rewriting one's bytes for each change would take too long. So the store has only a stub under its
key, which it charges for the collection's memory, and expires and evicts as it would a value.
"""

from collections.abc import Callable
from itertools import islice

from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.store.entry import stub_for

# Bytes for a collection's own objects and its place in `by_key`, besides the key.
_OVERHEAD = 256
# Charges are rounded up to this many bytes, so that most writes leave the stub where it lies.
_STEP = 256
# `on_freed` is called once this share of `max_memory` has been freed, kept within these bytes.
_SHARE_FREED, _LEAST_FREED, _MOST_FREED = 1 / 32, 2**20, 2**25
# Bytes that are moved for each that is freed. With 4, gaps stay under about a tenth of the peak.
_MOVED_A_FREED = 4
# One step of moving takes no further collection after so many, or so many bytes.
_KEYS_A_STEP, _BYTES_A_STEP = 256, 2**20


class LargeCollections:
    def __init__(self, max_memory: int) -> None:
        # It has a key for just as long as the store has a stub under it.
        self.by_key: dict[bytes, Collection] = {}
        # They lie in the heap, and the packed store does not. So what they free must go back to the
        # system before the store grows in their place.
        self.on_freed: Callable[[], None] = lambda: None
        # Called with a key and its collection, just before another takes that one's place.
        self.on_replace: Callable[[bytes, Collection], None] | None = None
        self._enough_freed = min(max(int(max_memory * _SHARE_FREED), _LEAST_FREED), _MOST_FREED)
        # Bytes: that they take, and the most that they have taken since that call.
        self._memory = self._peak = 0
        self._bytes_to_move = 0

    def keep(self, key: bytes, collection: Collection) -> bytes:
        """Returns its stub, which must be stored at once."""
        if self.on_replace is not None and key in self.by_key:
            self.on_replace(key, self.by_key[key])
        memory = collection.memory()
        before, self._memory = self._memory, self._memory + memory
        self.forget(key)
        if self._memory - before > _LEAST_FREED:
            # Building so much at once has left several times as much garbage.
            self.on_freed()
        self.by_key[key] = collection
        charge = memory + len(key) + _OVERHEAD
        return stub_for((charge + _STEP - 1) // _STEP * _STEP)

    def forget(self, key: bytes) -> None:
        if key in self.by_key:
            self._memory -= self.by_key.pop(key).memory()
        if self._memory > self._peak:
            self._peak = self._memory
        elif self._peak - self._memory > self._enough_freed:
            owed = self._bytes_to_move + _MOVED_A_FREED * (self._peak - self._memory)
            self._bytes_to_move, self._peak = min(owed, self._memory), self._memory
            self.on_freed()

    def compact(self) -> bool:
        """One short step of closing the gaps that freed pages have left. False if none was due.

        Collections that grow side by side share the system's pages, so freeing one empties few of
        those. A page that is moved takes the tightest gap, and the gap that it leaves joins others.
        """
        self._bytes_to_move = min(self._bytes_to_move, self._memory)
        if self._bytes_to_move <= 0:
            return False
        enough = max(self._bytes_to_move - _BYTES_A_STEP, 0)
        for key in list(islice(self.by_key, _KEYS_A_STEP)):
            # To the back of the line.
            collection = self.by_key[key] = self.by_key.pop(key)
            for tree in collection.trees():
                tree.move_pages()
            self._bytes_to_move -= collection.memory()
            if self._bytes_to_move <= enough:
                break
        return True
