"""The packed store against a dict, through eviction, expiry, compaction and failed allocations."""

import contextlib
import math
from collections import Counter
from unittest import mock

from rjcache._core.cluster.loads import Pressure
from rjcache._core.stores import StoreKind
from rjcache_node.core.store.choice import new_store
from rjcache_node.core.store.entry import POINTER, Entry, Pointer
from tests.fuzz.tape import Tape
from tests.support.stores import keys_in, tidy, tiny_packed_store

_SIZES = [0, 1, 7, 8, 9, 15, 16, 17, 31, 32, 33, 100, 128, 129, 4095, 4096, 4097, 9000]


def check(data):
    """Returns the store, with its counts of what happened."""
    tape = Tape(data)
    with contextlib.ExitStack() as stack:
        for change in tiny_packed_store(tape.pick([256, 1024, 4096]), tape.pick([2, 16, 2800])):
            stack.enter_context(mock.patch.object(*change))
        run = _Run(tape)
    while tape:
        tape.pick([run.put] * 8 + [run.get] * 4 + [run.remove, run.fill, run.wait, run.ration])()
    run.empty()
    return run.store


class _Run:
    def __init__(self, tape):
        self.tape = tape
        self.now = 1.0
        self.model = {}
        self.versions = 0
        # The pointers that the store has been given and has not reported dropped.
        self.pointers = Counter()
        max_memory, max_items = tape.pick([2**15, 2**17, 2**24]), tape.pick([None, None, 1, 5, 300])
        self.store = new_store(StoreKind.PACKED, max_memory, max_items, self._dropped, secret=1)
        self.unlimited = self.store.pages.ceiling

    def put(self, key=None, size=None):
        tape, store, key = self.tape, self.store, key or self._key()
        self.versions += 1
        expires = self.now + tape.pick([math.inf, math.inf, 1, 5, 50])
        if size is None and tape.one_in(8):
            kind, payload = POINTER, Pointer(1, tape.below(2)).pack()
            old = self.model.get(key)
            self.pointers[key, payload] += not (old and (old.kind, old.payload) == (kind, payload))
        else:
            size = tape.pick(_SIZES) if size is None else size
            kind, payload = tape.below(6), (b"%d " % self.versions * size)[:size]
        entry = Entry(kind, tape.below(4), 2**32 - 1, 2**63 + self.versions, expires, payload)
        has_room, before = store.pressure(key, len(payload)) is Pressure.NONE, self._losses()
        failures = store.failed_allocations
        # An arrival from another store may be colder than everything here, and be turned away.
        warmth, is_awaited = tape.pick([0, 0, 0, 1, 63, 128, 255]), tape.one_in(2)
        if warmth:
            store.adopt([(key, entry, warmth)], self.now, is_awaited)
        else:
            store.put(key, entry, self.now)
        self.model[key] = entry
        if store.failed_allocations == failures:
            assert self._losses() == before or not has_room
        self._account_for_losses(before)
        may_be_turned_away = warmth and not (is_awaited or has_room)
        assert key in self.model or may_be_turned_away or store.failed_allocations > failures
        assert store.used_bytes <= store.max_memory
        assert store.items <= (store.max_items or math.inf)

    def get(self):
        key = self._key()
        assert self.store.get(key) == self.model.get(key)

    def remove(self):
        key = self._key()
        self.store.remove(key)
        self.model.pop(key, None)
        assert self.store.get(key) is None

    def fill(self):
        first, size = self.tape.below(1000), self.tape.pick([0, 8, 20])
        for number in range(first, first + self.tape.pick([3, 10, 40])):
            self.put(b"%d" % number, size)

    def wait(self):
        self.now += self.tape.pick([0.5, 3, 100])
        if self.tape.one_in(2):
            before, evictions = self._losses(), self.store.evictions
            tidy(self.store, self.now)
            lost = self._account_for_losses(before)
            assert self.store.evictions == evictions
            assert all(entry.expires <= self.now for entry in lost)
            assert all(entry.expires > self.now for entry in self.model.values())

    def ration(self):
        """The system gives only so much more memory, or as much as is asked again."""
        pages, more = self.store.pages, self.tape.pick([0, 4096, 20_000, *[None] * 5])
        pages.ceiling = self.unlimited if more is None else pages.mapped + more

    def empty(self):
        store = self.store
        assert {key: store.get(key) for key in keys_in(store)} == self.model
        assert store.items == sum(entry.kind != POINTER for entry in self.model.values())
        for key in self.model:
            store.remove(key)
        tidy(store, self.now)
        assert (store.items, store.used_bytes, store.pages.mapped) == (0, 0, 0)
        assert not any(self.pointers.values())

    def _key(self):
        if self.tape.one_in(16):
            return self.tape.take(1 + self.tape.below(3)) * self.tape.pick([1, 30])
        return b"%d" % self.tape.below(self.tape.pick([8, 60, 1000]))

    def _losses(self):
        return self.store.evictions + self.store.expiries

    def _account_for_losses(self, before):
        """An entry goes only if the store counts it. Returns those that went."""
        if self._losses() == before:
            return []
        lost = [self.model.pop(key) for key in self.model.keys() - keys_in(self.store)]
        assert len(lost) == self._losses() - before
        return lost

    def _dropped(self, key, entry):
        self.pointers[key, entry.payload] -= 1
        assert self.pointers[key, entry.payload] >= 0
