"""Large collections, which lie beside the store.

Rewriting one's bytes for each change would take too long. So the store has only a stub under its
key, which it charges for the collection's memory, and expires and evicts as it would a value.
"""

from rjcache_node.core.collections.collection import Collection
from rjcache_node.core.store.entry import Entry, stub_for

# Bytes for a collection's own objects and its place in `by_key`, besides the key.
_OVERHEAD = 256
# Charges are rounded up to this many bytes, so that most writes leave the stub where it lies.
_STEP = 256


class LargeCollections:
    def __init__(self) -> None:
        # It has a key for just as long as the store has a stub under it.
        self.by_key: dict[bytes, Collection] = {}

    def keep(self, key: bytes, collection: Collection) -> bytes:
        """Returns its stub, which must be stored at once."""
        self.by_key[key] = collection
        size = collection.memory() + len(key) + _OVERHEAD
        return stub_for(size + -size % _STEP)

    def forget(self, key: bytes) -> None:
        self.by_key.pop(key, None)

    def packed(self, key: bytes, entry: Entry) -> bytes:
        """A collection of either size, as it goes to another node."""
        return self.by_key[key].pack() if entry.is_stub else entry.payload
