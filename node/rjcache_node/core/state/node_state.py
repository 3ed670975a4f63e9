"""A node's ring, its cells, and whether it may serve them. `lifecycle` names its states."""

import math
from collections.abc import Sequence

from rjcache._core.cluster.loads import LoadTable
from rjcache._core.cluster.placement import home_cell, home_cells
from rjcache._core.cluster.registry import Snapshot
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.cluster.session import Session
from rjcache._core.routing.view import View
from rjcache._core.runtime import Runtime
from rjcache.v1 import control_pb2 as pb
from rjcache_node.core.state.fence import Fence
from rjcache_node.core.state.lifecycle import Stage
from rjcache_node.core.state.watched import Watched


class NodeState(Watched):
    def __init__(self, runtime: Runtime, me: Member, view: View, session: Session) -> None:
        self.me = me
        self._view = view
        self.session = session
        # Call this when the node's registration in etcd may need updating.
        self.on_progress = session.wake
        # What the node last read in etcd.
        self.snapshot: Snapshot | None = None
        self.fence = Fence()
        # Until when another member may be serving on this node's vouch.
        self.vouches_until = -math.inf
        self.ring: Ring | None = None
        self.cluster = self.epoch = 0
        # By cell: the epoch at which this node got it, or 0 if it is not this node's.
        self.since = [0]
        # Cells gained up to this epoch are past the barrier.
        self.open_through = 0
        # The last epoch at which the entries were known to be good. It lags behind `epoch` if the
        # ring changed while the node was fenced, until the fence opens again.
        self.confirmed_epoch = 0
        # Whether the node trusts neither its own ring nor etcd's, and waits for a new cluster.
        self.stranded = False
        self.stage = Stage.STARTING
        # Whether any node will stay to take this one's cells. None until this node is leaving and
        # has read every registration.
        self.is_anyone_staying: bool | None = None
        # Why the node is not fit to join a ring, or "" if it is.
        self.obstacle = "it has not reported to a coordinator yet"
        self.loads = LoadTable()
        # The leader's last answer to a load report, with this node's bounds, and when it was asked.
        self.allowance = pb.Allowance()
        self.allowance_asked_at = -math.inf
        # Notified when the ring, the barrier or the fence may have let a request through.
        self.changed = runtime.signal()

    def adopt(self, ring: Ring, *, continuous: bool) -> None:
        """Take up a ring. `continuous` says that the entries stay good, so no ring was skipped."""
        assert not continuous or (self.ring and ring.follows(self.ring.id)), "a ring was skipped"
        mine = ring.by_incarnation.get(self.me.incarnation)
        had_replicas = self.ring is not None and self.in_ring in self.ring.replicated
        self.ring, self.cluster, self.epoch = ring, ring.id.cluster, ring.id.epoch
        self.since = [
            since if owner is mine else 0
            for owner, since in zip(ring.owners, ring.since, strict=True)
        ]
        # A ring is published only after the barrier of the one before has passed.
        self.open_through = self.epoch - 1 if continuous else 0
        # A home with replicas waits even if it has gained no cell, as it may have lost a replica.
        if max(self.since) <= self.open_through and not (had_replicas and continuous):
            self.open_through = self.epoch
        self.stranded = False
        # The node's own router must not go on using an older ring.
        self._view.adopt(ring)

    def reach(self, stage: Stage) -> None:
        if stage > self.stage:
            self.stage = stage

    def allow(self, allowance: pb.Allowance) -> None:
        self.allowance, self.loads = allowance, LoadTable(allowance.table)

    def cell_of(self, key: bytes) -> int:
        """With no ring there is one cell, which is not this node's."""
        return home_cell(key, len(self.since))

    def cells_of(self, keys: Sequence[bytes]) -> list[int]:
        return home_cells(keys, len(self.since))

    def since_of(self, key: bytes) -> int:
        return self.since[self.cell_of(key)]

    def member(self, incarnation: int) -> Member | None:
        return self.ring.by_incarnation.get(incarnation) if self.ring else None

    @property
    def in_ring(self) -> Member | None:
        """This node as the ring has it."""
        return self.member(self.me.incarnation)

    @property
    def leaving(self) -> bool:
        return self.stage >= Stage.LEAVING

    @property
    def at_barrier(self) -> bool:
        return self.open_through < self.epoch

    @property
    def has_confirmed_entries(self) -> bool:
        return self.confirmed_epoch == self.epoch

    def takes_spills(self, incarnation: int) -> bool:
        member = self.member(incarnation)
        return member is not None and not member.draining

    def is_serving(self, now: float) -> bool:
        return self.in_ring is not None and self.fence.is_open(now)
