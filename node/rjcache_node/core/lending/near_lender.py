"""A home's loans to the near caches of clients.

A client has one short lease with this home, which covers all its copies. Before the home says
anything that a copy would contradict, it recalls the copy, and waits for the answer or for that
lease to end. A recall stays queued until it is acknowledged, and each renewal carries the queue. So
a client without a lease delays nobody, and still keeps its other copies.

These are the volume leases with delayed invalidation of Yin, Alvisi, Dahlin and Lin (1999).
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence

from rjcache._core.cluster.placement import first_jumps
from rjcache._core.runtime import Runtime
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.lending.lender import LOAN, Lender
from rjcache_node.core.lending.near_clients import NearClients, Recall, common_prefix, tell_recalls
from rjcache_node.core.lending.near_records import Records
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.store.store import Store

# Of `max_memory`, and on top of it. A clear or a new ring looks at every record, hence the cap.
_SHARE_OF_MEMORY = 1 / 16
_MOST_BYTES = 64 * 2**20
# More copies than this are recalled by the prefix that their keys share.
_MOST_NAMED = 8192
_STEP = 0.1
_KEYS_A_STEP = 2048
_STEPS_A_SECOND = round(1 / _STEP)
_LONG_REST = 3600.0
# For this long after its lease has ended, a client's copies still count as used.
_IN_USE = 2.0


class NearLender:
    def __init__(self, runtime: Runtime, state: NodeState, store: Store, lender: Lender) -> None:
        self._runtime = runtime
        self._state = state
        self._store = store
        limit = min(int(store.max_memory * _SHARE_OF_MEMORY), _MOST_BYTES)
        self.records = Records(limit - limit // 4, lender.withheld)
        self.clients = NearClients(runtime, self.records, limit // 4)
        # A key is granted to nobody until its recall has been finished.
        self._recalling: dict[bytes, Recall] = {}
        self._unfinished: dict[Recall, None] = {}
        # The keys that this round of `_note_uses` has yet to see.
        self._unswept: list[bytes] = []
        self.keys_recalled = 0
        self.lapses = 0

    @property
    def used_bytes(self) -> int:
        return self.records.used_bytes + self.clients.used_bytes

    def grant(self, key: bytes, size: int, client_id: int) -> bool:
        client = self.clients.by_id.get(client_id)
        return client is not None and self.records.grant(key, size, client)

    def renew(self, client_id: int, reply: pb.Reply, now: float) -> None:
        if client := self.clients.by_id.get(client_id):
            tell_recalls(client, reply)
            reply.lease = client.renew(now, self._state.fence.open_until)

    def call_in(self, key: bytes, now: float) -> bool:
        """Begin to recall a key's copies. True once none can answer."""
        if (bits := self.records.holders.get(key)) is None:
            return True
        if bits:
            self.records.count_recall(key)
        return all(recall.is_over(now) for recall in self.recall([key], now))

    def recall(self, keys: Iterable[bytes], now: float) -> list[Recall]:
        """Begin to recall these keys' copies. Returns every recall that has some of them."""
        holders, keys = self.records.holders, dict.fromkeys(keys)
        recalls = dict.fromkeys(filter(None, map(self._recalling.get, keys)))
        if held := list(filter(holders.get, keys)):
            recall = self._begin(held, now)
            if recall.unanswered:
                self._recalling.update(dict.fromkeys(held, recall))
                self._unfinished[recall] = recalls[recall] = None
                holders.update(dict.fromkeys(held, 0))
            else:
                self.records.remove(held)
        return list(recalls)

    def recall_under(self, prefix: bytes, now: float) -> list[Recall]:
        return self.recall([key for key in self.records.holders if key.startswith(prefix)], now)

    def recall_moved(self, had: Sequence[int] | None, now: float) -> list[Recall]:
        """For a new ring. `had` is what `since` was, or None if no entry counts any more."""
        keys, since = list(self.records.holders), self._state.since
        if had is not None:
            cells = first_jumps(keys, len(since))
            keys = [key for key, cell in zip(keys, cells, strict=True) if since[cell] != had[cell]]
        return self.recall(keys, now)

    async def wait_for(self, recalls: Sequence[Recall], deadline: float = math.inf) -> bool:
        """False if the deadline came first. Otherwise their keys may be granted again."""
        for recall in recalls:
            while not recall.is_over(now := self._runtime.now()):
                if now >= deadline:
                    return False
                await recall.answered.wait(min(recall.next_lapse(now), deadline) - now)
        for recall in recalls:
            self._finish(recall)
        return True

    async def keep_tidy(self) -> None:
        clock, clients = self._runtime, self.clients
        while True:
            if not (clients.by_id or self.records.holders):
                await clients.arrived.wait(_LONG_REST)
            for _ in range(_STEPS_A_SECOND):
                await clock.sleep(_STEP)
                self._note_uses(clock.now())
                while self.records.is_crowded:
                    await self._make_room()
            now = clock.now()
            self.records.forget_counts()
            clients.forget_gone(now)
            # Whoever began these did not stay to finish them.
            for recall in [each for each in self._unfinished if each.began + 2 * LOAN < now]:
                self._finish(recall)

    def _begin(self, keys: list[bytes], now: float) -> Recall:
        clients, bits = self.clients, list(map(self.records.holders.__getitem__, keys))
        recall = Recall(keys, next(clients.positions), now, self._runtime.signal())
        holders = list(clients.among(functools.reduce(operator.or_, bits)))
        if sum(map(int.bit_count, bits)) > _MOST_NAMED:
            prefix = common_prefix(keys)
            for client in holders:
                clients.queue_prefix(client, prefix, recall.position)
        else:
            for key, its_bits in zip(keys, bits, strict=True):
                for client in clients.among(its_bits):
                    clients.queue_key(client, key, recall.position)
        for client in holders:
            if now < client.until:
                clients.await_answer(client, recall)
        self.keys_recalled += len(keys)
        return recall

    def _finish(self, recall: Recall) -> None:
        if recall not in self._unfinished:
            return
        del self._unfinished[recall]
        self.lapses += bool(recall.unanswered)
        self.clients.stop_awaiting(recall)
        for key in recall.keys:
            del self._recalling[key]
        self.records.remove(recall.keys)

    def _note_uses(self, now: float) -> None:
        """The store sees no read of a key that clients hold, and would evict it for that."""
        holders = self.records.holders
        self._unswept = self._unswept or list(holders)
        keys = self._unswept[-_KEYS_A_STEP:]
        del self._unswept[-_KEYS_A_STEP:]
        known = self.clients.bits_leased_after(-math.inf)
        active = self.clients.bits_leased_after(now - _IN_USE)
        for key in keys:
            bits = holders.get(key, 0)
            if bits & active:
                self._store.use(key)
            elif bits and not bits & known:
                self.records.remove([key])

    async def _make_room(self) -> None:
        """Recall the oldest records. Clients do not say what they evict, so many are of no copy."""
        holders, keys, copies = self.records.holders, [], 0
        for key in itertools.islice(holders, min(len(holders) // 16 + 1, _KEYS_A_STEP)):
            if (copies := copies + holders[key].bit_count()) > _MOST_NAMED:
                break
            keys.append(key)
        await self.wait_for(self.recall(keys, self._runtime.now()))
        await self._runtime.sleep(0)
