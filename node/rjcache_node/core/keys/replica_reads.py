"""Reads that a node answers from the entries that it keeps as a replica.

It answers only hits, since it may not have been filled yet, and it grants no loan or near copy,
since it would not know when to recall one.
"""

from collections.abc import Callable

from rjcache._core.operations import OPERATIONS
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.keys.home import NOT_HOME, Home, Item, found_in
from rjcache_node.core.keys.operations import DECIDERS
from rjcache_node.core.replication.replica import Replica
from rjcache_node.core.state.entries import Entries
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.entry import POINTER


class ReplicaReads:
    """Call it only while the fence is open. It is what tells a replica that it still is one."""

    def __init__(
        self, state: NodeState, replica: Replica, new_home: Callable[[Entries], Home]
    ) -> None:
        self._state = state
        self._replica = replica
        self._new_home = new_home
        self._home: Home | None = None

    def apply(self, op: int, key: bytes, write: pb.Write, _: object, now: float) -> pb.Result:
        """As `Gate.apply`, for a caller that has turned away from the key's home."""
        entries = self._replica.entries
        since = entries.since[self._state.cell_of(key)] if entries else 0
        return self._read(op, key, write, since, now) or NOT_HOME

    def read_inherited(self, op: int, key: bytes, write: pb.Write, now: float) -> pb.Result | None:
        """For a cell behind the barrier, which this node has taken over as its replica.

        The old home may still be answering. But this node takes no more of its changes, so it can
        say nothing that differs.
        """
        state, entries, cell = self._state, self._replica.entries, self._state.cell_of(key)
        if not (entries and state.ring and state.ring.donors[cell] is state.in_ring):
            return None
        return self._read(op, key, write, entries.given_since.get(cell, 0), now)

    def _read(
        self, op: int, key: bytes, write: pb.Write, since: int, now: float
    ) -> pb.Result | None:
        entries = self._replica.entries
        if not (entries and since and OPERATIONS[op].is_for_replicas):
            return None
        entry = entries.find(key, since, now)
        if entry is None or entry.kind == POINTER:
            return None
        self._home = self._home or self._new_home(entries)
        decide = DECIDERS[pb.OP_GET if op == pb.OP_GET_NEAR else op]
        result = decide(self._home, Item(key, write, found_in(entry), now))
        # Only a home sees every change, and so can answer for a WATCH.
        if entries.watches.by_key.pop(key, None):
            return None
        self._replica.hits += 1
        return result
