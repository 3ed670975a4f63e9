"""All the copies of a home's keys that answer reads elsewhere, without asking the home.

Before a home says anything that such a copy would contradict (a write, a miss, a clear, or that a
cell has moved) it recalls the copy, and waits for the answer or for the copy's time to run out.
That goes for two kinds, borrowers' loans and near copies. The third kind, replicas, is not recalled
but brought up to date, and the home waits for that. Go through this class, so that no kind is
forgotten. A spilled value is not such a copy: it is read only through its home.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rjcache._core.runtime import Runtime
from rjcache_node.core.lending.lender import Lender
from rjcache_node.core.lending.near_lender import NearLender
from rjcache_node.core.lending.near_recall import Recall
from rjcache_node.core.replication.replicator import Replicator
from rjcache_node.core.replication.unconfirmed import Shipment
from rjcache_node.core.state.node_state import NodeState
from rjcache_node.core.state.peers import Peers
from rjcache_node.core.store.store import Store


class Outstanding(NamedTuple):
    """The copies that one recall of many keys is for."""

    lent: list[bytes]
    near: Recall
    # For a deleted prefix: what the replicas must confirm.
    shipments: Sequence[Shipment] = ()


class RemoteCopies:
    def __init__(
        self, runtime: Runtime, state: NodeState, store: Store, peers: Peers, replicator: Replicator
    ) -> None:
        self._runtime = runtime
        self._state = state
        self.lender = Lender(runtime, state, peers)
        self.near = NearLender(runtime, state, store, self.lender)
        self.replicator = replicator
        self.unconfirmed = replicator.unconfirmed
        self._near_from_lost_cells: list[Recall] = []

    def is_out(self, key: bytes, now: float) -> bool:
        """Whether some copy of the key can still answer. If so, follow with `recall_keys`.

        Asking already sends the recall of near copies, so that the two kinds' waits overlap.
        """
        if key not in self.near.records.by_key and key not in self.lender.out:
            return False
        are_near_copies_back = self.near.call_in(key, now)
        return not are_near_copies_back or self.lender.is_out(key, now)

    async def recall_keys(self, keys: Sequence[bytes], deadline: float) -> None:
        """Recall these keys, and wait until no copy of them can answer, or until the deadline."""
        # Grant neither loans nor near copies during both waits. Otherwise one kind could go out
        # again while the other is waited for, and a write could starve.
        with self.lender.withholding(keys):
            await self.lender.recall(keys, deadline)
            await self.near.wait_to_write(keys, deadline)

    def recall_under(self, prefix: bytes, now: float) -> Outstanding:
        """Begin to recall every key that starts with the prefix. `finish_recall` must follow."""
        lent = self.lender.keys_out(now, lambda key: key.startswith(prefix))
        return Outstanding(lent, self.near.recall_under(prefix))

    def delete_under(self, prefix: bytes, now: float) -> Outstanding:
        """As `recall_under`, and the replicas delete those keys."""
        shipments = self.replicator.delete_under(prefix)
        return self.recall_under(prefix, now)._replace(shipments=shipments)

    def recall_lost_cells(self, had: Sequence[int] | None, now: float) -> Outstanding:
        """Begin to recall the keys of the cells that a new ring took, as `recall_under` does.

        `had` is `NodeState.since` under the ring before, or None if the node dropped its entries.
        """
        lent, near = self._lent_from_lost_cells(now), self.near.recall_moved(had, now)
        self._near_from_lost_cells.append(near)
        return Outstanding(lent, near)

    def any_from_lost_cells(self, now: float) -> bool:
        """Whether a copy from a lost cell can still answer. If so, the barrier must not pass."""
        unfinished = [each for each in self._near_from_lost_cells if not each.is_over(now)]
        self._near_from_lost_cells = unfinished
        return bool(unfinished or self._lent_from_lost_cells(now))

    def are_back(self, copies: Outstanding, now: float) -> bool:
        is_lent = any(self.lender.is_out(key, now) for key in copies.lent)
        is_confirmed = all(shipment.is_confirmed for shipment in copies.shipments)
        return is_confirmed and not is_lent and copies.near.is_over(now)

    async def finish_recall(self, copies: Outstanding, deadline: float = math.inf) -> bool:
        """Recall the loans too, and wait. False if some copy can still answer at the deadline."""
        await self.lender.recall(copies.lent, deadline)
        await self.near.wait_for(copies.near, deadline)
        if copies.shipments:
            await self.replicator.confirm(copies.shipments, deadline)
        return self.are_back(copies, self._runtime.now())

    async def close(self) -> None:
        """For a node that is stopping: get everything back, and let near clients stop listening."""
        await self.finish_recall(self.recall_under(b"", self._runtime.now()))
        self.near.clients.dismiss_listeners()

    def _lent_from_lost_cells(self, now: float) -> list[bytes]:
        return self.lender.keys_out(now, lambda key: not self._state.since_of(key))
