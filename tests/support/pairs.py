"""A home and its replica, with no world around them. A message moves only when a test says so."""

import itertools
from collections import deque
from dataclasses import replace

from rjcache._core.cluster.ring import Ring
from rjcache._core.routing.network import Failure
from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from tests.support.nodes import CELLS, MAX_VALUE, StillRuntime, serving_node
from tests.support.rings import CLUSTER, member
from tests.support.stores import keys_in

LOST = Failure("timed out", maybe_applied=True)


class Pair:
    """Every cell is the home's."""

    def __init__(self, store=StoreKind.PACKED, replica_max_value=MAX_VALUE, **limits):
        self.runtime = runtime = StillRuntime()
        self._due, self.messages = deque(), deque()
        self.compiled_receipts = 0
        self.home = serving_node(runtime, store=store, to_replicas=self, **limits)
        self.replica = serving_node(runtime, store=store, name="b")
        a, b = member("a", max_value=MAX_VALUE), member("b", max_value=replica_max_value)
        ring = Ring.first(CLUSTER, [a], CELLS)
        ring = replace(ring, members=[*ring.members, b], replicas=[b] * CELLS)
        for node in (self.home, self.replica):
            node.state.adopt(ring, continuous=False)
            node.state.open_through = ring.id.epoch
            node.replica.follow(ring, runtime.now(), continuous=False)
            node.replicator.follow(ring, continuous=False)
        self.catch_up()

    def soon(self, action):
        self._due.append(action)

    def send(self, _member, request, on_reply):
        self.messages.append((pb.Request.FromString(request.message), on_reply))

    def turn(self):
        while self._due:
            self._due.popleft()()

    def deliver(self, *, arrives=True, is_answered=True):
        """The next message, if there is one. Returns it."""
        self.turn()
        if not self.messages:
            return None
        request, on_reply = self.messages.popleft()
        reply = self.answer(request) if arrives else LOST
        on_reply(reply if is_answered else LOST)
        return request

    def answer(self, request):
        """By the path that the replica's server would give it."""
        if encoded := self.replica.fast_path.answer(request.SerializeToString()):
            self.compiled_receipts += 1
            return pb.Reply.FromString(encoded)
        return self.replica.handler.handle(request)

    def catch_up(self):
        """Returns the messages that it took."""
        messages = list(itertools.islice(iter(self.deliver, None), 1000))
        assert len(messages) < 1000, "the stream never rests"
        return messages

    def tick(self, times=1):
        for _ in range(times):
            self.home.replicator._tick()
            self.turn()

    def at_home(self):
        return self._live(self.home.entries, self.home.state.since)

    def at_replica(self):
        entries = self.replica.replica.entries
        return self._live(entries, entries.since)

    def _live(self, entries, since):
        """By key: all of its entry that a reader could tell apart."""
        found = {}
        for key in keys_in(entries.store):
            cell = self.home.state.cell_of(key)
            if entry := entries.find(key, since[cell], self.runtime.now(), is_use=False):
                large = entry.is_stub and entries.large.by_key[key]
                contents = large.rows(0, large.tree.count) if large else entry.payload
                found[key] = entry.kind, entry.version, contents
        return found
