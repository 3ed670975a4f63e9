"""A key's home is its only authority. This is what the operations have to work with there."""

import math
from typing import NamedTuple

from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache_node.core.commands.context import Context, WallClock
from rjcache_node.core.commands.refused import Refusals
from rjcache_node.core.lending.remote_copies import RemoteCopies
from rjcache_node.core.scripts.running import Scripts
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.timing import expiry
from rjcache_node.core.state.versions import Versions
from rjcache_node.core.store.entry import POINTER, Entry, Pointer, collection_in

DONE = pb.Result()
MISS = pb.Result(outcome=pb.OUTCOME_MISS)
DONE_OR_MISS = frozenset({pb.OUTCOME_DONE, pb.OUTCOME_MISS})
TOO_LARGE = pb.Result(outcome=pb.OUTCOME_TOO_LARGE)
NOT_HOME = pb.Result(outcome=pb.OUTCOME_NOT_HOME)
UNREACHABLE = pb.Result(outcome=pb.OUTCOME_UNREACHABLE)


class Found(NamedTuple):
    entry: Entry
    # Those of the value, even if it has spilled. With `LooksAt.ENTRY`, use only `entry`. They are
    # empty for a collection, so that no operation can give its bytes out as a value.
    encoding: int
    value: bytes

    @property
    def collection(self) -> pb.Collection.ValueType:
        return collection_in(self.entry.kind)


def found_in(entry: Entry) -> Found:
    """A pointer is not followed."""
    if collection_in(entry.kind):
        return Found(entry, ENCODING_BYTES, b"")
    return Found(entry, entry.kind, entry.payload)


class Item:
    """One key of a request: what the caller sent for it, and what the home has under it."""

    __slots__ = ("found", "key", "now", "write")

    def __init__(self, key: bytes, write: pb.Write, found: Found | None, now: float) -> None:
        self.key = key
        self.write = write
        self.found = found
        self.now = now

    @property
    def expiry(self) -> float:
        """The one that the caller asks for."""
        return expiry(self.write, self.now)


class Home:
    def __init__(
        self,
        runtime: Runtime,
        state: NodeState,
        entries: Entries,
        copies: RemoteCopies,
        scripts: Scripts,
        refusals: Refusals,
    ) -> None:
        self.state = state
        self.entries = entries
        self.copies = copies
        self.versions = Versions(runtime.random_id())
        self.context = Context(
            max_value=state.me.max_value,
            most_for_a_collection=entries.most_for_a_collection,
            large_collections=entries.large.by_key,
            clock=WallClock(runtime),
            random_id=runtime.random_id,
            warmth_of=self._warmth_of,
            watch=self._watch,
            run_script=scripts.run,
            count_refusal=refusals.count,
            note_garbage=lambda: entries.large.on_freed(),
        )
        self.hits = 0
        self.misses = 0
        self.spills = 0

    def store(
        self, item: Item, expires: float | None = None, version: int = 0, warmth: int = 0
    ) -> pb.Result:
        """Store the caller's value, or its pointer if the caller has spilled the value.

        It gets the caller's expiry and a new version, unless others are given. Give a warmth for a
        value that has only changed nodes, so that it evicts no warmer one.
        """
        key, write, now, entries = item.key, item.write, item.now, self.entries
        kind, payload = int(write.encoding), write.value
        expires = expiry(write, now) if expires is None else expires
        if write.holder:
            if not self.state.takes_spills(write.holder):
                return self.decline(item, pb.OUTCOME_BAD_HOLDER)
            kind, payload = POINTER, Pointer(write.holder, write.token).pack()
            self.spills += 1
        elif len(payload) > self.state.me.max_value:
            # The caller meant to replace the old value, so that must not stay.
            entries.store.remove(key)
            return TOO_LARGE
        elif entries.should_spill(key, kind, len(payload)) and not write.evict and now < expires:
            return pb.Result(outcome=pb.OUTCOME_FULL)
        if warmth:
            # The store does not count what it adopts as a change.
            self.copies.unconfirmed.note(key)
            entries.adopt([(key, kind, payload, version, expires, warmth)], now)
        else:
            entries.save(key, kind, payload, version or self.versions.take(), expires, now)
        return DONE

    def decline(self, item: Item, outcome: pb.Outcome.ValueType = pb.OUTCOME_MISS) -> pb.Result:
        """Do not store the caller's value. If the caller has spilled it, tell its holder so."""
        if item.write.holder:
            self.entries.release(item.key, Pointer(item.write.holder, item.write.token))
        return pb.Result(outcome=outcome)

    def has_room_for(self, key: bytes, value: bytes) -> bool:
        """Judged by the load as it is now: a burst of reads could outrun the load table."""
        store, allowance = self.entries.store, self.state.allowance
        return (
            len(value) <= self.state.me.max_value
            and not self.copies.unconfirmed.refuses_writes(self.state.cell_of(key))
            and not store.pressure(key, len(value))
            and store.items < (allowance.item_bound or math.inf)
            and store.used_bytes < (allowance.byte_bound or math.inf)
        )

    def _warmth_of(self, key: bytes) -> int:
        return self.entries.store.warmths((key,))[0]

    def _watch(self, key: bytes, is_present: bool) -> int:
        since = self.state.since_of(key)
        return self.entries.watches.token_for(key, since, is_present, self.versions)


def is_final(result: pb.Result) -> bool:
    """Whether a result of `Home.store` ends the write. Otherwise the router sends it again."""
    return result.outcome in (pb.OUTCOME_DONE, pb.OUTCOME_TOO_LARGE)
