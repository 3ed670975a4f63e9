"""The key that a Redis command acts on, which is the fast path's first. This is compiled.

It finds the key's entry, and stores what the commands made of it. `keys/commands.py` does the same
on the general path.
"""

import cython
from cython import bint, double, size_t, uchar, ulonglong
from cython.cimports.rjcache_node.core.commands.key_state import KeyState
from cython.cimports.rjcache_node.core.fast_path.compiled import CompiledFastPath
from cython.cimports.rjcache_node.core.fast_path.plain_messages import Span
from cython.cimports.rjcache_node.core.store.packed.records import Record, note_use, payload_of

from rjcache_node.core.fast_path.interface import LARGE_READ, TooLargeToLoad
from rjcache_node.core.store.entry import POINTER

_POINTER = cython.declare(uchar, POINTER)
_LARGE_READ = cython.declare(size_t, LARGE_READ)


@cython.final
@cython.cclass
class OneKey:
    def __init__(self, fast_path: CompiledFastPath) -> None:
        self._fast_path = fast_path
        self._keep_large = fast_path._entries.large.keep

    def open(self, key: KeyState, name: bytes, may_write: bint, now: double) -> bool:
        """Nothing else may use the store until `commit`, if that comes."""
        fast_path = self._fast_path
        fast_path._begin_with(Span(data=name, size=len(name)))
        is_here: bint = fast_path._is_serving(now) and fast_path._are_at_home()
        if not (is_here and self.find_live(may_write, now)):
            return False
        key.open(name, now)
        record: Record = fast_path._request.items[0].found
        if record:
            key.find(None, record.payload_size, record.kind, record.expires)
        return True

    def load(self) -> bytes:
        """The payload that the open key had."""
        record: Record = self._fast_path._request.items[0].found
        if record.payload_size > _LARGE_READ:
            raise TooLargeToLoad
        value: bytes = payload_of(record)[: record.payload_size]
        return value

    def commit(self, key: KeyState, may_spill: bint) -> bool:
        """False, with no change, if the value may have to spill."""
        fast_path = self._fast_path
        found: Record = fast_path._request.items[0].found
        if key.is_changed and key.is_present:
            if may_spill and key.is_replaced and not self.has_room_for(key.size):
                return False
            contents = key.contents()
            is_payload: bint = isinstance(contents, bytes)
            data: bytes = contents if is_payload else self._keep_large(key.name, contents)
            value: Span = Span(data=data, size=len(data))
            version: ulonglong = fast_path._versions.take() if key.has_new_value else found.version
            fast_path._write(0, value, key.kind, version, key.expires, key.now)
        elif key.is_changed:
            self.remove()
        elif key.is_used and found != cython.NULL:
            note_use(found)
        if key.ends_fill:
            fast_path._end_fill(0)
        fast_path.hits += key.hits
        fast_path.misses += key.misses
        fast_path._count(not (key.is_changed or key.ends_fill))
        return True

    @cython.cfunc
    def find_live(self, may_write: bint, now: double) -> bint:
        """Look up its entry, if that counts. False if the key needs the general path."""
        fast_path = self._fast_path
        item = cython.address(fast_path._request.items[0])
        record: Record = fast_path._store.contents.find(cython.address(item.key))
        if fast_path._unconfirmed.is_on and not (
            (not may_write or fast_path._replica_allows_write(0))
            and fast_path._replica_allows_read(0, record, now)
        ):
            return False
        item.found = record if record and self._is_live(record, now) else cython.NULL
        if item.found != cython.NULL and record.kind == _POINTER:
            return False
        if item.found != cython.NULL and not may_write:
            return True
        is_lent: bint = fast_path._cached.is_sampling and fast_path._any_lent(now, False)
        return not (is_lent or fast_path._has_near_copies(0))

    @cython.cfunc
    def has_room_for(self, value_size: size_t) -> bint:
        fast_path = self._fast_path
        key_size: size_t = fast_path._request.items[0].key.size
        fits: bint = fast_path._has_room(1, fast_path._store.contents.charge(key_size, value_size))
        return fits

    @cython.cfunc
    def remove(self) -> cython.void:
        self._fast_path._end_watch(0)
        self._fast_path._store.drop(cython.address(self._fast_path._request.items[0].key))

    @cython.cfunc
    def _is_live(self, record: Record, now: double) -> bint:
        """As in `Entries.find`."""
        fast_path = self._fast_path
        if record.expires <= now or fast_path._is_from_before(record, 0):
            return False
        if record.generation >= fast_path._cached.surely_uncleared:
            return True
        key: bytes = fast_path._key_at(0)
        counts: bint = fast_path._entries.counts(key, record.epoch, record.generation, 0)
        return counts
